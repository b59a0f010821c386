"""Writes random programs over the NumPy, SciPy and Python that compile, and compares the tracer's
values with Python's. For a long search: ``python -m tests.tracing.fuzz FIRST_SEED SECONDS``.
"""

import bisect
import collections
import functools
import itertools
import math
import operator
import random
import sys
import time
import warnings

import numpy as np
from scipy import interpolate, linalg, ndimage, sparse, special, stats
from scipy.spatial import distance

import levysde as ls
from levysde import _core
from levysde.tracing.calling import UserFunction
from levysde.tracing.points import Points
from levysde.tracing.probing import graph_mismatch, sample
from levysde.tracing.tracer import run_on_symbols

# By kind: s scalar, v vector, m matrix, b truth, k mask, i index, j indices, z complex number.
LEAVES = {
    "s": "t; x[0]; x[1]; x[-1]; a; y[1]; 0.37; (-1.3); 2",
    "v": "x; x; y; W",
    "m": "A; np.outer(x, W); np.diag(y)",
    "b": "(x[0] > 0.11); (t < 0.93); (a < x[2] + 0.017)",
    "k": "(x > 0.11); (y < 0.53); (W > 0); keep",
    "i": "1; -1; np.argmax(x); int(t)",
    "j": "[2, 0, 0]; np.argsort(x)",
    "z": "(x[0] + 1j * x[1]); (0.3 - 0.8j)",
}
# The offsets keep comparisons and steps clear of ties, which rounding would decide.
FORMS = {
    "s": """({s} + {s}); ({s} - {s}); ({s} * {s}); ({s} / (1.5 + abs({s}))); -{s}
        abs({s}) ** 1.5; ({s} + 0.013) % 0.7; ({s} + 0.013) // 0.7; divmod({s} + 0.013, -0.7)[1]
        pow({s}, 2); math.{math}({s}); np.{ufunc}({s}); special.{special}({s})
        np.{binary}({s}, {s} + 0.013); math.floor({s} + 0.013); int({s} + 0.013)
        round({s} + 0.013); round({s} + 0.0013, 1); math.log(1.1 + abs({s}), 3)
        math.hypot({s}, {s}, 1); math.copysign({s}, {s} + 0.013); math.fsum({v}); math.prod({v})
        math.dist({v}, {v}); float({s}); float({b}); (2.0 * {b}); max({s}, {s}); min({v})
        max({v}, key=abs); sum({v}); sum({k}); sorted({v})[{i}]; sum({v}, {s})
        sorted({v}, reverse=True)[0]; ({s} if {b} else {s}); [{s}, {s}, 1.0][{i}]; {v}[{i}]
        {m}[{i}, {i}]; {m}[{i}][1]; np.{reduce}({v}); np.{reduce}({m}); ({v} @ {v}); np.sum({k})
        np.mean({k}); np.count_nonzero({k}); np.sum({v}, where={k}); len({v}[{k}])
        {v}[{k}].sum(); {v}[{k}].max(initial=-2); np.prod({v}[{k}]); np.max({v}, initial={s})
        np.min({v}, where={k}, initial=3); np.std({v}, ddof=1); np.average({v}, weights=abs(W))
        np.linalg.norm({v}, {order}); np.linalg.norm({m}); np.linalg.det({m}); np.trace({m}, 1)
        np.percentile({v}, 30); np.vdot({v}, {v}); np.einsum("i,ij,j", {v}, {m}, {v})
        np.interp({s}, KNOTS, SINES); np.interp({s}, KNOTS, SINES, left={s}, right=3)
        np.interp({s}, KNOTS, SINES, period=3.1); np.interp({s}, [-1, 0.2, 1], {v})
        {curve}({s}); GRID(({s}, {s})); SURFACE.ev({s}, {s}); np.polyval({v}, {s})
        np.clip({s}, -0.4, {s}); bisect.bisect(KNOTS, {s} + 0.013)
        np.searchsorted(KNOTS, {s} + 0.013, side="right"); stats.{law}.{method}({s} + 0.013)
        special.logsumexp({v}); ls.signed_power({s}, 1.5); {z}.real; {z}.imag; abs({z})
        np.angle({z} + 0.013j); np.where({b}, {s}, {s}); (1.0 * {i})
        sum(u * n for n, u in enumerate({v}, 1)); sum(p * q for p, q in zip({v}, reversed({v})))
        functools.reduce(lambda p, q: p - 2 * q, {v}); next((u for u in {v} if u > 0.11), {s})
        {{True: {s}, False: 0.5}}[bool({b})]; sum(map(abs, {v})); helper({s}, shift={s})
        Box({s}).twice; Pair({s}, {s}).q; {{"p": {s}, "q": {s}}}.get("q"); guarded({s})
        [*{v}][{i}]; np.median({v}); np.nanmean(np.where({k}, {v}, np.nan))
        math.atan2({s} + 0.013, {s}); +{s}; math.ceil({s} + 0.013); math.fmod({s} + 0.013, 0.7)
        np.heaviside({s} + 0.013, 0.5); ({b} * {s}); np.sign({s} + 0.013)
        np.log10(1 + {s} ** 2); special.beta(0.5 + abs({s}), 2); (3 - {b}); np.float64({s})
        {v}.item(1); np.sum({m}[{i}:]); {v}[: {i}].sum(); (1.0 * ({i} << 1))
        sum(u for u in {v} if u < 0.53); len([u for u in {v} if u > 0.11])
        max(zip({v} + TILT, W))[1]; sum(p * q for p, q in itertools.combinations({v}, 2))
        list(itertools.accumulate({v}))[1]; np.array({s}).sum(); np.inner({v}, {v})
        np.max(np.abs({v}) * {k}); (1.0 * np.dot({k}, {k})); np.mean({v}, where=W > 0)
        {m}[{m} > 0.11].sum(); {v}[np.where({k})].sum(); operator.sub({s}, {s})""",
    "v": """({v} + {v}); ({v} * {s}); ({s} - {v}); ({v} / (1.5 + {v} ** 2)); ({v} * {k})
        (1.0 * {k}); np.{ufunc}({v}); special.{special}({v}); np.{binary}({v}, {s} + 0.013)
        {k}.astype(float); np.array([{s}, {s}, {s}], float); np.asarray({k}, dtype=float)
        np.where({k}, {v}, {s}); np.select([{k}, {k}], [{v}, {s}], 0.5)
        np.piecewise({v}, [{k}], [lambda u: u * u, 1.5]); {v}[::-1]; {v}[{j}]; np.take({v}, {j})
        np.roll({v}, -1); np.sort({v}); np.cumsum({v}); np.cumprod({v}); (1.0 * np.cumsum({k}))
        np.diff({v}, append={s}); np.gradient({v}, 0.5); np.r_[{v}[1:], {s}]
        np.concatenate([[{s}], {v}[:2]]); np.pad({v}, 1, mode="{mode}")[:3]
        np.insert({v}, 1, 0.5)[:3]; np.delete(np.tile({v}, 2), [0, 2, 5])
        np.repeat({v}, 2)[1:4]; ({m} @ {v}); ({v} @ {m}); {m}.dot({v}); (SPARSE @ {v})
        ({m} @ {k}); np.cross({v}, {v}); np.{reduce}({m}, axis={axis})
        np.linalg.norm({m}, {order}, {axis}); np.diag({m}).copy(); {m}[{i}]; {m}[:, {i}]
        {m}[{j}, {j}]; {m}[{k}].sum(axis=0); np.sum({m}, {axis}, where={k})
        np.linalg.solve(np.tanh({m}) + 4 * np.eye(3), {v}); linalg.solve(A, {v})
        np.full(3, {s}, float); np.convolve({v}, {v}, "same"); np.correlate({v}, W, "full")[:3]
        np.fft.fft({v}).imag; np.fft.irfft(np.fft.rfft({v}) * {z}, 3)
        ndimage.laplace({v}, mode="wrap"); {curve}({v}); np.interp({v}, KNOTS, SINES)
        np.clip({v}, None, {s}); np.round({v} + 0.0013, 1); np.linspace({s}, {s}, 3)
        special.softmax({v}); np.maximum.accumulate({v}); (1.0 * {v}[{j}])
        np.full_like({v}, {s}); np.zeros_like({v}); np.bincount([0, 2, 2], {v})
        ({v} * {z}).real; np.array([u if u > 0.11 else {s} for u in {v}], float)
        ({v} if {b} else {v}); np.divide({v}, 2, out=np.ones(3), where={k})
        np.einsum("ij,i->j", {m}, {v}); (1.0 * np.digitize({v} + 0.013, KNOTS))
        (1.0 * ({v} + 0.013).astype(int)); np.vectorize(helper, 'd')({v}, shift={s})
        np.apply_along_axis(np.sum, {axis}, {m}); np.flip({v}); np.hstack([{k}, {v}])[1:4]
        np.append({k}[1:], {s}); np.array([{b}, {s}, {b}], float); (+{v})
        distance.cdist({m}, {m})[0]; distance.pdist({m}, "cityblock"); np.fromiter({k}, float)
        np.kron({v}, [1, -1])[1:4]; np.polyval(W, {v}); np.ediff1d({v}, to_begin=0.5)
        ({k} - 0.5); np.where({k}, 1.0, {k}); np.convolve({k}, W, "same"); np.median({m}, 0)
        np.abs({v} * {z}); np.average({m}, {axis}, abs(W))
        (1.0 * np.argmax({m} + np.outer(TILT, W), {axis})); np.clip({v}, -abs(W), 0.4)
        stats.{law}.{method}({v} + 0.013); (1.0 * np.sum({m} > 0.11, 0))
        np.array(sorted({v} + TILT, key=abs)); (np.ones_like({k}) * {v})
        (1.0 * np.outer({k}, {k})[1])""",
    "m": """({m} + {m}); ({m} * {v}); ({m} @ {m}); {m}.T; np.outer({v}, {v})
        ({v}[:, None] - {v}); np.{ufunc}({m}); np.stack([{v}, {v}, {v}], {axis})
        np.triu({m}, 1); np.roll({m}, 1, {axis}); np.sort({m}, {axis}); np.cumsum({m}, {axis})
        {m}[{j}]; {m}[:, {j}]; np.flip({m}, {axis}); np.take({m}, {j}, axis={axis})
        np.where({k}, {m}, {s}); np.subtract.outer({v}, {v})
        np.linalg.inv(np.tanh({m}) + 4 * np.eye(3)); {m}.ravel(order="F").reshape(3, 3)
        np.diag({v}[1:], -1); np.tensordot({m}, {m}, (0, 1))
        ({m} - {m}.mean({axis}, keepdims=True))""",
    "b": """({s} < {s} + 0.017); (-0.51 < {s} <= 0.77); ({b} and {b}); ({b} or {b}); (not {b})
        ({b} & {b}); ({b} ^ {b}); ({b} == {b}); {k}.any(); np.all({k}); any({k}); {k}[{i}]
        {k}.max(); ({i} == 1); ({i} in (0, 2)); np.isclose({s}, 0.3, atol=0.41)
        math.isfinite({s})""",
    "k": """({v} > {s} + 0.017); ({k} & {k}); ({k} | {b}); (~{k}); ({k} + {k}); ({k} * {k})
        ({k} != {k}); np.logical_xor({k}, {k}); np.maximum({k}, {k}); np.roll({k}, 1); {k}[{j}]
        np.where({k}, {k}, {k}); np.any({m} > 0.11, axis={axis}); np.array([{b}, {b}, True])
        np.signbit({v} + 0.013)""",
    "i": """np.argmin({v} + TILT); int({b}); (int(abs({s}) + 0.013) % 3); (2 if {b} else 0)
        min(int(np.sum({k})), 2); np.argmax({k}); -int({b})""",
    "j": """np.argsort({v} + TILT); {k}.astype(int); (2 * {k}); np.where({k}, 1, -1)
        np.array([{i}, 0, {i}])""",
    "z": """({z} * {z}); ({z} + {s}); ({s} / ({z} + 9j)); np.conj({z}); np.exp(1j * {s})
        {z} ** 2; complex({s}, {s}); np.sqrt({z} + 0.013j); np.sum({v} * {z})""",
}
WORDS = {
    "math": "sin cos atan tanh asinh erf erfc fabs degrees",
    "ufunc": "sin cos tanh arctan abs square negative sinc arcsinh deg2rad nan_to_num",
    "special": "erf expit ndtr j0 j1 i0e log_expit",
    "binary": "maximum minimum fmax fmin hypot logaddexp copysign subtract",
    "reduce": "sum mean max min prod std var ptp nansum",
    "order": "None 1 2 3 np.inf -np.inf",
    "axis": "0 1 -1",
    "mode": "constant edge wrap reflect symmetric",
    "curve": "SPLINE STEPS LINES PCHIP PERIODIC SPLINE.derivative()",
    "law": "norm(0.2,1.5) expon(-1) gamma(2.5,-1) uniform(-1,2) logistic() laplace()",
    "method": "pdf cdf sf",
}
STATEMENTS = """a = {s}; a += {s}; a, y[0] = y[0], {s}; y = {v}.copy(); y += {v}; y *= {s}
    y[{i}] = {s}; y[{i}] -= {s}; y[{k}] = {s}; y[keep] *= {s}; y[keep] = {v}[keep]
    y[1:] = y[:-1]; y[:] = {k}; y[{j}] = {v}; y.sort(); y.fill({s}); keep = {k}.copy()
    keep |= {k}; keep[{i}] = {b}; np.add.at(y, [0, 0, 2], {v}); np.multiply(y, {s}, out=y)
    np.copyto(y, {v}, where={k}); np.putmask(y, {k}, {s}); y[::2][1] = {s}; y = np.zeros(3)
    keep = np.zeros(3, bool); if {b}: return {v}; view = y[1:]; view *= {s}; view[0] = {s}
    a += view.sum(); y[{j}] += {v}; y[y > 0.53] -= 1; y[{i}:] = {s}; kept.append({s})
    kept[0] = {s}; a += kept.pop() if kept[1:] else 0; kept.reverse(); kept += [{s}]
    box.value += {s}; box.value = {b}; y[[0, 1]] = y[[1, 0]]; y[:] = [{b}, {s}, {b}]
    keep[:] = {v} > 0.11; np.clip(y, -0.4, 0.9, out=y); np.cumsum(y, out=y); np.negative(y, y)
    a, *_ = {v}; keep ^= {k}; np.dot(A, y.copy(), out=y); np.clip(y, -0.4, 0.9, y)
    np.put(y, [0, 2], {s}); y.flat[1] = {s}; y.T[0] = {s}; y.reshape(3, 1)[1] = {s}
    np.asarray(y)[2] = {s}; y.ravel()[0] = {s}; np.flip(y)[0] = {s}"""
