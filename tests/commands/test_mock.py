from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from scipy import stats

import mrpfit
from reference import TRUTH, draw, errors, number_density, values
from support import ROOT, TRUE_PARAMETERS, refusal, summary_of


def mock_masses(name="m.h5", seed=1, **box):
    mrpfit.mock({"mass_function": TRUE_PARAMETERS, "box": box, "seed": seed}, output=name)
    with h5py.File(name) as file:
        return file["mass"][:].astype(float)


def test_a_box_of_several_blocks_follows_the_mass_function():
    masses = np.log10(mock_masses(box_size=800, log_mmin=12, log_mmax=15))
    expected = 800.0**3 * number_density(TRUTH, 12, 15)
    assert expected > 2**21 and abs(len(masses) - expected) < 4 * expected**0.5
    assert masses.min() >= 12 and masses.max() <= 15
    other = draw(TRUTH, 500.0**3, 12, np.random.default_rng(1), high=15)
    assert stats.ks_2samp(masses, other).pvalue > 1e-3
    assert stats.ks_2samp(masses[:20_000], masses[-20_000:]).pvalue > 1e-3
    summary = summary_of("fit", "m.h5")
    assert np.abs((values(summary) - TRUTH) / errors(summary)).max() < 3.5
    assert summary["catalogs"][0]["mock"] == {
        "true_parameters": TRUE_PARAMETERS,
        "seed": 1,
        "form": "mrp",
    }
    assert summary["warnings"] == []


def test_a_seed_repeats_the_file_and_is_chosen_when_absent():
    box = {"box_size": 100, "log_mmin": 13}
    for name, seed in (("a.h5", 5), ("b.h5", 5), ("c.h5", 6)):
        mock_masses(name, seed, **box)
    assert Path("a.h5").read_bytes() == Path("b.h5").read_bytes() != Path("c.h5").read_bytes()
    config = {"mass_function": TRUE_PARAMETERS, "box": box}
    chosen = mrpfit.mock(config, output="d.h5").summary["seed"]
    mock_masses("e.h5", chosen, **box)
    assert Path("d.h5").read_bytes() == Path("e.h5").read_bytes()


def test_whole_particles():
    particles = mock_masses(box_size=100, log_mmin=12, particle_mass=5e10) / 5e10
    np.testing.assert_allclose(particles, np.round(particles), rtol=1e-6)
    expected = 1e6 * number_density(TRUTH, np.log10(19.5 * 5e10), np.log10(20.5 * 5e10))
    assert abs((particles < 20.5).sum() - expected) < 4 * expected**0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("box.log_mmin=null", "diverges at low mass"),
        ("box.box_size=null", "no volume"),
        ("box.box_size=1e9", "the limit is"),
        ("box.log_mmin=19", "expects no haloes"),
        ("mass_function.beta=0", "beta: must be greater than"),
    ],
)
def test_impossible_mocks_are_refused(change, message):
    config = ROOT / "configs/mock_large_box.yaml"
    assert message in refusal("mock", config, "-o", "m.h5", "--set", change)
    assert not list(Path().iterdir())


def test_a_mock_that_would_fill_the_disk_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(mrpfit.OutputError, match="GB are needed"):
        mrpfit.mock(ROOT / "configs/mock_large_box.yaml", output="m.h5")
    assert not list(Path().iterdir())


def test_a_steep_power_law_selection_gives_the_closed_forms_count():
    selection = {"type": "power_law", "kappa": 5, "log_pivot": 15}
    config = {
        "mass_function": TRUE_PARAMETERS,
        "box": {"volume": 1e5, "log_mmin": 13, "selection": selection},
    }
    mrpfit.mock(config | {"seed": 1}, output="m.h5")
    fitted = mrpfit.fit("m.h5").summary
    (design,) = mrpfit.forecast(config).summary["forecasts"]
    assert design["n_halos"] == pytest.approx(design["closed_form"]["n_halos"], rel=1e-6)
    assert fitted["catalogs"][0]["n_expected"] == pytest.approx(fitted["n_halos"], rel=1e-4)
