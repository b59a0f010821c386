"""Models from many fields, each written in another style. Only the drift is given."""

import bisect
import cmath
import collections
import copy
import dataclasses
import datetime
import enum
import functools
import itertools
import logging
import math
import types
import warnings
from math import exp, pi, sqrt

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, ndimage, optimize, signal, sparse, special, stats
from scipy.spatial import distance

MODELS = {}


def model(x0, name=None):
    def add(function):
        MODELS[name or function.__name__] = function, x0
        return function

    return add


# Finance


@model([100.0, 0.04])
def heston(t, x):
    vol = np.sqrt(max(x[1], 0))
    return [0.05 * x[0] - 0.5 * vol**2, 1.5 * (0.04 - max(x[1], 0.0)) + 0.3 * vol]


@model(0.03)
def cir_with_a_guard(t, r):
    if r < 0:
        raise ValueError(f"the rate is negative: {r:.4f}")
    return 0.5 * (0.04 - r) + 0.1 * math.sqrt(r)


EXPIRIES, STRIKES = np.array([0, 0.25, 0.5, 1, 2]), np.linspace(-5, 5, 21)
SMILE = 0.2 + 0.01 * STRIKES**2 / (1 + EXPIRIES[:, None])
LOCAL_VOL = interpolate.RegularGridInterpolator(
    (EXPIRIES, STRIKES), SMILE, bounds_error=False, fill_value=None
)
SMOOTH_VOL = interpolate.RectBivariateSpline(EXPIRIES, STRIKES, SMILE)
model(1.0, "local_volatility_at_a_tuple")(lambda t, s: LOCAL_VOL((t, s)) * s)
model(1.0, "local_volatility_at_a_list")(lambda t, s: float(LOCAL_VOL([t, s])[0]) * s)
model(1.0, "bicubic_volatility")(lambda t, s: SMOOTH_VOL(t, s)[0, 0] - SMOOTH_VOL.ev(t, s) ** 2)

FORWARD = interpolate.CubicSpline(EXPIRIES, [0.01, 0.015, 0.02, 0.022, 0.03])


@model(0.01)
def hull_white(t, r, a=0.1, sigma=0.01):
    theta = FORWARD(t, 1) + a * FORWARD(t) + sigma**2 / (2 * a) * (1 - exp(-2 * a * t))
    return theta - a * r


@model(1.0)
def delta_hedge_feedback(t, s):
    d1 = (np.log(abs(s) + 1e-3) + 0.02 * (2.5 - t)) / (0.2 * sqrt(2.5 - t))
    return 0.1 * stats.norm.cdf(d1) - stats.norm(0, 2).pdf(d1)


@model(0.03)
def stepped_policy_rate(t, r):
    return [0.01, 0.02, 0.035, 0.03][bisect.bisect([0.4, 0.9, 1.5], t)] - r


@model([0.02, 0.03, 0.03, 0.04])
def libor_market(t, rates):
    alive, drift = np.searchsorted([0.5, 1, 1.5, 2], t), np.zeros(4)
    drift[alive:] = np.cumsum(0.5 * rates[alive:] / (1 + 0.5 * abs(rates[alive:])))
    return drift * rates


class Regime(enum.Enum):
    CALM, STRESS = 1, 2


@model(0.5)
def threshold_regimes(t, x):
    regime = Regime.STRESS if abs(x) > 1 else Regime.CALM
    settings = {Regime.CALM: {"pull": 0.2}, Regime.STRESS: {"pull": 3.0}}[regime]
    return -settings["pull"] * x


# Neuroscience


def vtrap(u):
    return 1.0 if abs(u) < 1e-6 else u / (1 - math.exp(-u))


class HodgkinHuxley:
    g_na, g_k, g_l = 120.0, 36.0, 0.3

    def alpha(self, v):
        return 0.1 * vtrap((v + 55) / 10), vtrap((v + 40) / 10), 0.07 * exp(-(v + 65) / 20)

    @staticmethod
    def beta(v):
        return 0.125 * exp(-(v + 65) / 80), 4 * exp(-(v + 65) / 18), 1 / (1 + exp(-(v + 35) / 10))

    def injected(self, t):
        return 10 * (t > 0.5) - 10 * (t > 1.5)

    def drift(self, t, y):
        v, *gates = y
        n, m, h = gates
        self.sodium = self.g_na * m**3 * h * (v - 50)
        dv = self.injected(t) - self.sodium - self.g_k * n**4 * (v + 77) - self.g_l * (v + 54.4)
        rates = zip(self.alpha(v), self.beta(v), gates, strict=True)
        return [dv] + [a * (1 - g) - b * g for a, b, g in rates]


