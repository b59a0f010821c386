"""Shows a function in a repr as the user wrote it."""

import ast
import dis
import linecache
import types

_MAX_LENGTH = 120


def show_function(function: object) -> str:
    """Return a function's name, or the text of a lambda where its source can be found."""
    name = getattr(function, "__name__", None)
    if name == "<lambda>" and isinstance(function, types.FunctionType):
        text = _lambda_text(function.__code__) or name
        return text if len(text) <= _MAX_LENGTH else text[: _MAX_LENGTH - 3] + "..."
    return name if isinstance(name, str) else repr(function)


def _lambda_text(code: types.CodeType) -> str | None:
    """The file may have been edited, so its text counts only if it does what the code does."""
    linecache.checkcache(code.co_filename)
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
        found = {
            ast.unparse(node)
            for node in ast.walk(tree)
            if isinstance(node, ast.Lambda)
            and node.lineno == code.co_firstlineno
            and _outline(code) in _outline(compile(ast.Expression(node), "", "eval"))
        }
    except (SyntaxError, ValueError):
        return None
    return found.pop() if len(found) == 1 else None


def _outline(code: types.CodeType) -> list[object]:
    """The names, constants and operators in order, which do not depend on the enclosing scopes."""
    outline: list[object] = []
    for instruction in dis.get_instructions(code):
        name, value = instruction.opname, instruction.argval
        if isinstance(value, types.CodeType):
            outline.append(_outline(value))
        elif name.startswith(("BINARY", "UNARY", "COMPARE")):
            outline.append((name, instruction.arg))
        elif name.startswith("LOAD") and name != "LOAD_CLOSURE" and "<" not in str(value):
            # Python 3.10 loads an inner function's name too, and 3.13 two variables at once.
            outline += value if name.count("LOAD") == 2 else [value]
    return outline
