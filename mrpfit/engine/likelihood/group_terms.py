"""Galaxy groups in a deep survey, or of a richness that is fitted with the mass function.

n(m′, N, z) = dV/dz ∫ φ(m) P(N | n̄(m, z)) Normal(m′; m, σ(N)) dm,   ln L = Σ ln n − Λ
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import condense_joint
from mrpfit.engine.likelihood.terms import ScatteredTerm, Term
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, Integers, densities, weighted_gram
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.engine.numerics.quadrature import Panels, even_edges
from mrpfit.engine.observation.richness import (
    GROUP_MASSES,
    GROUP_STEP,
    GroupSurvey,
    MatchedRichness,
    Members,
    PowerLawRichness,
)
from mrpfit.engine.observation.scatter import NORMAL

_REACH, _OFFSET_ROOM = 7, 0.6
# Smooth sums use every fourth mass of the grid.
_COARSE = slice(None, None, 4)
# The widths and nodes of the tiles in observed mass, ln distance and ln N.
_TILES = (0.6, 6), (0.8, 4), (0.7, 4)
# A thin slice has no depth to span, so it can afford to agree with the plain fit of the slice.
_THIN_TILES = (0.6, 6), (0.8, 4), (0.7, 6)


@dataclass(frozen=True)
class GroupTerm:
    """Its inputs are ℓ at GROUP_MASSES, and then the parameters of the richness.

    Each node j sums over its own few `columns` of that grid, with the weights e^`log_kernel`.
    """

    survey: GroupSurvey
    weights: Floats
    members: Floats
    redshifts: Floats
    columns: Integers
    log_kernel: Floats
    points: Floats = field(default_factory=lambda: GROUP_MASSES)

    @classmethod
    def of(cls, survey: GroupSurvey, cloud: JointCloud) -> "GroupTerm":
        """`cloud` holds observed log mass, ln distance and ln N."""
        nodes = condense_joint(cloud, _THIN_TILES if survey.thin else _TILES)
        observed, members = nodes.points[0, :, None], np.exp(nodes.points[2, :, None])
        z = (
            np.full_like(members, survey.z)
            if survey.thin
            else survey.cone.redshift_at(np.exp(nodes.points[1, :, None]))
        )
        # Rounding to a step s adds s²/12 to the variance of a mass.
        sigmas = np.hypot(survey.members.sigma(members), survey.mass_step / math.sqrt(12))
        sigmas = np.maximum(sigmas, GROUP_STEP)
        # Equal steps sum a bell curve exactly if they are no wider than it.
        widths = np.minimum(sigmas, 0.3 * np.sqrt(1 / members + survey.members.scatter**2))
        if isinstance(survey.law, MatchedRichness):
            widths = np.minimum(widths, 0.03)
        strides = np.maximum(widths / GROUP_STEP, 1).astype(int)
        first, last = (
            np.searchsorted(GROUP_MASSES, observed + sign * _REACH * sigmas) for sign in (-1, 1)
        )
        if isinstance(survey.law, MatchedRichness):
            least, most = _likely_columns(survey, members, z)
            first, last = np.clip(first, least, most), np.clip(last, least, most)
        last = np.minimum(last, len(GROUP_MASSES) - 1)
        first = np.minimum(first, last)
        wanted = first + strides * np.arange(((last - first) // strides).max() + 1)
        columns = np.minimum(wanted, last)
        logs = NORMAL.log_pdf((observed - GROUP_MASSES[columns]) / sigmas)
        logs += np.log(strides * GROUP_STEP / sigmas * survey.cone.volumes.sum())
        return cls(
            survey, nodes.weights, members, z, columns, np.where(wanted > last, -np.inf, logs)
        )

    def fixed(self) -> Term:
        """The same with a richness that has no parameters, as a plain matrix."""
        own, size = self.survey.start, len(self.points)
        logs, order = self._log_terms(np.r_[np.zeros(size), own]), np.argsort(self.members[:, 0])
        peaks, rows = logs.max(axis=1, keepdims=True), np.zeros((len(logs), size))
        np.add.at(rows, (np.arange(len(logs))[:, None], self.columns), densities(logs - peaks))
        exposure = np.zeros(size)
        exposure[_COARSE] = self._selected(own)
        return ScatteredTerm(
            self.points,
            BlockRows.of([(0, rows[order])], size),
            self.weights[order],
            exposure[None],
            self.weights.sum(keepdims=True),
            float(self.weights @ peaks[:, 0]),
        )

    def value(self, inputs: Floats) -> Floats:
        values = np.empty(len(inputs))
        for index, row in enumerate(inputs):
            logs = self._log_terms(row)
            peaks = logs.max(axis=1)
            found = peaks + np.log(densities(logs - peaks[:, None]).sum(axis=1))
            ell, own = np.split(row, [len(self.points)])
            values[index] = self.weights @ found - self._selected(own) @ np.exp(ell[_COARSE])
        return values

    def gradient(self, inputs: Floats) -> Floats:
        """In ℓ alone."""
        size, pulls = len(self.points), []
        for row in inputs:
            pull = np.bincount(self.columns.ravel(), self._shares(row).ravel(), size).astype(float)
            pull[_COARSE] -= self._selected(row[size:]) * np.exp(row[:size][_COARSE])
            pulls.append(pull)
        return np.array(pulls)

    def derivatives(self, inputs: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        size, law, members = len(self.points), self.survey.law, self.survey.members
        own, shares, masses = inputs[size:], self._shares(inputs), self.points[self.columns]
        slopes, bends = law.slopes(own, masses, self.redshifts)
        first, second = members.scores(self.members, law.log_mean(own, masses, self.redshifts))
        # Far from a group's mass the scores are huge, and its share is zero.
        first, second = first * (shares != 0), second * (shares != 0)
        moved = jacobian[self.columns] + (first[..., None] * slopes) @ jacobian[size:]
        means = (
            np.einsum("jw,jwp->jp", shares, moved)
            / np.where(self.weights, self.weights, 1)[:, None]
        )
        curvature = weighted_gram(moved.reshape(shares.size, -1), shares.ravel())
        curvature -= weighted_gram(means, self.weights)
        own_pull = np.einsum("jw,jwq->q", shares * first, slopes)
        own_bend = weighted_gram(slopes.reshape(shares.size, -1), (shares * second).ravel())
        if bends is not None:
            own_bend += (shares * first * bends).sum()

        # P(N ≥ n) has the slope n P(n) in ln n̄.
        (z, volumes), (least, accepted) = self.survey.depth_rule, self._acceptance
        coarse, density = self.points[_COARSE], np.exp(inputs[:size][_COARSE])
        log_mean = law.log_mean(own, coarse, z[:, None])
        rises = (
            least
            * densities(members.log_chance(least, log_mean))
            * accepted
            * volumes[:, None]
            * density
        )
        slopes, bends = law.slopes(own, coarse, z[:, None])
        rise, bend = rises.sum(axis=0), (rises * members.scores(least, log_mean)[0]).sum(axis=0)
        expected, mixed = self._selected(own) * density, np.einsum("zk,zkq->kq", rise, slopes)
        own_bend -= weighted_gram(slopes.reshape(bend.size, -1), bend.ravel())
        if bends is not None:
            own_bend -= (rise * bends).sum()
        across = jacobian[:size][_COARSE].T @ mixed @ jacobian[size:]
        curvature -= weighted_gram(jacobian[:size][_COARSE], expected) + across + across.T
        pull = np.bincount(self.columns.ravel(), shares.ravel(), size).astype(float)
        pull[_COARSE] -= expected
        curvature += jacobian[size:].T @ own_bend @ jacobian[size:]
        return np.r_[pull, own_pull - mixed.sum(axis=0)], curvature

    def _log_terms(self, inputs: Floats) -> Floats:
        survey, own = self.survey, inputs[len(self.points) :]
        if isinstance(survey.law, PowerLawRichness):
            log_mean = self._design @ own
        else:
            log_mean = survey.law.log_mean(own, self.points[self.columns], self.redshifts)
        return (
            inputs[self.columns]
            + self.log_kernel
            + survey.members.log_chance(self.members, log_mean)
        )

    @cached_property
    def _design(self) -> Floats:
        return self.survey.law.slopes(self.survey.start, self.points[self.columns], self.redshifts)[
            0
        ]

    def _shares(self, inputs: Floats) -> Floats:
        """Each node's weight, spread over its likely true masses."""
        logs = self._log_terms(inputs)
        shares = densities(logs - logs.max(axis=1, keepdims=True))
        return shares * (self.weights / shares.sum(axis=1))[:, None]

    @cached_property
    def _acceptance(self) -> tuple[Floats, Floats]:
        limits = np.array([self.survey.log_mmin, self.survey.log_mmax])
        least, steps = _acceptance_steps(self.survey.members, limits)
        return least[:, None, None], steps

    def _selected(self, own: Floats) -> Floats:
        """What turns φ on the coarse grid into the expected count."""
        least, steps = self._acceptance
        return (_volumes(self.survey, own, least[:, 0, 0]) * steps[:, 0]).sum(axis=0)


