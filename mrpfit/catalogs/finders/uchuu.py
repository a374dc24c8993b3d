"""Uchuu's halo lists: consistent-trees' hlists as HDF5, in Msun/h and comoving Mpc/h.

An *hlist* is the text table of one snapshot's haloes, which uchuutools converts to HDF5. Chunk 3 of
z = 0.49 is named `halolist_z0p49_3.h5`, and no file says how many chunks there are.

Each column of the hlist is a dataset, at the root or under `HaloCatalogue`. There is a row for each
halo and each subhalo, and hosts have `pid` −1. The box and the cosmology are attributes of
`simulation_params`, or else are in the hlist's text header, which the root keeps as an attribute.
"""

import re
from pathlib import Path

import h5py
import numpy as np

from mrpfit.catalogs.finders.catalog import Catalog, Chunk, HostMark, Positions
from mrpfit.catalogs.finders.hdf5_metadata import masses_present, stated_number
from mrpfit.catalogs.finders.metadata import rounded_redshift
from mrpfit.catalogs.finders.rockstar import stated_in_header
from mrpfit.catalogs.tables.hdf5 import Hdf5Table
from mrpfit.notices import Code, Notice
from mrpfit.units import MassUnit

_MASSES = {"vir": "Mvir", "m200m": "M200b", "m200c": "M200c", "m500c": "M500c"}
_COLUMNS_ATTRIBUTE = "Consistent Trees_columns"
_HEADER_ATTRIBUTE = "Consistent Trees_metadata"
_REDSHIFT_DECIMALS = 5  # that are kept of a redshift which is worked out from the column `scale`
_MASS_CUT_IN_NAME = re.compile(r"_m200c(?P<mass>\d[\d.]*e\d+)")  # as in `_m200c1e12_`


def recognise(path: Path, file: h5py.File) -> Catalog | None:
    """Return the catalogue of one file, or None if it has no attribute from consistent-trees."""
    # Later versions of uchuutools put the kind of file in these attributes' names.
    stored_names = {name.replace(" (hlist)", ""): name for name in file.attrs}
    if _COLUMNS_ATTRIBUTE not in stored_names and _HEADER_ATTRIBUTE not in stored_names:
        return None
    header = _text_header(file, stored_names.get(_HEADER_ATTRIBUTE))

    def stated(attribute_name: str, name_in_header: str) -> float | None:
        value = stated_number(file, attribute_name, "simulation_params")
        return value or stated_in_header(header, name_in_header)

    prefix = "HaloCatalogue/" if "HaloCatalogue" in file else ""
    masses = {definition: prefix + dataset for definition, dataset in _MASSES.items()}
    parent = f"{prefix}pid"
    axes = tuple(prefix + axis for axis in "xyz")
    has_axes = all(axis in file for axis in axes)
    box_size = stated("Boxsize", "Full box size")
    return Catalog(
        format="uchuu",
        tables=(Hdf5Table(path),),
        masses=masses_present(file, masses),
        mass_unit=MassUnit(),
        box_size=box_size,
        h=stated("hubble", "h0"),
        omega_m=stated("Omega_M", "Omega_M"),
        redshift=rounded_redshift(_redshift(file, prefix)),
        hosts=HostMark(parent, -1) if parent in file else None,
        hides_subhalos=parent not in file,  # They are then among the rows, but unmarked.
        positions=Positions(axes, box_size) if box_size and has_axes else None,
        chunk=Chunk(),  # The file may be one of a set, but says nothing of that set.
        warnings=_mass_cut_warnings(path),
    )


def _text_header(file: h5py.File, attribute_name: str | None) -> str:
    """Return the hlist's header from the attribute that holds its lines, or "" if there is none."""
    if not attribute_name:
        return ""
    return "\n".join(
        line.decode(errors="replace") if isinstance(line, bytes) else str(line)
        for line in np.ravel(file.attrs[attribute_name])
    )


def _redshift(file: h5py.File, prefix: str) -> float | None:
    """Return the redshift that the root states, or else that of the first halo's scale factor."""
    z = stated_number(file, "redshift", "/")
    if z is not None:
        return z
    scale_factors = file.get(f"{prefix}scale", ())
    if not len(scale_factors):
        return None
    return round(1 / float(scale_factors[0]) - 1, _REDSHIFT_DECIMALS)


def _mass_cut_warnings(path: Path) -> tuple[Notice, ...]:
    """Return a warning if the file's name shows that it was cut in M200c."""
    cut = _MASS_CUT_IN_NAME.search(path.name)
    if not cut:
        return ()
    message = (
        f"{path} seems to hold only haloes with M200c above {cut['mass']}; keep `log_mmin` well "
        "above that"
    )
    return (Notice(Code.UNRESOLVED_LIMIT, message),)
