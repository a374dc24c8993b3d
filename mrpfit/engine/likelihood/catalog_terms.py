"""The likelihood and the expected counts of a catalogue with a known volume at each mass.

That is a box, a survey with a selection function, or a uniform light cone. Its haloes are a Poisson
process (Murray et al. 2018, §3, and "Likelihoods" in docs/methods.md):

    ln L = Σᵢ ln n(m′ᵢ) − Λ

Here m is true and m′ observed log10 mass, φ = dn/dlog10 M, and V(m) is the volume times the
selection, all in the working units (Msun/h and Mpc/h, or Msun and Mpc). Λ is the expected count
within the limits. The density n of observed haloes is

    exact masses:    V(m′) φ(m′)
    rounded masses:  the mean of V φ over the bin
    mass errors:     ∫ V φ(m) p(m′ | m) dm, with V taken at m or at m′

If each halo has its own listed error, ln L gains a further part, which `ScatteredSample` gives.

The haloes arrive as a *digest*, which holds their moments in fine cells. An *exposure* is a set of
weights whose sum with φ, at the K points of a quadrature, is an expected count. An *error proxy* is
what sets a halo's error σ, in dex: ln(σ + 0.01), or ln of its number of members. A *stepwise* model
has one free density in each of some bins of mass.

Groups in a thin slice of known richness (§7) are fitted here too, with `Richness` as their errors.
`group_terms.py` cannot serve for them, because its even grid of masses does not follow the edges of
stepwise bins or of rounded masses, as the quadrature here does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.nodes import condense_covariate
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.likelihood.terms import ExactTerm, ScatteredTerm, Term
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats, exp_or_zero
from mrpfit.engine.numerics.block_rows import BlockRows
from mrpfit.engine.numerics.quadrature import EDGE_DECIMALS, Panels, even_edges, mass_panels
from mrpfit.engine.observation.kernel import KERNEL_MARGIN, Kernel
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.scatter import Scatter

# It takes ln φ as a function of log mass, and returns the expected count in each of some bins.
BinCounter = Callable[[LnDensity], Floats]

# A distance in dex that puts a mass on one side of an edge, and changes nothing else.
_BESIDE = 1e-11
# The number of points in a panel of observed mass, for the expected counts in bins.
_COUNTING_ORDER = 5


class Sample(Protocol):
    """A catalogue's haloes together with the way in which they were observed."""

    @property
    def term(self) -> Term:
        """Their ln L, as a function of ln φ at fixed log masses."""

    def counter(self, edges: Floats) -> BinCounter:
        """Return a function that gives the expected counts between `edges` of observed log mass."""


def make_sample(
    digest: MassDigest,
    cloud: Cloud | None,
    observation: Observation,
    step_counts: Floats | None = None,
) -> Sample:
    """Return a catalogue as a `Sample`, whose `term` is its likelihood.

    Parameters
    ----------
    digest : MassDigest
        The haloes' observed masses.
    cloud : Cloud or None
        Weighted points that stand for the masses with their error proxies. None means that all
        haloes have the same error, or none.
    observation : Observation
        The volume, limits, selection and errors.
    step_counts : (n_bins,) array, optional
        The exact counts in the bins of a stepwise model, whose edges the digest's cells straddle.
        They are used only for exact masses.
    """
    scatter = observation.scatter
    if scatter is None:
        return ExactSample.of(digest, observation, step_counts)
    if cloud is None:
        log_mass, weights = digest.points()
        shared_proxy, _ = scatter.classes()
        cloud = Cloud(log_mass, shared_proxy.repeat(len(weights)), weights)
    ln_selected = float(digest.counts @ observation.on_observed.ln_fraction(digest.means))
    return ScatteredSample.of(cloud, observation, scatter, ln_selected)


def sum_in_bins(points: Floats, values: Floats, edges: Floats) -> Floats:
    """Return the (n_bins, ...) sums of (n, ...) values, by the bin of each of the (n,) points.

    Points beyond the outer `edges` are left out.
    """
    bin_of_point = np.searchsorted(edges, points) - 1
    is_in_bin = np.arange(len(edges) - 1)[:, None] == bin_of_point
    return is_in_bin @ values


def exact_exposure(observation: Observation, panels: Panels) -> tuple[Floats, Floats]:
    """Return (K,) log masses across the panels, and their exposure if masses have no errors."""
    points, widths = panels.rule(observation.selection.breaks)
    return points, exposure_at(observation, points, widths)


def exposure_at(observation: Observation, points: Floats, widths: Floats) -> Floats:
    """Return V(m) Δm, for a quadrature with these points m and weights Δm."""
    return observation.volume * widths * np.exp(observation.selection.ln_fraction(points))


