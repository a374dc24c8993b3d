"""mrpfit's own HDF5 layout, which carries units, volume and limits. See docs/formats.md."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.errors import InputError
from mrpfit.stored.formats import CATALOG, DIGEST, check_version
from mrpfit.stored.hdf5 import attribute
from mrpfit.units import MassUnit


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    stated_format = str(attribute(file, "/", "format"))
    if stated_format == DIGEST.name:
        return Catalog("digest", (Hdf5Table(path),))
    if stated_format != CATALOG.name:
        return None
    check_version(CATALOG, attribute(file, "/", "format_version"), path)

    def number(name: str) -> float | None:
        value = attribute(file, "/", name)
        if value is not None and not isinstance(value, int | float):
            raise InputError(f"{path}: the attribute {name} must be a number, not {value!r}")
        return None if value is None else float(value)

    def mapping(name: str) -> dict[str, Any] | None:
        text = attribute(file, "/", name)
        with suppress(ValueError, TypeError):
            if text is None or isinstance(value := json.loads(text), dict):
                return text and value
        raise InputError(f"{path}: the attribute {name} must be a JSON object")

    stated = attribute(file, "mass", "unit")
    if not isinstance(stated, str):
        raise InputError(f"{path} needs a dataset `mass` with a `unit` attribute")
    unit = MassUnit.parse(stated)
    observing = with_own_tables(mapping("observing") or {}, path)
    return Catalog(
        format="mrpfit",
        tables=(Hdf5Table(path),),
        masses={"mass": "mass"},
        mass_unit=unit,
        per_h=unit.per_h,
        box_size=number("box_size"),
        volume=number("volume"),
        h=number("h"),
        omega_m=number("omega_m"),
        redshift=number("redshift"),
        particle_mass=number("particle_mass"),
        whole_masses=("mass",),
        log_mmin=number("log_mmin"),
        log_mmax=number("log_mmax"),
        mock=mapping("mock"),
        observing=observing,
    )


def with_own_tables(keys: dict[str, Any], path: Path) -> dict[str, Any]:
    """Recorded config keys, in which a `path` of "." is the file that holds them."""
    return {
        key: value | {"path": path}
        if isinstance(value, dict) and value.get("path") == "."
        else value
        for key, value in keys.items()
    }