model([-65.0, 0.3, 0.05, 0.6], "hodgkin_huxley")(HodgkinHuxley().drift)
model(-60.0, "gate_by_exprel")(lambda t, v: 1 / special.exprel(-(v + 40) / 10) - 0.1 * v)


@model([0.1, 0.2])
def wilson_cowan(t, rates):
    def gain(u, a=1.2, theta=2.8):
        try:
            return 1 / (1 + math.exp(-a * (u - theta)))
        except OverflowError:
            return 0.0

    e, i = rates
    return np.array([-e + gain(12 * e - 4 * i), (-i + gain(13 * e - 11 * i, theta=4, a=1)) / 2])


WEIGHTS = np.sin(np.arange(900.0)).reshape(30, 30) / 5


@model(np.linspace(-1, 1, 30))
def rectified_network(t, h):
    rate = h.copy()
    rate[rate < 0] = 0
    saturated = rate > 1
    rate[saturated] = 1 + np.log(rate[saturated])
    return -h + WEIGHTS.dot(rate)


SPIKES = [0.2, 0.5, 0.55, 1.3]
model(0.0, "synaptic_input")(
    lambda t, v: -v + sum((t - s) * math.exp((s - t) / 0.1) for s in SPIKES if t > s) * (1 - v)
)
STIMULUS = np.sin(np.arange(200.0))
model(0.0, "recorded_stimulus")(lambda t, v: STIMULUS[min(int(t / 0.01), 199)] - v)


@model([0.2, 0.1])
def piecewise_linear_fitzhugh(t, y):
    v, w = y
    f = np.piecewise(v, [v < -1, v > 1], [lambda v: -2 - v, lambda v: 2 - v, lambda v: v])
    return f - w, 0.08 * (v + 0.7 - 0.8 * w)


# Physics


@model(np.linspace(0, 6, 12))
def kuramoto(t, theta):
    z = np.mean(np.exp(1j * theta))
    return np.linspace(-1, 1, 12) + 2 * abs(z) * np.sin(np.angle(z) - theta)


@model([1.0, 0.5])
def stuart_landau(t, x):
    z = complex(*x)
    dz = (1 + 2j - (1 + 0.5j) * abs(z) ** 2) * z + 0.1 * cmath.exp(1j * t) / (2 + z.conjugate() * z)
    return dz.real, dz.imag


@model(np.linspace(-1, 1, 8))
def coupled_lasers(t, x):
    field = x[:4] + 1j * x[4:]
    out = np.zeros(4, dtype=complex)
    for k in range(4):
        out[k] = (1 - np.abs(field[k]) ** 2) * field[k] + 0.2j * field[k - 1]
    return np.concatenate((out.real, np.imag(out)))


class AllenCahn:
    def __init__(self, n):
        self.D = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)).tocsr()

    def __call__(self, t, u):
        return self.D @ u + 0.5 * self.D.dot(u) + (0.1 * self.D) * u + u - u**3


model(np.linspace(-1, 1, 64), "allen_cahn")(AllenCahn(64))


@model(np.cos(np.arange(16.0)))
def spectral_burgers(t, u):
    k = np.fft.fftfreq(16, 1 / 16)
    return np.fft.ifft(-0.1 * k**2 * np.fft.fft(u) - 0.5j * k * np.fft.fft(u * u)).real


@model(np.arange(12.0) * 0.6)
def lennard_jones_with_a_cutoff(t, flat):
    positions = flat.reshape(-1, 2)
    forces = np.zeros_like(positions)
    for i in range(len(positions)):
        for j in range(i):
            r = positions[i] - positions[j]
            r -= 10 * np.round(r / 10)
            square = np.dot(r, r)
            if square > 2.5**2:
                continue
            f = 24 * (2 / square**7 - 1 / square**4) * r
            forces[i] += f
            forces[j] -= f
    return forces.ravel()


@model([0.5, 0.3, 0.0, 0.0])
def double_pendulum(t, s):
    a, b, da, db = s
    mass = np.array([[2, math.cos(a - b)], [math.cos(a - b), 1]])
    force = [-(db**2) * np.sin(a - b) - 19.6 * np.sin(a), da**2 * np.sin(a - b) - 9.8 * np.sin(b)]
    return np.r_[da, db, np.linalg.solve(mass, force)]


