import numpy as np
import pytest

from reference import (
    NAMES,
    best_by_brute_force,
    draw,
    errors,
    exact_log_likelihood,
    log_phi,
    number_density,
    table3,
    values,
)
from support import fit_arrays


def hard_mock(seed):
    """z from 0 to 8, α from −2.5 to 0, and 300 to 1e9 haloes, as rows with counts."""
    rng = np.random.default_rng(seed)
    theta = table3(rng.uniform(0, 8))
    if seed % 2:
        theta[1] = rng.uniform(-2.5, 0)
    low = max(theta[0] + rng.uniform(-3.5, 0.5), 6.5)
    size = 300 * (1e9 / 300) ** (rng.random() ** 2 if seed > 1 else seed)
    volume = size / number_density(theta, low)
    if size < 3000:
        m = draw(theta, volume, low, rng)
        return theta, m, np.ones(len(m)), volume, low
    edges = np.linspace(low, max(low, theta[0]) + 1.6 / theta[2], 1201)
    m = (edges[1:] + edges[:-1]) / 2
    counts = rng.poisson(volume * np.exp(log_phi(theta, m)) * np.diff(edges)).astype(float)
    return theta, m[counts > 0], counts[counts > 0], volume, low


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.usefixtures("without_intervals")
def test_the_true_maximum_is_reached_on_200_mocks(batch):
    for seed in range(20 * batch, 20 * batch + 20):
        theta, m, counts, volume, low = hard_mock(seed)
        summary = fit_arrays(m, columns={"n": counts}, counts="n", volume=volume, log_mmin=low)
        found = values(summary)
        ours = exact_log_likelihood(found, m, volume, low, counts=counts)
        starts = [theta[:3], found[:3], [m.max(), -2, 3]]
        assert ours > best_by_brute_force(m, counts, volume, low, starts) - 2e-3, seed
        assert summary["status"] != "not_converged", seed
        if summary["status"] == "ok":
            error = dict(zip(NAMES, errors(summary), strict=True))
            assert error["log_hs"] <= 1 and error["beta"] <= found[2], seed
