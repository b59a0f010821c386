"""The loop over a function's instructions, with a path for each way through its branches.

A condition that is not known splits a path in two. The path that is furthest behind runs first,
so paths meet again right after an ``if``, and the work stays linear in the length of the code.
"""

import bisect
import dataclasses
import math
from typing import Any

import numpy as np

from levysde.graph.symbols import SCALARS, symbolic, wrap
from levysde.graph.trace import (
    MAX_OPERATIONS,
    TOO_LARGE,
    Facts,
    Obstacle,
    Raised,
    Trace,
    Undecided,
)
from levysde.tracing.interpreter.bytecode import Bytecode, Step, decode
from levysde.tracing.interpreter.calls import call
from levysde.tracing.interpreter.frames import RETURNED, Frame
from levysde.tracing.interpreter.instructions import HANDLERS
from levysde.tracing.interpreter.joining import Join, all_of, join_facts
from levysde.tracing.interpreter.memory import Choice, Heap, Memory
from levysde.tracing.interruptions import pass_on_interruption

_MAX_STEPS = 4_000_000
_MAX_BRANCHES = 20_000
_MAX_OPEN_BRANCHES = 5_000
_MAX_DEPTH = 48
_MAX_OPEN_ROUNDS = 200  # of a while loop, each of which some path may have left it in
_STEPS_PER_CHECK = 1 << 12
_REPEAT = -1.0  # the rank of a path that is about to repeat an instruction
_ENDLESS = "until a condition on {} holds"
_BOUND_IT = "Give it a largest number of rounds, as in `for _ in range(20)` with a break"


