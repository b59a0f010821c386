"""Time levysde against other ways to do the same work, and write the manual's tables."""

import argparse
import multiprocessing
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields
from pathlib import Path

from bench import headline, pages, sections
from bench.timing import Settings


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1, got {text!r}")
    return int(text)


def _parse() -> argparse.Namespace:
    known = sections.summaries()
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {name:<18}{text}" for name, text in known.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="run these alone (default: all)")
    add("--rows", nargs="+", default=(), metavar="ROW", help="of a comparison, such as lorenz")
    add("--quick", action="store_true", help="an eighth of the sizes, and no second chances")
    add("--cpu-time", action="store_true", help="use CPU time, which a busy machine disturbs less")
    add("--no-peers", dest="peers", action="store_false", help="compare with numba alone")
    add("--threads", type=_positive, default=1, help="in the comparisons (default: 1)")
    add("--repeats", type=_positive, default=5, help="keep the best of so many, 3 or more")
    add("--native", type=Path, metavar="BUILD_DIR", help="where the C++ binaries were built")
    add(
        "--write",
        action=argparse.BooleanOptionalAction,
        help="rewrite the tables in the manual (default: only in a whole run at full size)",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in known]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(known)}.")
    if options.write is None:
        options.write = options.peers and not (options.sections or options.rows or options.quick)
    options.sections = options.sections or list(known)
    return options


def main() -> None:
    options = _parse()
    given = {f.name: getattr(options, f.name) for f in fields(Settings) if f.name in options}
    failed, started = [], time.perf_counter()
    for name in options.sections:
        print(f"\n## {name}\n", flush=True)
        before = time.perf_counter()
        try:
            # In a process of its own, a section finds nothing compiled or running.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                text = pool.submit(sections.measure, name, Settings(**given)).result()
            print(f"{text}\n\n[{time.perf_counter() - before:.0f} s]", flush=True)
            if options.write:
                print(f"Wrote {pages.write(name, text)}.")
                headline.write()
        except sections.Skipped as reason:
            print(f"Skipped: {reason}")
        except Exception:  # the other sections are still worth having
            traceback.print_exc()
            failed.append(name)
    print(f"\nThat took {time.perf_counter() - started:.0f} s.")
    if failed:
        sys.exit(f"These sections failed, and were not written: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
