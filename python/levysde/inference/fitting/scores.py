"""A diffusion's log densities as one formula, and its derivatives in the parameters.

The formula is what the likelihood's own code computes, when it is given symbols for the data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde._core import Input, Op
from levysde.graph.symbols import symbolic
from levysde.inference.fitting import levels
from levysde.inference.fitting.coefficients import Coefficients, Formulae
from levysde.inference.fitting.transitions import Transitions

_MOST_SUBSTEPS = 2  # which every transition takes, if one needs them
_MOST_PARAMETERS = 12
_COMPARISONS = (Op.less, Op.less_equal, Op.equal, Op.not_equal)
_JUMPS = (*_COMPARISONS, Op.sign, Op.copysign, Op.floor, Op.ceil, Op.rint, Op.fmod)
_CORNERS = (Op.absolute, Op.minimum, Op.maximum, Op.signed_power)


class _OnSymbols(Coefficients):
    """Writes formulae where `Coefficients` runs them. `left` is the time that substeps leave."""

    def __init__(self, of: Coefficients, substeps: int) -> None:
        super().__init__(of.formulae, of.numbers, of.sde)
        self._substeps, self.left = substeps, 0.0

    def at(self, write: Callable[..., Any], options: Any, t: Any, *rows: Any) -> Any:
        formulae = self.formulae
        values = [row.flat[0] if isinstance(row, np.ndarray) else row for row in (t, *rows)]
        found = formulae.substituted(write(formulae, *options), formulae.leaves(len(rows)), values)
        return symbolic(found)[:, None]

    def integrate(
        self, system: Any, options: Any, t: Any, dt: Any, start: Any, fixed: Any, pieces: float
    ) -> Any:
        substep, now, settings = self._substep(system, options, t, dt, start, fixed, pieces)
        values: Any = [*start, now, dt]
        for _ in range(self._substeps):
            values = substep(values[-2], *values[:-2], *fixed, values[-1], *settings)
        self.left = values[-1, 0]
        return values[:-2]


class Density:
    """One level's formula. It is given up for good where it does not serve."""

    def __init__(self, of: Coefficients, level: int) -> None:
        formulae, self._level = of.formulae, level
        self._substeps = 1
        self._nodes: list[list[int]] = []  # the time left, the terms, the scores, the Hessian
        self._tapes: dict[int, _core.Evaluator] = {}
        # The next level stops at switches, and in a system its Hessian costs more than differences.
        top = levels.FLOW if formulae.forcings or formulae.dim > 1 else levels.LINEARIZED
        few = 0 < len(of.numbers) <= _MOST_PARAMETERS
        self.serves = level <= top and few and not of.laws and _is_smooth(formulae, len(of.numbers))

    def __call__(
        self, of: Coefficients, data: Transitions, order: int
    ) -> tuple[FloatArray, FloatArray] | None:
        """Return rows of the terms and, from order 1, the scores; at order 2 the sum's Hessian."""
        p = len(of.numbers)
        while self.serves:
            if (tape := self._tapes.get(order) or self._write(of, order)) is None:
                break
            leaves = [data.t, *data.start, *data.end, data.dt, *of.numbers]
            rows, sums = tape.with_sums(leaves, 1 + (order == 2) * p * p)
            if not sums[0] > 0:
                is_finite = np.isfinite(rows.sum() + sums.sum())
                return (rows, sums[1:].reshape(-1, p)) if is_finite else None
            self._substeps, self._nodes, self._tapes = self._substeps + 1, [], {}
            self.serves = self._substeps <= _MOST_SUBSTEPS
        return None

    def _write(self, of: Coefficients, order: int) -> _core.Evaluator | None:
        model, dim = of.model, of.model.dim
        leaves = of.formulae.leaves(2 * dim + 1)
        parameters = model.nodes(model.inputs(Input.parameter, len(of.numbers)))
        if not self._nodes:
            rows, written = symbolic(leaves)[:, None], _OnSymbols(of, self._substeps)
            data = Transitions(
                [], np.zeros(1, np.intp), rows[0], rows[-1], *np.split(rows[1:-1], 2)
            )
            try:
                terms = levels.distribution("logpdf", written, data, self._level)
            except TypeError:  # a part of it is no formula
                self.serves = False
                return None
            self._nodes = [model.nodes([written.left]), model.nodes(terms.flat)]
        while len(self._nodes) < order + 2:
            last = self._nodes[-1]
            slopes = np.full((len(last), len(parameters)), model.node(0.0))
            for i, j, node in model.graph.derivatives(last, parameters):
                slopes[i, j] = node
            if len(self._nodes) == 3:  # so that each mixed derivative is computed once
                slopes = np.triu(slopes) + np.triu(slopes, 1).T
            self._nodes.append(slopes.ravel().tolist())
        left, *wanted = self._nodes[: order + 2]
        nodes = [node for part in (*wanted[:2], left, *wanted[2:]) for node in part]
        self._tapes[order] = _core.Evaluator(model.graph, nodes, model.nodes(leaves) + parameters)
        return self._tapes[order]


def density_of(of: Coefficients, level: int) -> Density:
    known = of.formulae.densities
    found: Density = known.get(level) or known.setdefault(level, Density(of, level))
    return found


def _is_smooth(formulae: Formulae, n_parameters: int) -> bool:
    """Whether derivatives tell the truth. That in the place of a threshold is 0, for one."""
    model, graph = formulae.model, formulae.model.graph
    queue = model.nodes([*formulae.drift, *formulae.noise])
    seen = {*queue}
    leaves = model.nodes([*formulae.x, *model.inputs(Input.parameter, n_parameters)])
    for node in queue:
        op, operands = graph.describe(node)
        moves, varies = graph.reads(node, Input.parameter), graph.depends_on_state(node)
        is_table = op is None and node not in leaves
        if (moves or varies) and (op in _JUMPS or is_table or (moves and op in _CORNERS)):
            return False
        queue += (fresh := [operand for operand in operands if operand not in seen])
        seen.update(fresh)
    return True