def _likely_columns(survey: GroupSurvey, members: Floats, z: Floats) -> tuple[Integers, Integers]:
    """The range of true mass that a known richness allows each group, with room for an offset."""
    logs = survey.members.log_chance(members, survey.law.log_mean(survey.start, GROUP_MASSES, z))
    logs = logs - 2 * GROUP_MASSES
    likely = logs > logs.max(axis=1, keepdims=True) - 25
    room = round(_OFFSET_ROOM / GROUP_STEP) if survey.law.parameters else 0
    first, last = likely.argmax(axis=1), len(GROUP_MASSES) - likely[:, ::-1].argmax(axis=1)
    return np.maximum(first - room, 0)[:, None], last[:, None] + room


def _volumes(survey: GroupSurvey, own: Floats, least: Floats) -> Floats:
    """(classes, K) volumes in which a group has at least so many members."""
    z, volumes = survey.depth_rule
    log_mean = survey.law.log_mean(own, GROUP_MASSES[_COARSE], z[:, None])
    return volumes @ survey.members.at_least(least[:, None, None], log_mean)


def _acceptance_steps(members: Members, edges: Floats) -> tuple[Floats, Floats]:
    """The classes' least N, and (classes, bins, K) changes of the chance of each bin of m′.

    Summed by parts, the chance of a class is the chance of at least its N, times this change.
    """
    least, sigmas = members.classes
    step = _COARSE.step * GROUP_STEP
    # An edge cannot be sharper than the grid that it is summed on.
    widths = np.maximum(sigmas, 0.6 * step)[:, None, None]
    chances = np.diff(special.ndtr((edges[:, None] - GROUP_MASSES[_COARSE]) / widths), axis=1)
    steps = np.diff(chances, axis=0, prepend=0) * step
    used = np.abs(steps).max(axis=(1, 2)) > 1e-12
    return least[used], steps[used]


