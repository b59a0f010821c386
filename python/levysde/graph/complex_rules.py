"""NumPy's ufuncs on complex numbers, in terms of their real and imaginary parts.

A rule takes two parts for each operand, and returns a pair of parts or a real value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Parts = tuple[Any, Any]
_LARGEST_WHOLE_POWER = 64


def _multiply(a: Any, b: Any, c: Any, d: Any) -> Parts:
    return a * c - b * d, a * d + b * c


def _divide(a: Any, b: Any, c: Any, d: Any) -> Parts:
    if isinstance(d, float) and d == 0:
        return a / c, b / c
    square = c * c + d * d
    return (a * c + b * d) / square, (b * c - a * d) / square


def _absolute(a: Any, b: Any) -> Any:
    return np.where((a == 0) & (b == 0), 0.0, np.hypot(a, b))  # the slope at 0 is 0, not 0 / 0


def _exp(a: Any, b: Any) -> Parts:
    return np.exp(a) * np.cos(b), np.exp(a) * np.sin(b)


def _log(a: Any, b: Any) -> Parts:
    return np.log(np.hypot(a, b)), np.arctan2(b, a)


def _sqrt(a: Any, b: Any) -> Parts:
    large = np.sqrt((np.hypot(a, b) + abs(a)) / 2)
    small = np.where(large == 0, 0.0, b / (2 * large))
    return np.where(a < 0, abs(small), large), np.where(a < 0, np.copysign(large, b), small)


def _power(a: Any, b: Any, c: Any, d: Any) -> Parts:
    real = isinstance(c, float) and isinstance(d, float) and d == 0
    if real and c.is_integer() and abs(c) <= _LARGEST_WHOLE_POWER:
        result: Parts = 1.0, 0.0
        for _ in range(int(abs(c))):
            result = _multiply(*result, a, b)
        return result if c >= 0 else _divide(1.0, 0.0, *result)
    zero = (a == 0) & (b == 0) & (c > 0)
    re, im = _exp(*_multiply(*_log(a, b), c, d))
    return np.where(zero, 0.0, re), np.where(zero, 0.0, im)


def _tanh(a: Any, b: Any) -> Parts:
    return _divide(np.tanh(a), np.tan(b), 1.0, np.tanh(a) * np.tan(b))


def _tan(a: Any, b: Any) -> Parts:
    re, im = _tanh(-b, a)
    return im, -re


UFUNCS: dict[str, Callable[..., Any]] = {
    "positive": lambda a, b: (a, b),
    "negative": lambda a, b: (-a, -b),
    "conjugate": lambda a, b: (a, -b),
    "real": lambda a, b: a,
    "imag": lambda a, b: b,
    "absolute": _absolute,
    "square": lambda a, b: _multiply(a, b, a, b),
    "reciprocal": lambda a, b: _divide(1.0, 0.0, a, b),
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _log,
    "sin": lambda a, b: (np.sin(a) * np.cosh(b), np.cos(a) * np.sinh(b)),
    "cos": lambda a, b: (np.cos(a) * np.cosh(b), -np.sin(a) * np.sinh(b)),
    "sinh": lambda a, b: (np.sinh(a) * np.cos(b), np.cosh(a) * np.sin(b)),
    "cosh": lambda a, b: (np.cosh(a) * np.cos(b), np.sinh(a) * np.sin(b)),
    "tan": _tan,
    "tanh": _tanh,
    "add": lambda a, b, c, d: (a + c, b + d),
    "subtract": lambda a, b, c, d: (a - c, b - d),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "equal": lambda a, b, c, d: (a == c) & (b == d),
    "not_equal": lambda a, b, c, d: (a != c) | (b != d),
    "where": lambda k, _, a, b, c, d: (np.where(k, a, c), np.where(k, b, d)),
}
