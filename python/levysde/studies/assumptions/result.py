"""What `check_assumptions` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray, positive
from levysde.errors import usual_errstate
from levysde.estimates.tables import cell, table
from levysde.plotting import Axes, axes_or_new

BASIS = "form", "defined"  # the verdicts without which nothing follows from the constants


class Verdict(NamedTuple):
    """Whether an assumption `holds`, what was `found`, and the `point` (t, x) that breaks it.

    The point is None if the assumption holds, or if it is not about a point.
    """

    holds: bool
    found: str
    point: tuple[float, float | FloatArray] | None = None

    def __bool__(self) -> bool:
        return self.holds


class ForcingSize(NamedTuple):
    """At the state `anchor`: sup |f + c E L_1|^2 + Var(c L_1), and sup |g|^2, over time."""

    anchor: float
    steady: float
    diffusion: float


@usual_errstate
@dataclass(frozen=True, eq=False, repr=False)
class Assumptions:
    """The constants of Li, Liu and Tian's assumptions, and what follows from them.

    They are the largest values that a search found: evidence, not proof. A constant that does not
    exist is inf. Nothing is concluded from them if a coefficient is NaN on a part of the region.

    Attributes
    ----------
    one_sided_lipschitz : float
        K3 in (x - y).(f(x) - f(y)) <= K3 |x - y|^2.
    diffusion_lipschitz : float
        K4 in |g(x) - g(y)|^2 <= K4 |x - y|^2.
    growth : float
        sigma in |f(x) - f(y)|^2 <= H (1 + |x|^sigma + |y|^sigma) |x - y|^2.
    time_holder : (float, float)
        The Hölder exponents in time of the drift and of the noise's coefficients: 1 for smooth or
        constant ones, and 0 for a jump.
    ergodic : bool
        The paper's sufficient condition for one invariant law: an autonomous Itô equation with
        additive jumps of mean 0 and finite variance, K3 < -1/2 and K4 + 2 K3 < -1.
    guaranteed_order : float or None
        min(gamma_1, gamma_2, 1/2) if K3 and K4 are finite, the growth, Khasminskii and Hölder
        assumptions hold, the jumps are additive and their `moment_index` is above 2 sigma + 2.
    verdicts : dict of str to Verdict
        For each assumption, ``holds``, ``found`` and the ``point`` (t, x) that breaks it.
    notes : tuple of str
        What was searched.
    """

    one_sided_lipschitz: float
    diffusion_lipschitz: float
    growth: float
    time_holder: tuple[float, float]
    ergodic: bool
    guaranteed_order: float | None
    verdicts: dict[str, Verdict]
    notes: tuple[str, ...]
    _forcing: ForcingSize
    _slopes: tuple[FloatArray, FloatArray, str]

    @property
    def max_dt(self) -> float:
        """The step below which the implicit equation has one root: 1 / K3, or inf if K3 <= 0."""
        return 1 / self.one_sided_lipschitz if self.one_sided_lipschitz > 0 else math.inf

    @property
    def _has_basis(self) -> bool:
        return all(self.verdicts[name] for name in BASIS)

    def contraction(self, dt: float) -> float:
        """Return (1 + K4 dt) / (1 - 2 K3 dt), or inf where no such bound is known.

        One semi-implicit step multiplies E|X - Y|^2, for two paths on the same noise, by at most
        this.
        """
        dt = positive("dt", dt)
        damping = 1 - 2 * self.one_sided_lipschitz * dt
        if damping <= 0 or not self._has_basis:
            return math.inf
        return (1 + self.diffusion_lipschitz * dt) / damping

    def moment_bound(self, dt: float) -> float:
        """Return a bound on limsup E|Y|^2 for the semi-implicit scheme, or inf if none is known.

        It is the least over e > 0 of (|f(0) + c E L_1|^2 + Var(c L_1) + (1 + 1/e) |g(0)|^2) /
        (-2 K3 - 1 - (1 + e) K4), in which the step cancels. Unlike the paper's, it uses the noise's
        true variance and keeps the cross term of |g|^2.
        """
        positive("dt", dt)
        anchor, steady, diffusion = self._forcing
        room = -2 * self.one_sided_lipschitz - 1 - self.diffusion_lipschitz
        if not (room > 0 and self._has_basis and math.isfinite(steady + diffusion)):
            return math.inf
        cross = self.diffusion_lipschitz * diffusion
        root = (math.sqrt(cross) + math.sqrt(cross + (steady + diffusion) * room)) / room
        return (anchor + root) ** 2

    def __repr__(self) -> str:
        rows = [
            (name, "holds" if verdict else "fails", verdict.found + _place(verdict))
            for name, verdict in self.verdicts.items()
        ]
        summary = (
            f"ergodic: {self.ergodic}; guaranteed order: {cell(self.guaranteed_order)}; "
            f"max dt: {cell(self.max_dt)}"
        )
        title = "Assumptions: numerical evidence, not proof"
        return table(title, ["assumption", "verdict", "found"], rows, [summary, *self.notes])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the drift's one-sided slope at the searched states, its bound K3, and -1/2."""
        ax = axes_or_new(ax)
        x, slopes, name = self._slopes
        # Far below its bound the slope is of no interest, and would flatten the rest.
        top = np.max(slopes, where=slopes < 1e100, initial=-1e100)
        shown = (slopes <= top) & (slopes > -1000 * max(abs(top), 1))
        ax.plot(x[shown], slopes[shown], ".", markersize=3, label="at the worst time tried")
        if math.isfinite(k3 := self.one_sided_lipschitz):
            ax.axhline(k3, color="C1", label=f"K3 = {k3:.4g}")
        ax.axhline(-0.5, color="0.4", linestyle=":", label="the paper needs K3 < -1/2")
        ax.set_xscale("symlog", linthresh=min(1, np.abs(x).max() / 10))
        ax.set_yscale("symlog")
        ax.locator_params(numticks=7)
        ax.set(xlabel=name, ylabel="one-sided slope of the drift")
        ax.legend()
        return ax


def _place(verdict: Verdict) -> str:
    if verdict.point is None:
        return ""
    t, x = verdict.point
    if isinstance(x, float):
        return f"; at t = {t:.4g}, x = {x:.4g}"
    return f"; at t = {t:.4g}, x = [{', '.join(map(cell, x[:4]))}{', ...' * (len(x) > 4)}]"
