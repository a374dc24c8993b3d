"""mrpfit's own HDF5 layout, which `mock` writes. See docs/formats.md.

The dataset `mass` has a row for each halo. Its attribute `unit` gives its unit, and also decides
whether the file's other numbers are in Msun/h and Mpc/h, or in Msun and Mpc. Those are attributes
of the root: the volume, the limits on log10 mass, the particle mass and the cosmology. Two more are
JSON: `observing` holds config keys, such as `mass_error` and `selection`, and `mock` records how a
mock was drawn.

A *digest*, which is a catalogue that `mrpfit digest` has reduced, is recognised here too, but is
read by `datasets/reading/saved_digests.py`.
"""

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
    """Return the catalogue of one file, or None if its attribute `format` is not mrpfit's."""
    stated_format = str(attribute(file, "/", "format"))
    if stated_format == DIGEST.name:
        return Catalog("digest", (Hdf5Table(path),))
    if stated_format != CATALOG.name:
        return None
    check_version(CATALOG, attribute(file, "/", "format_version"), path)

    stated_unit = attribute(file, "mass", "unit")
    if not isinstance(stated_unit, str):
        raise InputError(f"{path} needs a dataset `mass` with a `unit` attribute")
    mass_unit = MassUnit.parse(stated_unit)
    observing = with_paths_to_file(_json_object(path, file, "observing") or {}, path)
    return Catalog(
        format="mrpfit",
        tables=(Hdf5Table(path),),
        masses={"mass": "mass"},
        mass_unit=mass_unit,
        per_h=mass_unit.per_h,
        box_size=_number(path, file, "box_size"),
        volume=_number(path, file, "volume"),
        h=_number(path, file, "h"),
        omega_m=_number(path, file, "omega_m"),
        redshift=_number(path, file, "redshift"),
        particle_mass=_number(path, file, "particle_mass"),
        whole_particle_columns=("mass",),
        log_mmin=_number(path, file, "log_mmin"),
        log_mmax=_number(path, file, "log_mmax"),
        mock=_json_object(path, file, "mock"),
        observing=observing,
    )


def _number(path: Path, file: h5py.File, name: str) -> float | None:
    """Return an attribute of the root, which must be a number, or None if it is absent."""
    value = attribute(file, "/", name)
    if value is None:
        return None
    if not isinstance(value, int | float):
        raise InputError(f"{path}: the attribute {name} must be a number, not {value!r}")
    return float(value)


def _json_object(path: Path, file: h5py.File, name: str) -> dict[str, Any] | None:
    """Return an attribute of the root, which must be a JSON object, or None if it is absent."""
    text = attribute(file, "/", name)
    if text is None:
        return None
    with suppress(ValueError, TypeError):
        value = json.loads(text)
        if isinstance(value, dict):
            return value
    raise InputError(f"{path}: the attribute {name} must be a JSON object")


def with_paths_to_file(keys: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the config keys that the file `path` records, with that path for each `path: "."`.

    A section such as `selection` names "." if its table is stored in the same file.
    """
    resolved = {}
    for key, value in keys.items():
        names_this_file = isinstance(value, dict) and value.get("path") == "."
        resolved[key] = value | {"path": path} if names_this_file else value
    return resolved
