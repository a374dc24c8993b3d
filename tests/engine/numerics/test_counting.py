import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mrpfit.engine.numerics.counting import chi2_tail, poisson_range


@given(dof=st.integers(1, 3000), ratio=st.floats(0, 4))
def test_the_chi2_tail_is_scipys(dof, ratio):
    assert chi2_tail(dof * ratio, dof) == pytest.approx(
        stats.chi2.sf(dof * ratio, dof), rel=1e-9, abs=1e-250
    )


def test_poisson_ranges():
    counts = np.array([0, 1, 2, 5, 100, 1e6])
    lower, upper = poisson_range(counts)
    np.testing.assert_allclose(lower, [0, *stats.gamma.ppf(0.158655, counts[1:])], rtol=0.01)
    np.testing.assert_allclose(upper, stats.gamma.isf(0.158655, counts + 1), rtol=0.01)
