"""The posterior of the data that a planned box or survey expects.

Those data are the mean counts under the true mass function, with no noise. The curvature of their
likelihood is the Fisher matrix (Murray et al. 2018, §3.2; docs/methods.md, "Forecasts"). If the
model has the truth's *form*, or family of functions, that is taken at the true parameters.
Otherwise it is taken at the model's best fit to the expected data.

A `universe` holds the true mass function and the units of the forecast. Each of its `views` is one
box or survey, and the views are fitted jointly. P counts all the parameters, fixed ones included:
the model's, and then the views' nuisance parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.parameters.epochs import check_redshifts
from mrpfit.analysis.parameters.prior_from import earlier_fit
from mrpfit.analysis.parameters.priors import model_of, with_joint_prior
from mrpfit.analysis.parameters.zero_bins import holding_at_zero, zero_bins
from mrpfit.config.forecast import ForecastConfig
from mrpfit.datasets.observation.group_surveys import richness_parameters
from mrpfit.datasets.simulated.mock_view import MockView
from mrpfit.datasets.simulated.universe import MockUniverse
from mrpfit.engine.inference.optimise import maximise
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Component, Posterior
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.model import distinct_redshifts
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.fluctuation import Fluctuation, deviation_of
from mrpfit.errors import listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice


@dataclass(frozen=True)
class ExpectedPosterior:
    """What a fit of the expected data would start from.

    Attributes
    ----------
    posterior : Posterior
        With all the model's priors.
    theta : (P,) array
        The point at which its curvature is to be taken.
    counts : list of float
        The mean number of objects in each view.
    misfit : float
        The χ² that the model's form would add by not being the truth's.
    warnings : sequence of Notice
    zero_bins : tuple of str
        The stepwise bins that expect no objects, and are held at zero.
    """

    posterior: Posterior
    theta: Floats
    counts: list[float]
    misfit: float
    warnings: Sequence[Notice]
    zero_bins: tuple[str, ...]


class _ExpectedFit(NamedTuple):
    """The model's posterior, the parameters that a fit would find, and the χ² of its misfit."""

    posterior: Posterior
    theta: Floats
    misfit: float


def fits_true_form(config: ForecastConfig, truth: MassFunction) -> bool:
    """Return whether the model has the truth's form, so that the true parameters apply to it.

    A stepwise model never has, since the slopes within its bins are found anew from the data.
    """
    return config.model.form.lower() == truth.model.name and not config.model.edges


def expected_posterior(
    config: ForecastConfig,
    universe: MockUniverse,
    earlier: MassFunction | None,
    views: Sequence[MockView],
) -> ExpectedPosterior:
    """Return the posterior of the data that these views expect.

    `earlier` is the function that `model.prior_from` names, in its own units.
    """
    components, counts = _expected_components(config, views)
    posterior, theta, misfit = _expected_fit(config, universe, views, components)

    warnings: list[Notice] = []
    if earlier:
        model = posterior.model
        redshifts = [z for view in views for z in view.typical_redshifts]
        earlier_result = earlier_fit(earlier, model, universe.units, redshifts)
        prior = _centred_on(model.parameters_in(theta), earlier_result.prior_on(model))
        posterior = replace(posterior, model=with_joint_prior(model, prior))
        warnings += earlier_result.warnings

    empty = zero_bins(posterior, theta) if config.model.edges else ()
    if empty:
        posterior = holding_at_zero(posterior, empty)
        message = f"no objects are expected in {listing(empty)}; move `model.edges`, or the limits"
        warnings.append(Notice(Code.UNCONSTRAINED, message))

    if config.model.evolves:
        epochs = distinct_redshifts(z for view in views for z in view.redshifts)
        check_redshifts(posterior.model, epochs)
    return ExpectedPosterior(posterior, theta, counts, misfit, warnings, empty)


def _expected_components(
    config: ForecastConfig, views: Sequence[MockView]
) -> tuple[list[Component], list[float]]:
    """Return each view's part in the likelihood, and then each view's mean number of objects."""
    # `model.tolerance` is the fraction by which the truth may deviate from the form. That deviation
    # is shared by all the views.
    deviations: tuple[Fluctuation, ...] = ()
    tolerance = config.model.tolerance
    if isinstance(tolerance, float) and tolerance > 0:
        deviations = (deviation_of("form", tolerance, [view.mass_range for view in views]),)

    evolving = config.model.evolves
    components = []
    counts = []
    for index, view in enumerate(views):
        if cosmic_variance := view.fluctuation:
            # The modes are the unit normal variables of the cosmic variance. With them at zero, the
            # data are the median counts, a little below the mean.
            _, component = view.expected(np.zeros(len(cosmic_variance.modes)), evolving=evolving)
            count = view.mean_count()
            fluctuations = (cosmic_variance, *deviations)
        else:
            count, component = view.expected(None, evolving=evolving)
            fluctuations = deviations
        nuisance = richness_parameters(view.groups, index) if view.groups else ()
        components.append(
            replace(component, offset=view.offset, fluctuations=fluctuations, nuisance=nuisance)
        )
        counts.append(count)
    return components, counts


def _expected_fit(
    config: ForecastConfig,
    universe: MockUniverse,
    views: Sequence[MockView],
    components: Sequence[Component],
) -> _ExpectedFit:
    """Return the config's model at the truth, or if it has another form, at its best fit.

    The misfit is then 2 (ln L of the truth − ln L of that best fit).
    """
    truth = universe.function
    if fits_true_form(config, truth):
        posterior = Posterior.of(model_of(config.model, universe.units), components)
        return _ExpectedFit(posterior, _true_theta(posterior, truth), misfit=0.0)

    rough = RoughCurve.joined([view.rough_curve() for view in views])
    posterior = Posterior.of(model_of(config.model, universe.units, pilots=[rough]), components)
    theta = maximise(posterior, rough).theta
    true_posterior = Posterior.of(truth.model, components)
    (ln_l_of_truth,) = true_posterior.ln_likelihoods(_true_theta(true_posterior, truth)[None])
    (ln_l_of_fit,) = posterior.ln_likelihoods(theta[None])
    return _ExpectedFit(posterior, theta, misfit=2 * float(ln_l_of_truth - ln_l_of_fit))


def _true_theta(posterior: Posterior, truth: MassFunction) -> Floats:
    """Return the (P,) vector of the truth's parameters, with every other at its prior's centre."""
    space = posterior.space
    true_values = truth.parameters
    values = [
        true_values.get(name, prior_mean)
        for name, prior_mean in zip(space.names, space.prior_mean, strict=True)
    ]
    # Under `model.mean_density`, the amplitude that is fitted is not the one that is reported.
    return posterior.from_reported(np.array(values))


def _centred_on(theta: Floats, prior: JointPrior) -> JointPrior:
    """Return an earlier fit's prior, moved to peak at these parameters of the model.

    Only its precision then counts, as if it too had found the truth.
    """
    # The prior is a normal in some quantities, which its `function` finds from the parameters.
    (quantities,) = prior.function(theta[None])
    return replace(prior, mean=quantities)
