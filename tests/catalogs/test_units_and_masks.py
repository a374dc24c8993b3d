"""A column keeps its unit and its mask, in memory and in every file that astropy writes."""

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import Column, MaskedColumn, QTable
from astropy.utils.masked import Masked

import mrpfit
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import load
from mrpfit.datasets.from_config.kinds import open_sources, read_datasets
from reference import TRUTH, draw, log_phi, values

pytestmark = pytest.mark.usefixtures("without_intervals")
H = 0.7
# astropy's own `littleh` is written the same, and is slow to import.
LITTLE_H = u.def_unit("littleh")
MASSES = 10 ** draw(TRUTH, 50.0**3, 12, np.random.default_rng(1))
HIDDEN = np.arange(len(MASSES)) % 4 == 0
ONES = np.ones(len(MASSES), int)
LABELS = np.full(len(MASSES), "good")


def read(source, **keys):
    """Return the data set that a fit would be given."""
    catalog = {"data" if isinstance(source, dict) else "path": source}
    catalog |= {"mass": "M", "box_size": 50, "log_mmin": 12} | keys
    (dataset,) = read_datasets(open_sources(load(FitConfig, {"catalogs": catalog, "h": H})), 1)
    return dataset


def assert_same(found, wanted):
    assert found.n_halos == wanted.n_halos
    for end in ("lightest", "heaviest"):
        assert getattr(found.tally.digest, end) == pytest.approx(getattr(wanted.tally.digest, end))
    mean_error = wanted.describe()["mean_mass_error"]
    assert found.describe()["mean_mass_error"] == pytest.approx(mean_error)


@pytest.fixture(scope="module")
def of_visible_rows():
    return read({"M": MASSES[~HIDDEN]})


MASS_COLUMNS = {
    "quantity": MASSES[~HIDDEN] / H * u.Msun,
    "list of quantities": list(MASSES[~HIDDEN] / H * u.Msun),
    "column": Column(MASSES[~HIDDEN] / H / 1e10, unit="1e10 Msun"),
    "littleh": MASSES[~HIDDEN] * u.Msun / LITTLE_H,
    "dex": np.log10(MASSES[~HIDDEN] / H) * u.dex(u.Msun),
    "masked column": MaskedColumn(MASSES / H, mask=HIDDEN, unit="Msun"),
    "masked quantity": Masked(MASSES / H * u.Msun, mask=HIDDEN),
    "masked dex": MaskedColumn(np.log10(MASSES), mask=HIDDEN, unit=u.dex(u.Msun / LITTLE_H)),
    "masked array": np.ma.array(MASSES, mask=HIDDEN),
    "masked integers": np.ma.array(MASSES.astype(int), mask=HIDDEN),
    "series": pd.Series(MASSES, dtype="Float64").mask(HIDDEN),
    "series of objects": pd.Series(np.where(HIDDEN, pd.NA, MASSES)),
    "list": np.where(HIDDEN, None, MASSES).tolist(),
}
WHERE_COLUMNS = {
    "integers": (MaskedColumn(ONES, mask=HIDDEN), 1),
    "float32": (np.ma.array(0.1 * ONES, mask=HIDDEN, dtype="f4"), 0.1),
    "switches": (pd.Series(ONES, dtype="boolean").mask(HIDDEN), True),
    "text": (MaskedColumn(LABELS, mask=HIDDEN), "good"),
    "bytes": (np.ma.array(LABELS.astype("S"), mask=HIDDEN), "good"),
    "pandas text": (pd.Series(LABELS, dtype="string").mask(HIDDEN), "good"),
    "categories": (pd.Series(LABELS, dtype="category").mask(HIDDEN), "good"),
}


@pytest.mark.parametrize("kind", MASS_COLUMNS)
def test_masses_in_memory(kind, of_visible_rows):
    assert_same(read({"M": MASS_COLUMNS[kind]}), of_visible_rows)


@pytest.mark.parametrize("kind", WHERE_COLUMNS)
def test_a_masked_row_fails_a_where(kind, of_visible_rows):
    column, wanted = WHERE_COLUMNS[kind]
    assert_same(read({"M": MASSES, "flag": column}, where={"flag": wanted}), of_visible_rows)


def test_a_type_that_is_text_marks_no_satellites():
    assert read({"M": MASSES, "Type": LABELS}).n_halos == len(MASSES)


def test_the_callers_arrays_are_left_alone():
    masses = np.ma.array(MASSES.copy(), mask=HIDDEN)
    read({"M": masses})
    np.testing.assert_array_equal(masses.data, MASSES)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("suffix", ["ecsv", "fits", "hdf5", "parquet"])
@pytest.mark.parametrize("method", ["data_mask", "null_value"])
def test_units_and_masks_in_files(suffix, method, of_visible_rows):
    table = QTable(
        {
            "M": Masked(MASSES / 1e10 * u.Unit(1e10 * u.Msun / LITTLE_H), mask=HIDDEN),
            "logarithm_of_the_mass_under_a_long_name": np.log10(MASSES / H) * u.dex(u.Msun),
            "label": MaskedColumn(LABELS, mask=HIDDEN),
            "flag": MaskedColumn(ONES, mask=HIDDEN),
        }
    )
    path = f"halos.{suffix}"
    extra = {"path": "halos", "serialize_meta": True} if suffix == "hdf5" else {}
    # HDF5 has no null value, so astropy saves its masks as columns unless it is told not to.
    table.write(path, serialize_method="data_mask" if extra else method, **extra)
    assert_same(read(path), of_visible_rows)
    mass = table.colnames[1]
    assert_same(read(path, mass=mass, where={"flag": 1}), of_visible_rows)
    assert_same(read(path, mass=mass, where={"label": "good"}), of_visible_rows)


def test_errors_and_distances_in_memory():
    distances = np.random.default_rng(1).uniform(10, 50, len(MASSES))
    cone = {"box_size": None, "distance": "d", "area": 9000, "distance_range": [10, 50]}
    columns = {
        "M": MASSES / H * u.Msun,
        "e": Column(0.1 * MASSES / H / 1e10, unit="1e10 Msun"),
        "d": Masked(1e3 * distances / H * u.kpc, mask=HIDDEN),
    }
    bare = {"M": MASSES[~HIDDEN], "e": 0.1 * MASSES[~HIDDEN], "d": distances[~HIDDEN]}
    wanted = read(bare, mass_error="e", mass_error_kind="linear", **cone)
    assert_same(read(columns, mass_error="e", **cone), wanted)
    with pytest.raises(mrpfit.InputError, match="`mass_error` is missing"):
        read({"M": MASSES, "e": np.ma.array(0.1 * ONES, mask=HIDDEN)}, mass_error="e")


def test_a_curve_in_memory():
    log_mass = np.linspace(11, 15, 20)
    hidden = HIDDEN[:20]
    density = np.where(hidden, 1, np.exp(log_phi(TRUTH, log_mass)))
    columns = {
        "M": np.log10(10**log_mass / H) * u.dex(u.Msun),
        "phi": Masked(1e9 * H**3 * density / u.Gpc**3 / u.dex, mask=hidden),
    }
    curve = {"data": columns, "mass": "M", "density": "phi", "density_kind": "dn/dlog10M"}
    summary = mrpfit.fit({"curves": curve, "h": H}).summary
    assert summary["curves"][0]["rows_left_out"]["empty"] == hidden.sum()
    np.testing.assert_allclose(values(summary), TRUTH, rtol=1e-6)
