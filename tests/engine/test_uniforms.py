"""The uniforms of a step: the first has its own stream, and the rest share the Brownian bits."""

import itertools

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde._core import Input
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.observers import Record
from levysde.engine.runner import Runner
from levysde.model.compiled import compile_model

STEPS = 200
GRID = make_grid((0, STEPS), 1)
BROWNIAN = ls.SDE(diffusion=1.0, levy=ls.Stable(1.5))


def draws(inputs, n_paths, sde=BROWNIAN, dB=None):
    model = compile_model(sde, GRID.span, np.zeros((1, 1)))
    record = Record([model.graph.input(*leaf) for leaf in inputs], range(1, STEPS + 1))
    with Runner(1, threads=1) as runner:
        share = Share(range(n_paths), x0=np.zeros((1, 1)), dB=dB)
        (batch,) = runner.map(Job(model, GRID, [record]), share, lambda batch: batch)
    return batch.results[0]


def uniforms(*columns):
    return [(Input.uniform, k) for k in columns]


def evenness(u, v):
    counts, *_ = np.histogram2d(u, v, 32, [(0, 1), (0, 1)])
    return stats.chisquare(counts.ravel()).pvalue


def test_uniforms_are_independent_of_the_normal_and_of_each_other():
    normal, *rows = draws([(Input.dB, 0), *uniforms(0, 1, 2)], 1000).reshape(-1, 4).T
    side = stats.norm.cdf(normal)
    for u, v in itertools.combinations([side, *rows], 2):
        assert evenness(u, v) > 1e-4
    for zoom in 2**5, 2**20, 2**25:  # so small chances are independent too
        assert evenness(side, rows[1] * zoom % 1) > 1e-4
    assert evenness(side, rows[1] * 2**28 % 1) < 1e-4  # these digits are the normal's own


@pytest.mark.parametrize("n_paths", [1, 7, 150])
def test_a_uniform_depends_on_the_seed_path_step_and_column_alone(n_paths):
    whole = draws([(Input.dB, 0), *uniforms(0, 1, 2)], 200)[:n_paths]
    np.testing.assert_array_equal(draws([(Input.dB, 0)], n_paths), whole[..., :1])
    np.testing.assert_array_equal(draws(uniforms(0), n_paths), whole[..., 1:2])
    for other in {}, {"dB": np.zeros((n_paths, STEPS, 1))}, {"sde": ls.SDE(levy=ls.Stable(1))}:
        np.testing.assert_array_equal(draws(uniforms(1, 2), n_paths, **other), whole[..., 2:])