class Machine:
    """`failures` are the branches that raise: the condition of each, and what it raises."""

    decode = staticmethod(decode)

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.memory: Memory = Memory(trace)
        self.failures: list[tuple[Any, Raised]] = []
        self.steps = self.branches = self._depth = 0
        self.idle: tuple[float, float] | None = None  # a room, and until which step it may last
        self.state: Any = self  # the array that holds x, once there is one
        trace.facts = {}

    def renew(self) -> None:
        """Allow as much work again."""
        self.steps = self.branches = 0
        self.trace.room = MAX_OPERATIONS

    def evaluate(self, function: Any, *args: Any, **options: Any) -> Any:
        """Return what a function gives, as a number or a new array."""
        result = self.in_turn(lambda _: call(self, function, args, options), self._numbers)
        if type(result) is Choice:
            self.trace.give_up(Obstacle("returns another shape on another branch"))
        return result

    def _numbers(self, result: Any) -> Any:
        result = self.memory.read_all(result)
        if result is None:
            raise Raised(TypeError("nothing is returned"))
        if isinstance(result, SCALARS):
            return result
        array = symbolic(result.toarray() if hasattr(type(result), "tocsr") else result)
        return wrap(np.frompyfunc(self.memory.pick, 1, 1)(array.view(np.ndarray)))

    def in_turn(self, *functions: Any) -> Any:
        """Pass each function's result to the next, with the branches that they ask for."""
        steps = [Step(HANDLERS["APPLY"], function) for function in functions]
        steps.append(Step(HANDLERS["RETURN_VALUE"], None))
        return self.run(Frame(self, Bytecode(steps, {}, "", False), None, {}, [None]))

    def run(self, start: Frame) -> Any:
        """Run a call to its end on every path, and return the joined result."""
        trace = self.trace
        entry, catching = trace.facts or {}, trace.catching
        self._depth += 1
        try:
            if self._depth > _MAX_DEPTH:
                trace.refuse(f"calls itself {_ENDLESS}", _BOUND_IT, list(entry)[-1:])
            frame, escaped = self._follow(start, entry, catching)
        finally:
            self._depth -= 1
            trace.facts, trace.catching = entry, catching
        last = None if frame else escaped.pop()
        for facts, heap, raised in escaped:
            if not catching:
                self.failures.append((all_of(trace, facts.items()), raised))
            elif all_of(trace, list(facts.items())[len(entry) :]):  # the caller branches on it
                last = facts, heap, raised
                break
        if last is not None:
            self.memory.heap = last[1]
            raise last[2]
        assert frame is not None
        return frame.stack[-1]

    def _follow(
        self, frame: Frame | None, entry: Facts, catching: bool
    ) -> tuple[Frame | None, list[tuple[Facts, Heap, Raised]]]:
        assert frame is not None
        trace, program = self.trace, frame.program
        waiting: list[Frame] = []  # the next to run comes last
        escaped: list[tuple[Facts, Heap, Raised]] = []
        while frame is not None and frame.place != RETURNED:
            step, stack = program.steps[frame.place], frame.stack[:]
            if program.catches:
                trace.catching = catching or frame.rescue() is not None
            try:
                self._advance(frame, step, len(waiting))
            except Undecided as undecided:
                frame.stack = stack
                self._split(frame, undecided.node, waiting)
                continue
            except Raised as raised:
                raised.place = raised.place or frame.where()
                if not frame.catch(raised.error):
                    escaped.append((trace.facts or {}, self.memory.share(), raised))
                    frame = None
            except Exception as error:
                self._note(error, frame)
                raise
            if waiting and (frame is None or frame.rank >= waiting[-1].rank):
                frame = self._switch(frame, waiting)
            if frame and not waiting and frame.rank != _REPEAT and not (catching and escaped):
                trace.facts = entry  # the paths that are missing here have failed
        return frame, escaped

    def _advance(self, frame: Frame, step: Step, n_waiting: int) -> None:
        trace = self.trace
        self.steps += 1
        if self.steps % _STEPS_PER_CHECK == 0:
            room, until = self.idle or (None, 0)
            if self.steps > _MAX_STEPS or (room == trace.room and self.steps > until):
                trace.give_up(TOO_LARGE)
        target = step.handler(frame, step.argument)
        if target is None:
            target = frame.place + 1
        elif (
            RETURNED < target <= frame.place
            and n_waiting > _MAX_OPEN_ROUNDS
            and frame.program.steps[target].handler is not HANDLERS["FOR_ITER"]
        ):
            trace.refuse(f"loops {_ENDLESS}", _BOUND_IT, list(trace.facts or ()))
        frame.place = target
        frame.rank = (
            math.inf if target == RETURNED else frame.program.loop_ranks.get(target, target)
        )

    def _split(self, frame: Frame, condition: int, waiting: list[Frame]) -> None:
        trace, facts = self.trace, self.trace.facts or {}
        self.branches += 1
        if self.branches > _MAX_BRANCHES or len(facts) > _MAX_OPEN_BRANCHES:
            trace.give_up(Obstacle("has too many branches to compile", "", frame.where()))
        frame.rank = _REPEAT
        other = dataclasses.replace(frame, stack=frame.stack[:], variables=dict(frame.variables))
        other.facts, other.heap = {**facts, condition: False}, self.memory.share()
        waiting.append(other)
        trace.facts = {**facts, condition: True}

    def _switch(self, frame: Frame | None, waiting: list[Frame]) -> Frame:
        if frame is not None:
            frame.facts, frame.heap = self.trace.facts or {}, self.memory.share()
            bisect.insort(waiting, frame, key=lambda other: -other.rank)
        frame = waiting.pop()
        while waiting and waiting[-1].rank == frame.rank != _REPEAT:
            frame = self._join(waiting.pop(), frame)
        self.memory.share()
        self.trace.facts, self.memory.heap = frame.facts, frame.heap
        return frame

    def _join(self, first: Frame, second: Frame) -> Frame:
        facts, condition, truth = join_facts(self.trace, first.facts, second.facts)
        yes, no = (first, second) if truth else (second, first)
        join = Join(self.memory, condition, yes.heap, no.heap)
        yes.stack = list(map(join, yes.stack, no.stack))
        yes.variables = join.variables(yes.variables, no.variables)
        yes.facts, yes.heap = facts, join.heap()
        return yes

    def _note(self, error: Exception, frame: Frame) -> None:
        """Record why the trace ends, at the innermost line of the user's."""
        pass_on_interruption(error)
        obstacle = self.trace.obstacle or Obstacle.of(error)
        self.trace.obstacle = obstacle._replace(place=obstacle.place or frame.where())
