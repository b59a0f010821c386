"""The record of one symbolic call of a user's function."""

from __future__ import annotations

import contextvars
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

from levysde import _core

# Per function. It leaves the graph room for stages and derivatives, and stops a runaway loop soon.
MAX_OPERATIONS = _core.MAX_NODES // 32
_POWER = _core.Op.power

Facts = dict[int, bool]  # the conditions that led to a branch, in the order they were met


class Obstacle(NamedTuple):
    """Why a function can't be compiled, as a clause that follows its name; what to do; where."""

    cause: str
    cure: str = ""
    place: str = ""

    @staticmethod
    def of(error: BaseException) -> Obstacle:
        """Return the obstacle for an exception that has no better explanation."""
        summary = str(error).partition("\n")[0][:120].rstrip(".")
        return Obstacle(f"can't be traced ({type(error).__name__}: {summary})")


TABULATE = "Tabulate that part with np.interp or a spline, or write it with elementary functions"
USE_OF_TIME = "Wrap the part that depends on t alone in levysde.of_time"
TOO_LARGE = Obstacle("is too large to compile")
NEWER_PYTHON = Obstacle(
    "is more than plain NumPy, and this Python is newer than levysde can read", "Upgrade levysde"
)


class UntraceableError(TypeError):
    """A function can't be compiled. The trace's `obstacle` says why."""


class Undecided(BaseException):
    """A condition's truth is needed. The interpreter repeats the instruction for each answer."""

    def __init__(self, node: int) -> None:
        self.node = node


class Raised(BaseException):
    """The function itself would raise `error` on this branch, with floats for arguments too."""

    def __init__(self, error: BaseException) -> None:
        self.error = error
        self.place = ""


class Trace:
    """A graph under construction, and what went wrong on the way.

    Problems are recorded as well as raised, because a library may swallow the exception.
    """

    def __init__(
        self,
        graph: _core.Graph,
        times: Sequence[float],
        room: float = MAX_OPERATIONS,
    ) -> None:
        self.graph = graph
        self.times = times  # at which a function of time may be tried out
        self.room = room
        self.obstacle: Obstacle | None = None
        self.facts: Facts | None = None  # None where no interpreter follows branches
        self.catching = False  # inside the body of a try statement
        self.booleans: set[int] = set()
        self.truncated: set[int] = set()
        self.averages = ""  # where a mean, or the like, is first taken of a single number
        self.integers: dict[int, tuple[int, Any, Any]] = {}  # node: (condition, if so, if not)
        self.powers: list[tuple[int, int]] = []  # (base, exponent), to explain a NaN
        self.comparisons: dict[tuple[int, int], str] = {}  # what selects a branch, by its sides
        self.resets = ""  # where the state is first assigned to under a condition on it
        self.tables: dict[Hashable, Any] = {}

    def spend(self, operations: int) -> None:
        """Count operations that are about to be added to the graph in bulk."""
        self.room -= operations
        if self.room < 0:
            self.give_up(TOO_LARGE)

    def apply(self, op: _core.Op, *nodes: int) -> int:
        """Add an operation to the graph."""
        self.room -= 1
        if self.room < 0:
            self.give_up(TOO_LARGE)
        if op is _POWER:
            self.powers.append((nodes[0], nodes[1]))
        return self.graph.apply(op, *nodes)

    def decide(self, node: int) -> bool:
        """Return the truth of a condition on the branch that is being followed."""
        if self.facts is None:
            raise TypeError("A symbol has no truth value. Use np.where, & and |.")
        if node not in self.facts:
            raise Undecided(node)
        return self.facts[node]

    def refuse(self, cause: str, cure: str, nodes: Sequence[int]) -> NoReturn:
        """Give up because of what was asked of these nodes, which `cause` calls {}."""
        if nodes and not any(map(self.graph.depends_on_input, nodes)):
            self.give_up(Obstacle(cause.replace("{}", "t"), USE_OF_TIME))
        self.give_up(Obstacle(cause.replace("{}", "the state"), cure))

    def refuse_call(self, function: Any, cure: str, nodes: Sequence[int]) -> NoReturn:
        """Give up at a function that has no compiled form."""
        name = getattr(function, "__name__", type(function).__name__)
        self.refuse(f"calls {name}() on {{}}, which has no compiled form", cure, nodes)

    def give_up(self, obstacle: Obstacle) -> NoReturn:
        """End the trace. The first obstacle is the one that counts."""
        self.obstacle = self.obstacle or obstacle
        raise UntraceableError(f"The function {self.obstacle.cause}.")


ACTIVE: contextvars.ContextVar[Trace | None] = contextvars.ContextVar("trace", default=None)


def active() -> Trace | None:
    """Return the trace of the function that this thread is running on symbols, if any."""
    return ACTIVE.get()
