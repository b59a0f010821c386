"""Evidence that the model is wrong, or that the spacing is too coarse for the method."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from levysde._checks import FloatArray, counted, show
from levysde.inference.fitting.steps import Coefficients
from levysde.inference.fitting.transitions import Transitions

_LEVEL = 0.01
_LAGS = 10
_MANY_TIES = 0.02
# Euler's rates are low by half of dt |Df|. The flow's bias passes 5% near 0.7, in a double well.
_COARSE_DRIFT = {"euler": 0.1, "flow": 0.7}
_COARSE_NOISE = 0.2
_FAR_COARSER = 10  # at which the variance of a step is off by a third or more


class Test(NamedTuple):
    name: str
    statistic: float
    p_value: float
    verdict: str  # if it fails


def residual_tests(residuals: FloatArray) -> list[Test]:
    """Test each column of residuals for uniformity, and for memory in its sign and in its size."""
    tests = []
    for i, u in enumerate(residuals.T):
        of = f" of component {i}" if residuals.shape[1] > 1 else ""
        uniform = stats.kstest(u, "uniform", method="asymp")
        (first, q, p), (_, size_q, size_p) = _ljung_box(u), _ljung_box(np.abs(u - 0.5))
        tests += [
            Test(
                f"uniformity{of} (Kolmogorov-Smirnov)",
                float(uniform.statistic),
                float(uniform.pvalue),
                f"The residuals{of} are not uniform: the law of the noise does not fit.",
            ),
            Test(
                f"autocorrelation{of} (Ljung-Box)",
                q,
                p,
                f"The residuals{of} are autocorrelated ({first:.2f} at lag 1): the drift is wrong, "
                "or the record is not Markov at this spacing. Don't trust the standard errors.",
            ),
            Test(
                f"clustering{of} (Ljung-Box on sizes)",
                size_q,
                size_p,
                f"Large residuals{of} cluster: the noise's strength varies in a way that the model "
                "lacks, and the standard errors are likely too small.",
            ),
        ]
    return tests


def verdicts(tests: list[Test]) -> list[str]:
    """Say what fails, at a level that holds for all the tests together."""
    return [test.verdict for test in tests if test.p_value < _LEVEL / len(tests)]


def _ljung_box(values: FloatArray) -> tuple[float, float, float]:
    """Return the correlation at lag 1, the statistic and its p-value."""
    n, centred = len(values), values - values.mean()
    lags = np.arange(1, np.clip(n // 5, 1, _LAGS) + 1)
    products = np.array([centred[k:] @ centred[:-k] for k in lags])
    correlations = products / max(centred @ centred, 1e-300)
    q = n * (n + 2) * float(np.sum(correlations**2 / (n - lags)))
    return float(correlations[0]), q, float(special.chdtrc(len(lags), q))


def ties(data: Transitions) -> list[str]:
    """Note many increments that are exactly 0."""
    notes = []
    for i, (start, end) in enumerate(zip(data.start, data.end, strict=True)):
        share = float(np.mean(start == end))
        if share > _MANY_TIES and share * len(data) > 2:
            of = f" of component {i}" if len(data.start) > 1 else ""
            notes.append(
                f"Many values are tied: {share:.0%} of the increments{of} are exactly 0, which a "
                "model with a density never gives. Rounding or stale values bias the noise's law."
            )
    return notes


def skipped_dates(data: Transitions) -> list[str]:
    """Note rows that dt takes for neighbours, though their dates are far apart."""
    for record in data.records:
        dates = record.labels
        if not (record.evenly_spaced and hasattr(dates, "month") and len(dates) > 2):
            continue
        dates = dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
        days = np.diff(dates.values) / np.timedelta64(1, "D")
        usual = np.median(days)
        longest = 7.5 if usual == 1 else 1.5 * usual  # a market closes for weekends and holidays
        seen = ~np.isnan(record.x.sum(axis=1))
        if (far := (days > longest) & seen[1:] & seen[:-1]).any():
            k = int(np.argmax(far))
            return [
                f"The dates skip: {record.row(k + 1)} comes {days[k] / usual:,.1f} usual spacings "
                "after the row before, but counts as one step dt. Pass t, or mark gaps by NaN."
            ]
    return []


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
