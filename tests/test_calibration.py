"""A small version of the calibration in `benchmarks/`."""

import numpy as np
import pytest

from calibration import CASES, fit_of_mock, pulls_of


@pytest.mark.parametrize("case", CASES)
def test_pulls_have_no_bias_and_unit_spread(case):
    box = CASES[case] | {"box_size": 0.45 * CASES[case]["box_size"]}
    pulls = pulls_of([fit_of_mock({"box": box}, None, seed) for seed in range(24)])
    assert np.abs(pulls.mean(axis=0)).max() < 0.7
    assert (np.abs(pulls.std(axis=0) - 1) < 0.45).all()
