"""The base of every settings class, and the kinds of value that they hold."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from mrpfit.config.paths import FromFlag, to_path
from mrpfit.errors import listing, nearest
from mrpfit.units import MassUnit


def key_error(key: str, message: str) -> PydanticCustomError:
    """An error that a section raises about one of its keys."""
    return PydanticCustomError("key", "{message}", {"key": key, "message": message})


def _as_spelt(value: Any, annotation: Any) -> Any:
    """One of a key's fixed words, whatever its letter case."""
    if not isinstance(value, str):
        return value
    for option in get_args(annotation):
        if isinstance(option, str) and option.casefold() == value.casefold():
            return option
        value = _as_spelt(value, option)
    return value


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        cls.refuse_unknown_keys(data)
        fields = cls.model_fields
        return {
            key: _as_spelt(value, fields[key].annotation) if key in fields else value
            for key, value in data.items()
            if value is not None
        }

    @classmethod
    def refuse_unknown_keys(cls, data: Mapping[str, Any]) -> None:
        for key in data:
            if key not in cls.model_fields:
                raise key_error(str(key), cls.unknown_key(str(key)))

    @classmethod
    def unknown_key(cls, key: str) -> str:
        close = nearest(key, cls.model_fields)
        hint = f"did you mean {close!r}?" if close else f"use one of: {listing(cls.model_fields)}"
        return f"unknown key; {hint}"

    def at_most_one(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise key_error(given[1], f"give `{given[0]}` or `{given[1]}`, not both")


def to_number(value: Any) -> float:
    if not isinstance(value, bool):
        text = value.strip().replace("−", "-") if isinstance(value, str) else value
        try:
            return float(
                re.sub(r"(?<=\d)[dD](?=[+-]?\d)", "e", text) if isinstance(text, str) else text
            )
        except (TypeError, ValueError):
            pass
    hint = "; write decimals with a point, and no thousands marks" if "," in str(value) else ""
    raise ValueError(f"expected a number, not {str(value)[:60]!r}{hint}")


def _to_whole(value: Any) -> int:
    if isinstance(value, int | str) and str(value).isdecimal():
        return int(value)
    number = to_number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, not {value}")
    return int(number)


def _to_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | str) and not isinstance(value, bool) else value


def _a_log_mass(value: float) -> float:
    if not 0 < value < 20:
        raise ValueError(f"{value:g} is not log10 of a halo mass; write 12 for 1e12")
    return value


def _increasing(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the first value must be below the second, not {list(pair)}")
    return pair


def as_list(value: Any) -> Any:
    """One item may be written without its list."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def as_values(value: Any) -> Any:
    # A flag may list its values with commas. In a config, 0,5 is more likely a decimal comma.
    if isinstance(value, FromFlag):
        return [FromFlag(part) for part in value.replace(",", " ").split()]
    return as_list(value)


def kind_of_value(value: Any) -> str:
    """For a key that takes a number or a column: digits alone are a position, and 2.0 a number."""
    if isinstance(value, Mapping | Settings | list | tuple):
        return "<mapping>"
    if str(value).isdecimal() and int(value):
        return "<column>"
    numeric = not isinstance(value, str) or re.fullmatch(r"[+\-−]?[\d.,]+([eEdD][+-]?\d+)?", value)
    return "<number>" if numeric else "<column>"


Item = TypeVar("Item")
# One value, or a list that makes a grid.
Several = Annotated[list[Item], Field(min_length=1, max_length=1000), BeforeValidator(as_values)]
Number = Annotated[float, BeforeValidator(to_number)]
NotNegative = Annotated[float, Field(ge=0), BeforeValidator(to_number)]
Positive = Annotated[float, Field(gt=0, lt=1e50), BeforeValidator(to_number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_to_whole)]
Seed = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_to_whole)]
LogMass = Annotated[Number, AfterValidator(_a_log_mass)]
Range = Annotated[tuple[Number, Number], AfterValidator(_increasing)]
Hubble = Annotated[float, Field(gt=0.1, le=2), BeforeValidator(to_number)]
FilePath = Annotated[Path, PlainValidator(to_path), PlainSerializer(lambda path: path)]
Redshift = Annotated[float, Field(ge=0, le=50), BeforeValidator(to_number)]
OmegaM = Annotated[float, Field(gt=0, le=1), BeforeValidator(to_number)]
Sigma8 = Annotated[float, Field(gt=0, le=3), BeforeValidator(to_number)]
Column = Annotated[str, Field(min_length=1), BeforeValidator(_to_text)]
MassUnitText = Annotated[str, AfterValidator(lambda text: str(MassUnit.parse(text)))]
