"""Reads SciPy's frozen distributions, and the random variables that it has from version 1.15."""

import math
import re
import uuid
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats

from levysde._checks import finite, show
from levysde.laws.jumps.base import Jumps
from levysde.laws.jumps.closed_form import GammaJumps, NormalJumps, StableJumps
from levysde.laws.jumps.continuous import ContinuousJumps
from levysde.laws.jumps.discrete import ListedJumps, WholeJumps
from levysde.laws.stable import Stable


def read_distribution(value: Any, name: str) -> Jumps:
    if isinstance(value, type) or getattr(value, "numargs", None):
        family = getattr(value, "__name__", None) or value.name
        raise TypeError(f"{name} must be frozen: call {family} with its parameters.")
    value = value() if hasattr(value, "numargs") else value
    if hasattr(value, "icdf"):
        one_line = " ".join(str(value).split())
        read, text = _read_variable, re.sub(r",? (?=[\])])|(?<=[\[(]) ", "", one_line)
    elif hasattr(value, "dist"):
        arguments = [*map(show, value.args), *(f"{k}={show(v)}" for k, v in value.kwds.items())]
        read, text = _read_frozen, f"{value.dist.name}({', '.join(arguments)})"
    else:
        raise TypeError(f"{name} must be one of SciPy's distributions, got {show(value)}.")
    with np.errstate(all="ignore"):
        low, high = value.support()
        if np.ndim(low) or not low <= high:
            raise ValueError(f"{name} must have one valid value for each parameter, got {text}.")
        jumps = read(value)
    jumps.name = text
    return jumps


def _read_variable(value: Any, /) -> Jumps:
    if isinstance(value, stats.Normal):
        return NormalJumps(finite("mu", value.mean()), finite("sigma", value.standard_deviation()))
    if any(base.__name__ == "DiscreteDistribution" for base in type(value).__mro__):  # not public
        return WholeJumps(value, uuid.uuid4().bytes, 0)
    # A search of the whole could miss a narrow part of a mixture.
    parts = [_as_frozen(part) for part in getattr(value, "components", [value])]
    return ContinuousJumps(_as_frozen(value), uuid.uuid4().bytes, parts)


def _as_frozen(value: Any) -> Any:
    shared = {name: getattr(value, name) for name in ("pdf", "logpdf", "cdf", "support", "moment")}
    return SimpleNamespace(ppf=value.icdf, dist=None, **shared)


def _read_frozen(frozen: Any, /) -> Jumps:
    family: Any = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    loc, scale = finite("loc", given["loc"]), finite("scale", given["scale"])
    if type(family) is type(stats.norm):
        return NormalJumps(loc, scale)
    if type(family) in (type(stats.expon), type(stats.gamma)):
        return GammaJumps(finite("a", given.get("a", 1)), scale, loc)
    if type(family) is type(stats.levy_stable):
        law = Stable(**given, parameterization=family.parameterization)
        return StableJumps(law) if law.alpha < 2 else NormalJumps(law.loc, math.sqrt(2) * law.scale)
    if hasattr(family, "xk"):
        return ListedJumps(family.xk.astype(float) + loc, family.pk)
    # One of SciPy's own families is known by its parameters. Any other might hold data.
    key: object = uuid.uuid4().bytes
    if type(family) in [type(getattr(stats, str(family.name), None))]:
        values = (np.asarray(given[name], float).tobytes() for name in names)
        key = (family.name, family.a, family.b, *values)
    # SciPy computes with float32 numbers as they are, and its pdf then has 7 digits.
    if type(family) is stats.rv_histogram and hasattr(family, "_hbins"):
        bins = np.asarray(vars(family)["_hbins"], float)
        family = stats.rv_histogram((family.pdf((bins[:-1] + bins[1:]) / 2), bins), density=True)
    shapes = [np.asarray(given[name], float)[()] for name in names[:-2]]
    short = any(np.asarray(value).dtype in (np.float16, np.float32) for value in given.values())
    if isinstance(family, stats.rv_discrete):
        return WholeJumps(family(*shapes) if short or loc else frozen, key, loc)
    frozen = family(*shapes, loc, scale) if short or family is not frozen.dist else frozen
    return ContinuousJumps(frozen, key, [frozen])
