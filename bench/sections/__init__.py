"""The benchmark's sections. Each file here is one, with a function ``measure(settings)``.

It returns Markdown, which goes between the marker comments that bear the file's name, on whichever
page has them.
"""

import ast
import importlib
from pathlib import Path

from bench.pages import conditions
from bench.timing import Settings


class Skipped(Exception):
    """The section can't be measured here, for the reason given."""


class Disagreement(Exception):
    """Two programs did not do the same work, so their times can't be compared."""


def summaries() -> dict[str, str]:
    """Return the first line of each section's docstring, by name, without importing any."""
    return {
        path.stem: (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]
        for path in sorted(Path(__file__).parent.glob("[!_]*.py"))
    }


def measure(name: str, settings: Settings) -> str:
    text = importlib.import_module(f"{__name__}.{name}").measure(settings)
    return f"{text}\n\n{conditions(name, settings)}"
