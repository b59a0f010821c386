"""The record of one symbolic call of a user's function."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from levysde import _core

# Per function. It leaves the graph room for derivatives, and stops a runaway loop soon.
MAX_OPERATIONS = _core.MAX_NODES // 8
_POWER = _core.Op.power


class Obstacle(NamedTuple):
    """Why a function can't be compiled, as a clause that follows its name, and what to do."""

    cause: str
    cure: str


USE_NUMPY = "Write it with arithmetic, NumPy's elementary functions and np.where"
USE_OF_TIME = "Wrap the part that depends on t alone in levysde.of_time"


class UntraceableError(TypeError):
    """A function needed the value of a symbol."""


class Trace:
    """A graph under construction, and what went wrong on the way.

    Problems are recorded as well as raised, because the function may swallow the exception.
    """

    __slots__ = ("graph", "obstacle", "powers", "room", "times")

    def __init__(
        self, graph: _core.Graph, times: Sequence[float], room: float = MAX_OPERATIONS
    ) -> None:
        self.graph = graph
        self.times = times  # at which a function of time may be tried out
        self.obstacle: Obstacle | None = None
        self.room = room
        self.powers: list[tuple[int, int]] = []  # (base, exponent), to explain a NaN

    def spend(self, operations: int) -> None:
        """Count operations that are about to be added to the graph in bulk."""
        self.room -= operations
        if self.room < 0:
            raise UntraceableError("The function is too large.")

    def apply(self, op: _core.Op, *nodes: int) -> int:
        """Add an operation to the graph."""
        self.room -= 1
        if self.room < 0:
            raise UntraceableError("The function is too large.")
        if op is _POWER:
            self.powers.append((nodes[0], nodes[1]))
        return self.graph.apply(op, *nodes)

    def refuse(self, cause: str, cure: str, nodes: Sequence[int]) -> NoReturn:
        """Give up on the trace because of what was asked of these nodes."""
        if self.obstacle is None:
            of_state = any(map(self.graph.depends_on_input, nodes))
            self.obstacle = Obstacle(
                cause.format("the state" if of_state else "t"), cure if of_state else USE_OF_TIME
            )
        raise UntraceableError(f"The function {self.obstacle.cause}.")
