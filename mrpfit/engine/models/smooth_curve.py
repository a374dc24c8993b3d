"""A smooth mass function that can follow almost any data, against which stepwise bins are judged.

It is a power law with an exponential cut-off, times a smooth deviation:

    ℓ(m) = a + b (m − m̄) − c 10^(β (m − m_top)) + Σₖ uₖ exp(−(m − mₖ)² / 2s²),

where m is log10 M, and ℓ is ln dn/dlog10 M. The uₖ have normal priors, so the curve keeps to the
form where objects are few, and to the data where they are many. ℓ is linear in every parameter.
"""

import numpy as np

from mrpfit.engine.models.model import Model, Redshifts
from mrpfit.engine.models.parameters import Parameter, Prior
from mrpfit.engine.models.search_hints import SearchHints
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.quadrature import even_edges

_BETA = 0.85  # between that of haloes and that of a Schechter function
_BUMP_WIDTH = 0.8  # s, in dex, which is also about the spacing of the mₖ
_BUMP_SIZE = 0.2  # the prior's σ on each uₖ
# The priors' σ on a, b and c matter only where there are almost no data.
_LEVEL_SIZE = 1000.0
_SLOPE_SIZE = 10.0
_CUT_OFF_SIZE = 20.0
_CUT_OFF = 2  # the position of c, which cannot be negative
_FAR_BOUND = 1e4
_FAR_PAST_THE_TOP = 3.0  # dex; the density is zero here, and the cut-off need grow no further
_MOST_WEIGHT = 1e4


def smooth_curve(log_mass: Floats, ln_density: Floats, weights: Floats) -> Model:
    """Return the smooth curve over the range of some rough points, from which its search starts.

    Parameters
    ----------
    log_mass, ln_density, weights : ndarray, (K,)
        Estimates of ℓ, with their inverse variances.
    """
    pivot = log_mass.mean()
    top = log_mass.max()
    bump_centres = even_edges(log_mass.min() - _BUMP_WIDTH, top + _BUMP_WIDTH, _BUMP_WIDTH)
    sigmas = np.r_[_LEVEL_SIZE, _SLOPE_SIZE, _CUT_OFF_SIZE, np.full(len(bump_centres), _BUMP_SIZE)]
    size = len(sigmas)
    lows = np.full(size, -_FAR_BOUND)
    lows[_CUT_OFF] = 0

    def basis(masses: Floats) -> Floats:
        cut_off = -(10 ** (_BETA * np.minimum(masses - top, _FAR_PAST_THE_TOP)))
        bumps = np.exp(-(((masses[:, None] - bump_centres) / _BUMP_WIDTH) ** 2) / 2)
        return np.column_stack([np.ones(len(masses)), masses - pivot, cut_off, bumps])

    def derivatives(theta: Floats, masses: Floats, z: Redshifts) -> tuple[Floats, Floats]:
        return basis(masses), np.zeros((len(masses), size, size))

    design = basis(log_mass)
    weights = np.minimum(weights, _MOST_WEIGHT)
    precision = weighted_gram(design, weights) + np.diag(sigmas**-2)
    start = np.maximum(np.linalg.solve(precision, design.T @ (weights * ln_density)), lows)
    return Model(
        name="smooth_curve",
        title="smooth curve",
        parameters=tuple(
            Parameter(f"smooth_{n}", f"s_{{{n}}}", Prior(low, _FAR_BOUND, sigma=sigma), step=3)
            for n, (low, sigma) in enumerate(zip(lows, sigmas, strict=True))
        ),
        ln_density=lambda thetas, masses, z: thetas @ basis(masses).T,
        derivatives=derivatives,
        hints=SearchHints(lambda *_: start[None, None]),
    )
