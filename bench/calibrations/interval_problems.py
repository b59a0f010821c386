"""Problems whose answers are known in closed form, at coarse and at fine steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, stats

import levysde as ls


def read_mean(result):
    return np.ravel([result.value, result.stderr, *result.interval])


def read_exit(result):
    return result.mean_time, result.stderr, *result.interval


class Problem(NamedTuple):
    """`read` takes what `run` returns to the estimate, its standard error and its interval."""

    name: str
    run: partial
    truth: float
    read: Callable = read_mean


def mean(name, truth, sde, f, x0, end, dt, n_paths=10_000, **options):
    run = partial(ls.expectation, sde, f, x0, (0, end), dt, n_paths=n_paths, **options)
    return Problem(f"{name}, dt = {dt:g}", run, truth)


def exit_time(name, truth, sde, x0, region, dt, n_paths=4000, **options):
    run = partial(ls.first_exit, sde, x0, region, dt, t_max=1000, n_paths=n_paths, **options)
    return Problem(f"{name}, dt = {dt:g}", run, truth, read_exit)


def stable_exit(alpha, dt, n_paths=4000):
    sde, truth = ls.SDE(levy=ls.Stable(alpha)), 1 / math.gamma(1 + alpha)
    return exit_time(f"exit, alpha {alpha:g}", truth, sde, 0, (-1, 1), dt, n_paths)


def law_below(name, truth, sde, point, dt):
    def read(law):
        share = law.cdf(point)
        return share, math.sqrt(share * (1 - share) / law.n_paths), *law.interval(point)

    run = partial(ls.invariant_measure, sde, 0, dt, n_paths=4000, times=8)
    return Problem(f"{name}, dt = {dt:g}", run, truth, read)


def to_accuracy(name, truth, sde, f, x0, end, dt, rmse):
    run = partial(ls.multilevel, sde, f, x0, (0, end), dt, rmse=rmse)
    return Problem(f"{name}, from dt = {dt:g}, rmse {rmse:g}", run, truth)


def oscillator(damping):
    return ls.SDE(lambda t, x: [x[1], -x[0] - damping * x[1]], [0, math.sqrt(2 * damping)], dim=2)


def oscillator_variance(damping, end):
    """From rest, the covariance is I - M M^T, where M is the flow."""
    flow = linalg.expm(end * np.array([[0, 1], [-1, -damping]]))
    return 1 - (flow @ flow.T)[0, 0]


def fast_slow(time, gain=1.0):
    """x follows gain y^2, where y is a unit Ornstein-Uhlenbeck process of this time."""
    return ls.SDE(
        lambda t, x: [gain * x[1] ** 2 - x[0], -x[1] / time], [1, (2 / time) ** 0.5], dim=2
    )


def slow_mean(time, end=2):
    return -math.expm1(-end) - (math.exp(-end) - math.exp(-2 * end / time)) / (2 / time - 1)


def herd(pull=2.0):
    return ls.SDE(lambda t, x, mean: pull * mean(x) - x, 1.0)


def herd_variance(end):
    """That of the mean over a crowd, times its size."""
    return math.expm1(2 * end) / 2


def first(t, x):
    return x[0]


def state(t, x):
    return x


def cosine(t, x):
    return np.cos(x)


def call(t, x):
    return np.maximum(x - 1, 0)


def first_square(t, x):
    return x[0] ** 2


def square(t, x):
    return x * x


def watched(name, truth, sde, statistic, x0, dt):
    track = {"value": statistic}
    return mean(name, truth, sde, lambda t, x, value: value, x0, 1, dt, track=track)


def below_half(t, x):
    return x < 0.5


def beyond_three(t, x):
    return x > 3


BROWNIAN = ls.SDE(diffusion=1.0)
PLANAR = ls.SDE(diffusion=1.0, dim=2)
OU = ls.SDE(lambda t, x: -x, math.sqrt(2))
STABLE_OU = ls.SDE(lambda t, x: -x, levy=ls.Stable(1.5))
CUBIC = ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1))
GEOMETRIC = ls.SDE(diffusion=lambda t, x: 0.5 * x)
FORCED = ls.SDE(lambda t, x: np.cos(8 * np.pi * t), 1.0)
PULSE = ls.SDE(lambda t, x: 4.0 * ((t > 0.3) & (t < 0.45)), 1.0)
# Each half of the circle is a well. The paths of two steps soon part, and end in different ones.
ROTOR = ls.SDE(lambda t, x: -np.sin(2 * x), 1.0)

REFLECTED = ls.SDE(levy=ls.Stable(1.5), domain=(-1, 1), boundary="reflect")
RESETS = ls.SDE(levy=ls.Stable(1.5), events=[ls.Event(rate=2, then=0.0)])
DOSES = ls.SDE(lambda t, x: -x, 0.3, events=[ls.Event(at=[0.33, 0.71], then=lambda t, x: x + 1)])
NEURON = ls.SDE(lambda t, x: 0.8 - x, 0.5)

FAST = ls.SDE(lambda t, x: -1000 * x, math.sqrt(2000))
BOX = ls.SDE(diffusion=10.0, domain=(0, 0.1), boundary="reflect")
FAST_RESETS = ls.SDE(diffusion=30.0, events=[ls.Event(rate=900, then=0.0)])
SHAKEN = ls.SDE(lambda t, x: 4 * np.cos(2e4 * np.pi * t) ** 2, 1.0)

STABLE_COSINE = math.cos(math.exp(-1)) * math.exp(math.expm1(-1.5) / 1.5)
OU_TAIL = stats.norm.sf(3, scale=math.sqrt(-math.expm1(-4)))
CALL = 2 * stats.norm.cdf(0.25) - 1
# By t = 8 the cubic has its stationary density.
CUBIC_CDF = 0.5 + integrate.quad(lambda x: 1 / (np.pi * (1 - x**2 + x**4)), 0, 0.5)[0]

PROBLEMS = [
    mean("linear drift, E X", 3 / math.e, OU, state, 3, 1, 0.25),
    mean("linear drift, E X", 3 / math.e, OU, state, 3, 1, 0.02),
    mean("linear drift, E X", 3 / math.e, OU, state, 3, 1, 0.004, 4000),
    mean("alpha 1.5, E cos X", STABLE_COSINE, STABLE_OU, cosine, 1, 1, 1),
    mean("alpha 1.5, E cos X", STABLE_COSINE, STABLE_OU, cosine, 1, 1, 1 / 7),
    mean("call on a geometric motion", CALL, GEOMETRIC, call, 1, 1, 0.5, 100_000),
    mean("call on a geometric motion", CALL, GEOMETRIC, call, 1, 1, 0.02),
    mean("Cauchy cubic, P(X < 0.5)", CUBIC_CDF, CUBIC, below_half, 0, 8, 0.5),
    mean("Cauchy cubic, P(X < 0.5)", CUBIC_CDF, CUBIC, below_half, 0, 8, 0.02, 4000),
    mean("rare, P(X > 3)", OU_TAIL, OU, beyond_three, 0, 2, 0.25, 100_000),
    mean("rare, P(X > 3)", OU_TAIL, OU, beyond_three, 0, 2, 0.02),
    mean("rare, P(B > 3.7)", stats.norm.sf(3.7), BROWNIAN, lambda t, x: x > 3.7, 0, 1, 0.1),
    mean("hopping between wells, E X", 0, ROTOR, state, 0, 20, 0.1, 4000),
    mean("drift cos(8 pi t), E X", 0, FORCED, state, 0, 1, 1),
    mean(
        "oscillator, E X^2",
        oscillator_variance(0.02, 50),
        oscillator(0.02),
        first_square,
        [0, 0],
        50,
        0.1,
        2000,
    ),
    mean(
        "oscillator, E X^2",
        oscillator_variance(0.5, 4),
        oscillator(0.5),
        first_square,
        [0, 0],
        4,
        0.01,
        2000,
    ),
    mean("200 paths, E X^2", -math.expm1(-4), OU, square, 0, 2, 0.002, 200),
    mean("200 paths, E X^2", 1, OU, square, 0, 800, 0.8, 200),
    mean("reflected jumps, E X^2", 0.4, REFLECTED, square, 0, 4, 0.05, 4000),
    mean("resets at a rate, E cos X", 2 / 3, RESETS, cosine, 0, 4, 0.1),
    mean("doses off the grid, E X", math.exp(-0.67) + math.exp(-0.29), DOSES, state, 0, 1, 0.1),
    mean(
        "P(B < 0.5) off the grid",
        stats.norm.cdf(0.5 / 0.32**0.5),
        BROWNIAN,
        below_half,
        0,
        1,
        0.1,
        100_000,
        save_at=0.32,
    ),
    watched("running integral", 3 - 3 / math.e, OU, ls.running.integral(state), 3, 0.25),
    watched("running maximum", math.sqrt(2 / math.pi), BROWNIAN, ls.running.maximum(state), 0, 0.1),
    watched(
        "maximum at t = 0 and 0.38",
        math.sqrt(0.19 / math.pi),
        BROWNIAN,
        ls.running.maximum(state, at=[0, 0.38]),
        0,
        0.1,
    ),
    mean("splitting, E X^2", 1, OU, square, 0, 8, 1, 100_000, scheme="splitting"),
    stable_exit(0.8, 0.1),
    stable_exit(1.2, 0.02),
    stable_exit(1.5, 0.01),
    stable_exit(1.5, 0.001, 1000),
    stable_exit(1.9, 0.01, 10_000),
    stable_exit(2, 0.002, 2000),
    exit_time("Brownian exit from abs(x) < 1", 1, BROWNIAN, 0, lambda t, x: abs(x) < 1, 0.2),
    exit_time("Brownian exit from a disc", 0.5, PLANAR, [0, 0], lambda t, x: x @ x < 1, 0.01, 2000),
    exit_time("Brownian exit without the bridge", 1, BROWNIAN, 0, (-1, 1), 0.02, bridge=False),
    exit_time("a neuron's threshold", 2.448382, NEURON, 0, (-np.inf, 1), 0.1),
    law_below("stationary cubic, P(X < 0.5)", CUBIC_CDF, CUBIC, 0.5, 0.5),
    law_below("stationary normal law, P(X < 1)", stats.norm.cdf(1), OU, 1, 0.05),
]

# The step is longer than the equation's fastest time.
STIFF = [
    mean("rate 1000, P(X > 1)", stats.norm.sf(1), FAST, lambda t, x: x > 1, 0, 1, 0.1),
    *(
        mean(f"fast time {time:g}, E x", slow_mean(time), fast_slow(time), first, [0, 0], 2, 0.1)
        for time in (1, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)
    ),
    *(
        mean(
            f"splitting, fast time {time:g}, E x",
            *(slow_mean(time), fast_slow(time), first, [0, 0], 2, 0.1),
            scheme="splitting",
        )
        for time in (0.05, 1e-3)
    ),
    exit_time(
        "fast time 0.001, exit",
        *(2.91, fast_slow(1e-3, 0.2), [0, 0], (-np.inf, [1, np.inf]), 0.01, 2000),
    ),
    mean("narrow box, E (10 X)^2", 1 / 3, BOX, lambda t, x: (10 * x) ** 2, 0.05, 0.1, 0.01),
    mean("resets at the rate 900, E X^2", 1, FAST_RESETS, square, 0, 1, 0.1),
    mean("drift 4 cos^2(20000 pi t), E X", 2, SHAKEN, state, 0, 1, 0.1),
    mean(
        "Cauchy cubic, splitting, time average of X^2",
        *(1, CUBIC, lambda t, x, area: area / 20, 0, 24, 0.02, 1000),
        track={"area": ls.running.integral(lambda t, x: x * x * (t > 4))},
        scheme="splitting",
    ),
]

ORDERED = ls.SDE(lambda t, x, mean: mean(x) - x**3, 0.5)
KURAMOTO = ls.SDE(
    lambda t, x, mean: 2 * (mean(np.sin(x)) * np.cos(x) - mean(np.cos(x)) * np.sin(x)), 1.0
)

# In a crowd of Kuramoto's oscillators the common phase diffuses, which biases E cos X by 1 / n.
CROWDS = [
    mean("a growing mean field, 2,048 paths, E X", 0, herd(), state, 0, 2, 0.05, 2048),
    mean("a growing mean field, 100 paths, E X", math.e, herd(), state, 1, 1, 0.1, 100),
    mean("an ordered phase, 10,000 paths, E X", 0.92245394, ORDERED, state, 1, 8, 0.05),
    mean("Kuramoto, 30 paths, E cos X", 0.83146203, KURAMOTO, cosine, 0, 10, 0.05, 30),
    mean("Kuramoto, 300 paths, E cos X", 0.83146203, KURAMOTO, cosine, 0, 10, 0.05, 300),
]

MULTILEVEL = [
    to_accuracy(
        "fast time 0.01, E x", slow_mean(0.01), fast_slow(0.01), first, [0, 0], 2, 0.1, 0.02
    ),
    to_accuracy("Cauchy cubic, P(X < 0.5)", CUBIC_CDF, CUBIC, below_half, 0, 8, 0.5, 0.01),
    to_accuracy("alpha 1.5, E cos X", STABLE_COSINE, STABLE_OU, cosine, 1, 1, 0.5, 0.005),
    to_accuracy("call on a geometric motion", CALL, GEOMETRIC, call, 1, 1, 1, 0.002),
    to_accuracy("drift cos(8 pi t), E X", 0, FORCED, state, 0, 1, 1, 0.01),
    to_accuracy("drift 4 on (0.3, 0.45), E X", 0.6, PULSE, state, 0, 1, 1, 0.01),
]
