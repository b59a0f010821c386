"""The stages of a step, timed by the standalone C++ binaries, and the whole call from Python."""

import subprocess
from pathlib import Path

import levysde as ls
from bench.sections import Skipped
from bench.sections.instruction_sets import WIDEST_FIRST
from bench.timing import Settings
from bench.workloads import EXAMPLE1_WORK, example1, simulate


def _binaries(build: Path) -> list[Path]:
    candidates = (build / "bench" / f"levysde_bench_{name}" for name in WIDEST_FIRST)
    return [path for path in candidates if path.is_file()]


def _whole_call(rows: list[str], settings: Settings) -> list[str]:
    """Compare `simulate` itself with the bits of the build that it uses, on one thread."""
    build = ls.info()["instruction_set"]
    cells = ([cell.strip() for cell in row.split("|")[1:4]] for row in rows)
    bits = [float(ns.split()[0]) for name, threads, ns in cells if (name, threads) == (build, "1")]
    if not bits:
        return []
    work = EXAMPLE1_WORK.scaled(8)  # enough to earn machine code, even in a quick run
    (seconds,) = settings.best({build: lambda: simulate(example1(), work, seed=1)}).values()
    ns = 1e9 * seconds / work.path_steps
    return [
        f"A call of `simulate` from Python, with machine code and set-up, takes {ns:.2f} "
        f"({ns / bits[0]:.1f}) with {build} on one thread."
    ]


def measure(settings: Settings) -> str:
    """Join the binaries' tables, and put what else they print below."""
    if settings.native is None:
        raise Skipped("pass --native BUILD_DIR.")
    if not (binaries := _binaries(settings.native)):
        raise FileNotFoundError(
            f"There is no binary in {settings.native / 'bench'}. Configure with "
            "-DLEVYSDE_BENCH=ON and build the target levysde_bench."
        )
    options = ["--quick"] * settings.quick + ["--cpu-time"] * settings.cpu_time
    rows: list[str] = []
    notes: list[str] = []
    for binary in binaries:
        command = [binary.resolve(), *options]
        lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        own_rows = [line for line in lines.splitlines() if line.startswith("|")]
        rows += own_rows[2:] if rows else own_rows
        notes += [line for line in lines.splitlines() if line and line not in own_rows + notes]
    notes += _whole_call(rows, settings)
    return "\n".join([*rows, "", *notes]).strip()
