"""The scripts in examples/ run, and show what they say they do."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from tests.shown_output import require_shown

EXAMPLES = Path(__file__).parents[1] / "examples"


def check_tipping(exits, one_jump, **_):
    # The estimate is the limit of small noise.
    gaps = [abs(exits[size].mean_time / one_jump[size] - 1) for size in (0.2, 0.1, 0.05)]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 0.15


def check_mackey_glass(x, **_):
    # Without noise, the attractor at a lag of 17 spans 0.42 to 1.32.
    assert [x.min(), x.max()] == pytest.approx([0.42, 1.32], abs=0.08)


def check_phase_transition(means, noises, self_consistent, **_):
    far_from_it = np.abs(noises - 0.956) > 0.2
    exact = [self_consistent(noise) for noise in noises[far_from_it]]
    assert np.array(means)[far_from_it] == pytest.approx(exact, abs=0.03)


def check_duffing(result, balance, **_):
    assert abs(result.value[-1, 1] - balance) < 4 * result.stderr[-1, 1] < 0.15 * balance


def check_cgmy_option(call, put, **_):
    # Fang and Oosterlee (2008).
    assert put.converged and call == pytest.approx(19.812948843, abs=4 * 0.02)


def check_ait_sahalia(implicit, explicit, **_):
    assert implicit.x.min() > 0 and not explicit.ok.all()


def check_neuron(rates, errors, exact, **_):
    for alpha, bias in (2, 0), (1.5, 0.005):  # the step's, measured on 1,000 longer paths
        assert (abs(rates[alpha] - exact[alpha]) < 4 * errors[alpha] + bias).all()
    assert (abs(rates[1.5] - exact[2]) > 8 * errors[1.5]).any()


def check_heston_barrier(found, exact, exact_delta, **_):
    assert abs(found.value - exact) < 4 * found.value_stderr < 0.03 * exact
    delta, error = found.gradient["x0"][0], found.stderr["x0"][0]
    assert abs(delta - exact_delta) < 4 * error < 0.05


def check_bifurcation(worst, **_):
    assert worst < 4


def check_turbulent_flame(share, short, **_):
    assert share == pytest.approx(1, abs=4 / (2000 * short.sum()) ** 0.5)


def check_small_steps(distances, **_):
    assert distances[0.4] > 2 * distances[0.1] > 4 * distances[0.025]


def check_nile(falls, **_):
    assert falls["Cauchy"] > 3 * falls["Brownian"] > 0


def check_leverage(hidden, plain, covered, **_):
    assert hidden.llf > plain.llf + 5 and 0.85 < covered < 1


def check_epidemic(low, high, true_r, **_):
    assert ((low < true_r) & (true_r < high)).mean() > 0.9 and high[49] < 1 < low[24]


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)  # for the picture
    globals()[f"check_{name}"](**runpy.run_path(str(EXAMPLES / f"{name}.py")))
    gallery = (EXAMPLES.parent / "docs/gallery.md").read_text("utf-8")
    shown = re.search(rf"^## {name}\.py$.*?^```text\n(.*?)^```", gallery, re.M | re.DOTALL)
    assert shown, "Run make illustrate, to add this example to the gallery."
    require_shown(shown[1], capsys.readouterr().out, "gallery.md")
