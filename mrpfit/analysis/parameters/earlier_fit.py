"""An earlier result as a prior that stands in for its data.

See docs/methods.md, "An earlier fit as a prior". The earlier model has P parameters. F of them were
free, and the fit had N normal priors on them. Its *pivots* are true log masses and redshifts across
its data, each with the count of objects that it stands for (infinite if the data were densities).
At those, a `ShapePrior` compares a trial mass function with the earlier best fit, and gives u: the
F distances in σ between the two, along independent axes of the earlier covariance.

The earlier fit's normal priors are not linear in u. So they are taken out of −|u|²/2, which leaves
the ln L of its data alone. Completing the square makes that −|u W − c|²/2, with an (F, F) matrix W
(`whitening`) and an (F,) vector c (`centre`). The priors are put back on the trial parameters θⱼ:

    ln prior = −χ²/2,   χ² = |u W − c|² + Σⱼ [(θⱼ − meanⱼ) / σⱼ]².

With no such priors, χ² is |u|². For stepwise bins, and for a result whose pivots are not known, the
prior is instead the normal of the earlier covariance.

All is in the new fit's *working units*: Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.analysis.parameters.priors import with_joint_prior
from mrpfit.datasets.tables.opening import NAME_IN_MEMORY
from mrpfit.engine.inference.estimates import Quantities, correlation
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.models.joint_prior import JointPrior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.shape_prior import DataAlone, Pivots, ShapePrior, without_priors
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.counting import chi2_tail
from mrpfit.functions.from_summary import laplace_of_model
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.origin import EarlierData, NormalPrior
from mrpfit.stored.summary_file import read_fit

_CONFLICT_P_VALUE = 1e-3  # at or below this the two fits disagree, as for a poor fit
_WEIGHT_OF_A_DENSITY = 100.0  # the inverse variance of a pivot that has no count: an error of 10%


@dataclass(frozen=True)
class EarlierFit:
    """The result that `model.prior_from` names, in the working units of the new fit.

    Attributes
    ----------
    function : MassFunction
        The earlier mass function. It has been taken at one redshift if the new model cannot evolve.
    centre : Laplace
        Its (P,) best fit and (P, P) covariance.
    pivots : Pivots or None
        None if it is not known where its data lay.
    warnings : tuple of Notice
        The doubts about using it as a prior.
    normal_priors : tuple of NormalPrior
        The N that it was fitted under, and that can act on the new model.
    """

    function: MassFunction
    centre: Laplace
    pivots: Pivots | None
    warnings: tuple[Notice, ...] = ()
    normal_priors: tuple[NormalPrior, ...] = ()

    @cached_property
    def measured(self) -> list[int]:
        """The positions of the F parameters that were free in the earlier fit."""
        return np.flatnonzero(np.diag(self.centre.covariance) > 0).tolist()

    @property
    def names(self) -> list[str]:
        """The names of those F parameters."""
        return [self.function.model.names[index] for index in self.measured]

    @property
    def mean(self) -> Floats:
        """The (F,) best values of those parameters."""
        return self.centre.theta[self.measured]

    @property
    def covariance(self) -> Floats:
        """The (F, F) covariance of those parameters."""
        return self.centre.covariance[np.ix_(self.measured, self.measured)]

    def added_to(self, model: Model) -> Model:
        """Return the new model with this prior."""
        return with_joint_prior(model, self.prior_on(model))

    def prior_on(self, model: Model) -> JointPrior:
        """Return the prior as a function of the new model's parameters.

        Its `value` is −χ²/2. The ln of its integral is kept apart, for the evidence.
        """
        if self._shape_prior:
            # The terms of χ² are independent unit normals.
            function = partial(self._residuals, self._shape_prior.sigmas_of(model), model)
            n_terms = len(self.measured) + len(self.normal_priors)
            mean = np.zeros(n_terms)
            precision = np.eye(n_terms)
        else:
            function = partial(self._earlier_parameters, model, self.names)
            mean = self.mean
            precision = np.linalg.inv(self.covariance).astype(float)
        # The prior peaks at exp(−χ²/2) for the least χ², and is nearly the earlier Gaussian.
        ln_norm = self._ln_gaussian_integral(model) - self._least_chi2 / 2
        return JointPrior(
            function, mean, precision, replaces=tuple(self.names), ln_normalisation=ln_norm
        )

    @cached_property
    def _axes(self) -> Floats:
        """The (P, F) changes of the earlier parameters along independent axes of 1σ: ∂θ/∂u."""
        errors = np.sqrt(np.diag(self.covariance))
        axes = np.zeros((len(self.centre.theta), len(errors)))
        axes[self.measured] = errors[:, None] * np.linalg.cholesky(correlation(self.covariance))
        return axes

    @cached_property
    def _shape_prior(self) -> ShapePrior | None:
        """The comparison at the pivots, or None if the prior is a normal in the parameters.

        The parameters of stepwise bins are log densities already, so they need no pivots.
        """
        is_stepwise = bool(self.function.model.breaks)
        if self.pivots is None or is_stepwise:
            return None
        return ShapePrior.of(self.function.model, self.centre.theta, self._axes, self.pivots)

    def _residuals(self, distances: Quantities, model: Model, thetas: Floats) -> Floats:
        """Return the (B, F + N) residuals in σ whose squares add up to χ².

        `thetas` are B rows of the new model's parameters, and `distances` takes them to u.
        """
        data = self._data_alone
        names = [prior.name for prior in self.normal_priors]
        from_data = distances(thetas) @ data.whitening - data.centre
        from_priors = self._prior_residuals(self._earlier_parameters(model, names, thetas))
        return np.hstack([from_data, from_priors])

    def _prior_residuals(self, values: Floats) -> Floats:
        """Return (θⱼ − meanⱼ) / σⱼ, for (..., N) values of the parameters that have priors."""
        means = [prior.mean for prior in self.normal_priors]
        sigmas = [prior.sigma for prior in self.normal_priors]
        return (values - means) / sigmas

    @cached_property
    def _prior_positions(self) -> list[int]:
        """The position, among the earlier parameters, of the one that each normal prior is on."""
        return [self.function.model.names.index(prior.name) for prior in self.normal_priors]

    @property
    def _prior_residuals_at_best_fit(self) -> Floats:
        return self._prior_residuals(self.centre.theta[self._prior_positions])

    @cached_property
    def _data_alone(self) -> DataAlone:
        """The earlier fit without its normal priors."""
        sigmas = np.array([prior.sigma for prior in self.normal_priors])
        # The (N, F) derivatives of the priors' residuals with respect to u.
        jacobian = self._axes[self._prior_positions] / sigmas[:, None]
        return without_priors(jacobian, self._prior_residuals_at_best_fit)

    @property
    def _least_chi2(self) -> float:
        """χ² at the earlier best fit, which is above zero if its data and its priors disagree."""
        if self._shape_prior is None:
            return 0.0
        residuals = np.concatenate([self._data_alone.centre, self._prior_residuals_at_best_fit])
        return float(residuals @ residuals)

    def _earlier_parameters(self, model: Model, names: Sequence[str], thetas: Floats) -> Floats:
        """Return the named parameters as the earlier fit meant them, with one column for each.

        `thetas` are rows of the new model's parameters. If that model evolves and the earlier
        function has one redshift, they are taken at that redshift.
        """
        # Under `model.mean_density` the fitted amplitude is not ln A, and is converted to it.
        if model.to_reported:
            thetas = model.to_reported(thetas)
        if model.evolution and self.function.z:
            thetas = model.evolution.at(thetas, self.function.z)
        return thetas[:, [model.names.index(name) for name in names]]

    def _ln_gaussian_integral(self, model: Model) -> float:
        """Return ln ∫ exp(−dᵀC⁻¹d/2) over the parameters that the new model leaves free.

        C is the earlier covariance, and d the offset from the earlier best fit. With f for the
        free parameters and h for those that the new model holds, the result is

            −½ ln|(C⁻¹)_ff / 2π| − ½ d_hᵀ (C_hh)⁻¹ d_h.
        """
        # A fixed parameter is held at its prior's two equal bounds, and a coefficient of evolution
        # that the model lacks is held at zero.
        priors = [model.priors.get(name) for name in self.names]
        free = np.array([prior is not None and not prior.fixed for prior in priors])
        held = ~free
        values_if_held = np.array([prior.low if prior else 0.0 for prior in priors])
        held_offsets = (values_if_held - self.mean)[held]

        free_precision = np.linalg.inv(self.covariance)[np.ix_(free, free)]
        _, ln_determinant = np.linalg.slogdet(free_precision / (2 * math.pi))
        held_covariance = self.covariance[np.ix_(held, held)]
        held_chi2 = held_offsets @ np.linalg.solve(held_covariance, held_offsets)
        return float(-ln_determinant / 2 - held_chi2 / 2)

    def rough_curves(self, new_ranges: Sequence[tuple[float, float]]) -> list[RoughCurve]:
        """Return one curve of the earlier ln dn/dlog10 M at the pivots, or none without pivots.

        It stands for the earlier data in the search for the best fit, and where a stepwise model
        needs the slope of the mass function within its bins. An earlier fit that is itself stepwise
        shows slopes less well than data do. So it serves only outside `new_ranges`, which holds the
        least and greatest log mass of each new data set.
        """
        pivots = self.pivots
        if pivots is None:
            return []
        if shape := self._shape_prior:
            return [RoughCurve(pivots.log_mass, shape.ln_density, shape.weights, pivots.z)]
        ln_density = self.function.ln_density(pivots.log_mass)
        used = np.isfinite(ln_density)
        for low, high in new_ranges:
            used &= (pivots.log_mass < low) | (pivots.log_mass > high)
        weights = np.where(np.isfinite(pivots.counts), pivots.counts, _WEIGHT_OF_A_DENSITY)
        return [RoughCurve(pivots.log_mass[used], ln_density[used], weights[used])]

    def describe(self) -> dict[str, Any]:
        """Return the summary's `model.prior_from`, by which a stored chain also knows its prior."""
        if self.pivots is None:
            # Inverting twice gives the last digits that earlier releases stored with their chains.
            return {"mean": self.mean, "covariance": np.linalg.inv(np.linalg.inv(self.covariance))}
        return {
            "mean": self.mean,
            "covariance": self.covariance,
            "parameters": self.names,
            "log_mass_range": (self.pivots.log_mass.min(), self.pivots.log_mass.max()),
            "z": self.function.z,
        }

    @property
    def data(self) -> EarlierData | None:
        """What the new summary keeps of the earlier data, so that it can be a prior in its turn."""
        if self.pivots is None:
            return None
        return EarlierData(self.pivots, self._marks, list(self.normal_priors))

    @property
    def _marks(self) -> list[list[Any]]:
        """The `_mark` of each earlier data set, and of those that its own prior stood for."""
        origin = self.function.origin
        marks = [_mark(entry) for entry in origin.datasets]
        inherited = origin.earlier_data.marks if origin.earlier_data else []
        return [mark for mark in marks if mark is not None] + [*inherited]

    def as_plain_normal(self, model: Model) -> "EarlierFit | None":
        """Return the prior as releases before 0.4.0 took it, so that their chains can go on.

        That is the normal of the summary's values and covariance, for the parameters that the new
        `model` shares. It is None if the result is in memory, or has no covariance.
        """
        path = self.function.origin.path
        if path is None:
            return None
        stored = read_fit(path)
        shared = with_only(model, stored.values)
        centre = laplace_of_model(shared, stored.values, stored.covariance)
        if centre is None:
            return None
        function = replace(self.function, model=shared, z=None)
        return EarlierFit(function, centre, pivots=None, warnings=self.warnings)

    def conflict_warnings(self, model: Model, theta: Floats) -> list[Notice]:
        """Return a warning if the new best fit lies further from the earlier than chance allows.

        The rise in the prior's χ² is judged against F degrees of freedom.
        """
        ln_prior = float(self.prior_on(model).value(model.parameters_in(theta)[None])[0])
        chi2 = max(-2 * ln_prior - self._least_chi2, 0)
        if chi2_tail(chi2, len(self.measured)) > _CONFLICT_P_VALUE:
            return []
        message = (
            f"the fit lies {math.sqrt(chi2):.1f} sigma from {self.function.origin.name}, which "
            "`model.prior_from` names, so the two sets of data disagree; check their masses and "
            "limits, or fit them jointly with a `mass_offset`"
        )
        return [Notice(Code.POOR_FIT, message)]

    def reused_data_warnings(self, entries: Sequence[Mapping[str, Any]]) -> list[Notice]:
        """Return a warning for each new data set that the earlier fit also had.

        `entries` are those of the new data sets in the summary.
        """
        warnings = []
        for entry in entries:
            if _mark(entry) in self._marks:
                message = (
                    f"{entry['path']} seems to be in the fit that `model.prior_from` names, so it "
                    "is counted twice and the errors are too small; remove one"
                )
                warnings.append(Notice(Code.REPEATED_DATA, message))
        return warnings


def with_only(model: Model, names: Collection[str]) -> Model:
    """Return a model that serves only to name those of its parameters that are among these.

    Its mass function still expects them all, and so must not be evaluated.
    """
    shared = [parameter for parameter in model.parameters if parameter.name in names]
    return replace(model, parameters=tuple(shared))


def _mark(entry: Mapping[str, Any]) -> list[Any] | None:
    """Return the values in a data set's entry by which it is known again; None if there are none.

    They are its file's name, its numbers of haloes and of a curve's points, and its volume.
    """
    sizes = [entry.get(key) for key in ("n_halos", "n_points", "volume")]
    if entry["path"] != NAME_IN_MEMORY:
        return [Path(entry["path"]).name, *sizes]
    # Tables in memory all have one name, so only their counts tell them apart.
    if entry.get("n_halos") is None:
        return None
    counts = entry.get("bins", {}).get("counts", ())
    return [*sizes, *map(float, counts)]