def with_step_counts(
    panels: Panels, weights: Floats, observation: Observation, step_counts: Floats | None
) -> Floats:
    """Return the haloes' weights on the panels' points, made to add up to each step's count.

    The *steps* are the bins of a stepwise model. A digest may put some haloes on the wrong side of
    a step's edge, so those are moved across. With no `step_counts`, nothing is changed.
    """
    if step_counts is None:
        return weights
    n_steps = len(step_counts)
    edges = np.array(observation.model_breaks)
    step_of_point = np.clip(np.searchsorted(edges, panels.points) - 1, 0, n_steps - 1)
    missing = step_counts - np.bincount(step_of_point, weights, n_steps)

    inner_edges = edges[1:-1]
    missing_below = np.cumsum(missing)[:-1]
    is_covered = (inner_edges > panels.edges[0]) & (inner_edges < panels.edges[-1])
    crossed = inner_edges[is_covered]
    n_moved = missing_below[is_covered]
    places = np.concatenate([crossed - _BESIDE, crossed + _BESIDE])
    return weights + panels.project(places, np.concatenate([n_moved, -n_moved]))


@dataclass(frozen=True)
class ExactSample:
    """Haloes whose masses have no errors, though they may be rounded.

    The `panels` run over log mass from the lower limit to the upper one, or far past the haloes.
    """

    observation: Observation
    panels: Panels
    term: Term

    @classmethod
    def of(
        cls, digest: MassDigest, observation: Observation, step_counts: Floats | None = None
    ) -> "ExactSample":
        """Return the sample, for arguments as in `make_sample`."""
        panels = mass_panels(observation.lightest_observed, digest.heaviest, observation.log_mmax)
        panels = panels.split_at(observation.model_breaks)
        if observation.rounding:
            return cls(observation, panels, _rounded_term(digest, observation, panels))
        return cls(observation, panels, _exact_term(digest, observation, panels, step_counts))

    def counter(self, edges: Floats) -> BinCounter:
        """Return a function that gives ∫ V φ dm over each bin between the `edges`."""
        points, exposure = exact_exposure(self.observation, self.panels.split_at(edges))

        def count(ln_density: LnDensity) -> Floats:
            return sum_in_bins(points, exposure * np.exp(ln_density(points)), edges)

        return count


def _exact_term(
    digest: MassDigest, observation: Observation, panels: Panels, step_counts: Floats | None
) -> ExactTerm:
    """Return ln L = Σ ln φ(mᵢ) − Λ + Σ ln V(mᵢ), whose last sum is the term's constant."""
    ln_selected = float(digest.counts @ observation.selection.ln_fraction(digest.means))
    constant = digest.n_halos * math.log(observation.volume) + ln_selected
    counts = with_step_counts(panels, panels.project(*digest.points()), observation, step_counts)
    points, exposure = exact_exposure(observation, panels)
    if np.array_equal(points, panels.points):
        return ExactTerm(points, counts, exposure, constant)

    # The selection's kinks have given Λ points of its own, so those of the haloes follow them.
    has_halos = counts != 0
    return ExactTerm(
        points=np.concatenate([points, panels.points[has_halos]]),
        counts=np.concatenate([np.zeros(len(points)), counts[has_halos]]),
        exposure=np.concatenate([exposure, np.zeros(has_halos.sum())]),
        constant=constant,
    )


def _rounded_term(digest: MassDigest, observation: Observation, panels: Panels) -> ScatteredTerm:
    """Return ln L = Σ ln n − Λ, where n is the mean of V φ over the bin of each rounded mass.

    Each cell of the digest holds one rounded mass, and gives one row of the term.
    """
    assert observation.rounding
    step = observation.rounding.step
    # Each bin's lower edge is put exactly midway between two rounded masses.
    lower = observation.bin_edges(digest.means - step / 2)
    bin_edges = np.concatenate([lower, lower + step]).round(EDGE_DECIMALS)
    points, exposure = exact_exposure(observation, panels.split_at(bin_edges))

    in_bin = np.abs(points - lower[:, None] - step / 2) < step / 2
    rows = np.where(in_bin, exposure, 0.0) / step
    # Rows are scaled to a sum of one, and the constant restores that.
    scales = rows.sum(axis=1)
    return ScatteredTerm.of_one_class(
        points,
        BlockRows.of_dense(rows / scales[:, None]),
        digest.counts,
        exposure=exposure,
        n_halos=digest.counts.sum(),
        constant=float(digest.counts @ np.log(scales)),
    )


