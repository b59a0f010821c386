"""Evidence that the model is wrong."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from levysde._checks import FloatArray, counted
from levysde.inference.data.containers import dates_in
from levysde.inference.data.records import TimeSeries

_LEVEL = 0.01
_LAGS = 10
_MANY_TIES = 0.02


class Test(NamedTuple):
    name: str
    statistic: float
    p_value: float
    verdict: str  # if it fails


def residual_tests(residuals: FloatArray) -> list[Test]:
    """Test each column of residuals for uniformity, and for memory in its sign and in its size."""
    tests = []
    for i, u in enumerate(residuals.T):
        if (u := u[~np.isnan(u)]).size < 3:
            continue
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


def gaps(records: list[TimeSeries]) -> list[str]:
    """Count the records, and the rows that lack a value."""
    missing = np.concatenate([np.append(False, np.isnan(r.x).any(axis=1)) for r in records])
    rows, notes = len(missing) - len(records), []
    if count := int(np.count_nonzero(missing[1:] & ~missing[:-1])):
        lost = int(missing.sum())
        notes.append(f"{counted(count, 'gap')}: {lost:,} of {rows:,} rows lack a value.")
    return [f"{len(records):,} records."] * (len(records) > 1) + notes


def ties(records: list[TimeSeries]) -> list[str]:
    """Note many increments that are exactly 0."""
    notes, steps = [], np.concatenate([np.diff(record.x, axis=0) for record in records])
    for i, column in enumerate(steps.T):
        count = np.count_nonzero(column == 0)
        if count > 2 and (share := count / np.count_nonzero(~np.isnan(column))) > _MANY_TIES:
            of = f" of component {i}" if steps.shape[1] > 1 else ""
            notes.append(
                f"Many values are tied: {share:.0%} of the increments{of} are exactly 0, which a "
                "model with a density never gives. Rounding or stale values bias the noise's law."
            )
    return notes


def skipped_dates(records: list[TimeSeries]) -> list[str]:
    """Note rows that dt takes for neighbours, though their dates are far apart."""
    for record in records:
        if not record.evenly_spaced or (dates := dates_in(record.labels)) is None or len(dates) < 3:
            continue
        days = np.diff(dates) / np.timedelta64(1, "D")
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
