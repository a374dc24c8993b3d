"""Complete the description of how a catalogue was observed, from what its objects show.

A catalogue's *plan* holds its settings as they stood before its rows were read. The *tally* holds
the *digests* to which the rows were reduced: counts and moments in fine cells. Only those can show
that every error is zero, what volume the Vmax imply, where the masses start, whether they are
rounded, and whether the errors follow a formula. An object's Vmax is the volume in which it could
have been seen.

Listed errors follow a *formula* if they lie on one curve σ(m′) of observed log mass, with almost no
scatter. The fit then takes that curve at the true mass. Other errors may still have a *trend*: a
distribution that changes with true mass, which can be found only once there is a fit.

See docs/methods.md, "Likelihoods" and "Errors that depend on mass".
"""

from dataclasses import dataclass, replace

from mrpfit.datasets.catalogs.content_warnings import vmax_warnings
from mrpfit.datasets.catalogs.unselected import refuse_unselected
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.error_formula import error_formula
from mrpfit.engine.error_trends.error_trend import TrendFitter
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.rounding import with_any_rounding
from mrpfit.engine.observation.scatter import MassErrors, Scatter
from mrpfit.engine.observation.vmax import effective_volume
from mrpfit.notices import Code, Notice

# In dex: if every listed error is below this, the masses are exact.
_NO_ERROR = 1e-8
# In dex: rows that each count several haloes, on so wide a step, are plainly a table of bins.
_LEAST_BIN_WIDTH = 0.04
# A trend of the errors with mass is sought only among this many objects or more.
_FEWEST_FOR_TREND = 30


@dataclass(frozen=True)
class CompletedPlan:
    """A catalogue's plan, with what its objects have added to it.

    Attributes
    ----------
    plan : ReadingPlan
        Its `observation` is the one to fit.
    cloud : Cloud or None
        Weighted points in log mass and *error proxy*, which is what sets an object's error:
        ln(σ + 0.01) for σ in dex, or ln of its number of members. It is None if the masses are
        exact, if all have one error, or if a formula or a trend has replaced the listed errors.
    warnings : tuple of Notice
        About what was added.
    trend_fitter : TrendFitter or None
        What seeks a trend of the errors with mass once there is a fit, if one is to be sought.
    """

    plan: ReadingPlan
    cloud: Cloud | None
    warnings: tuple[Notice, ...] = ()
    trend_fitter: TrendFitter | None = None

    def with_observation(self, observation: Observation) -> "CompletedPlan":
        return replace(self, plan=replace(self.plan, observation=observation))

    def with_warnings(self, *warnings: Notice) -> "CompletedPlan":
        return replace(self, warnings=(*self.warnings, *warnings))

    def with_errors_replaced(self, errors: Scatter | None) -> "CompletedPlan":
        """Return a copy with these errors in place of the listed ones; None means exact masses."""
        observation = replace(self.plan.observation, scatter=errors)
        return replace(self.with_observation(observation), cloud=None)


def complete_plan(plan: ReadingPlan, tally: Tally, *, corrected: bool) -> CompletedPlan:
    """Return a plan with all that the catalogue's objects add to it.

    Unless it is `corrected`, the catalogue is described as in release 0.1.0. That ignores rounded
    masses and any trend in the errors, and takes a survey of groups as a sphere of the same volume
    when its cosmic variance comes from theory.

    Raises
    ------
    InputError
        If a halo was seen where the selection is zero.
    """
    completed = _with_listed_errors(plan, tally)
    completed = _with_volume_from_vmax(completed, tally)
    completed = _with_lower_limit(completed, tally)
    refuse_unselected(completed.plan, tally.digest, completed.cloud)
    if not corrected:
        return _with_variance_of_sphere(completed)
    completed = _with_rounding(completed, tally)
    return _with_error_model(completed, tally)


