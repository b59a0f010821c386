"""Traces functions that ask for `past` or `mean`.

They are traced and checked with stand-ins that return made-up numbers. In the graph each of those
carries a marker, which then gives way to the real thing. A function that can't be compiled takes
the answers as further arguments instead, and is also run up to each call, for its question.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde import _core
from levysde.graph import symbols
from levysde.graph.trace import Obstacle
from levysde.model.arguments import Extra
from levysde.tracing.backends import Traced
from levysde.tracing.interpreter.joining import all_of

if TYPE_CHECKING:
    from levysde.model.compiled import Model

_MARKER = _core.Marker()
_MEAN = -1.0  # where a marker of the past has its component
_MADE_UP_SHARE, _MADE_UP_BEND = 0.83, 0.03  # well below 1, so that a variance stays positive
_IN_BOTH_ARMS = Obstacle(
    "calls mean in both arms of a branch on the state", "Call it before the branch"
)


def trace_requests(
    model: Model,
    name: str,
    function: Callable[..., Any],
    asked: Sequence[str],
    marks: Sequence[Extra],
) -> Traced:
    """Add a function of (t, x), of `marks`, and of the keywords that it has `asked` for."""
    start = model.points.states[0, 0] if model.scalar else model.points.states[0]
    traced = model.trace(name, _with_stand_ins(function, asked, start), extras=marks)
    if traced.backend != "compiled":
        with model.without_advice():
            return _trace_by_replay(model, name, function, asked, marks)
    answers: dict[int, int] = {}
    for marked, (_, question, is_asked, which, _) in _MARKER.find(model.graph, traced.nodes):
        value, guard = model.exprs(model.graph.substitute([question, is_asked], answers))
        i = int(model.graph.constant_value(which) or 0)
        found = model.crowd.mean(name, value) if i < 0 else model.history.at(name, value, guard, i)
        answers[marked] = model.node(found)
    return traced._replace(nodes=model.graph.substitute(traced.nodes, answers))


def _with_stand_ins(
    function: Callable[..., Any], asked: Sequence[str], start: Any
) -> Callable[..., Any]:
    def asking(t: Any, x: Any, *marks: Any) -> Any:
        stand_ins = _StandIns(t, x, start)
        return function(t, x, *marks, **{name: getattr(stand_ins, name) for name in asked})

    vars(asking)["__wrapped__"] = function
    return asking


class _StandIns:
    def __init__(self, t: Any, x: Any, start: Any) -> None:
        self._t, self._x, self._start = t, np.array(x) if np.ndim(x) else x, start
        self._trace = symbols.trace_of(t)
        self._averaged: list[tuple[dict[int, bool], int]] = []

    def past(self, s: Any) -> Any:
        """Return a point between the start and the state, which is as likely to be allowed."""
        if np.ndim(s):
            return _array([self.past(each) for each in s])
        share = 0.5 + 0.4 * np.sin(self._t + 2 * s)
        value = self._start + share * (self._x - self._start)
        if self._trace is None:
            return value
        if np.ndim(value) == 0:
            return self._marked(value, s, 0)
        return _array([self._marked(entry, s, i) for i, entry in enumerate(value)])

    def mean(self, value: Any) -> Any:
        if self._trace is None:
            value = np.asarray(value)[()]
            if np.iscomplexobj(value):
                return _made_up_mean(value.real) + 1j * _made_up_mean(value.imag)
            return _made_up_mean(value)
        if np.ndim(value):
            return _array([self.mean(entry) for entry in value])
        if isinstance(value, symbols.Complex | complex):
            return symbols.Complex(self.mean(value.real), self.mean(value.imag))
        # Python may copy the end of a function into both arms: mean(a if c else b) would then
        # look like mean(a) if c else mean(b).
        trace, node = self._trace, symbols.node_of(self._trace, value)
        facts = {c: so for c, so in (trace.facts or {}).items() if trace.graph.depends_on_input(c)}
        for others, other in self._averaged:
            if other != node and any(others.get(c, so) != so for c, so in facts.items()):
                trace.give_up(_IN_BOTH_ARMS)
        self._averaged.append((facts, node))
        return self._marked(_made_up_mean(value), value, _MEAN)

    def _marked(self, value: Any, question: Any, which: float) -> Any:
        trace = self._trace
        assert trace is not None
        is_asked = all_of(trace, (trace.facts or {}).items())
        # With the state among its arguments, it is not taken for a constant.
        arguments = value, question, is_asked, which, symbols.plain(self._x).flat[0]
        nodes = [symbols.node_of(trace, argument) for argument in arguments]
        return symbols.Symbol(trace, trace.graph.call(_MARKER, nodes, 1)[0])


def _made_up_mean(value: Any) -> Any:
    """With a fixed share, a coupling of phases would cancel, and only its rounding be compared."""
    return (_MADE_UP_SHARE + _MADE_UP_BEND * np.tanh(1.0 * value)) * value


def _array(entries: list[Any]) -> Any:
    return symbols.wrap(np.array(entries))


class _Call(NamedTuple):
    """A call of `past` or `mean`. Its `shape` is that of the argument."""

    name: str
    site: tuple[Any, ...]
    shape: tuple[int, ...]
    is_complex: bool


class _Reached(BaseException):
    """Ends a function at the call whose argument is wanted."""


class _Replay:
    """A function whose calls get the `answers` that follow its marks, as real numbers in a row.

    With `until`, it gives the argument of that call.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        asked: Sequence[str],
        calls: list[_Call],
        shapes: list[tuple[int, ...]],
        until: int | None,
    ) -> None:
        self.__wrapped__ = function
        self.asked, self.calls, self.shapes, self.until = asked, calls, shapes, until

    def __call__(self, t: Any, x: Any, *rest: Any) -> Any:
        n_marks = len(rest) - sum(map(math.prod, self.shapes))
        answers, made = list(rest[n_marks:]), list[None]()

        def answer(value: Any) -> Any:
            k = len(made)
            if k == len(self.calls) or self.calls[k].site != _site():
                raise _irregular()
            if k == self.until:
                parts = [np.real(value), np.imag(value)]
                raise _Reached(parts if self.calls[k].is_complex else value)
            made.append(None)
            entries = np.array([answers.pop(0) for _ in range(math.prod(self.shapes[k]))])
            found = symbols.wrap(entries.reshape(self.shapes[k] + entries.shape[1:]))[()]
            return found[0] + 1j * found[1] if self.calls[k].is_complex else found

        try:
            result = self.__wrapped__(t, x, *rest[:n_marks], **dict.fromkeys(self.asked, answer))
        except _Reached as reached:
            return reached.args[0]
        if self.until is not None:
            raise _irregular()
        return result


