"""Loops and iterators, in forms that two branches can share."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde.graph.symbols import Symbol, elementwise
from levysde.graph.trace import MAX_OPERATIONS, TOO_LARGE, Raised
from levysde.tracing.interpreter import calls
from levysde.tracing.interpreter.frames import Yielded
from levysde.tracing.interpreter.joining import Cursor
from levysde.tracing.interpreter.memory import ABSENT, Choice, Deferred, may_be_absent

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine

_SEQUENCES = (list, tuple, range, np.ndarray)


class _Drawn:
    """An iterator that remembers what it gave."""

    def __init__(self, iterator: Iterator[Any]) -> None:
        self._iterator, self._seen = iterator, list[Any]()

    def __getitem__(self, index: int) -> Any:
        self._seen += itertools.islice(self._iterator, max(index + 1 - len(self._seen), 0))
        return self._seen[index]


def _iterable(machine: Machine, values: Any) -> Any:
    values = machine.memory.pick(values)
    if type(values) is Deferred:
        values = calls.call(machine, list, (values,), {})
        return values.as_numbers() if type(values) is Deferred else values
    method = calls.own_method(values, "__iter__")
    return values if method is None else calls.call(machine, method, (values,), {})


def start(machine: Machine, values: Any) -> Any:
    """Stand in for iter() before a loop. A generator over a Deferred may be left to Python too."""
    if type(machine.memory.pick(values)) is Deferred:
        return calls.call(machine, iter, (values,), {})
    return cursor(machine, values)


def cursor(machine: Machine, values: Any) -> Cursor:
    """Return the start of a loop."""
    values = _iterable(machine, values)
    if type(values) is Cursor:
        return values
    if isinstance(values, _SEQUENCES):
        return Cursor(values)
    return Cursor(_Drawn(iter(machine.memory.read(values))))


def advance(machine: Machine, values: Any) -> tuple[Cursor, Any] | None:
    """Return the next cursor and the entry, which may be ABSENT, or None at the end."""
    at = values if type(values) is Cursor else cursor(machine, values)
    try:
        entry = _entry(machine, at.sequence, at.index)
    except IndexError:
        return None
    if machine.memory.ragged and may_be_absent(entry):
        entry = machine.memory.pick(entry)
    return Cursor(at.sequence, at.index + 1), entry


def _entry(machine: Machine, sequence: Any, i: int) -> Any:
    content = machine.memory.content(sequence)
    if type(content) is Yielded and content.live:
        return content.live(i)
    if type(sequence) is Yielded and any(machine.memory.writes[k] != n for k, n in sequence.read):
        raise TypeError("a loop writes to what its generator reads")
    return content[i]


def keep_live(machine: Machine, made: Any, function: Any, args: Any, start: int = 0) -> None:
    """Let what enumerate, zip, reversed or iter has made read each entry when a loop gets to it."""
    sources = [machine.memory.pick(value) for value in args[: None if function is zip else 1]]
    contents = list(map(machine.memory.content, sources))
    if not all(isinstance(s, _SEQUENCES) for s in sources) or any(
        isinstance(content, list) and any(map(may_be_absent, content)) for content in contents
    ):
        return
    start, last = (*args[1:], start)[0], len(made) - 1

    def live(i: int) -> Any:
        if function is reversed and i > last:
            raise IndexError
        found = [_entry(machine, s, last - i if function is reversed else i) for s in sources]
        return (
            tuple(found)
            if function is zip
            else (start + i, *found)
            if function is enumerate
            else found[0]
        )

    made.live = live if sources else None


def entries(machine: Machine, values: Any) -> list[Any]:
    """Return all that an iterable gives."""
    values = machine.memory.read(_iterable(machine, values))
    if values is None:
        raise Raised(TypeError("None is not iterable"))
    found = list(itertools.islice(values, 4 * MAX_OPERATIONS))
    if len(found) == 4 * MAX_OPERATIONS:
        machine.trace.give_up(TOO_LARGE)
    return found


def take_next(machine: Machine, iterator: Any, *default: Any) -> Any:
    """Stand in for next()."""
    memory = machine.memory
    if type(memory.pick(iterator)) is not Yielded:
        if not (memory.is_new(iterator) or calls.own_method(iterator, "__next__")):
            memory.wrote_outside = True  # it moves on with each call
            if memory.unknown is not None:
                return memory.unknown
        return calls.native(machine, next, (iterator, *default), {})
    for i, entry in enumerate(memory.content(iterator)):
        if not may_be_absent(entry) or (entry := memory.pick(entry)) is not ABSENT:
            rest = memory.writable(iterator, at_end=True)
            rest[: i + 1], rest.live = [], None
            return entry
    if not default:
        raise Raised(StopIteration())
    return default[0]


def padded(machine: Machine, values: Any, neutral: Any, present: Any = None) -> Any:
    """Put `neutral` for the absent entries of a list, so that a sum over it need not branch.

    If `present` is given, it replaces the other entries.
    """

    def filled(entry: Any) -> Any:
        if type(entry) is Choice and may_be_absent(entry):
            condition = Symbol(machine.trace, entry.condition)
            return elementwise("where", condition, filled(entry.yes), filled(entry.no))
        return neutral if entry is ABSENT else present or machine.memory.read_all(entry)

    content = machine.memory.content(values)
    if machine.memory.ragged and isinstance(content, list) and any(map(may_be_absent, content)):
        return list(map(filled, content))
    return None
