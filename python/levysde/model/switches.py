"""The times at which a coefficient jumps or has a corner, which a long step would pass over."""

from collections.abc import Callable, Sequence

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde._core import Op
from levysde.model.coefficients import evaluate, nodes_of
from levysde.model.compiled import Model

_LOOKS = 64  # in each spacing of the data
_FEWEST_LOOKS, _MOST_LOOKS, _AT_ONCE = 1 << 13, 1 << 23, 1 << 15
_SHARP = 8  # a second difference over those nearby
_ROUNDING = 1e-9  # a second difference over the values
_ZOOM, _ZOOMS = 17, 14  # points, which narrow a bracket eightfold
_SAME = 1e-6  # of a spacing
_NEARBY, _MOST_PACE_LOOKS = 1e-4, 1 << 17  # the first of a spacing
_MARGIN = 0.02  # of a spacing, beside a knot, where a forcing such as sqrt(t) may be singular
_STEPPED = (Op.less, Op.less_equal, Op.floor, Op.ceil, Op.rint, Op.sign)


def forcings(graph: _core.Graph, roots: Sequence[int]) -> list[int]:
    """Return the largest parts that read the time alone, and steps in it that a parameter moves."""
    found, queue, seen = [], list(roots), {graph.time()}
    while queue:
        if (node := queue.pop()) in seen or not graph.depends_on_time(node):
            continue
        seen.add(node)
        op, operands = graph.describe(node)
        if graph.depends_on_input(node) and (op not in _STEPPED or graph.depends_on_state(node)):
            queue += operands
        else:
            found.append(node)
    return found


def switch_times(
    values: Callable[[FloatArray], FloatArray], span: tuple[float, float], n_spacings: int
) -> FloatArray:
    """Scan `values`, which gives a row for each forcing. A pulse may hide between two looks."""
    count = min(max(_LOOKS * n_spacings, _FEWEST_LOOKS), _MOST_LOOKS)
    cell, found = (span[1] - span[0]) / count, []

    def at(t: FloatArray) -> FloatArray:
        return np.nan_to_num(values(t.ravel()), posinf=0, neginf=0).reshape(-1, *t.shape)

    for first in range(0, count, _AT_ONCE):
        t = span[0] + cell * (np.arange(max(first - 8, 0), min(first + _AT_ONCE, count)) + 0.5)
        own = np.abs(np.diff(seen := at(t), 2))
        bends = np.hstack([own[:, [2, 2]], own, own[:, [-3, -3]]])
        rows, places = np.nonzero(
            (own > _ROUNDING * np.abs(seen).max(axis=1, keepdims=True))
            & (own > bends[:, 1:-3])
            & (own >= bends[:, 3:-1])
            & (own > _SHARP * np.minimum(bends[:, :-4], bends[:, 4:]))
        )
        places, firsts = np.unique(places, return_index=True)  # many may switch at one time
        rows, low, high, each = rows[firsts], t[places], t[places + 2], np.arange(len(places))
        for _ in range(_ZOOMS if rows.size else 0):
            t = np.linspace(low, high, _ZOOM, axis=1)
            k = np.abs(np.diff(at(t)[rows, each], 2)).argmax(axis=1)
            low, high = t[each, k], t[each, k + 2]
        found.append(high)
    times = np.sort(np.concatenate(found))
    return np.asarray(times[np.diff(times, prepend=-np.inf) > _SAME * cell])


def switches_of(model: Model, span: tuple[float, float], n_spacings: int) -> FloatArray:
    """Return the times at which the drift or a noise's coefficient switches."""
    nodes = forcings(model.graph, model.drift + nodes_of([*model.diffusion, *model.jump]))
    if not nodes or span[0] == span[1]:
        return np.empty(0)
    return switch_times(
        lambda t: evaluate(model, nodes, t, np.zeros(model.dim)).T, span, n_spacings
    )


def pace_of(model: Model, knots: FloatArray, spacing: float) -> float:
    """Return how fast the forcings turn between their switches, which are among the `knots`.

    That is the size of f'' over that of f': w for sin(w t), and about 1 / width for a bump.
    """
    nodes = forcings(model.graph, model.drift + nodes_of([*model.diffusion, *model.jump]))
    if not nodes:
        return 0.0
    count = min(max(_LOOKS * len(knots), _FEWEST_LOOKS), _MOST_PACE_LOOKS) + 1
    looks, h = np.linspace(knots[0], knots[-1], 2 * count + 1)[1::2], _NEARBY * spacing
    before, after = np.searchsorted(knots, [looks - _MARGIN * spacing, looks + _MARGIN * spacing])
    looks = looks[before == after]
    seen = evaluate(model, nodes, np.add.outer([-h, 0, h], looks), np.zeros(model.dim))
    with np.errstate(all="ignore"):
        slopes, bends = (np.nansum(np.diff(seen, n, axis=0) ** 2, axis=1)[0] for n in (1, 2))
        return float(np.nan_to_num(np.sqrt(bends / slopes), posinf=0).max() / h)


def with_switches(times: FloatArray, switches: FloatArray) -> FloatArray:
    """Return the rising `times` with the switches that lie between them, and not on one."""
    switches = switches[(times[0] < switches) & (switches < times[-1])]
    after = np.searchsorted(times, switches)
    before, later = switches - times[after - 1], times[after] - switches
    apart = np.minimum(before, later) > _SAME * (before + later)
    return np.insert(times, after[apart], switches[apart])
