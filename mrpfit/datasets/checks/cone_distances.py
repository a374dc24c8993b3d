"""A light cone's distances, as all its checks need them. Galaxies and groups share this.

A distance r is comoving, in Mpc/h or Mpc. The catalogue's own column may hold redshifts instead; a
*listed* value is one in the terms of that column. The *limit* is the least log mass that is kept at
each distance. The *digest* holds the objects' counts and moments, in cells of log mass, ln r and
*error proxy*, which is the value that sets an object's mass error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.checks.shells import Shells
from mrpfit.engine.digest.joint_digest import CELLS_PER_UNIT, JointCloud
from mrpfit.engine.digest.margins import HEIGHT_EDGES, Margins
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.cone_selection import MassLimit


@dataclass(frozen=True)
class ConeDistances:
    """The distances of a cone's objects, and the words in which a warning speaks of them.

    Attributes
    ----------
    plan, tally
        The catalogue's settings, and its digests.
    structure_remedy : str or None
        What a user should do if the density varies with distance through large-scale structure
        alone. It is None if structure does not bias this fit, or if nothing can be done.
    """

    plan: ReadingPlan
    tally: Tally
    structure_remedy: str | None = None

    @property
    def cone(self) -> Cone:
        assert self.plan.cone
        return self.plan.cone

    @cached_property
    def cells(self) -> JointCloud:
        """The digest's cells, as points at their objects' mean log mass, ln r and error proxy."""
        assert self.tally.joint
        return self.tally.joint.means()

    @property
    def cell_ln_distances(self) -> Floats:
        """The mean ln r in each of those cells."""
        return self.cells.ln_distance

    @cached_property
    def margins(self) -> Margins:
        """The ln r of the nearest and furthest object, with the counts against height.

        An object's height is its log mass above the limit at its distance. A digest of an earlier
        release has no margins, and gives only the shells that hold its objects.
        """
        if self.tally.margins:
            return self.tally.margins
        # In ln r, a cell of the digest is one shell deep. The objects may reach the shells' ends.
        origin = self.cone.shell_origin
        shell_numbers = np.floor(CELLS_PER_UNIT * (self.cell_ln_distances - origin))
        ln_nearest = origin + shell_numbers.min() / CELLS_PER_UNIT
        ln_furthest = origin + (shell_numbers.max() + 1) / CELLS_PER_UNIT
        return Margins(ln_nearest, ln_furthest)

    @cached_property
    def shells(self) -> Shells:
        """The slices in ln r in which the checks count the objects."""
        return Shells.of(self.cone, self.margins.nearest, self.step)

    @property
    def step(self) -> float:
        """The step to which the listed values are rounded, or zero."""
        return self.margins.distance_step

    @property
    def blurring_step(self) -> float:
        """The `step` if rounding to it has moved objects below the limit, and otherwise zero.

        Such objects show that the catalogue was cut before it was rounded, which blurs the limit.
        If there are none, it was cut at the listed values, and the limit is sharp.
        """
        counts_by_height = self.margins.height_counts
        if counts_by_height is None:
            return 0.0
        has_objects_below = counts_by_height[HEIGHT_EDGES[1:] < 0].any()
        return self.step if has_objects_below else 0.0

    @property
    def range_cuts_rows(self) -> bool:
        """Whether the file has rows beyond the stated range."""
        return self.tally.row_counts.rows["outside_range"] > 0

    @property
    def noun(self) -> str:
        """What the catalogue lists. It is also the config's key for that column."""
        return "redshift" if self.cone.by_redshift else "distance"

    @property
    def range_key(self) -> str:
        """The config's key that sets the near and far end of the cone."""
        if self.plan.settings.survey:
            return "survey.z_range"
        return "z_range" if self.plan.settings.z_range else "distance_range"

    def as_stated(self, distances: Floats) -> Floats:
        """Return distances as `range_key` states them: unchanged, or as redshifts."""
        if self.range_key == "distance_range":
            return distances
        return self.cone.redshift_at(distances)


def selection_varies(cone: Cone) -> bool:
    """Return whether the chance of seeing a mass may depend on its distance."""
    if isinstance(cone.selection, MassLimit):
        return bool(np.ptp(cone.selection.log_mass) > 0)
    return cone.selection is not None