def _site() -> tuple[Any, ...]:
    """Return the place of the call of the caller."""
    frame = sys._getframe(2)
    code, at = frame.f_code, frame.f_lasti
    return (code.co_name, list(code.co_positions())[at // 2] if sys.version_info >= (3, 11) else at)


def _irregular() -> ValueError:
    return ValueError(
        "A function that can't be compiled must make the same calls of past and mean each time. "
        "Move them out of its branches, or use np.where. For an integral over the past, ask for "
        "fixed lags at once, as in past(t - np.linspace(0, 1, 20)).mean()."
    )


def _find_calls(
    function: Callable[..., Any], asked: Sequence[str], t: float, x: Any, marks: Sequence[Any]
) -> list[_Call]:
    calls, stand_ins = [], _StandIns(t, x, x)

    def noting(name: str) -> Callable[[Any], Any]:
        def note(value: Any) -> Any:
            calls.append(_Call(name, _site(), np.shape(value), np.iscomplexobj(value)))
            return getattr(stand_ins, name)(value)

        return note

    with np.errstate(all="ignore"):
        function(t, x, *marks, **{name: noting(name) for name in asked})
    return calls


def _trace_by_replay(
    model: Model,
    name: str,
    function: Callable[..., Any],
    asked: Sequence[str],
    marks: Sequence[Extra],
) -> Traced:
    times, states = model.points.as_lanes
    start = states[0, 0] if model.scalar else states[:, 0].copy()
    calls = _find_calls(function, asked, times[0], start, [mark.samples[0] for mark in marks])
    extras, shapes = list(marks), list[tuple[int, ...]]()
    for k, call in enumerate(calls):
        replay = _Replay(function, asked, calls, shapes[:], k)
        questions = model.exprs(model.trace(name, replay, extras=extras).nodes)
        samples = model.graph.evaluate(model.on_path(model.nodes(questions), 0), times, states)
        if call.name == "mean":
            found = [model.crowd.mean(name, question) for question in questions]
            shapes.append((2,) * call.is_complex + call.shape)
        else:
            # A lag that Python computes can't be seen to be constant, but the run will check it.
            bounds = [
                lags[0] if np.allclose(lags, lags[0], atol=0) else None for lags in times - samples
            ]
            found = [
                model.history.at(name, s, 1.0, i, bound)
                for s, bound in zip(questions, bounds, strict=True)
                for i in range(model.dim)
            ]
            samples = np.tile(states, (len(questions), 1))
            shapes.append(call.shape + (() if model.scalar else (model.dim,)))
        extras += map(Extra, found, samples)
    return model.trace(name, _Replay(function, asked, calls, shapes, None), extras=extras)
