"""Traces the state spaces of a fit once, with a leaf for each number in which they differ."""

import contextlib
import copy
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.filtering.observation import Inputs
from levysde.inference.filtering.problem import Problem, TracedSpace
from levysde.inference.filtering.state_space import StateSpace
from levysde.model.coefficients import evaluate
from levysde.model.template import Lifting, all_nodes

_CHECKED_ROWS = 16


class SpaceTemplate:
    """As `model.template.Template`. Rules and Python calls hold numbers that it can't replace."""

    def __init__(
        self, first: Callable[[], StateSpace], second: Callable[[], StateSpace], plain: Problem
    ) -> None:
        """`plain` is of the second space, traced as it is."""
        self._traced: TracedSpace | None = None
        model, span = plain.model, plain.model.t_span
        if model.rules or model.has_delays or model.backend != "compiled":
            return
        with contextlib.suppress(ValueError, TypeError, ArithmeticError):
            parts = operator.attrgetter("sde", "observe")
            self._lifting = Lifting(lambda: parts(first()), parts(second()))
            space = first()
            lifted = copy.copy(space)
            lifted.sde, lifted.observe = self._lifting.twin
            traced = TracedSpace(lifted, span, plain.traced.inputs, space.observe)
            other = second()
            numbers = self._lifting.numbers(other.sde, other.observe)
            if numbers is not None and traced.model.backend == "compiled":
                found = _formulae(traced.with_numbers(numbers, other), plain)
                if np.allclose(found, _formulae(plain.traced, plain), 1e-9, 0, True):
                    self._traced = traced

    def __call__(self, space: StateSpace, span: tuple[float, float], inputs: Inputs) -> TracedSpace:
        if self._traced and self._traced.model.t_span == span:
            numbers = self._lifting.numbers(space.sde, space.observe)
            if numbers is not None:
                return self._traced.with_numbers(numbers, space)
        return TracedSpace(space, span, inputs)


def _formulae(traced: TracedSpace, problem: Problem) -> FloatArray:
    """Return the coefficients and the observation's parameters, at some rows and states."""
    model, seen = traced.model, traced.observation
    rows = np.linspace(0, len(problem) - 1, _CHECKED_ROWS).astype(int)
    x = np.resize(problem.model.points.states, (len(rows), model.dim))
    values = seen.values(problem.record.t, problem.inputs, problem.record.x)[rows]
    laws: Any = seen.laws()([*x.T, *x[::-1].T, *values.T])
    own = evaluate(model, all_nodes(model), problem.record.t[rows], x)
    return np.vstack([own.T, *(given for _, given in laws)])
