"""Seeds keep the increments of the first release, for each kind of sampler."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls

LAWS = {
    "brownian": None,
    "stable table": ls.Stable(1.5),
    "skewed stable table": ls.Stable(0.7, 0.5),
    "direct stable": ls.Stable(0.04),
    "tempered table": ls.TemperedStable(1.3),
    "tempered rejection": ls.TemperedStable(0.05),
    "small gamma": ls.Gamma(2, rate=3),
    "gamma table": ls.Gamma(90, rate=3),
    "variance gamma": ls.VarianceGamma(0.2, 0.05, -0.1),
    "subordinated": ls.IsotropicStable(1.5, 2),
    "rare jumps": ls.CompoundPoisson(200, stats.norm()),
    "many jumps": ls.CompoundPoisson(2000, stats.expon()),
    "tabulated jumps": ls.CompoundPoisson(200, stats.beta(2, 3)),
    "whole jumps": ls.CompoundPoisson(200, stats.poisson(3)),
    "sum": ls.Stable(1.2) + ls.Gamma(20, rate=1),
}

# The first and the last increment, and then sums over 40 paths, one path, and a sample.
RELEASED = {
    "brownian": [0.0175809012, 0.0624457915, 0.471495591, 0.471694086, 0.474447776],
    "stable table": [0.0472323608, -0.147624332, 0.468609014, 0.467711502, 0.468127568],
    "skewed stable table": [0.00509306611, -0.00674261735, 0.444899512, 0.444848564, 0.44417186],
    "direct stable": [-1.07301452e-48, 1.85471869e-27, 0.0886856127, 0.0862950317, 0.0880030488],
    "tempered table": [0.0631636963, -0.208727334, 0.47134934, 0.470413745, 0.470846646],
    "tempered rejection": [-1.58417161e-08, 2.79620378e-06, 0.33715467, 0.33669153, 0.334784548],
    "small gamma": [1.20546984e-05, 6.21255277e-05, 0.242454175, 0.240914462, 0.236410113],
    "gamma table": [0.42855522, 0.0106980272, 0.481863528, 0.482167564, 0.480913261],
    "variance gamma": [0.0172479385, 0.000985349714, 0.440797258, 0.439699207, 0.438740339],
    "subordinated": [0.065960551, 0.0167058312, 0.468541541, 0.468248403, 0.468089591],
    "rare jumps": [1.2007337, -0.0488602913, 0.43116209, 0.424840231, 0.429727673],
    "many jumps": [16.692614, 15.9990777, 0.53020468, 0.530171458, 0.530118895],
    "tabulated jumps": [1.1275361, 1.58241667, 0.430818836, 0.42461492, 0.429508855],
    "whole jumps": [5, 14, 0.440605369, 0.434075962, 0.437135699],
    "sum": [0.0223325874, -0.100031204, 0.473155507, 0.471684988, 0.472011479],
}


def fingerprint(law):
    def increments(n_paths, end):
        dim = getattr(law, "dim", None)
        sde = ls.SDE(diffusion=1.0, levy=law, dim=dim)
        x0 = np.zeros(dim or ())
        run = ls.simulate(sde, x0, (0, end), 0.01, n_paths=n_paths, seed=7, save_noise=True)
        return np.ravel(run.dB if law is None else run.dL)

    wide, long = increments(40, 1), increments(1, 20)
    sample = (law or ls.Stable(2)).sample(2000, t=0.01, seed=3).ravel()
    # The weights tell the order, and the low power lets small draws count.
    sums = [abs(x) ** 0.02 @ np.arange(x.size) / x.size**2 for x in (wide, long, sample)]
    return [wide[0], wide[-1], *sums]


@pytest.mark.parametrize("name", LAWS)
def test_seeds_keep_their_increments(name):
    np.testing.assert_allclose(fingerprint(LAWS[name]), RELEASED[name], rtol=1e-7)
