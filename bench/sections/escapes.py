"""Rare escapes: their errors and costs, and their speed against a numba loop of the same method."""

import math
from functools import partial

import numpy as np

import levysde as ls
from bench.calibrations import escape_problems as problems
from bench.rivals import generator
from bench.sections import Disagreement, Skipped
from bench.tables import table
from bench.timing import Settings

DT, N_PATHS, N_STEPS, RTOL = 0.01, 512, 2048, 0.03
BROWNIAN = ls.SDE(problems.double_well, 40**-0.5)


def _known_values(settings: Settings) -> str:
    by_ten = partial(ls.escape_probability, BROWNIAN, -1, problems.BELOW_ZERO, DT, t_max=10)
    cases = {
        "mean time, dB / √40": problems.brownian_well(1 / 40, DT),
        "mean time, stable 1.5 of size 1e-4": problems.well_with_jumps(
            DT, levy=ls.Stable(1.5), jump=1e-4
        ),
        "mean time, stable 1.5 of size 1e-6": problems.well_with_jumps(
            DT, levy=ls.Stable(1.5), jump=1e-6
        ),
        "chance by t = 10": problems.Problem(by_ten, lambda: 6.421952e-9),
        "chance of 1 before -1": problems.over_the_top(),
        "mean time from a ball, 10 components": problems.ball(10, 5.5),
        "mean time from a ball, 100 components": problems.ball(100, 10.5),
    }
    rows = []
    for name, (estimate, truth) in list(cases.items())[: 2 if settings.quick else None]:
        start = settings.now()
        found = estimate(seed=1, threads=1, scheme="splitting")
        seconds, exact = settings.now() - start, truth()
        ratio = f"{found.value / exact:.2f} ± {found.stderr / exact:.2f}"
        rows.append((name, f"{exact:.4g}", ratio, found.converged, f"{found.cost:.1e}", seconds))
    return table(("escape", "truth", "estimate / truth", "converged", "path-steps", "s"), rows)


def _against_numba(settings: Settings) -> str:
    """Both take semi-implicit steps. Ours are charged with all their checks, and numba is not."""
    try:
        from bench.rivals.numba_escapes import mean_time
    except ImportError:
        raise Skipped("it needs numba. Run pip install '.[bench]'.") from None
    rows = []
    for name, size, heavy in ("Brownian", 40**-0.5, False), ("stable", 1e-4, True):
        sde = ls.SDE(problems.double_well, levy=ls.Stable(1.5), jump=size) if heavy else BROWNIAN
        rtol = RTOL / (2 if heavy else 1) / math.sqrt(settings.share)
        ours = partial(
            ls.escape_time, sde, -1, problems.BELOW_ZERO, DT, rtol=rtol, seed=1, threads=1
        )
        found = ours()
        n_repeats = max(round(found.cost / (N_PATHS * N_STEPS)), 8)

        def theirs(size: float = size, heavy: bool = heavy, n: int = n_repeats) -> np.ndarray:
            rng = generator(1)
            return np.array(
                [1 / mean_time(rng, N_PATHS, N_STEPS, DT, size, heavy) for _ in range(n)]
            )

        rates = theirs()
        errors = found.stderr / found.value, rates.std(ddof=1) / rates.mean() / math.sqrt(n_repeats)
        if abs(math.log(rates.mean() * found.value)) > 4 * math.hypot(*errors):
            raise Disagreement(f"{name}: {found.value:g} against {1 / rates.mean():g}")
        best = settings.best({"levysde": ours, "numba": theirs})
        steps = found.cost, n_repeats * N_PATHS * N_STEPS
        ns = [1e9 * seconds / count for seconds, count in zip(best.values(), steps, strict=True)]
        to_error = best["numba"] * errors[1] ** 2 / (best["levysde"] * errors[0] ** 2)
        rows.append((name, *ns, ns[1] / ns[0], to_error))
    header = "noise", "ns a path-step", "numba", "times as fast", "to the same error"
    return table(header, rows)


def measure(settings: Settings) -> str:
    return f"{_known_values(settings)}\n\n{_against_numba(settings)}"
