"""One path through one call of a function."""

from __future__ import annotations

import dataclasses
import inspect
import sys
import types
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from levysde.graph.trace import Facts, Obstacle, Raised, active
from levysde.tracing.interpreter.joining import Cursor
from levysde.tracing.interpreter.memory import Heap, Memory, origin_of

if TYPE_CHECKING:
    from levysde.tracing.interpreter.bytecode import Bytecode
    from levysde.tracing.interpreter.machine import Machine

RETURNED = -1
YIELDED = ".yielded"  # a variable that no user can name


class Yielded(list[Any]):
    """What is left of an iterator. Generators run to their end at once, so branches can share.

    `live` gives an entry as it is now, for an iterator over something that a loop may write to.
    Without it, `read` has the number of writes so far to each container that it may have read.
    """

    live: Callable[[int], Any] | None = None
    read: tuple[tuple[int, int], ...] = ()

    def note_sources(self, memory: Memory, values: Iterable[Any]) -> None:
        """Fill `read`, given the arguments."""
        for value in values:
            value = value.sequence if type(value) is Cursor else value
            key = id(origin_of(value))
            self.read += value.read if type(value) is Yielded else ((key, memory.writes[key]),)


@dataclasses.dataclass(slots=True)
class Frame:
    """`facts` and `heap` are kept here while the path waits. The lowest `rank` runs first."""

    machine: Machine
    program: Bytecode
    function: Any
    variables: dict[str, Any]
    stack: list[Any]
    place: int = 0
    rank: float = 0
    keywords: tuple[str, ...] = ()
    blocks: tuple[tuple[int, int] | None, ...] = ()  # Python 3.10 has no table of handlers
    facts: Facts = dataclasses.field(default_factory=dict)
    heap: Heap = dataclasses.field(default_factory=dict)

    def take(self, count: int) -> list[Any]:
        """Pop values, and return them in the order they were pushed."""
        start = len(self.stack) - count
        values = self.stack[start:]
        del self.stack[start:]
        return values

    def where(self) -> str:
        """Return the file and line."""
        file = self.program.file
        return file and f"{file}:{self.program.steps[self.place].line}"

    def rescue(self) -> tuple[int, int] | None:
        """Return the place of the except clause that is in force, and its depth of stack."""
        return next(filter(None, reversed(self.blocks)), self.program.steps[self.place].rescue)

    def catch(self, error: BaseException) -> bool:
        """Go on in the except clause, if there is one."""
        rescue = self.rescue()
        if rescue is None:
            return False
        self.place, self.rank = rescue[0], self.program.loop_ranks.get(rescue[0], rescue[0])
        self.stack[rescue[1] :], self.keywords = [error], ()
        self.variables[".error"] = error
        if sys.version_info < (3, 11):
            self.blocks = self.blocks[: self.blocks.index(rescue)]
            self.stack[-1:] = [None] * 4 + [error] * 2
        return True


@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """A function that the traced code has made. Whoever calls it, it is interpreted."""

    machine: Machine
    __code__: types.CodeType
    __globals__: dict[str, Any]
    __closure__: tuple[Any, ...] = ()
    __defaults__: tuple[Any, ...] = ()
    __kwdefaults__: dict[str, Any] | None = None

    def __call__(self, *args: Any, **options: Any) -> Any:
        if active() is not self.machine.trace:
            raise TypeError("A function that was made while tracing is called afterwards.")
        return self.machine.memory.read_all(run(self.machine, self, args, options))


def run(machine: Machine, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Interpret a call of a Python function."""
    code, memory = function.__code__, machine.memory
    program = machine.decode(code)
    if isinstance(program, Obstacle):
        machine.trace.give_up(program)
    variables = _bind(machine, function, args, options)
    if sys.version_info < (3, 11):
        for name in code.co_cellvars:
            content = [variables[name]] if name in variables else []
            variables[name] = memory.made(types.CellType(*content))
    variables.update(zip(code.co_freevars, function.__closure__ or (), strict=True))
    if code.co_flags & inspect.CO_GENERATOR:
        made = Yielded()
        made.note_sources(memory, [machine.memory.cell_content(v) for v in variables.values()])
        variables[YIELDED] = memory.made(made)
    return machine.run(Frame(machine, program, function, variables, []))


def _bind(
    machine: Machine, function: Any, args: tuple[Any, ...], options: dict[str, Any]
) -> dict[str, Any]:
    code = function.__code__
    n, n_named = code.co_argcount, code.co_argcount + code.co_kwonlyargcount
    names, rest = code.co_varnames[:n_named], list(code.co_varnames[n_named:])
    variables = dict(zip(reversed(names[:n]), reversed(function.__defaults__ or ()), strict=False))
    defaults = machine.memory.read(function.__kwdefaults__) or {}
    variables.update({name: defaults[name] for name in names[n:] if name in defaults})
    variables.update(zip(names[:n], args, strict=False))
    more = args[n:]
    named = {k: v for k, v in options.items() if k in names[code.co_posonlyargcount :]}
    unknown = {name: value for name, value in options.items() if name not in named}
    variables.update(named)
    fits = len(variables) == n_named and not named.keys() & names[: min(n, len(args))]
    if code.co_flags & inspect.CO_VARARGS:
        variables[rest.pop(0)], more = more, ()
    if code.co_flags & inspect.CO_VARKEYWORDS:
        variables[rest.pop(0)], unknown = machine.memory.made(unknown), {}
    if more or unknown or not fits:
        raise Raised(TypeError(f"{code.co_name}() is given the wrong arguments"))
    return variables
