"""A catalogue of masses as a data set: its likelihood, its expected counts and its resamplings.

Its objects are a Poisson process (Murray et al. 2018, §3), so

    ln L = Σᵢ ln n(m′ᵢ) − Λ,

where n(m′) is the expected number for each dex of observed log mass m′, after any selection and
errors, and Λ is its integral between the limits. docs/methods.md, "Likelihoods", gives the form for
errors that differ. The sum is taken over the *digest*: the log masses' moments in fine cells.

Masses and lengths are in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`. A *trend* is
a dependence of the mass errors on mass. A *mass offset* is how far in dex the catalogue's log
masses exceed the true ones. A `SeenModel` takes log masses to ln dn/dlog10 M, with this data set's
mass offset and cosmic variance, but before any selection and errors. A *stepwise* model has a free
density in each bin of mass.

Light cones and surveys of groups have subclasses. The one survey that is served here is a *thin
slice*, whose groups are all taken to be at one redshift, if it has no mass offset and the mean
number of members at each mass is known exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mrpfit.datasets.catalogs.binned_masses import histogram_points, rough_curve_of
from mrpfit.datasets.catalogs.debiased_rows import (
    RowDebiaser,
    debiased_blocks,
    debiaser_under,
    observed_masses,
)
from mrpfit.datasets.catalogs.fingerprint import catalog_fingerprint
from mrpfit.datasets.catalogs.prepared import CatalogInputs, PreparedCatalog, prepare_catalog
from mrpfit.datasets.catalogs.stray_rows import stray_warnings
from mrpfit.datasets.checks.box import BoxChecker
from mrpfit.datasets.checks.checker import Checker
from mrpfit.datasets.dataset import LEAST_MASS_RANGE, Comparison, Dataset
from mrpfit.datasets.observation.systematics import offset_parameter
from mrpfit.datasets.reading.describe import describe_catalog, describe_selection, describe_trend
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.datasets.reading.row_values import covariates_of
from mrpfit.engine.checks.fitted_model import FittedModel
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.catalog_terms import BinCounter, Sample, make_sample
from mrpfit.engine.likelihood.posterior import Component, SeenModel
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import pearson
from mrpfit.engine.observation.fluctuation import Fluctuation
from mrpfit.errors import InputError
from mrpfit.notices import Notice

# The data bear on true masses up to this many dex past their outermost bins.
_MASS_MARGIN = 0.5
# Haloes scatter across a limit from this many mean errors away.
_ERROR_REACH = 2


class CatalogData(Dataset):
    """Objects with a mass each, in one volume. `CatalogData.of` makes one from what was read.

    Attributes
    ----------
    prepared : PreparedCatalog
        All that was worked out before the likelihood. The attributes below are parts of it.
    plan : ReadingPlan
        The catalogue's settings, completed from its file and its objects.
    tally : Tally
        Its digests: one of the masses alone, and `pairs` of the masses with one other value each.
    cloud : Cloud or None
        Weighted points in log mass and in each object's *error proxy*. That is ln(σ + 0.01), for an
        error of σ dex, or ln of its number of members. It is None unless the fit takes each
        object's own error.
    mean_error : float or None
        The objects' mean mass error in dex; None for exact masses.
    histogram : Histogram
        The observed log masses in B coarse bins. They give χ², the plots and the rough curve, and
        the likelihood is not summed over them.
    has_blurring_errors : bool
        Whether the mass errors are large enough to change the slopes of the observed counts.
    """

    section = "catalogs"

    def __init__(self, prepared: PreparedCatalog) -> None:
        self.prepared = prepared
        self.plan = prepared.completed.plan
        self.tally = prepared.inputs.tally
        self.cloud = prepared.completed.cloud
        self.mean_error = prepared.mean_error
        self.histogram = prepared.histogram

        self.name = self.plan.name
        self.settings = self.plan.settings
        self.warnings = list(prepared.warnings)
        self.redshifts = prepared.redshifts
        self.h = self.plan.h
        self.mass_definition = self.plan.info.mass_definition
        self.n_data = self.tally.digest.n_halos
        self.has_blurring_errors = prepared.has_blurring_errors
        # A trend can be fitted only under a mass function, which `refined` takes from a first fit.
        self.needs_first_fit = prepared.completed.trend_fitter is not None

    @classmethod
    def of(cls, inputs: CatalogInputs, *, corrected: bool = True) -> "CatalogData":
        """Return the data set of a catalogue that has been read.

        Unless it is `corrected`, it has the likelihood of release 0.1.0. That ignores rounded
        masses, any trend in the errors, and the survey's shape in its cosmic variance.
        """
        return CatalogData(prepare_catalog(inputs, corrected=corrected))

    @property
    def n_halos(self) -> int:
        """How many of its objects are fitted."""
        return self.n_data

    @property
    def box_volume(self) -> float | None:
        """Its volume, if it may be a simulation's snapshot; None for a mock or a light cone."""
        if self.plan.info.mock or self.plan.cone:
            return None
        return self.plan.observation.volume

    @property
    def model_redshift(self) -> float:
        """The one redshift at which the model is taken: the catalogue's, or else zero."""
        return self.redshifts.mean or 0

    @property
    def mass_range(self) -> tuple[float, float]:
        """The lowest and the highest true log mass that its data bear on.

        They span its bins with a margin, within the limits on observed mass. The reach of the mass
        errors then always lowers the low end, but at the high end it only moves the limit.
        """
        observation = self.plan.observation
        bin_masses = self.rough_curve().log_mass
        reach = _ERROR_REACH * (self.mean_error or 0)
        low = max(bin_masses.min() - _MASS_MARGIN, observation.log_mmin) - reach
        high = min(bin_masses.max() + _MASS_MARGIN, observation.log_mmax + reach)
        return low, max(high, low + LEAST_MASS_RANGE)

    # The likelihood

    @cached_property
    def sample(self) -> Sample:
        """The engine's view of the masses in one volume: their ln L, and their expected counts."""
        return make_sample(
            self.tally.digest, self.cloud, self.plan.observation, self.tally.step_counts
        )

    def component(self, index: int, *, halved_bins: bool) -> Component:
        """Return its likelihood, with any mass offset and cosmic variance.

        `index` is its position among the fit's data sets, which goes into its parameters' names.
        `halved_bins` halves the width of the cosmic variance's bins of mass, to test that they do
        not matter.
        """
        offset = offset_parameter(self.plan.settings.mass_offset, index)
        fluctuations: tuple[Fluctuation, ...] = ()
        if self.plan.variance:
            variance = self.plan.variance.halved() if halved_bins else self.plan.variance
            fluctuations = (variance.fluctuation_between(str(index), self.mass_range),)
        return replace(self._whole_likelihood, offset=offset, fluctuations=fluctuations)

    @cached_property
    def _whole_likelihood(self) -> Component:
        return self.likelihood()

    def likelihood(self, resampled: Tally | None = None, volume_share: float = 1) -> Component:
        """Return ln L and the redshifts at which it takes the model, with no nuisance parameters.

        Parameters
        ----------
        resampled : Tally, optional
            Other objects to take in place of the catalogue's own.
        volume_share : float
            The share of the volume from which those come.
        """
        if resampled is None:
            return Component(self.sample.term, self.model_redshift)
        has_empty_digest = any(len(pairs.cells) == 0 for pairs in resampled.pairs.values())
        if has_empty_digest or not resampled.digest.n_halos:
            raise InputError(f"{self.name} has too few haloes to resample, or all in one sub-box")
        volume = volume_share * self.plan.observation.volume
        observation = replace(self.plan.observation, volume=volume)
        cloud = resampled.pairs["error_proxy"].cloud() if self.cloud else None
        sample = make_sample(resampled.digest, cloud, observation)
        return Component(sample.term, self.model_redshift)

    def refined(self, model: SeenModel, n_free: int) -> "CatalogData":
        """Return the data set with the errors' trend under this best fit, or itself if none is new.

        `n_free`, the fit's number of free parameters, is not needed for a catalogue.
        """
        fitter = self.prepared.completed.trend_fitter
        if fitter is None:
            return self
        earlier = self.prepared.trend
        trend = fitter.fit(model, earlier)
        if not (trend.significant or self.plan.settings.mass_error_trend is True):
            return self
        if earlier and fitter.has_settled(earlier, trend):
            return self
        return self._rebuilt_from(self.prepared.with_trend(trend))

    def _rebuilt_from(self, prepared: PreparedCatalog) -> "CatalogData":
        """Return a data set of this kind, for the same objects with other errors."""
        return CatalogData(prepared)

    def as_in_first_release(self) -> "CatalogData":
        """Return the data set with the likelihood of release 0.1.0, or itself if that is the same.

        That has no trend in the errors and no rounded masses, and it gives a survey the cosmic
        variance of a sphere of the same volume.
        """
        has_trend = self.describe()["mass_error_trend"] is not None
        # Only a variance that was worked out for a cone keeps a sphere's beside it.
        has_variance_of_cone = self.plan.variance and self.plan.variance.in_sphere
        if has_trend or self.plan.observation.rounding or has_variance_of_cone:
            return self.of(self.prepared.inputs, corrected=False)
        return self

    # Resampling

    def bootstrapped(self, rng: np.random.Generator) -> Component:
        """Return ln L with each cell's count drawn from a Poisson distribution about its own.

        The total varies too. Each cell of the digest keeps its mean and its spread.
        """

        def poisson_factors(cell_counts: Floats) -> Floats:
            return rng.poisson(cell_counts) / cell_counts

        return self.likelihood(self.tally.reweighted(poisson_factors))

    def jackknifed(self) -> list[Callable[[], Component]]:
        """Return, for each of its sub-boxes, a function that makes the likelihood without it."""
        n_per_side = self.plan.settings.jackknife or 0
        n_regions = n_per_side**3
        return [partial(self._without_region, region, n_regions) for region in range(n_regions)]

    def _without_region(self, region: int, n_regions: int) -> Component:
        """Return ln L without the haloes and the volume of one of the equal sub-boxes."""
        # Reweighting by 1 drops the sub-boxes' own tallies, and by −1 subtracts.
        whole = self.tally.reweighted(lambda _: 1)
        left_out = self.tally.regions.get(region, Tally.empty(self.plan.scale))
        remainder = whole + left_out.reweighted(lambda _: -1)
        return self.likelihood(remainder, volume_share=1 - 1 / n_regions)

    # Expected counts, and the comparison with a fit

    def counter(self, edges: Floats) -> BinCounter:
        """Return what takes a model to its expected counts between edges of observed log mass."""
        return self.sample.counter(edges)

    @property
    def chi2_edges(self) -> Floats:
        """The (B + 3,) edges of the histogram's bins, and of an empty bin out to each limit."""
        limits = self.plan.observation
        return np.concatenate([[limits.log_mmin], self.histogram.edges, [limits.log_mmax]])

    @cached_property
    def _chi2_counter(self) -> BinCounter:
        return self.counter(self.chi2_edges)

    def expected_counts(self, model: SeenModel, edges: Floats | None = None) -> Floats:
        """Return a model's counts between edges of observed log mass; by default `chi2_edges`."""
        count = self._chi2_counter if edges is None else self.counter(edges)
        return count(model)

    def objects_in_bins(self, edges: Floats) -> Floats | None:
        """Return the counts in the stepwise model's bins, if they were made in reading.

        `edges` must be that model's own, since nothing is counted anew.
        """
        return self.tally.step_counts

    def rough_curve(self) -> RoughCurve:
        """Return an estimate of ln dn/dlog10 M from each of the histogram's bins."""

        def count_bins(model: LnDensity) -> Floats:
            return self._chi2_counter(model)[1:-1]

        # Stepwise bins take their slopes from this curve. For them, errors that are too small to
        # change a slope are taken as none.
        is_stepwise = bool(self.plan.observation.model_breaks)
        has_errors = self.has_blurring_errors if is_stepwise else bool(self.mean_error)
        return rough_curve_of(
            self.histogram, count_bins, self.model_redshift, has_errors=has_errors
        )

    def compare(self, model: SeenModel) -> Comparison:
        """Return the histogram beside the model, with Pearson's χ² from limit to limit."""
        histogram = self.histogram
        expected = self.expected_counts(model)
        chi2, n_bins = pearson(np.concatenate([[0], histogram.counts, [0]]), expected)
        in_histogram = expected[1:-1]

        entry = self.describe() | {
            "n_expected": expected.sum(),
            "chi2": chi2,
            "bins": {
                "edges": histogram.edges,
                "counts": histogram.counts,
                "expected": in_histogram,
            },
        }
        z = float(self.model_redshift)
        points = histogram_points(self.plan, histogram, in_histogram, entry["label"], z)
        return Comparison(chi2, n_bins, points, entry, suspects=self._suspects(entry["selection"]))

    def _suspects(self, selection_entry: dict[str, Any] | None) -> tuple[str, ...]:
        """Return any assumption about the selection that could explain a poor fit."""
        if not (selection_entry and selection_entry["acts_on_assumed"]):
            return ()
        return (
            f"the selection of {self.name} was assumed to act on {selection_entry['acts_on']}, "
            "so try the other `acts_on`",
        )

    def mass_checker(self, fitted: FittedModel) -> BoxChecker:
        """Return what checks its masses alone."""
        return BoxChecker(
            fitted, self.plan, self.tally, self.histogram, self._chi2_counter, self.counter
        )

    def checker(self, fitted: FittedModel) -> Checker:
        """Return what checks its masses, and the members too of a thin slice of groups."""
        box = self.mass_checker(fitted)
        if not self.plan.settings.survey:
            return box
        # Imported here because a box needs none of the groups' machinery.
        from mrpfit.datasets.checks.groups import GroupChecker

        return GroupChecker.of_thin_slice(box)

    def stray_warnings(self, model: SeenModel, drag: Callable[[Component], float]) -> list[Notice]:
        """Return warnings of any few haloes that lie far from the others, and drag the fit.

        `model` is the best fit. `drag` takes a likelihood to stand in for this catalogue's, and
        returns how far ln posterior then rises in a refit.
        """

        def drag_on(others: Tally) -> float:
            return drag(self.likelihood(others))

        return stray_warnings(self.plan, self.tally, partial(self.expected_counts, model), drag_on)

    # What is stored

    def describe(self) -> dict[str, Any]:
        """Return the part of its entry in the summary that does not depend on the best fit."""
        plan = self.plan
        rounding = plan.observation.rounding
        trend = describe_trend(plan.observation, self.tally.digest, self.prepared.trend)
        return describe_catalog(plan, self.tally) | {
            "mean_mass_error": self.mean_error,
            "selection": describe_selection(plan),
            "mass_error_trend": trend,
            "mass_step": rounding.step if rounding else None,
            "variance_geometry": plan.variance.geometry if plan.variance else None,
            # Groups and light cones fill these in after the fit.
            "richness": None,
            "radial_density": None,
        }

    def fingerprint(self) -> dict[str, Any]:
        """Return what decides its likelihood, to tell whether a stored chain is of these data."""
        return catalog_fingerprint(self.plan, self.tally, self.describe())

    def debiased_masses(self, model: SeenModel) -> Iterator[dict[str, np.ndarray]]:
        """Yield blocks of each row's mean true `log_mass`, and its `log_mass_error` in dex."""
        yield from debiased_blocks(self.plan, self.row_debiaser(model), model.offset)

    def row_debiaser(self, model: SeenModel) -> RowDebiaser | None:
        """Return what gives the mean and spread of each row's log mass before errors.

        That still includes any mass offset. The result is None for exact masses.
        """
        plan = self.plan
        if plan.observation.scatter is None:
            return None
        debias = debiaser_under(self.prepared, model, plan.observation.selection)

        def debias_rows(kept: KeptRows) -> tuple[Floats, Floats]:
            observed = observed_masses(plan, kept)
            # Rows that share one error have no proxies, and any values will do for them.
            error_proxies = covariates_of(plan, kept).get("error_proxy", observed)
            return debias(observed, error_proxies)

        return debias_rows
