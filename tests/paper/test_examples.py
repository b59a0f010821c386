import numpy as np
import pytest

import levysde as ls
from levysde.model.compiled import compile_model

# At t = 1/2 the paper's (t - 1)(2 - t) is -3/4. The state is 2.
ROOT = 0.75**0.2


@pytest.mark.parametrize(
    ("sde", "values", "law"),
    [
        (ls.paper.example1(), [-4 * ROOT - 64, 4 * ROOT**2, 1], ls.TemperedStable(1.3)),
        (ls.paper.example1(1.5, 1, 2), [-3 - 64, 4 * 0.75**2, 1], ls.TemperedStable(1.5)),
        (ls.paper.example2(), [-4 * 0.75**0.9 - 64, 1], ls.TemperedStable(1.3)),
        (ls.paper.example3(), [-4, 2], ls.Stable(1.5)),
        (ls.paper.example4(), [-13, 1, 2], ls.TemperedStable(1.3)),
    ],
)
def test_each_example_compiles_to_the_papers_equation(sde, values, law):
    model = compile_model(sde, (0.0, 1.0), np.ones((1, 1)))
    nodes = model.drift + [node for _, _, node in model.diffusion + model.jump]
    found = model.graph.evaluate(nodes, np.array([0.5]), np.array([[2.0]]))[:, 0]
    np.testing.assert_allclose(found, values, rtol=1e-14)
    assert sde.levy.exponent(1.7) == law.exponent(1.7)
