"""Models whose transition law is known: records drawn from it, and its likelihood."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

import levysde as ls


class Case(NamedTuple):
    """`law(x, dt, **truth)` has `rvs` and `logpdf`. `spacings` are a fine and a coarse one."""

    model: Callable
    truth: dict
    x0: object
    law: Callable
    spacings: tuple

    def record(self, dts, rng):
        x = [np.asarray(self.x0, float)]
        for dt in dts:
            law = self.law(x[-1][None], np.array([dt]), **self.truth)
            x.append(np.reshape(law.rvs(random_state=rng), x[0].shape))
        return np.array(x)

    def llf(self, x, dts, values):
        return float(np.sum(self.law(x[:-1], dts, **values).logpdf(x[1:])))

    def maximum(self, x, dts, found):
        """Return the exact estimates, searched in units of a fit's own errors."""
        centre = np.array(list(found.params.values()))
        root = np.linalg.cholesky(found.cov_params())

        def loss(z):
            value = self.llf(x, dts, dict(zip(self.truth, centre + root @ z, strict=True)))
            return -value if np.isfinite(value) else 1e10

        best = optimize.minimize(loss, 0 * centre, options={"gtol": 1e-2, "eps": 1e-4})
        return dict(zip(self.truth, centre + root @ best.x, strict=True))


class Law:
    """SciPy's frozen distributions take a millisecond each to make."""

    def __init__(self, family, *shapes, **placement):
        self.rvs = partial(family.rvs, *shapes, **placement)
        self.cdf = lambda x: family.cdf(x, *shapes, **placement)
        self.logpdf = lambda x: family.logpdf(x, *shapes, **placement)


def decayed(k, dt, power=2):
    return (-np.expm1(-power * k * dt) / (power * k)) ** (1 / power)


def cir(x, dt, k, m, sigma):
    scale = sigma**2 * -np.expm1(-k * dt) / (4 * k)
    return Law(stats.ncx2, 4 * k * m / sigma**2, x * np.exp(-k * dt) / scale, scale=scale)


class Oscillator:
    """Van Loan's exponential gives the mean and the covariance."""

    def __init__(self, x, dt, stiffness, damping, sigma):
        a = np.array([[0, 1], [-stiffness, -damping]])
        block = np.block([[-a, np.diag([0, sigma**2])], [0 * a, a.T]])
        spacings, index = np.unique(dt, return_inverse=True)
        both = linalg.expm(spacings[:, None, None] * block)[index]
        flow = both[:, 2:, 2:].swapaxes(1, 2)
        self.mean, self.root = flow @ x[..., None], np.linalg.cholesky(flow @ both[:, :2, 2:])

    def rvs(self, random_state):
        return self.mean + self.root @ random_state.normal(size=self.mean.shape)

    def logpdf(self, x):
        z = np.linalg.solve(self.root, x[..., None] - self.mean)[..., 0]
        return stats.norm.logpdf(z) - np.log(np.einsum("nii->ni", self.root))


class StableStep:
    def __init__(self, x, dt, k, sigma, alpha):
        self.law, self.mean = ls.Stable(alpha), x * np.exp(-k * dt)
        self.scale = sigma * decayed(k, dt, alpha)

    def rvs(self, random_state):
        return self.mean + self.scale * self.law.sample(1, seed=random_state)

    def logpdf(self, x):
        return self.law.logpdf((x - self.mean) / self.scale) - np.log(self.scale)


class GammaClock:
    """A normal law at a gamma time. The density is the integral over that time."""

    def __init__(self, x, dt, mu, sigma, nu, theta):
        self.start, self.shape = x + mu * dt, dt / nu
        self.sigma, self.nu, self.theta = sigma, nu, theta

    def rvs(self, random_state):
        clock = random_state.gamma(self.shape, self.nu)
        return self.start + random_state.normal(self.theta * clock, self.sigma * np.sqrt(clock))

    def logpdf(self, x):
        logs, step = np.linspace(-30, 6, 360, retstep=True)
        clock = np.exp(logs)[:, None]
        weights = stats.gamma.pdf(clock, self.shape) * clock * step
        spread = self.sigma * np.sqrt(clock * self.nu)
        given = stats.norm.pdf(x - self.start, self.theta * self.nu * clock, spread)
        return np.log((weights * given).sum(axis=0))


CASES = {
    "Ornstein-Uhlenbeck": Case(
        lambda k, m, sigma: ls.SDE(lambda t, x: k * (m - x), sigma),
        {"k": 1, "m": 0.5, "sigma": 0.7},
        0.5,
        lambda x, dt, k, m, sigma: Law(
            stats.norm, m + (x - m) * np.exp(-k * dt), sigma * decayed(k, dt)
        ),
        (0.1, 1),
    ),
    "CIR": Case(
        lambda k, m, sigma: ls.SDE(lambda t, x: k * (m - x), lambda t, x: sigma * np.sqrt(x)),
        {"k": 2, "m": 0.04, "sigma": 0.3},
        0.04,
        cir,
        (1 / 24, 0.5),
    ),
    "geometric": Case(
        lambda mu, sigma: ls.SDE(lambda t, x: mu * x, lambda t, x: sigma * x),
        {"mu": 0.05, "sigma": 0.3},
        100,
        lambda x, dt, mu, sigma: Law(
            stats.lognorm, sigma * np.sqrt(dt), scale=x * np.exp((mu - sigma**2 / 2) * dt)
        ),
        (1 / 252, 1),
    ),
    "exponential Ornstein-Uhlenbeck": Case(
        lambda k, m, sigma: ls.SDE(
            lambda t, x: x * (k * (m - np.log(x)) + sigma**2 / 2), lambda t, x: sigma * x
        ),
        {"k": 1, "m": 2, "sigma": 0.7},
        7,
        lambda x, dt, k, m, sigma: Law(
            stats.lognorm,
            sigma * decayed(k, dt),
            scale=np.exp(m + (np.log(x) - m) * np.exp(-k * dt)),
        ),
        (0.1, 1),
    ),
    "oscillator, noise on its speed": Case(
        lambda stiffness, damping, sigma: ls.SDE(
            lambda t, x: (x[1], -stiffness * x[0] - damping * x[1]), [0, sigma], dim=2
        ),
        {"stiffness": 4, "damping": 0.5, "sigma": 1},
        [0, 0],
        Oscillator,
        (0.1, 1),
    ),
    "stable Ornstein-Uhlenbeck": Case(
        lambda k, sigma, alpha: ls.SDE(lambda t, x: -k * x, levy=ls.Stable(alpha), jump=sigma),
        {"k": 1, "sigma": 0.5, "alpha": 1.5},
        0,
        StableStep,
        (0.1, 1),
    ),
    "variance gamma": Case(
        lambda mu, sigma, nu, theta: ls.SDE(mu, levy=ls.VarianceGamma(sigma, nu, theta)),
        {"mu": 0.2, "sigma": 0.184, "nu": 0.0046, "theta": -0.164},
        0,
        GammaClock,
        (1 / 252, 1 / 100),
    ),
}


def spacings(case, kind, n, rng):
    """Random ones are exponential, with half the coarse spacing as their mean."""
    fine, coarse = case.spacings
    if kind != "random":
        return np.full(n, fine if kind == "fine" else coarse)
    least = fine if case.law is GammaClock else 0  # below it the density has a pole
    return least + rng.exponential(coarse / 2, n)
