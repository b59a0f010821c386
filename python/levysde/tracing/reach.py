"""Everything that a function can read: its numbers, and a key that stands for all the rest.

Code gets at a value through its globals, cells and defaults, the entries of a container, and the
attributes that it names. Whatever has another way, such as `getattr` or a file, is *opaque*.
"""

import builtins
import copy
import dis
import functools
import types
from collections.abc import Callable, Container, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from levysde.graph.watched import fingerprint
from levysde.tracing.origins import LIBRARIES, is_users

Parts = dict[Any, Any]

_NUMBERS = frozenset({float, int, np.float64, np.int64})
_CONSTANTS = frozenset({type(None), bool, str, bytes, type(...)})
_HELD = ("__defaults__", "__kwdefaults__", "__dict__")  # by a function
_DEEPEST = 32
_MOST_VALUES, _MOST_BYTES = 512, 1 << 16  # beyond which reading costs more than tracing
_MOST_IN_A_FAMILY = 20_000
_LARGEST_ARRAY = 256  # that counts as a number
_PURE_BUILTINS = frozenset(
    """abs all any bool complex dict divmod enumerate filter float int len list map max min pow
    print range reversed round slice sorted sum tuple zip""".split()  # noqa: SIM905
)
_PURE_MODULES = ("math", "cmath", "numpy", "numpy.linalg", "numpy.fft")
_READS_OUTSIDE = ("load", "from", "genfrom", "get", "memmap", "datetime", "busday", "is_busday")
_UNCALLED = frozenset(  # on an object that is only read
    """__init__ __post_init__ __new__ __setattr__ __delattr__ __replace__ __getstate__ __setstate__
    __getnewargs__ __annotate_func__""".split()  # noqa: SIM905
)


def names_used(code: types.CodeType) -> tuple[str, ...]:
    """Return the globals and attributes that the code, or code nested in it, names."""
    variables, attributes, _ = _names(code)
    return (*variables, *attributes)


@functools.lru_cache(maxsize=512)
def _names(code: types.CodeType) -> tuple[dict[str, None], dict[str, None], bool]:
    """Return the globals and the attributes that code names, and whether that is all it reads."""
    variables, attributes, closed = dict[str, None](), dict[str, None](), True
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            variables[step.argval] = None
        elif step.opcode in dis.hasname:
            attributes[step.argval] = None
            closed &= not ("IMPORT" in step.opname or step.argval.startswith(("__", "format")))
    for inner in (_names(c) for c in code.co_consts if type(c) is types.CodeType):
        variables, attributes = variables | inner[0], attributes | inner[1]
        closed &= inner[2]
    return variables, attributes, closed


def is_pure(value: Any) -> bool:
    """Whether it is a library's function or class that reads nothing but its arguments."""
    if type(value).__module__.partition(".")[0] not in ("builtins", "numpy"):
        return type(value).__name__ == "_tuplegetter"
    name, module = getattr(value, "__name__", ""), getattr(value, "__module__", None)
    if type(value) is np.ufunc:
        return "(" not in name  # as np.frompyfunc names what it wraps
    if module == "builtins":
        is_error = isinstance(value, type) and issubclass(value, Exception)
        return is_error or (name in _PURE_BUILTINS and value is getattr(builtins, name))
    if module in _PURE_MODULES:
        return getattr(value, "__qualname__", None) == name and not name.startswith(_READS_OUTSIDE)
    return (module, name) == ("levysde.tracing.helpers", "signed_power") and not is_users(value)


