"""The generator's part for jumps round a circle, from the law's exponent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.line import Line
from levysde.laws.process import Process


class WrappedJumps(NamedTuple):
    """Jumps from x to x + c(x) z on an even grid, however often they wrap.

    They multiply the wave exp(i k x) by psi(c(x) k). `drift` is the part of psi that the
    equation's drift holds already.
    """

    line: Line
    law: Process
    drift: float
    coefficient: Callable[[FloatArray], FloatArray]

    def build(self) -> tuple[FloatArray, FloatArray]:
        """As `DenseJumps.build`."""
        n, c = self.line.size, self.coefficient(self.line.nodes)
        sizes, rows = np.unique(c, return_inverse=True)
        u = np.outer(sizes, 2 * np.pi * np.fft.rfftfreq(n, self.line.period / n))
        psi, positive = np.zeros(u.shape, complex), np.abs(u[u != 0])
        psi[u != 0] = self.law._psi(positive + 0j) + self.law._gaussian_variance * positive**2 / 2
        by_offset = np.fft.irfft(np.where(u < 0, psi, psi.conj()), n)
        offsets = (np.arange(n) - np.arange(n)[:, None]) % n
        return by_offset[rows[:, None], offsets], -self.drift * c

    def beyond(self, level: float, direction: int) -> FloatArray:
        return np.zeros(self.line.size)
