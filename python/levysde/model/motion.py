"""One step of the scheme, taken apart into a continuous motion and the jump that ends it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from levysde._core import Input
from levysde.model.clock import Clock

if TYPE_CHECKING:
    from levysde.graph.symbols import SymbolArray
    from levysde.model.compiled import Entries, Model

Sparse: TypeAlias = dict[int, Any]

_GAUSSIAN_REACH = 5.0  # standard deviations


class Motion:
    """Expressions for any level, as they stand just after its step.

    Attributes
    ----------
    clock : Clock
    dt, start_time : Symbol
        The clock's leaves for the step, and for the time at which it began.
    start, end, moved : SymbolArray
        The state before the step, after its continuous part, and after the jump too.
    noise : list of dict
        Each component's factors on the standard Brownian motions, frozen at the start. Those of dB
        come first, and then one for each column of dL, whose law may have a Gaussian part.
    increments : dict
        The increments of those Brownian motions.
    mixed : set of int
        The columns whose increment can only be guessed, since dL also holds jumps.
    """

    def __init__(self, model: Model, frozen: Sequence[Any]) -> None:
        self.model = model
        self.clock = Clock.of(model)
        self.dt, self.start_time = self.clock.dt, self.clock.start
        self.state = model.inputs(Input.state, model.dim)
        self.start = model.inputs(Input.previous, model.dim)
        self._frozen = frozen
        self.moved = [choose(*each) for each in zip(frozen, self.start, self.state, strict=True)]
        self.noise = self._rows_at_start(model.diffusion)
        self.increments: Sparse = dict(enumerate(model.inputs(Input.dB, model.n_brownian)))
        self.mixed: set[int] = set()
        self.end = self._before_jumps()

    def at_start(self, values: Iterable[Any]) -> SymbolArray:
        """Return functions of (t, x) as they were when the step began."""
        changes = [*zip(self.state, self.start, strict=True), (self.model.time(), self.start_time)]
        return replaced(self.model, values, changes)

    def _rows_at_start(self, entries: Entries) -> list[Sparse]:
        rows: list[Sparse] = [{} for _ in self.state]
        values = self.at_start(self.model.exprs(node for _, _, node in entries))
        for (i, column, _), value in zip(entries, values, strict=True):
            rows[i][column] = choose(self._frozen[i], 0.0, value)
        return rows

    def _before_jumps(self) -> list[Any]:
        model = self.model
        jumps: Sparse = dict(enumerate(model.inputs(Input.dL, model.n_levy)))
        deviations = {}
        for j, law in enumerate(each for each in model.laws for _ in range(each.dim or 1)):
            if not (variance := law._gaussian_variance):
                continue
            variance = variance * (rate := self.clock.levy_rate)
            deviations[j], whole, jumps[j] = np.sqrt(variance), jumps[j], 0.0
            if any(getattr(part, "alpha", None) != 2 for _, part in law._parts()[1]):
                # An increment that the Gaussian part could have made is counted as continuous.
                beyond = whole * whole > _GAUSSIAN_REACH**2 * variance * self.dt
                jumps[j] = np.where(beyond, whole, 0.0)
                self.mixed.add(model.n_brownian + j)
            self.increments[model.n_brownian + j] = choose(
                rate, (whole - jumps[j]) / deviations[j], 0.0
            )

        ends = list(self.moved)
        for i, (row, noise) in enumerate(
            zip(self._rows_at_start(model.jump), self.noise, strict=True)
        ):
            noise.update(
                {model.n_brownian + j: row[j] * deviations[j] for j in row if j in deviations}
            )
            if not is_zero(model, jump := dot(row, jumps)):
                # After a large jump the implicit drift belongs to where it landed, so the
                # continuous part is rebuilt from the start instead.
                small = jump * jump <= dot(noise, noise) * self.dt
                ends[i] = choose(small, ends[i] - jump, self.start[i] + dot(noise, self.increments))
        return ends


def dot(a: Sparse, b: Sparse) -> Any:
    """Return the scalar product of two sparse vectors."""
    return sum((value * b[k] for k, value in a.items() if k in b), 0.0)


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """Return ``np.where`` of single symbols or numbers, and never an array."""
    if isinstance(condition, float | bool):
        return yes if condition else no
    return np.where(condition, yes, no)


def either(conditions: Iterable[Any]) -> Any:
    """Return 1 if any of the conditions, each 0 or 1, holds."""
    found: Any = 0.0
    for condition in conditions:
        if not isinstance(condition, float) or condition:
            found = (
                condition
                if isinstance(found, float) and not found
                else np.maximum(found, condition)
            )
    return found


def is_zero(model: Model, value: Any) -> bool:
    """Tell whether an expression is the constant 0."""
    return model.graph.constant_value(model.node(value)) == 0


def replaced(
    model: Model, values: Iterable[Any], changes: Iterable[tuple[Any, Any]]
) -> SymbolArray:
    """Return the values with other expressions in the place of some leaves."""
    moves = {model.node(leaf): model.node(value) for leaf, value in changes}
    return model.exprs(model.graph.substitute(model.nodes(values), moves))
