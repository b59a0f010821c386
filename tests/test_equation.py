import copy
import dataclasses
import functools
import importlib
import pickle
import sys
import types

import numpy as np
import pytest

import levysde as ls

LAW = ls.Stable(1.5)


def test_it_is_immutable_and_keeps_its_own_copy_of_arrays():
    diffusion = np.array([1.0, 2.0])
    sde = ls.SDE(diffusion=diffusion, dim=2)
    diffusion[0] = 9
    assert sde.diffusion.tolist() == [1, 2]
    with pytest.raises(AttributeError):
        sde.dim = 3
    with pytest.raises(AttributeError):
        sde.drfit = 3
    with pytest.raises(ValueError, match="read-only"):
        sde.diffusion[0] = 9


def test_replace_makes_a_checked_copy():
    sde = ls.SDE(-1, [1, 2], LAW, dim=2, domain=(0, [1, 2]))
    assert dataclasses.replace(sde, marcus=True).marcus
    with pytest.raises(ValueError, match="domain"):
        dataclasses.replace(sde, dim=3)


def test_repr_shows_what_was_set():
    drift = lambda t, x: -x * t  # noqa: E731
    sde = ls.SDE(drift, np.ones((2, 9)), LAW, 2, dim=2, domain=(0, np.inf), marcus=True)
    assert repr(sde) == (
        f"SDE(drift=lambda t, x: -x * t, diffusion=<array of shape (2, 9)>, levy={LAW!r}, "
        "jump=2.0, dim=2, domain=(0.0, inf), marcus=True)"
    )
    assert repr(ls.SDE(eval("lambda t, x: x"))) == "SDE(drift=<lambda>)"
    assert repr(ls.SDE(levy=LAW, jump=None)) == f"SDE(levy={LAW!r}, jump=None)"


def test_repr_tells_two_lambdas_on_one_line_apart():
    sde = ls.SDE(lambda t, x: -x, lambda t, x: 3 - x)
    assert repr(sde) == "SDE(drift=lambda t, x: -x, diffusion=lambda t, x: 3 - x)"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda sde: pickle.loads(pickle.dumps(sde))])
def test_lambdas_and_closures_survive_pickling(clone):
    level = ls.of_time(lambda t: 3 * t)
    sde = clone(ls.SDE(lambda t, x: level(t) - x, [1, 2], [LAW, LAW], dim=2, stratonovich=True))
    assert sde.drift(1.0, np.ones(2)).tolist() == [2, 2]
    assert (sde.dim, sde.stratonovich, repr(sde.levy[1])) == (2, True, repr(LAW))
    assert not sde.diffusion.flags.writeable


@pytest.mark.parametrize(
    "diffusion",
    [[1, 3], (1.0, 3.0), range(1, 4, 2), np.float32([1, 3]), np.arange(1.0, 5.0)[::2]],
)
def test_constants_as_people_pass_them(diffusion):
    sde = ls.SDE(np.int64(2), diffusion, jump=np.array(0.5), dim=np.int32(2))
    assert repr(sde) == "SDE(drift=2.0, diffusion=[1.0, 3.0], jump=0.5, dim=2)"


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"drift": lambda x: -x}, TypeError, r"drift must take .*\(t, x\)"),
        ({"drift": lambda t, x, rate: -x}, TypeError, r"\(t, x\)"),
        ({"drift": lambda t, x, *, rate: -x}, TypeError, r"\(t, x\)"),
        ({"drift": lambda x, t: -x}, TypeError, r"time first.*\(x, t\)"),
        ({"jump": functools.partial(lambda y, t, a: y, a=1)}, TypeError, "jump.*time first"),
        ({"domain": [(0, 1), (0, 1)], "dim": 2}, ValueError, "all the lower bounds"),
        ({"drift": types.MethodType(lambda self, x, t: x, LAW)}, TypeError, "time first"),
        ({"drift": np.sin}, TypeError, r"\(t, x\)"),
        ({"diffusion": ls.of_time(abs)}, TypeError, r"diffusion must take .*\(t, x\)"),
        ({"drift": "-x"}, TypeError, "drift"),
        ({"drift": 1j}, TypeError, "drift"),
        ({"drift": [abs, abs], "dim": 2}, TypeError, "one function"),
        ({"drift": np.nan}, ValueError, "drift must be finite"),
        ({"drift": [1, 2]}, ValueError, "dim=2"),
        ({"drift": [1, 2], "dim": 3}, ValueError, "3 values"),
        ({"diffusion": LAW}, TypeError, "levy="),
        ({"diffusion": [1, 2]}, ValueError, "dim=2"),
        ({"diffusion": np.ones((3, 2)), "dim": 2}, ValueError, r"\(2, m\).*\(3, 2\)"),
        ({"dim": 2**27 + 1}, ValueError, "dim"),
        ({"levy": 1.5}, TypeError, "levy must be a law"),
        ({"levy": ls.Stable}, TypeError, "levy must be a law"),
        ({"levy": []}, TypeError, "levy must be a law"),
        ({"levy": [LAW] * 3, "dim": 2}, ValueError, r"3 components.*\(2, 3\)"),
        ({"jacobian": [1, 2], "dim": 2}, ValueError, r"jacobian.*\(2, 2\)"),
        ({"dim": 0}, ValueError, "dim"),
        ({"dim": 2.5}, ValueError, "dim"),
        ({"dim": 10**9}, ValueError, "dim must be at most"),
        ({"domain": 0}, TypeError, "pair"),
        ({"domain": (0, None)}, TypeError, "np.inf"),
        ({"domain": (1, 0)}, ValueError, "low < high"),
        ({"domain": (0, np.nan)}, ValueError, "low < high"),
        ({"domain": (0, [1, 2, 3]), "dim": 2}, ValueError, "length 2"),
        ({"marcus": "no"}, TypeError, "marcus"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        ls.SDE(**options)


def test_repr_never_shows_the_text_of_another_version(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    file = tmp_path / "edited_model.py"
    file.write_text("drift = lambda t, x: x + 1\n")
    module = importlib.import_module("edited_model")
    old = ls.SDE(module.drift)
    assert repr(old) == "SDE(drift=lambda t, x: x + 1)"
    file.write_text("drift = lambda t, x: x - 1  # edited\n")
    assert repr(ls.SDE(importlib.reload(module).drift)) == "SDE(drift=lambda t, x: x - 1)"
    assert repr(old) == "SDE(drift=<lambda>)"


def test_repr_shows_closures():
    k = 2
    sde = ls.SDE(lambda t, x: [k * np.sin(y) - t for y in x], lambda t, x: t * x * k, dim=2)
    assert "[k * np.sin(y) - t for y in x], diffusion=lambda t, x: t * x * k" in repr(sde)
