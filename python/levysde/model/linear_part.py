"""The linear part of a drift, and the functions of it that an exponential step applies.

With z = dt L, the step is x + dt phi(z) f + sqrt(phi(2 z)) g dB + exp(z / 2) c dL, where
phi(z) = (exp(z) - 1) / z. It needs no product with L itself, since f is the whole drift.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from levysde import _checks, _core
from levysde._checks import FloatArray, show
from levysde._host.memory import require_memory

if TYPE_CHECKING:
    from levysde.model.compiled import Entries, Model

# Three things, each to do with the drift, the Brownian term and the jump in turn.
Factors: TypeAlias = tuple[Any, Any, Any]

_LARGEST_WRITTEN_OUT = 1024  # a larger sparse matrix stays sparse
_COPIES_HELD = 10
_MOST_GROWTH = 300.0


def _phi(z: Any) -> Any:
    return np.where(z == 0, 1.0, np.expm1(z) / np.where(z == 0, 1.0, z))


def _of_modes(rates: Any, dt: float) -> Factors:
    """Noise gives each mode its true variance, and turns with it for half the step."""
    z = dt * rates
    if (fastest := np.max(z.real)) > _MOST_GROWTH:
        raise ValueError(
            f"The linear part makes a mode grow by exp({fastest:.3g}) in one step. Check its sign: "
            "diffusion has the symbol -k**2."
        )
    turn = np.exp(0.5j * z.imag) if np.iscomplexobj(z) else 1.0
    return dt * _phi(z), np.sqrt(_phi(2 * z.real)) * turn, np.exp(z / 2)


class LinearPart:
    """`size` is the number of components, or None if any will do."""

    size: int | None

    def __str__(self) -> str:
        return f"<{type(self).__name__.lower()} of size {self.size or 1}>"

    def require_fit(self, model: Model) -> None:
        if model.is_complex:
            raise ValueError(
                "schemes.Exponential does not cover dtype=complex. Write the real and imaginary "
                "parts as a system, and give linear as its matrix."
            )
        if self.size not in (None, model.dim):
            raise ValueError(
                f"The linear part of the scheme is for {self.size:,} components, but the equation "
                f"has {model.dim:,}. A symbol has one entry for each point of the whole grid."
            )

    def factors(self, dt: float) -> Factors:
        """Return the three in the form that `combine` takes."""
        raise NotImplementedError

    def matrices(self, dt: float, dim: int) -> Factors:
        """Return them written out."""
        factors, alone = self.factors(dt), np.eye(3, dtype=bool)
        return tuple(  # type: ignore[return-value]
            np.array(
                [self.combine(factors, [e if on else None for on in k]) for e in np.eye(dim)]
            ).T
            for k in alone
        )

    def combine(self, factors: Factors, terms: list[Any]) -> Any:
        """Return the sum of each factor times its term, leaving out those that are None."""
        raise NotImplementedError

    def whole_noise(self, dt: float, g: Any) -> FloatArray | None:
        """Return the matrix that gives dB the exact covariance, if the factor on g dB does not."""
        return None


def _total(product: Callable[[Any, Any], Any], factors: Factors, terms: list[Any]) -> Any:
    pairs = zip(factors, terms, strict=True)
    return functools.reduce(np.add, [product(a, x) for a, x in pairs if x is not None])


class Diagonal(LinearPart):
    def __init__(self, rates: FloatArray) -> None:
        self.rates, self.size = rates, rates.size if rates.ndim else None

    def factors(self, dt: float) -> Factors:
        return _of_modes(self.rates, dt)

    def combine(self, factors: Factors, terms: list[Any]) -> Any:
        return _total(np.multiply, factors, terms)


class Multiplier(LinearPart):
    """A Fourier multiplier on a periodic grid."""

    def __init__(self, symbol: Any) -> None:
        given = np.asarray(symbol)
        if given.dtype.kind not in "iufc" or not given.ndim or not given.size:
            raise TypeError(
                f"symbol must be an array in the shape of the grid, got {show(symbol)}."
            )
        _checks.finite_array("symbol", abs(given))
        self.given, self.shape, self.size = given.copy(), given.shape, given.size

    @functools.cached_property
    def rates(self) -> Any:
        """The half that a real field's transform has."""
        given, axes = self.given, tuple(range(self.given.ndim))
        mirrored = np.roll(np.flip(given), 1, axes).conj()
        gap = abs(given - mirrored)
        for axis, n in enumerate(self.shape):  # the highest frequency has no partner
            np.moveaxis(gap, axis, 0)[n // 2] *= n % 2
        if gap.max() > 1e-6 * abs(given).max():
            raise ValueError(
                "symbol must keep a real field real: its value at -k must be the conjugate of that "
                "at k. Give all the frequencies, in the order of np.fft.fftfreq and not rfftfreq."
            )
        return ((given + mirrored) / 2)[..., : self.shape[-1] // 2 + 1].astype(
            np.result_type(given, np.float64)
        )

    def factors(self, dt: float) -> Factors:
        return _of_modes(self.rates, dt)

    def combine(self, factors: Factors, terms: list[Any]) -> Any:
        shape, fft = self.shape, np.fft
        if len(shape) == 1:
            return fft.irfft(_total(lambda a, x: a * fft.rfft(x), factors, terms), *shape)
        modes = _total(lambda a, x: a * fft.rfftn(x.reshape(shape)), factors, terms)
        return fft.irfftn(modes, shape, tuple(range(len(shape)))).ravel()


class Dense(LinearPart):
    def __init__(self, matrix: FloatArray) -> None:
        self.matrix, self.size = matrix, len(matrix)
        self._kept: dict[float, Factors] = {}

    @functools.cached_property
    def _modes(self) -> Any:
        return np.linalg.eigh(self.matrix) if _is_symmetric(self.matrix) else None

    def factors(self, dt: float) -> Factors:
        if dt not in self._kept:
            if self._modes is not None:
                rates, vectors = self._modes
                drift, noise, jump = ((vectors * f) @ vectors.T for f in _of_modes(rates, dt))
            else:
                jump, drift, covariance = self._integrals(dt, np.eye(len(self.matrix)))
                noise = _nearest_root(covariance / dt, drift)
            self._kept = {**dict(list(self._kept.items())[-3:]), dt: (drift, noise, jump)}
        return self._kept[dt]

    def matrices(self, dt: float, dim: int) -> Factors:
        return self.factors(dt)

    def combine(self, factors: Factors, terms: list[Any]) -> Any:
        return _total(np.matmul, factors, terms)

    def whole_noise(self, dt: float, g: Any) -> FloatArray | None:
        if g.shape[-1] < len(self.matrix):
            return None
        g = np.diag(g) if g.ndim == 1 else g
        if not (g - g[0, 0] * np.eye(*g.shape)).any() and g.shape == self.matrix.shape:
            return None
        _, drift, covariance = self._integrals(dt, g @ g.T)
        return _nearest_root(covariance / dt, drift @ g)

    def _integrals(self, dt: float, source: FloatArray) -> Factors:
        """Return exp(dt L / 2), and the integrals of E = exp(s L) and E source E' over the step.

        Taylor's series over a short time is doubled up, which no stiffness can upset.
        """
        doublings = max(math.frexp(16 * dt * abs(self.matrix).sum(axis=1).max())[1], 1)
        h = dt / 2**doublings
        z, identity = h * self.matrix, np.eye(len(source))
        drift = power = h * identity
        covariance = spread = h * source
        for k in range(2, 14):
            power, spread = z @ power / k, (z @ spread + spread @ z.T) / k
            drift, covariance = drift + power, covariance + spread
        change = self.matrix @ drift  # E - 1, in which slow modes keep their digits
        for _ in range(doublings):
            half = identity + change
            drift, covariance = drift + half @ drift, covariance + half @ covariance @ half.T
            change = change + half @ change
        _of_modes(np.log(abs(half).max()) if np.isfinite(covariance).all() else np.float64(1e3), 1)
        return half, drift, covariance


def _nearest_root(covariance: FloatArray, mean: FloatArray) -> FloatArray:
    """Of all M with M M' = covariance, that nearest to `mean` keeps the path nearest its noise."""
    scales = np.sqrt(np.maximum(np.diag(covariance), 1e-300))[:, None]
    variances, vectors = np.linalg.eigh(covariance / scales / scales.T)
    root = vectors * np.sqrt(np.maximum(variances, 0.0))
    left, _, right = np.linalg.svd(root.T @ (mean / scales), full_matrices=False)
    return np.asarray(scales * root @ left @ right)


class Sparse(LinearPart):
    """A large symmetric matrix, whose functions are Chebyshev series in it."""

    def __init__(self, matrix: Any) -> None:
        from scipy import sparse

        self.size, diagonal = matrix.shape[0], matrix.diagonal()
        reach = np.ravel(abs(matrix).sum(axis=1)) - abs(diagonal)
        self._low, self._high = (diagonal - reach).min(), (diagonal + reach).max()
        self._high += self._high == self._low
        middle = (self._low + self._high) / 2 * sparse.identity(self.size)
        self._doubled = (4 / (self._high - self._low) * (matrix - middle)).tocsr()

    def factors(self, dt: float) -> Factors:
        from scipy.fft import dct

        count = int(24 + 9 * math.sqrt(dt * (self._high - self._low)))
        if dt * self._high > 5:
            raise ValueError(
                f"The rows of linear allow a mode to grow at the rate {self._high:.3g}, so its "
                f"series at dt = {dt:g} would lose digits. Give symbol=, or a dense matrix."
            )
        places = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        values = _of_modes(self._low + (self._high - self._low) * places, dt)
        drift, noise, jump = (dct(each) / count for each in values)
        return drift, noise, jump

    def combine(self, factors: Factors, terms: list[Any]) -> Any:
        """Clenshaw's recurrence, on all the terms at once."""
        weights = np.array([a for a, x in zip(factors, terms, strict=True) if x is not None]).T
        given = np.array([x for x in terms if x is not None])
        last = later = np.zeros(given.shape[1])
        for row in weights[:0:-1]:
            last, later = self._doubled @ last - later + np.einsum("k,ki", row, given), last
        return (self._doubled @ last + np.einsum("k,ki", weights[0], given)) / 2 - later


def _is_symmetric(matrix: Any) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max())


