"""Run the manual's pages and the examples, and write what they print and draw into the manual.

On a page, a block of Python that is followed by a `text` block or by a picture gives those their
content. The gallery is made from examples/. Usage: python tools/illustrate.py [PAGE ...]
"""

import ast
import contextlib
import io
import os
import re
import runpy
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
GALLERY = ROOT / "docs/gallery.md"
# Pictures in other places are drawn by bench/calibrations.
DRAWN_HERE = re.compile(r"\]\((?:tutorial|pictures|gallery)/\w[\w-]*\.png\)")
PAGES = [
    page for page in sorted(ROOT.glob("docs/*.md")) if DRAWN_HERE.search(page.read_text("utf-8"))
]
BLOCK = re.compile(
    r"(?P<fence>^```python\n(?P<code>.*?)^```\n)(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<file>[^)]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)


@contextlib.contextmanager
def in_a_new_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield Path(folder)
        finally:
            os.chdir(ROOT)
            plt.close("all")


def fenced(printed: io.StringIO) -> str:
    return f"\n```text\n{printed.getvalue().rstrip()}\n```\n"


def illustrated(page: Path) -> str:
    namespace: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], namespace)
        if block["picture"]:
            plt.gcf().savefig(page.parent / block["file"], dpi=100, bbox_inches="tight")
        plt.close("all")
        output = fenced(printed) if block["output"] else ""
        return block["fence"] + output + (block["picture"] or "")

    with in_a_new_folder():
        return BLOCK.sub(run, page.read_text("utf-8"))


def exhibit(script: Path) -> str:
    title, _, rest = ast.get_docstring(ast.parse(script.read_text("utf-8"))).partition("\n\n")
    picture = GALLERY.with_suffix("") / f"{script.stem}.png"
    picture.parent.mkdir(exist_ok=True)
    with in_a_new_folder() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(script), run_name="__main__")
        (saved,) = folder.glob("*.png")
        shutil.copy(saved, picture)
    return (
        f"## {script.name}\n\n{title} {rest}".rstrip()
        + f"\n\n![The picture that {script.name} draws](gallery/{picture.name})\n{fenced(printed)}"
    )


def gallery() -> str:
    lead = "# Gallery\n\nEach script in `examples/` draws a picture and checks a known value.\n"
    return "\n".join([lead, *map(exhibit, sorted(ROOT.glob("examples/*.py")))])


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.simplefilter("error")
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        path.write_text(gallery() if path == GALLERY else illustrated(path), "utf-8")
