import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrpfit import log_upper_gamma, upper_gamma


def assert_matches_mpmath(z, x):
    with mpmath.workdps(60):
        exact = [mpmath.gammainc(mpmath.mpf(a), mpmath.mpf(b)) for a, b in zip(z, x, strict=True)]
        logs = np.array([float(mpmath.log(value)) for value in exact])
    values = np.array([float(value) for value in exact])
    np.testing.assert_allclose(upper_gamma(z, x), values, rtol=1e-12, atol=1e-320)
    np.testing.assert_allclose(log_upper_gamma(z, x), logs, rtol=1e-15, atol=1e-12)


def test_random_points_over_the_whole_range():
    rng = np.random.default_rng(1)
    x = np.r_[10 ** rng.uniform(-12, np.log10(700), 600), rng.uniform(0.5, 70, 600)]
    assert_matches_mpmath(rng.uniform(-15, 15, len(x)), x)


@pytest.mark.parametrize("pole", [1, 0.5, 0, -0.5, -1, -2, -3, -15])
def test_at_and_beside_the_poles_and_the_changes_of_method(pole):
    offsets = [0, 1e-15, -1e-15, 1e-10, -1e-10, 1e-4, -1e-4]
    z, x = np.meshgrid(pole + np.array(offsets), [1e-12, 1e-3, 1, 1.499, 1.5, 3, 8, 30, 100, 700])
    assert_matches_mpmath(z.ravel(), x.ravel())


def test_far_outside_the_range_the_logarithm_stays_finite():
    for z, x in [(-200.5, 1e-3), (-21, 1.4), (300, 100), (300, 640), (2, 1e5), (-9.5, 1e4)]:
        with mpmath.workdps(60):
            exact = float(mpmath.log(mpmath.gammainc(z, x)))
        assert log_upper_gamma(z, x) == pytest.approx(exact, rel=1e-13)


def test_limits_and_shapes():
    assert upper_gamma(0.25, 0) == pytest.approx(float(mpmath.gamma(0.25)))
    assert upper_gamma(-1, 0) == np.inf
    assert upper_gamma(-1, np.inf) == 0
    assert np.isnan(upper_gamma([1, np.nan, 1], [-1, 1, np.nan])).all()
    assert upper_gamma(np.zeros((3, 1)), np.ones(4)).shape == (3, 4)
    assert isinstance(upper_gamma(-1, 1), float)


@given(st.floats(-14, 14), st.floats(1e-6, 300))
def test_recurrence(z, x):
    up = upper_gamma(z + 1, x)
    down = z * upper_gamma(z, x)
    step = x**z * np.exp(-x)
    assert up == pytest.approx(down + step, abs=1e-11 * max(up, abs(down), step))
