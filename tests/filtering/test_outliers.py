"""Records with a jump that no particle would take by chance."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde.inference.filtering import outliers

ROWS = np.arange(24)
ERRORS = np.random.default_rng(0).normal(0, 0.2, 24)
JUMP = ERRORS + 6 * (ROWS >= 12) * np.exp(-0.05 * (ROWS - 12))
RECORDS = {
    "jump": JUMP,
    "outlier": ERRORS + 6 * (ROWS == 12),
    "gap": np.where((ROWS >= 8) & (ROWS < 12), np.nan, -JUMP),
}
STABLE = 0.1 * ls.Stable(1.9)


def space(law, df):
    sde = ls.SDE(lambda t, x: -0.05 * x, 0.1, levy=law)
    return ls.StateSpace(sde, lambda t, x: stats.t(df, x, 0.2), stats.norm(0, 0.3))


@pytest.mark.parametrize(
    ("law", "df", "record"),
    [
        (STABLE, 1, "jump"),
        (STABLE, 3, "outlier"),
        (STABLE, 3, "gap"),
        (0.3 * ls.NormalInverseGaussian(0.5, 0, 0.3), 3, "jump"),
        (ls.CompoundPoisson(1e-3, stats.norm(0, 3)), 1, "jump"),
    ],
)
def test_particles_agree_with_the_grid(law, df, record):
    model, y = space(law, df), RECORDS[record]
    grid, found = model.filter(y, 1), model.filter(y, 1, n_particles=10_000, step=0.5, seed=1)
    seen = ~np.isnan(y)
    assert abs(found.llf - grid.llf) < 3 * found.llf_error
    assert abs(found.llf - grid.llf) < 0.5 and found.llf_error < 1  # light tails get an allowance
    assert np.abs((found.mean - grid.mean) / grid.std)[seen].max() < 0.3
    assert found.residuals == pytest.approx(grid.residuals, abs=0.05, nan_ok=True)


def test_without_aimed_jumps_the_particles_are_lost_and_say_so(monkeypatch):
    monkeypatch.setattr(outliers, "_AIMED", 0)
    with pytest.warns(ls.EstimateWarning, match="From row 12 of data on.*one side"):
        found = space(STABLE, 2).filter(JUMP, 1, n_particles=1000, step=1, seed=1)
    assert found.llf_error == np.inf


def test_a_jump_of_a_vector_is_found_whatever_the_threads():
    sde = ls.SDE(levy=ls.IsotropicStable(1.5, 2), jump=0.1 * np.eye(2), dim=2)
    model = ls.StateSpace(sde, lambda t, x: stats.t(4, x, 0.5), [0.0, 0.0])
    y, t = np.outer(ROWS[8:18] >= 12, [5.0, -3.0]), np.cumsum(np.resize([0.7, 1.13], 10))
    one, many = (
        model.filter(y, t=t, n_particles=20_003, step=0.4, seed=1, threads=k) for k in (1, 7)
    )
    assert (one.llf, one.mean.tobytes()) == (many.llf, many.mean.tobytes())
    assert one.mean[5] == pytest.approx([5, -3], abs=0.3)
