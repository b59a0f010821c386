"""Print polynomials.hpp. Needs mpmath; run clang-format on the result.

Each fit is by weighted least squares at Chebyshev points, which comes close to the minimax one.
"""

from collections.abc import Callable
from typing import Any

import mpmath as mp

Function = Callable[[Any], Any]
mp.mp.dps = 60


def fit(
    name: str,
    formula: str,
    exact: Function,
    known: Function,
    terms: Callable[[Any], list[Any]],
    ends: tuple[Any, Any],
) -> None:
    """Print the c for which known(x) + sum(c * terms(x)) is nearest to exact(x), relatively."""
    low, high = ends
    points = [(low + high + (high - low) * mp.cospi((k + 0.5) / 60)) / 2 for k in range(60)]
    rows = mp.matrix([[term / exact(x) for term in terms(x)] for x in points])
    wanted = mp.matrix([1 - known(x) / exact(x) for x in points])
    found = mp.lu_solve(rows.T * rows, rows.T * wanted)
    error = mp.nstr(mp.norm(rows * found - wanted, mp.inf), 1, min_fixed=0)
    print(f"// {formula}, to {error}")
    print(f"inline constexpr std::array {name}{{{', '.join(repr(float(c)) for c in found)}}};")


def powers(first: int, step: int, count: int) -> Callable[[Any], list[Any]]:
    return lambda x: [x ** (first + step * k) for k in range(count)]


def odd(name: str, formula: str, exact: Function, count: int, end: Any) -> None:
    fit(name, f"{formula} = x + x^3 P(x^2)", exact, lambda x: x, powers(3, 2, count), (0, end))


def even(name: str, formula: str, exact: Function, count: int, end: Any) -> None:
    fit(name, f"{formula} = 1 + x^2 P(x^2)", exact, lambda _: 1, powers(2, 2, count), (0, end))


def scaled_erfcx(u: Any) -> Any:
    x = 4 * u / (1 - u)
    return (1 + 2 * x) * mp.erfc(x) * mp.exp(x * x)


def main() -> None:
    print("// Ascending coefficients, written by fit_polynomials.py.")
    print("#pragma once\n\n#include <array>\n\nnamespace levysde::lane_math {\n")
    half, eighth = mp.log(2) / 2, mp.pi / 4 + 1e-3
    fit("kExpm1", "expm1 x = x + x^2 P(x)", mp.expm1, lambda x: x, powers(2, 1, 10), (-half, half))
    odd("kSinh", "sinh x", mp.sinh, 5, half)
    even("kCosh", "cosh x", mp.cosh, 5, half)
    fit(
        "kTanh",
        "tanh x = x (1 + a x^2 + b x^4) / (1 + c x^2 + d x^4)",
        mp.tanh,
        lambda x: x,
        lambda x: [x**3, x**5, -(x**2) * mp.tanh(x), -(x**4) * mp.tanh(x)],
        (0, half / 2),
    )
    for name, count in ("kLog", 7), ("kFinerLog", 8):
        fit(
            name,
            "log((1 + x) / (1 - x)) = 2 x + x^3 P(x^2)",
            lambda x: 2 * mp.atanh(x),
            lambda x: 2 * x,
            powers(3, 2, count),
            (0, 3 - mp.sqrt(8)),
        )
    odd("kSin", "sin x", mp.sin, 6, eighth)
    even("kCos", "cos x", mp.cos, 7, eighth)
    odd("kArcsin", "arcsin x", mp.asin, 12, 0.5)
    odd("kArctan", "arctan x", mp.atan, 11, mp.sqrt(2) - 1)
    odd_terms = powers(1, 2, 12)
    fit("kErf", "erf x = x + x P(x^2)", mp.erf, lambda x: x, odd_terms, (0, 1))
    fit(
        "kErfcx",
        "(1 + 2 x) erfcx x = 1 + u P(2 u - 1) with u = x / (x + 4)",
        scaled_erfcx,
        lambda _: 1,
        lambda u: [u * (2 * u - 1) ** k for k in range(22)],
        (0, 1),
    )
    print("\n}  // namespace levysde::lane_math")


if __name__ == "__main__":
    main()
