"""Every public call works under ``np.seterr(all="raise")``. The docstrings' examples run so too."""

import functools
import inspect
import subprocess
import sys
import types

import numpy as np
import pytest

import levysde as ls
from levysde.errors import usual_errstate

SHIELD = usual_errstate(len).__code__
# These do no arithmetic of their own, or are part of the user's, as NumPy's functions are.
EXEMPT = ("info", "of_time", "signed_power", "per_path", "models", "paper", "running", "PathStatus")
PLAIN_MODULES = ("laws.process", "laws.algebra", "schemes")


def public(module=ls):
    for name in set(module.__all__).difference(EXEMPT):
        value = getattr(module, name)
        if isinstance(value, types.ModuleType):
            yield from public(value)
        elif callable(value):
            yield value


def functions(value):
    if not isinstance(value, type):
        yield value
        return
    for name, member in inspect.getmembers(value):
        if isinstance(member, functools.cached_property | property):
            member = getattr(member, "func", None) or member.fget
        if inspect.isfunction(member) and (name == "__repr__" or not name.startswith("_")):
            yield member


def test_every_public_function_and_method_is_shielded():
    found = [function for value in public() for function in functions(value)]
    assert len(found) > 100
    bare = {
        function.__qualname__
        for function in found
        if function.__code__ is not SHIELD and not function.__module__.endswith(PLAIN_MODULES)
    }
    assert not bare, f"Decorate these, or their classes, with usual_errstate: {sorted(bare)}"


def test_the_shield_keeps_what_was_ignored_and_restores_the_rest():
    with np.errstate(all="raise", divide="ignore"):
        inside, before = usual_errstate(np.geterr)(), np.geterr()
        with pytest.raises(ValueError, match="alpha"):
            ls.Stable(3)
        assert np.geterr() == before
    assert inside == {"divide": "ignore", "over": "warn", "under": "ignore", "invalid": "warn"}


def test_importing_and_first_uses():
    script = """if True:
        import numpy as np
        from scipy import stats
        np.seterr(all="raise")
        from levysde import *
        law = Stable(2) + CompoundPoisson(2, stats.t(3)) + VarianceGamma(0.1, 0.2)
        print(simulate(SDE(lambda t, x: -np.exp(x) * x, levy=law), 1e-300, (0, 1), 0.1, seed=1))
        print(CompoundPoisson(2, stats.norm()).cdf(-80), distances.wasserstein([0, 1], Stable(2)))
        assert set(np.geterr().values()) == {"raise"}
    """
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, capture_output=True)
