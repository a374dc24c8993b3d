"""The integrals over true mass in each shell of a light cone whose objects have mass errors.

A *shell* is a slice of the cone, an eighth of an e-fold of distance thick. Each is treated as a
survey of its own, with its own selection. All shells share one quadrature over true mass, so their
rows can stand in one matrix. See "Light cones" in docs/methods.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.digest.joint_digest import JointCloud
from mrpfit.engine.digest.nodes import Tile, condense_covariate
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.engine.observation.cone import Cone
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.observation import Observation

# The tiles in which a shell's objects are condensed, along log mass and the error proxy. They are
# coarser than usual, since a shell has few objects, and shares its work with many others.
_SHELL_TILES = (Tile(width=0.45, order=7), Tile(width=0.9, order=5))


@dataclass(frozen=True)
class ShellKernels:
    """A cone's objects, and the kernels that turn dn/dlog10 M into their densities and counts.

    An *error proxy* is the value that sets an object's mass error: ln σ, softened.

    Attributes
    ----------
    whole : Kernel
        That of the whole cone, at uniform density.
    by_shell : list of Kernel
        That of each shell, from near to far. All have the `points` of `whole`.
    objects : Cloud
        Weighted points in observed log10 mass and error proxy.
    object_shells : array
        The shell of each of those points.
    class_proxies, class_counts : (S,) arrays
        The classes of error in the whole cone: their error proxies, and their numbers of objects.
    """

    whole: Kernel
    by_shell: list[Kernel]
    objects: Cloud
    object_shells: Integers
    class_proxies: Floats
    class_counts: Floats

    @classmethod
    def of(
        cls, cone: Cone, cloud: JointCloud, observation: Observation, shells: list[Observation]
    ) -> "ShellKernels":
        """Return the kernels, given the `observation` of the whole cone and those of its shells."""
        assert observation.scatter
        objects = cloud.without_distance()
        class_proxies, class_counts = condense_covariate(objects.covariate, objects.weights)

        # The shared quadrature must pause wherever the selection of any shell has a kink.
        breaks = np.unique(np.concatenate([shell.selection.breaks for shell in shells]))
        with_breaks = replace(observation, selection=replace(observation.selection, breaks=breaks))
        all_proxies = np.concatenate([objects.covariate, class_proxies])
        whole = Kernel.covering(with_breaks, observation.scatter, objects.log_mass, all_proxies)
        return cls(
            whole=whole,
            by_shell=[replace(whole, observation=shell) for shell in shells],
            objects=objects,
            object_shells=cone.shell_of(cloud.ln_distance),
            class_proxies=class_proxies,
            class_counts=class_counts,
        )

    def objects_in(self, shell: int) -> Cloud:
        return self.objects[self.object_shells == shell]

    def nodes_in(self, shell: int) -> Cloud:
        """Return the few weighted nodes that stand for the objects of an occupied shell."""
        return self.whole.condensed(self.objects_in(shell), _SHELL_TILES)
