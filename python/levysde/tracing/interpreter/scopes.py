"""Global variables, and the built-in functions that look into the frame that calls them."""

import builtins
import types
from typing import Any

from levysde.tracing.interpreter import calls
from levysde.tracing.interpreter.frames import Closure, Frame
from levysde.tracing.interpreter.memory import UNBOUND
from levysde.tracing.reach import names_used

_LAZY_IMPORT = getattr(types, "LazyImportType", None)  # from Python 3.15


def load_global(frame: Frame, name: str) -> Any:
    """Return a global or built-in name's value."""
    scope = frame.function.__globals__
    found: Any = scope[name] if name in scope else getattr(builtins, name, UNBOUND)
    if type(found) is _LAZY_IMPORT:
        found = found.resolve()
    return frame.machine.memory.load(scope, name, found)


def store_global(frame: Frame, name: str, value: Any) -> None:
    """Set a global variable."""
    scope = frame.function.__globals__
    frame.machine.memory.store(scope, name, value, scope.get(name, UNBOUND))


def call(frame: Frame, function: Any, args: list[Any]) -> Any:
    """Return NotImplemented for a function that does not need its caller's frame."""
    if function is eval:
        return _evaluate(frame, *map(frame.machine.memory.read, args))
    if function is exec or function is globals:
        raise TypeError(f"{function.__name__}() is called")
    if (function is locals or function is vars) and not args:
        return _locals(frame)
    if function is super and not args:
        variables = _locals(frame)
        return super(variables["__class__"], variables[frame.function.__code__.co_varnames[0]])
    return NotImplemented


def _locals(frame: Frame) -> dict[str, Any]:
    values = {name: frame.machine.memory.cell_content(v) for name, v in frame.variables.items()}
    return {name: v for name, v in values.items() if v is not UNBOUND and name.isidentifier()}


def _evaluate(frame: Frame, source: Any, scope: Any = None, variables: Any = None) -> Any:
    code = compile(source.strip(), "", "eval") if isinstance(source, str) else source
    if scope is None:
        scope = {name: load_global(frame, name) for name in names_used(code)}
        variables = _locals(frame) if variables is None else variables
    function = Closure(frame.machine, code, {**scope, **(variables or {})})
    return calls.call(frame.machine, function, (), {})
