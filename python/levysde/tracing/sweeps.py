"""Spares tracing a function again that differs from an earlier one in its numbers alone.

What is repeated is the calls that its trace made on the graph, so the graph is the same, node for
node, as a new trace would give. A function that can read something opaque is always traced.
"""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

from levysde import _core
from levysde.graph.trace import Trace
from levysde.graph.watched import Entry, Journal, repeat
from levysde.tracing.calling import UserFunction
from levysde.tracing.reach import Reach
from levysde.tracing.tracer import Attempt, run_on_symbols


class _Recording(NamedTuple):
    """`fixed` has the place and the fingerprint of each number that was not watched."""

    entries: list[Entry]
    watched: list[int]
    fixed: set[tuple[int, object]]
    attempt: Attempt
    has_tables: bool


@dataclasses.dataclass
class _Sweep:
    """`first` has the fingerprints of the first numbers, and `varying` the places that changed."""

    first: list[object]
    varying: frozenset[int] = frozenset()
    misses: int = 0  # in a row
    recording: _Recording | None = None
    last: tuple[list[object], dict[Any, Any]] | None = None  # fingerprints, and `Attempt.passed`


@functools.lru_cache(maxsize=32)
def _sweep(key: object) -> _Sweep:
    return _Sweep([])


def trace_or_repeat(
    graph: _core.Graph, user: UserFunction, times: Sequence[float], dim: int
) -> Attempt:
    """As `run_on_symbols`. The second trace of a function is recorded, and serves from then on."""
    reach = Reach(user.function)
    if not reach.closed:
        return run_on_symbols(graph, user, times, dim)
    key, marks = (user.name, user.sizes, *reach.key), reach.marks()
    sweep = _sweep(key)
    sweep.first = sweep.first or marks
    passed = last[1] if (last := sweep.last) and last[0] == marks else {}
    sweep.last = marks, passed
    if (kept := sweep.recording) and _repeated(kept, graph, reach.numbers, marks):
        sweep.misses = 0
        return _on(graph, kept.attempt, passed)
    sweep.misses += 1
    sweep.varying |= {k for k, mark in enumerate(marks) if mark != sweep.first[k]}
    # Ever more seldom, since a number that sets the formula's shape spoils each recording.
    before = copy.copy(graph) if sweep.misses > 1 and sweep.misses.bit_count() == 1 else None
    attempt = run_on_symbols(graph, user, times, dim)
    if attempt.trace.obstacle or attempt.has_effects:
        return attempt
    attempt = attempt._replace(passed=passed)
    if before:
        watched = sorted(sweep.varying)
        with contextlib.suppress(TypeError):  # no twin can be made
            journal = Journal(before)
            twin = Reach(user.function, {k: journal.watch(reach.numbers[k]) for k in watched}).twin
            again = run_on_symbols(cast(Any, journal), user._replace(function=twin), times, dim)
            if not journal.spoiled and _outcome(again, before) == _outcome(attempt, graph):
                fixed = {(k, mark) for k, mark in enumerate(marks) if k not in watched}
                bare = _on(_core.Graph(), attempt)  # the run's graph may hold the user's data
                has_tables = any(entry.function == "call" for entry in journal.entries)
                sweep.recording = _Recording(journal.entries, watched, fixed, bare, has_tables)
    return attempt


def _repeated(kept: _Recording, graph: _core.Graph, numbers: Any, marks: list[object]) -> bool:
    if not kept.fixed.issubset(enumerate(marks)):
        return False
    values = [numbers[k] for k in kept.watched]
    # A new trace has tables of its own, so it could not go on from a repeat that has failed.
    if kept.has_tables and not repeat(kept.entries, copy.copy(graph), values[:]):
        return False
    return repeat(kept.entries, graph, values)


def _on(graph: _core.Graph, attempt: Attempt, passed: Any = None) -> Attempt:
    """Return the attempt for another graph that has the same nodes."""
    old, new = attempt.trace, Trace(graph, ())
    new.comparisons, new.resets, new.averages = old.comparisons, old.resets, old.averages
    return Attempt(new, attempt.nodes[:], *attempt[2:-1], passed)


def _outcome(attempt: Attempt, graph: _core.Graph) -> Any:
    """Return all that a trace has found, which watching its numbers must not have changed."""
    trace, made = attempt.trace, range(max(attempt.nodes, default=0) + 1)
    nodes = [(graph.describe(k), repr(graph.constant_value(k))) for k in made]
    return attempt[1:-1], nodes, trace.obstacle, trace.comparisons, trace.resets, trace.averages
