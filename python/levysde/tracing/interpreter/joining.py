"""Makes one path of two that have reached the same instruction."""

import itertools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from levysde.graph.symbols import SCALARS, Symbol, apply, is_boolean, symbolic
from levysde.graph.trace import Facts, Trace
from levysde.tracing.interpreter.memory import (
    ABSENT,
    STALE,
    UNBOUND,
    Choice,
    Heap,
    Memory,
    like,
    new_version,
    origin_of,
    same_view,
)

_LARGEST_JOINED_TABLE = 64  # larger constant arrays stay constant, and are chosen where used


def all_of(trace: Trace, facts: Iterable[tuple[int, bool]]) -> Any:
    """Return the condition that all the facts hold."""
    condition: Any = True
    for node, truth in facts:
        symbol = Symbol(trace, node)
        if condition is True and truth:
            condition = symbol
        else:
            condition = apply("where", symbol, *((condition, 0.0) if truth else (0.0, condition)))
    return condition


def join_facts(trace: Trace, first: Facts, second: Facts) -> tuple[Facts, int, bool]:
    """Return the facts of the joined path, and a node with its truth on the first path only."""
    a, b = list(first.items()), list(second.items())
    shared = sum(1 for _ in itertools.takewhile(bool, map(operator.eq, a, b)))
    facts, a, b = dict(a[:shared]), a[shared:], b[shared:]
    if not (a and b):  # the same facts twice, so no state leads to the path that has more
        return facts, all_of(trace, a or b or first.items()).node, bool(a)
    opposed = a[0][0] == b[0][0]
    if not (opposed and len(a) == len(b) == 1):
        either = apply("where", all_of(trace, a), 1.0, all_of(trace, b))
        while either.node in facts:
            either = either != 0
        facts[either.node] = True
    if opposed or len(a) == 1:
        return facts, *a[0]
    return facts, all_of(trace, a if len(a) <= len(b) else b).node, len(a) <= len(b)


class Join:
    """Joins values into those that are `yes` where a condition holds, and `no` elsewhere."""

    def __init__(self, memory: Memory, condition: int, yes: Heap, no: Heap) -> None:
        self._memory = memory
        self._condition = Symbol(memory.trace, condition)
        self._heaps = yes, no
        self._joined: dict[tuple[int, int], tuple[Any, Any, Any]] = {}

    def heap(self) -> Heap:
        """Return the joined heap."""
        yes, no = self._heaps
        heap = {**no, **yes}
        for key in [key for key in heap if yes.get(key, ABSENT) is not no.get(key, ABSENT)]:
            original = self._memory.originals.get(key)
            a, b = yes.get(key, original), no.get(key, original)
            heap[key] = self(a, b) if type(key) is tuple else self._versions(a, b, original)
        return heap

    def variables(self, yes: dict[str, Any], no: dict[str, Any]) -> dict[str, Any]:
        """Return the joined local variables."""
        return {name: self(yes.get(name, UNBOUND), no.get(name, UNBOUND)) for name in {**yes, **no}}

    def __call__(self, a: Any, b: Any) -> Any:
        if a is b:
            return a
        if isinstance(a, SCALARS) and isinstance(b, SCALARS):
            return self._numbers(a, b)
        if (id(a), id(b)) not in self._joined:  # two names for one object stay that
            self._joined[id(a), id(b)] = a, b, Choice(self._condition.node, a, b)
            if (joined := self._objects(a, b)) is not None:
                self._joined[id(a), id(b)] = a, b, joined
        return self._joined[id(a), id(b)][2]

    def _numbers(self, a: Any, b: Any) -> Any:
        condition, trace = self._condition, self._condition.trace
        if type(a) is type(b) and (a == b) is True:
            return a
        if a is True and b is False and is_boolean(condition):
            return condition
        joined = apply("where", condition, a, b)
        if is_boolean(a) and is_boolean(b):
            trace.booleans.add(joined.node)
            joined.counts = False
        elif all(
            isinstance(x, int | np.integer) or getattr(x, "node", None) in trace.integers
            for x in (a, b)
        ):
            trace.integers.setdefault(joined.node, (condition.node, a, b))
        return joined

    def _objects(self, a: Any, b: Any) -> Any:
        if type(a) is Choice or type(b) is Choice:
            return None
        if isinstance(a, tuple):
            same = type(a) is type(b) and len(a) == len(b)
            return like(a, list(map(self, a, b))) if same else None
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.shape == b.shape:
            x, y = map(content_in, (a, b), self._heaps)
            if x is None or y is None or not {x.dtype.kind, y.dtype.kind} <= set("biufcO"):
                return None
            if x.size > _LARGEST_JOINED_TABLE and object not in (x.dtype, y.dtype):
                return None
            joined: Any = symbolic(x)
            self._entries(joined.reshape(-1), x.ravel(), y.ravel())
        elif type(a) is type(b) is list:
            x, y = map(content_in, (a, b), self._heaps)
            if x is None or y is None:
                return None
            joined = self._list(x, y)
        else:
            return a if type(a) is type(b) and type(a) in _BY_VALUE and a == b else None
        memory, origin = self._memory, origin_of(joined)
        memory.sources[id(origin)] = [origin_of(a), origin_of(b)]
        for source in memory.sources[id(origin)]:
            memory.products.setdefault(id(source), []).append(origin)
        return joined

    def _versions(self, a: Any, b: Any, origin: Any) -> Any:
        if a is STALE or b is STALE:
            return STALE
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            joined = new_version(a, origin, object)
            self._entries(joined, joined, new_version(b, origin, object))
            return joined
        if isinstance(a, list) and isinstance(b, list):
            return new_version(self._list(a, b), origin)
        if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
            joined = new_version(a, origin)
            joined.update({key: self(a[key], b[key]) for key in a})
            return joined
        return Choice(self._condition.node, a, b)

    def _entries(self, joined: Any, a: Any, b: Any) -> None:
        a, b = np.asarray(a, dtype=object), np.asarray(b, dtype=object)
        # The bytes of an array of objects are their addresses.
        differ = np.frombuffer(a.tobytes(), np.intp) != np.frombuffer(b.tobytes(), np.intp)
        for i in np.flatnonzero(differ):
            joined[i] = self(a[i], b[i])

    def _list(self, a: list[Any], b: list[Any]) -> list[Any]:
        self._memory.ragged |= len(a) != len(b)
        pairs = itertools.zip_longest(a, b, fillvalue=ABSENT)
        return [x if x is y else self(x, y) for x, y in pairs]


class Cursor:
    """A for loop's place in a sequence. It never changes, so that branches can share it."""

    __slots__ = ("index", "sequence")

    def __init__(self, sequence: Any, index: int = 0) -> None:
        self.sequence, self.index = sequence, index

    def __eq__(self, other: Any) -> bool:
        return self.sequence is other.sequence and bool(self.index == other.index)


_BY_VALUE = (Cursor, str, range)


def content_in(value: Any, heap: Heap) -> Any:
    """Return what a value holds in a heap, or None if that depends on a branch."""
    version = heap.get(id(origin_of(value)))
    if version is None:
        return value
    if version is STALE or type(version) is Choice:
        return None
    return same_view(value, version) if isinstance(value, np.ndarray) else version
