"""`model.prior_from`: an earlier result as a prior that stands in for its data."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.priors import with_joint_prior
from mrpfit.config.fit import ModelSettings
from mrpfit.datasets.observing.small_tables import NAME_IN_MEMORY
from mrpfit.engine.inference.estimates import ProfileEstimate, correlation
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.model import SAME_REDSHIFT, Model, distinct_redshifts
from mrpfit.engine.models.shape_prior import Pivots, ShapePrior
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import chi2_tail
from mrpfit.errors import InputError, listing
from mrpfit.functions.doubts import poor_fit_warnings
from mrpfit.functions.from_config import named_function
from mrpfit.functions.from_summary import normal_of
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.pivots import pivots_of
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import EarlierData, as_theory_spells, read_fit
from mrpfit.units import Units

_KEY = "model.prior_from"
# A smaller eigenvalue of the correlations shows parameters that are tied together.
_TIED = 1e-12
# As for a poor fit.
_CONFLICT = 1e-3
# A light cone's mean redshift is only roughly its own.
_CLEARLY_APART = 0.1
_SAME_EDGE = 1e-9
# That of an error of 10%.
_WEIGHT_OF_A_DENSITY = 100.0
# In ln of a count.
_MOST_CHANGE = 20.0


@dataclass(frozen=True)
class EarlierFit:
    """The earlier function, in the working units, with its best fit as the prior's centre.

    The prior of stepwise bins is a normal in their parameters, which are ℓ itself. So is that of
    any form whose `pivots` are not known.
    """

    function: MassFunction
    centre: Laplace
    pivots: Pivots | None
    warnings: tuple[Notice, ...] = ()

    @cached_property
    def measured(self) -> list[int]:
        """The positions of the parameters that were free in it."""
        return np.flatnonzero(np.diag(self.centre.covariance) > 0).tolist()

    @property
    def names(self) -> list[str]:
        return [self.function.model.names[index] for index in self.measured]

    @property
    def mean(self) -> Floats:
        return self.centre.theta[self.measured]

    @property
    def covariance(self) -> Floats:
        return self.centre.covariance[np.ix_(self.measured, self.measured)]

    @cached_property
    def _shape(self) -> ShapePrior | None:
        if self.pivots is None or self.function.model.breaks:
            return None
        errors = np.sqrt(np.diag(self.covariance))
        axes = np.zeros((len(self.centre.theta), len(errors)))
        axes[self.measured] = errors[:, None] * np.linalg.cholesky(correlation(self.covariance))
        return ShapePrior.of(self.function.model, self.centre.theta, axes, self.pivots)

    @property
    def rough_curves(self) -> list[RoughCurve]:
        """What stands for its data in the search and in stepwise slopes, as in a joint fit."""
        pivots = self.pivots
        if pivots is None:
            return []
        if shape := self._shape:
            return [RoughCurve(pivots.log_mass, shape.log_density, shape.weights, pivots.z)]
        log_density = self.function.log_density(pivots.log_mass)
        filled = np.isfinite(log_density)
        weights = np.where(np.isfinite(pivots.counts), pivots.counts, _WEIGHT_OF_A_DENSITY)
        return [RoughCurve(pivots.log_mass[filled], log_density[filled], weights[filled])]

    @property
    def data(self) -> EarlierData | None:
        """What the new summary keeps of it, so that the new result can be a prior in its turn."""
        return EarlierData(self.pivots, self._marks) if self.pivots else None

    @property
    def _marks(self) -> list[list[Any]]:
        origin = self.function.origin
        inherited = origin.earlier_data.marks if origin.earlier_data else []
        return [*filter(None, map(_mark, origin.datasets)), *inherited]

    def added_to(self, model: Model) -> Model:
        """Return the model with this prior."""
        return with_joint_prior(model, self.prior_on(model))

    def prior_on(self, model: Model) -> JointPrior:
        """Return the prior on the model's own parameters."""
        if self._shape:
            sigmas = self._shape.sigmas_of(model)
            size = len(self.measured)
            prior = JointPrior(sigmas, np.zeros(size), np.eye(size))
        else:
            precision = np.linalg.inv(self.covariance).astype(float)
            prior = JointPrior(partial(self._own_parameters, model), self.mean, precision)
        return replace(prior, replaces=tuple(self.names), log_norm=self._log_norm(model))

    def _own_parameters(self, model: Model, thetas: Floats) -> Floats:
        """Return, from a model's (B, P) parameters, those that the earlier fit measured."""
        if model.restated:
            thetas = model.restated(thetas)
        if model.evolution and self.function.z:
            thetas = model.evolution.at(thetas, self.function.z)
        return thetas[:, [model.names.index(name) for name in self.names]]

    def _log_norm(self, model: Model) -> float:
        """Return ln of the prior's integral over the parameters that are free, given the others."""
        # A coefficient of evolution that the model lacks is held at zero.
        priors = [model.priors.get(name) for name in self.names]
        free = np.array([prior is not None and not prior.fixed for prior in priors])
        values = np.array([prior.low if prior else 0.0 for prior in priors])
        offsets = (values - self.mean)[~free]
        precision = np.linalg.inv(self.covariance)
        log_volume = -np.linalg.slogdet(precision[np.ix_(free, free)] / (2 * math.pi))[1] / 2
        chi2 = offsets @ np.linalg.solve(self.covariance[np.ix_(~free, ~free)], offsets)
        return float(log_volume - chi2 / 2)

    def describe(self) -> dict[str, Any]:
        """Return the summary's entry, by which a stored chain also knows its prior."""
        entry: dict[str, Any] = {"mean": self.mean, "covariance": self.covariance}
        if self.pivots is None:
            # The last digits are those that earlier releases stored with their chains.
            return entry | {"covariance": np.linalg.inv(np.linalg.inv(self.covariance))}
        masses = self.pivots.log_mass
        span = masses.min(), masses.max()
        return entry | {"parameters": self.names, "log_mass_range": span, "z": self.function.z}

    def as_first_released(self, model: Model) -> "EarlierFit | None":
        """Return it as releases before 0.4.0 took it, so that their chains can go on."""
        path = self.function.origin.path
        if path is None:
            return None
        stored = read_fit(path)
        form = _with_only(model, stored.values)
        centre = normal_of(form, stored.values, stored.covariance)
        if centre is None:
            return None
        return EarlierFit(replace(self.function, model=form, z=None), centre, None, self.warnings)

    def conflict_warnings(self, model: Model, theta: Floats) -> list[Notice]:
        """Return a warning if a best fit lies further from the earlier one than chance allows."""
        chi2 = -2 * float(self.prior_on(model).value(model.own(theta)[None])[0])
        if chi2_tail(chi2, len(self.measured)) > _CONFLICT:
            return []
        message = (
            f"the fit lies {math.sqrt(chi2):.1f} sigma from {self.function.origin.name}, which "
            f"`{_KEY}` names, so the two sets of data disagree; check their masses and limits, or "
            "fit them jointly with a `mass_offset`"
        )
        return [Notice(Code.POOR_FIT, message)]

    def reused_data_warnings(self, entries: Sequence[Mapping[str, Any]]) -> list[Notice]:
        """Return a warning for each data set, by its summary's entry, that is counted twice."""
        return [
            Notice(
                Code.REPEATED_DATA,
                f"{entry['path']} seems to be in the fit that `{_KEY}` names, so it is counted "
                "twice and the errors are too small; remove one",
            )
            for entry in entries
            if _mark(entry) in self._marks
        ]