@model(0.3)
def flashing_ratchet(t, x):
    if t % 0.5 >= 0.25:
        return 0
    phase = x % 1
    return -1 / 0.3 if phase < 0.3 else 1 / 0.7


@dataclasses.dataclass
class Vector:
    x: float
    y: float

    def __add__(self, other):
        return Vector(self.x + other.x, self.y + other.y)

    def __rmul__(self, factor):
        return Vector(factor * self.x, factor * self.y)

    @property
    def length(self):
        return math.hypot(self.x, self.y)


@model([1.0, 2.0])
def active_particle_in_a_trap(t, state):
    here = Vector(*state)
    pull = -(here.length - 1) if here.length > 1 else 0.0
    force = pull * here + Vector(math.cos(t), math.sin(t))
    return force.x, force.y


model(1.0, "bessel_beam")(lambda t, r: -2 * special.j0(r) * special.j1(r))
model(1.0, "mean_field_rotor")(
    lambda t, m: special.iv(1, 3 * np.tanh(m)) / special.i0(3 * np.tanh(m)) - m
)


@model(1.0)
def langevin_paramagnet(t, x):
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(x == 0, 0.0, 1 / np.tanh(x) - 1 / x) - 0.2 * x


GRID = np.linspace(-3, 3, 61)
POTENTIAL = interpolate.UnivariateSpline(GRID, (GRID**2 - 1) ** 2, s=0, k=4)
model(0.5, "tabulated_potential")(lambda t, x: -POTENTIAL(x, nu=1))


# Chemistry and biology

STOICHIOMETRY = np.array([[-1, 0], [1, -1], [0, 1]])
Rates = collections.namedtuple("Rates", "infection recovery")


def sir(t, y, rates, *, population):
    s, i, _ = (max(n, 0) for n in y)
    infection = rates.infection * (0.3 if 0.5 <= t < 1.5 else 1)
    return STOICHIOMETRY @ [infection * s * i / population, rates.recovery * i]


model([998.0, 2.0, 0.0], "sir")(functools.partial(sir, rates=Rates(0.5, 0.25), population=1000))

REACTIONS = [(2.0, {}, {"X": 1}), (1.0, {"X": 2, "Y": 1}, {"X": 3}), (3.0, {"X": 1}, {"Y": 1})]


@model([1.0, 2.0])
def reaction_network(t, y):
    amounts = dict(zip("XY", y, strict=True))
    change = collections.defaultdict(float)
    for constant, inputs, outputs in REACTIONS:
        flux = constant * math.prod(amounts[name] ** n for name, n in inputs.items())
        for name in amounts:
            change[name] += flux * (outputs.get(name, 0) - inputs.get(name, 0))
    return [change[name] for name in sorted(change)]


class Circuit:
    def hill(self, p):
        return 1 / (1 + p**2)


class Repressilator(Circuit):
    def __init__(self):
        self.buffer = np.empty(3)

    def hill(self, p):
        return 10 * super().hill(p) if p > 0 else 10.0

    def fill(self, p):
        for i, repressor in enumerate(np.roll(p, 1)):
            self.buffer[i] = self.hill(repressor)

    def rhs(self, t, p):
        self.fill(p)
        self.buffer -= p
        return self.buffer


CIRCUIT = Repressilator()
model([1.0, 2.0, 3.0], "repressilator")(lambda t, x: CIRCUIT.rhs(t, x))


@model([0.0, 1.0])
def repeated_doses(t, amounts):
    infusion = 5.0 if any(start <= t < start + 0.1 for start in (0, 0.5, 1, 1.5)) else 0.0
    gut, plasma = map(float, amounts)
    return infusion - gut, gut - 2 * plasma / (0.5 + abs(plasma))


@model(np.linspace(0.5, 2, 100))
def metapopulation_with_an_allee_threshold(t, n):
    growth = []
    for i in range(len(n)):
        if n[i] <= 0:
            growth.append(0.0)
        elif n[i] < 0.8 and not (i % 2 or n[i - 1] > 1):
            growth.append(-n[i])
        else:
            growth.append(n[i] * (1 - n[i] / 2))
    return np.array(growth)


