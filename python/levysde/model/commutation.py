"""Whether Milstein's scheme can do without Lévy areas: (Dg_j) g_k = (Dg_k) g_j for all columns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from levysde._checks import show
from levysde.tracing.tracer import state_nodes

if TYPE_CHECKING:
    from levysde.model.compiled import Model

_TOLERANCE = 1e-5  # above the error of differences, for a diffusion that isn't compiled


def require_commuting_noise(model: Model) -> None:
    """Raise ValueError if the diffusion's columns fail to commute at a probe point."""
    graph, dim = model.graph, model.dim
    varying = [entry for entry in model.diffusion if graph.depends_on_input(entry[2])]
    if model.n_brownian < 2 or not varying:
        return
    times, states = np.array(model.points.times), model.points.states.T
    rows, columns, nodes = np.array(model.diffusion).T
    values = graph.evaluate(model.on_path(nodes.tolist(), -1), times, states)
    of_rows, of_columns, of_nodes = np.array(varying).T
    found = graph.derivatives(of_nodes.tolist(), state_nodes(graph, dim))
    if not found:
        return
    entries, components, slope_nodes = np.array(found).T
    slopes = graph.evaluate(model.on_path(slope_nodes.tolist(), -1), times, states)
    of_rows, of_columns = of_rows[entries], of_columns[entries]

    # The bracket is bilinear, so two generic mixtures of the columns show any pair that fails.
    first, second = np.random.default_rng(0).uniform(0.5, 1.5, (2, model.n_brownian))
    with np.errstate(all="ignore"):
        for k, t in enumerate(times):
            sides, size = [], np.zeros(dim)
            for u, v in (first, second), (second, first):
                direction = np.bincount(rows, values[:, k] * v[columns], dim)
                terms = u[of_columns] * slopes[:, k] * direction[components]
                sides.append(np.bincount(of_rows, terms, dim))
                size += np.bincount(of_rows, abs(terms), dim)
            if (abs(sides[0] - sides[1]) > _TOLERANCE * size).any():
                raise ValueError(
                    "scheme='milstein' would need Lévy areas: the columns of diffusion do not "
                    f"commute at t = {t:g}, x = {show(states[:, k])}. Use scheme='semi-implicit'."
                )