def read_earlier_function(
    settings: ModelSettings, model: Model, units: Units
) -> MassFunction | None:
    """Return the function that `prior_from` names, in its own units, or refuse it."""
    if settings.prior_from is None:
        return None
    function = named_function(settings.prior_from, units)
    origin = function.origin
    subject = f"{_KEY}: {origin.name}"
    if function.model.name != model.name:
        raise InputError(f"{subject} is a fit of the form {function.model.name}, not {model.name}")
    if origin.status != "ok":
        raise InputError(f"{subject} has status {origin.status}, so it cannot serve as a prior")
    if function.estimate is None:
        raise InputError(
            f"{subject} has no covariance, so it cannot serve as a prior; hold its values with "
            "`model.fixed`, or give them widths with `model.priors`"
        )
    edges = function.in_units(units).model.breaks
    if len(edges) != len(model.breaks) or not np.allclose(edges, model.breaks, 0, _SAME_EDGE):
        raise InputError(f"{subject} has other `edges`")
    return function


def earlier_fit(
    stated: MassFunction,
    model: Model,
    units: Units,
    redshifts: Sequence[float],
    mass_definitions: Sequence[str] = (),
) -> EarlierFit:
    """Return the prior that a function, in its own units, puts on new data at these redshifts."""
    function = stated.in_units(units)
    warnings = _redshift_warnings(function, model, redshifts)
    pivots = None
    if stated.origin.had_prior and not stated.origin.earlier_data:
        warnings.append(_unknown_data_warning(function))
    else:
        pivots = pivots_of(stated)
        pivots = replace(pivots, log_mass=pivots.log_mass + stated.dex_to(units))
    if function.model.evolution and not model.evolution:
        z = float(np.mean(redshifts)) if redshifts else 0.0
        pivots = pivots and _carried_to(z, pivots, function)
        function = function.at(z)

    centre = function.best_fit
    if centre is None:
        centre = _normal_of_chain(function)
        warnings.append(_rough_centre_warning(function))
    if pivots is None:
        function, centre = _shared_with(model, function, centre)
    warnings += [*function.warnings, *poor_fit_warnings(function.origin)]
    warnings += _definition_warnings(function, mass_definitions)
    earlier = EarlierFit(function, centre, pivots, tuple(warnings))
    if not earlier.measured or np.linalg.eigvalsh(correlation(earlier.covariance)).min() < _TIED:
        raise InputError(
            f"{_KEY}: {function.origin.name} has parameters that are tied together, so it cannot "
            "be a prior"
        )
    return earlier


