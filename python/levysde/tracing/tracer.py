"""Runs a function on symbols."""

import contextlib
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
from levysde.tracing.interpreter.machine import Machine
from levysde.tracing.interpreter.memory import origin_of
from levysde.tracing.interruptions import pass_on_interruption

_STATE = _core.Input.state
_REMEMBERS = Obstacle(
    "reads what an earlier call stored", "Make that a further component of the state"
)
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
    token = ACTIVE.set(trace)
    try:
        nodes, shape = _call(machine, user, state_nodes(graph, dim))
        if machine.memory.wrote_outside:
            _require_no_memory(machine, user, dim)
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
    return Attempt(trace, nodes, shape, list(dict.fromkeys(errors)), machine.memory.wrote_outside)


def _call(machine: Machine, user: UserFunction, state: list[int]) -> tuple[list[int], Shape]:
    trace = machine.trace
    symbols = [Symbol(trace, node) for node in state]
    arguments: list[Any] = symbols
    if user.sizes != (None,):
        machine.state = origin_of(array := symbolic(symbols))
        arguments = user.arguments(array)
    result = machine.evaluate(user.function, Symbol(trace, trace.graph.time()), *arguments)
    if not isinstance(result, np.ndarray):
        nodes, shape = [node_of(trace, result)], ()
    else:
        nodes, shape = [node_of(trace, entry) for entry in result.flat], result.shape
    if machine.failures and nodes:
        fails = functools.reduce(
            functools.partial(apply, "logical_or"), [fails for fails, _ in machine.failures]
        )
        # A zero stays a zero, so that a sparse matrix stays sparse.
        kept = {i for i, node in enumerate(nodes) if trace.graph.constant_value(node) == 0}
        for i in {*range(len(nodes))} - kept or {0}:
            nodes[i] = node_of(trace, apply("where", fails, math.nan, Symbol(trace, nodes[i])))
    return nodes, shape


def _require_no_memory(machine: Machine, user: UserFunction, dim: int) -> None:
    """Call again at another state: the result must not read the first through what was stored."""
    trace, graph = machine.trace, machine.trace.graph
    first: Any = machine.failures, trace.powers
    machine.failures, trace.powers = [], []
    machine.renew()
    with contextlib.suppress(Raised):
        nodes, _ = _call(machine, user, [graph.input(_core.Input.previous, i) for i in range(dim)])
        if any(map(graph.depends_on_state, nodes)):
            trace.give_up(_REMEMBERS)
    machine.failures, trace.powers = first
