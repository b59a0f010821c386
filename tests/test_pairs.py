"""Each feature works with each law, scheme, backend, wall, event and study, or is refused by name.

A feature is a function of a `Setting`, which asserts that what came out is right. `REFUSED` holds
the pairs that must raise, with words that the message must have.
"""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy import stats

import levysde as ls


def cubic(t, x):
    return x - x**3


@dataclasses.dataclass
class Setting:
    """A scalar double well from 0.2, with something changed."""

    equation: dict = dataclasses.field(default_factory=dict)
    scheme: object = "semi-implicit"

    def sde(self, **changes):
        return ls.SDE(**{"drift": cubic, "diffusion": 0.5, **self.equation, **changes})


def with_law(law, **more):
    return Setting({"levy": law, "jump": 0.2, **more})


def with_event(**event):
    return Setting({"events": [ls.Event(**event)]})


SETTINGS = {
    "plain": Setting(),
    "stable": with_law(ls.Stable(1.5)),
    "tempered": with_law(ls.TemperedStable(1.3)),
    "cgmy": with_law(ls.CGMY(1, 5, 5, 0.5)),
    "lamperti": with_law(ls.LampertiStable(1.2)),
    "relativistic": with_law(ls.RelativisticStable(1.5)),
    "nig": with_law(ls.NormalInverseGaussian(15, -5, 0.5)),
    "variance gamma": with_law(ls.VarianceGamma(0.2, 0.05, -0.1)),
    "gamma": with_law(ls.Gamma(2, rate=3)),
    "compound": with_law(ls.CompoundPoisson(3, stats.norm())),
    "marcus": with_law(ls.TemperedStable(1.3), jump=lambda t, x: 0.1 * x, marcus=True),
    "stratonovich": Setting({"diffusion": lambda t, x: 0.5 * np.cos(x / 2), "stratonovich": True}),
    **{name: Setting(scheme=name) for name in ("explicit", "tamed", "milstein", "splitting")},
    "adaptive": Setting(scheme="adaptive"),
    "theta": Setting(scheme=ls.schemes.Theta(0.5)),
    "exponential": Setting(scheme=ls.schemes.Exponential(-0.5)),
    "truncated": Setting(scheme=ls.schemes.Truncated(lambda dt: dt**-0.5)),
    "uncompiled": Setting({"drift": lambda t, x: np.frombuffer(np.float64(x - x**3).tobytes())[0]}),
    **{
        name: Setting({"domain": (-0.5, 1.2), "boundary": name})
        for name in ("reflect", "absorb", "truncate")
    },
    "periodic": Setting({"domain": (-1, 1), "boundary": "periodic"}),
    "two kinds of wall": Setting({"domain": (-0.1, 1.2), "boundary": ("reflect", "absorb")}),
    "crossing": with_event(crossing=lambda t, x: x - 0.5, then=0.0),
    "counted": with_event(when=lambda t, x: 0.3 < x < 0.4 and t > 0.2),
    "threshold": with_event(when=lambda t, x: x >= 1, then=0.0, refractory=0.1),
    "rate": with_event(rate=2.0, then=lambda t, x, z: x - z, marks=stats.expon(0, 0.3)),
    "times": with_event(at=[0.3, 0.7], then=lambda t, x: x / 2),
}


def more_paths_keep_the_first(setting):
    few, many = (
        ls.simulate(setting.sde(), 0.2, (0, 1), 0.05, n_paths=n, seed=1, scheme=setting.scheme)
        for n in (3, 40)
    )
    assert few.ok.all()
    np.testing.assert_array_equal(few.x, many.x[:3])


def paths_wait_and_are_copied(setting):
    options = {"n_paths": 9, "seed": 1, "scheme": setting.scheme}
    sol = ls.simulate(setting.sde(), 0.2, (0, 1), 0.05, **options)
    paths = ls.Ensemble(setting.sde(), 0.2, (0, 1), 0.05, **options)
    for k in 0, 3, 10:
        paths.advance(sol.t[k])
        paths.x = paths.x.copy()
        np.testing.assert_array_equal(paths.x, sol.x[:, k])
    paths.select([np.abs(paths.x - 0.3).argmin()] * 50)
    paths.advance(1)
    assert paths.ok.all()
    assert len(set(paths.x)) > 10


