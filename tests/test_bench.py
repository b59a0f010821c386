"""The benchmark's checks, its timing and its pages. Nothing here depends on a real time."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from bench import agreement, comparison, headline, pages, sections
from bench.rivals import numpy_loops
from bench.tables import figure, table
from bench.timing import Settings
from bench.workloads import MANY_PATHS, ONE_PATH

import levysde as ls


def check(workload, loop, **sizes):
    """Let `loop` stand in for numba's, which is slow to compile."""
    small = replace(workload, work=replace(workload.work, **sizes))
    row = comparison.Row(small, {"numba": {workload.name: loop}}, Settings(threads=2))
    for name in row.programs:
        row.run(name)
    row.check()


def named(name, workloads=MANY_PATHS):
    return next(workload for workload in workloads if workload.name == name)


@pytest.mark.parametrize("name", numpy_loops.LOOPS)
def test_the_numpy_loops_have_levysde_s_law(name):
    check(named(name), numpy_loops.LOOPS[name], n_steps=200, n_paths=500)


def test_a_loop_with_a_wrong_step_fails_the_check():
    # The noise is then 1.15^(1 / 1.5) = 1.1 times too wide, which the check is meant to resolve.
    def loop(work, rng):
        return numpy_loops.LOOPS["sine"](replace(work, dt=1.15 * work.dt), rng)

    with pytest.raises(sections.Disagreement, match=r"laws of .* runs differ"):
        check(named("sine"), loop, n_steps=200, n_paths=500)


def one_well(cubic=1.0, noise=1.0):
    def loop(work, rng):
        x = work.x0
        for z in rng.standard_normal(work.n_steps).tolist():
            x += work.dt * (x - cubic * x**3) + noise * math.sqrt(work.dt) * z
        return np.array([x])

    return loop


def test_the_check_of_one_path_sees_a_slight_error_in_the_step():
    workload = named("well", ONE_PATH)
    check(workload, one_well(), n_steps=100_000)
    for wrong in one_well(cubic=1.0001), one_well(noise=1.0001):
        with pytest.raises(sections.Disagreement, match="paths differ"):
            check(workload, wrong, n_steps=100_000)


def test_the_check_of_one_path_sees_wrong_noise():
    loop = one_well(noise=1.1)
    loop.increments = lambda work, rng: {
        "dB": 1.1 * math.sqrt(work.dt) * rng.standard_normal((1, work.n_steps))
    }
    with pytest.raises(sections.Disagreement, match="laws of dB differ"):
        check(named("well", ONE_PATH), loop, n_steps=100_000)


def test_a_check_without_power_is_a_failure():
    with pytest.raises(sections.Disagreement, match="would miss a spread"):
        check(named("well", ONE_PATH), one_well(), n_steps=500)


def test_one_wrong_component_or_one_failed_path_is_a_rejection():
    a, b = np.random.default_rng(1).standard_normal((2, 5000, 2))
    assert agreement.p_value(a, b) > agreement.SIGNIFICANCE
    assert agreement.p_value(a, b * [1, 1.5]) < agreement.SIGNIFICANCE
    b[7, 0] = np.nan
    assert agreement.p_value(a, b) == 0


class Scripted(Settings):
    def seconds(self, call):
        return call()


def test_a_disturbed_run_is_timed_again():
    def calls():
        disturbed = iter([0.9, 0.169, 0.095, 0.17, 0.16, 0.15, 0.094])
        return {"steady": itertools.repeat(0.1).__next__, "disturbed": disturbed.__next__}

    patient, hasty = Scripted(patience=60), Scripted(patience=0)
    times = patient.rounds(calls())
    assert (len(times["steady"]), min(times["disturbed"]), patient.unsettled) == (5, 0.094, [])
    hasty.rounds(calls())
    assert pages.conditions("x", hasty).endswith("1 of the times repeated only to within 68%.")
    assert ls.info()["instruction_set"] in pages.conditions("x", patient)


@pytest.mark.parametrize("name", sections.summaries())
def test_every_section_has_a_summary_and_one_page(name):
    assert sections.summaries()[name]
    assert "\nfigures\n" in pages.rewritten(pages.page_of(name).read_text("utf-8"), name, "figures")


def test_rewriting_changes_only_what_is_between_the_markers():
    old = "a\n<!-- begin x -->\nold\n<!-- end x -->\nb"
    new = pages.rewritten(old, "x", "new")
    assert new == "a\n<!-- begin x -->\n\nnew\n\n<!-- end x -->\nb"
    assert pages.rewritten(new, "x", "new") == new
    with pytest.raises(ValueError, match="no place for 'y'"):
        pages.rewritten(old, "y", "new")


def test_the_headline_reads_one_column_and_names_its_rows_in_full():
    rows = [("a ring, explicit", 9, 1200.0), ("the same, stiff", 9, 0.5), ("untimed", 9, None)]
    text = f"{table(('', 'ns', 'ratio'), rows)}\n\n{table(('', 'ns', 'MB'), rows)}"
    assert headline.ratios(text, "ratio") == [(1200, "a ring, explicit"), (0.5, "a ring, stiff")]


def test_the_readme_has_the_figures_of_the_manual():
    readme = headline.README.read_text("utf-8")
    assert headline.summary() in readme, "Run python -m bench.headline."
    for name, (_, column) in headline.COMPARISONS.items():
        text = pages.read(name)
        assert headline.ratios(text, column) or not text.strip(), f"{name} has no {column!r}."


def test_tables():
    assert [figure(x) for x in (0.012345, 9.996, 252.4, 12345.0)] == [
        "0.0123",
        "10.0",
        "252",
        "12,300",
    ]
    assert table(["a", "n", "same"], [["|x|", 1000, False], ["y", None, True]]).splitlines() == [
        "| a     |     n | same   |",
        "| ----- | ----: | ------ |",
        r"| \|x\| | 1,000 | **no** |",
        "| y     |     - | yes    |",
    ]
