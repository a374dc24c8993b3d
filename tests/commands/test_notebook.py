"""Tables in, and results passed on and shown, with no file."""

import pickle
from pathlib import Path

import astropy.units as u
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from astropy.table import MaskedColumn, QTable, Table
from matplotlib.figure import Figure

import mrpfit
from reference import TRUTH, draw, values
from support import LARGE_BOX, TRUE_PARAMETERS, refusal

MASSES = 10 ** draw(TRUTH, 1e8, 13, np.random.default_rng(1))
KEYS = {"volume": 1e8, "log_mmin": 13, "mass": "m"}
MISSING = np.r_[np.zeros(len(MASSES), bool), True]
WITH_JUNK = np.r_[MASSES, 1e16]
HALOS = mrpfit.MRP(**TRUE_PARAMETERS)


@pytest.fixture(scope="module")
def fit():
    return mrpfit.fit({"catalogs": {"data": {"m": MASSES}, **KEYS}, "h": 0.7})


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain")
    overrides = {"model.fixed.beta": 0.72, "sampler.walkers": 16}
    return mrpfit.sample(LARGE_BOX, overrides=overrides, output=folder, plots=False)


TABLES = {
    "DataFrame": lambda: pd.DataFrame({"m": MASSES, "name": "halo", 3: 1.0}),
    "DataFrame with NA": lambda: pd.DataFrame({"m": pd.array([*MASSES, None], "Float64")}),
    "DataFrame by its index": lambda: pd.DataFrame({"m": MASSES, "n": 1}).set_index("m"),
    "masked Table": lambda: Table({"m": MaskedColumn(WITH_JUNK, mask=MISSING)}),
    "Table in 1e10 Msun": lambda: Table({"m": MASSES / 0.7e10}, units={"m": 1e10 * u.Msun}),
    "masked QTable": lambda: QTable(
        {"m": MaskedColumn(WITH_JUNK / 0.7, mask=MISSING, unit=u.Msun)}
    ),
    "QTable of logarithms": lambda: QTable({"m": np.log10(MASSES / 0.7) * u.dex(u.Msun)}),
    "record array": lambda: np.rec.fromarrays([MASSES], names="m"),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.usefixtures("without_intervals")
def test_a_table_gives_the_fit_of_its_arrays(kind, fit):
    summary = mrpfit.fit({"catalogs": {"data": TABLES[kind](), **KEYS}, "h": 0.7}).summary
    assert summary["n_halos"] == len(MASSES)
    np.testing.assert_allclose(values(summary), values(fit.summary), rtol=1e-6)


def test_a_table_alone_is_a_catalogue(fit):
    overrides = {f"catalogs.0.{key}": value for key, value in KEYS.items()}
    found = mrpfit.fit(pd.DataFrame({"m": MASSES}), overrides=overrides)
    assert found.summary["parameters"] == fit.summary["parameters"]


@pytest.mark.parametrize(
    ("data", "words"),
    [(MASSES, "{'mass': masses}"), (pd.DataFrame([[1, 2]], columns=["m", "m"]), "named 'm'")],
    ids=["array", "repeated name"],
)
def test_what_is_no_table_is_named(data, words):
    with pytest.raises(mrpfit.InputError, match=words):
        mrpfit.fit({"catalogs": {"data": data, **KEYS}})


def test_a_result_in_memory_is_its_summary_and_chain_on_disk(chain):
    def numbers(given):
        (table,) = mrpfit.evaluate(given, log_mass=[13, 14.5], volume=1e9).summary["tables"]
        box = {"box_size": 500, "log_mmin": 13}
        return (
            {key: value for key, value in table.items() if key not in ("label", "path")},
            mrpfit.smhm({"mass_function": given, "log_halo_masses": [13]}).summary["relation"],
            mrpfit.forecast({"mass_function": given, "box": box}).summary,
        )

    from_disk = numbers(chain.output)
    assert from_disk[0]["errors_from"] == "chain"
    assert numbers(pickle.loads(pickle.dumps(chain))) == from_disk


def test_results_functions_and_an_mrp_are_evaluated_together(fit):
    tables = mrpfit.evaluate([fit, fit.function, HALOS], log_mass=14).summary["tables"]
    assert [table["label"] for table in tables] == ["MRP (1)", "MRP (2)", "MRP (3)"]
    assert tables[0]["log_phi_error"] == tables[1]["log_phi_error"] != [None]
    assert 10 ** tables[2]["log_n_above"][0] == pytest.approx(HALOS.number_density(1e14))
    assert not list(Path().iterdir())


def test_a_saved_config_says_what_it_could_not_hold(fit):
    box = {"box_size": 500, "log_mmin": 13}
    mrpfit.forecast({"mass_function": fit, "box": box}, output="of_fit", plots=False)
    assert "given from Python" in refusal("forecast", "of_fit/config.yaml")
    first = mrpfit.forecast({"mass_function": HALOS, "box": box}, output="of_mrp", plots=False)
    assert mrpfit.forecast("of_mrp/config.yaml", plots=False).summary == first.summary


def test_a_result_without_a_function_or_a_chain_says_so(fit):
    relation = mrpfit.smhm({"log_halo_masses": [12]})
    with pytest.raises(mrpfit.InputError, match="`smhm` holds no mass function"):
        mrpfit.evaluate(relation)
    with pytest.raises(mrpfit.InputError, match=r"use `mrpfit\.sample`"):
        fit.samples["alpha"]


def test_the_samples_are_those_that_the_summary_describes(chain):
    diagnostics = chain.summary["diagnostics"]
    size = diagnostics["walkers"] * (diagnostics["steps"] - diagnostics["burn"])
    for name, entry in (chain.summary["parameters"] | chain.summary["derived"]).items():
        assert chain.samples[name].shape == (size,)
        assert np.median(chain.samples[name]) == pytest.approx(entry["value"])


def test_a_result_shows_itself_briefly_and_safely(fit):
    assert repr(fit) == f"<result of mrpfit fit: status ok, {len(MASSES):,} haloes, 1 warning>"
    assert len(repr(fit.function)) < 120
    assert "<td>log_hs</td>" in fit._repr_html_()
    labelled = mrpfit.evaluate({"summaries": [fit], "labels": ["<script>"]})
    assert "&lt;script&gt;" in labelled._repr_html_()


def test_a_plot_keeps_to_the_callers_axes(fit):
    axes = Figure().subplots()
    axes.plot([12, 16], [1.0, 1e-3], "k.")
    axes.set_xlabel("mine")
    style = dict(mpl.rcParams.copy())
    assert fit.plot(ax=axes) is axes
    assert dict(mpl.rcParams.copy()) == style and axes.get_xlabel() == "mine"
    (line,) = [line for line in axes.lines if line.get_label() == "MRP best fit"]
    np.testing.assert_allclose(line.get_ydata(), fit.function(line.get_xdata()))
    low, high = axes.get_ylim()
    assert 1e-11 < low < 1e-7 and 1 < high < 100

    axes.set_ylim(1e-5, 1e-4)
    mrpfit.params_from_cosmo().plot(axes, color="red")
    assert axes.get_ylim() == (1e-5, 1e-4) and axes.lines[-1].get_color() == "red"


def test_slips_in_a_cell_are_named(fit):
    of_logarithms, of_linear_masses = Figure().subplots(2)
    of_logarithms.plot([13, 14], [-3, -4])
    of_linear_masses.loglog([1e13, 1e14], [1e-3, 1e-4])
    for slip, words in (
        (lambda: fit.plot(of_logarithms), "seem to hold"),
        (lambda: fit.plot(of_linear_masses), "seem to hold"),
        (lambda: fit.plot(Figure().subplots(2)), "one matplotlib Axes"),
        (lambda: fit.function(13, z=[0, 1]), "one redshift"),
        (lambda: fit.function([13, np.nan]), "NaN"),
        (lambda: mrpfit.inspect(pd.DataFrame({"m": MASSES})), "takes the path"),
    ):
        with pytest.raises(mrpfit.InputError, match=words):
            slip()


@pytest.mark.parametrize(
    "method", ["number_density", "mass_density", "dndm", "dndlog10m", "truncated"]
)
def test_a_logarithm_for_a_linear_mass_is_warned_of(method):
    with pytest.warns(UserWarning, match=r"write 10\*\*14 \[looks_logarithmic\]") as caught:
        getattr(HALOS, method)(14)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("method", ["pdf", "cdf", "sf"])
def test_a_logarithm_is_warned_of_in_the_distribution_of_one_mass(method):
    with pytest.warns(UserWarning, match="looks_logarithmic"):
        getattr(HALOS.truncated(1e13), method)(14)


@pytest.mark.filterwarnings("error")
def test_small_linear_masses_are_not():
    assert HALOS.number_density(np.logspace(0, 15, 16))[14] == HALOS.number_density(1e14)
    in_1e10 = mrpfit.MRP(4.5, -1.85, 0.72, -20)
    assert in_1e10.number_density(14) > 0
