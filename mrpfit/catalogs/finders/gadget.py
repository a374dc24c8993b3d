"""Group catalogues of Gadget-4, and of Arepo (Illustris, IllustrisTNG, CAMELS).

The files are HDF5, named `fof_subhalo_tab_NNN.hdf5`, or `…_NNN.K.hdf5` for chunk K. `Group` has a
row for each friends-of-friends (FoF) group, with its FoF and spherical masses. Every group is a
host halo. `Subhalo` has a row for each of Subfind's subhaloes, of which only a group's central one
is a host. Groups are in order of size, across all the chunks.

All units carry h. Masses are in `UnitMass_in_g`/h, usually 1e10 Msun/h. Lengths are comoving, in
`UnitLength_in_cm`/h, usually kpc/h or Mpc/h. These and the cosmology are attributes of `Parameters`
or `Header`. The original Illustris states none of them.
"""

from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog, Chunk, HostMark
from mrpfit.catalogs.finders.hdf5_metadata import (
    masses_present,
    particle_mass_in,
    positions_in,
    stated_count,
    stated_number,
)
from mrpfit.catalogs.finders.metadata import (
    CM_PER_MPC,
    GRAMS_PER_MSUN,
    box_keys,
    rounded_redshift,
    unit_ratio,
)
from mrpfit.catalogs.finders.subfind import FIRST_IN_GROUP, SubfindTable, subfind_masses
from mrpfit.notices import Code, Notice
from mrpfit.stored.hdf5 import attribute
from mrpfit.units import MassUnit

_MASSES = subfind_masses("Group")
_POSITIONS = "Group/GroupPos"
# What marks the central subhalo of a group.
_GADGET_CENTRALS = HostMark("Subhalo/SubhaloRankInGr", 0)
_AREPO_CENTRALS = HostMark(FIRST_IN_GROUP, 1)

_HUNDRED_KM_PER_S = 1e7  # cm/s
_HUBBLE_DECIMALS = 5  # to which `Hubble` is rounded, in units of 100 km/s/Mpc

_ILLUSTRIS_MASS_UNIT = 1e10  # Msun/h
_ILLUSTRIS_LENGTH_UNIT = 1e-3  # Mpc/h
_ILLUSTRIS_BOX = 75000  # kpc/h
_ILLUSTRIS_H = 0.704

# Groups are in order of size, so the first few thousand show the region that they all fill.
_SPANNING_GROUPS = 5000
_FEWEST_TO_SPAN = 30  # fewer groups than this say nothing of it
_ZOOM_FRACTION = 0.1  # a run whose groups span less of the box's volume is taken for a zoom


class _Units(NamedTuple):
    """The units of one file. None means that it does not say.

    Attributes
    ----------
    mass
        The unit of mass, in Msun/h.
    length
        The unit of length, which is in Mpc/h once it is multiplied by `hubble_factor`.
    hubble_factor
        h over `HubbleParam`. It is 1 in a usual run. `mass` and `h` already include it.
    h
        H0 / (100 km/s/Mpc).
    caveats
        A warning of each value that is assumed, under the config key that overrides it.
    """

    mass: float | None
    length: float | None
    hubble_factor: float
    h: float | None
    caveats: dict[str, Notice]


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    """Return the catalogue of one file, or None if its header has no `Ngroups_Total`."""
    n_total = stated_count(file, "Ngroups_Total")
    if n_total is None:
        return None
    is_arepo = "Nsubgroups_Total" in file["Header"].attrs
    n_groups = stated_count(file, "Ngroups_ThisFile")
    n_subhalos = stated_count(file, "Nsubgroups_ThisFile" if is_arepo else "Nsubhalos_ThisFile")

    box_size = attribute(file, "Header", "BoxSize")
    units = _units_of(file, box_size, is_arepo=is_arepo)
    mpc_per_length_unit = units.length * units.hubble_factor if units.length else None
    sides = None
    caveats = units.caveats
    if box_size is not None:
        sides = box_size * _side_factors(file, is_arepo=is_arepo)
        caveats = caveats | _zoom_caveat(file, sides, mpc_per_length_unit or 1)

    return Catalog(
        format="arepo" if is_arepo else "gadget4",
        tables=() if n_groups == 0 and not n_subhalos else (SubfindTable(path),),
        masses=masses_present(file, _MASSES),
        mass_unit=MassUnit(units.mass) if units.mass else None,
        **box_keys(sides, mpc_per_length_unit),
        h=units.h,
        omega_m=_parameter(file, "Omega0"),
        redshift=rounded_redshift(_parameter(file, "Redshift")),
        particle_mass=particle_mass_in(file, _MASSES["fof"], "Group/GroupLen", units.mass),
        whole_particle_columns=(_MASSES["fof"],),
        positions=positions_in(file, _POSITIONS, sides),
        chunk=Chunk(n_chunks=stated_count(file, "NumFiles"), rows=n_groups, total_rows=n_total),
        hosts_by_table={"Subhalo/": _AREPO_CENTRALS if is_arepo else _GADGET_CENTRALS},
        caveats=caveats,
    )


