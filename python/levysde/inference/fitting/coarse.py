"""Evidence that the spacing is too coarse."""

import numpy as np

from levysde._checks import FloatArray, counted, show
from levysde.inference.fitting.steps import Coefficients
from levysde.inference.fitting.transitions import Transitions

# Euler's rates are low by half of dt |Df|. The flow's bias passes 5% near 0.7, in a double well.
_COARSE_DRIFT = {"euler": 0.1, "flow": 0.7}
_COARSE_NOISE = 0.2
_FAR_COARSER = 10  # at which the variance of a step is off by a third or more


def coarseness(coefficients: Coefficients, data: Transitions, method: str) -> list[str]:
    """Warn if the drift or the noise's coefficient changes much within a typical step."""
    if method not in _COARSE_DRIFT:
        return []
    model = coefficients.model
    rates = coefficients.at([coefficients.rate], data.t, data.start)[0] * data.dt
    reasons = []
    if (rate := _typical(rates)) > _COARSE_DRIFT[method]:
        reasons.append(f"dt |Df| is typically {rate:.2g}")
    squares = np.zeros((2, *data.start.shape))
    for side, x in enumerate((data.start, data.end)):
        for entries in model.diffusion, model.jump:
            for (i, _), value in coefficients.matrix(entries, data.t, x).items():
                squares[side, i] += value**2
    change = max(map(_typical, np.abs(np.log(squares[1] / squares[0])) / 2))
    if change > _COARSE_NOISE:
        reasons.append(f"the noise's coefficient typically changes by {change:.0%} in a step")
    if not reasons:
        return _long_steps(data, _typical(rates / data.dt), method)
    better = 'method="flow" or ' * (method == "euler") + 'method="generator"'
    if model.dim > 1 or coefficients.timed:
        better = f"closer observations, or {better} (which needs a scalar, autonomous equation)"
    return [
        f'The spacing is too coarse for method="{method}": {" and ".join(reasons)}, so the '
        f"estimates may be biased. Use {better}."
    ]


def _long_steps(data: Transitions, rate: float, method: str) -> list[str]:
    """Among uneven times, a few steps may be far coarser than the typical one."""
    if not (long := rate * data.dt > _FAR_COARSER * _COARSE_DRIFT[method]).any():
        return []
    return [
        f'The spacing is too coarse for method="{method}" in {counted(int(long.sum()), "step")}, '
        f"first on the way to {data.row(int(np.argmax(long)))}: dt |Df| reaches "
        f'{rate * data.dt.max():.3g}. Split the record there, or use method="generator".'
    ]


def discontinuity(coefficients: Coefficients, data: Transitions) -> list[str]:
    """Warn if the drift jumps between some observations: the flow's Jacobian does not see that."""
    few = data.thinned(1000)
    ends = np.array([few.start, few.end])
    drifts = np.array([coefficients.at(coefficients.drift, few.t, x) for x in ends])
    unit = np.abs(drifts[1] - drifts[0]).mean(axis=1, keepdims=True) + 1e-300
    for _ in range(40):  # keep the half of each segment over which the drift changes more
        middle = ends.mean(axis=0)
        drift = coefficients.at(coefficients.drift, few.t, middle)
        left, right = (np.abs(drifts - drift) / unit).sum(axis=1)
        replaced = np.array([left < right, left >= right])[:, None]
        ends, drifts = np.where(replaced, middle, ends), np.where(replaced, drift, drifts)
    if not (jumps := left + right > 0.2).any():
        return []
    return [
        f"The drift is not continuous at x = {show(middle[:, np.argmax(jumps)].squeeze())}, which "
        'can bias method="flow" badly. Use method="euler" or method="generator".'
    ]


def _typical(values: FloatArray) -> float:
    """A mean that a few large jumps do not set."""
    finite = values[np.isfinite(values)]
    return float(np.minimum(finite, np.quantile(finite, 0.95)).mean()) if finite.size else 0.0
