"""What a catalogue's files say about it: their columns, units and box, and how they are split."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mrpfit.catalogs.tables.table import Table
from mrpfit.notices import Notice
from mrpfit.units import MassUnit

# Formats that say nothing of what their columns mean.
PLAIN_FORMATS = (
    "arrays",
    "hdf5",
    "fits",
    "text",
    "ecsv",
    "cds",
    "ipac",
    "votable",
    "latex",
    "numpy",
    "parquet",
)
# What a reader calls a finder's mass if the files do not say how that is defined.
UNDEFINED_MASS = "halo"


class HostMark(NamedTuple):
    """A column, and the value in it that marks a host halo. Any other value marks a subhalo."""

    column: str
    value: float


class Positions(NamedTuple):
    """The columns of x, y and z, and the side of the cubic box in those columns' own unit."""

    columns: tuple[str, ...]
    box_side: float


@dataclass(frozen=True)
class Chunk:
    """What one file says of the set of files over which its snapshot is split.

    None means that the file does not say.

    Attributes
    ----------
    index
        Its own number in the set, from 0.
    n_chunks
        The number of files in the set.
    rows
        The number of haloes in this file.
    total_rows
        The number of haloes in the whole set.
    volume_fraction
        The fraction of the box that this file covers.
    virtual
        Whether it is a view of all the chunks beside it, as SWIFT writes, and no chunk itself.
    """

    index: int | None = None
    n_chunks: int | None = None
    rows: int | None = None
    total_rows: int | None = None
    volume_fraction: float | None = None
    virtual: bool = False


@dataclass(frozen=True)
class Catalog:
    """One box or survey, as its files describe it. None means that they do not say.

    Nothing here has been converted to the working units. The *file's units* are Msun/h and comoving
    Mpc/h if `per_h`, and otherwise Msun and comoving Mpc.

    Attributes
    ----------
    format
        One of PLAIN_FORMATS, a halo finder's name, "mrpfit" for mrpfit's own layout, or "digest"
        for a catalogue that `mrpfit digest` has reduced.
    tables
        One for each file that holds rows. There are none if the files say that they hold no haloes.
    masses
        The column of each mass definition, such as "fof", "m200c" or "vir".
    mass_unit
        The unit of those columns.
    per_h
        Whether the file's units carry h.
    box_size
        The side of a cubic box, in the file's units.
    volume
        In its place, the volume of a region of any other shape, in the file's units.
    h
        H0 / (100 km/s/Mpc).
    omega_m
        The density of matter today, as a fraction of the critical density.
    redshift
        The one redshift of all the haloes.
    particle_mass
        The mass of a particle, if all have the same. It is in the file's units, not in `mass_unit`.
    whole_particle_columns
        The columns whose masses are whole numbers of particles.
    least_particles
        For a column that has a threshold of its own, the number of particles from which it is
        complete.
    usual_particles
        The number of particles from which a fit starts, unless it is told otherwise.
    hosts
        What marks a host. It is None if every row is a host, or if the file does not tell.
    hosts_by_table
        What marks a host in a separate table of the file, in place of `hosts`. Each key is the
        prefix of that table's columns, such as "Subhalo/".
    other_masses
        The columns of further mass definitions, which are used only if they are asked for.
    complete_above
        For a column that is masked for small haloes, the mass above which none is masked, in
        `mass_unit`.
    caveats
        Warnings of what the reader has assumed, each under the config key that silences it if
        given: "h", "mass", "mass_unit" or "volume". The catalogue's name is put before a message
        when it is shown.
    hides_subhalos
        Whether subhaloes are among the rows, with no column that tells them from hosts.
    shell_of_box
        For one shell of a light cone, the side of its simulation in the file's units. That is not
        the shell's own size.
    positions
        Where the haloes' coordinates are, if the box is a cube.
    log_mmin, log_mmax
        The limits at which the catalogue was cut, as log10 of a mass in the file's units.
    mock
        For a mock, the record of how it was drawn, with `true_parameters` and `seed`.
    observing
        A catalogue's config keys that the file supplies, such as `mass_error` and `selection`.
    chunk
        What one file says of its set. It is None for a whole catalogue, and once the files of a set
        have been merged into one `Catalog`.
    files
        Every file that was read, with empty chunks and logs. Before the merging, it is only those
        that were read besides the file itself.
    warnings
        Warnings that hold whatever the config says.
    """

    format: str
    tables: tuple[Table, ...]
    masses: Mapping[str, str] = field(default_factory=dict)
    mass_unit: MassUnit | None = None
    per_h: bool = True
    box_size: float | None = None
    volume: float | None = None
    h: float | None = None
    omega_m: float | None = None
    redshift: float | None = None
    particle_mass: float | None = None
    whole_particle_columns: tuple[str, ...] = ()
    least_particles: Mapping[str, int] = field(default_factory=dict)
    usual_particles: int = 100
    hosts: HostMark | None = None
    hosts_by_table: Mapping[str, HostMark] = field(default_factory=dict)
    other_masses: Mapping[str, str] = field(default_factory=dict)
    complete_above: Mapping[str, float] = field(default_factory=dict)
    caveats: Mapping[str, Notice] = field(default_factory=dict)
    hides_subhalos: bool = False
    shell_of_box: float | None = None
    positions: Positions | None = None
    log_mmin: float | None = None
    log_mmax: float | None = None
    mock: Mapping[str, Any] | None = None
    observing: Mapping[str, Any] = field(default_factory=dict)
    chunk: Chunk | None = None
    files: tuple[Path, ...] = ()
    warnings: tuple[Notice, ...] = ()

    def hosts_of(self, mass_column: str) -> HostMark | None:
        """Return what marks a host among the rows of this mass."""
        for prefix, mark in self.hosts_by_table.items():
            if mass_column.startswith(prefix):
                return mark
        return self.hosts

    @property
    def is_plain(self) -> bool:
        """Whether the files are tables that say nothing of what their columns mean."""
        return self.format in PLAIN_FORMATS

    @property
    def is_digest(self) -> bool:
        """Whether the files are saved digests, and hold no rows."""
        return self.format == "digest"

    @property
    def from_finder(self) -> bool:
        """Whether the files are in a halo finder's own format."""
        return self.format not in (*PLAIN_FORMATS, "mrpfit", "digest")

    @property
    def keeps_merged_rows(self) -> bool:
        """Whether a mass of zero marks a halo that was merged into another, and is no fault.

        It goes by the format, since that is all that a digest keeps of its source's conventions.
        """
        return self.format == "abacus"
