"""Tables in Markdown, padded so that they also read well in a terminal."""

import math
from collections.abc import Iterable, Sequence


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    value = float(f"{value:.3g}")
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def _text(cell: object) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, bool):
        return "yes" if cell else "**no**"
    if isinstance(cell, float):
        return figure(cell)
    return f"{cell:,}" if isinstance(cell, int) else str(cell).replace("|", r"\|")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Columns that hold numbers are aligned to the right."""
    rows = list(rows)
    columns = []
    for title, *cells in zip(header, *rows, strict=True):
        texts = [_text(cell) for cell in (title, *cells)]
        width = max(3, *map(len, texts))
        numeric = any(isinstance(c, int | float) and not isinstance(c, bool) for c in cells)
        padded = [text.rjust(width) if numeric else text.ljust(width) for text in texts]
        columns.append([padded[0], "-" * (width - 1) + (":" if numeric else "-"), *padded[1:]])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))