BLOCKS = [
    ["if {b}:"],
    ["if {b}:", "else:"],
    ["for a in y:"],
    ["for n, a in enumerate(y):"],
    ["for a, _ in zip(y[::-1], x):"],
    ["for _ in range(2):"],
    ["for a in (2 * u for u in y):"],
    ["for a in map(abs, y):"],
    ["for a in reversed(y):"],
    ["for a in iter(y):"],
    ["for a in kept[:2]:"],
]
FRAME = """
def helper(u, *, shift):
    return shift if u < -0.217 else u + shift

def guarded(u):
    try:
        return math.sqrt(u + 0.013)
    except ValueError:
        return -u

Pair = collections.namedtuple("Pair", "p q")

class Box:
    def __init__(self, value):
        self.value = value

    twice = property(lambda self: 2.0 * self.value)

def program(t, x):
    a, y, keep = x[0] * t, 0.5 * x[::-1], x < 0.31; view, kept, box = y[:2], [t], Box(0.5)
{}
    return {}
"""
KNOTS = np.array([-2.1, -1.07, -0.33, 0.19, 0.23, 1.41, 2.3])
SINES, TABLE = np.sin(KNOTS), np.cos(np.add.outer(KNOTS, 2 * KNOTS))
A = np.array([[-2.0, 1.0, 0.0], [0.5, -1.0, 0.3], [0.0, 0.2, -3.0]])
SCOPE = {
    **{
        m.__name__.split(".")[-1]: m
        for m in (
            bisect,
            collections,
            distance,
            functools,
            itertools,
            operator,
            math,
            linalg,
            ndimage,
            special,
            stats,
        )
    },
    **{"np": np, "ls": ls, "A": A, "KNOTS": KNOTS, "SINES": SINES, "SPARSE": sparse.csr_matrix(A)},
    "W": np.array([0.7, -1.2, 0.4]),
    "TILT": np.array([0.0013, 0.0, 0.0031]),
    "SPLINE": interpolate.CubicSpline(KNOTS, SINES),
    "PERIODIC": interpolate.CubicSpline(KNOTS, np.r_[SINES[:-1], SINES[0]], bc_type="periodic"),
    "PCHIP": interpolate.PchipInterpolator(KNOTS, SINES),
    "STEPS": interpolate.interp1d(KNOTS, SINES, "previous", bounds_error=False, fill_value=(2, 3)),
    "LINES": interpolate.interp1d(KNOTS, SINES, fill_value="extrapolate"),
    "GRID": interpolate.RegularGridInterpolator(
        (KNOTS, KNOTS), TABLE, bounds_error=False, fill_value=None
    ),
    "SURFACE": interpolate.RectBivariateSpline(KNOTS, KNOTS, TABLE),
}
N_POINTS = 24


