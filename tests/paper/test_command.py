import json
import subprocess
import sys

import pytest
from matplotlib.image import imread

from levysde.paper.__main__ import main


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper") / "new" / "results"
    command = [sys.executable, "-W", "error", "-m", "levysde.paper", "--quick", "--out", out]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return out, printed, json.loads((out / "results.json").read_text(), parse_constant=pytest.fail)


def measured(results, experiment, quantity):
    (row,) = [
        row
        for row in results["table"]
        if row["experiment"].startswith(experiment) and row["quantity"] == quantity
    ]
    low, high = row["interval"]
    return row["measured"], high - low


def test_it_writes_a_figure_for_each_experiment_and_prints_every_row(run):
    out, printed, results = run
    assert len(results["experiments"]) == 6
    for name in results["experiments"]:
        assert imread(out / f"{name}.png").std() > 0.05
    for row in results["table"]:
        assert f"{row['measured']:.3f}" in printed


# From separate numba code: 290,000 paths at T, and 8,000 over time.
@pytest.mark.parametrize(
    ("experiment", "quantity", "expected"),
    [
        ("1: alpha 1.3, gammas 0.2", "order in L^1 at T", 0.545),
        ("2", "order in L^1 at T", 1.035),
        ("2", "order in L^1 over time", 0.758),
        ("2", "order in L^2 over time", 0.525),
    ],
)
def test_orders_agree_with_independent_runs(run, experiment, quantity, expected):
    value, four_errors = measured(run[2], experiment, quantity)
    assert value == pytest.approx(expected, abs=four_errors)
    assert four_errors < 0.25


def test_a_coefficient_that_is_rough_everywhere_attains_its_exponent(run):
    assert measured(run[2], "rough", "order in L^2 at T, by halving")[0] == pytest.approx(
        0.2, abs=0.01
    )
    # The slope of dt^0.2 - (2^-15)^0.2.
    assert measured(run[2], "rough", "order in L^2 at T")[0] == pytest.approx(0.44, abs=0.01)


@pytest.mark.parametrize(("experiment", "last"), [("3", 5), ("4", 10)])
def test_the_ensembles_settle(run, experiment, last):
    assert measured(run[2], experiment, "Kolmogorov at t = 0.1")[0] > 0.6
    assert measured(run[2], experiment, f"Kolmogorov at t = {last}")[0] < 0.062  # 1 in 1,000


def test_the_scheme_s_invariant_law_tends_to_the_equation_s(run):
    coarse, middle, fine = (
        measured(run[2], "4", f"Kolmogorov at dt = 2^-{k}")[0] for k in (2, 4, 7)
    )
    assert coarse > 2 * middle > 4 * fine


def test_only_explicit_euler_blows_up(run):
    lost = run[2]["experiments"]["explicit"]["lost"]
    assert lost["explicit"][0] > lost["explicit"][2] > 0 == sum(lost["semi-implicit"])


def test_bad_options_are_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    for option, value in ("--out", str(tmp_path / "file")), ("--seed", "-1"):
        with pytest.raises(SystemExit):
            main([option, value])
        assert f"{option} must be" in capsys.readouterr().err
