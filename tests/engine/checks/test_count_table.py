"""The score tests, against likelihood ratios and the textbook test of independence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.digest.margins import HEIGHT_EDGES, Margins, count_heights
from mrpfit.engine.observation.rounding import find_distance_step

X = np.linspace(-1, 1, 30)
seeds = st.integers(0, 2**32 - 1)


def one_row(seen, expected):
    """A table whose fit was free in its slope."""
    return CountTable(seen[None], expected[None], X[None, :, None])


@given(seeds, st.floats(-1.5, 1.5))
def test_a_score_is_the_likelihood_ratio_however_wrong_the_fitted_slope(seed, wrong_slope):
    seen = np.random.default_rng(seed).poisson(500 * np.exp(-X + 0.05 * X**2)).astype(float)

    def least_deviance(degree):
        design = np.vander(X, degree + 1)
        start = np.polyfit(X, np.log(seen), degree)
        found = optimize.minimize(lambda p: np.exp(design @ p).sum() - seen @ design @ p, start)
        return 2 * found.fun

    scores = one_row(seen, 300 * np.exp(wrong_slope * X)).scores(X[:, None] ** 2)
    ratio = np.sqrt(max(least_deviance(1) - least_deviance(2), 0))
    assert abs(scores.values[0]) / np.sqrt(scores.covariance[0, 0]) == pytest.approx(
        ratio, abs=0.06
    )


def test_a_pattern_that_the_fit_could_take_up_is_not_tested():
    seen = np.random.default_rng(1).poisson(500 * np.exp(-X)).astype(float)
    assert one_row(seen, 500 * np.exp(-X)).scores(3 + 2 * X[:, None]).p_value is None


def test_given_its_rows_a_table_gives_pearsons_test_of_independence():
    seen = np.random.default_rng(2).poisson(np.outer([50, 200, 90], [1, 2, 3, 1.5])).astype(float)
    any_masses = np.broadcast_to(np.eye(4), (3, 4, 4))
    expected = stats.contingency.expected_freq(seen)
    table = CountTable(seen, expected, any_masses).with_row_totals(seen.sum(axis=1))
    every_cell = np.eye(12).reshape(3, 4, 12)
    wanted = stats.chi2_contingency(seen).pvalue
    assert table.scores(every_cell).p_value == pytest.approx(wanted, rel=2e-3)


@given(seeds, st.integers(0, 200))
def test_margins_of_parts_add_up_to_those_of_the_whole(seed, split):
    heights = np.random.default_rng(seed).normal(0.3, 1.5, 200)
    first, second = (
        Margins(height_counts=count_heights(part, None)) for part in np.split(heights, [split])
    )
    wanted = np.histogram(np.clip(heights, -1.999, 1.999), HEIGHT_EDGES)[0]
    assert (first + second).height_counts.tolist() == wanted.tolist()


@pytest.mark.parametrize("step", [0.01, 0.005, 0.002, 0.0001, 0])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_step_of_rounded_redshifts_is_found(step, precision):
    z = np.random.default_rng(3).uniform(0.01, 0.2, 500)
    listed = (step * np.round(z / step) if step else z).astype(precision).astype(float)
    assert find_distance_step(listed, 0.2) == step


def test_the_opening_rows_of_a_sorted_file_show_only_their_decimals():
    assert find_distance_step(np.full(100, 0.02), 0.2) == 0.01
    assert find_distance_step(np.linspace(0.0100001, 0.01001, 100), 0.2) == 0
