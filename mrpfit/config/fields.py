"""The base of every settings class, and the types of the values that they hold.

The YAML reader leaves every scalar as text, so each type here converts its value before it checks
it. A validator refuses a value with a ValueError, or with `key_error` if it judges a whole section.

Where a key takes several kinds of value, a function looks at the raw value and returns the *tag* of
its kind, such as "<number>". The value is then checked as that kind alone, so that the user gets
one relevant message. Tags are in angle brackets, by which they are told from keys.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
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

GREATEST_LOG_MASS = 20  # a larger number cannot be log10 of a halo's mass
LONGEST_QUOTED_VALUE = 60  # characters of a refused value that a message repeats
_LONGEST_QUOTED_NAME = 40  # the same, for a value that should have been a name

_FORTRAN_EXPONENT = re.compile(r"(?<=\d)[dD](?=[+-]?\d)")  # the D of 1.0D+12
# Commas match too, so that 0,5 is refused as a faulty number, and is not taken for a column.
_MEANT_AS_NUMBER = re.compile(r"[+\-−]?[\d.,]+([eEdD][+-]?\d+)?")


def key_error(key: str, message: str) -> PydanticCustomError:
    """Return the error that a section raises about one of its keys."""
    return PydanticCustomError("key", "{message}", {"key": key, "message": message})


def quoted(value: object, longest: int = _LONGEST_QUOTED_NAME) -> str:
    """Return a user's value in quotes for a message, cut to `longest` characters."""
    return repr(str(value)[:longest])


class Settings(BaseModel):
    """One section of a config. It is frozen, and refuses keys that it does not know.

    A key whose value is null counts as absent. A fixed word, such as `physical`, may be written in
    any letter case.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _normalise_keys(cls, data: Any) -> Any:
        """Return the raw section without its nulls, and with fixed words as mrpfit spells them."""
        if not isinstance(data, Mapping):
            return data
        cls.refuse_unknown_keys(data)
        fields = cls.model_fields
        return {
            key: _as_fixed_word(value, fields[key].annotation) if key in fields else value
            for key, value in data.items()
            if value is not None
        }

    @classmethod
    def refuse_unknown_keys(cls, data: Mapping[str, Any]) -> None:
        """Refuse the first key of a raw section that is not one of this class's."""
        for key in data:
            if key not in cls.model_fields:
                raise key_error(str(key), cls.unknown_key(str(key)))

    @classmethod
    def unknown_key(cls, key: str) -> str:
        """Return the message for a key that this section does not have."""
        if close := nearest(key, cls.model_fields):
            return f"unknown key; did you mean {close!r}?"
        return f"unknown key; use one of: {listing(cls.model_fields)}"

    def at_most_one(self, *keys: str) -> None:
        """Refuse the section if two or more of these keys are set."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise key_error(given[1], f"give `{given[0]}` or `{given[1]}`, not both")

    def refuse_if_set(self, *keys: str, reason: str) -> None:
        """Refuse the first of these keys that is set, with `reason` as the message."""
        for key in keys:
            if getattr(self, key) is not None:
                raise key_error(key, reason)


def _as_fixed_word(value: Any, annotation: Any) -> Any:
    """Return the word of a `Literal` that differs from the value only in case, or else the value.

    The `Literal` may lie at any depth of the key's type, `annotation`.
    """
    if not isinstance(value, str):
        return value
    for option in get_args(annotation):
        if isinstance(option, str) and option.casefold() == value.casefold():
            return option
        value = _as_fixed_word(value, option)
    return value


def to_number(value: Any) -> float:
    """Return a number, or text such as `1e10`, `1.0D+12` or `−2`, as a float.

    Anything else, `True` and `False` included, raises a ValueError.
    """
    if not isinstance(value, bool):
        with suppress(TypeError, ValueError):
            return float(_in_python_notation(value) if isinstance(value, str) else value)

    shown = quoted(value, LONGEST_QUOTED_VALUE)
    if "," in str(value):
        raise ValueError(
            f"expected a number, not {shown}; write decimals with a point, and no thousands marks"
        )
    raise ValueError(f"expected a number, not {shown}")


def _in_python_notation(text: str) -> str:
    """Return a number's text with a typeset minus as `-`, and a Fortran exponent as `e`."""
    return _FORTRAN_EXPONENT.sub("e", text.strip().replace("−", "-"))


def _to_whole(value: Any) -> int:
    """Return a whole number, which may be written as `1e4`."""
    # Plain digits do not go through a float, which would round a long seed.
    if isinstance(value, int | str) and str(value).isdecimal():
        return int(value)
    number = to_number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, not {value}")
    return int(number)


