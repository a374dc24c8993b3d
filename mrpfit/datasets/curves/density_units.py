"""Find the unit of a table's densities and errors, and the factors that convert them.

The densities are in the config's `density_unit`, or else in the unit that their column states. With
neither they are in the *default* unit: Mpc⁻³, with h³ if the masses have h. See docs/formats.md,
"Densities".

They are converted to the *working units*: h³ Mpc⁻³, or Mpc⁻³ under `units: physical`.

`roles` maps the role of each column to its name in the table. The densities have the role "value".
Their errors have "error", or else "error.lower" and "error.upper". The messages of the private
functions' warnings lack their subject, and `density_scale` puts the table's name first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mrpfit.catalogs.tables.table import Table
from mrpfit.config.curves import CurveSettings
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.unit_strings import LOOKS_LIKE_UNIT
from mrpfit.units import DensityUnit, MassUnit, Units

# What a file may give in place of a unit. It says nothing of the volume.
_NO_UNIT = ("", "-", "--", "---", "1", "dex", "log", "log10", "ln", "none", "dimensionless")
# Text that has one of these was meant as a unit, and not as a remark.
_SIGNS_OF_A_UNIT = ("^", "*", "e-", "pc")
# The kinds of error that have the densities' unit. The others are relative.
_ABSOLUTE_ERRORS = ("linear", "bounds")
# The h at which h70 = H0 / (70 km/s/Mpc) is 1.
_H70 = 0.7


@dataclass(frozen=True)
class DensityScale:
    """How a table's densities are brought into the working units.

    The defaults convert nothing, which suits a table of counts.

    Attributes
    ----------
    factor : float
        What multiplies a linear density. A dn/dM stays per unit of the table's own masses.
    error_factors : mapping
        For columns of errors or bounds, by role, what brings them into the densities' unit.
    uses_h : bool
        Whether the value of h enters any of these factors.
    unit_text : str or None
        The `density_unit` of the *resolved* config, which is the one that is saved with the
        results. It is the user's, or else the file's if that is taken as it stands.
    """

    factor: float = 1.0
    error_factors: Mapping[str, float] = field(default_factory=dict)
    uses_h: bool = False
    unit_text: str | None = None
    warnings: Sequence[Notice] = ()


@dataclass(frozen=True)
class _UnitChoices:
    """The units that a table's densities could be in: the config's, the file's and the default."""

    asked: DensityUnit | None
    stated: DensityUnit | None
    default: DensityUnit

    @property
    def chosen(self) -> DensityUnit:
        """The unit in which the densities are read."""
        return self.asked or self.stated or self.default


class _ErrorScale(NamedTuple):
    """By role, what brings errors into the densities' unit; whether that takes h; and warnings."""

    factors: dict[str, float]
    uses_h: bool
    warnings: list[Notice]


def density_scale(
    name: str,
    tables: Sequence[Table],
    roles: Mapping[str, str],
    settings: CurveSettings,
    mass_unit: MassUnit,
    units: Units,
    *,
    mass_unit_assumed: bool,
) -> DensityScale:
    """Return the scale of a table's densities and errors.

    Parameters
    ----------
    name : str
        What messages call the table.
    tables : sequence of Table
        Its files. The first one's units are used, and the others must agree.
    mass_unit : MassUnit
        The unit in which its masses are read.
    units : Units
        The working units.
    mass_unit_assumed : bool
        Whether neither the config nor the file gave `mass_unit`.
    """
    table = tables[0]
    stated_text = _unit_text(table, roles["value"])
    choices = _unit_choices(stated_text, settings, mass_unit)
    unit_text, warnings = _resolved_unit_text(stated_text, settings, choices.default)
    _refuse_mixed_files(tables, roles, choices.asked or choices.default)

    unit = choices.chosen
    # The unit of a dn/dM is multiplied by that of mass. Any other is already per volume alone.
    per_volume = unit.times_mass(mass_unit)
    if mass_unit_assumed and per_volume.h_power != choices.default.h_power:
        message = (
            f"has densities in {unit}, and masses that are taken as {mass_unit}; set `mass_unit`"
        )
        warnings.append(Notice(Code.ASSUMED_UNITS, message))

    working = _per_cubic_megaparsec(per_h=units.per_h)
    densities_use_h = per_volume.h_power != working.h_power
    h = units.h
    if densities_use_h and h is None and unit.of_h70:
        h = _H70
        message = "has densities in units of h70, which is taken as 1; set `h`"
        warnings.append(Notice(Code.ASSUMED_UNITS, message))
    factor = per_volume.factor_to(working, h, what=f"the density in {name}")

    error_units = _error_units(table, roles, settings)
    errors = _error_scale(name, error_units, choices, settings, mass_unit, h)
    warnings += errors.warnings
    warnings += _relative_unit_warnings(table, roles, settings)
    return DensityScale(
        factor=factor,
        error_factors=errors.factors,
        uses_h=densities_use_h or errors.uses_h,
        unit_text=unit_text,
        # A lower and an upper error may give the same warning.
        warnings=[warning.about(name) for warning in dict.fromkeys(warnings)],
    )