class Reach:
    """What can be read from `value`. Two with equal keys differ in their `numbers` alone.

    Parameters
    ----------
    stand_ins : dict
        By place in `numbers`. `twin` is a copy of `value` that holds them.
    shared : container of int, optional
        For a family of functions: the ids of what they all hold, which is passed over, as their
        globals are. A key is then good only while the objects `seen` are alive.

    Attributes
    ----------
    numbers, fixed : list
        Floats, integers and small arrays of floats; and those numbers that are part of the key.
    closed : bool
        Whether nothing opaque was met.
    """

    def __init__(
        self, value: Any, stand_ins: Mapping[int, Any] = {}, shared: Container[int] | None = None
    ) -> None:
        self._stand_ins, self._shared = stand_ins, shared
        self.attributes: dict[str, None] = {}
        while True:  # again, if an attribute was named after some object had been looked at
            self.key: list[object] = []
            self.numbers: list[Any] = []
            self.fixed: list[Any] = []
            self.seen: dict[int, Any] = {}
            self._twins: dict[tuple[int, bool], tuple[int, Any]] = {}
            self._room = _MOST_VALUES if shared is None else _MOST_IN_A_FAMILY
            self.closed, self._n_named = True, -1
            self.twin = self._visit(value, True, _DEEPEST)
            if self._n_named in (-1, len(self.attributes)):
                break

    def marks(self) -> list[object]:
        """Return the fingerprints of the numbers, as they are now."""
        return list(map(fingerprint, self.numbers))

    def _visit(self, value: Any, lift: bool, depth: int) -> Any:
        """Return the twin. Without `lift` no copy could take its place, so numbers join the key."""
        kind = type(value)
        if kind in _CONSTANTS:
            self.key.append(value)
            return value
        if kind in _NUMBERS:
            return self._number(value, lift, kind)
        if (known := self._twins.get(place := (id(value), lift))) is not None:
            self.closed &= known[1] is not None  # or else it holds itself, which no twin can
            self.key.append((Reach, known[0]))
            return value if known[1] is None else known[1]
        self.seen[id(value)], self._twins[place] = value, (count := len(self._twins), None)
        if self._shared is not None and id(value) in self._shared:
            twin = self._opaque(value)
        else:
            twin = self._open(value, lift, depth - 1) if depth else self._opaque(value)
        self._twins[place] = count, twin
        return twin

    def _number(self, value: Any, lift: bool, kind: object) -> Any:
        self.key.append(kind if lift else (kind, fingerprint(value)))
        (self.numbers if lift else self.fixed).append(value)
        return self._stand_ins.get(len(self.numbers) - 1, value) if lift else value

    def _opaque(self, value: Any) -> Any:
        self.closed = False
        self.key.append((id, id(value)))
        return value

    def _open(self, value: Any, lift: bool, depth: int) -> Any:
        kind = type(value)
        if kind is np.ndarray and not value.dtype.hasobject:
            if self._shared is None and value.nbytes > _MOST_BYTES:
                return self._opaque(value)
            lift &= value.dtype == float and value.size <= _LARGEST_ARRAY
            return self._number(value, lift, (value.shape, value.strides))
        if isinstance(value, (complex, range, np.number, np.bool_)):
            return self._number(value, False, kind)
        if (found := self._parts(value, depth)) is None and is_pure(value):
            self.key.append(value)
            return value
        if found is None or len(found[0]) > self._room:
            if found is None and self._shared is None and callable(value):  # for what is `seen`
                self._visit(getattr(value, "__dict__", {}).get("__wrapped__"), False, depth)
                if kind is types.BuiltinMethodType or kind.__name__.startswith("cython"):
                    self._visit(getattr(value, "__self__", None), False, depth)
            return self._opaque(value)
        parts, rebuild = found
        self._room -= len(parts)
        self.key.append((kind, *parts))
        new = {name: self._visit(part, lift, depth) for name, part in parts.items()}
        if self._stand_ins and any(new[name] is not part for name, part in parts.items()):
            return rebuild(new)
        return value

    def _parts(self, value: Any, depth: int) -> tuple[Parts, Callable[[Parts], Any]] | None:
        """Return what a value holds, and what makes one like it from other parts."""
        kind = type(value)
        if kind is types.FunctionType:
            return self._function(value) if is_users(value) else None
        if kind is types.CellType:
            try:
                return {0: value.cell_contents}, lambda new: types.CellType(new[0])
            except ValueError:  # it is empty
                return None
        if kind in (tuple, list) or (isinstance(value, tuple) and hasattr(kind, "_make")):
            if kind not in (tuple, list):
                self._visit(self._members(kind), False, depth)
                self.closed &= not hasattr(value, "__dict__")
            parts = dict(enumerate(value[: self._room + 1]))
            return parts, lambda new: getattr(kind, "_make", kind)(new.values())
        if kind is dict:
            plain = len(value) <= self._room and {*map(type, value)} <= {str, int}
            return (value, dict) if plain else None
        if kind is types.MethodType:
            return {0: value.__func__, 1: value.__self__}, lambda new: kind(*new.values())
        if kind is functools.partial:
            parts = {0: value.func, 1: value.args, 2: value.keywords}
            return parts, lambda new: kind(new[0], *new[1], **new[2])
        if kind in (staticmethod, property):
            return {0: value.fget if kind is property else value.__func__}, lambda new: kind(new[0])
        if kind is types.ModuleType:
            self.closed &= "__getattr__" not in vars(value) or _is_library(value.__name__)
            return self._named(vars(value)), lambda new: types.SimpleNamespace(**new)
        if kind is type and not _is_library(value.__module__):
            members = self._members(value, "__init__", "__new__", "__setattr__")
            return members, lambda new: types.SimpleNamespace(**new)
        is_open = kind is types.SimpleNamespace or not _is_library(kind.__module__)
        if not is_open or isinstance(value, type) or not hasattr(value, "__dict__"):
            return None
        if self._shared is None:
            self._visit(self._members(kind), False, depth)
        by_name = self._shared is None and not (is_dataclass(kind) or kind is types.SimpleNamespace)
        return self._named(vars(value)) if by_name else vars(value), functools.partial(_like, value)

    def _function(self, function: types.FunctionType) -> tuple[Parts, Callable[[Parts], Any]]:
        code, scope = function.__code__, function.__globals__
        variables, attributes, closed = _names(code)
        self.closed &= closed
        self.attributes |= attributes
        self.key.append((code, code.co_filename, self._shared is None or id(scope)))
        parts: Parts = dict(enumerate(function.__closure__ or ()))
        for name in variables if self._shared is None else ():
            if name in (found := scope if name in scope else vars(builtins)):
                parts[name] = found[name]
        extras = {name: held for name in _HELD if (held := getattr(function, name))}

        def rebuild(new: Parts) -> Any:
            cells = tuple(new[k] for k in range(len(code.co_freevars)))
            changed = {name: new[name] for name in variables if name in new}
            twin = types.FunctionType(code, scope | changed if changed else scope, closure=cells)
            for name in extras:
                setattr(twin, name, new[name])
            return twin

        return parts | extras, rebuild

    def _named(self, space: Mapping[str, Any]) -> Parts:
        self._n_named = len(self.attributes) if self._n_named < 0 else self._n_named
        return {name: space[name] for name in self.attributes if name in space}

    def _members(self, kind: type, *special: str) -> Parts:
        """Return what code names of a class. Other special methods are called without a name."""
        space: Parts = {}
        for base in reversed(kind.__mro__):
            space |= {} if base in (object, tuple, types.SimpleNamespace) else vars(base)
        # What a decorator has written reads only the fields, and all of those are looked at.
        is_record = "__dataclass_fields__" in space or "_fields" in space
        called = [*special, "__call__", *(() if is_record else ("__repr__", "__str__"))]
        known = {*called, *_UNCALLED, *(("__repr__", "__eq__", "__hash__") if is_record else ())}
        self.closed &= not any(
            n.startswith("__") and callable(space[n]) for n in space.keys() - known
        )
        return {name: space[name] for name in called if name in space} | self._named(space)


def _is_library(module: Any) -> bool:
    package = str(module).partition(".")[0]
    return package in LIBRARIES or package == "levysde"


def _like(instance: Any, attributes: Parts) -> Any:
    twin = copy.copy(instance)
    if twin is instance:
        raise TypeError(f"a {type(instance).__name__} can't be copied")
    vars(twin).update(attributes)
    return twin
