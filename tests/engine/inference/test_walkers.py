from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import signal, stats

from mrpfit.engine.inference.convergence import Diagnostics
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.walkers import start_ensemble, walk
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.parameters import Prior

BOX = [(13.5, 15), (-2, -1.5), (0.4, 1.2), (-45, -40)]
GUIDE = RoughCurve(np.array([12.0, 13, 14]), np.zeros(3), np.array([100.0, 10, 1]))


@pytest.mark.parametrize("fixed", [None, 0, 1, 2, 3])
def test_with_no_data_the_chain_is_the_prior(fixed):
    priors = [Prior(*ends) for ends in BOX]
    centre = np.mean(BOX, axis=1)
    if fixed is not None:
        priors[fixed] = Prior(centre[fixed], centre[fixed])
    parameters = [replace(p, prior=q) for p, q in zip(MRP_MODEL.parameters, priors, strict=True)]
    posterior = Posterior.of(replace(MRP_MODEL, parameters=tuple(parameters)), ())
    coordinates = Coordinates.around(posterior, GUIDE, Laplace.at(posterior, centre))
    steps = islice(walk(coordinates, start_ensemble(coordinates, 200, 1)), 200, 1400, 60)
    samples = np.concatenate([coordinates.to_parameters(step.positions)[0] for step in steps])
    for index, (low, high) in enumerate(BOX):
        if index != fixed:
            uniform = stats.uniform(low, high - low)
            assert stats.kstest(samples[:, index], uniform.cdf).statistic < 0.035


def test_diagnostics_of_a_known_process():
    noise = np.random.default_rng(1).normal(size=(4000, 30, 1))
    chain = signal.lfilter([1], [1, -0.8], noise, axis=0)
    diagnostics = Diagnostics.of(chain)
    assert diagnostics.autocorrelation_time[0] == pytest.approx(1.8 / 0.2, rel=0.08)
    assert diagnostics.effective_samples[0] == pytest.approx(4000 * 30 / 9, rel=0.08)
    assert diagnostics.converged
    assert not Diagnostics.of(chain[:100]).converged
    drifting = Diagnostics.of(noise + (np.arange(4000) > 2000)[:, None, None])
    assert drifting.r_hat[0] == pytest.approx(np.sqrt(1.25), rel=0.01)
    for hopeless in (np.ones((500, 30, 1)), chain[:3]):
        assert not Diagnostics.of(hopeless).converged
        assert Diagnostics.of(hopeless).steps_needed > 0


@pytest.mark.parametrize("centre", [0.5, 14.3217])
def test_a_chain_with_a_walker_that_never_moves_has_not_converged(centre):
    chain = centre + np.random.default_rng(0).normal(size=(2000, 16, 1))
    assert Diagnostics.of(chain).converged
    chain[:, 0] = centre
    assert not Diagnostics.of(chain).converged
