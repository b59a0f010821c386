"""The particle filter on one core, against numba by hand, pypomp and particles."""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
from scipy import stats

import levysde as ls
from bench.rivals import filters
from bench.sections import Disagreement, Skipped
from bench.tables import table
from bench.timing import Settings

PARTICLES, ROWS, PEER_ROWS = 10_000, {1: 2000, 10: 500}, 200
PEERS = ("pypomp", "particles")
HEADER = ("model", "steps", "ns", "numba / ours", "at numba's scheme", *PEERS)


def state_space(case):
    noise = (
        {"levy": ls.Stable(filters.ALPHA), "jump": case.size}
        if case.stable
        else {"diffusion": case.size}
    )
    sde = ls.SDE(lambda t, x: case.rate * x - case.cubic * x**3, **noise)

    def observe(t, x):
        return stats.norm(x, case.error) if case.error else stats.norm(0, np.exp(x / 2))

    return ls.StateSpace(sde, observe, stats.norm(0, 0.6))


def in_peer(library, name, y):
    """Return its log-likelihood and CPU seconds, from the Python that has it, or None."""
    python = os.environ.get("LEVYSDE_PEERS_PYTHON", sys.executable)
    request = json.dumps([library, name, PARTICLES, y.tolist()])
    done = subprocess.run(
        [python, "-I", filters.__file__], input=request, capture_output=True, text=True, check=False
    )
    if done.returncode:
        print(f"{library} is left out: {done.stderr.splitlines()[-1]}", file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def measure(settings: Settings) -> str:
    rows = []
    for name, case in filters.CASES.items():
        model, count = state_space(case), round(ROWS[case.steps] * settings.share)
        y = model.simulate(case.dt * np.arange(count), seed=1).observations[0]
        options = {"n_particles": PARTICLES, "step": case.dt / case.steps, "threads": 1, "seed": 1}
        ours = partial(model.filter, y, case.dt, method="particles", **options)
        try:
            rival = partial(filters.in_numba(case), y, PARTICLES)
        except ImportError as error:
            raise Skipped(str(error)) from None
        terms = ours().llf_terms
        if abs(rival() - terms.sum()) > 3:
            raise Disagreement(f"{name}: numba's log-likelihood is not ours.")
        euler = partial(ours, scheme="tamed" if case.stable else "explicit")
        times = settings.best({0: ours, 1: euler, 2: rival})
        short, ratios = y[:PEER_ROWS], []
        for library in PEERS:
            found = in_peer(library, name, short) if settings.peers and not settings.quick else None
            if found and abs(found[0] - terms[: len(short)].sum()) > 3:
                raise Disagreement(f"{name}: the log-likelihood of {library} is not ours.")
            ratios.append(found and found[1] / len(short) / (times[0] / count))
        each = 1e9 * times[0] / (count * PARTICLES)
        rows.append((name, case.steps, each, times[2] / times[0], times[2] / times[1], *ratios))
    return table(HEADER, rows)
