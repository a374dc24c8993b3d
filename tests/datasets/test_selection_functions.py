"""A selection that a Python caller gives as a function."""

import numpy as np
import pytest

import mrpfit
from reference import values
from support import TRUE_PARAMETERS

BOX = {"box_size": 150, "log_mmin": 12}
CONE = {"area": 500, "distance_range": [20, 400], "log_mmin": 12}


def rising_with_mass(log_mass, distance=0.0):
    return 1 / (1 + np.exp(-5 * (log_mass - 12.3 - distance / 1000)))


def rising_with_mass_in_place(log_mass, distance=0.0):
    log_mass -= 12.3
    distance /= 1000
    log_mass -= distance
    return 1 / (1 + np.exp(-5 * log_mass))


@pytest.mark.parametrize("box", [BOX, CONE], ids=["box", "cone"])
def test_a_function_may_change_its_arguments_in_place(box):
    mrpfit.mock({"mass_function": TRUE_PARAMETERS, "box": box, "seed": 1}, output="mock.h5")

    def fit_with(function):
        catalog = {"path": "mock.h5", "selection": {"type": "function", "function": function}}
        return mrpfit.fit({"catalogs": catalog, "model": {"fixed": {"beta": 0.72}}}).summary

    np.testing.assert_allclose(
        values(fit_with(rising_with_mass_in_place)), values(fit_with(rising_with_mass)), rtol=1e-9
    )
