"""Copies the best and the worst row of each comparison from the manual into the README."""

from bench import pages
from bench.tables import table

README = pages.ROOT / "README.md"
# For each section, its work, and the column that has a hand-written loop's time over ours.
COMPARISONS = {
    "many_paths": ("many paths", "times as fast as numba"),
    "one_path": ("one long path", "times as fast as numba"),
    "paths": ("events and barriers", "times as fast as numba"),
    "adaptive": ("steps to a tolerance", "numba Heun, times that"),
    "memory": ("delays and mean fields", "times as fast"),
    "escapes": ("rare escapes", "to the same error"),
    "filters": ("particle filters", "numba / ours"),
    "fields": ("fields and networks", "times as fast"),
    "large_systems": ("lattices and dense systems", "times as fast"),
}


def ratios(text: str, column: str) -> list[tuple[float, str]]:
    """Return each figure in the columns with this title, and the name of its row."""
    found, place, subject = [], None, ""
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.strip("|").split(" | ")]
        if not line.startswith("|"):
            place = None
        elif column in cells:
            place = cells.index(column)
        elif place is not None and cells[place][0].isdigit():
            name = cells[0].replace("the same", subject)
            subject = name.partition(", ")[0]
            found.append((float(cells[place].replace(",", "")), name))
    return found


def summary() -> str:
    rows = []
    for name, (work, column) in COMPARISONS.items():
        if found := ratios(pages.read(name), column):
            rows.append((work, *max(found), *min(found)))
    return table(("work", "best", "in", "worst", "in"), rows)


def write() -> None:
    README.write_text(pages.rewritten(README.read_text("utf-8"), "headline", summary()), "utf-8")


if __name__ == "__main__":
    write()
