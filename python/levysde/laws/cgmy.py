"""The CGMY process."""

import math

from levysde._checks import finite, positive
from levysde.laws.algebra import Affine
from levysde.laws.base import Law
from levysde.laws.compound import CompoundPoisson
from levysde.laws.gamma import Gamma
from levysde.laws.jumps.closed_form import GammaJumps
from levysde.laws.tempered import TemperedStable

# np.arange(-1, 1, 0.1) holds -2e-16 for 0. That would mean 5e15 jumps, nearly all of size 0.
_ROUNDING = 1e-14


class CGMY(Affine, Law):
    """The process of Carr, Geman, Madan and Yor::

        psi(u) = C Gamma(-Y) [(M - iu)^Y - M^Y + (G + iu)^Y - G^Y]

    or its limit at Y = 0 and Y = 1. It is not centred when G != M.

    Parameters
    ----------
    C : float
        The intensity of jumps.
    G, M : float
        The rates at which the lower and the upper tail decay.
    Y : float
        Below 2. At 0 this is a variance gamma process, and below 0 a compound Poisson one.

    Examples
    --------
    >>> import levysde as ls
    >>> print(f"{ls.CGMY(1, 5, 10, 1.5).mean():.3f}")
    -3.283
    """

    def __init__(self, C: float, G: float, M: float, Y: float) -> None:
        self.C, self.G, self.M = positive("C", C), positive("G", G), positive("M", M)
        self.Y = finite("Y", Y)
        if not -100 <= self.Y < 2:
            raise ValueError(f"Y must be in [-100, 2) for CGMY, got {self.Y}.")
        if self.Y > _ROUNDING:
            law: Law = TemperedStable(self.Y, self.C, (self.G, self.M))
        else:
            law = self._side(self.M) - self._side(self.G)
        super().__init__(law, drift=self._mean() if self.Y >= 1 else 0)
        self._freeze("C", "G", "M", "Y")

    def _side(self, rate: float) -> Law:
        if self.Y >= -_ROUNDING:
            return Gamma(self.C, rate=rate)
        logarithm = math.log(self.C) + math.lgamma(-self.Y) + self.Y * math.log(rate)
        if abs(logarithm) > 700:
            raise ValueError(
                f"The rate of jumps of CGMY({self.C}, {self.G}, {self.M}, {self.Y}) is beyond the "
                "range of floats."
            )
        return CompoundPoisson(math.exp(logarithm), GammaJumps(-self.Y, 1 / rate, 0))

    def _mean(self) -> float:
        """C Gamma(1 - Y) (M^(Y - 1) - G^(Y - 1)), without its pole at Y = 1."""
        excess, ratio = self.Y - 1, math.log(self.M) - math.log(self.G)
        difference = math.expm1(-excess * abs(ratio)) / excess if excess else -abs(ratio)
        size = self.C * math.gamma(2 - self.Y) * max(self.G, self.M) ** excess * difference
        return math.copysign(size, -ratio) if ratio else 0.0
