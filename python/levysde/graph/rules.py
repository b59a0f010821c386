"""NumPy's and SciPy's ufuncs, written in terms of the few operations that the graph has.

Where a formula is split with ``np.where``, it is so that neither the value nor the derivative
overflows or is 0/0.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Rule = Callable[..., Any]


def _remainder(a: Any, b: Any) -> Any:
    r = np.fmod(a, b)
    return np.where(np.sign(r) * np.sign(b) < 0, r + b, r)


def _logaddexp(a: Any, b: Any) -> Any:
    return np.where(a > b, a + np.log1p(np.exp(b - a)), b + np.log1p(np.exp(a - b)))


def _expit(x: Any) -> Any:
    return np.where(x < 0, np.exp(x) / (1 + np.exp(x)), 1 / (1 + np.exp(-x)))


def _ndtr(x: Any) -> Any:
    return 0.5 * (x * -math.sqrt(0.5)).erfc()


def _betaln(a: Any, b: Any) -> Any:
    return a.gammaln() + b.gammaln() - (a + b).gammaln()


def _beta(a: Any, b: Any) -> Any:
    poles_passed = sum(np.minimum(np.floor(x), 0.0) for x in (a, b, a + b))
    return np.exp(_betaln(a, b)) * (1 + 2 * np.fmod(poles_passed, 2.0))


def _log_to(base: float) -> Rule:
    """A power of the base must give a whole number, since people take its floor."""

    def rule(x: Any) -> Any:
        y = np.log(x) / math.log(base)
        error = np.rint((y - np.rint(y)) * 2.0**60) * 2.0**-60  # rounded, so that it has no slope
        return y - np.where(abs(error) < 2.3e-16 * abs(y), error, 0.0)

    return rule


def _of_order(*names: str) -> Rule:
    """Return the rule for a Bessel function whose order is an argument."""

    def rule(order: Any, x: Any) -> Any:
        known = order.trace.graph.constant_value(order.node)
        return getattr(x, names[int(known)])() if known in (0, 1) else NotImplemented

    return rule


# By the ufunc's name, so that SciPy's are covered without importing it. Operands are symbols.
UFUNCS: dict[str, Rule] = {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "real": lambda x: x,  # a ufunc from NumPy 2.5, where np.std calls it
    "imag": lambda x: 0 * x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "float_power": lambda a, b: a**b,
    "exp2": lambda x: 2.0**x,
    "exp10": lambda x: 10.0**x,
    "log2": _log_to(2),
    "log10": _log_to(10),
    "logaddexp": _logaddexp,
    "logaddexp2": lambda a, b: _logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "trunc": lambda x: np.where(x < 0, np.ceil(x), np.floor(x)),
    "remainder": _remainder,
    "floor_divide": lambda a, b: np.where(b == 0, a / b, np.rint((a - _remainder(a, b)) / b)),
    "heaviside": lambda x, at_zero: np.where(x == 0, at_zero, (np.sign(x) + 1) / 2),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "fmax": lambda a, b: np.where((a >= b) | (b != b), a, b),
    "fmin": lambda a, b: np.where((a <= b) | (b != b), a, b),
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "signbit": lambda x: np.copysign(1.0, x) < 0,
    "logical_not": lambda x: x == 0,
    "logical_and": lambda a, b: np.where(a, b != 0, 0.0),
    "logical_or": lambda a, b: np.where(a, 1.0, b != 0),
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "expit": _expit,
    "logit": lambda p: np.log(p / (1 - p)),
    "ndtr": _ndtr,
    "log_expit": lambda x: -_logaddexp(0 * x, -x),
    "rgamma": lambda x: np.where((x <= 0) & (x == np.floor(x)), 0.0, 1 / x.gamma()),
    "betaln": _betaln,
    "beta": _beta,
    "jv": _of_order("j0", "j1"),
    "iv": _of_order("i0", "i1"),
    "ive": _of_order("i0e", "i1e"),
    "xlog1py": lambda x, y: np.where(x == 0, 0.0, x * np.log1p(y)),
    "xlogy": lambda x, y: np.where(x == 0, 0.0, x * np.log(y)),
}
# Floats have no bitwise operations, so in a function that works on floats these act on booleans.
UFUNCS["invert"] = UFUNCS["logical_not"]
UFUNCS.update({f"bitwise_{name}": UFUNCS[f"logical_{name}"] for name in ("and", "or", "xor")})
LOGICAL = frozenset(
    name for name in UFUNCS if name.startswith(("logical", "bitwise", "is", "greater", "invert"))
) | {"signbit"}
