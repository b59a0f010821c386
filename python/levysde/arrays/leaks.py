"""Recognises a function a x + b(t) of each component alone, such as a neuron's leak."""

from __future__ import annotations

import numpy as np

from levysde._core import Op
from levysde.arrays.field import Field
from levysde.arrays.function import ArrayFunction
from levysde.arrays.program import Array, Program, zeros

_SUMS = Op.add, Op.subtract, Op.negative


def constant_slopes(function: ArrayFunction, dim: int) -> Array | None:
    """Return a, or None if the recorded formula has another form."""
    if not function.recorded or function.shape != (dim,):
        return None
    program, t, x = Program(), np.zeros(()), zeros(dim)
    formula, reads = function(Field(program, t), Field(program, x)).formula()
    graph, own, now = program.graph, program.leaf(x)[0].node, program.leaf(t)[0].node
    others = [array for node, array in reads.items() if node != own]
    if not program.is_empty or any(np.may_share_memory(array, x) for array in others):
        return None

    def is_free(node: int, leaf: int) -> bool:
        return graph.substitute([node], {leaf: program.node(0.0)}) == [node]

    # A constant derivative would prove nothing, since it overlooks a step.
    parts = {node := program.node(formula)}
    while parts := {part for part in parts if part != own and not is_free(part, own)}:
        described, parts = map(graph.describe, parts), set()
        for op, operands in described:
            factors = operands if op == Op.multiply else operands[1:] if op == Op.divide else ()
            if not (op in _SUMS or any(is_free(factor, own) for factor in factors)):
                return None
            parts.update(operands)
    slope = next((d for _, _, d in graph.derivatives([node], [own])), program.node(0.0))
    if not is_free(slope, now):
        return None
    if (constant := graph.constant_value(slope)) is not None:
        return np.array(constant)
    slopes = Field(program, x, program.expr(slope), reads).values()
    program.finish()()
    return slopes
