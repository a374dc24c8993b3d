"""Poisson realisations of the galaxy groups in a survey (Murray et al. 2018, §7.1).

Groups are drawn on a fine grid of true log10 mass m and distance. With φ = dn/dlog10 M, a point of
the grid expects

    φ(m) Δm ΔV P(N ≥ min_members | m, z)

of them. The number of members N scatters about a mean n̄(m, z), as `richness.Members` describes.
Each group is then given its N, and a normal mass error of the size that N sets. It is kept if its
observed mass is within the survey's limits.
"""

from collections.abc import Iterator

import numpy as np

from mrpfit.engine.mocks.halos import Halos, count_blocks, draw_within_cells
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import exp_or_zero
from mrpfit.engine.observation.richness import GROUP_MASSES, GROUP_STEP, GroupSurvey

# Δm in dex. The grid is finer than the one that the likelihood sums over.
_MASS_STEP = GROUP_STEP / 4


def draw_groups(model: LnDensity, survey: GroupSurvey, rng: np.random.Generator) -> Iterator[Halos]:
    """Yield one realisation, as independent blocks that are each in random order.

    `model` takes log masses, and returns ln φ. The groups' `error_proxies` are ln N. A *thin*
    survey has all its groups at its mean redshift, and they are given no distances. The law of n̄
    takes its parameters from `survey.start`.
    """
    cone = survey.cone
    members = survey.members
    masses = np.arange(GROUP_MASSES[0], GROUP_MASSES[-1], _MASS_STEP)
    if survey.thin:
        z, volumes = survey.depth_rule  # One redshift, and the whole volume.
    else:
        z = cone.redshift_at(cone.centres)
        volumes = cone.volumes

    # The grid is (n_cells, n_masses). A cell is a fine step in distance, and a thin survey has one.
    ln_richness = survey.law.ln_mean_richness(survey.start, masses, z[:, None])
    expected = exp_or_zero(model(masses)) * _MASS_STEP * volumes[:, None]
    expected *= members.at_least(np.array(members.min_members), ln_richness)
    expected = expected.ravel()

    n_blocks = count_blocks(expected.sum())
    for _ in range(n_blocks):
        counts = rng.poisson(expected / n_blocks)
        grid_points = rng.permutation(np.repeat(np.arange(len(expected)), counts))
        cell, column = np.divmod(grid_points, len(masses))
        true = masses[column] + _MASS_STEP * (rng.random(len(grid_points)) - 0.5)
        n_members = members.draw(ln_richness[cell, column], rng)
        observed = true + members.sigma(n_members) * rng.standard_normal(len(true))

        kept = (observed >= survey.log_mmin) & (observed <= survey.log_mmax)
        distance = None if survey.thin else draw_within_cells(cone, cell[kept], rng)
        yield Halos(true[kept], observed[kept], np.log(n_members[kept]), distance)
