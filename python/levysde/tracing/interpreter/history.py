"""Makes unknown whatever a function's earlier calls may have left, to see if it reads that."""

import copy
import numbers
import operator
from typing import Any

import numpy as np

from levysde.graph.symbols import Symbol, symbolic
from levysde.tracing.interpreter.joining import content_in
from levysde.tracing.interpreter.memory import (
    CONTAINERS,
    GROWING,
    Choice,
    Heap,
    Memory,
    like,
    new_version,
)

_SIZED = (np.ndarray, tuple, *CONTAINERS)
_NUMBERS = (numbers.Number, np.bool_)
_DEEPEST = 4


def forget(memory: Memory, earlier: Heap, unknown: Symbol) -> bool:
    """Replace all that is not constant from call to call, given the heap of one call ago.

    Return whether anything counts, shifts or grows, as nothing in a cache of one entry does.
    """
    now, moving = memory.end_call(), []

    def vague(new: Any, old: Any, depth: int = _DEEPEST) -> Any:
        if type(new) is Symbol:
            return unknown
        if isinstance(new, _NUMBERS):
            if new != new or (isinstance(old, _NUMBERS) and new == old):
                return new
            moving.append(new)
            return unknown
        if new is old and type(new) is not Choice:
            return new  # if its content changes, that has a key of its own
        if _size(new, now) != _size(old, earlier):
            moving.append(new)
            return GROWING
        if type(new) is Choice:
            return Choice(unknown.node, vague(new.yes, new.yes), vague(new.no, new.no))
        entries, before = _entries(new, now), _entries(old, earlier)
        if isinstance(new, set) or len(entries) != len(before) or not depth:
            return new
        pairs = list(zip(entries, before, strict=True))
        if any(type(a) is Symbol and type(b) is not Symbol for a, b in pairs):
            moving.append(new)  # it spreads, as in a shift register
            return _refilled(new, [unknown] * len(pairs))
        found = [vague(a, b, depth - 1) for a, b in pairs]
        return new if all(map(operator.is_, found, entries)) else _refilled(new, found)

    for key in memory.outside.keys() & now.keys():
        memory.heap[key] = vague(now[key], earlier.get(key, memory.originals[key]))
    memory.unknown = unknown
    return bool(moving)


def _size(value: Any, heap: Heap) -> int:
    if type(value) is Choice:
        return max(_size(value.yes, heap), _size(value.no, heap))
    return value.size if isinstance(value, np.ndarray) else len(_entries(value, heap))


def _entries(value: Any, heap: Heap) -> list[Any]:
    if type(value) is Choice or not isinstance(value, _SIZED):
        return []
    content = content_in(value, heap)
    content = value if content is None else content
    if isinstance(content, np.ndarray):
        return list(np.asarray(content).ravel().tolist())
    return list(content.values() if isinstance(content, dict) else content)


def _refilled(container: Any, entries: list[Any]) -> Any:
    if isinstance(container, tuple):
        return like(container, entries)
    if isinstance(container, np.ndarray | list):
        made: Any = entries
        if isinstance(container, np.ndarray):
            made = symbolic(entries).reshape(container.shape)
        return new_version(made, container.origin) if hasattr(container, "origin") else made
    made = copy.copy(container)
    places = container if isinstance(container, dict) else range(len(container))
    for place, entry in zip(places, entries, strict=False):
        made[place] = entry
    return made