@model([0.2, 0.3, 0.5])
def logit_dynamics(t, p):
    payoff = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]) @ p
    best = np.zeros(3)
    best[np.argmax(payoff)] = 1.0
    return special.softmax(payoff / 50) + 0.1 * best - p


@model(np.linspace(0, 1, 20))
def bounded_confidence(t, opinions):
    def pull(own):
        near = [other for other in opinions if abs(other - own) < 0.3]
        return sum(near) / len(near) - own

    return list(map(pull, opinions))


model(2.0, "gamma_prior_score")(
    lambda t, a: special.gammaln(abs(a) + 1) - math.lgamma(a * a + 2) + special.gamma(2 + np.sin(a))
)


# Climate, water and engineering


@model(280.0)
def energy_balance(t, temperature):
    if temperature < 250:
        albedo = 0.7
    elif 250 <= temperature <= 280:
        albedo = 0.7 - 0.4 * (temperature - 250) / 30
    elif temperature > 280:
        albedo = 0.3
    return 342 * (1 - albedo) - 0.6 * 5.67e-8 * pow(temperature, 4)


RAIN = interpolate.interp1d([0, 0.5, 1, 2], [0, 3, 1, 0], kind="previous")
SPILLWAY = interpolate.interp1d([0, 1, 2, 4], [0, 0, 1, 5], fill_value="extrapolate")
model(1.0, "reservoir")(lambda t, h: RAIN(t) - SPILLWAY(h) - np.interp(h, [0, 3], [0, 0.2]))


def memory_of_forcing(t):
    return integrate.quad(lambda s: math.exp(s - t) * math.sin(s), 0, t)[0]


model(0.0, "convolved_forcing")(lambda t, x: memory_of_forcing(t) + special.airy(t)[0] - x)
PLANT = types.SimpleNamespace(mass=2.0, friction=0.4, gains={"p": 4.0, "d": 1.0}, log=[])


@model([1.0, 0.0])
def saturated_controller(t, state):
    position, speed = state.tolist()
    force = min(max(-PLANT.gains["p"] * position - PLANT.gains["d"] * speed, -1), 1)
    if abs(force) == 1:
        logging.getLogger("plant").debug("saturated at %s", force)
    PLANT.log.append(force)
    friction = speed and math.copysign(PLANT.friction, speed)
    return np.asarray([speed, (force - friction) / PLANT.mass], dtype=np.float64)


@model(1.0)
def diode_by_newton(t, v):
    current = 0.0
    for _ in range(30):
        step = (current + math.atan(current) - v) / (1 + 1 / (1 + current**2))
        current -= step
        if abs(step) < 1e-12:
            break
    else:
        warnings.warn("no convergence", stacklevel=1)
    return math.sin(2 * pi * t) - current


