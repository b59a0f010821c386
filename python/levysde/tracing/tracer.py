"""Runs a function on symbols."""

import dis
import functools
import math
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde.graph.symbols import Symbol, apply, node_of, symbolic
from levysde.graph.trace import ACTIVE, Obstacle, Raised, Trace
from levysde.tracing.calling import Shape, UserFunction
from levysde.tracing.interpreter import history
from levysde.tracing.interpreter.machine import Machine
from levysde.tracing.interpreter.memory import REMEMBERS, origin_of
from levysde.tracing.interruptions import pass_on_interruption

_STATE = _core.Input.state
# Python's own complaints about a branch that has no value, as against an error that is meant.
_NO_VALUE = (ArithmeticError, NameError, TypeError)


class Attempt(NamedTuple):
    """The nodes of a function's result in row-major order, unless ``trace.obstacle`` is set.

    They are NaN on a branch that raises. `errors` say what such branches raise, and where.
    """

    trace: Trace
    nodes: list[int]
    shape: Shape
    errors: list[str]
    has_effects: bool
    remembers: bool  # whether the result may depend on what an earlier call stored
    # If it is known to be pure, the samples at which it has passed the probes, by their points.
    passed: dict[Any, Any] | None = None


def state_nodes(graph: _core.Graph, dim: int) -> list[int]:
    """Return the nodes of the state's components."""
    return [graph.input(_STATE, i) for i in range(dim)]


def never_returns(code: types.CodeType | None) -> bool:
    """Whether the code is an endless loop, which no probe would come back from."""
    return bool(code and not any("RETURN" in step.opname for step in dis.get_instructions(code)))


def run_on_symbols(
    graph: _core.Graph, user: UserFunction, times: Sequence[float], dim: int
) -> Attempt:
    """Add the function's arithmetic to the graph. Nothing has checked the result yet."""
    trace = Trace(graph, times)
    machine = Machine(trace)
    nodes: list[int] = []
    shape: Shape = ()
    remembers = False
    token = ACTIVE.set(trace)
    try:
        nodes, shape = _call(machine, user, state_nodes(graph, dim))
        _mark_failures(machine, nodes)
        remembers = machine.memory.wrote_outside and _remembers(machine, user, dim)
    except Raised as raised:  # If the fault is the function's, it comes again on floats.
        trace.obstacle = Obstacle.of(raised.error)._replace(place=raised.place)
    except Exception as error:
        pass_on_interruption(error)
        trace.obstacle = trace.obstacle or Obstacle.of(error)
    finally:
        ACTIVE.reset(token)
    errors = [
        f"{type(raised.error).__name__} at {raised.place}"
        for _, raised in machine.failures
        if not isinstance(raised.error, _NO_VALUE)
    ]
    wrote = machine.memory.wrote_outside
    return Attempt(trace, nodes, shape, list(dict.fromkeys(errors)), wrote, remembers)


def _call(machine: Machine, user: UserFunction, state: list[int]) -> tuple[list[int], Shape]:
    trace = machine.trace
    symbols = [Symbol(trace, node) for node in state]
    arguments: list[Any] = symbols
    if user.sizes != (None,):
        machine.state = origin_of(array := symbolic(symbols))
        arguments = user.arguments(array)
    result = machine.evaluate(user.function, Symbol(trace, trace.graph.time()), *arguments)
    if not isinstance(result, np.ndarray):
        return [node_of(trace, result)], ()
    return [node_of(trace, entry) for entry in result.flat], result.shape


def _mark_failures(machine: Machine, nodes: list[int]) -> None:
    trace = machine.trace
    if machine.failures and nodes:
        fails = functools.reduce(
            functools.partial(apply, "logical_or"), [fails for fails, _ in machine.failures]
        )
        # A zero stays a zero, so that a sparse matrix stays sparse.
        kept = {i for i, node in enumerate(nodes) if trace.graph.constant_value(node) == 0}
        for i in {*range(len(nodes))} - kept or {0}:
            nodes[i] = node_of(trace, apply("where", fails, math.nan, Symbol(trace, nodes[i])))


def _remembers(machine: Machine, user: UserFunction, dim: int) -> bool:
    """Call again to see what changes, and then with all of that unknown, at another state.

    Only a cache, which compares its arguments with stored ones, stays compiled if that matters.
    """
    trace, graph, memory = machine.trace, machine.trace.graph, machine.memory
    first: Any = machine.failures, trace.powers, trace.comparisons
    machine.failures, trace.powers, trace.comparisons = [], [], {}
    try:
        earlier = memory.end_call()
        machine.renew()
        _call(machine, user, state := state_nodes(graph, dim))
        counts = history.forget(memory, earlier, Symbol(trace, state[0]))
        machine.renew()
        nodes, _ = _call(machine, user, [graph.input(_core.Input.previous, i) for i in range(dim)])
        remembers = any(map(graph.depends_on_state, nodes))
        is_cache = not counts and any(
            name in ("equal", "not_equal")
            and sum(map(graph.depends_on_state, sides)) == 1
            and all(graph.constant_value(side) is None for side in sides)
            for sides, name in trace.comparisons.items()
        )
    except (Exception, Raised) as error:
        pass_on_interruption(error)
        remembers, is_cache = True, False
    if remembers and not is_cache:
        trace.obstacle = REMEMBERS._replace(place=trace.obstacle.place if trace.obstacle else "")
    machine.failures, trace.powers, trace.comparisons = first
    return remembers
