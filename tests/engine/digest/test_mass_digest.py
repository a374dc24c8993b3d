import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrpfit.engine.digest.mass_digest import MassDigest, MassScale
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.engine.numerics.counting import pearson
from mrpfit.engine.numerics.quadrature import mass_panels
from mrpfit.engine.observation.observation import Observation, half_particle_limits


def power_law(seed, size=20_000):
    return 1e10 * np.random.default_rng(seed).uniform(1e-5, 1, size) ** (-1 / 0.9)


@given(
    st.integers(0, 99),
    st.sampled_from(["f4", "f8"]),
    st.booleans(),
    st.booleans(),
    st.floats(0.1, 3),
)
def test_weighted_nodes_stand_for_the_haloes(seed, dtype, log, ties, beta):
    masses = np.round(power_law(seed) / 1e9) * 1e9 if ties else power_law(seed)
    stored = (np.log10(masses) - 10 if log else masses / 1e10).astype(dtype)
    scale = MassScale(10.0, log)
    log_mass = scale.log_mass(stored)
    digest = MassDigest.of(stored, scale)
    panels = mass_panels(10, digest.heaviest, np.inf)
    weights = panels.project(*digest.points())
    assert (digest.lightest, digest.heaviest) == (log_mass.min(), log_mass.max())
    for function in (np.ones_like, lambda m: m, lambda m: 10 ** (beta * np.minimum(m - 15, 2))):
        assert weights @ function(panels.points) == pytest.approx(
            function(log_mass).sum(), rel=3e-8
        )


@given(st.integers(0, 99), st.integers(0, 20_000))
def test_digests_add(seed, cut):
    masses = power_law(seed).astype("f4")
    scale = MassScale()
    whole = MassDigest.of(masses, scale)
    parts = MassDigest.of(masses[cut:], scale) + MassDigest.of(masses[:cut], scale)
    np.testing.assert_array_equal(parts.cells, whole.cells)
    np.testing.assert_allclose(parts.moments, whole.moments, rtol=1e-12, atol=1e-18)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_millions_of_equal_masses_do_not_overflow_the_packed_counts(dtype):
    mass = np.nextafter(np.dtype(dtype).type(2**40), 0, dtype=dtype)
    digest = MassDigest.of(np.full(9_000_000, mass), MassScale())
    assert digest.n_halos == 9_000_000
    assert digest.means[0] == pytest.approx(np.log10(float(mass)), abs=1e-9)


@pytest.mark.parametrize("particle", [None, 1e9])
def test_histogram_counts_are_exact(particle):
    masses = np.round(power_law(1) / 1e9) * 1e9 if particle else power_law(1)
    observation = Observation(1, *half_particle_limits(10, np.inf, particle), particle)
    histogram = Histogram.of(MassDigest.of(masses, MassScale()), observation)
    np.testing.assert_array_equal(
        histogram.counts, np.histogram(np.log10(masses), histogram.edges)[0]
    )
    assert histogram.counts.sum() == len(masses)


def test_thin_bins_are_merged():
    chi2, n_bins = pearson(np.array([110.0, 6, 1, 1]), np.array([100.0, 4, 1.5, 0.5]))
    assert (chi2, n_bins) == (pytest.approx(1 + 4 / 6), 2)


@pytest.mark.parametrize("typed", [9.4393, 9.43933269, 9.43934, 9.437])
def test_limits_move_to_the_half_particle(typed):
    low, high = half_particle_limits(typed, 10, 2.75e7)
    assert (10**low / 2.75e7, 10**high / 2.75e7) == pytest.approx((99.5, 363.5))
