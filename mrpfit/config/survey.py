"""A galaxy survey (Murray et al. 2018, §7), for `forecast`, `mock` and the fit of its groups.

A halo of mass M hosts a group of N galaxies that the survey sees. The *richness* n̄(M) is the mean
of N. It comes from the survey's magnitude limit and a stellar mass–halo mass (SMHM) relation, or
else is a power law. See docs/methods.md, "Galaxy groups".

Masses are in the working units: Msun/h, or Msun under `units: physical`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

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
_FARTHEST_REDSHIFT = 20  # at which a survey may end


# The galaxies' Schechter luminosity function.
class LuminositySettings(Settings):
    """Always in h units: M★ − 5 log h, and h³ Mpc⁻³. The defaults are Loveday et al.'s (2012)."""

    # The absolute magnitude of the cut-off.
    m_star: Number = Field(default=-20.73, ge=-30, le=-10)
    # The faint-end slope.
    alpha: Number = Field(default=-1.26, ge=-3, le=2)
    # The amplitude, not its logarithm.
    phi_star: Positive = 0.009


# The 1σ error on the mass of a group of N members. σ and all three keys are in dex.
class RichnessErrorSettings(Settings):
    """σ = max(floor, intercept − slope · log10 N), from Robotham et al. (2011)."""

    intercept: NotNegative = Field(default=1.0, le=2)
    slope: NotNegative = 0.43
    floor: NotNegative = Field(default=0.02, le=2)


# The triple power law (TPL) of the paper's §6, for the stellar mass M★ in a halo of mass M:
#
#   M★/M = (2 f0 + w y^delta) / (y^−beta + w y^gamma + k),   y = M/M1
class TplSettings(Settings):
    # log10 M1, the halo mass that sets the scale.
    log_m1: Number
    # log10 f0, the amplitude of M★/M.
    log_f0: Number
    # The slope of M★/M at low mass.
    beta: Positive
    # At high mass that slope is delta − gamma.
    gamma: NotNegative
    # log10 w, the weight of the two high-mass terms.
    log_w: Number
    delta: NotNegative
    # A constant that shapes the turnover.
    k: NotNegative


# The richness as a power law.
class RichnessSettings(Settings):
    """ln n̄ = ln_n + gamma ln(M/1e14) + z_slope ln(z/0.1)."""

    # The natural logarithm of n̄ at M = 1e14 and z = 0.1.
    ln_n: Number = Field(gt=-12, lt=12)
    # d ln n̄ / d ln M.
    gamma: Number = Field(gt=0.1, lt=3)
    # d ln n̄ / d ln z.
    z_slope: Number = Field(default=0.0, gt=-8, lt=4)


def _name_or_keys(value: Any) -> str:
    return "<keys>" if isinstance(value, Mapping | Settings) else "<name>"


_Richness = Annotated[
    Annotated[Literal["smhm", "fit"], Tag("<name>")] | Annotated[RichnessSettings, Tag("<keys>")],
    Discriminator(_name_or_keys),
]
_SmhmRelation = Annotated[
    Annotated[Literal["tpl", "abundance_matching"], Tag("<name>")]
    | Annotated[TplSettings, Tag("<keys>")],
    Discriminator(_name_or_keys),
]


# The section `survey` of a catalogue of groups.
class SurveySettings(Settings):
    # The nearest and the farthest redshift. They are taken as a thin slice, unless the groups'
    # own redshifts are used.
    z_range: Range
    # The limiting apparent magnitude.
    mag_limit: Number | None = Field(default=None, ge=5, le=35)
    # Where n̄ comes from. With `smhm` or None, it is the magnitude limit and the SMHM relation. With
    # `fit`, it is a power law that is fitted. Or the keys of a power law may be given.
    richness: _Richness | None = None
    # The intrinsic scatter of ln n̄ at fixed mass. Without it, N is Poisson.
    richness_scatter: NotNegative | None = Field(default=None, le=1.5)
    # The fewest members that a group has.
    min_members: Whole = Field(default=2, gt=0, le=1000)
    # The solid angle in square degrees, or else the number of galaxies, from which that follows.
    area: Positive | None = None
    n_galaxies: Positive | None = None
    # In magnitudes. The absolute limit is `mag_limit` − distance modulus − `k_correction`.
    k_correction: Number = Field(default=0.0, ge=-5, le=5)
    # The two functions whose abundances turn that limit into one on stellar mass.
    luminosity_function: LuminositySettings = Field(default_factory=LuminositySettings)
    stellar_mass_function: StellarFunction = Field(default_factory=baldry_2012)
    # The SMHM relation: that of `abundance_matching`, a `tpl` fitted to it, or the keys of a TPL.
    smhm: _SmhmRelation = "tpl"
    # The halo mass function whose abundances are matched for that relation. None takes the
    # config's `mass_function`, or in a fit the paper's Table 3.
    matched_to: HaloFunctionSettings | None = None
    # The error on a group's mass, as a function of N.
    mass_error: RichnessErrorSettings = Field(default_factory=RichnessErrorSettings)

    @model_validator(mode="after")
    def _check_keys_go_together(self) -> Self:
        """Require the survey's size and depth, and refuse a `matched_to` that would not be used."""
        self.at_most_one("area", "n_galaxies")
        if not (self.area or self.n_galaxies):
            raise key_error("area", "give `area`, in square degrees, or `n_galaxies`")
        if self.uses_relation and self.mag_limit is None:
            raise key_error("mag_limit", "this key is required, unless `richness` is `fit`")
        if not self.uses_relation and not self.area:
            raise key_error("area", "with no SMHM relation, the survey needs its `area`")
        z_near, z_far = self.z_range
        if not 0 <= z_near < z_far <= _FARTHEST_REDSHIFT:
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
        """Whether the SMHM relation alone sets n̄, with no scatter, so that N is Poisson."""
        return self.uses_relation and not self.richness_scatter


class DrawnSurveySettings(SurveySettings, MassLimits):
    """The `survey` of a mock or a forecast.

    It also takes keys that a fit gives in the catalogue's own section, such as `log_mmin`.
    """

    # The scatter of ln counts beyond Poisson noise.
    cosmic_variance: CosmicVariance | None = None
    # How far the observed masses lie above the true ones, in dex: a number, or a prior.
    mass_offset: MassOffset | None = None
    # Whether the survey is integrated over its depth, and not taken as a thin slice.
    light_cone: bool | None = None

    @property
    def is_thin_slice_of_known_richness(self) -> bool:
        """Whether it is the paper's simple case: one redshift, a known n̄, and no mass offset."""
        return self.has_known_richness and not self.light_cone and self.mass_offset is None
