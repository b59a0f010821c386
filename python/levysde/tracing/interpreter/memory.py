"""What the traced function has written. The objects themselves stay as they were.

A variable holds the original object. The first write to it on a branch makes a private version,
which later reads on that branch are given.
"""

import collections
import copy
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from levysde.graph.symbols import Symbol, SymbolArray
from levysde.graph.trace import Obstacle, Raised, Trace

Heap = dict[Hashable, Any]
CONTAINERS = (list, dict, set, collections.deque)
UNBOUND = object()  # a variable without a value
ABSENT = object()  # an entry of a list that only another branch appended
STALE = object()  # the content of an object that may have been written to under another name
GROWING = object()  # the content of a container that each call adds to
REMEMBERS = Obstacle("reads what an earlier call stored", "Make it pure, or use functools.cache")
CELL = "cell_contents"
_DEEPEST = 6
_ALIASED = Obstacle(
    "writes to an array or list that a branch chose from two, and reads it by another name",
    "Copy it first",
)


class Choice(NamedTuple):
    """Two values that no `where` can join, such as functions. Each use of it is a branch."""

    condition: int
    yes: Any
    no: Any


class Deferred:
    """What a call on t alone gives, if that is a date, a data frame or the like.

    Whatever is done with it is left to Python too, until it comes to numbers or meets the state.
    """

    def __init__(
        self, kind: str, template: Any, symbols: list[Symbol], as_numbers: Callable[[], Any]
    ) -> None:
        self.__name__, self.template, self.symbols = kind, template, symbols
        self.as_numbers = as_numbers

    def __bool__(self) -> bool:
        raise TypeError(f"the truth of a {self.__name__} that changes with t is needed")


class FlatVersion(np.ndarray[Any, Any]):
    """The entries of the array `origin`, in the order of its memory."""

    origin: Any


class ListVersion(list[Any]):
    """The entries of the list `origin`."""

    origin: Any


def owner_of(value: Any) -> Any:
    """Return the array that owns a view's memory."""
    base = value.base
    while base is not None:
        value = base if isinstance(base, np.ndarray) else value
        base = getattr(base, "base", None)
    return value


def origin_of(value: Any) -> Any:
    """Return the object that a container, a view or a version stands for."""
    value = owner_of(value) if isinstance(value, np.ndarray) else value
    return getattr(value, "origin", value) if type(value) in (FlatVersion, ListVersion) else value


