"""An earlier result as a prior that stands in for its data."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.priors import with_joint_prior
from mrpfit.datasets.tables.small_tables import NAME_IN_MEMORY
from mrpfit.engine.inference.estimates import Quantities, correlation
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.shape_prior import Pivots, ShapePrior, without_priors
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import chi2_tail
from mrpfit.functions.from_summary import normal_of
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import EarlierData, NormalPrior, read_fit

# As for a poor fit.
_CONFLICT = 1e-3
# That of an error of 10%.
_WEIGHT_OF_A_DENSITY = 100.0


@dataclass(frozen=True)
class EarlierFit:
    """The earlier function, in the working units, with its best fit as the prior's centre.

    The prior of stepwise bins is a normal in their parameters, which are ℓ itself. So is that of
    any form whose `pivots` are not known. `normal_priors` are those that it was fitted under.
    """

    function: MassFunction
    centre: Laplace
    pivots: Pivots | None
    warnings: tuple[Notice, ...] = ()
    normal_priors: tuple[NormalPrior, ...] = ()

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
    def _axes(self) -> Floats:
        """The (P, F) changes of its parameters along independent axes of 1σ."""
        errors = np.sqrt(np.diag(self.covariance))
        axes = np.zeros((len(self.centre.theta), len(errors)))
        axes[self.measured] = errors[:, None] * np.linalg.cholesky(correlation(self.covariance))
        return axes

    @cached_property
    def _shape(self) -> ShapePrior | None:
        if self.pivots is None or self.function.model.breaks:
            return None
        return ShapePrior.of(self.function.model, self.centre.theta, self._axes, self.pivots)

    def rough_curves(self, new_ranges: Sequence[tuple[float, float]]) -> list[RoughCurve]:
        """Return what stands for its data in the search, and in the slopes of stepwise bins.

        Its own steps show those slopes less well than data do, so they serve only outside the new
        data sets' ranges of log mass.
        """
        pivots = self.pivots
        if pivots is None:
            return []
        if shape := self._shape:
            return [RoughCurve(pivots.log_mass, shape.ln_density, shape.weights, pivots.z)]
        ln_density = self.function.ln_density(pivots.log_mass)
        used = np.isfinite(ln_density)
        for low, high in new_ranges:
            used &= (pivots.log_mass < low) | (pivots.log_mass > high)
        weights = np.where(np.isfinite(pivots.counts), pivots.counts, _WEIGHT_OF_A_DENSITY)
        return [RoughCurve(pivots.log_mass[used], ln_density[used], weights[used])]

    @property
    def data(self) -> EarlierData | None:
        """What the new summary keeps of it, so that the new result can be a prior in its turn."""
        if self.pivots is None:
            return None
        return EarlierData(self.pivots, self._marks, list(self.normal_priors))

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
            sigmas = partial(self._sigmas, self._shape.sigmas_of(model), model)
            size = len(self.measured) + len(self.normal_priors)
            prior = JointPrior(sigmas, np.zeros(size), np.eye(size))
        else:
            precision = np.linalg.inv(self.covariance).astype(float)
            prior = JointPrior(partial(self._values_in, model, self.names), self.mean, precision)
        log_norm = self._log_norm(model) - self._least_chi2 / 2
        return replace(prior, replaces=tuple(self.names), log_norm=log_norm)

    def _sigmas(self, of_shape: Quantities, model: Model, thetas: Floats) -> Floats:
        """Return how far in σ (B, P) parameters are from its data, and then from its priors."""
        whitener, centre = self._data_alone
        values = self._values_in(model, [prior.name for prior in self.normal_priors], thetas)
        return np.hstack([of_shape(thetas) @ whitener - centre, self._from_priors(values)])

    def _from_priors(self, values: Floats) -> Floats:
        """Return how far in σ some (..., N) values are from the means of its N priors."""
        means = [prior.mean for prior in self.normal_priors]
        return (values - means) / [prior.sigma for prior in self.normal_priors]

    @cached_property
    def _with_priors(self) -> list[int]:
        """The position of the parameter that each of its priors is on."""
        return [self.function.model.names.index(prior.name) for prior in self.normal_priors]

    @cached_property
    def _data_alone(self) -> tuple[Floats, Floats]:
        sigmas = np.array([prior.sigma for prior in self.normal_priors])
        slopes = self._axes[self._with_priors] / sigmas[:, None]
        return without_priors(slopes, self._from_priors(self.centre.theta[self._with_priors]))

    @property
    def _least_chi2(self) -> float:
        """The prior's χ² at its own best fit, where its data and its priors pull apart."""
        if self._shape is None:
            return 0.0
        misses = np.r_[self._data_alone[1], self._from_priors(self.centre.theta[self._with_priors])]
        return float(misses @ misses)

    def _values_in(self, model: Model, names: Sequence[str], thetas: Floats) -> Floats:
        """Return some of its parameters, from a model's (B, P) ones."""
        if model.restated:
            thetas = model.restated(thetas)
        if model.evolution and self.function.z:
            thetas = model.evolution.at(thetas, self.function.z)
        return thetas[:, [model.names.index(name) for name in names]]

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
        form = with_only(model, stored.values)
        centre = normal_of(form, stored.values, stored.covariance)
        if centre is None:
            return None
        return EarlierFit(replace(self.function, model=form, z=None), centre, None, self.warnings)

    def conflict_warnings(self, model: Model, theta: Floats) -> list[Notice]:
        """Return a warning if a best fit lies further from the earlier one than chance allows."""
        value = float(self.prior_on(model).value(model.parameters_in(theta)[None])[0])
        chi2 = max(-2 * value - self._least_chi2, 0)
        if chi2_tail(chi2, len(self.measured)) > _CONFLICT:
            return []
        message = (
            f"the fit lies {math.sqrt(chi2):.1f} sigma from {self.function.origin.name}, which "
            "`model.prior_from` names, so the two sets of data disagree; check their masses and "
            "limits, or fit them jointly with a `mass_offset`"
        )
        return [Notice(Code.POOR_FIT, message)]

    def reused_data_warnings(self, entries: Sequence[Mapping[str, Any]]) -> list[Notice]:
        """Return a warning for each data set, by its summary's entry, that is counted twice."""
        return [
            Notice(
                Code.REPEATED_DATA,
                f"{entry['path']} seems to be in the fit that `model.prior_from` names, so it is "
                "counted twice and the errors are too small; remove one",
            )
            for entry in entries
            if _mark(entry) in self._marks
        ]


def with_only(model: Model, names: Collection[str]) -> Model:
    """Return a model that serves only to name those of its parameters that are among these."""
    shared = [parameter for parameter in model.parameters if parameter.name in names]
    return replace(model, parameters=tuple(shared))


def _mark(entry: Mapping[str, Any]) -> list[Any] | None:
    """Return what two summaries' entries share if they are of the same data, if anything."""
    sizes = [entry.get(key) for key in ("n_halos", "n_points", "volume")]
    if entry["path"] != NAME_IN_MEMORY:
        return [Path(entry["path"]).name, *sizes]
    # Tables in memory all have one name, so only their counts tell them apart.
    if entry.get("n_halos") is None:
        return None
    return [*sizes, *map(float, entry.get("bins", {}).get("counts", ()))]
