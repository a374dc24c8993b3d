"""A galaxy survey (§7), for `forecast`, `mock` and the fit of its groups."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from mrpfit.config.common import MassLimits
from mrpfit.config.fields import NotNegative, Number, Positive, Range, Settings, Whole, key_error
from mrpfit.config.mass_functions import HaloFunctionSettings, StellarFunction, baldry_2012
from mrpfit.config.systematics import CosmicVariance, MassOffset

# The keys from which a survey's SMHM relation gives its groups' richness.
RELATION_KEYS = (
    "mag_limit",
    "k_correction",
    "luminosity_function",
    "stellar_mass_function",
    "smhm",
    "matched_to",
)


class LuminositySettings(Settings):
    """Always in h units: M★ − 5 log h, and h³ Mpc⁻³. The defaults are Loveday et al.'s (2012)."""

    m_star: Number = Field(default=-20.73, ge=-30, le=-10)
    alpha: Number = Field(default=-1.26, ge=-3, le=2)
    phi_star: Positive = 0.009


class RichnessErrorSettings(Settings):
    """σ = max(floor, intercept − slope · log10 N), from Robotham et al. (2011)."""

    intercept: NotNegative = Field(default=1.0, le=2)
    slope: NotNegative = 0.43
    floor: NotNegative = Field(default=0.02, le=2)


class TplSettings(Settings):
    log_m1: Number
    log_f0: Number
    beta: Positive
    gamma: NotNegative
    log_w: Number
    delta: NotNegative
    k: NotNegative


class RichnessSettings(Settings):
    """ln n̄ = ln_n + gamma ln(M/1e14) + z_slope ln(z/0.1)."""

    ln_n: Number = Field(gt=-12, lt=12)
    gamma: Number = Field(gt=0.1, lt=3)
    z_slope: Number = Field(default=0.0, gt=-8, lt=4)


class SurveySettings(Settings):
    z_range: Range
    mag_limit: Number | None = Field(default=None, ge=5, le=35)
    richness: (
        Annotated[
            Annotated[Literal["smhm", "fit"], Tag("<name>")]
            | Annotated[RichnessSettings, Tag("<keys>")],
            Discriminator(
                lambda value: "<keys>" if isinstance(value, Mapping | Settings) else "<name>"
            ),
        ]
        | None
    ) = None
    richness_scatter: NotNegative | None = Field(default=None, le=1.5)
    min_members: Whole = Field(default=2, gt=0, le=1000)
    area: Positive | None = None
    n_galaxies: Positive | None = None
    k_correction: Number = Field(default=0.0, ge=-5, le=5)
    luminosity_function: LuminositySettings = Field(default_factory=LuminositySettings)
    stellar_mass_function: StellarFunction = Field(default_factory=baldry_2012)
    smhm: Annotated[
        Annotated[Literal["tpl", "abundance_matching"], Tag("<name>")]
        | Annotated[TplSettings, Tag("<keys>")],
        Discriminator(
            lambda value: "<keys>" if isinstance(value, Mapping | Settings) else "<name>"
        ),
    ] = "tpl"
    matched_to: HaloFunctionSettings | None = None
    mass_error: RichnessErrorSettings = Field(default_factory=RichnessErrorSettings)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("area", "n_galaxies")
        if not (self.area or self.n_galaxies):
            raise key_error("area", "give `area`, in square degrees, or `n_galaxies`")
        if self.uses_relation and self.mag_limit is None:
            raise key_error("mag_limit", "this key is required, unless `richness` is `fit`")
        if not self.uses_relation and not self.area:
            raise key_error("area", "with no SMHM relation, the survey needs its `area`")
        if not 0 <= self.z_range[0] < self.z_range[1] <= 20:
            raise key_error("z_range", "redshifts must be from 0 to 20")
        if self.matched_to and isinstance(self.smhm, TplSettings):
            raise key_error("matched_to", "has no effect when `smhm` gives the parameters")
        return self

    @property
    def uses_relation(self) -> bool:
        """Whether the mean richness comes from the magnitude limit and an SMHM relation."""
        return self.richness in (None, "smhm")

    @property
    def has_known_richness(self) -> bool:
        return self.uses_relation and not self.richness_scatter


class DrawnSurveySettings(SurveySettings, MassLimits):
    """With the keys that a catalogue gives beside its survey."""

    cosmic_variance: CosmicVariance | None = None
    mass_offset: MassOffset | None = None
    light_cone: bool | None = None

    @property
    def is_thin_slice_of_known_richness(self) -> bool:
        return self.has_known_richness and not (self.light_cone or self.mass_offset is not None)