def _with_listed_errors(plan: ReadingPlan, tally: Tally) -> CompletedPlan:
    """Return the plan with any errors that its objects list, or with none if all are zero."""
    if "error_proxy" not in tally.pairs:
        return CompletedPlan(plan, cloud=None)
    cloud = tally.pairs["error_proxy"].cloud()
    completed = CompletedPlan(plan, cloud)
    scatter = plan.observation.scatter
    # A `modelled` scatter is that of groups, whose errors follow from their numbers of members.
    if scatter and not scatter.modelled and scatter.sigma(cloud.covariate).max() < _NO_ERROR:
        return completed.with_errors_replaced(None)
    return completed


def _with_volume_from_vmax(completed: CompletedPlan, tally: Tally) -> CompletedPlan:
    """Return the plan with the volume and selection that the objects' Vmax imply, if any.

    Their product V(m) is the harmonic mean of Vmax at log mass m. The fit takes it as known, so its
    errors may be too small by the `inflation`, which is the rms of V/Vmax.
    """
    plan = completed.plan
    selection = plan.settings.selection
    if not (selection and "vmax" in tally.pairs):
        return completed
    effective = effective_volume(tally.pairs["vmax"].cloud(), on_true_mass=selection.on_true_mass)
    observation = replace(plan.observation, volume=effective.volume, selection=effective.selection)
    warnings = vmax_warnings(plan.name, effective.inflation)
    return completed.with_observation(observation).with_warnings(*warnings)


def _with_lower_limit(completed: CompletedPlan, tally: Tally) -> CompletedPlan:
    """Return the plan with `log_mmin` at the lightest halo, if the masses have no lower bound."""
    plan = completed.plan
    if plan.observation.bounded_below:
        return completed
    lightest = tally.digest.lightest
    limited_plan = replace(
        plan,
        observation=replace(plan.observation, log_mmin=lightest),
        settings=plan.settings.model_copy(update={"log_mmin": lightest}),
    )
    message = (
        f"{plan.name}: no log_mmin was given, so the fit starts at the lightest halo "
        f"(log M = {lightest:.4f}); set it to where the catalogue is complete"
    )
    return replace(completed, plan=limited_plan).with_warnings(Notice(Code.ASSUMED_LIMIT, message))


def _with_rounding(completed: CompletedPlan, tally: Tally) -> CompletedPlan:
    """Return the plan with any rounding of the masses, and a warning if they look like bins."""
    observation = with_any_rounding(completed.plan.observation, tally)
    rounded = completed.with_observation(observation)
    rounding = observation.rounding
    rows_hold_counts = tally.row_counts.n_rows < tally.digest.n_halos
    if not (rounding and rows_hold_counts and rounding.step >= _LEAST_BIN_WIDTH):
        return rounded
    message = (
        f"{completed.plan.name}: its masses are the centres of {rounding.step:g} dex bins, and are "
        "fitted so; list it under `curves`, with `counts` and `bin_width`, which also says where "
        "the empty bins end"
    )
    return rounded.with_warnings(Notice(Code.LOOKS_BINNED, message))


def _with_error_model(completed: CompletedPlan, tally: Tally) -> CompletedPlan:
    """Return the plan with a formula of mass in place of the listed errors, if they follow one.

    Otherwise it is made ready to seek a trend after the first fit.
    """
    cloud = completed.cloud
    observation = completed.plan.observation
    may_have_trend = completed.plan.settings.mass_error_trend is not False
    if not (may_have_trend and cloud and isinstance(observation.scatter, MassErrors)):
        return completed
    if formula := error_formula(cloud, observation.scatter):
        return completed.with_errors_replaced(formula)
    if tally.digest.n_halos >= _FEWEST_FOR_TREND:
        return replace(completed, trend_fitter=TrendFitter(cloud, observation))
    return completed


def _with_variance_of_sphere(completed: CompletedPlan) -> CompletedPlan:
    """Return the plan with theory's variance for a sphere, in place of a group survey's cone."""
    variance = completed.plan.variance
    if not (variance and variance.in_sphere):
        return completed
    return replace(completed, plan=replace(completed.plan, variance=variance.in_sphere))
