"""The config of `forecast`: that of `mock`, in which a list of values makes a grid."""

from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, Field, WrapSerializer, model_validator

from mrpfit.config.fields import as_list, key_error
from mrpfit.config.fit import ModelSettings
from mrpfit.config.mock import PopulationConfig
from mrpfit.config.observing import BoxSettings
from mrpfit.config.survey import DrawnSurveySettings

MOST_DESIGNS = 2000
_PAIRS = ("z_range", "distance_range", "uniform", "normal")


def _variants(value: Any, key: str = "") -> list[Any]:
    """Every combination of the values that a section lists, at any depth."""
    if isinstance(value, Mapping):
        options = [_variants(item, name) for name, item in value.items()]
        total = 1
        for name, each in zip(value, options, strict=True):
            total *= len(each)
            if not 0 < total <= MOST_DESIGNS:
                raise key_error(name, f"a grid must have from 1 to {MOST_DESIGNS} designs")
        return [dict(zip(value, chosen, strict=True)) for chosen in product(*options)]
    items = as_list(value)
    if key in _PAIRS and not any(isinstance(item, list | tuple) for item in items):
        return [value]
    if len(items) == 1 and items[0] is value:
        return [value]
    return [variant for item in items for variant in _variants(item, key)]


def _as_lists(variants: Any, dump: Any) -> Any:
    """The inverse, for the resolved config."""
    dumped = dump(variants)
    lists: dict[str, list[Any]] = {key: [] for key in dumped[0]}
    for variant in dumped:
        for key, value in variant.items():
            if value not in lists[key]:
                lists[key].append(value)
    return {key: values if len(values) > 1 else values[0] for key, values in lists.items()}


def _section(value: Any) -> list[Any]:
    return _variants(value) if isinstance(value, Mapping) else [value]


Section = TypeVar("Section")
Grid = Annotated[list[Section], BeforeValidator(_section), WrapSerializer(_as_lists)]


class ForecastConfig(PopulationConfig):
    """`box` holds, for each of the boxes that are fitted jointly, its variants."""

    box: Annotated[list[Grid[BoxSettings]], BeforeValidator(as_list)] | None = Field(
        default=None, min_length=1
    )
    survey: Grid[DrawnSurveySettings] | None = None
    model: ModelSettings = Field(default_factory=ModelSettings)
    smhm_follows: bool = False

    @model_validator(mode="after")
    def _something_to_follow(self) -> Self:
        surveys = self.survey or ()
        free = all(
            isinstance(each.smhm, str)
            and not each.matched_to
            and each.is_thin_slice_of_known_richness
            for each in surveys
        )
        if self.smhm_follows and not (surveys and free):
            raise key_error(
                "smhm_follows", "needs a thin slice whose relation is matched to `mass_function`"
            )
        return self
