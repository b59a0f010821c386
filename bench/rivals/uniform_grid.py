"""The usual hand-made solver: the mean exit time under symmetric stable noise, on an even grid."""

import numpy as np
from scipy import linalg, special


def mean_exit_times(drift, alpha, size, region, count):
    """Return the inner nodes, and the solution of A u = -1 on them.

    The fractional Laplacian is the fractional centred difference, of second order where u is
    smooth, and the drift takes centred differences.
    """
    x, h = np.linspace(*region, count + 2, retstep=True)
    k = np.arange(count - 1)
    first = special.gamma(alpha + 1) / special.gamma(alpha / 2 + 1) ** 2
    weights = first * np.cumprod(np.append(1, (k - alpha / 2) / (k + 1 + alpha / 2)))
    matrix = linalg.toeplitz(weights * (size / h) ** alpha)
    speeds = drift(x[1:-1]) / (2 * h)
    matrix[k, k + 1] -= speeds[:-1]
    matrix[k + 1, k] += speeds[1:]
    return x[1:-1], linalg.solve(matrix.T, np.ones(count), transposed=True, overwrite_a=True)
