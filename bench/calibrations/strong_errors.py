"""The schemes' error against cost on a stiff jump problem."""

import functools

import numpy as np

import levysde as ls
from bench.calibrations.scheme_pictures import main
from bench.timing import Settings

# Jumps throw the path up a steep cubic wall, where the drift's slope is in the hundreds.
SDE = ls.SDE(
    drift=lambda t, x: 10 * (x - x**3),
    diffusion=lambda t, x: 0.5 * x,
    levy=ls.TemperedStable(1.2, 1, 0.1),
)
SCHEMES = {
    "semi-implicit": "semi-implicit",
    "splitting": "splitting",
    "milstein": "milstein",
    "Theta(0.5)": ls.schemes.Theta(0.5),
    "explicit": "explicit",
    "tamed": "tamed",
    # The largest ball on which an explicit step does not overshoot the origin.
    "Truncated": ls.schemes.Truncated(lambda dt: (1 + 1 / (10 * dt)) ** 0.5),
}
STEP_COUNTS = (16, 64, 256, 1024)
REFERENCE_STEPS = 2**15
BATCH = 250
HEADER = ("scheme", "steps", "failed paths", "mean error", "rms error", "cost")


def errors(n_batches):
    """Return each path's error at t = 1, against Milstein's scheme on a finer grid."""
    found = {(name, count): [] for name in SCHEMES for count in STEP_COUNTS}
    run = functools.partial(ls.simulate, SDE, 1.0, (0, 1), save_at=1, on_failure="ignore")
    for seed in range(n_batches):
        fine = run(
            1 / REFERENCE_STEPS, n_paths=BATCH, seed=seed, scheme="milstein", save_noise=True
        )
        for count in STEP_COUNTS:
            dB, dL = (noise.reshape(BATCH, count, -1).sum(axis=2) for noise in (fine.dB, fine.dL))
            for name, scheme in SCHEMES.items():
                coarse = run(1 / count, dB=dB, dL=dL, scheme=scheme)
                found[name, count].append(abs(coarse.final - fine.final))
    return {key: np.concatenate(parts) for key, parts in found.items()}


def rows(n_batches=80):
    """The cost is CPU time per path, in units of one explicit step on the finest grid."""
    run = functools.partial(
        ls.simulate, SDE, 1.0, (0, 1), save_at=1, seed=1, threads=1, on_failure="ignore"
    )
    found = errors(n_batches)
    calls = {
        (name, count): functools.partial(
            run, 1 / count, n_paths=2**23 // count, scheme=SCHEMES[name]
        )
        for name, count in found
    }
    seconds = Settings(cpu_time=True).best(calls)
    unit = seconds["explicit", STEP_COUNTS[-1]]
    for (name, count), error in found.items():
        failed = int(np.isnan(error).sum())
        mean, rms = (None, None) if failed else (error.mean(), np.sqrt((error**2).mean()))
        yield name, count, failed, mean, rms, count * seconds[name, count] / unit


if __name__ == "__main__":
    xlabel = "CPU time per path, in explicit steps"
    main("strong_errors", HEADER, rows, HEADER[3:5], xlabel, lambda row: row[1] == 256)
