"""Carried rows, updates and indexed draws: what walls, events and statistics are made of."""

import pickle

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde._core import Input
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.observers import Log, Record
from levysde.engine.runner import Runner
from levysde.model.compiled import compile_model
from levysde.model.rules import Rules, Update

GRID = make_grid((0, 1), 1 / 64)


@pytest.fixture(autouse=True, params=["off", "on"])
def machine_code(request, monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", request.param)


def model_of(sde):
    return compile_model(sde, GRID.span, np.zeros((1, sde.dim or 1)))


def run(job, n_paths, **share):
    with Runner(1, on_failure="ignore") as runner:
        share = Share(range(n_paths), **{"x0": np.zeros((1, job.model.dim)), **share})
        (batch,) = runner.map(job, share, lambda batch: batch)
    return batch


def poisson_counter(rate):
    model = model_of(ls.SDE(diffusion=1.0))
    count, due = model.carry("count"), model.carry("due")

    def wait(index):
        return -np.log(model.draw("waits", index)) / rate

    firing = Update(
        [(count, count + 1), (due, due + wait(count + 1))],
        repeat_while=due <= model.time(),
        max_rounds=20,
        runaway=ls.PathStatus.OVERFLOW,
    )
    model.rules.append(lambda dt, stride: Rules([Update([(due, wait(count))])], after=[firing]))
    return model, count


def test_indexed_draws_make_a_poisson_count_that_all_levels_share():
    model, count = poisson_counter(30)
    nodes = [count.node, *model.nodes(model.on_level([count], 1))]
    job = Job(model, GRID, [Record(nodes, range(64, 65))], strides=(1, 4))
    fine, coarse = run(pickle.loads(pickle.dumps(job)), 4000).results[0][:, 0].T
    np.testing.assert_array_equal(fine, coarse)
    assert abs(fine.mean() - 30) < 4 * np.sqrt(30 / 4000)
    assert abs(fine.var() - 30) < 4 * 30 * np.sqrt(2 / 4000)


@pytest.mark.parametrize("n_paths", [1, 5, 300])
def test_a_log_and_a_record_tell_one_story(n_paths):
    model, count = poisson_counter(5)
    seen = model.carry("seen")
    fired = model.carry("fired")
    note = Rules(after=[Update([(seen, count), (fired, count - seen)])])
    observers = [Record([count.node], range(65)), Log([fired.node, fired.node], range(65))]
    counts, log = run(Job(model, GRID, observers, rules=[lambda *_: note]), n_paths).results
    gains = np.diff(counts[..., 0], prepend=0)
    np.testing.assert_array_equal(log, np.c_[np.argwhere(gains), gains[gains > 0]])
    assert len(log) > 0


def test_carried_rows_survive_a_resume():
    model, _ = poisson_counter(30)
    whole = run(Job(model, GRID), 50)
    first = run(Job(model, GRID, last_step=21), 50)
    second = run(Job(model, GRID, first_step=21), 50, x0=first.final, carried=first.carried)
    np.testing.assert_array_equal(second.carried, whole.carried)
    np.testing.assert_array_equal(second.final, whole.final)


def test_a_runaway_loop_fails_its_own_path_alone():
    batch = run(Job(poisson_counter(750)[0], GRID), 200)
    failed = batch.status == ls.PathStatus.OVERFLOW
    chance = 1 - stats.poisson(750 / 64).cdf(20) ** 64
    assert abs(failed.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / 200)
    np.testing.assert_array_equal(np.isnan(batch.final[:, 0]), failed)
    assert np.isfinite(batch.carried).all()


@pytest.mark.parametrize("dim", [None, 2])
@pytest.mark.parametrize("scheme", ["semi-implicit", "splitting"])
def test_a_coefficient_reads_its_own_lane_in_every_solver(dim, scheme):
    # The starts send lanes to the narrowed Newton loop and to the safeguarded search.
    rates, starts = np.linspace(1, 2, 40), np.resize([0.5, 30, 1e4, 1e60, -2], (40, 1))
    model = model_of(ls.SDE(lambda t, x: -(x**3), dim=dim))
    rate = model.carry("rate", rates)
    model.drift_and_noise = model.nodes(rate * model.exprs(model.drift)), [], []
    job = Job(model, make_grid((0, 0.1), 0.1))
    with Runner(1, scheme) as runner:
        x0 = starts.repeat(model.dim, 1)
        (final,) = runner.map(job, Share(range(40), x0), lambda batch: batch.final)
    for a, start, found in list(zip(rates, x0, final, strict=True))[::3]:
        sde = ls.SDE(lambda t, x, a=a: -a * x**3, dim=dim)
        alone = ls.simulate(sde, start if dim else start[0], (0, 0.1), 0.1, scheme=scheme)
        np.testing.assert_allclose(found, alone.final[0], rtol=1e-9)


def test_a_coarse_level_gathers_the_fine_noise():
    model = model_of(ls.SDE(diffusion=1.0))
    squares, step = model.carry("squares"), model.input(Input.dB, 0)
    add = [Update([(squares, squares + step * step)])]
    model.rules.append(lambda dt, stride: Rules(after=add) if stride == 1 else Rules(gather=add))
    nodes = [squares.node, *model.nodes(model.on_level([squares], 1))]
    found = run(Job(model, GRID, [Record(nodes, range(64, 65))], strides=(1, 8)), 37).results[0]
    np.testing.assert_array_equal(found[..., 0], found[..., 1])
    assert found.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 64 / 37))
