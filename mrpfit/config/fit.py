"""The config that `fit` and `sample` share."""

from collections.abc import Mapping
from dataclasses import asdict
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    model_validator,
)

from mrpfit.config.common import CommandConfig, MassLimits
from mrpfit.config.fields import (
    Column,
    FilePath,
    LogMass,
    MassUnitText,
    NotNegative,
    Number,
    OmegaM,
    Positive,
    Redshift,
    Seed,
    Settings,
    Several,
    Whole,
    as_list,
    key_error,
    kind_of_value,
    to_number,
)
from mrpfit.config.in_memory import SummarySource
from mrpfit.config.observing import ErrorColumns, ListedError, ObservedSettings
from mrpfit.config.survey import SurveySettings
from mrpfit.config.systematics import CosmicVariance, MassOffset, PriorSettings
from mrpfit.config.tables import columns_of
from mrpfit.engine.models.evolution import HIGHEST_POWER
from mrpfit.engine.models.mrp import MRP
from mrpfit.errors import listing
from mrpfit.notices import Code, Notice, warn_caller
from mrpfit.units import DensityUnit

DENSITY_KINDS = [
    log + kind
    for log in ("", "log10 ", "ln ")
    for kind in ("dn/dM", "dn/dlnM", "dn/dlog10M", "n(>M)")
]
MOST_STEPS = 100


def _wanted(value: Any) -> str | tuple[float | None, float | None]:
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = (None if end is None else to_number(end) for end in value)
        if (low is None and high is None) or (low is not None and high is not None and low > high):
            raise ValueError("a range is [low, high], with null for an open end")
        return low, high
    if value is None or isinstance(value, list | tuple | Mapping):
        raise ValueError("give a number, a text, or a range [low, high] with null for an open end")
    return str(value)


Where = dict[
    Column,
    Annotated[
        str | tuple[float | None, float | None],
        BeforeValidator(_wanted),
        # A null in a range must outlast a dump that leaves out unset keys.
        PlainSerializer(lambda value: value if isinstance(value, str) else list(value)),
    ],
]


class TableSource(Settings):
    """A file, or from Python a table or a mapping of column names to arrays."""

    path: FilePath | None = None
    data: Annotated[dict[str, Any] | None, BeforeValidator(columns_of), Field(exclude=True)] = None
    label: Column | None = None
    where: Where | None = None
    mass_unit: MassUnitText | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.at_most_one("path", "data")
        if self.path is None and self.data is None:
            raise key_error("path", "this key is required")
        return self


def _switch(value: Any) -> Any:
    if str(value).lower() not in ("auto", "true", "false", "yes", "no", "on", "off"):
        raise ValueError(f"must be auto, true or false, not {str(value)[:40]!r}")
    return value


class CatalogSettings(ObservedSettings, TableSource):
    mass: Column | None = None
    counts: Column | None = None
    mass_error: ListedError | None = None
    mass_error_kind: Literal["dex", "linear"] | None = None
    mass_error_trend: Annotated[Literal["auto"] | bool, BeforeValidator(_switch)] | None = None
    multiplicity: Column | None = None
    survey: SurveySettings | None = None
    radial_density: Literal["uniform", "free"] | None = None
    subhalos: bool | None = None
    jackknife: Whole | None = Field(default=None, ge=2, le=8)
    positions: list[Column] | None = Field(default=None, min_length=3, max_length=3)

    @property
    def errors_differ(self) -> bool:
        """Whether each halo has its own error in dex."""
        constant = isinstance(self.mass_error, float) and self.mass_error_kind != "linear"
        return bool(self.mass_error) and not constant


def _density_kind(text: str) -> str:
    spelt = {kind.replace(" ", "").casefold(): kind for kind in DENSITY_KINDS}
    if (key := text.replace(" ", "").casefold()) not in spelt:
        raise ValueError(
            "must be dn/dM, dn/dlnM, dn/dlog10M or n(>M), after `log10` or `ln` if the column "
            "holds "
            f"logarithms; not {text[:40]!r}"
        )
    return spelt[key]


def _density_unit(text: str) -> str:
    """Return the text as it was written, once it is known to be a unit of number density."""
    DensityUnit.parse(text)
    return text


