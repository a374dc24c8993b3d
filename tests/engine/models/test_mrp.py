import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mrpfit import MRP, InputError

TYPICAL = MRP(14.5, -1.85, 0.72, -43)
CASES = [
    (TYPICAL, 1e12, math.inf),
    (TYPICAL, 1e10, 2e13),
    (TYPICAL, 1e17, math.inf),
    (TYPICAL, 1e12, 1.0001e12),
    (MRP(14, -1, 1), 1e11, math.inf),
    (MRP(14, -2, 1), 1e11, 1e15),
    (MRP(9, -2.3, 0.3), 1e9, math.inf),
    (MRP(12, 1.5, 2), 0, math.inf),
    (MRP(14, 1.5, 0.5), 1e6, 1e8),
]


def integral(mrp, low, high, weight=lambda mass: 1):
    hs = mpmath.mpf(10) ** mrp.log_hs
    low = low or hs * 1e-12
    high = min(high, hs * (200 + (low / hs) ** mrp.beta) ** (1 / mrp.beta))

    def shape(t):
        y = mpmath.exp(t) / hs
        return y ** (mrp.alpha + 1) * mpmath.exp(-(y**mrp.beta))

    with mpmath.workdps(25):
        grid = mpmath.linspace(mpmath.log(low), mpmath.log(high), 25)
        scale = max(map(shape, grid))
        total = mpmath.quad(
            lambda t: shape(t) / scale * weight(mpmath.exp(t)), grid, method="gauss-legendre"
        )
        return float(total * scale * mpmath.exp(mrp.ln_a) * mrp.beta * hs)


def test_density_conventions():
    y = 1e13 / 10**14.5
    expected = math.exp(-43) * 0.72 * y**-1.85 * math.exp(-(y**0.72))
    assert TYPICAL.dndm(1e13) == pytest.approx(expected, rel=1e-12, abs=0)
    assert TYPICAL.dndlog10m(1e13) == pytest.approx(math.log(10) * 1e13 * expected, rel=1e-12)


@pytest.mark.parametrize(("mrp", "low", "high"), CASES)
def test_integrals_and_moments_match_quadrature(mrp, low, high):
    count = integral(mrp, low, high)
    mean = integral(mrp, low, high, lambda mass: mass) / count
    np.testing.assert_allclose(mrp.number_density(low, high), count, rtol=1e-10)
    np.testing.assert_allclose(mrp.mass_density(low, high), mean * count, rtol=1e-10)
    distribution = mrp.truncated(low, high)
    assert distribution.mean() == pytest.approx(mean, rel=1e-10)
    for order in (2, 4):
        central = integral(mrp, low, high, lambda mass, n=order: (mass / mean - 1) ** n) / count
        np.testing.assert_allclose(distribution.central_moment(order), central * mean**order, 1e-7)


@pytest.mark.parametrize(("mrp", "low", "high"), CASES)
def test_draws_follow_the_distribution_in_random_order(mrp, low, high):
    distribution = mrp.truncated(low, high)
    draws = distribution.rvs(100_000, random_state=3)
    assert low <= draws.min() and draws.max() <= high
    assert stats.kstest(draws, distribution.cdf).pvalue > 1e-3
    ranks = stats.rankdata(draws)
    assert abs(np.corrcoef(ranks[:-1], ranks[1:])[0, 1]) < 0.015
    median = distribution.median()
    assert integral(mrp, low, median) / integral(mrp, low, high) == pytest.approx(0.5, rel=1e-8)


def test_draws_fill_the_far_tail():
    distribution = TYPICAL.truncated(1e13)
    draws = distribution.rvs(10_000_000, random_state=4)
    for fraction in (1e-3, 1e-4, 1e-5, 1e-6):
        expected = fraction * len(draws)
        assert abs((draws > distribution.isf(fraction)).sum() - expected) < 4 * expected**0.5


@given(st.floats(-2.5, 2), st.floats(0.2, 3), st.floats(-4, 1), st.floats(-100, -0.01))
def test_quantiles_invert_the_distribution(alpha, beta, depth, log_q):
    distribution = MRP(14, alpha, beta).truncated(10 ** (14 + depth))
    assert distribution.logsf(distribution.isf(10**log_q)) == pytest.approx(
        log_q * math.log(10), rel=1e-8
    )
    mass = distribution.ppf(0.3)
    assert distribution.cdf(mass) == pytest.approx(0.3, rel=1e-8)
    assert distribution.sf(mass) == pytest.approx(0.7, rel=1e-8)