def substeps_agree_with_short_steps(setting):
    adapted = dataclasses.replace(setting, scheme="adaptive")
    more_paths_keep_the_first(adapted)
    paths_wait_and_are_copied(adapted)
    n_paths = 100 if setting is SETTINGS["uncompiled"] else 3000
    options = {"n_paths": n_paths, "seed": 1, "save_at": 1}
    long = ls.simulate(setting.sde(), 0.2, (0, 1), 0.1, scheme="adaptive", **options)
    short = ls.simulate(setting.sde(), 0.2, (0, 1), 0.005, scheme=setting.scheme, **options)
    assert stats.ks_2samp(long.final, short.final).pvalue > 1e-4


def a_complex_equation_on_the_real_line(setting):
    def of_real_part(function):
        return (lambda t, z, *mark: function(t, z.real, *mark)) if callable(function) else function

    sde = setting.sde()
    events = [
        dataclasses.replace(
            e, **{k: of_real_part(getattr(e, k)) for k in ("when", "crossing", "then")}
        )
        for e in sde.events
    ]
    twin = dataclasses.replace(sde, drift=of_real_part(sde.drift), events=events, dtype=complex)
    real, found = (
        ls.simulate(each, 0.2, (0, 1), 0.05, n_paths=9, seed=1, scheme=setting.scheme)
        for each in (sde, twin)
    )
    assert found.x.dtype == complex
    np.testing.assert_allclose(found.x, real.x, atol=1e-6)


def the_grid_agrees_with_sampling(setting):
    if setting.scheme != Setting.scheme:
        return  # the grid has no step

    def region(t, x):
        return -0.05 < x < 0.7

    sde, times = setting.sde(), [0.29, 0.3, 0.31]
    law = ls.transient_density(sde, 0.2, (0, 1), save_at=times, region=region, tol=0.01)
    exits = ls.first_exit(sde, 0.2, region, 0.003, t_max=50, n_paths=1000, seed=1, check_step=False)
    assert law.survival[1] == pytest.approx(1 - np.mean(exits.times <= 0.3), abs=0.06)
    assert law.exit_density[1].sum() == pytest.approx(np.ptp(law.survival) / 0.02, rel=0.02)


def a_fit_finds_an_added_force(setting):
    if setting.scheme != Setting.scheme:
        return  # a likelihood has no scheme
    sde = setting.sde()
    record = ls.simulate(sde, 0.2, (0, 0.6), 0.001, seed=1).x[0, ::10]

    def model(force):
        return dataclasses.replace(sde, drift=lambda t, x: sde.drift(t, x) + force)

    found = ls.fit(model, record, 0.01, start={"force": 1})
    assert found.converged
    assert abs(found.params["force"]) < 4 * found.bse["force"]


def a_hidden_state_is_followed(setting):
    model = ls.StateSpace(setting.sde(), lambda t, x: stats.norm(x, 0.3), 0.2)
    options = {"step": 0.05, "seed": 1, "scheme": setting.scheme}
    t = [0, 0.25, 0.5, 0.83, 1.2]
    found = model.smooth([0.2, 0.3, np.nan, 0.5, 0.1], t=t, n_particles=1000, **options)
    # The smoothed law is that of free paths, weighed by the data.
    free = model.simulate(t, n_paths=4000, **options).states
    weights = stats.norm.pdf([0.2, 0.3, 0.5, 0.1], free[:, [0, 1, 3, 4]], 0.3).prod(axis=1)
    assert found.llf == pytest.approx(np.log(weights.mean()), abs=0.2)
    assert found.mean == pytest.approx(weights @ free / weights.sum(), abs=0.06)


def the_step_is_checked(setting):
    arguments = setting.sde(), lambda t, x: np.cos(x), 0.2, (0, 0.5)
    options = {"n_paths": 1000, "seed": 1, "scheme": setting.scheme}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At dt = .* the step's error")
        coarse = ls.expectation(*arguments, 0.25, **options)
    fine = ls.expectation(*arguments, 0.02, check_step=False, **options)
    assert abs(coarse.extrapolated - fine.value) < np.ptp(coarse.interval) + 4 * fine.stderr < 0.5


def a_function_of_the_state_is_saved(setting):
    options = {"n_paths": 3, "seed": 1, "scheme": setting.scheme}
    whole, sol = (
        ls.simulate(setting.sde(), 0.2, (0, 1), 0.05, save=save, **options)
        for save in (None, lambda t, x: t * x)
    )
    np.testing.assert_allclose(sol.saved, whole.t * whole.x)


