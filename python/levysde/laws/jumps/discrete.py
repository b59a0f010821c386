"""Jumps from a list of sizes, or from any discrete SciPy distribution."""

import hashlib
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._cache import Cache
from levysde.laws._marginals import Marginal
from levysde.laws._mixtures import MOST_ATOMS, Atoms, convolve, poisson_atoms
from levysde.laws._samplers import added
from levysde.laws.jumps.base import MOST_DRAWS, PiecewiseJumps, one_by_one, tail_indices

_TOLERANCE = _core.TABLE_ERROR / 4


class Blocks(NamedTuple):
    """Runs of consecutive values that are as good as equally likely. Most hold one value."""

    firsts: FloatArray
    sizes: FloatArray
    chances: FloatArray


_BLOCKS: Cache[Blocks] = Cache(8)


class _DiscreteJumps(PiecewiseJumps):
    discrete = True

    @property
    def _blocks(self) -> Blocks:
        raise NotImplementedError

    @property
    def _outer(self) -> list[int]:
        """The end blocks beyond which values were left out as too rare."""
        firsts, sizes, chances = self._blocks
        short = firsts[0] > self.support[0], firsts[-1] + (sizes[-1] - 1) < self.support[1]
        # An end that is not rare has nothing beyond it, whatever the nominal support.
        return [end for end in (0, -1) if short[end] and chances[end] < 1e-20]

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        """A block of many values stands as the two that have its mean and variance."""
        firsts, sizes, chances = self._blocks
        middles, deviations = firsts + (sizes - 1) / 2, np.sqrt((sizes**2 - 1) / 12)
        values, which = np.unique([middles - deviations, middles + deviations], return_inverse=True)
        return values, np.asarray(np.bincount(which.ravel(), np.tile(chances / 2, 2)), float)

    def _moment_shares(self, n: int) -> FloatArray:
        firsts, sizes, chances = self._blocks
        return np.where(sizes == 1, chances * firsts**n, np.nan)  # a wide block is left to SciPy

    def _shares(self, u: complex) -> ComplexArray:
        firsts, sizes, chances = self._blocks
        terms, wide = np.expm1(1j * u * firsts), sizes > 1
        if (step := np.expm1(1j * u)) != 0:
            mean = np.expm1(1j * u * sizes[wide]) / (sizes[wide] * step)
            terms[wide] = terms[wide] * mean + (mean - 1)
        return np.asarray(terms * chances)

    def single(self) -> _core.Jumps:
        return _core.Jumps.in_blocks(*self._blocks)

    def sampler(self, mean_count: float) -> _core.Sampler:
        firsts, sizes, chances = self._blocks
        defect = abs(chances.sum() - 1)
        error = mean_count * (_core.TABLE_ERROR * (sizes > 1).any() + defect * (defect > 1e-13))
        # A value that comes up in most steps has a Poisson count of its own.
        common = (sizes == 1) & (mean_count * chances > 2)
        rest = mean_count * chances[~common].sum()
        if common.sum() + rest > MOST_DRAWS:
            raise _core.Refusal(f"each would take over {MOST_DRAWS:,} draws. Use a smaller step")
        parts = []
        if common.any():
            source = _core.poisson_mix_source(firsts[common], mean_count * chances[common])
            parts.append(_core.Sampler(source, "Poisson count of each value", 0))
        if rest > 0:
            jumps = _core.Jumps.in_blocks(firsts[~common], sizes[~common], chances[~common])
            parts.append(one_by_one(rest, jumps, 0))
        total = added(parts)
        return _core.Sampler(total.source, total.method, error)

    def marginal(self, mean_count: float) -> Marginal:
        firsts, sizes, chances = self._blocks
        kept = mean_count * chances > 1e-18
        values, rates = firsts[kept], mean_count * chances[kept]
        if (sizes[kept] > 1).any():
            raise _core.Refusal("its jumps take too many values to sum over")
        if (values == np.round(values)).all() and values.size:
            return _on_whole_numbers(values, rates)
        counts = map(poisson_atoms, rates)
        parts = [Atoms(x * k.values, k.chances) for x, k in zip(values, counts, strict=True)]
        return convolve([Atoms(np.zeros(1), np.ones(1)), *parts])


class ListedJumps(_DiscreteJumps):
    def __init__(self, values: FloatArray, weights: NDArray[Any]) -> None:
        self._listed = Blocks(values, np.ones(len(values)), weights / weights.sum())
        self.key = hashlib.sha256(np.stack(self._listed).tobytes()).digest()
        self.support = float(values[0]), float(values[-1])

    @property
    def _blocks(self) -> Blocks:
        return self._listed