def test_ends_behave_as_in_scipy():
    distribution = TYPICAL.truncated(1e12, 1e15)
    np.testing.assert_array_equal(distribution.pdf([-1, 0, 1e11, 1e16]), 0)
    np.testing.assert_allclose(distribution.cdf([0, 1e12, 1e15, np.inf]), [0, 0, 1, 1])
    np.testing.assert_array_equal(distribution.ppf([0, 1, 2, -1]), [1e12, 1e15, np.nan, np.nan])
    np.testing.assert_array_equal(TYPICAL.truncated(1e12).sf(np.inf), 0)
    assert distribution.rvs((2, 3), random_state=1).shape == (2, 3)
    assert distribution.rvs(random_state=1) == distribution.rvs(random_state=1)


def test_mode_respects_the_limits():
    grid = np.geomspace(1e10, 1e15, 200_001)
    for mrp, low in [(MRP(12, 1.5, 2), 1e10), (MRP(12, 1.5, 2), 1e13), (TYPICAL, 1e11)]:
        distribution = mrp.truncated(low)
        assert distribution.mode() == pytest.approx(grid[distribution.logpdf(grid).argmax()], 1e-4)


def test_log_mass_mode():
    grid = np.geomspace(1e11, 1e15, 200_001)
    peak = grid[(grid * TYPICAL.dndlog10m(grid)).argmax()]
    assert TYPICAL.log_ht == pytest.approx(math.log10(peak), abs=1e-4)
    assert math.isnan(MRP(14, -2, 1).log_ht)


def test_normalisations():
    assert integral(TYPICAL.normalised_to_pdf(1e12), 1e12, math.inf) == pytest.approx(1)
    counted = TYPICAL.normalised_to_counts(500, volume=1e6, mmin=1e12, mmax=1e13)
    assert 1e6 * integral(counted, 1e12, 1e13) == pytest.approx(500)
    filled = MRP(14, -0.5, 0.7).normalised_to_mean_density(0.3)
    assert integral(filled, 0, math.inf, lambda mass: mass) == pytest.approx(0.3 * 2.775366e11)
    with pytest.raises(InputError, match="diverges"):
        MRP(14, -2.1, 1).normalised_to_mean_density(0.3)
    with pytest.raises(InputError, match="diverges"):
        TYPICAL.truncated(0)


def test_press_schechter_equivalent():
    mass = np.geomspace(1e10, 1e15, 6)
    m1 = 3e13
    gamma = 0.2
    nu = 1.686 * (mass / m1) ** gamma
    expected = (
        0.3 * 2.77536627e11 / mass**2 * gamma * np.sqrt(2 / np.pi) * nu * np.exp(-(nu**2) / 2)
    )
    mrp = MRP.from_press_schechter(m1=m1, gamma=gamma, omega_m=0.3)
    np.testing.assert_allclose(mrp.dndm(mass), expected, rtol=1e-11)


def test_phi_star():
    assert 10**TYPICAL.log_phi_star == pytest.approx(math.exp(-43) * 10**14.5)
    assert MRP.from_phi_star(14.5, -1.85, 0.72, TYPICAL.log_phi_star).ln_a == pytest.approx(-43)


def test_bad_parameters_are_refused():
    with pytest.raises(InputError, match="beta > 0"):
        MRP(14, -1.9, 0)
    with pytest.raises(InputError, match="mmin <= mmax"):
        TYPICAL.number_density(1e13, 1e12)


@pytest.mark.parametrize("alpha", [-3, -1.85, -1, -0.999, 0.5])
def test_counts_where_a_sharp_cut_off_takes_x_below_any_float(alpha):
    z = mpmath.mpf(alpha + 1) / 10
    x = mpmath.mpf(10) ** -400
    exact = float(mpmath.log(mpmath.gammainc(z, x)))
    assert MRP(0, alpha, 10).log_integral(1e-40, np.inf) == pytest.approx(exact, rel=1e-11)
