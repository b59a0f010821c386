"""Splits the noise of a system's step into independent scalar noises."""

import itertools

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.fitting import shared_jumps
from levysde.inference.fitting.coefficients import Matrix
from levysde.inference.fitting.gaussian import covariance_of, whiten
from levysde.inference.fitting.scalar_noise import Terms, distribution
from levysde.inference.fitting.steps import Innovations
from levysde.inference.fitting.transitions import NoDensity
from levysde.laws.base import Law

_NO_BROWNIAN = np.zeros(1)


def noise_distribution(
    kind: str, step: Innovations, laws: dict[int, Law], dt: FloatArray
) -> FloatArray:
    """Return a row of log densities, or a row of independent uniforms for each component.

    They are NaN where the residual or a coefficient is.
    """
    entries = [*step.residual, *step.diffusion.values(), *step.jump.values()]
    if laws and not np.isfinite(sum(entry.sum() for entry in entries)):  # tables can't take NaN
        residual, (g, c) = np.nan_to_num(step.residual, True, 0, 0, 0), step[2:]
        g, c = ({key: np.nan_to_num(a, True, 1, 1, 1) for key, a in m.items()} for m in (g, c))
        values = noise_distribution(kind, Innovations(residual, step.log_jacobian, g, c), laws, dt)
        return np.where(np.isfinite(sum(entries)), values, np.nan)
    values = np.empty_like(step.residual)
    for rows in _blocks(step):
        diffusion, jump = (
            {(rows.index(i), k): value for (i, k), value in matrix.items() if i in rows}
            for matrix in (step.diffusion, step.jump)
        )
        r = step.residual[rows] if rows[1:] else step.residual[rows[0], None]
        if len({k for _, k in diffusion}) + len({k for _, k in jump}) < len(rows):
            raise NoDensity(_too_few_noises(rows, len(values)))
        if len(rows) == 1:
            variance = sum((g * g for g in diffusion.values()), _NO_BROWNIAN)
            terms = [(c, laws[k]) for (_, k), c in jump.items()]
            values[rows[0]] = distribution(kind, r[0], variance, terms, dt)
        elif kind == "logpdf" and not jump:
            pairs = itertools.product(range(len(rows)), repeat=2)
            covariance = {(i, j): covariance_of(diffusion, i, j) * dt for i, j in pairs if j <= i}
            values[rows] = whiten(covariance, r)[2] / len(rows)
        else:
            values[rows] = _shared(kind, r, diffusion, jump, laws, dt, rows)
    if kind == "cdf":
        return values
    return np.asarray((values.sum(axis=0)[None] if len(values) > 1 else values) + step.log_jacobian)


def _blocks(step: Innovations) -> list[list[int]]:
    """Return the groups of components that share a noise."""
    if len(step.residual) == 1:
        return [[0]]
    label = np.arange(len(step.residual))
    for matrix in step.diffusion, step.jump:
        first_row: dict[int, int] = {}
        for i, k in matrix:
            label[label == label[i]] = label[first_row.setdefault(k, i)]
    return [np.flatnonzero(label == value).tolist() for value in np.unique(label)]


def _too_few_noises(rows: list[int], dim: int) -> str:
    if dim == 1:
        return "The equation has no noise, so a step has no density. Give it a diffusion or a law."
    fault = "has no noise" if len(rows) == 1 else "share too few noises"
    return (
        f"Component{'s' * (len(rows) > 1)} {', '.join(map(str, rows))} {fault}, so a step has no "
        'density. With Brownian noise alone, method="auto" follows it through the drift.'
    )


def _dense(matrix: Matrix, rows: int) -> tuple[FloatArray, list[int]]:
    """Return shape (n or 1, rows, columns), and which columns those are."""
    columns = sorted({k for _, k in matrix})
    dense = np.zeros((max(map(len, matrix.values()), default=1), rows, len(columns)))
    for (i, k), value in matrix.items():
        dense[:, i, columns.index(k)] = value
    return dense, columns


def _shared(
    kind: str,
    r: FloatArray,
    diffusion: Matrix,
    jump: Matrix,
    laws: dict[int, Law],
    dt: FloatArray,
    rows: list[int],
) -> FloatArray:
    """Solve for the noises. Brownian ones are first reduced to as few as there are components."""
    size = len(r)
    (g, _), (c, columns) = _dense(diffusion, size), _dense(jump, size)
    if g.shape[2] > size and not columns:
        g = np.linalg.qr(g.swapaxes(1, 2)).R.swapaxes(1, 2)
    if g.shape[2] + len(columns) > size:
        return shared_jumps.distribution(kind, r, g, c, [laws[k] for k in columns], dt, rows)
    count = max(len(g), len(c))
    matrix = np.concatenate([np.broadcast_to(a, (count, *a.shape[1:])) for a in (g, c)], axis=2)
    log_volume = np.linalg.slogdet(matrix)[1]
    matrix[~np.isfinite(log_volume)] = np.eye(size)  # the volume leaves those with no density
    noises = np.einsum("...ij,j...->i...", np.linalg.inv(matrix), r)
    one = np.ones(1)
    parts: list[tuple[FloatArray, Terms]] = [(one, [])] * g.shape[2] + [
        (_NO_BROWNIAN, [(one, laws[k])]) for k in columns
    ]
    values = np.array([distribution(kind, z, *p, dt) for z, p in zip(noises, parts, strict=True)])
    return values if kind == "cdf" else values - log_volume / size
