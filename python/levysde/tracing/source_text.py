"""Shows a function in a repr as the user wrote it."""

import ast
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
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return None
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno
    ]
    if len(found) > 1 and hasattr(code, "co_positions"):  # columns are known from Python 3.11
        starts = {(line, column) for line, _, column, end in code.co_positions() if end}
        found = [node for node in found if any(_holds(node.body, start) for start in starts)]
    return ast.unparse(found[0]) if len(found) == 1 else None


def _holds(node: ast.expr, position: tuple[int | None, int | None]) -> bool:
    return (node.lineno, node.col_offset) <= position < (node.end_lineno, node.end_col_offset)
