"""Compiles a run's steps with LLVM, once that repays its cost. The bits stay the same."""

import collections
import functools
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from levysde import _core
from levysde._host.threads import in_thread
from levysde.tracing.interruptions import pass_on_interruption

if TYPE_CHECKING:
    from levysde.engine.machine_code.compiler import Compiled

# The width, whether it runs along time, and the lines: see cpp/.../engine/machine_code.hpp.
Listing: TypeAlias = tuple[int, bool, tuple[tuple[str, tuple[int, ...]], ...]]

# Rough costs in seconds. They decide only when to compile.
_INTERPRETED_STEP = 60e-9
_INTERPRETED_INSTRUCTION = 2.5e-9
_INTERPRETED_LANE = 0.12e-9
_LOADING_LLVM = 0.1
_COMPILING = 0.015
_COMPILING_LINE = 1e-4
_NOT_WORTH_A_LOOK = 3e-4
_MOST_INSTRUCTIONS = 4000  # LLVM can't be interrupted, and takes seconds beyond this
_WORTH_SCALAR_CODE = 256  # steps
_MOST_SCALAR_INSTRUCTIONS = 500  # a longer tape takes its lanes from the components
_KEPT = 64

# By listing, the most recently used last: its code, or the time spent so far without any.
_known: collections.OrderedDict[Listing, "Compiled | float"] = collections.OrderedDict()


def setting() -> str:
    """Return ``LEVYSDE_JIT``: auto, on or off."""
    value = os.environ.get("LEVYSDE_JIT", "").strip().lower() or "auto"
    if value not in ("auto", "on", "off"):
        raise ValueError(
            f"LEVYSDE_JIT must be auto, on or off, got {value!r}. Correct it or unset it."
        )
    return value


def offer(run: _core.Run, n_steps: int, pace: float = 0.0) -> bool:
    """Give the run machine code if that pays over so many steps. Return whether that is settled.

    `pace` is the seconds that a step has been seen to take.
    """
    choice, instructions = setting(), run.instructions()
    if run.calls_back() or instructions > _MOST_INSTRUCTIONS:
        return True
    if n_steps >= _WORTH_SCALAR_CODE and instructions <= _MOST_SCALAR_INSTRUCTIONS:
        run.use_scalar_code()
    if choice == "off":
        return n_steps >= _WORTH_SCALAR_CODE
    per_instruction = _INTERPRETED_INSTRUCTION + run.n_live() * _INTERPRETED_LANE
    seconds = n_steps * max(pace, _INTERPRETED_STEP + instructions * per_instruction)
    if choice == "auto" and seconds < _NOT_WORTH_A_LOOK:
        return False

    listings: list[Listing] = run.listings()
    # Taken out and put back, so that another thread can't come between a test and its use.
    found = {listing: _known.pop(listing, 0.0) for listing in dict.fromkeys(listings)}
    try:
        missing = {listing: spent for listing, spent in found.items() if isinstance(spent, float)}
        # Many short runs of one shape, as in a sweep, add up to a long one.
        spent = seconds + min(missing.values(), default=0.0)
        if missing and choice == "auto" and spent < _cost(list(missing)):
            found.update(dict.fromkeys(missing, spent))
            return False
        if missing:
            made = _compile(list(missing), required=choice == "on")
            if not made:
                return True
            found.update(made)
        codes = [code for listing in listings if not isinstance(code := found[listing], float)]
        run.use_machine_code([code.address for code in codes], codes)
        return True
    finally:
        _known.update(found)
        for oldest in list(_known)[:-_KEPT]:
            _known.pop(oldest, None)


def _cost(listings: list[Listing]) -> float:
    loading = 0.0 if "llvmlite.binding" in sys.modules else _LOADING_LLVM
    packets = [len(lines) * max(width // _core.LANES, 1) for width, _, lines in listings]
    return loading + sum(_COMPILING + _COMPILING_LINE * count for count in packets)


def _compile(listings: list[Listing], *, required: bool) -> "dict[Listing, Compiled]":
    """Return the listings' code, or nothing if it can't be made: the interpreter then goes on."""

    def attempt() -> "dict[Listing, Compiled] | str":
        if isinstance(compile_listing := _load(), str):
            return compile_listing
        try:
            return {listing: compile_listing(listing) for listing in listings}
        except Exception as error:  # such as a version of LLVM that reads our text differently
            return str(error)

    # llvmlite would take a timer's TimeoutError for its own failure, and free half-made objects.
    try:
        made = in_thread(attempt, daemon=False)
    except RuntimeError as error:  # no thread can be started
        pass_on_interruption(error)
        made = str(error)
    if isinstance(made, str) and required:
        raise ImportError(
            f"LEVYSDE_JIT is on, but machine code can't be made here ({made}). "
            "Install llvmlite, or unset LEVYSDE_JIT."
        )
    return {} if isinstance(made, str) else made


@functools.cache
def _load() -> "Callable[[Listing], Compiled] | str":
    try:
        from levysde.engine.machine_code import compiler

        compiler.prepare()
    except Exception as error:  # no llvmlite that works, or executable memory is refused
        return str(error)
    return compiler.compile_listing
