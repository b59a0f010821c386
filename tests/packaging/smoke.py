"""Checks an installed levysde with nothing but its own dependencies.

It runs the README's first example too, if Matplotlib is there to draw it.

Usage: python smoke.py [the instruction set that it must have chosen]
"""

import importlib.metadata
import importlib.util
import math
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.stats

import levysde as ls

print(
    ls.info(), "Python", sys.version.split()[0], "NumPy", np.__version__, "SciPy", scipy.__version__
)
assert sys.argv[1:] in ([], [ls.info()["instruction_set"]])

assert ls.__version__ == importlib.metadata.version("levysde")
shipped = {file.name for file in importlib.metadata.files("levysde")}
assert {
    "py.typed",
    "__init__.pyi",
    "LICENSE",
    "NOTICE.md",
    "MPL-2.0.txt",
    "pybind11.txt",
} <= shipped
assert not [name for name in shipped if name.endswith((".a", ".hpp", ".cmake"))]

# 0.9 y + 0.1 y^3 = 10 at y = 4.
cubic = ls.SDE(lambda t, x: [x[0] - x[0] ** 3, x[0] - x[1]], dim=2)
np.testing.assert_allclose(ls.simulate(cubic, [10, 0.7], (0, 0.1), 0.1).final, [[4, 1]], rtol=1e-11)


def branching(t, x):
    """Only the bytecode interpreter compiles this: it has a loop's `break`, `if` and `math`."""
    total = 0.0
    for k in range(1, 20):
        if x < k:
            break
        total += math.sin(k * x)
    return total - x if x > 0 else -2 * x


run = ls.simulate(ls.SDE(branching), [-1, 0.5, 3.5], (0, 1), 1, n_paths=3, scheme="explicit")
assert run.backend == "compiled", run.backend
np.testing.assert_allclose(run.final, [x + branching(0, x) for x in (-1, 0.5, 3.5)], atol=1e-12)

# The grid leans on SciPy more than anything else does.
exits = ls.exit_problem(ls.SDE(levy=ls.Stable(1)), (-1, 1))
np.testing.assert_allclose([exits.mean_time(0.6), exits.rate], [0.8, 1.1577739], rtol=1e-5)

laws = [ls.Stable(1.5), ls.TemperedStable(1.3), ls.CompoundPoisson(1, scipy.stats.laplace())]
for law in laws:
    run = ls.simulate(ls.SDE(levy=law), 0, (0, 1), 0.1, n_paths=20_000, seed=1, threads=2)
    waves = np.exp(1j * run.final)
    assert abs(waves.mean() - np.exp(law.exponent(1.0))) < 4 * waves.std() / math.sqrt(len(waves))

if importlib.util.find_spec("llvmlite"):
    sde = ls.SDE(lambda t, x: np.sin(x) - x**3, diffusion=1.0, levy=laws[0])
    for n_paths in 1, 100:
        ends = []
        for os.environ["LEVYSDE_JIT"] in "off", "on":
            ends.append(ls.simulate(sde, 0, (0, 10), 0.01, n_paths=n_paths, seed=1).final)
        np.testing.assert_array_equal(*ends)
    del os.environ["LEVYSDE_JIT"]
    print("machine code agrees with the interpreter")

if importlib.util.find_spec("matplotlib"):
    readme = (Path(__file__).resolve().parents[2] / "README.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        before = os.getcwd()
        os.chdir(folder)
        exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
        assert Path("paths.png").stat().st_size > 10_000
        os.chdir(before)
    print("the README's example ran")
print("ok")