# How a system spells the settings that are written for one number.
FOR_MANY = {
    "uncompiled": {"drift": lambda t, x: np.frombuffer((x - x**3).tobytes())},
    "two kinds of wall": {"boundary": [("reflect", "absorb")] * 4097},
    "counted": {"events": ls.Event(when=lambda t, x: (x > 0.3) & (x < 0.4) & (t > 0.2))},
}


def a_unit_among_many_runs_as_it_does_alone(setting):
    options = {"seed": 3, "scheme": setting.scheme}
    changes = next((FOR_MANY[name] for name in FOR_MANY if SETTINGS[name] is setting), {})
    many = ls.simulate(
        setting.sde(dim=4097, **changes), np.full(4097, 0.9), (0, 0.5), 0.05, **options
    )
    alone = ls.simulate(setting.sde(), 0.9, (0, 0.5), 0.05, **options)
    if any(event.rate for event in setting.sde().events):  # its clock has other draws
        assert many.ok.all() and many.final.std() > 0.1
    else:  # these schemes share their substeps, or a norm, among the components
        shares = setting.scheme == "tamed" or isinstance(setting.scheme, ls.schemes.Truncated)
        slack = 0.05 if shares else 1e-4 if setting.scheme == "splitting" else 1e-8
        np.testing.assert_allclose(many.x[..., 0], alone.x, atol=slack)


def a_frequent_escape_agrees_with_first_exit(setting):
    problem, options = (
        (setting.sde(), 0.2, (-0.3, 0.8), 0.05),
        {"t_max": 0.5, "scheme": setting.scheme},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.EstimateWarning)
        exits = ls.first_exit(*problem, n_paths=2000, seed=1, check_step=False, **options)
        found = ls.escape_probability(*problem, seed=1, max_cost=4e4, **options)
    assert found.value == pytest.approx(exits.exited.mean(), abs=0.06)


def a_term_of_the_past_or_the_crowd_acts(drift):
    """The term is 1, so the paths are those of the plain equation."""

    def feature(setting):
        own = setting.equation.get("drift", cubic)
        options = {"n_paths": 9, "seed": 1, "scheme": setting.scheme}
        found, plain = (
            ls.simulate(setting.sde(drift=f), 0.2, (0, 1), 0.05, **options).x
            for f in (drift(own), lambda t, x: own(t, x) + 1)
        )
        np.testing.assert_allclose(found, plain, atol=1e-6)

    return feature


FEATURES = {
    "the step check": the_step_is_checked,
    "save": a_function_of_the_state_is_saved,
    "whole arrays": a_unit_among_many_runs_as_it_does_alone,
    "StateSpace": a_hidden_state_is_followed,
    "escape_probability": a_frequent_escape_agrees_with_first_exit,
    "past": a_term_of_the_past_or_the_crowd_acts(
        lambda own: lambda t, x, past: own(t, x) + (abs(past(t - 0.12)) < 1e9)
    ),
    "mean": a_term_of_the_past_or_the_crowd_acts(
        lambda own: lambda t, x, mean: own(t, x) + mean(abs(x) < 1e9)
    ),
    "fit": a_fit_finds_an_added_force,
    "grid": the_grid_agrees_with_sampling,
    "complex": a_complex_equation_on_the_real_line,
    "Ensemble": paths_wait_and_are_copied,
    "simulate": more_paths_keep_the_first,
    "adaptive": substeps_agree_with_short_steps,
}
WALLS = [name for name, setting in SETTINGS.items() if "domain" in setting.equation]
REFUSED = {("complex", name): "dtype=complex" for name in ("exponential", *WALLS)}
REFUSED |= {("whole arrays", name): name for name in ("absorb", "marcus", "adaptive")}
REFUSED["whole arrays", "two kinds of wall"] = "absorb"
REFUSED["past", "adaptive"] = "reads past"
REFUSED |= {("grid", name): "have a rate" for name in ("crossing", "threshold", "times")}
REFUSED |= {("fit", name): "boundary=" for name in WALLS if name != "truncate"}
REFUSED |= {("fit", name): "events" for name, one in SETTINGS.items() if "events" in one.equation}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("feature", FEATURES)
def test_a_pair_works_or_is_refused_by_name(feature, setting):
    with warnings.catch_warnings():
        if setting == "uncompiled":
            warnings.simplefilter("ignore", ls.SlowModelWarning)
        if (feature, setting) not in REFUSED:
            return FEATURES[feature](SETTINGS[setting])
        with pytest.raises((ValueError, TypeError), match=REFUSED[feature, setting]):
            FEATURES[feature](SETTINGS[setting])
