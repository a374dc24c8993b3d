"""All that is worked out about a catalogue once, between the pass over it and its likelihood.

The *pass* is the one reading of all its rows. It leaves *digests*, which hold the objects' counts
and moments in fine cells of log mass, and of any other column that the fit needs.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalogs.completion import CompletedPlan, complete_plan
from mrpfit.datasets.catalogs.content_warnings import content_warnings
from mrpfit.datasets.catalogs.mass_budget import mass_budget_warnings
from mrpfit.datasets.dataset import BLURRING_ERROR, DataRedshifts
from mrpfit.datasets.reading.mass_checks import check_masses
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.error_trend import ErrorTrend
from mrpfit.engine.likelihood.histogram import Histogram
from mrpfit.notices import Notice


@dataclass(frozen=True)
class CatalogInputs:
    """A catalogue just as it was read.

    Attributes
    ----------
    plan : ReadingPlan
        Its settings, completed from its file before the pass over it.
    tally : Tally
        The digests and row counts that the pass left.
    config : FitConfig
        The whole fit's.
    """

    plan: ReadingPlan
    tally: Tally
    config: FitConfig


@dataclass(frozen=True)
class PreparedCatalog:
    """A catalogue that is ready for its likelihood to be built.

    Attributes
    ----------
    inputs : CatalogInputs
    completed : CompletedPlan
        The plan with what the objects add to it, and their errors.
    mean_error : float or None
        The objects' mean mass error in dex; None if the masses are exact.
    histogram : Histogram
        The observed log masses in coarse bins, for χ², the plots and the start of the search.
    redshifts : DataRedshifts
    has_blurring_errors : bool
        Whether the errors are large enough to blur the slopes of the mass function.
    warnings : tuple of Notice
        All those that need no fit.
    trend : ErrorTrend or None
        A trend of the errors with mass, once one has been fitted.
    """

    inputs: CatalogInputs
    completed: CompletedPlan
    mean_error: float | None
    histogram: Histogram
    redshifts: DataRedshifts
    has_blurring_errors: bool
    warnings: tuple[Notice, ...]
    trend: ErrorTrend | None = None

    @classmethod
    def of(
        cls, inputs: CatalogInputs, completed: CompletedPlan, mean_error: float | None
    ) -> "PreparedCatalog":
        """Return the catalogue, with its histogram, its one redshift and its warnings."""
        plan = completed.plan
        tally = inputs.tally
        has_errors = plan.observation.scatter is not None
        histogram = Histogram.of(tally.digest, plan.observation)
        warnings = (
            *plan.warnings,
            *tally.row_counts.warnings,
            *completed.warnings,
            *content_warnings(plan, tally, completed.cloud),
            *mass_budget_warnings(plan, tally.digest, inputs.config.working_units, mean_error),
        )
        return cls(
            inputs,
            completed,
            mean_error,
            histogram,
            redshifts=DataRedshifts.at(_redshift_of(plan, inputs.config)),
            has_blurring_errors=has_errors and (mean_error or 0) > BLURRING_ERROR,
            warnings=warnings,
        )

    def with_trend(self, trend: ErrorTrend) -> "PreparedCatalog":
        """Return it with the errors of a fitted trend in place of the listed ones.

        Its warnings, and `has_blurring_errors`, stay as the listed errors gave them.
        """
        completed = self.completed.with_errors_replaced(trend.errors)
        mean_error = _mean_mass_error(completed, self.inputs.tally.digest)
        return replace(self, completed=completed, mean_error=mean_error, trend=trend)


def prepare_catalog(inputs: CatalogInputs, *, corrected: bool) -> PreparedCatalog:
    """Return a catalogue that has been read, checked and made ready for its likelihood.

    Unless it is `corrected`, it is described as in release 0.1.0, so that a chain from then can go
    on. That ignores rounded masses and any trend in the errors, and takes the cosmic variance of a
    sphere.
    """
    check_masses(inputs.plan, inputs.tally)
    completed = complete_plan(inputs.plan, inputs.tally, corrected=corrected)
    return PreparedCatalog.of(inputs, completed, _mean_mass_error(completed, inputs.tally.digest))


def _mean_mass_error(completed: CompletedPlan, digest: MassDigest) -> float | None:
    """Return the objects' mean mass error in dex; None if their masses are exact."""
    scatter = completed.plan.observation.scatter
    if scatter is None:
        return None
    if scatter.stretch:
        # The errors follow a formula or a trend, and the `stretch` gives their rms at each mass.
        return float(np.average(scatter.stretch.rms(digest.means), weights=digest.counts))
    if cloud := completed.cloud:
        # Each object has its own error. The cloud's weighted points stand for the objects, and
        # their `covariate` is the listed value that sets σ.
        return np.average(scatter.sigma(cloud.covariate), weights=cloud.weights)
    # All the objects have one error, so both ends of the range are the same.
    shared_error, _ = scatter.sigma_range
    return shared_error


def _redshift_of(plan: ReadingPlan, config: FitConfig) -> float | None:
    """Return the catalogue's redshift, if it has one.

    For a survey of groups under an evolving model, that is the survey's mean redshift.
    """
    if config.model.evolves and plan.info.survey:
        return plan.info.survey.z
    return plan.info.redshift
