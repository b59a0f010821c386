"""The short tables that results print as."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real

_MOST_ROWS = 16


def cell(value: object) -> str:
    """A value as a table shows it: counts in full, other numbers to four digits."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return f"{float(value):.4g}"


def table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    notes: Iterable[str] = (),
    *,
    most_rows: int = _MOST_ROWS,
) -> str:
    """A title, aligned columns and a line per note.

    A column of text is flush left and any other flush right. The middle of a table longer than
    `most_rows` is left out.
    """
    body = list(rows)
    is_text = [all(isinstance(row[i], str) for row in body) for i in range(len(header))]
    lines = [[cell(value) for value in row] for row in body]
    if len(lines) > most_rows:
        lines[most_rows // 2 : -(most_rows // 2)] = [["..."] * len(header)]
    lines.insert(0, list(header))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]

    def aligned(line: Sequence[str]) -> str:
        return "  ".join(
            text.ljust(width) if left else text.rjust(width)
            for text, width, left in zip(line, widths, is_text, strict=True)
        )

    return "\n".join([title, *(f"  {aligned(line)}".rstrip() for line in lines), *notes])
