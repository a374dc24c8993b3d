"""The plan of a catalogue: its settings, completed from its file, before the pass over it.

The *pass* reads each row once, and adds it to *digests*, which are sums in small cells of mass.
*Saved digests* are those of an earlier pass, in a file that stands in for the rows. `resolve.py`
makes the plan of a catalogue of rows, and `saved_digests.py` that of saved digests.

The *working units* are Msun/h and comoving Mpc/h, or Msun and Mpc under `units: physical`.
An object's Vmax is the volume in which it could have been seen.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.datasets.observation.info import CatalogInfo
from mrpfit.datasets.observation.systematics import Variance
from mrpfit.datasets.tables.where import Condition
from mrpfit.engine.digest.mass_digest import MassScale
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.observation import Observation
from mrpfit.notices import Notice
from mrpfit.pipes import PipedPath

if TYPE_CHECKING:
    from mrpfit.engine.observation.richness import GroupSurvey


@dataclass(frozen=True)
class ReadingPlan:
    """How one catalogue is read, and how its haloes were observed.

    Attributes
    ----------
    name : str
        What messages call the catalogue.
    catalog : Catalog
        Its files. They yield masses in `settings.mass_unit`, and so too any errors that are masses
        and not dex. Distances and Vmax are in the working units. Its `tables` are the files that
        hold rows, so saved digests have none.
    settings : CatalogSettings
        Its complete settings, in the working units.
    columns : dict
        The column that plays each *role*. The roles are "mass", and where they apply "counts"
        (the haloes that a row stands for), "multiplicity" (a group's members), "distance" (or
        redshift), "vmax", "mass_error" or "mass_error.lower" and "mass_error.upper", "host" (which
        tells hosts from subhaloes), and the positions "x", "y" and "z". Saved digests have none.
    scale : MassScale
        What turns the stored masses into log10 masses in the working unit.
    observation : Observation
        The volume, limits, selection and errors.
    info : CatalogInfo
        What the summary says of the catalogue's origin.
    variance : Variance or None
        The cosmic variance, if any was asked for.
    unit_assumed : bool
        Whether the masses are taken in the working unit because nothing states theirs.
    warnings : tuple of Notice
        Those that are known before the pass.
    h : float or None
        The file's H0/100, or else the config's if that was needed.
    digested_from : tuple of str
        For saved digests, the hash that identifies the catalogue from which each was made.
    cone : Cone or None
        The light cone, if the objects have distances or redshifts.
    groups : GroupSurvey or None
        How galaxy groups are counted, if they have redshifts, a mass offset, or a mean number of
        members that is not known exactly. Other groups are described by `observation` alone.
    where : tuple of Condition
        What a row must hold to be read.
    rounding_margin : float
        How much heavier than listed, in dex, an object is taken to be when it is tested against a
        cone's selection, such as a flux limit. It is half the step of rounded log masses. It is
        zero if they are not rounded, or if the opening rows show that the catalogue was never cut
        at that selection.
    distance_step : float
        The step to which a cone's redshifts, or its distances in the working unit, are rounded. It
        is zero if they are not.
    distance_margin : float
        How much is taken from an object's distance or redshift in that same test. It is half of
        `distance_step`, or zero if the catalogue was never cut at the selection.
    """

    name: str
    catalog: Catalog
    settings: CatalogSettings
    columns: dict[str, str]
    scale: MassScale
    observation: Observation
    info: CatalogInfo
    variance: Variance | None = None
    unit_assumed: bool = False
    warnings: tuple[Notice, ...] = ()
    h: float | None = None
    digested_from: tuple[str, ...] = ()
    cone: Cone | None = None
    groups: "GroupSurvey | None" = None
    where: tuple[Condition, ...] = ()
    rounding_margin: float = 0.0
    distance_step: float = 0.0
    distance_margin: float = 0.0

    @property
    def read_columns(self) -> list[str]:
        """The columns that the pass reads, once each: those with a role, and those in `where`."""
        tested = [condition.column for condition in self.where]
        return list(dict.fromkeys([*self.columns.values(), *tested]))

    @property
    def piped(self) -> bool:
        """Whether the rows come from a pipe, and so can be read only once."""
        return isinstance(self.settings.path, PipedPath)
