"""The scatter that structure gives to a cone's shells, against draws of a known power."""

import numpy as np
import pytest

from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.radial_counts import _Modes

N_SHELLS = 10
VOLUMES = 1e6 * np.arange(1, N_SHELLS + 1) ** 2
POWER = 1e4


@pytest.mark.parametrize("n_objects", [4e3, 4e6, 4e7])
def test_under_the_true_power_chi2_is_its_degrees_of_freedom_however_many_the_objects(n_objects):
    rng = np.random.default_rng(1)
    expected = n_objects * VOLUMES / VOLUMES.sum()
    free_amplitude = np.ones((N_SHELLS, 1, 1))
    trend = np.linspace(-1, 1, N_SHELLS)[:, None]

    reduced_chi2 = []
    for _ in range(200):
        densities = 1 + rng.normal(scale=np.sqrt(POWER / VOLUMES))
        seen = rng.poisson(expected * densities).astype(float)
        table = CountTable(seen[:, None], expected[:, None], free_amplitude)
        scores = table.row_scores(np.arange(N_SHELLS))
        modes = _Modes.of(scores, VOLUMES, trend, table.variance_inflation)
        reduced_chi2.append(modes.chi2(POWER, about_trend=False) / (N_SHELLS - 1))

    assert np.mean(reduced_chi2) == pytest.approx(1, abs=0.1)
