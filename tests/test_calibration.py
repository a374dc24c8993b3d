"""A small version of the calibration in `benchmarks/`."""

import numpy as np
import pytest

from calibration import CASES, fit_of_mock, pulls_of

MOCKS = 50


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("without_intervals")
def test_pulls_have_no_bias_and_unit_spread(case):
    box = CASES[case] | {"box_size": 0.45 * CASES[case]["box_size"]}
    summaries = [fit_of_mock({"box": box}, None, seed) for seed in range(MOCKS)]
    pulls = pulls_of(summaries)
    # Three standard errors of a mean, and 2.5 of a spread.
    assert np.abs(pulls.mean(axis=0)).max() < 3 / MOCKS**0.5
    assert np.abs(pulls.std(axis=0) - 1).max() < 2.5 / (2 * MOCKS) ** 0.5