def same_view(view: Any, version: FlatVersion) -> Any:
    """Return the part of a version that `view` is of its own memory."""
    owner, flat = owner_of(view), version.view(np.ndarray)
    if view.itemsize != owner.itemsize:
        raise TypeError("an array is written to through a view of another type")
    if view.shape != flat.shape or view.strides != (view.itemsize,):
        start = (view.ctypes.data - owner.ctypes.data) // view.itemsize
        strides = [stride // view.itemsize * flat.itemsize for stride in view.strides]
        flat = as_strided(flat[start:], view.shape, strides)
    return flat.view(SymbolArray) if flat.dtype == object else flat


def new_version(content: Any, origin: Any, dtype: Any = None) -> Any:
    """Return a copy of a container, or of an array that owns its memory."""
    version: Any
    if isinstance(content, np.ndarray):
        version = FlatVersion(content.size, dtype or content.dtype)
        version[:] = np.asarray(content).ravel(order="K")
    elif isinstance(content, list):
        version = ListVersion(content)
    else:
        return copy.copy(content)
    version.origin = origin
    return version


class Memory:
    """`heap` maps the id of a container, or (id, name) of an attribute, to its content."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.heap: Heap = {}
        self.originals: Heap = {}  # the content wherever a heap has none
        self.sources: dict[int, list[Any]] = {}  # of a container that a join made
        self.products: dict[int, list[Any]] = {}
        self.ragged = False  # whether a list may have an ABSENT entry
        self.defers = False  # whether a value may be Deferred
        self.wrote_outside = False
        self.outside: dict[Hashable, None] = {}  # the keys of what outlives a call
        self.writes = collections.Counter[int]()  # by container, on any branch
        self.unknown: Any = None  # the symbol of a number that earlier calls left
        self._own: dict[int, Any] = {}  # what no other branch can see, and may change in place
        self._made: dict[int, Any] = {}
        self._holders: list[Any] = []  # kept alive, so that their ids stay theirs

    def made(self, value: Any) -> Any:
        """Note that an object is new, and return it."""
        self._own[id(value)] = self._made[id(value)] = value
        return value

    def share(self) -> Heap:
        """Return the heap as it is now, which later writes leave alone."""
        self._own.clear()
        return dict(self.heap)

    def end_call(self) -> Heap:
        """Return the heap. What has been made so far is older than the next call."""
        self._made.clear()
        return self.share()

    def is_new(self, value: Any) -> bool:
        """Whether this call has made an object."""
        return id(value) in self._made

    def is_growing(self, value: Any) -> bool:
        """Whether a container holds an unknown number of entries from earlier calls."""
        return self.unknown is not None and self.heap.get(id(origin_of(value))) is GROWING

    def pick(self, value: Any) -> Any:
        """Return the value on this branch."""
        while type(value) is Choice:
            value = value.yes if self.trace.decide(value.condition) else value.no
        if value is UNBOUND:
            raise Raised(NameError("a variable has no value"))
        if value is STALE:
            self.trace.give_up(_ALIASED)
        if value is GROWING:
            self.trace.give_up(REMEMBERS)
        return value._bound() if hasattr(type(value), "_bound") else value  # a per-path number

    def content(self, value: Any) -> Any:
        """Return what a value holds on this branch. A list may still have ABSENT entries."""
        value = self.pick(value)
        if self.heap and isinstance(value, (np.ndarray, *CONTAINERS)):
            version = self.heap.get(id(origin_of(value)))
            if version is not None:
                version = self.pick(version)
                return same_view(value, version) if isinstance(value, np.ndarray) else version
        return value

    def read(self, value: Any) -> Any:
        """Return what a value holds on this branch."""
        value = self.content(value)
        if self.ragged and isinstance(value, list) and any(map(may_be_absent, value)):
            entries = [self.pick(entry) if may_be_absent(entry) else entry for entry in value]
            return [entry for entry in entries if entry is not ABSENT]
        return value

    def read_all(self, value: Any, depth: int = _DEEPEST) -> Any:
        """Return a value as code outside the interpreter must see it, down to its last entry."""
        value = self.read(value)
        if depth and isinstance(value, list | tuple | dict):
            entries = list(value.values()) if isinstance(value, dict) else value
            if not set(map(type, entries)) <= _FLAT:
                found = [self.read_all(entry, depth - 1) for entry in entries]
                if any(new is not old for new, old in zip(found, entries, strict=True)):
                    return like(value, found)
        elif type(value) is Deferred:
            return value.as_numbers()
        elif type(value) is slice:
            return slice(*map(self.pick, (value.start, value.stop, value.step)))
        return value

    def writable(self, value: Any, *, symbolic: bool = False, at_end: bool = False) -> Any:
        """Return the content of a container or array, to be changed in place."""
        value = self.pick(value)
        origin, is_array = origin_of(value), isinstance(value, np.ndarray)
        held = self.pick(self.heap.get(id(origin), origin))
        self.writes[id(origin)] += 1
        content = held if is_array or at_end else self.read(value)
        widen = is_array and symbolic and held.dtype != object
        if widen or id(content) not in self._own:
            if is_array and not (origin.flags.forc or origin.flags.owndata):
                raise TypeError("an array that has gaps in its memory is written to")
            content = new_version(content, origin, object if widen else None)
            self._own[id(content)] = content
            self._store(id(origin), origin, origin, content)
            for links in self.sources, self.products:
                self.heap.update(dict.fromkeys(map(id, _linked(origin, links)), STALE))
        if not is_array:
            return content
        return value if content is origin else same_view(value, content)

    def load(self, holder: Any, name: str, default: Any) -> Any:
        """Return what was stored as an attribute, a global or in a cell, or else `default`."""
        return self.heap.get((id(holder), name), default) if self.heap else default

    def store(self, holder: Any, name: str, value: Any, original: Any) -> None:
        """Set an attribute, a global or a cell, whose real value is `original`."""
        if id(holder) in self._own and not isinstance(holder, dict):
            object.__setattr__(holder, name, value)
        else:
            self._store((id(holder), name), holder, original, value)

    def cell_content(self, cell: Any) -> Any:
        """Return a closure's variable. Any other value stands for itself."""
        return self.load(cell, CELL, _real_content(cell)) if type(cell) is types.CellType else cell

    def fill_cell(self, cell: types.CellType, value: Any) -> None:
        """Set a closure's variable."""
        self.store(cell, CELL, value, _real_content(cell))

    def _store(self, key: Hashable, holder: Any, original: Any, value: Any) -> None:
        if key not in self.originals:
            self.originals[key] = original
            self._holders.append(holder)
        is_ours = isinstance(holder, np.ndarray) and holder.dtype == object
        if not (is_ours or self.is_new(holder)):
            self.wrote_outside, self.outside[key] = True, None
        self.heap[key] = value


_FLAT = {Symbol, float, int, str, np.float64}


def _real_content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return UNBOUND


def may_be_absent(entry: Any) -> bool:
    """Whether an entry of a list is there on some branches only."""
    while type(entry) is Choice:
        if may_be_absent(entry.yes):
            return True
        entry = entry.no
    return entry is ABSENT


def like(container: Any, entries: list[Any]) -> Any:
    """Return a list, tuple or dict of the same kind, with other entries."""
    if isinstance(container, dict):
        return dict(zip(container, entries, strict=True))
    if isinstance(container, tuple):
        return getattr(container, "_make", tuple)(entries)
    return entries


def _linked(start: Any, links: dict[int, list[Any]]) -> Iterator[Any]:
    queue, seen = [start], set()
    while queue:
        for other in links.get(id(queue.pop()), ()):
            if id(other) not in seen:
                seen.add(id(other))
                queue.append(other)
                yield other
