"""The product of a constant matrix with symbols: a node for each term, or one for them all."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde.graph.trace import Trace

Nodes = NDArray[np.int64]

# Up to here the terms stay in the graph, where the implicit step can see their pattern.
_FEW_TERMS = 36 * 36
_TERMS_PER_ROW = 28
_LONGEST_CHAIN = 32


def multiply(trace: Trace, matrix: Any, vectors: Nodes) -> Nodes:
    """Return ``matrix @ vectors``, for a dense or sparse matrix and a 2-D array of nodes."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    else:
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        columns, values = matrix.indices, matrix.data
    graph, n_rows = trace.graph, matrix.shape[0]
    if len(values) > max(_FEW_TERMS, _TERMS_PER_ROW * max(matrix.shape)):
        trace.spend(vectors.shape[1] * n_rows)
        product = _core.MatrixProduct(matrix.shape, rows, columns, values)
        return np.array([graph.call(product, vector, n_rows) for vector in vectors.T.tolist()]).T
    trace.spend(vectors.shape[1] * len(values))
    terms = graph.apply_each(_core.Op.multiply, graph.constants(values)[:, None], vectors[columns])
    return sum_by_row(graph, terms, rows, n_rows)


def sum_by_row(graph: _core.Graph, terms: Nodes, rows: NDArray[np.intp], n_rows: int) -> Nodes:
    """Add up the lines of `terms` that have the same entry in `rows`, which is sorted."""
    while True:
        counts = np.bincount(rows, minlength=n_rows)
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        # A long row is halved, since each addition in a chain must wait for the last.
        seconds = np.flatnonzero((places % 2 == 1) & (counts[rows] > _LONGEST_CHAIN))
        if not len(seconds):
            break
        terms[seconds - 1] = graph.apply_each(_core.Op.add, terms[seconds - 1], terms[seconds])
        terms, rows = np.delete(terms, seconds, axis=0), np.delete(rows, seconds)
    sums = np.full((n_rows, terms.shape[1]), graph.constant(0))
    for place in range(counts.max(initial=0)):
        chosen = places == place
        sums[rows[chosen]] = graph.apply_each(_core.Op.add, sums[rows[chosen]], terms[chosen])
    return sums