def _to_text(value: Any) -> Any:
    """Return a column's name or position as plain text, and anything else as it is."""
    return str(value) if isinstance(value, int | str) and not isinstance(value, bool) else value


def check_log_mass(value: float) -> float:
    """Return the value if it could be log10 of a halo's mass, or raise a ValueError."""
    if not 0 < value < GREATEST_LOG_MASS:
        raise ValueError(f"{value:g} is not log10 of a halo mass; write 12 for 1e12")
    return value


def _check_increasing(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the first value must be below the second, not {list(pair)}")
    return pair


def _standard_mass_unit(text: str) -> str:
    """Return a unit of mass as mrpfit writes it: `10^14 Msol` becomes `1e14 Msun`."""
    return str(MassUnit.parse(text))


def as_list(value: Any) -> Any:
    """Return a list or a tuple of the value's items. One item may be written without its list."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def as_values(value: Any) -> Any:
    """Return the items as `as_list` does, but split text from the command line into several."""
    # A flag may part its values with commas or spaces. In a config, 0,5 is likely a decimal comma.
    if isinstance(value, FromFlag):
        return [FromFlag(part) for part in value.replace(",", " ").split()]
    return as_list(value)


def kind_of_value(value: Any) -> str:
    """Return the tag "<number>", "<column>" or "<mapping>", for a key that takes any of them.

    Digits alone are a column's position from 1, so `2` is a column, and `2.0` and `0` are numbers.
    A list counts as a mapping, since it can be neither of the others.
    """
    if isinstance(value, Mapping | Settings | list | tuple):
        return "<mapping>"
    if str(value).isdecimal() and int(value):
        return "<column>"
    if isinstance(value, str) and not _MEANT_AS_NUMBER.fullmatch(value):
        return "<column>"
    return "<number>"


def name_or_number(value: Any) -> str:
    """Return the tag "<name>" for a word, such as `auto`, and "<number>" for anything else."""
    return "<name>" if str(value).isalpha() else "<number>"


Item = TypeVar("Item")
# One value, or a list of them, as in `z: 0.5` or `z: [0, 1]`. Either becomes a list.
Several = Annotated[list[Item], Field(min_length=1, max_length=1000), BeforeValidator(as_values)]

Number = Annotated[float, BeforeValidator(to_number)]
NotNegative = Annotated[float, Field(ge=0), BeforeValidator(to_number)]
Positive = Annotated[float, Field(gt=0, lt=1e50), BeforeValidator(to_number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_to_whole)]
Seed = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_to_whole)]
# [low, high], with low < high.
Range = Annotated[tuple[Number, Number], AfterValidator(_check_increasing)]

# log10 of a mass in the working units: Msun/h, or Msun under `units: physical`.
LogMass = Annotated[Number, AfterValidator(check_log_mass)]
Redshift = Annotated[float, Field(ge=0, le=50), BeforeValidator(to_number)]
# h = H0 / (100 km/s/Mpc).
Hubble = Annotated[float, Field(gt=0.1, le=2), BeforeValidator(to_number)]
# A density today, as a fraction of the critical density.
OmegaM = Annotated[float, Field(gt=0, le=1), BeforeValidator(to_number)]
# The rms linear density contrast today, in spheres of radius 8 Mpc/h.
Sigma8 = Annotated[float, Field(gt=0, le=3), BeforeValidator(to_number)]

# A path that is already joined to the config's folder. It is dumped as the object that it is.
FilePath = Annotated[Path, PlainValidator(to_path), PlainSerializer(lambda path: path)]
# A column's name, an HDF5 dataset's path, or a position from 1. Labels have this type too.
Column = Annotated[str, Field(min_length=1), BeforeValidator(_to_text)]
# Such as `Msun`, `1e10 Msun/h` or `log10 Msun/h`.
MassUnitText = Annotated[str, AfterValidator(_standard_mass_unit)]


def object_with(*methods: str) -> Any:
    """Return the validator of a key that takes a Python object with these methods."""

    def check(value: Any) -> Any:
        """Return the value, or refuse one that lacks a method."""
        if not all(hasattr(value, method) for method in methods):
            raise ValueError(
                f"this can be given only from Python, as an object with {', '.join(methods)}"
            )
        return value

    return BeforeValidator(check)


# A Python object cannot be saved in a config, so this text is saved in its place. Loading that
# config then fails, where it would otherwise run silently without the object.
UNSAVED = PlainSerializer(lambda _: "given from Python")
