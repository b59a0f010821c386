"""Compares the output that the manual shows with what its code prints."""

import decimal
import re

NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
ANYTHING = "..."


def agrees(shown, printed):
    """Spacing is free, `...` is any text, and a fraction may differ in its last digit.

    That digit, and any beyond the fourth, depends on the instruction set and on the libraries.
    """
    pieces = [NUMBER.split(part) for part in shown.split(ANYTHING)]
    pattern = ".*".join(NUMBER.pattern.join(map(_words, part[::2])) for part in pieces)
    found = re.fullmatch(pattern, printed, re.DOTALL)
    figures = [figure for part in pieces for figure in part[1::2]]
    return found is not None and all(map(_same_figure, figures, found.groups()))


def _words(text):
    return r"\s*".join(["", *map(re.escape, text.split()), ""]).replace(r"\s*\s*", r"\s*")


def _same_figure(shown, printed):
    last_digit = decimal.Decimal(1).scaleb(decimal.Decimal(shown).as_tuple().exponent)
    slack = max(last_digit, abs(decimal.Decimal(shown)) / 10**4)
    slack *= not shown.lstrip("-").isdigit()
    return abs(decimal.Decimal(shown) - decimal.Decimal(printed)) <= slack


def require_shown(shown, printed, place):
    assert agrees(shown, printed), f"{place} shows\n{shown}\nbut the code prints\n{printed}"