@dataclass(frozen=True)
class ScatteredSample:
    """Haloes with mass errors.

    Their error proxies are either taken as given, as listed errors are, or *modelled*, as the
    numbers of members of groups are. A few proxies stand for all of them, and each of those S is a
    *class* of error. With given errors, let Eᵢ be the expected count if all N haloes had the error
    of halo i. Then Λ is the harmonic mean of the Eᵢ, and

        ln L = Σᵢ ln[n(m′ᵢ) / Eᵢ] + N ln Λ − Λ.

    Attributes
    ----------
    kernel : Kernel
        It does the integrals over true mass.
    ends : (float, float)
        The least and the greatest observed log mass.
    error_proxies : (S,) array
        The proxy of each class of error.
    shares : (S,) array
        For given errors, the number of haloes in each class. For modelled ones, the weights of a
        quadrature over all proxies.
    term : ScatteredTerm
    """

    kernel: Kernel
    ends: tuple[float, float]
    error_proxies: Floats
    shares: Floats
    term: ScatteredTerm

    @classmethod
    def of(
        cls, cloud: Cloud, observation: Observation, scatter: Scatter, ln_selected: float
    ) -> "ScatteredSample":
        """Return the sample of a weighted cloud of observed log masses and error proxies.

        `ln_selected` is the sum over the haloes of ln of any selection on observed mass.
        """
        if scatter.modelled:
            error_proxies, shares = scatter.classes()
        else:
            error_proxies, shares = condense_covariate(cloud.covariate, cloud.weights)
        all_proxies = np.concatenate([cloud.covariate, error_proxies])
        kernel = Kernel.covering(observation, scatter, cloud.log_mass, all_proxies)
        nodes = kernel.condensed(cloud)
        # At each node, n = exp(ln_scale) × (row @ φ).
        rows, ln_scales = kernel.rows(nodes.log_mass, nodes.covariate)

        exposures = class_exposures(kernel, error_proxies)
        class_counts = shares
        if scatter.modelled:
            # Λ is then the plain sum over all proxies, so the term has one class.
            exposures = shares[None] @ exposures
            class_counts = cloud.weights.sum(keepdims=True)
        term = ScatteredTerm(
            points=kernel.points,
            rows=BlockRows.of_dense(rows),
            weights=nodes.weights,
            exposures=exposures,
            class_counts=class_counts,
            constant=ln_selected + float(nodes.weights @ ln_scales),
        )
        ends = (cloud.log_mass.min(), cloud.log_mass.max())
        return cls(kernel, ends, error_proxies, shares, term)

    def counter(self, edges: Floats) -> BinCounter:
        """Return a function that gives ∫ n dm′ over each bin, summed over the classes of error."""
        rows_by_class = self._bin_rows(edges)

        def count(ln_density: LnDensity) -> Floats:
            density = exp_or_zero(ln_density(self.kernel.points))
            return self._class_weights(density) @ (rows_by_class @ density)

        return count

    def _bin_rows(self, edges: Floats) -> Floats:
        """Return the (S, n_bins, K) exposures of the bins between `edges`, for each class."""
        observation = self.kernel.observation
        lightest, heaviest = self.ends
        low = max(observation.lightest_observed, lightest - KERNEL_MARGIN)
        high = min(observation.log_mmax, heaviest + KERNEL_MARGIN)
        panels = Panels(even_edges(low, high), _COUNTING_ORDER).split_at(edges)
        observed, widths = panels.rule(observation.selection.breaks)
        # Each width is weighted by the chance of passing the limits and any selection on m′.
        accepted_widths = widths * np.exp(observation.ln_accepted(observed))

        def of_class(error_proxy: float) -> Floats:
            rows, ln_scales = self.kernel.point_rows(observed, np.full(len(observed), error_proxy))
            factors = accepted_widths * np.exp(ln_scales)
            return sum_in_bins(observed, rows * factors[:, None], edges)

        return np.array([of_class(error_proxy) for error_proxy in self.error_proxies])

    def _class_weights(self, density: Floats) -> Floats:
        """Return the (S,) weights with which the classes' counts add, for (K,) values of φ."""
        if self.kernel.scatter.modelled:
            return self.shares
        # These are the classes' shares of all haloes, before the limits favour large errors.
        before_limits = self.shares / (self.term.exposures @ density)
        return before_limits / before_limits.sum()


def class_exposures(kernel: Kernel, error_proxies: Floats) -> Floats:
    """Return the (S, K) exposures, each of which holds if every halo has one of these proxies."""
    return np.array([kernel.exposure(error_proxy) for error_proxy in error_proxies])
