"""How often a fit's 95% intervals cover the truth, and the bias of each likelihood."""

import argparse
import warnings

import numpy as np
from scipy import stats

import levysde as ls
from bench import pages
from bench.calibrations.exact_likelihoods import CASES, spacings
from bench.sections.fitting import record, well
from bench.tables import table

SPACING, TRANSITIONS = 0.1, 2000
SUBSTEPS = 200  # so that the records' own error from the step is far below a standard error
METHODS = ("euler", "flow", "generator")


def brownian(a, b, sigma):
    return ls.SDE(lambda t, x: a * x - b * x**3, sigma)


def tempered(k, alpha, intensity, tempering):
    return ls.SDE(lambda t, x: -k * x, levy=ls.TemperedStable(alpha, intensity, tempering))


def nig(k, alpha, beta, delta):
    return ls.SDE(lambda t, x: -k * x, levy=ls.NormalInverseGaussian(alpha, beta, delta))


def merton(k, sigma, rate, mean, spread):
    return ls.SDE(lambda t, x: -k * x, sigma, ls.CompoundPoisson(rate, stats.norm(mean, spread)))


MODELS = {
    "Brownian double well": (brownian, {"a": 1, "b": 1, "sigma": 0.7}),
    "stable double well": (well, {"a": 1, "b": 1, "sigma": 0.5, "alpha": 1.5}),
    "tempered stable": (tempered, {"k": 1, "alpha": 1.2, "intensity": 0.5, "tempering": 1}),
    "NIG": (nig, {"k": 1, "alpha": 3, "beta": 1, "delta": 2}),
    "Merton": (merton, {"k": 1, "sigma": 0.3, "rate": 1, "mean": -0.3, "spread": 0.5}),
}


def coverage(seeds):
    """A fit that did not converge, or gave no standard error, counts as a miss."""
    rows = []
    for name, (model, truth) in MODELS.items():
        start = {key: 1.2 * value for key, value in truth.items()}
        hits, converged = dict.fromkeys(truth, 0), 0
        for seed in range(seeds):
            data = record(model(**truth), 0.0, SPACING, TRANSITIONS, SUBSTEPS, seed)
            found = ls.fit(model, data, SPACING, start=start, method="flow")
            converged += found.converged
            for key, (low, high) in found.conf_int().items():
                hits[key] += found.converged and low <= truth[key] <= high
        shares = ", ".join(f"{key} {count / seeds:.1%}" for key, count in hits.items())
        rows.append((name, f"{converged} of {seeds}", shares))
        print(*rows[-1], sep="; ", flush=True)
    return table(("model", "converged", "coverage of the 95% intervals"), rows)


def exact(seeds, names=()):
    """The default method against exact likelihoods, on records of 500 transitions."""
    rows = []
    for name, case in CASES.items():
        if names and not any(part in name for part in names):
            continue
        for place, kind in enumerate(("fine", "coarse", "random")):
            hits, misses, shifts, rejected, warned = [], [], [], 0, 0
            for seed in range(seeds):
                rng = np.random.default_rng([seed, 3 * list(CASES).index(name) + place])
                dts = spacings(case, kind, 500, rng)
                x, start = case.record(dts, rng), {k: 1.2 * v for k, v in case.truth.items()}
                found = ls.fit(case.model, x, t=np.append(0, dts.cumsum()), start=start)
                ends = found.conf_int()
                hits += [ends[k][0] <= value <= ends[k][1] for k, value in case.truth.items()]
                misses.append(abs(found.llf - case.llf(x, dts, found.params)))
                rejected += any("esiduals" in note for note in found.notes)
                warned += not found.converged
                if seed < 3 and np.isfinite(found.cov_params()).all():
                    best = case.maximum(x, dts, found)
                    shifts += [abs(best[k] - found.params[k]) / found.bse[k] for k in best]
            errors = f"{max(misses):.2f}", f"{max(shifts):.2f}"
            rows.append((name, kind, *errors, f"{np.mean(hits):.1%}", rejected, warned))
            print(*rows[-1], sep="; ", flush=True)
    header = "model", "spacing", "llf", "estimates", "coverage", "rejected", "not converged"
    return table(header, rows) + f"\n\nWith {seeds} records in each row."


def bias(transitions):
    """The estimate of a = 1, with its standard error."""
    plain = {"a": 2, "b": 2, "sigma": 1}
    noises = {
        "Brownian": (brownian, brownian(1, 1, 0.5 * 2**0.5), plain),  # Stable(2) has variance 2
        "alpha = 1.75": (well, well(1, 1, 0.5, 1.75), {**plain, "alpha": 1.5}),
        "alpha = 1.3": (well, well(1, 1, 0.5, 1.3), {**plain, "alpha": 1.5}),
    }
    columns = []
    for model, sde, start in noises.values():
        data = record(sde, 1.0, 0.25, transitions, 500)
        fits = [ls.fit(model, data, 0.25, start=start, method=method) for method in METHODS]
        columns.append([f"{found.params['a']:.2f} ± {found.bse['a']:.2f}" for found in fits])
    return table(("method", *noises), zip(METHODS, *columns, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bias", "coverage", "exact"])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ls.EstimateWarning)
    for part in options.parts:
        text = (
            bias(40_000)
            if part == "bias"
            else {"coverage": coverage, "exact": exact}[part](options.seeds)
        )
        print(text)
        if options.write:
            command = f"python -m bench.calibrations.fitting {part}"
            pages.write(f"fit_{part}", f"{text}\n\nFrom `{command}`.")