def _parameter(file: h5py.File, name: str) -> float | None:
    """Return a number from the attributes of `Parameters` or `Header`, or None if it is absent."""
    return stated_number(file, name, "Parameters", "Header")


def _units_of(file: h5py.File, box_size: Any, *, is_arepo: bool) -> _Units:
    """Return the units that the file states, or Illustris's for one of Arepo's that states none."""
    hubble_factor = _hubble_factor(file)
    mass = unit_ratio(_parameter(file, "UnitMass_in_g"), GRAMS_PER_MSUN)
    if mass:
        mass *= hubble_factor
    length = unit_ratio(_parameter(file, "UnitLength_in_cm"), CM_PER_MPC)
    h = _parameter(file, "HubbleParam")

    caveats = {}
    if is_arepo and not (mass or length):
        mass = _ILLUSTRIS_MASS_UNIT
        length = _ILLUSTRIS_LENGTH_UNIT
        caveats["mass_unit"] = Notice(
            Code.ASSUMED_UNITS,
            "states no units, so Illustris's 1e10 Msun/h and kpc/h are assumed; `mass_unit` and "
            "`box_size` override that",
        )
        if h is None and np.all(box_size == _ILLUSTRIS_BOX):
            h = _ILLUSTRIS_H
            caveats["h"] = Notice(
                Code.ASSUMED_UNITS,
                f"states no h, so Illustris's {_ILLUSTRIS_H} is assumed; `h` overrides that",
            )
    if h:
        h *= hubble_factor
    return _Units(mass, length, hubble_factor, h, caveats)


def _hubble_factor(file: h5py.File) -> float:
    """Return the parameter `Hubble` in units of 100 km/s/Mpc, or 1 if the file does not give it.

    Gadget-4 may put H0 into `Hubble`, in its own units, and leave `HubbleParam` at 1. Its masses,
    its lengths and that h must then all be multiplied by this factor.
    """
    cm_per_length = _parameter(file, "UnitLength_in_cm")
    cm_per_s_per_velocity = _parameter(file, "UnitVelocity_in_cm_per_s")
    hubble = _parameter(file, "Hubble")
    if not (cm_per_length and cm_per_s_per_velocity and hubble):
        return 1.0
    per_second = hubble * cm_per_s_per_velocity / cm_per_length
    return round(per_second * CM_PER_MPC / _HUNDRED_KM_PER_S, _HUBBLE_DECIMALS)


def _side_factors(file: h5py.File, *, is_arepo: bool) -> np.ndarray:
    """Return each of the box's three sides over `BoxSize`, which a build option may change.

    Arepo multiplies a side by `LONG_X`, and Gadget-4 divides it by 2^`LONG_X_BITS`.
    """
    if is_arepo:
        return np.array([_build_option(file, f"LONG_{axis}") or 1 for axis in "XYZ"])
    halvings = [_build_option(file, f"LONG_{axis}_BITS") or 0 for axis in "XYZ"]
    return np.array([2**-n for n in halvings])


def _build_option(file: h5py.File, name: str) -> float | None:
    """Return the value of a build option, or None if it is absent, zero or a bare switch."""
    return stated_number(file, name, "Config") if attribute(file, "Config", name) else None


def _zoom_caveat(file: h5py.File, sides: np.ndarray, length_unit: float) -> dict[str, Notice]:
    """Return a caveat on the volume if the run looks like a zoom, whose volume is not stored.

    It does if it was built as one, or if its groups fill little of the box. `sides` has the shape
    (3,), and is in the file's unit of length. That unit is `length_unit` Mpc/h.
    """
    spans = _spans_of_groups(file, sides)
    is_built_as_zoom = attribute(file, "Config", "PLACEHIGHRESREGION") is not None
    fills_little = 0 < np.prod(spans / sides) < _ZOOM_FRACTION
    if not (is_built_as_zoom or fills_little):
        return {}
    extent = " x ".join(f"{span * length_unit:.3g}" for span in spans)
    message = (
        f"looks like a zoom: its haloes span {extent} Mpc/h, and the whole box is taken as their "
        "volume; set `volume` to that of the clean region"
    )
    return {"volume": Notice(Code.ZOOM_REGION, message)}


def _spans_of_groups(file: h5py.File, sides: np.ndarray) -> np.ndarray:
    """Return the length that the groups span along each axis, or `sides` if they are too few.

    The box is periodic, so that is its side less the widest gap between two groups.
    """
    if _POSITIONS not in file:
        return sides
    positions = file[_POSITIONS][:_SPANNING_GROUPS]
    if len(positions) < _FEWEST_TO_SPAN:
        return sides
    ordered = np.sort(positions % sides, axis=0)
    # The last gap runs across the edge of the box, to the first group.
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + sides)
    return sides - gaps.max(axis=0)
