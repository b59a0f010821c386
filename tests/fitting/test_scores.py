"""Derivatives from the graph give the fit that differences give, with far fewer evaluations."""

import math

import numpy as np
import pytest

import levysde as ls
from levysde.inference.data.records import read_records
from levysde.inference.fitting import scores
from levysde.inference.fitting.likelihood import TransitionLikelihood
from levysde.inference.fitting.transitions import transitions_of
from levysde.inference.search.objective import Objective

pytestmark = pytest.mark.filterwarnings("ignore:The spacing is too coarse")


def ckls(a, b, sigma, power):
    return ls.SDE(lambda t, x: a - b * x, lambda t, x: sigma * abs(x) ** power)


def forced(k, push, sigma):
    return ls.SDE(lambda t, x: push * np.sin(t) - k * x**3 + (t > 5), sigma)


def in_logarithms(k, s):
    rate, both = math.exp(k), k * s
    return ls.SDE(lambda t, x: both - rate * x, math.exp(s))


def correlated(k, s, c):
    return ls.SDE(lambda t, x: [x[1] - k * x[0], -np.tanh(x[1])], [[s, 0], [c, 0.4]], dim=2)


CKLS = ckls, 2.0, {"a": 2, "b": 1, "sigma": 0.5, "power": 0.6}
FORCED = forced, 0.0, {"k": 1, "push": 2, "sigma": 0.3}


@pytest.mark.parametrize(
    ("model", "x0", "truth", "method", "share"),
    [
        (*CKLS, "euler", 0.3),
        (*CKLS, "auto", 0.3),
        (*FORCED, "flow", 0.3),
        (correlated, [0, 0], {"k": 1, "s": 0.5, "c": 0.2}, "flow", 0.3),
        (in_logarithms, 0.0, {"k": 0.5, "s": -1}, "flow", 0.7),
    ],
)
def test_scores_agree_with_differences(record, monkeypatch, model, x0, truth, method, share):
    data, calls, terms_at = record(model(**truth), x0, 0.04, 600), [], Objective._terms_at
    monkeypatch.setattr(Objective, "_terms_at", lambda *a: calls.append(1) or terms_at(*a))
    start = {name: 1.5 * value for name, value in truth.items()}
    found, count = ls.fit(model, data, 0.04, start=start, method=method), len(calls)
    monkeypatch.setattr(scores, "_MOST_PARAMETERS", 0)
    plain = ls.fit(model, data, 0.04, start=start, method=method)
    for name, error in plain.bse.items():
        assert found.params[name] == pytest.approx(plain.params[name], abs=0.01 * error)
    assert found.bse == pytest.approx(plain.bse, rel=5e-3)
    assert count < share * (len(calls) - count)


@pytest.mark.parametrize(
    "drift",
    [
        lambda k, x: -x if x < k else -2 * x,
        lambda k, x: -abs(x - k),
        lambda k, x: -k * np.sign(x),
        lambda k, x: np.interp(k * x, [-9, 0, 9], [9, 0, -18]),
    ],
)
def test_a_model_that_is_not_smooth_is_left_to_differences(x, drift):
    data = transitions_of(read_records(x, 0.05, None, None), 2)

    def expansion(drift):
        model, values = lambda k, s: ls.SDE(lambda t, x: drift(k, x), s), {"k": 0.3, "s": 1.0}
        return TransitionLikelihood(model, data, "flow", values, {}).expansion(values, list)

    assert expansion(lambda k, x: -k * abs(x)) is not None
    assert expansion(drift) is None
