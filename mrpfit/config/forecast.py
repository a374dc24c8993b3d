"""The config of `forecast`: that of `mock`, in which a list of values makes a grid.

A section whose keys list several values stands for all their combinations, its *variants*. So
`{box_size: [100, 200], log_mmin: [11, 12]}` is four boxes. A *design* is one point of the whole
grid: a variant of the survey, or one of each box.
"""

from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, Field, WrapSerializer, model_validator

from mrpfit.config.fields import as_list, key_error
from mrpfit.config.mock import PopulationConfig
from mrpfit.config.model import ModelSettings
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings

MOST_DESIGNS = 2000
# One value of these keys is itself a list of two, so that only a list of lists makes a grid.
_PAIR_KEYS = ("z_range", "distance_range", "uniform", "normal")


def _section_variants(section: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return every combination of the values that a raw section lists, at any depth."""
    choices = {key: _value_variants(value, key) for key, value in section.items()}
    n_variants = 1
    for key, values in choices.items():
        n_variants *= len(values)
        if not 0 < n_variants <= MOST_DESIGNS:
            raise key_error(key, f"a grid must have from 1 to {MOST_DESIGNS} designs")
    return [dict(zip(choices, chosen, strict=True)) for chosen in product(*choices.values())]


def _value_variants(value: Any, key: str) -> list[Any]:
    """Return the single values for which the raw value of `key` stands."""
    if isinstance(value, Mapping):
        return _section_variants(value)
    items = as_list(value)
    is_one_pair = key in _PAIR_KEYS and not any(isinstance(item, list | tuple) for item in items)
    is_no_list = len(items) == 1 and items[0] is value
    if is_one_pair or is_no_list:
        return [value]
    return [variant for item in items for variant in _value_variants(item, key)]


def _to_variants(section: Any) -> list[Any]:
    """Return the variants of a raw section. Anything else is its own only variant."""
    return _section_variants(section) if isinstance(section, Mapping) else [section]


def _dump_as_one_section(variants: Any, dump: Any) -> Any:
    """Return variants as the one section that lists their values, for the resolved config.

    `dump` is pydantic's own serialiser, which gives a dict for each variant.
    """
    dumped = dump(variants)
    distinct: dict[str, list[Any]] = {key: [] for key in dumped[0]}
    for variant in dumped:
        for key, value in variant.items():
            if value not in distinct[key]:
                distinct[key].append(value)
    return {key: values if len(values) > 1 else values[0] for key, values in distinct.items()}


Section = TypeVar("Section")
# A section that is written once, and held as the list of its variants.
Grid = Annotated[list[Section], BeforeValidator(_to_variants), WrapSerializer(_dump_as_one_section)]


class ForecastConfig(PopulationConfig):
    """The config of `forecast`.

    A list of values for a key makes a grid of designs. So `box` holds, for each of the boxes that
    are fitted jointly, the list of its variants.
    """

    # The boxes or light cones, as box[which box][which variant].
    box: Annotated[list[Grid[BoxSettings]], BeforeValidator(as_list)] | None = Field(
        default=None, min_length=1
    )
    # In place of `box`: the variants of a galaxy survey.
    survey: Grid[DrawnSurveySettings] | None = None
    # The model whose errors are forecast. Its form, edges and evolution are those of
    # `mass_function`, unless it gives others.
    model: ModelSettings = Field(default_factory=ModelSettings)
    # Whether a survey's stellar mass–halo mass relation changes with the mass function's
    # parameters, and is not held fixed.
    smhm_follows: bool = False

    @model_validator(mode="after")
    def _check_relation_can_follow(self) -> Self:
        """Refuse `smhm_follows` unless it can act in every variant of a survey."""
        if self.smhm_follows and not (self.survey and all(map(_can_follow, self.survey))):
            raise key_error(
                "smhm_follows", "needs a thin slice whose relation is matched to `mass_function`"
            )
        return self


def _can_follow(survey: DrawnSurveySettings) -> bool:
    """Return whether it is a thin slice whose relation is made from the config's mass function.

    A *thin slice* is a survey that is taken at one redshift. It must also be the paper's simple
    case: it has no mass offset, and its *richness is known*, in that the relation alone sets a
    halo's mean number of galaxies, with no scatter.
    """
    # `smhm` either names a way to match abundances, or gives the relation's own parameters.
    # `matched_to` names another halo mass function to match, in place of the config's.
    is_matched_to_truth = isinstance(survey.smhm, str) and not survey.matched_to
    return is_matched_to_truth and survey.is_thin_slice_of_known_richness
