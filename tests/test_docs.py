"""Runs the examples in the docstrings, the README and the manual, and checks their output."""

import ast
import contextlib
import doctest
import importlib
import io
import pkgutil
import re
import sys
import textwrap
import types
from pathlib import Path

import pytest
from tests.shown_output import require_shown

import levysde as ls

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```+ *(\w*)[^\n]*\n(.*?)^\1```+ *$", re.MULTILINE | re.DOTALL)
# A comment on a statement that prints is its output, unless it is prose.
OUTPUT_IN_COMMENT = re.compile(r"  # ((?:[-\d[({]|True|False|inf\b|nan\b).*|.*\.\.\.)$")

# The examples show figures, which there is no screen for.
pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def docstrings():
    for found in pkgutil.walk_packages(ls.__path__, "levysde."):
        # Importing a build of the core that this CPU lacks would crash.
        if not found.name.startswith("levysde._core") and not found.name.endswith(".__main__"):
            yield from doctest.DocTestFinder().find(importlib.import_module(found.name))
    yield from doctest.DocTestFinder(recurse=False).find(ls)


def blocks(page):
    """Yield each block of Python with the `text` block that follows it, or None.

    The code is moved down, so that a traceback gives the page's own line numbers.
    """
    text = page.read_text(encoding="utf-8")
    for fence in FENCE.finditer(text):
        if fence[2] in ("python", "py"):
            output = FENCE.match(text[fence.end() :].lstrip("\n"))
            shown = output[3] if output and output[2] == "text" else None
            yield "\n" * text.count("\n", 0, fence.start(3)) + textwrap.dedent(fence[3]), shown


def run_page(page, monkeypatch):
    # As in a notebook: `__main__` has no file, so workers get its functions by value.
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    for code, shown in blocks(page):
        output, lines = "", code.split("\n")
        for statement in ast.parse(code, str(page)).body:
            alone = compile(ast.Module([statement], []), str(page), "exec", dont_inherit=True)
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(alone, vars(main))
            output += printed.getvalue()
            comment = OUTPUT_IN_COMMENT.search(lines[statement.end_lineno - 1])
            if comment and printed.getvalue():
                require_shown(comment[1], printed.getvalue(), f"{page.name}:{statement.end_lineno}")
        if shown is not None:
            require_shown(shown, output, f"{page.name}:{len(lines)}")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "docstring", [found for found in docstrings() if found.examples], ids=lambda found: found.name
)
def test_docstring(docstring):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert runner.run(docstring, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(blocks(page))],
    ids=lambda page: page.name,
)
def test_page(page, monkeypatch):
    run_page(page, monkeypatch)


def test_a_fault_in_a_page_is_found_at_its_line(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 0\n```\n```sh\nno code\n```\n- a\n  ```python\n  1 / x\n  ```\n"
    )
    with pytest.raises(ZeroDivisionError) as caught:
        run_page(page, monkeypatch)
    assert caught.traceback[-1].lineno + 1 == 9


@pytest.mark.parametrize(
    ("text", "is_right"),
    [
        ("print(3.8404)  # 3.84039\n```", True),
        ("print(3.841)  # 3.84039\n```", False),
        ("print(2.71e11)  # 2.71e+12\n```", False),
        ("print(7, 'years')  # 7 ...\n```", True),
        ("print(8)  # the number of paths\n```", True),
        ("print('a', 1)\nprint(2.5)\n```\n\n```text\na   1\n2.5\n```", True),
        ("print('a', 1)\nprint(2.5)\n```\n\n```text\na   2\n2.5\n```", False),
        ("print('a', 1)\nprint(2.5)\n```\n\n```text\na   1\n```", False),
    ],
)
def test_shown_output_is_compared(text, is_right, tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(f"```python\n{text}\n")
    with contextlib.nullcontext() if is_right else pytest.raises(AssertionError, match="prints"):
        run_page(page, monkeypatch)


def test_every_make_command_has_a_target():
    targets = re.findall(r"^([\w-]+):.*## ", (ROOT / "Makefile").read_text(), re.MULTILINE)
    named = {
        target
        for page in PAGES
        for target in re.findall(r"(?:`|^)make ([\w-]+)(?=`| +#| [A-Z]|$)", page.read_text(), re.M)
    }
    assert named
    assert named <= set(targets)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: levysde\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(listed) == set(ls.__all__) - {"__version__"}
