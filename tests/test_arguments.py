"""Bad arguments are refused by name, and untidy ones mean what clean ones do."""

import numpy as np
import pandas as pd
import pytest

import levysde as ls

SCALAR = ls.SDE(lambda t, x: -(x**3), 1, ls.Stable(1.5))
PAIR = ls.SDE(lambda t, x: -x, 1, dim=2)
GOOD = {"sde": SCALAR, "x0": 1.0, "t_span": (0.0, 1.0), "dt": 0.25, "seed": 1}


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"dt": np.nan}, ValueError, "dt.*nan"),
        ({"dt": -0.1}, ValueError, "dt.*-0.1"),
        ({"dt": 0}, ValueError, "dt"),
        ({"dt": "0.1"}, TypeError, "dt"),
        ({"dt": None}, TypeError, "dt.*scheme='adaptive'"),
        ({"dt": 1e-12, "save_at": 1}, ValueError, "1e\\+12 steps"),
        ({"dt": 5e-324}, ValueError, "steps"),
        ({"t_span": (1e18, 1e18 + 1024), "dt": 1}, ValueError, "rounding"),
        ({"t_span": (1, 0)}, ValueError, "t_span.*forward"),
        ({"t_span": (0, np.inf)}, ValueError, "t_span.*inf"),
        ({"t_span": 1}, ValueError, "t_span.*pair"),
        ({"x0": np.nan}, ValueError, "x0.*nan"),
        ({"x0": 10**400}, ValueError, "x0 must fit"),
        ({"x0": [1, 2], "n_paths": 5}, ValueError, "2 values.*5 paths"),
        ({"x0": 1j}, TypeError, "x0"),
        ({"x0": None}, TypeError, "x0"),
        ({"x0": []}, ValueError, "x0"),
        ({"x0": [1, 2]}, ValueError, "dim=2"),
        ({"x0": [[1, 2]]}, ValueError, "dim="),
        ({"sde": PAIR, "x0": [1, 2, 3]}, ValueError, r"\(2,\).*\(3,\)"),
        ({"sde": PAIR, "x0": [[1, 2]] * 3, "n_paths": 4}, ValueError, "3 rows"),
        ({"sde": ls.SDE(dim=6), "x0": np.zeros((2, 3))}, ValueError, "x0.*ravel"),
        (
            {"sde": ls.SDE(lambda t, x: x.reshape(2, 3), dim=6), "x0": np.zeros(6)},
            ValueError,
            "drift.*ravel",
        ),
        ({"sde": ls.SDE(domain=(2, 3))}, ValueError, "x0.*domain"),
        ({"sde": lambda t, x: -x}, TypeError, "SDE"),
        ({"n_paths": 0}, ValueError, "n_paths"),
        ({"n_paths": 2.5}, ValueError, "n_paths"),
        ({"n_paths": 10**20}, ValueError, "n_paths"),
        ({"n_paths": 10**7, "dt": 1e-6}, MemoryError, "GB.*save_at"),
        ({"n_paths": 10**7, "dt": 1e-6, "save_at": 1, "save_noise": True}, MemoryError, "noise"),
        ({"save_at": [0.5, 0.25]}, ValueError, "save_at.*increasing"),
        ({"save_at": [0.5, 1.5]}, ValueError, "save_at.*1.5"),
        ({"save_at": []}, ValueError, "save_at"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 1.5}, TypeError, "seed"),
        ({"scheme": "semi_implicit"}, ValueError, "Did you mean 'semi-implicit'"),
        ({"scheme": ls.schemes.Theta}, TypeError, "scheme"),
        ({"threads": 0}, ValueError, "threads"),
        ({"executor": 4}, TypeError, "threads="),
        ({"on_failure": "warning"}, ValueError, "Did you mean 'warn'"),
        ({"save_noise": "no"}, TypeError, "save_noise"),
        ({"dB": np.zeros((2, 3))}, ValueError, r"dB.*\(2, 4\).*\(2, 3\)"),
        ({"dL": [[0, 0, np.inf, 0]]}, ValueError, "dL.*inf"),
        ({"sde": ls.SDE(drift=1), "dB": np.zeros((1, 4))}, ValueError, "no diffusion"),
        ({"sde": ls.SDE(jump=None), "dL": np.zeros((1, 4))}, ValueError, "no jump"),
    ],
)
def test_bad_arguments(change, error, text):
    with pytest.raises(error, match=text):
        ls.simulate(**{**GOOD, **change})


def test_the_shape_of_a_grid_is_no_dim():
    with pytest.raises(TypeError, match=r"dim.*\(8, 8\).*reshape"):
        ls.SDE(dim=(8, 8))


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def unaligned(values):
    array = np.array(values, dtype=float)
    return np.frombuffer(b" " + array.tobytes(), offset=1).reshape(array.shape)


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        read_only,
        unaligned,
        lambda values: np.array(values, np.float32),
        lambda values: np.array(values, np.int16),
        lambda values: np.array(values, ">f8"),
        lambda values: np.array(values, object),
        lambda values: np.repeat(np.array(values[::-1], float), 2, axis=0)[::-2],
        lambda values: (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(
            values, index=range(5, 5 + len(values))
        ),
    ],
)
def test_arrays_as_people_pass_them(form):
    def run(form):
        return ls.simulate(
            SCALAR,
            form([1, 2]),
            form([0, 3]),
            1,
            n_paths=2,
            seed=1,
            save_at=form([1, 3]),
            dB=form([[1, 0, 2], [3, 1, -1]]),
        )

    np.testing.assert_array_equal(run(form).x, run(lambda values: np.array(values, float)).x)


@pytest.mark.parametrize("number", [int, np.int32, np.uint8, np.float32, np.array])
def test_numbers_as_people_pass_them(number):
    def run(number):
        return ls.simulate(
            SCALAR,
            number(2),
            (number(0), number(4)),
            number(1),
            n_paths=number(3),
            seed=np.int64(1),
            threads=number(2),
        )

    np.testing.assert_array_equal(run(number).x, run(float).x)
