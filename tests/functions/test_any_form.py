"""Every listed form, and a stepwise fit, serves wherever a mass function is needed."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import mrpfit
from mrpfit.engine.abundance_matching.abundance import IntegratedAbundance, abundance_of
from mrpfit.engine.models.forms import MODELS
from reference import errors
from support import LARGE_BOX, TRUE_PARAMETERS, refusal, write

pytestmark = pytest.mark.usefixtures("without_intervals")

SCHECHTER = {"log_mstar": 14.0, "alpha": -1.8, "log_phi_star": -3.8}
DOUBLE = {"log_mstar": 14.0, "alpha_1": -0.6, "log_phi_1": -3.6, "alpha_2": -1.9, "log_phi_2": -4}
FORMS = {"mrp": TRUE_PARAMETERS, "schechter": SCHECHTER, "double_schechter": DOUBLE}
BOX = {"box_size": 400, "log_mmin": 12.5}
EDGES = [13, 13.3, 13.6, 14, 14.5, 15]
SURVEY = {"z_range": [0.09, 0.11], "mag_limit": 19.5, "area": 3000, "min_members": 5}


def function(form, **changes):
    return {"form": form, **FORMS[form], **changes}


def design(mass_function, box=BOX, **keys):
    summary = mrpfit.forecast({"mass_function": mass_function, "box": box, **keys}).summary
    return summary["forecasts"][0]


def schechter(log_mass, log_mstar, *parts):
    y = 10 ** (log_mass - log_mstar)
    terms = [
        10**log_phi * y ** (alpha + 1)
        for alpha, log_phi in zip(parts[::2], parts[1::2], strict=True)
    ]
    return math.log(10) * np.exp(-y) * sum(terms)


@pytest.fixture(scope="module")
def steps():
    model = {"form": "stepwise", "edges": EDGES}
    return mrpfit.fit({"catalogs": {"path": LARGE_BOX}, "model": model})


def test_every_listed_form_is_tried_here():
    assert FORMS.keys() == MODELS.keys()


@pytest.mark.parametrize("form", FORMS)
def test_a_mock_of_each_form_is_fitted_with_the_errors_of_its_forecast(form):
    mrpfit.mock({"mass_function": function(form), "box": BOX, "seed": 3}, output="mock.h5")
    fit = mrpfit.fit({"catalogs": {"path": "mock.h5"}, "model": {"form": form}})
    pulls = (fit.function.theta - list(FORMS[form].values())) / errors(fit.summary)
    assert np.abs(pulls).max() < 3
    assert list(design(fit)["errors"]) == list(FORMS[form])
    np.testing.assert_allclose(list(design(fit)["errors"].values()), errors(fit.summary), rtol=0.1)


@pytest.mark.parametrize("form", FORMS)
def test_every_parameter_and_coefficient_acts(form):
    box = BOX | {"z": 1}
    counts = {design(function(form), box)["n_halos"]}
    for name, value in FORMS[form].items():
        counts.add(design(function(form, **{name: value + 0.05}), box)["n_halos"])
        for power in (1, 2, 3):
            evolving = function(form, **{f"{name}_z{power}": 0.05 / math.log(2) ** power})
            assert design(evolving | {"z": 1}, box)["n_halos"] == pytest.approx(
                design(function(form, **{name: value + 0.05}), box)["n_halos"]
            )
    assert len(counts) == len(FORMS[form]) + 1


@given(form=st.sampled_from(list(FORMS)), mass=st.floats(-1, 1), density=st.floats(-2, 2))
def test_the_parameters_follow_a_change_of_units(form, mass, density):
    model = MODELS[form]
    theta = np.array(list(FORMS[form].values()))
    masses = np.linspace(11, 15, 5)
    moved = model.at(theta + model.moved(mass, density)[1])(masses + mass)
    np.testing.assert_allclose(moved, model.at(theta)(masses) + density * math.log(10), atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_numerical_integrals_are_the_closed_forms(form):
    theta = np.array(list(FORMS[form].values()))
    closed = abundance_of(MODELS[form], theta)
    summed = IntegratedAbundance(MODELS[form], tuple(theta))
    masses = np.linspace(8, 15.3, 9)
    np.testing.assert_allclose(
        summed.ln_number_above(masses), closed.ln_number_above(masses), atol=1e-7
    )
    np.testing.assert_allclose(
        summed.ln_number_between(7, masses), closed.ln_number_between(7, masses), atol=1e-7
    )
    np.testing.assert_allclose(
        summed.ln_mass_density_below(masses), closed.ln_mass_density_below(masses), atol=1e-6
    )
    np.testing.assert_allclose(summed.mass_at(closed.ln_number_above(masses)), masses, atol=1e-7)
    np.testing.assert_allclose(summed.power_law, closed.power_law, atol=1e-6)


@given(
    slopes=st.tuples(st.floats(-1.9, 2), st.floats(-1.9, 2)),
    log_ratio=st.floats(-3, 3),
    n_parts=st.sampled_from([1, 2]),
)
def test_the_turnover_is_where_a_schechter_function_holds_most_mass(slopes, log_ratio, n_parts):
    theta = [10.5, slopes[0], -3, slopes[1], -3 + log_ratio][: 1 + 2 * n_parts]
    (found,) = MODELS["schechter" if n_parts == 1 else "double_schechter"].derive(np.array(theta))
    grid = np.linspace(8, 12, 40_001)
    most = (10**grid * schechter(grid, *theta)).max()
    assert 10**found * schechter(found, *theta) == pytest.approx(most, rel=1e-6)


@pytest.mark.parametrize("theta", [[10, -2.1, -3], [10, -1, -3, -2.0, -4]])
def test_a_steep_schechter_function_has_no_turnover(theta):
    model = MODELS["schechter" if len(theta) == 3 else "double_schechter"]
    assert np.isnan(model.derive(np.array(theta, float))).all()


def test_a_schechter_function_is_the_mrp_with_beta_one_everywhere():
    mrp = mrpfit.MRP.from_phi_star(14.0, -1.8, 1, -3.8)
    fixed = {"fixed": {"beta": 1}}
    for section in ({"box": BOX}, {"survey": SURVEY}, {"survey": SURVEY, "smhm_follows": True}):
        ours = mrpfit.forecast({"mass_function": function("schechter"), **section}).summary
        theirs = mrpfit.forecast({"mass_function": mrp, "model": fixed, **section}).summary
        (ours,), (theirs,) = ours["forecasts"], theirs["forecasts"]
        assert ours["errors"]["alpha"] == pytest.approx(theirs["errors"]["alpha"], rel=1e-3)
        assert ours["derived"]["log_ht"] == pytest.approx(theirs["derived"]["log_ht"], rel=1e-3)

    galaxies = {"log_mstar": 10.6, "alpha_1": -1.3, "log_phi_1": -2.5}
    as_mrp = {"form": "mrp", **vars(mrpfit.MRP.from_phi_star(10.6, -1.3, 1, -2.5))}
    ours = mrpfit.smhm({"mass_function": function("schechter"), "stellar_mass_function": galaxies})
    theirs = mrpfit.smhm({"mass_function": mrp, "stellar_mass_function": as_mrp})
    for key in ("relation", "low_mass_limit"):
        np.testing.assert_allclose(*([*result.summary[key].values()] for result in (ours, theirs)))


def test_a_mock_of_groups_records_the_form_that_they_were_matched_to():
    survey = SURVEY | {"smhm": "abundance_matching"}
    mrpfit.mock(
        {"mass_function": function("schechter"), "survey": survey, "seed": 1}, output="g.h5"
    )
    fit = mrpfit.fit({"catalogs": {"path": "g.h5"}, "model": {"form": "schechter"}})
    assert np.abs((fit.function.theta - list(SCHECHTER.values())) / errors(fit.summary)).max() < 3


def test_a_forecast_of_another_form_is_of_its_best_fit():
    sharp = vars(mrpfit.MRP.from_phi_star(14.0, -1.8, 1, -3.8))
    found = design(sharp, model={"form": "schechter"})
    assert found["values"] == pytest.approx(SCHECHTER)
    assert found["errors"] == pytest.approx(design(function("schechter"))["errors"])

    def codes(truth):
        box = {"box_size": 1000, "log_mmin": 12}
        config = {"mass_function": truth, "box": box, "model": {"form": "schechter"}}
        return mrpfit.forecast(config).summary["warning_codes"]

    assert (codes(sharp), codes(TRUE_PARAMETERS)) == ([], ["poor_fit"])


def test_stepwise_bins_are_forecast_to_their_poisson_errors():
    found = design(function("schechter"), model={"form": "stepwise", "edges": EDGES})
    for index, (low, high) in enumerate(pairwise(EDGES), 1):
        count = 400**3 * integrate.quad(schechter, low, high, args=tuple(SCHECHTER.values()))[0]
        name = f"log_phi_bin_{index}"
        assert found["errors"][name] == pytest.approx(count**-0.5 / math.log(10), rel=1e-6)
        assert 10 ** found["values"][name] == pytest.approx(count / 400**3 / (high - low))


def test_stepwise_bins_keep_their_objects_in_a_cone_of_free_density():
    selection = {"type": "flux_limit", "log_m50": 8.5}
    cone = {"area": 3000, "distance_range": [10, 1000], "selection": selection}
    model = {"form": "stepwise", "edges": [13, 13.33, 13.71, 14.07, 14.5]}
    uniform = design(function("schechter"), cone, model=model)
    free = design(function("schechter"), cone | {"radial_density": "free"}, model=model)
    for name, value in uniform["values"].items():
        assert abs(free["values"][name] - value) < 0.5 * free["errors"][name]


def test_a_stepwise_fit_is_drawn_from_and_forecast_within_its_edges(steps):
    volume = steps.summary["catalogs"][0]["volume"]
    found = design(steps, {"volume": volume})
    np.testing.assert_allclose(list(found["errors"].values()), errors(steps.summary), rtol=1e-6)

    box = {"volume": 100 * volume, "log_mmin": 12}
    drawn = mrpfit.mock({"mass_function": steps, "box": box, "seed": 1}, output="mock.h5").summary
    assert drawn["warning_codes"] == ["range_cut"]
    assert drawn["n_expected"] == pytest.approx(100 * steps.summary["n_halos"], rel=1e-6)
    again = mrpfit.fit(
        {"catalogs": {"path": "mock.h5"}, "model": {"form": "stepwise", "edges": EDGES}}
    )
    assert np.abs((again.function.theta - steps.function.theta) / errors(again.summary)).max() < 3


def test_bins_below_the_limit_are_named_and_the_others_are_forecast(steps):
    box = {"volume": steps.summary["catalogs"][0]["volume"], "log_mmin": 13.6}
    summary = mrpfit.forecast({"mass_function": steps, "box": box}).summary
    found = list(summary["forecasts"][0]["errors"].values())
    assert found[:2] == [None, None] and "log_phi_bin_2" in summary["warnings"][0]
    np.testing.assert_allclose(found[2:], errors(steps.summary)[2:], rtol=1e-6)


def test_parameters_alone_are_evaluated():
    evolving = function("schechter", log_mstar_z1=-0.5)
    given = [function("double_schechter"), evolving | {"z": math.e - 1}]
    tables = mrpfit.evaluate(given, log_mass=13).summary["tables"]
    wanted = [schechter(13, *DOUBLE.values()), schechter(13, 13.5, -1.8, -3.8)]
    np.testing.assert_allclose([10 ** table["log_phi"][0] for table in tables], wanted)
    with pytest.raises(mrpfit.InputError, match="give the `z`"):
        mrpfit.evaluate([evolving])


def test_a_stepwise_fit_is_matched_where_its_bins_give_the_count(steps):
    summary = mrpfit.smhm({"mass_function": steps}).summary
    masses = summary["relation"]["log_halo_mass"]
    assert masses[0] == 13 and 14 < masses[-1] < 15 and not summary["warnings"]
    smooth = mrpfit.smhm({"mass_function": TRUE_PARAMETERS, "log_halo_masses": masses}).summary
    stellar = [fitted["relation"]["log_stellar_mass"] for fitted in (summary, smooth)]
    np.testing.assert_allclose(*stellar, atol=0.02)
    beyond = mrpfit.smhm({"mass_function": steps, "log_halo_masses": [12]}).summary
    assert beyond["warning_codes"] == ["extrapolated"]


def test_stepwise_galaxies_are_matched_as_the_function_that_they_follow():
    galaxies = {"form": "schechter", "log_mstar": 10.6, "alpha": -1.3, "log_phi_star": -2.5}
    box = {"box_size": 200, "log_mmin": 9}
    mrpfit.mock({"mass_function": galaxies, "box": box, "seed": 1}, output="mock.h5")
    model = {"form": "stepwise", "edges": np.arange(9, 11.6, 0.25)}
    steps = mrpfit.fit({"catalogs": {"path": "mock.h5"}, "model": model})
    relation = mrpfit.smhm({"stellar_mass_function": steps}).summary["relation"]
    masses = relation["log_halo_mass"]
    smooth = mrpfit.smhm({"stellar_mass_function": galaxies, "log_halo_masses": masses}).summary
    np.testing.assert_allclose(
        relation["log_stellar_mass"], smooth["relation"]["log_stellar_mass"], atol=0.02
    )


def test_what_a_stepwise_function_cannot_do_is_refused_by_name(steps):
    for keys, words in (
        ({"survey": SURVEY}, "survey.matched_to"),
        ({"box": BOX | {"mass_offset": 0.1}}, "mass_offset"),
        ({"box": {"box_size": 400, "log_mmin": 15.5}}, "from 13 to 15"),
        ({"box": BOX, "model": {"tolerance": 0.02}}, "model.form"),
    ):
        with pytest.raises(mrpfit.InputError, match=words):
            mrpfit.forecast({"mass_function": steps, **keys})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("{log_mstar: 10, alpha: -1, log_phi_star: -2}", "add `form: schechter`"),
        ("{form: schechter, log_mstar: 10, alpha: -1}", "log_phi_star: this key is required"),
        ("{form: schechter, log_mstar: 1e10, alpha: -1, log_phi_star: -2}", "write 12 for 1e12"),
        ("{form: schechter, log_mstar: 10, alfa: -1, log_phi_star: -2}", "did you mean 'alpha'"),
        (
            "{form: schechter, log_mstar: 10, alpha: x, log_phi_star: -2}",
            "alpha: expected a number",
        ),
        ("{form: schechter, log_mstar: 10, alpha: -1, log_phi_star: -2, z: 1}", "no effect"),
        ("{form: stepwise}", "path of its summary"),
        ("{form: sheth}", "must be one of"),
    ],
)
def test_a_slip_in_a_form_is_named(keys, words):
    config = write("forecast.yaml", f"box: {{box_size: 100, log_mmin: 9}}\nmass_function: {keys}\n")
    line = refusal("forecast", config)
    assert words in line and "line 2" in line


@pytest.mark.parametrize(
    "model", [{"form": "double_schechter"}, {"form": "stepwise", "edges": EDGES}]
)
def test_a_forecast_of_any_form_is_plotted_and_repeats_from_its_config(model):
    config = {"mass_function": function("double_schechter"), "box": BOX | {"log_mmin": [12, 12.5]}}
    first = mrpfit.forecast(config | {"model": model}, output="out")
    assert {path.name for path in Path("out").glob("*.png")} == {"forecast.png"}
    assert mrpfit.forecast("out/config.yaml", plots=False).summary == first.summary
