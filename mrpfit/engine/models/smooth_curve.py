"""A smooth mass function that can follow almost any data, against which stepwise bins are judged.

It is a power law with an exponential cut-off, times a smooth deviation:

    ℓ(m) = a + b (m − m̄) − c 10^(β (m − m_top)) + Σₖ uₖ exp(−(m − mₖ)² / 2s²),

where m is log10 M, and ℓ is ln dn/dlog10 M. m̄ and m_top are the mean and the greatest of the
data's log masses. The *bumps* at mₖ are evenly spaced, from s below the least of those to s above
the greatest. β and s are constants, so ℓ is linear in its P parameters (a, b, c, u₁, u₂, …). The uₖ
have normal priors, so the curve keeps to the power law and cut-off where objects are few, and to
the data where they are many. See docs/methods.md, "The width of the bins".
"""

import numpy as np

from mrpfit.engine.models.model import Model, Redshifts
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.quadrature import even_edges

_BETA = 0.85  # between that of haloes and that of a Schechter function
_BUMP_WIDTH = 0.8  # s, in dex, which is also about the spacing of the mₖ
_BUMP_SIGMA = 0.2  # the prior's σ on each uₖ
# The priors' σ on a, b and c matter only where there are almost no data.
_LEVEL_SIGMA = 1000.0
_SLOPE_SIGMA = 10.0
_CUT_OFF_SIGMA = 20.0
_CUT_OFF_INDEX = 2  # the position of c, which cannot be negative
_FAR_BOUND = 1e4  # every other bound is plus or minus this
_SEARCH_STEP = 3  # a large change of any parameter, in units of which the search moves
_FAR_PAST_THE_TOP = 3.0  # dex; the density is zero here, and the cut-off need grow no further
_MOST_WEIGHT = 1e4  # cap on the inverse variance of a point, in the fit that gives the start


def smooth_curve(log_mass: Floats, ln_density: Floats, weights: Floats) -> Model:
    """Return the smooth curve over the range of some rough points, from which its search starts.

    Parameters
    ----------
    log_mass, ln_density, weights : (K,) ndarray
        The log masses of the points, estimates of ℓ there, and their inverse variances.
    """
    mean_mass = log_mass.mean()
    top_mass = log_mass.max()
    bump_centres = even_edges(log_mass.min() - _BUMP_WIDTH, top_mass + _BUMP_WIDTH, _BUMP_WIDTH)

    bump_sigmas = np.full(len(bump_centres), _BUMP_SIGMA)
    prior_sigmas = np.concatenate([[_LEVEL_SIGMA, _SLOPE_SIGMA, _CUT_OFF_SIGMA], bump_sigmas])
    n_parameters = len(prior_sigmas)
    lower_bounds = np.full(n_parameters, -_FAR_BOUND)
    lower_bounds[_CUT_OFF_INDEX] = 0
    parameters = tuple(
        Parameter(
            name=f"smooth_{index}",
            label=f"s_{{{index}}}",
            prior=Prior(low, _FAR_BOUND, sigma=sigma),
            step=_SEARCH_STEP,
        )
        for index, (low, sigma) in enumerate(zip(lower_bounds, prior_sigmas, strict=True))
    )

    def basis(masses: Floats) -> Floats:
        """Return the (n_masses, P) functions of log mass that the parameters multiply."""
        cut_off = -(10 ** (_BETA * np.minimum(masses - top_mass, _FAR_PAST_THE_TOP)))
        bumps = np.exp(-(((masses[:, None] - bump_centres) / _BUMP_WIDTH) ** 2) / 2)
        return np.column_stack([np.ones(len(masses)), masses - mean_mass, cut_off, bumps])

    def curve(thetas: Floats, masses: Floats, z: Redshifts) -> Floats:
        """Return ℓ at each log mass, for each row of P parameters. It does not depend on `z`."""
        return thetas @ basis(masses).T

    def derivatives(theta: Floats, masses: Floats, z: Redshifts) -> tuple[Floats, Floats]:
        """Return the first and second derivatives of ℓ in the parameters, at each log mass."""
        return basis(masses), np.zeros((len(masses), n_parameters, n_parameters))

    linear_fit = _linear_fit(basis(log_mass), ln_density, weights, prior_sigmas)
    return Model(
        name="smooth_curve",
        title="smooth curve",
        parameters=parameters,
        ln_density=curve,
        derivatives=derivatives,
        hints=SearchHints.with_one_start(np.maximum(linear_fit, lower_bounds)),
    )


def _linear_fit(
    design: Floats, ln_density: Floats, weights: Floats, prior_sigmas: Floats
) -> Floats:
    """Return the (P,) least-squares fit to K points, under the normal priors.

    Parameters
    ----------
    design : (K, P) ndarray
        The function of log mass that each parameter multiplies, at each point.
    ln_density, weights : (K,) ndarray
        Estimates of ℓ at the points, and their inverse variances, which count as at most
        `_MOST_WEIGHT`.
    prior_sigmas : (P,) ndarray
        The standard deviations of the priors, whose means are zero.
    """
    capped_weights = np.minimum(weights, _MOST_WEIGHT)
    precision = weighted_gram(design, capped_weights) + np.diag(prior_sigmas**-2)
    return np.linalg.solve(precision, design.T @ (capped_weights * ln_density)).astype(float)
