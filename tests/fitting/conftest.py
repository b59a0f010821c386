import numpy as np
import pytest

import levysde as ls


@pytest.fixture(scope="session")
def record():
    """Return a function that simulates n transitions at a spacing dt."""

    def simulated(sde, x0, dt, n, seed=1):
        times = np.arange(n + 1) * dt
        return ls.simulate(sde, x0, (0, n * dt), dt / 50, save_at=times, seed=seed, threads=1).x[0]

    return simulated


@pytest.fixture(scope="session")
def ou():
    return lambda k, sigma: ls.SDE(lambda t, x: -k * x, sigma)


@pytest.fixture(scope="session")
def x(record, ou):
    """1,000 transitions of `ou` with k = 1 and sigma = 0.5, at a spacing of 0.05."""
    values = record(ou(1, 0.5), 0.0, 0.05, 1000)
    values.flags.writeable = False
    return values