def counted(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        wrapper.calls += 1
        return function(*args, **kwargs)

    wrapper.calls = 0
    return wrapper


@model([1.0, 0.0])
@counted
def impact_oscillator(t, x, out=np.zeros(2)):  # noqa: B008
    import numpy

    assert len(x) == 2, "two components"
    numpy.multiply(x[::-1], [1, -1], out=out)
    if x[0] < -0.5:
        out[1] -= 50 * (x[0] + 0.5)
    return out


@model(np.linspace(-2, 2, 6))
def rank_based_market(t, x):
    ordered = sorted(x)
    return [0.5 if value == ordered[0] else -0.1 * (value - np.median(x)) for value in x]


# Data, calendars and descriptions of models

WEATHER = pd.DataFrame({"day": np.linspace(0, 2, 21), "rain": np.cos(np.arange(21.0)) ** 2})
SOIL = pd.Series({"drainage": 0.4, "capacity": 2.0})
model(1.0, "last_observation")(
    lambda t, w: WEATHER[WEATHER.day <= t].rain.iloc[-1] - SOIL.drainage * min(w, SOIL["capacity"])
)
model(1.0, "last_row_by_where")(lambda t, x: STIMULUS[np.where(t >= GRID)[0][-1]] - x)
model(1.0, "superposed_doses")(
    lambda t, c: sum(exp(0.3 * n - t) for n in range(int(t / 0.3) + 1)) - c
)
model(1.0, "square_wave_drive")(lambda t, x: signal.square(7 * t) - x)


@model(1.0)
def weekly_demand(t, load):
    date = datetime.date(2020, 1, 25) + datetime.timedelta(days=10 * t)
    level = 1.0 if date.weekday() < 5 else 0.6
    return level * {"Jan": 1.2, "Feb": 1.1}[date.strftime("%b")] - date.day / 30 * load


RATE_LAWS = {"a": "-a * exp(-b * b)", "b": "max(a, 0) - b if t < 1 else 0"}


@model([1.0, 2.0])
def rate_laws_as_text(t, y):
    names = dict(zip(RATE_LAWS, y, strict=True), t=t)
    return [eval(law, {"exp": exp}, names) for law in RATE_LAWS.values()]


@dataclasses.dataclass(frozen=True)
class Policy:
    contact: float = 1.0
    recovery: float = 0.3


@model([0.9, 0.1])
def lockdown_by_replace(t, y):
    s, i = y
    policy = dataclasses.replace(Policy(), contact=1 / (1 + i * i)) if i > 0.2 else Policy()
    flow = (lambda policy, s, i, **_: policy.contact * s * i)(**locals())
    return -flow, flow - policy.recovery * i


DEFAULTS = {"gain": 1.0, "limits": [1.0, 2.0]}


@model(1.0)
def gain_scheduling(t, x):
    settings = copy.deepcopy(DEFAULTS)
    if x > 1:
        settings["limits"][0] = 3.0
        settings.update(gain=x)
    return settings["gain"] * settings["limits"][0] - x


@model([1.0, -1.0])
def relay_by_match(t, x):
    match bool(x[0] > 0), bool(x[1] > 0):
        case True, True:
            return -x
        case True, False:
            return x[::-1]
    return 2 * x


def forces(x):
    yield -x
    if x > 0:
        yield from (x**2, -(x**3))


model(1.0, "forces_from_a_generator")(lambda t, x: sum(forces(x)))


# Swarms and fields


@model(np.arange(10.0))
def cucker_smale(t, x):
    points = x.reshape(5, 2)
    weights = 1 / (1 + distance.squareform(distance.pdist(points)) ** 2)
    return (weights @ points - weights.sum(1)[:, None] * points).ravel()


@model(np.arange(10.0))
def charges(t, x):
    points = x.reshape(5, 2)
    gaps = distance.cdist(points, points)
    np.fill_diagonal(gaps, np.inf)
    return ((points[:, None] - points) / gaps[..., None] ** 3).sum(axis=1).flatten()


@model(np.arange(10.0))
def boids(t, x):
    points = x.reshape(5, 2)
    out = np.empty_like(points)
    for i, own in enumerate(points):
        near = np.linalg.norm(points - own, axis=1) < 4
        out[i] = (points[near] - own).mean(axis=0) + 0.1 * points[near][:, 0].max()
    out[points[:, 1] > 6] = 0.0, -1.0
    return out.reshape(-1)


model(np.arange(6.0), "pursuit_of_the_nearest")(
    lambda t, x: x[np.argmin(abs(x[:, None] - x) + 1e9 * np.eye(6), axis=1)] - x
)


@model(np.arange(6.0))
def atlas(t, x):
    growth = np.empty(6)
    growth[x.argsort()] = np.linspace(1, -1, 6)
    return growth


@model(3 * np.arange(6.0))
def dyson(t, x):
    push = [0.0] * len(x)
    for (i, a), (j, b) in itertools.combinations(enumerate(x), 2):
        push[i] += 1 / (a - b)
        push[j] -= 1 / (a - b)
    return push


@model(np.linspace(0, 1, 10))
def porous_medium(t, u):
    insulated = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (10, 10)).tolil()
    insulated[0, 0] = -1
    k = 1 + u**2
    return insulated.tocsr().dot(u) + sparse.diags([k[1:], -2 * k, k[:-1]], [-1, 0, 1]) @ u


@model(np.linspace(0, 1, 25))
def neural_field(t, u):
    u = u.reshape(5, 5)
    spread = signal.convolve2d(np.tanh(u), np.ones((3, 3)), "same")
    return (ndimage.laplace(u, mode="wrap") + spread).flatten()


# These two run in Python

model(1.0, "root_of_a_constraint")(
    lambda t, x: -optimize.brentq(lambda y: y**3 + y - x, -1e3, 1e3, xtol=1e-15)
)


@model(4.0)
def wrapped_by_a_loop(t, angle):  # no bound on its rounds
    while angle > pi:
        angle -= 2 * pi
    return -angle