def as_linear_part(linear: Any) -> LinearPart:
    """Check the `linear` of an exponential scheme."""
    is_sparse = hasattr(type(linear), "tocsr")
    is_lazy = is_sparse or hasattr(type(linear), "matvec")
    matrix: Any = linear if is_lazy else _checks.finite_array("linear", linear).copy()
    if len(matrix.shape) < 2:
        return Diagonal(matrix)
    if matrix.shape != (size := matrix.shape[0], size) or not size:
        raise ValueError(
            f"linear must be a square matrix, got shape {matrix.shape}. For a Fourier multiplier, "
            "pass symbol=."
        )
    if is_sparse and size > _LARGEST_WRITTEN_OUT and _is_symmetric(rows := matrix.tocsr()):
        _checks.finite_array("linear", rows.data)
        return Sparse(rows.astype(np.float64))
    remedy = (
        "On a periodic grid give symbol=. Otherwise give the symmetric part as a sparse matrix, or "
        "use scheme='semi-implicit'."
    )
    if size > _core.MAX_DIM:
        raise ValueError(f"linear, of shape {matrix.shape}, is too large to write out. {remedy}")
    require_memory(_COPIES_HELD * size**2, f"The exponential of a matrix of {size:,} rows", remedy)
    return Dense(_checks.finite_array("linear", matrix @ np.eye(size)) if is_lazy else matrix)


