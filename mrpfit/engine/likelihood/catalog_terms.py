"""A digest and its observation, made into a likelihood term and expected counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.nodes import condense_error_proxies
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, Term
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, densities
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.quadrature import Panels, even_edges, mass_panels
from mrpfit.engine.observation.kernel import MARGIN, Kernel
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import Scatter

BinCounter = Callable[[LnDensity], Floats]

# A distance in dex that puts a mass on one side of an edge, and changes nothing else.
_BESIDE = 1e-11


class Sample(Protocol):
    @property
    def term(self) -> Term: ...

    def counter(self, edges: Floats) -> BinCounter:
        """What gives the expected counts between `edges` of catalogue log mass."""


def make_sample(
    digest: MassDigest,
    cloud: Cloud | None,
    observation: Observation,
    step_counts: Floats | None = None,
) -> Sample:
    """Turn a catalogue's digest into its likelihood term.

    Parameters
    ----------
    digest : MassDigest
        Of log10 masses in the working units.
    cloud : Cloud or None
        The masses with each halo's trait; None if all have the same.
    observation : Observation
        The volume, limits, selection and errors.
    step_counts : ndarray, optional
        The exact counts between the model's breaks, which the digest's cells straddle.

    Returns
    -------
    Sample
        Its `term` gives ln L = Σ ln n(m′ᵢ) − Λ, where Λ is the expected count.
    """
    scatter = observation.scatter
    if scatter is None:
        return ExactSample.of(digest, observation, step_counts)
    log_mass, counts = digest.points()
    if cloud is None:
        cloud = Cloud(log_mass, scatter.classes()[0].repeat(len(counts)), counts)
    selected = digest.counts @ observation.on_observed.log_fraction(digest.means)
    return ScatteredSample.of(cloud, observation, scatter, float(selected))


def sum_in_bins(points: Floats, values: Floats, edges: Floats) -> Floats:
    """Sums over the first axis of `values`."""
    bins = np.searchsorted(edges, points) - 1
    return (np.arange(len(edges) - 1)[:, None] == bins) @ values


def in_steps(
    panels: Panels, weights: Floats, observation: Observation, counts: Floats | None
) -> Floats:
    """Return the haloes' weights on the panels' points, made to add up to each step's count.

    A digest's points may put some haloes on the wrong side of an edge, so those are moved across.
    """
    if counts is None:
        return weights
    edges = np.array(observation.model_breaks)
    steps = np.clip(np.searchsorted(edges, panels.points) - 1, 0, len(counts) - 1)
    missing_below = np.cumsum(counts - np.bincount(steps, weights, len(counts)))[:-1]
    inner = (edges[1:-1] > panels.edges[0]) & (edges[1:-1] < panels.edges[-1])
    edges, moved = edges[1:-1][inner], missing_below[inner]
    return weights + panels.project(np.r_[edges - _BESIDE, edges + _BESIDE], np.r_[moved, -moved])


def exact_exposure(observation: Observation, panels: Panels) -> tuple[Floats, Floats]:
    """Points, and the weights that turn dn/dlog10 M at them into an expected count."""
    points, weights = panels.rule(observation.selection.breaks)
    return points, observation.volume * weights * np.exp(observation.selection.log_fraction(points))


@dataclass(frozen=True)
class ExactSample:
    """Haloes whose masses have no errors."""

    observation: Observation
    panels: Panels
    term: Term

    @classmethod
    def of(
        cls, digest: MassDigest, observation: Observation, step_counts: Floats | None = None
    ) -> "ExactSample":
        panels = mass_panels(observation.lightest_observed, digest.heaviest, observation.log_mmax)
        panels = panels.split_at(observation.model_breaks)
        if observation.rounding:
            return cls(observation, panels, _binned_term(digest, observation, panels))
        points, exposure = exact_exposure(observation, panels)
        counts = in_steps(panels, panels.project(*digest.points()), observation, step_counts)
        if not np.array_equal(points, panels.points):
            held = counts != 0
            counts = np.r_[np.zeros(len(points)), counts[held]]
            points, exposure = (
                np.r_[points, panels.points[held]],
                np.r_[exposure, np.zeros(held.sum())],
            )
        selected = digest.counts @ observation.selection.log_fraction(digest.means)
        constant = digest.n_halos * math.log(observation.volume) + float(selected)
        return cls(observation, panels, ExactTerm(points, counts, exposure, constant))

    def counter(self, edges: Floats) -> BinCounter:
        points, exposure = exact_exposure(self.observation, self.panels.split_at(edges))
        return lambda ln_density: sum_in_bins(points, exposure * np.exp(ln_density(points)), edges)


def _binned_term(digest: MassDigest, observation: Observation, panels: Panels) -> ScatteredTerm:
    """Each rounded mass is somewhere in its bin."""
    assert observation.rounding
    step = observation.rounding.step
    lower = observation.bin_edges(digest.means - step / 2)
    points, exposure = exact_exposure(
        observation, panels.split_at(np.r_[lower, lower + step].round(9))
    )
    rows = (np.abs(points - lower[:, None] - step / 2) < step / 2) * exposure / step
    scales, total = rows.sum(axis=1), digest.counts.sum(keepdims=True)
    blocks = BlockRows.of([(0, rows / scales[:, None])], len(points))
    constant = float(digest.counts @ np.log(scales))
    return ScatteredTerm(points, blocks, digest.counts, exposure[None], total, constant)


@dataclass(frozen=True)
class ScatteredSample:
    """Haloes with mass errors. `ends` spans their observed log masses.

    `error_proxies` are the classes of error. `shares` is their quadrature, if they are modelled.
    """

    kernel: Kernel
    ends: tuple[float, float]
    error_proxies: Floats
    shares: Floats
    term: ScatteredTerm

    @classmethod
    def of(
        cls, cloud: Cloud, observation: Observation, scatter: Scatter, selected: float
    ) -> "ScatteredSample":
        error_proxies, shares = (
            scatter.classes() if scatter.modelled else condense_error_proxies(cloud)
        )
        kernel = Kernel.covering(
            observation, scatter, cloud.log_mass, np.r_[cloud.covariate, error_proxies]
        )
        nodes = kernel.condensed(cloud)
        rows, scales = kernel.rows(nodes.log_mass, nodes.covariate)
        exposures, counts = (
            np.array([kernel.exposure(error_proxy) for error_proxy in error_proxies]),
            shares,
        )
        if scatter.modelled:
            exposures, counts = shares[None] @ exposures, cloud.weights.sum(keepdims=True)
        constant, blocks = (
            selected + float(nodes.weights @ scales),
            BlockRows.of([(0, rows)], rows.shape[1]),
        )
        term = ScatteredTerm(kernel.points, blocks, nodes.weights, exposures, counts, constant)
        return cls(
            kernel, (cloud.log_mass.min(), cloud.log_mass.max()), error_proxies, shares, term
        )

    def counter(self, edges: Floats) -> BinCounter:
        kernel, observation = self.kernel, self.kernel.observation
        low = max(observation.lightest_observed, self.ends[0] - MARGIN)
        high = min(observation.log_mmax, self.ends[1] + MARGIN)
        panels = Panels(even_edges(low, high), order=5).split_at(edges)
        observed, weights = panels.rule(observation.selection.breaks)
        weights = weights * np.exp(observation.log_accepted(observed))

        def binned(error_proxy: float) -> Floats:
            rows, scales = kernel.point_rows(observed, np.full(len(observed), error_proxy))
            return sum_in_bins(observed, rows * (weights * np.exp(scales))[:, None], edges)

        by_class = np.array([binned(error_proxy) for error_proxy in self.error_proxies])

        def count(ln_density: LnDensity) -> Floats:
            density, shares = densities(ln_density(kernel.points)), self.shares
            if not kernel.scatter.modelled:
                # Each class's share of all haloes, before the limits favour large errors.
                shares = shares / (self.term.exposures @ density)
                shares = shares / shares.sum()
            return shares @ (by_class @ density)

        return count
