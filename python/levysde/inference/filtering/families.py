"""SciPy's families of distributions, and the log densities of the usual ones as formulae."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from levysde._checks import show

_NEW_NAMES = {"ppf": "icdf"}


def _if(allowed: Any, value: Any, otherwise: float = -math.inf) -> Any:
    return np.where(allowed, value, otherwise)


def _xlog(a: Any, b: Any, log: Any = np.log) -> Any:
    return np.where(a == 0, 0.0, a * log(b))


def _log_beta(a: Any, b: Any) -> Any:
    return special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)


def _norm(z: Any) -> Any:
    return -0.5 * (z * z) - math.log(2 * math.pi) / 2


def _student(z: Any, df: Any) -> Any:
    constant = _log_beta(df / 2, 0.5) + np.log(df) / 2
    return _if(df > 0, -(df + 1) / 2 * np.log1p(z * z * (1 / df)) - constant, math.nan)


def _lognorm(z: Any, s: Any) -> Any:
    return _if(s > 0, _if(z > 0, _norm(np.log(z) / s) - np.log(z) - np.log(s)), math.nan)


def _gamma(z: Any, a: Any) -> Any:
    return _if(a > 0, _if(z >= 0, _xlog(a - 1, z) - z - special.gammaln(a)), math.nan)


def _beta(z: Any, a: Any, b: Any) -> Any:
    inside = _xlog(a - 1, z) + _xlog(b - 1, -z, np.log1p) - _log_beta(a, b)
    return _if((a > 0) & (b > 0), _if((z >= 0) & (z <= 1), inside), math.nan)


def _is_count(k: Any) -> Any:
    return (k >= 0) & (k == np.floor(k))


def _poisson(k: Any, mu: Any) -> Any:
    return _if(mu >= 0, _if(_is_count(k), _xlog(k, mu) - mu - special.gammaln(k + 1)), math.nan)


def _binom(k: Any, n: Any, p: Any) -> Any:
    ways = -_log_beta(k + 1, n - k + 1) - np.log1p(n)
    inside = _if(_is_count(k) & (k <= n), ways + _xlog(k, p) + _xlog(n - k, -p, np.log1p))
    return _if(_is_count(n) & (p >= 0) & (p <= 1), inside, math.nan)


def _nbinom(k: Any, n: Any, p: Any) -> Any:
    ways = -_log_beta(k + 1, n) - np.log(n + k)
    inside = _if(_is_count(k), ways + n * np.log(p) + _xlog(k, -p, np.log1p))
    return _if((n > 0) & (p > 0) & (p <= 1), inside, math.nan)


# At loc = 0 and scale = 1. As in SciPy, parameters that are not allowed give NaN.
_FORMULAE: dict[Any, Callable[..., Any]] = {
    type(stats.norm): _norm,
    type(stats.t): _student,
    type(stats.lognorm): _lognorm,
    type(stats.gamma): _gamma,
    type(stats.beta): _beta,
    type(stats.laplace): lambda z: -abs(z) - math.log(2),
    type(stats.cauchy): lambda z: -np.log1p(z * z) - math.log(math.pi),
    type(stats.expon): lambda z: _if(z >= 0, -z),
    type(stats.uniform): lambda z: _if((z >= 0) & (z <= 1), 0 * z),
    type(stats.poisson): _poisson,
    type(stats.binom): _binom,
    type(stats.bernoulli): lambda k, p: _binom(k, 1.0, p),
    type(stats.nbinom): _nbinom,
}


class ScipyFamily(NamedTuple):
    """`maker` is such as ``stats.norm``, or a class such as ``stats.Normal`` if not `classic`."""

    maker: Any
    keys: tuple[str, ...]
    discrete: bool
    classic: bool

    @property
    def name(self) -> str:
        return str(self.maker.name if self.classic else self.maker.__name__)

    @property
    def compiles(self) -> bool:
        return type(self.maker) in _FORMULAE

    def call(self, method: str, argument: Any, parameters: Sequence[Any]) -> Any:
        """Return ``cdf``, ``ppf`` or ``logpdf``, by SciPy."""
        method = "logpmf" if method == "logpdf" and self.discrete else method
        named = dict(zip(self.keys, parameters, strict=True))
        with np.errstate(all="ignore"):
            if self.classic:
                return getattr(self.maker, method)(argument, **named)
            return getattr(self.maker(**named), _NEW_NAMES.get(method, method))(argument)

    def draw(self, parameters: Sequence[Any], rng: Any) -> Any:
        """Return a value for each entry of the parameters, and NaN where they are not allowed."""
        return self.call("ppf", rng.uniform(2.0**-54, 1, len(parameters[0])), parameters)

    def log_density(self, y: Any, parameters: Sequence[Any], log_scale: Any = None) -> Any:
        """Return the formula, on symbols. A known `log_scale` spares a logarithm and a division."""
        formula = _FORMULAE[type(self.maker)]
        if self.discrete:
            return formula(y - parameters[-1], *parameters[:-1])
        *shapes, loc, scale = parameters
        if log_scale is not None:
            return formula((y - loc) * np.exp(-log_scale), *shapes) - log_scale
        standard = formula((y - loc) * (1 / scale), *shapes)
        return _if(scale > 0, standard - np.log(scale), math.nan)


def family_of(law: Any) -> ScipyFamily:
    """Return the family of a distribution that `observe` gave."""
    maker = getattr(law, "dist", None)
    if isinstance(maker, stats.rv_continuous | stats.rv_discrete):
        discrete = isinstance(maker, stats.rv_discrete)
        shapes = (maker.shapes or "").replace(",", " ").split()
        return ScipyFamily(maker, (*shapes, "loc", *["scale"] * (not discrete)), discrete, True)
    if hasattr(law, "icdf") and hasattr(law, "_parameters") and not hasattr(law, "_dist"):
        discrete = any("Discrete" in kind.__name__ for kind in type(law).__mro__)
        given = getattr(law, "_original_parameters", law._parameters)  # without the derived ones
        return ScipyFamily(type(law), tuple(given), discrete, False)
    remedy = (
        " For errors that are correlated, rotate the columns of the data until they are not."
        if "multivariate" in type(law).__name__
        else ""
    )
    raise TypeError(
        "observe must return a SciPy distribution of one variable with its parameters, such as "
        f"stats.norm(x, 0.1), or a list with one for each column, got {show(law)}.{remedy}"
    )