def exponential_step(part: LinearPart, model: Model, dt: float) -> tuple[list[int], list[int]]:
    """Return the nodes of a small system's step: its continuous part, and its jump."""
    graph, dim, (drift, diffusion, jump) = model.graph, model.dim, model.drift_and_noise

    def term(entries: Entries, increments: Any) -> Any:
        sums = model.exprs([model.node(0.0)] * dim)
        for i, j, node in entries:
            sums[i] = sums[i] + model.expr(node) * increments[j]
        return sums

    dB = model.inputs(_core.Input.dB, model.n_brownian)
    dL = model.inputs(_core.Input.dL, model.n_levy)
    f: Any = model.exprs(drift)
    if model.sde.stratonovich:
        f = f + model.exprs(graph.ito_correction(diffusion, dim))
    on_drift, on_noise, on_jump = part.matrices(dt, dim)
    g = np.zeros((dim, model.n_brownian))
    for i, j, node in diffusion:
        g[i, j] = graph.constant_value(node)  # None is NaN
    whole = part.whole_noise(dt, g) if np.isfinite(g).all() else None
    noise = on_noise @ term(diffusion, dB) if whole is None else whole @ dB
    moved = model.inputs(_core.Input.state, dim) + noise + on_drift @ f
    return model.nodes(moved), model.nodes(on_jump @ term(jump, dL))
