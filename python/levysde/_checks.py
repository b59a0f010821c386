"""Turns arguments as people pass them into clean values, or says what is wrong with them."""

import math
import numbers
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]


def show(value: object) -> str:
    """Return a repr short enough for an error message."""
    if isinstance(value, np.generic | np.ndarray) and value.size <= 20:
        value = value.tolist()
    return reprlib.repr(value)


def counted(count: int, noun: str) -> str:
    """Return "1 path" or "2,000 paths"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unwrap(value: object) -> Any:
    """Return the number in an array without axes, whether NumPy's, xarray's or another's."""
    if getattr(value, "shape", None) == () and hasattr(value, "__array__"):
        return np.asanyarray(value)[()]
    return value


def _advice(value: object) -> str:
    """What a class that only stands for a number has to say about that."""
    return str(getattr(type(value), "_advice", ""))


def real(name: str, value: object) -> float:
    """Return a real number as a float. NaN and infinities pass."""
    if type(value) is float:  # the test for numbers.Real is slow, and a sweep makes many calls
        return value
    number = unwrap(value)
    if isinstance(number, bool | np.timedelta64) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {show(value)}.{_advice(value)}")
    try:
        return float(number)
    except OverflowError:
        raise ValueError(f"{name} must fit in a float, got {show(value)}.") from None


def finite(name: str, value: object) -> float:
    """Return a finite real number as a float."""
    number = real(name, value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}.")
    return number


def positive(name: str, value: object) -> float:
    """Return a positive, finite number as a float."""
    number = real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number}.")
    return number


def integer(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """Return a whole number in [low, high]. People write 1e6 for a count, so that passes."""
    number = real(name, value)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {number}.")
    whole = int(unwrap(value))
    if whole < low:
        raise ValueError(f"{name} must be at least {low}, got {whole}.")
    if whole > high:
        raise ValueError(f"{name} must be at most {int(high):,}, got {show(value)}.")
    return whole


def flag(name: str, value: object) -> bool:
    """Return True or False. A string such as "no" would count as true, so it is refused."""
    if type(value) is bool:
        return value
    given = unwrap(value)
    if not isinstance(given, bool | np.bool_ | numbers.Integral) or given not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {show(value)}.")
    return bool(given)


def real_array(name: str, value: object) -> FloatArray:
    """Return real numbers of any shape as float64. The result may share the caller's memory."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length, got {show(value)}.") from None
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise ValueError(f"{name} has masked entries: {show(value)}. Fill or remove them.")
    numeric = array.dtype.kind in "biuf" or (
        array.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in array.flat)
    )
    if not numeric:
        raise TypeError(f"{name} must hold real numbers, got {show(value)}.{_advice(value)}")
    try:
        return array.astype(np.float64, copy=False)
    except OverflowError:
        raise ValueError(f"{name} must fit in a float, got {show(value)}.") from None


def finite_array(name: str, value: object) -> FloatArray:
    """Return finite real numbers of any shape as float64."""
    array = real_array(name, value)
    good = np.isfinite(array)
    if np.count_nonzero(good) < good.size:
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        where = f" at index {list(index)}" if index else ""
        raise ValueError(f"{name} must be finite, got {array[index]}{where}.")
    return array


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return one of the options, or suggest the one that was probably meant."""
    if isinstance(value, str) and value in options:
        return value
    message = f"{name} must be one of {', '.join(map(repr, options))}, got {show(value)}."
    if not isinstance(value, str):
        raise TypeError(message)
    import difflib

    by_lowercase = {option.lower(): option for option in options}
    close = difflib.get_close_matches(value.lower(), by_lowercase, n=1)
    raise ValueError(message + (f" Did you mean {by_lowercase[close[0]]!r}?" if close else ""))
