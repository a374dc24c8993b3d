"""The galaxies of SAGE and L-Galaxies, which come in plain tables with no header.

Each row is a galaxy, with the mass of its halo. A satellite's row repeats its host's halo or gives
a subhalo, so only the rows of central galaxies are host haloes.
"""

from mrpfit.catalogs.finders.catalog import HostMark
from mrpfit.catalogs.tables.column_names import bare_name, table_prefix
from mrpfit.catalogs.tables.table import Table
from mrpfit.errors import InputError

# Semi-analytic models give a central galaxy type 0, a satellite 1, and an orphan 2 or 3.
CENTRAL = 0
GALAXY_TYPES = (0, 1, 2, 3)
_HALO_MASSES = ("mvir", "centralmvir")


def central_galaxies(table: Table, mass: str) -> HostMark | None:
    """Return the column `Type`, with the value in it that marks a central galaxy.

    These models are known by their column `CentralMvir`. The result is None for any other table,
    and if the column `mass` is not a halo mass.
    """
    try:
        mass_column = table.resolve(mass)
        if bare_name(mass_column) not in _HALO_MASSES:
            return None
        # The other columns must be beside the mass: under `Snap_63/`, say, in an HDF5 file.
        prefix = table_prefix(mass_column)
        table.resolve(prefix + "CentralMvir")
        return HostMark(table.resolve(prefix + "Type"), CENTRAL)
    except InputError:
        # One of the columns is absent. If it is the mass, that is refused later.
        return None