@functools.cache
def options(text):
    return [part.strip() for part in text.replace("\n", ";").split(";")]


def filled(rng, template, depth):
    class Parts(dict):
        def __missing__(self, kind):
            if kind in WORDS:
                return rng.choice(WORDS[kind].split())
            if depth == 0 or rng.random() < 0.4:
                return rng.choice(options(LEAVES[kind]))
            return f"({filled(rng, rng.choice(options(FORMS[kind])), depth - 1)})"

    return template.format_map(Parts())


def block(rng, depth, count):
    lines = []
    for _ in range(count):
        if depth == 0 or rng.random() < 0.6:
            lines.append(filled(rng, rng.choice(options(STATEMENTS)), rng.randint(0, 2)))
            continue
        for head in rng.choice(BLOCKS):
            inner = block(rng, depth - 1, rng.randint(1, 2))
            lines += [filled(rng, head, 1), *("    " + line for line in inner)]
    return lines


def program(seed):
    rng = random.Random(seed)
    body = "\n".join("    " + line for line in block(rng, 2, rng.randint(0, 3)))
    source = FRAME.format(
        body, filled(rng, "{v} + {s} + y + a * keep + sum(kept) + box.value", rng.randint(1, 3))
    )
    scope = dict(SCOPE)
    exec(source, scope)
    return scope["program"], source