def _with_only(model: Model, names: Collection[str]) -> Model:
    """Return a model that serves only to name those of its parameters that are among these."""
    shared = [parameter for parameter in model.parameters if parameter.name in names]
    return replace(model, parameters=tuple(shared))


def _shared_with(
    model: Model, function: MassFunction, centre: Laplace
) -> tuple[MassFunction, Laplace]:
    """Return the function and its centre without the coefficients that the model lacks."""
    form = _with_only(function.model, model.names)
    kept = [function.model.names.index(name) for name in form.names]
    marginal = Laplace(centre.theta[kept], centre.covariance[np.ix_(kept, kept)], peaked=True)
    return replace(function, model=form), marginal


def _unknown_data_warning(function: MassFunction) -> Notice:
    message = (
        f"{function.origin.name} was itself fitted with `{_KEY}`, by a release that did not record "
        "those data, so it is only a rough prior; fit it again"
    )
    return Notice(Code.ROUGH_ERRORS, message)


def _carried_to(z: float, pivots: Pivots, function: MassFunction) -> Pivots:
    """Return the pivots of an evolving function, with the counts that they would have at `z`."""
    at_own_z = function.model.at(function.theta, pivots.z)(pivots.log_mass)
    at_new_z = function.model.at(function.theta, z)(pivots.log_mass)
    counts = pivots.counts * np.exp(np.clip(at_new_z - at_own_z, -_MOST_CHANGE, _MOST_CHANGE))
    return Pivots(pivots.log_mass, np.full(len(counts), z), counts)


def _normal_of_chain(function: MassFunction) -> Laplace:
    """Return the medians and covariance of a summary of `sample` that kept no curvature."""
    estimate = function.estimate
    assert estimate
    if isinstance(estimate, ProfileEstimate):
        return estimate.laplace
    return Laplace(function.theta, estimate.describe(lambda thetas: thetas)[1], peaked=True)


def _rough_centre_warning(function: MassFunction) -> Notice:
    message = (
        f"{function.origin.name} gives the spread of a chain, and not the curvature at its best "
        f"fit, so it is only a rough prior; give `{_KEY}` a summary of `fit`"
    )
    return Notice(Code.ROUGH_ERRORS, message)


def _redshift_warnings(
    function: MassFunction, model: Model, redshifts: Sequence[float]
) -> list[Notice]:
    """Return a warning if a redshift must be assumed, or one function is to serve at two."""
    name = function.origin.name
    if function.model.evolution:
        if redshifts or model.evolution:
            return []
        message = (
            f"{name} evolves, and the data state no redshift, so it is taken at z = 0; give `z`"
        )
        return [Notice(Code.ASSUMED_REDSHIFT, message)]
    if function.z is None:
        if not model.evolution:
            return []
        message = f"{name} states no redshift, so it is taken at z = 0; fit it again with its `z`"
        return [Notice(Code.ASSUMED_REDSHIFT, message)]
    if model.evolution or not redshifts:
        return []
    has_depth = any("light_cone" in entry for entry in function.origin.datasets)
    allowed = _CLEARLY_APART if has_depth else SAME_REDSHIFT
    theirs = [function.z] if function.origin.evolves else function.origin.redshifts
    if all(min(redshifts) - allowed <= z <= max(redshifts) + allowed for z in theirs):
        return []
    listed = listing(f"{z:.3g}" for z in distinct_redshifts(theirs))
    message = (
        f"{name}, which `{_KEY}` names, is at z = {listed} and the data at z = "
        f"{np.mean(redshifts):.3g}, which no one mass function describes; set `model.evolution`"
    )
    return [Notice(Code.MIXED_REDSHIFTS, message)]


def _definition_warnings(function: MassFunction, definitions: Sequence[str]) -> list[Notice]:
    theirs = function.mass_definition
    ours = {as_theory_spells(definition) for definition in definitions} - {theirs}
    if theirs is None or not ours:
        return []
    message = (
        f"{function.origin.name}, which `{_KEY}` names, has {theirs} masses and the data have "
        f"{min(ours)}, which no one mass function describes"
    )
    return [Notice(Code.MIXED_MASS_DEFINITIONS, message)]


def _mark(entry: Mapping[str, Any]) -> list[Any] | None:
    """Return what two summaries' entries share if they are of the same data, if anything."""
    sizes = [entry.get(key) for key in ("n_halos", "n_points", "volume")]
    if entry["path"] != NAME_IN_MEMORY:
        return [Path(entry["path"]).name, *sizes]
    # Tables in memory all have one name, so only their counts tell them apart.
    if entry.get("n_halos") is None:
        return None
    return [*sizes, *map(float, entry.get("bins", {}).get("counts", ()))]