def _per_cubic_megaparsec(*, per_h: bool) -> DensityUnit:
    """Return h³ Mpc⁻³ if lengths are in Mpc/h, and otherwise Mpc⁻³."""
    return DensityUnit(h_power=3 if per_h else 0)


def _unit_text(table: Table, column: str) -> str | None:
    """Return what a file gives as a column's unit, unless that is plainly no unit."""
    header = table.resolve(column)
    text = (table.unit(header) or "").strip()
    if text.strip("[] ").lower() in _NO_UNIT:
        return None
    # A text table's header may end in a remark, as in `phi (red)`.
    is_like_unit = LOOKS_LIKE_UNIT.search(text) or any(sign in text for sign in _SIGNS_OF_A_UNIT)
    if header.endswith(f"({text})") and not is_like_unit:
        return None
    return text


def _as_unit(text: str | None) -> DensityUnit | None:
    """Return the unit of density that a text names; None if there is none that can be read."""
    return DensityUnit.parse_or_none(text) if text else None


def _unit_choices(
    stated_text: str | None, settings: CurveSettings, mass_unit: MassUnit
) -> _UnitChoices:
    """Return the units that the densities could be in.

    The file's is ignored if it is per unit mass while `density_kind` names no dn/dM.
    """
    stated = _as_unit(stated_text)
    if stated and stated.per_mass and not settings.per_mass:
        stated = None
    asked = DensityUnit.parse(settings.density_unit) if settings.density_unit else None
    return _UnitChoices(asked, stated, _per_cubic_megaparsec(per_h=mass_unit.per_h))


def _resolved_unit_text(
    stated_text: str | None, settings: CurveSettings, default: DensityUnit
) -> tuple[str | None, list[Notice]]:
    """Return the resolved `density_unit`, and a warning if the file's is not taken as it stands."""
    stated = _as_unit(stated_text)
    if settings.density_unit:
        if stated and not stated.same_scale(DensityUnit.parse(settings.density_unit)):
            message = f"states its densities in {stated_text}; `density_unit` overrides that"
            return settings.density_unit, [Notice(Code.FILE_OVERRIDDEN, message)]
        return settings.density_unit, []

    if stated_text and not stated:
        message = (
            f"gives the unit of its densities as {stated_text!r}, which mrpfit cannot read, so "
            f"they are taken to be in {default}; set `density_unit`, such as '1e-4 Mpc^-3'"
        )
        return None, [Notice(Code.ASSUMED_UNITS, message)]
    conflict = stated.conflict_with(settings.density_kind or "") if stated else None
    if conflict:
        message = (
            f"states its densities in {stated_text}, which is {conflict}; `density_kind: "
            f"{settings.density_kind}` overrides that, so check it, or set `density_unit`"
        )
        return None, [Notice(Code.FILE_OVERRIDDEN, message)]
    return stated_text, []


