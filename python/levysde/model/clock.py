"""What rules may ask about the step that they follow."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from levysde._core import Input

if TYPE_CHECKING:
    from levysde.graph.expressions import Expressions
    from levysde.graph.symbols import Symbol


class Clock(NamedTuple):
    """Leaves that the core binds: to numbers under a fixed step, and per path under substeps.

    Their order is that of the core's own Clock.

    Attributes
    ----------
    dt, start
        The length of the step or substep, and the time at which it began.
    spacing, grid_point
        The step of the level's grid, and the time of the last point of it that has been reached.
    divided, resumed
        1 if the scheme takes substeps, and if one has been taken since the last grid point.
    levy_rate
        The time that dL covers, divided by dt. Under substeps, all of it comes in an instant.
    """

    dt: Symbol
    start: Symbol
    spacing: Symbol
    grid_point: Symbol
    divided: Symbol
    resumed: Symbol
    levy_rate: Symbol

    @classmethod
    def of(cls, model: Expressions) -> Clock:
        """Return the leaves in this graph."""
        return cls(*(model.input(Input.clock, k) for k in range(len(cls._fields))))