class WholeJumps(_DiscreteJumps):
    """`loc`, which need not be whole, plus a whole number from `frozen`."""

    def __init__(self, frozen: Any, key: Hashable, loc: float) -> None:
        self._whole, self.key, self._loc = frozen, key, loc
        low, high = frozen.support()
        self.support = float(low) + loc, float(high) + loc

    @property
    def _blocks(self) -> Blocks:
        def build() -> Blocks:
            low, high = map(float, self._whole.support())
            blocks = _partition(self._whole.pmf, low, round(self._whole.median()), high)
            return blocks._replace(firsts=blocks.firsts + self._loc)

        return _BLOCKS.get(self.key, build)

    def tail_indices(self) -> Pair:
        if np.isfinite(self.support).all():
            return math.inf, math.inf
        return tail_indices(lambda k: np.log(self._whole.pmf(k)), 0, 1)

    def _scipy_moment(self, n: int) -> float:
        moments = (self._whole.moment(k) for k in range(n + 1))
        return sum(math.comb(n, k) * self._loc ** (n - k) * m for k, m in enumerate(moments))


def _on_whole_numbers(values: FloatArray, rates: FloatArray) -> Atoms:
    """Invert the characteristic function by FFT, on a range that Chernoff's bound allows."""
    s = np.geomspace(1e-9, 50, 100)
    low, high = (
        sign * min((np.expm1(sign * x * values) @ rates + 35) / x for x in s) for sign in (-1, 1)
    )
    if not high - low < MOST_ATOMS or rates.sum() > 1e5:
        raise _core.Refusal("it has too many atoms to sum over")
    grid = np.arange(math.floor(low), math.ceil(high) + 1)
    folded = np.bincount(values.astype(int) % grid.size, rates, grid.size)
    chances = np.fft.irfft(np.exp(np.fft.rfft(folded) - rates.sum()), grid.size)[grid % grid.size]
    # What is no larger than the negative values is rounding, not an atom.
    return Atoms(grid.astype(float), np.where(chances > -2 * chances.min(), chances, 0))


def _partition(pmf: Any, low: float, middle: float, high: float) -> Blocks:
    """Halve runs of whole numbers until the pmf is flat enough on each. Needs no cdf."""
    reach = 2.0 ** np.arange(200)
    cuts = np.unique(np.clip([*(middle - reach), middle, *(middle + reach)], low, high + 1))
    firsts, sizes = cuts[:-1], np.diff(cuts)
    done: list[FloatArray] = []
    while firsts.size:
        half = np.floor(sizes / 2)
        left, centre, right = pmf(firsts), pmf(firsts + half), pmf(firsts + (sizes - 1))
        # The exact sum of the parabola through those three values.
        last = np.maximum(sizes - 1, 2)
        sag = (right - left) * half / last - (centre - left)
        bend = sag / np.maximum(half * (last - half), 1)
        chances = sizes * ((left + right) / 2 - bend * (sizes - 1) * (sizes - 2) / 6)
        uneven = sizes * (np.abs(centre - left) + np.abs(right - centre))
        if not np.isfinite(chances).all():
            raise _core.Refusal("the pmf of its jumps is not finite")
        # A short run is split in any case, since a sum of exact atoms can be drawn in bulk.
        flat = (uneven < 8 * _TOLERANCE) & (uneven < 0.1 * chances)
        flat &= (np.abs(firsts - middle) > 1e4) & (sizes > 2)
        final = (sizes == 1) | flat | (sizes * np.maximum.reduce([left, centre, right]) < 1e-40)
        done.append(np.stack([firsts, sizes, chances])[:, final & (chances > 1e-40)])
        firsts, sizes, half = firsts[~final], sizes[~final], half[~final]
        firsts, sizes = np.append(firsts, firsts + half), np.append(half, sizes - half)
        if firsts.size + sum(part.shape[1] for part in done) > MOST_ATOMS:
            raise _core.Refusal("its jumps take too many values to tabulate")
    table = np.concatenate(done, axis=1)
    blocks = Blocks(*table[:, np.argsort(table[0])])
    # SciPy's own pmf loses digits at large parameters. The sampler's error includes the defect.
    if not abs(blocks.chances.sum() - 1) < 1e-6:
        raise _core.Refusal(f"the pmf of its jumps adds up to {blocks.chances.sum():.12g}")
    return blocks
