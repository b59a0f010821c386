"""Hooks for MkDocs: formulae become MathML, which needs no script, and examples get their code."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
EXHIBIT = re.compile(r"^## (\w+\.py)$.*?^```$", re.MULTILINE | re.DOTALL)
SCRIPT = r"""\g<0>

??? example "The script"

    ```{.python}
    --8<-- "examples/\1"
    ```"""


def on_page_markdown(markdown: str, **_: object) -> str:
    return EXHIBIT.sub(SCRIPT, markdown)


def on_page_content(page_html: str, **_: object) -> str:
    return FORMULA.sub(_mathml, page_html)


def _mathml(found: re.Match[str]) -> str:
    display = "block" if found[1] == "div" else "inline"
    return f"<{found[1]}>{convert(html.unescape(found[2]), display=display)}</{found[1]}>"
