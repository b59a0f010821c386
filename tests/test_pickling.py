"""Objects that hold the user's functions can be pickled and copied, even within a cycle."""

import copy
import functools
import pickle

import cloudpickle
import pytest

import levysde as ls

COPIERS = {
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "cloudpickle": lambda value: pickle.loads(cloudpickle.dumps(value)),
    "deepcopy": copy.deepcopy,
}


class Owner:
    def __init__(self, style):
        self.speed = 1.0
        drift = {
            "method": self.drift,
            "closure": lambda t, x: self.speed,
            "partial": functools.partial(Owner.drift, self),
            "itself": self,
        }[style]
        self.event = ls.Event(at=1.0, then=lambda t, x: x + self.speed)
        self.law = ls.FromExponent(lambda u: -self.speed * u**1.5)
        self.parts = {"sde": [ls.SDE(drift, events=self.event)]}
        self.track = {"top": ls.running.maximum(lambda t, x: self.speed * x)}

    def drift(self, t, x):
        return self.speed

    __call__ = drift


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("style", ["method", "closure", "partial", "itself"])
def test_a_copy_s_functions_belong_to_the_copy(style, copier):
    twin = COPIERS[copier](Owner(style))
    twin.speed = 3.0
    sol = ls.simulate(twin.parts["sde"][0], 0.0, (0, 2), 0.5, track=twin.track)
    assert (sol.final[0], sol.tracked["top"][0, -1]) == (9, 27)
    assert twin.law.exponent(1.0) == pytest.approx(-3)


@pytest.mark.parametrize("copier", COPIERS)
def test_a_cycle_can_be_entered_anywhere(copier):
    owner = Owner("method")
    sde, event, law = map(COPIERS[copier], [owner.parts["sde"][0], owner.event, owner.law])
    assert sde.drift.__self__.parts["sde"][0] is sde
    assert event.then(0, 1) == 2
    assert law.exponent(1.0) == pytest.approx(-1)


def test_equations_that_refer_to_each_other():
    first = ls.SDE(lambda t, x: second.diffusion, 2.0)
    second = ls.SDE(lambda t, x: first.diffusion, [3.0], dim=1)
    twin = COPIERS["pickle"](second)
    assert twin.drift(0, 0) == 2
    assert not twin.diffusion.flags.writeable


@pytest.mark.parametrize("copier", COPIERS)
def test_an_owner_that_keeps_an_exit_problem(copier):
    owner = Owner("method")
    owner.exits = ls.exit_problem(ls.SDE(owner.drift, 1.0), (-float("inf"), 2), tol=0.01)
    assert COPIERS[copier](owner).exits.mean_time(0) == pytest.approx(2, rel=0.01)
