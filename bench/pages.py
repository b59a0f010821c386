"""Rewrites the generated parts of the manual."""

import platform
import re
from pathlib import Path

import levysde as ls
from bench.timing import Settings

ROOT = Path(__file__).resolve().parent.parent


def rewritten(page: str, name: str, text: str) -> str:
    """Put the text between ``<!-- begin NAME -->`` and ``<!-- end NAME -->``."""
    before, begin, rest = page.partition(f"<!-- begin {name} -->")
    _, end, after = rest.partition(f"<!-- end {name} -->")
    if not end:
        raise ValueError(f"The page has no place for {name!r}. Add its two marker comments.")
    return f"{before}{begin}\n\n{text}\n\n{end}{after}"


def page_of(name: str) -> Path:
    """Return the one page that shows a section."""
    marker = f"<!-- begin {name} -->"
    found = [page for page in (ROOT / "docs").rglob("*.md") if marker in page.read_text("utf-8")]
    if len(found) != 1:
        raise ValueError(f"One page in docs/ must have {marker}, and {len(found)} do.")
    return found[0]


def read(name: str) -> str:
    page = page_of(name).read_text("utf-8")
    return page.partition(f"<!-- begin {name} -->")[2].partition(f"<!-- end {name} -->")[0]


def write(name: str, text: str) -> Path:
    page = page_of(name)
    page.write_text(rewritten(page.read_text("utf-8"), name, text), "utf-8")
    return page.relative_to(ROOT)


def _cpu_model() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    return found[1].strip() if found else platform.processor() or platform.machine()


def conditions(name: str, settings: Settings) -> str:
    """Say by what command, and on what machine, a section was measured."""
    options = " --quick" * settings.quick + " --cpu-time" * settings.cpu_time
    options += f" --threads {settings.threads}" * (settings.threads > 1)
    info = ls.info()
    line = (
        f"From `python -m bench {name}{options}`, on {_cpu_model()} "
        f"({info['instruction_set']}, {info['threads']} cores)."
    )
    if spreads := settings.unsettled:
        line += f" {len(spreads)} of the times repeated only to within {max(spreads):.0%}."
    return line
