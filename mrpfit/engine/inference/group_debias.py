"""Each group's de-biased mass: the mean and spread of its true log10 mass m, given the fit.

A group that is observed at log10 mass m′, with N members, at the redshift z, has

    p(m) ∝ φ(m) P(N | n̄(m, z)) Normal(m′; m, σ(N)),

where φ = e^ℓ = dn/dlog10 M (Murray et al. 2018, §3.1 and §7.2). The mean richness n̄ comes from the
survey's richness law, which has Q parameters ψ. p(m) is summed on the K even log masses of
`GROUP_MASSES`. Masses are in Msun/h, or in Msun under `units: physical`.
"""

import numpy as np

from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.observation.residuals import NORMAL
from mrpfit.engine.observation.richness import GROUP_MASSES, GroupSurvey

# Groups are de-biased this many at a time, which bounds the memory that is needed.
_GROUPS_AT_ONCE = 2000


def debiased_groups(
    survey: GroupSurvey, model: LnDensity, psi: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of each group's true log mass (§3.1).

    They are those of its posterior, p(m) ∝ φ(m) P(N | n̄(m, z)) Normal(m′; m, σ(N)).

    Parameters
    ----------
    model : callable
        It gives ℓ at any log masses.
    psi : (Q,) array
        The parameters of the richness law.
    points : (3, n_groups) array
        Each group's observed log mass, redshift and number of members.
    """
    n_groups = points.shape[1]
    ell = model(GROUP_MASSES)
    means = np.empty(n_groups)
    spreads = np.empty(n_groups)
    for start in range(0, n_groups, _GROUPS_AT_ONCE):
        part = slice(start, start + _GROUPS_AT_ONCE)
        posterior = _true_mass_posterior(survey, ell, psi, points[:, part])
        totals = posterior.sum(axis=1)
        mean = posterior @ GROUP_MASSES / totals
        mean_square = posterior @ GROUP_MASSES**2 / totals
        means[part] = mean
        spreads[part] = np.sqrt(np.maximum(mean_square - mean**2, 0))
    return means, spreads


def _true_mass_posterior(survey: GroupSurvey, ell: Floats, psi: Floats, points: Floats) -> Floats:
    """Return the (n_groups, K) values of p(m) at `GROUP_MASSES`, scaled to a peak of one.

    Parameters
    ----------
    ell : (K,) array
        ℓ = ln φ at `GROUP_MASSES`.
    psi : (Q,) array
        The parameters of the richness law.
    points : (3, n_groups) array
        Each group's observed log10 mass, redshift and number of members.
    """
    observed, z, n_members = points[:, :, None]
    sigmas = survey.mass_errors(n_members)
    ln_posterior = ell + NORMAL.ln_pdf((observed - GROUP_MASSES) / sigmas)
    ln_posterior += survey.members.ln_probability(
        n_members, survey.law.ln_mean_richness(psi, GROUP_MASSES, z)
    )
    return exp_or_zero(ln_posterior - ln_posterior.max(axis=1, keepdims=True))
