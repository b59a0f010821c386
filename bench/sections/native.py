"""The stages of a step, timed by the standalone C++ binaries."""

import subprocess
from pathlib import Path

from bench.sections import Skipped
from bench.sections.instruction_sets import WIDEST_FIRST
from bench.timing import Settings


def _binaries(build: Path) -> list[Path]:
    candidates = (build / "bench" / f"levysde_bench_{name}" for name in WIDEST_FIRST)
    return [path for path in candidates if path.is_file()]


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
    return "\n".join([*rows, "", *notes]).strip()