def verdict(seed):
    """Return "right", "wrong", "not compiled" or "no values", and the details."""
    function, source = program(seed)
    rng, graph = np.random.default_rng(seed), _core.Graph()
    points = Points(rng.uniform(0, 2, N_POINTS).tolist(), rng.uniform(-2, 2, (N_POINTS, 3)))
    user = UserFunction("program", function, (3,))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        truth = sample(user, points, (3,))
        if not np.isfinite(truth.values).any():
            return "no values", source
        attempt = run_on_symbols(graph, user, [0.0, 0.7, 2.0], 3)
        if obstacle := attempt.trace.obstacle:
            return "not compiled", f"{obstacle.cause} at {obstacle.place}{source}"
        if attempt.shape != truth.shape:
            return "wrong", f"shape {attempt.shape}{source}"
        error = graph_mismatch(graph, attempt.nodes, user, truth, truth)
    return "wrong" if error else "right", f"{error}{source}"


if __name__ == "__main__":
    seed, counts, end = (
        int(sys.argv[1]),
        collections.Counter(),
        time.process_time() + float(sys.argv[2]),
    )
    while time.process_time() < end:
        outcome, details = verdict(seed)
        counts[outcome] += 1
        if outcome != "right":
            print(f"## {outcome}, seed {seed}: {details}")
        seed += 1
    print(dict(counts))