def _error_roles(roles: Mapping[str, str]) -> list[str]:
    return [role for role in roles if role.startswith("error")]


def _error_units(
    table: Table, roles: Mapping[str, str], settings: CurveSettings
) -> dict[str, DensityUnit]:
    """Return, by role, the unit of each column of errors that states one of density."""
    are_relative = settings.error_kind not in _ABSOLUTE_ERRORS
    error_units = {}
    for role in _error_roles(roles):
        unit = _as_unit(_unit_text(table, roles[role]))
        # The errors of logarithms are often labelled with the unit of what is under the logarithm.
        if unit and not (are_relative and (unit.log or settings.logarithmic)):
            error_units[role] = unit
    return error_units


def _error_scale(
    name: str,
    error_units: Mapping[str, DensityUnit],
    choices: _UnitChoices,
    settings: CurveSettings,
    mass_unit: MassUnit,
    h: float | None,
) -> _ErrorScale:
    """Return the scale of the errors that state a unit of density.

    Absolute errors are converted, if the densities' unit is known. Others only get a warning.

    Parameters
    ----------
    name : str
        What messages call the table.
    error_units : mapping
        The unit of each such column of errors, by its role.
    h : float or None
        H0 / (100 km/s/Mpc), if it is known. It is needed only to convert errors whose power of h
        is not that of the densities.
    """
    # If `density_unit` overrides the file's unit, it does so for the errors too.
    target = (choices.stated or choices.chosen).times_mass(mass_unit)
    factors = {}
    uses_h = False
    warnings = []
    for role, error_unit in error_units.items():
        per_volume = error_unit.times_mass(mass_unit)
        if settings.error_kind not in _ABSOLUTE_ERRORS:
            message = (
                f"states its errors in {error_unit}; `error_kind: {settings.error_kind}` "
                "overrides that"
            )
            warnings.append(Notice(Code.FILE_OVERRIDDEN, message))
        elif choices.asked or choices.stated:
            factors[role] = per_volume.factor_to(target, h, what=f"the error in {name}")
            uses_h |= per_volume.h_power != target.h_power
        elif not per_volume.same_scale(choices.default):
            message = (
                f"states its errors in {error_unit}, and no unit for its densities; both are "
                f"taken to be in {choices.default}, so set `density_unit`"
            )
            warnings.append(Notice(Code.ASSUMED_UNITS, message))
    return _ErrorScale(factors, uses_h, warnings)


def _relative_unit_warnings(
    table: Table, roles: Mapping[str, str], settings: CurveSettings
) -> list[Notice]:
    """Return a warning for each column of errors that is in dex or per cent, and not read so."""
    kind = settings.error_kind
    messages = []
    for role in _error_roles(roles):
        text = (table.unit(table.resolve(roles[role])) or "").strip("[] ").lower()
        if text == "dex" and kind in ("fractional", "linear"):
            messages.append(
                f"states its errors in dex, and they are read as {kind}; set `error_kind: dex`"
            )
        elif text in ("%", "percent"):
            messages.append(
                f"states its errors in {text}, and they are read as {kind}; give them as fractions"
            )
    return [Notice(Code.FILE_OVERRIDDEN, message) for message in messages]


def _refuse_mixed_files(
    tables: Sequence[Table], roles: Mapping[str, str], unstated: DensityUnit
) -> None:
    """Refuse the files of a glob if their densities or errors are in different units.

    A column that states no unit has that of its file's densities, or else `unstated`.
    """

    def unit_of(table: Table, role: str) -> DensityUnit:
        text = _unit_text(table, roles[role]) or _unit_text(table, roles["value"])
        return _as_unit(text) or unstated

    first, *others = tables
    for other in others:
        for role in ("value", *_error_roles(roles)):
            other_unit = unit_of(other, role)
            first_unit = unit_of(first, role)
            if not other_unit.same_scale(first_unit):
                raise InputError(
                    f"{other.path} has {roles[role]!r} in {other_unit}, and {first.path} "
                    f"in {first_unit}; list them as separate `curves`"
                )
