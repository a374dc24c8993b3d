"""Light cones and deep group surveys, against direct sums and the truth of mocks."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from astropy.cosmology import FlatLambdaCDM
from scipy import integrate, interpolate, optimize, special

import mrpfit
from mrpfit.engine.cosmology.distances import Distances
from support import DATA, ROOT, needs_data, refusal, summary_of, write

pytestmark = pytest.mark.usefixtures("without_intervals")
GALAXIES = {"log_hs": 10, "alpha": -1.3, "beta": 1, "ln_a": -27.5}
LIMIT = {"type": "flux_limit", "log_m50": 5.7, "acts_on": "observed_mass"}
CONE = {"area": 2000, "distance_range": [5, 150], "selection": LIMIT}
CLUSTERED = {"radial_density": str(ROOT / "configs" / "wall_and_void.csv")}
GROUPS = yaml.safe_load((ROOT / "configs" / "mock_deep_groups.yaml").read_text())
SCHECHTER = {"form": "schechter"}


def drawn(name="cone.h5", seed=3, **keys):
    mrpfit.mock({"mass_function": GALAXIES, "box": CONE | keys, "seed": seed}, output=name)
    with h5py.File(name) as file:
        return {key: file[key][:] for key in file}


def fitted(model=SCHECHTER, **keys):
    return mrpfit.fit({"catalogs": [keys], "model": model}).summary


def values(summary, key="value", names=("log_mstar", "alpha", "log_phi_star")):
    return np.array([summary["parameters"][name][key] for name in names])


def pulls(summary):
    return (values(summary) - [10, -1.3, 10 - 27.5 / np.log(10)]) / values(summary, "error")


def test_distances_are_astropys():
    z = np.geomspace(1e-4, 15, 40)
    expected = FlatLambdaCDM(100, 0.27).comoving_distance(z).value
    assert Distances(0.27).comoving(z) == pytest.approx(expected, rel=1e-6)
    assert Distances(0.27).redshift(expected) == pytest.approx(z, rel=1e-5)


@pytest.mark.parametrize("density", ["uniform", "free"])
def test_a_fit_is_that_of_a_direct_sum(density):
    data = drawn(**CLUSTERED)
    masses = np.log10(data["mass"])
    limits = 5.7 + 2 * np.log10(data["distance"])
    grid = np.linspace(7, 12.5, 11001)
    shells = np.geomspace(5, 150, 4001)

    def minus_log_likelihood(theta):
        def phi(m):
            x = 10 ** (m - theta[0])
            return np.log(10) * 10 ** theta[2] * x ** (theta[1] + 1) * np.exp(-x)

        above = np.r_[(phi(grid[1:] - 0.00025) * 0.0005)[::-1].cumsum()[::-1], 0]
        seen = np.interp(5.7 + 2 * np.log10(shells), grid, above)
        total = integrate.trapezoid(seen * shells**2, shells) * 2000 * (np.pi / 180) ** 2
        logs = np.log(phi(masses) + 1e-300).sum() - total
        if density == "free":
            logs += np.log(total / np.interp(limits, grid, above)).sum()
        return -logs

    summary = fitted(path="cone.h5", radial_density=density)
    best = optimize.minimize(minus_log_likelihood, values(summary) + 0.01, method="Nelder-Mead").x
    assert (values(summary) - best) / values(summary, "error") == pytest.approx(0, abs=0.03)
    warned = any("radial_density: free" in warning for warning in summary["warnings"])
    assert warned == (density == "uniform") == (abs(pulls(summary)[1]) > 4)


@pytest.mark.parametrize("density", ["uniform", "free"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"mass_error": 0.2},
        {"mass_error": {"uniform": [0.05, 0.3]}},
        {"mass_error": {"uniform": [0.05, 0.3]}, "selection": LIMIT | {"acts_on": "true_mass"}},
        {"selection": LIMIT | {"width": 0.15}},
        {"mass_error": 0.15, "selection": LIMIT | {"width": 0.15, "acts_on": "true_mass"}},
        {"mass_error": {"sigma": 0.15, "slope": -0.03, "log_pivot": 10}},
        {"distance_range": None, "z_range": [0.002, 0.05]},
    ],
    ids=str,
)
def test_a_mock_fits_with_no_config(keys, density):
    drawn(**keys, area=20000)
    summary = fitted(path="cone.h5", radial_density=density)
    assert np.abs(pulls(summary)).max() < 3.3
    assert (summary["status"], summary["warnings"]) == ("ok", [])


@pytest.mark.parametrize("density", ["uniform", "free"])
def test_the_kinds_of_selection_agree(density):
    data = drawn(selection=LIMIT | {"width": 0.2})

    def seen(m, r):
        return special.ndtr((m - 5.7 - 2 * np.log10(r)) / 0.2)

    r = np.geomspace(5, 150, 80)
    np.savetxt("limit.txt", np.c_[r, 5.7 + 2 * np.log10(r)])
    m, d = (axis.ravel() for axis in np.meshgrid(np.arange(5.5, 12, 0.025), r))
    np.savetxt("grid.txt", np.c_[m, d, seen(m, d)])
    keys = CONE | {"data": data, "mass": "mass", "distance": "distance", "radial_density": density}
    first, *others = (
        fitted(**keys | {"selection": selection | {"acts_on": "observed_mass"}})
        for selection in (
            LIMIT | {"width": 0.2},
            {"type": "limit_table", "path": "limit.txt", "width": 0.2},
            {"type": "grid", "path": "grid.txt"},
            {"type": "function", "function": seen},
        )
    )
    for other in others:
        assert (values(other) - values(first)) / values(first, "error") == pytest.approx(0, abs=0.1)


def test_objects_that_cannot_be_seen_are_counted_or_refused():
    drawn()
    summary = fitted(path="cone.h5", selection=LIMIT | {"log_m50": 5.72})
    assert any("where the selection is zero" in warning for warning in summary["warnings"])
    assert "units" in refusal(
        "fit", "cone.h5", "--set", f"catalogs.0.selection={LIMIT | {'log_m50': 6.2}}"
    )


def test_digests_of_cones_add_up():
    drawn(mass_error={"uniform": [0.05, 0.3]})
    for part in (1, 2):
        summary_of("digest", "cone.h5", "--part", f"{part}/2", "-o", f"part{part}.h5")
    whole, parts = (fitted(path=path, radial_density="free") for path in ("cone.h5", "part*.h5"))
    assert values(parts) == pytest.approx(values(whole), abs=1e-6)


def test_the_bootstrap_and_debiased_masses():
    data = drawn(mass_error=0.2, selection=LIMIT | {"acts_on": "true_mass"})
    catalog = {"path": "cone.h5", "radial_density": "free"}
    config = {"catalogs": catalog, "model": SCHECHTER, "bootstrap": 30, "debiased_masses": True}
    summary = summary_of("fit", write("fit.yaml", yaml.dump(config)), "-o", "out")
    spread = summary["resampling"]["bootstrap"]["errors"]["alpha"]
    assert spread == pytest.approx(summary["parameters"]["alpha"]["error"], rel=0.4)
    with h5py.File(next(Path("out").glob("debiased*.h5"))) as file:
        misses = (file["log_mass"][:] - np.log10(data["true_mass"])) / file["log_mass_error"][:]
    assert (misses.mean(), misses.std()) == pytest.approx((0, 1), abs=0.07)


@pytest.mark.parametrize("keys", [{}, {"radial_density": "free", "mass_error": 0.2}], ids=str)
def test_a_forecast_gives_a_mocks_errors(keys):
    drawn(**keys, area=30000)
    config = {"mass_function": GALAXIES, "box": CONE | keys | {"area": 30000}}
    (design,) = mrpfit.forecast(config).summary["forecasts"]
    summary = fitted({}, path="cone.h5", radial_density=keys.get("radial_density"))
    assert design["errors"]["alpha"] == pytest.approx(
        summary["parameters"]["alpha"]["error"], rel=0.1
    )


def test_a_cone_takes_an_offset_beside_a_box():
    drawn(mass_offset=0.15, mass_error=0.1)
    box = {"box_size": 100, "log_mmin": 9}
    mrpfit.mock({"mass_function": GALAXIES, "box": box, "seed": 1}, output="box.h5")
    cone = {"path": "cone.h5", "radial_density": "free", "mass_offset": {"normal": [0, 1]}}
    summary = mrpfit.fit({"catalogs": [cone, {"path": "box.h5"}], "model": SCHECHTER}).summary
    offset = summary["parameters"]["mass_offset_0"]
    assert offset["value"] == pytest.approx(0.15, abs=3 * offset["error"])


@pytest.mark.parametrize("scatter", [None, 0.3])
def test_richness_is_fitted_with_the_mass_function(scatter):
    survey = GROUPS["survey"] | {"area": 1200, "richness_scatter": scatter}
    mrpfit.mock(GROUPS | {"survey": survey}, output="groups.h5")
    model = {"fixed": {"beta": 0.705}}
    summary = fitted(model, path="groups.h5")
    found = summary["parameters"] | summary["catalogs"][0]["richness"]["parameters"]
    for name, truth in (GROUPS["mass_function"] | survey["richness"]).items():
        assert found[name]["value"] == pytest.approx(truth, abs=3.3 * found[name]["error"])
    assert summary["goodness_of_fit"]["p_value"] > 0.001
    (design,) = mrpfit.forecast(
        {"mass_function": GROUPS["mass_function"], "survey": survey, "model": model}
    ).summary["forecasts"]
    assert design["errors"]["alpha"] == pytest.approx(found["alpha"]["error"], rel=0.3)


@pytest.mark.parametrize("deep", [True, False])
def test_groups_of_known_richness_take_an_offset(deep):
    span = [0.03, 0.22] if deep else [0.07, 0.13]
    survey = {
        "z_range": span,
        "area": 25 if deep else 300,
        "mag_limit": 20,
        "min_members": 5,
        "light_cone": deep,
    }
    mrpfit.mock(GROUPS | {"survey": survey | {"mass_offset": 0.1}}, output="groups.h5")
    found = fitted({"fixed": {"beta": 0.705}}, path="groups.h5", mass_offset={"normal": [0, 1]})[
        "parameters"
    ]
    for name, truth in (GROUPS["mass_function"] | {"mass_offset_0": 0.1}).items():
        assert found[name]["value"] == pytest.approx(truth, abs=3.3 * found[name]["error"])


@needs_data
@pytest.mark.parametrize(
    ("density", "expected"),
    [("uniform", [9.96699, -1.43049, -2.35274]), ("free", [9.88833, -1.37296, -2.23042])],
)
def test_alfalfa(density, expected):
    catalog = {
        "path": DATA / "observed/alfalfa_bright.csv",
        "mass": "log10_mhi",
        "mass_unit": "log10 Msun",
        "distance": "distance_mpc",
        "area": 6900,
        "distance_range": [10, 214.3],
        "selection": LIMIT | {"log_m50": 5.6743},
        "radial_density": density,
    }
    summary = mrpfit.fit({"catalogs": catalog, "model": SCHECHTER, "units": "physical"}).summary
    assert (values(summary) - expected) / values(summary, "error") == pytest.approx(0, abs=0.02)


@needs_data
def test_gama_fits_from_its_redshifts_and_limit():
    write("limit.txt", f"0 13.1051\n0.25 {13.1051 + 4.3981 * 0.25}\n")
    catalog = {
        "path": DATA / "observed/gama_groups_n5_above_mlim.csv",
        "mass": "log10_mass",
        "mass_unit": "log10 Msun",
        "mass_error": "sigma_log10_mass",
        "redshift": "z",
        "area": 179.92,
        "z_range": [0.01, 0.25],
        "selection": {"type": "limit_table", "path": "limit.txt", "acts_on": "observed_mass"},
    }
    config = {"catalogs": catalog, "units": "physical", "h": 0.6737, "omega_m": 0.3147}
    (entry,) = mrpfit.fit(config).summary["catalogs"]
    table = np.genfromtxt(DATA / "observed/gama_volume.csv", delimiter=",", skip_header=1)
    masses, volumes = (np.array(entry["light_cone"][key]) for key in ("log_mass", "volume"))
    assert entry["n_halos"] == 882
    rows = table[(table[:, 0] > masses[0]) & (table[:, 0] < 14.2)]
    found = interpolate.Akima1DInterpolator(masses, np.cbrt(volumes))(rows[:, 0]) ** 3
    assert found == pytest.approx(rows[:, 1], rel=0.005)
    assert volumes[-1] == pytest.approx(table[-1, 1], rel=0.005)