NumberOrColumn = Annotated[
    Annotated[NotNegative, Tag("<number>")] | Annotated[Column, Tag("<column>")],
    Discriminator(lambda value: "<column>" if kind_of_value(value) == "<column>" else "<number>"),
]


class CurveSettings(MassLimits, TableSource):
    mass: (
        Annotated[
            Annotated[Column, Tag("<column>")] | Annotated[ErrorColumns, Tag("<mapping>")],
            Discriminator(
                lambda value: "<mapping>" if kind_of_value(value) == "<mapping>" else "<column>"
            ),
        ]
        | None
    ) = None
    bin_width: NumberOrColumn | None = None
    density: Column | None = None
    density_kind: Annotated[str, AfterValidator(_density_kind)] | None = None
    density_unit: Annotated[str, AfterValidator(_density_unit)] | None = None
    error: ListedError | None = None
    error_kind: Literal["fractional", "dex", "linear", "bounds"] | None = None
    covariance: FilePath | None = None
    counts: Column | None = None
    box_size: Positive | None = None
    volume: Positive | None = None
    mass_error: NumberOrColumn | None = None
    cosmic_variance: CosmicVariance | None = None
    mass_offset: MassOffset | None = None
    z: Redshift | None = None
    redshift: Column | None = None

    @property
    def cumulative(self) -> bool:
        return (self.density_kind or "").endswith("n(>M)")

    @property
    def per_mass(self) -> bool:
        return (self.density_kind or "").endswith("dn/dM")

    @property
    def logarithmic(self) -> bool:
        return (self.density_kind or "").startswith(("log10 ", "ln "))

    @property
    def stated_volume(self) -> float | None:
        return self.box_size**3 if self.box_size else self.volume

    @model_validator(mode="after")
    def _keys_of_its_kind(self) -> Self:
        for pair in (
            ("box_size", "volume"),
            ("z", "redshift"),
            ("density", "counts"),
            ("error", "covariance"),
        ):
            self.at_most_one(*pair)
        edges = isinstance(self.mass, ErrorColumns)
        if edges and self.bin_width is not None:
            raise key_error("bin_width", "`mass` gives the bins' edges already")
        if self.counts:
            if not self.stated_volume:
                raise key_error("volume", "`counts` need `box_size` or `volume`")
            if not (edges or self.bin_width):
                raise key_error("bin_width", "`counts` need `bin_width`, or `mass: {lower, upper}`")
            self._without("has no effect on `counts`", "density_kind", "density_unit")
        for key in () if self.counts else ("density", "density_kind"):
            if getattr(self, key) is None:
                raise key_error(key, "this key is required")
        if self.density_unit and self.density_kind:
            conflict = DensityUnit.parse(self.density_unit).conflict_with(self.density_kind)
            if conflict:
                told = f"is {conflict}, and `density_kind: {self.density_kind}` is not"
                raise key_error("density_unit", told)
        if self.cumulative and (edges or self.bin_width):
            raise key_error("bin_width", "n(>M) is at one mass, and has no bins")
        if not (self.counts or self.cumulative):
            self._without("is for `counts` or n(>M); densities need `error`", "box_size", "volume")
        if self.stated_volume:
            self._without(
                "has no effect, since counts in a volume are Poisson",
                "error",
                "error_kind",
                "covariance",
            )
        else:
            self._without("is for counts in a volume", "mass_error", "cosmic_variance")
        if self.error is not None and self.error_kind is None:
            raise key_error("error_kind", "say what `error` is: fractional, dex, linear or bounds")
        if self.error_kind == "bounds" and not isinstance(self.error, ErrorColumns):
            raise key_error("error", "bounds are two columns: {lower: ..., upper: ...}")
        return self

    def _without(self, why: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise key_error(key, why)


class MeanDensitySettings(Settings):
    """A `sigma` of zero makes the constraint exact."""

    omega_m: OmegaM
    sigma: NotNegative = 0.0


Power = Annotated[Whole, Field(le=HIGHEST_POWER)]


class ModelSettings(Settings):
    form: str = "mrp"
    fixed: dict[str, Number | None] = Field(default_factory=dict)
    priors: dict[str, PriorSettings | None] = Field(default_factory=dict)
    edges: Annotated[Several[LogMass], Field(min_length=2, max_length=MOST_STEPS + 1)] | None = None
    evolution: (
        Annotated[
            Annotated[Power, Tag("<number>")] | Annotated[dict[str, Power], Tag("<mapping>")],
            Discriminator(lambda value: "<mapping>" if isinstance(value, Mapping) else "<number>"),
        ]
        | None
    ) = None
    prior_from: SummarySource | None = None
    mean_density: MeanDensitySettings | None = None
    tolerance: (
        Annotated[
            Annotated[NotNegative, Field(le=0.5), Tag("<number>")]
            | Annotated[Literal["auto"], Tag("<name>")],
            Discriminator(lambda value: "<name>" if str(value).isalpha() else "<number>"),
        ]
        | None
    ) = None

    @property
    def evolves(self) -> bool:
        return (
            any(self.evolution.values())
            if isinstance(self.evolution, dict)
            else bool(self.evolution)
        )

    @model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        stepwise = self.form.lower() == "stepwise"
        if stepwise != bool(self.edges):
            raise key_error(
                "edges", "`form: stepwise` and the bins' `edges` go together; give both, or neither"
            )
        if any(high - low < 0.01 for low, high in pairwise(self.edges or ())):
            raise key_error("edges", "must rise, by 0.01 dex or more each")
        if stepwise and (self.evolves or self.tolerance):
            raise key_error(
                "evolution" if self.evolves else "tolerance", "is not for `form: stepwise`"
            )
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
            raise key_error("prior_from", f"is an MRP, and `form` is {self.form[:40]!r}")

        set_elsewhere = {*self.fixed, *self.priors}
        if self.mean_density:
            set_elsewhere.add("ln_a")
        values = asdict(self.prior_from)
        held = {name: float(values[name]) for name in values if name not in set_elsewhere}
        if held:
            message = (
                f"the MRP in `model.prior_from` has no uncertainty, so it fixes {listing(held)}; "
                "give a result to use its errors, or name in `model.priors` what is to be fitted"
            )
            warn_caller(Notice(Code.EXACT_PRIOR, message))
        changes = {"form": self.form, "fixed": {**held, **self.fixed}, "prior_from": None}
        return self.model_copy(update=changes)


class SamplerSettings(Settings):
    walkers: Whole | None = Field(default=None, gt=0)
    steps: Whole | None = Field(default=None, gt=0)
    burn: Whole | None = None
    max_steps: Whole = Field(default=20_000, gt=0)
    seed: Seed = 0
    hierarchical: bool = False
    checkpoint_seconds: Number = Field(default=30, ge=0)

    @model_validator(mode="after")
    def _something_kept(self) -> Self:
        if self.burn is not None and self.burn >= (self.steps or self.max_steps):
            total = "steps" if self.steps else "max_steps"
            raise key_error("burn", f"must be below `{total}`, which is a total that includes it")
        return self


class FitConfig(CommandConfig):
    catalogs: Annotated[list[CatalogSettings], BeforeValidator(as_list)] = Field(
        default_factory=list
    )
    curves: Annotated[list[CurveSettings], BeforeValidator(as_list)] = Field(default_factory=list)
    method: Literal["likelihood", "fit_and_debias"] = "likelihood"
    debiased_masses: bool = False
    bootstrap: Whole | None = Field(default=None, ge=10, le=100_000)
    omega_m: OmegaM | None = None
    model: ModelSettings = Field(default_factory=ModelSettings)
    sampler: SamplerSettings = Field(default_factory=SamplerSettings)

    @property
    def datasets(self) -> list[CatalogSettings | CurveSettings]:
        """The settings of every data set, in the order in which they are numbered."""
        return [*self.catalogs, *self.curves]

    @model_validator(mode="after")
    def _some_data(self) -> Self:
        if not self.catalogs and not self.curves:
            raise key_error("catalogs", "give at least one catalogue, or `curves`")
        return self

    @classmethod
    def unknown_key(cls, key: str) -> str:
        if key in ("mass_function", "box", "survey"):
            return "this config describes haloes to draw, not to fit; run `mrpfit mock` on it"
        return super().unknown_key(key)
