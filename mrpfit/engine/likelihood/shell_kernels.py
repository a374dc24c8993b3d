"""The integrals over true mass in each shell of a light cone whose objects have mass errors.

A *shell* is a slice of the cone, an eighth of an e-fold of distance thick. Each is treated as a
survey of its own, with its own volume V and selection. Its objects of observed log10 mass m′ and
mass error σ have the density

    n(m′; σ) = V ∫ f(m) φ(m) p(m′ | m, σ) dm,

where m is true log mass, f any selection on it, φ = dn/dlog10 M, and p the density of the errors.
The shell's *kernel* gives n, and the expected count of the objects that are kept, as rows of
weights on φ at fixed true masses. All shells share those masses, so their rows can stand in one
matrix. See "Light cones" in docs/methods.md.

An object's *error proxy* is ln(σ + 0.01), for a mass error of σ dex.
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

# A shell's objects are cut into *tiles* up to this `width`: in dex of mass, and then in the error
# proxy. Those in a tile are replaced by a grid of weighted *nodes*, `order` along each axis, over
# which a smooth function has nearly the same sum. These tiles are coarser than usual, since a shell
# has few objects, and shares its work with many others.
_SHELL_TILES = (Tile(width=0.45, order=7), Tile(width=0.9, order=5))


@dataclass(frozen=True)
class ShellKernels:
    """A cone's objects, and the kernels that turn dn/dlog10 M into their densities and counts.

    Attributes
    ----------
    whole : Kernel
        That of the whole cone, at uniform density.
    by_shell : list of Kernel
        That of each shell, from near to far. All have the `points` of `whole`.
    objects : Cloud
        Weighted points in observed log10 mass and error proxy, which is their `covariate`.
    object_shells : array
        The shell of each of those points.
    class_proxies, class_counts : (n_classes,) arrays
        A few error proxies that stand for those of all the cone's objects, and the number of
        objects that each stands for.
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
        """Return the kernels, given the `observation` of the whole cone and those of its shells.

        `cloud` holds the objects, as weighted points in log mass, ln distance and error proxy.
        """
        assert observation.scatter
        objects = cloud.without_distance()
        class_proxies, class_counts = condense_covariate(objects.covariate, objects.weights)

        # The shared quadrature needs a panel's edge wherever any shell's selection has a kink.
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