def group_counter(survey: GroupSurvey, edges: Floats) -> Callable[[LnDensity, Floats], Floats]:
    """What gives the expected counts between `edges`, for a model and a richness."""
    least, steps = _acceptance_steps(survey.members, edges)

    def count(model: LnDensity, own: Floats) -> Floats:
        seen = _volumes(survey, own, least) * densities(model(GROUP_MASSES[_COARSE]))
        return np.einsum("cbk,ck->b", steps, seen)

    return count


def expected_groups(survey: GroupSurvey, model: LnDensity) -> JointCloud:
    """Expected counts on a grid of observed mass, distance and richness."""
    members, (z, volumes), masses = survey.members, survey.depth_rule, GROUP_MASSES
    exact = members.min_members + np.arange(24.0)
    panels = Panels(even_edges(math.log(exact[-1] + 0.5), math.log(2e4), 0.5), order=4)
    counts, spans = (
        np.r_[exact, np.exp(panels.points)],
        np.r_[np.ones(24), panels.weights * np.exp(panels.points)],
    )
    log_mean = survey.law.log_mean(survey.start, masses, z[:, None])
    before = densities(model(masses)) * volumes[:, None] * GROUP_STEP
    distances = np.log(survey.cone.distance_of(z))
    parts = []
    for count, span in zip(counts, spans, strict=True):
        sigma = max(float(members.sigma(count)), GROUP_STEP)
        true = before * span * densities(members.log_chance(count, log_mean))
        held = masses[true.sum(axis=0) > 1e-10 * true.sum()]
        if not len(held):
            continue
        low, high = (
            max(held[0] - 6 * sigma, survey.log_mmin),
            min(held[-1] + 6 * sigma, survey.log_mmax),
        )
        if low < high:
            seen = Panels(even_edges(low, high, 4 * sigma + 0.1), order=8)
            blur = densities(NORMAL.log_pdf((seen.points[:, None] - masses) / sigma)) / sigma
            grid = np.meshgrid(seen.points, distances, math.log(count), indexing="ij")
            parts.append(
                [
                    *(each.ravel() for each in grid),
                    (seen.weights[:, None] * (blur @ true.T)).ravel(),
                ]
            )
    if not parts:
        raise EngineError("the model expects no groups within the limits", Fault.NO_HALOS)
    *points, weights = np.hstack(parts)
    return JointCloud(np.array(points), weights)[weights > 1e-9 * weights.max()]


def debiased_groups(
    survey: GroupSurvey, model: LnDensity, own: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """The mean and spread of true log mass, for (3, n) observed log mass, redshift and N."""
    found = np.empty((2, points.shape[1]))
    ell = model(GROUP_MASSES)
    for start in range(0, points.shape[1], 2000):
        observed, z, members = points[:, start : start + 2000, None]
        sigmas = np.maximum(survey.members.sigma(members), GROUP_STEP)
        logs = ell + NORMAL.log_pdf((observed - GROUP_MASSES) / sigmas)
        logs += survey.members.log_chance(members, survey.law.log_mean(own, GROUP_MASSES, z))
        shares = densities(logs - logs.max(axis=1, keepdims=True))
        mean, square = (shares @ GROUP_MASSES**n / shares.sum(axis=1) for n in (1, 2))
        found[:, start : start + 2000] = mean, np.sqrt(np.maximum(square - mean**2, 0))
    return found[0], found[1]
