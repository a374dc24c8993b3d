"""The section `model`: the form that is fitted, and what is assumed of its parameters.

A *form* is a family of mass functions: MRP, Schechter, double Schechter or stepwise. Masses and
densities are in the working units: Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

from collections.abc import Mapping
from dataclasses import asdict
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from mrpfit.config.fields import (
    LogMass,
    NotNegative,
    Number,
    OmegaM,
    Settings,
    Several,
    Whole,
    key_error,
    name_or_number,
    quoted,
)
from mrpfit.config.in_memory import SummarySource
from mrpfit.config.systematics import PriorSettings
from mrpfit.engine.models.evolution import HIGHEST_POWER
from mrpfit.engine.models.mrp import MRP
from mrpfit.errors import listing
from mrpfit.notices import Code, Notice, warn_caller

MOST_STEPS = 100  # bins of a stepwise function
_NARROWEST_STEP = 0.01  # dex
_GREATEST_TOLERANCE = 0.5  # as a fraction of the mass function


# The constraint that all matter is in haloes: ∫ M (dn/dM) dM = Ωm ρ_crit.
class MeanDensitySettings(Settings):
    """A `sigma` of zero makes the constraint exact."""

    # The density of matter today, as a fraction of the critical density.
    omega_m: OmegaM
    # The 1σ tolerance on the natural logarithm of the density in haloes.
    sigma: NotNegative = 0.0


def _number_or_mapping(value: Any) -> str:
    """Return the tag that tells pydantic as which of the two a raw value is to be checked."""
    return "<mapping>" if isinstance(value, Mapping) else "<number>"


# The order of a polynomial in ln(1+z).
_Order = Annotated[Whole, Field(le=HIGHEST_POWER)]
# One order, or a mapping from the names of parameters to their orders.
_Evolution = Annotated[
    Annotated[_Order, Tag("<number>")] | Annotated[dict[str, _Order], Tag("<mapping>")],
    Discriminator(_number_or_mapping),
]
# A fraction, or the word `auto`.
_Tolerance = Annotated[
    Annotated[NotNegative, Field(le=_GREATEST_TOLERANCE), Tag("<number>")]
    | Annotated[Literal["auto"], Tag("<name>")],
    Discriminator(name_or_number),
]


# The model of `fit`, `sample` and `forecast`.
class ModelSettings(Settings):
    # `mrp`, `schechter`, `double_schechter` or `stepwise`, in any letter case.
    form: str = "mrp"
    # The parameters that are held, and their values. One whose value is None is not held.
    fixed: dict[str, Number | None] = Field(default_factory=dict)
    # The parameters whose default prior is replaced, and their priors. None keeps the default.
    priors: dict[str, PriorSettings | None] = Field(default_factory=dict)
    # For `stepwise`: the bins' edges in log10 mass, in rising order.
    edges: Annotated[Several[LogMass], Field(min_length=2, max_length=MOST_STEPS + 1)] | None = None
    # The order of the polynomial θ(z) = θ + θ₁ ln(1+z) + θ₂ ln²(1+z) + … that each parameter
    # follows: one order for all, or one for each parameter that is named.
    evolution: _Evolution | None = None
    # An earlier fit of the same form to other data. As a prior, it stands in for those data.
    prior_from: SummarySource | None = None
    # The constraint that all matter is in haloes, if it is wanted.
    mean_density: MeanDensitySettings | None = None
    # The fraction by which the true dn/dlog10 M may depart from the form, such as 0.01. It is the
    # 1σ of a log-normal factor (docs/methods.md, "A form that is not exact"). `auto` estimates it.
    tolerance: _Tolerance | None = None

    @property
    def evolves(self) -> bool:
        """Whether any parameter depends on redshift."""
        if isinstance(self.evolution, dict):
            return any(self.evolution.values())
        return bool(self.evolution)

    @model_validator(mode="after")
    def _check_keys_go_together(self) -> Self:
        """Refuse faulty edges, and the features that cannot be fitted together."""
        is_stepwise = self.form.lower() == "stepwise"
        if is_stepwise != bool(self.edges):
            raise key_error(
                "edges", "`form: stepwise` and the bins' `edges` go together; give both, or neither"
            )
        if any(high - low < _NARROWEST_STEP for low, high in pairwise(self.edges or ())):
            raise key_error("edges", "must rise, by 0.01 dex or more each")
        if is_stepwise and (self.evolves or self.tolerance):
            key = "evolution" if self.evolves else "tolerance"
            raise key_error(key, "is not for `form: stepwise`")
        if self.evolves and self.mean_density:
            raise key_error("mean_density", "is not fitted with `evolution`")
        return self

    @model_validator(mode="after")
    def _exact_prior_as_fixed_values(self) -> Self:
        """Return the settings with an MRP in `prior_from` written as the values that it holds.

        An MRP has no uncertainty, so as a prior it fixes each parameter that no other key sets.
        """
        if not isinstance(self.prior_from, MRP):
            return self
        if self.form.lower() != "mrp":
            raise key_error("prior_from", f"is an MRP, and `form` is {quoted(self.form)}")

        set_elsewhere = {*self.fixed, *self.priors}
        if self.mean_density:
            # That constraint sets the amplitude.
            set_elsewhere.add("ln_a")
        values = asdict(self.prior_from)
        held = {name: float(values[name]) for name in values if name not in set_elsewhere}
        if held:
            message = (
                f"the MRP in `model.prior_from` has no uncertainty, so it fixes {listing(held)}; "
                "give a result to use its errors, or name in `model.priors` what is to be fitted"
            )
            warn_caller(Notice(Code.EXACT_PRIOR, message))
        # `form` is marked as given, so that a forecast does not replace it with the truth's.
        changes = {"form": self.form, "fixed": {**held, **self.fixed}, "prior_from": None}
        return self.model_copy(update=changes)
