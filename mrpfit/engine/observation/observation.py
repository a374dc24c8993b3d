"""How haloes are observed: the one description that fits, forecasts and mocks share.

A halo in the volume passes any selection on its true mass, is scattered by its mass error, and
then passes the limits and any selection on its observed mass. All masses are in the working units,
Msun/h or Msun, and log masses are log10. See "Likelihoods" in docs/methods.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.scatter import Scatter
from mrpfit.engine.observation.selection import EVERYTHING, Selection

# A limit typed to a few digits still means the particle number that it was rounded from. It may
# miss that number by this fraction of it, up to this many particles.
_TYPED_PRECISION = 1e-4
_MOST_TYPED_SLACK = 0.1
# A mass exactly on an edge belongs above it, whatever the rounding of the arithmetic. So it may
# lie below the edge by this share of a rounding step, or by this fraction of itself.
_STEP_SLACK = 0.05
_MASS_SLACK = 1e-9


@dataclass(frozen=True)
class Rounding:
    """The rounding of log masses to `origin` plus a whole number of `step`, both in dex."""

    step: float
    origin: float

    def nearest(self, log_mass: Floats) -> Floats:
        """Return the centre of each log mass's bin."""
        return self.origin + self.step * np.round((log_mass - self.origin) / self.step)


@dataclass(frozen=True)
class Observation:
    """A volume, limits on the catalogue's mass, a selection, and any mass errors.

    Attributes
    ----------
    volume : float
        In (Mpc/h)³, or Mpc³ under physical units.
    log_mmin, log_mmax : float
        Inclusive limits on the observed log mass.
    particle_mass : float or None
        The linear mass of one particle, if the masses are whole numbers of them.
    selection : Selection
        The fraction of the volume in which each log mass is seen.
    scatter : Scatter or None
        The mass errors; None if the masses are exact.
    rounding : Rounding or None
        The steps to which the observed log masses were rounded, if they were.
    model_breaks : tuple of float
        The true log masses at which the model to be fitted is not smooth.
    """

    volume: float
    log_mmin: float = -math.inf
    log_mmax: float = math.inf
    particle_mass: float | None = None
    selection: Selection = EVERYTHING
    scatter: Scatter | None = None
    rounding: Rounding | None = None
    model_breaks: tuple[float, ...] = ()

    @property
    def on_true(self) -> Selection:
        """The selection that acts before the errors. With no errors, every selection is such."""
        acts_before_errors = self.selection.on_true_mass or self.scatter is None
        return self.selection if acts_before_errors else EVERYTHING

    @property
    def on_observed(self) -> Selection:
        """The selection that acts after the errors."""
        return EVERYTHING if self.on_true is self.selection else self.selection

    @property
    def lightest_observed(self) -> float:
        """The least observed log mass that the catalogue can hold, which may be −∞."""
        selection = self.selection if self.scatter is None else self.on_observed
        return max(self.log_mmin, selection.lightest)

    @property
    def bounded_below(self) -> bool:
        """Whether a limit or a selection keeps the number of light haloes finite."""
        # The errors of groups imply a cut of their own, since too light a halo holds no galaxy.
        lightest_detected = self.scatter.lightest if self.scatter else -math.inf
        return max(self.log_mmin, self.selection.lightest, lightest_detected) > -math.inf

    def ln_accepted(self, observed: Floats) -> Floats:
        """Return ln of the chance that an observed log mass passes the limits and `on_observed`."""
        inside = (observed >= self.log_mmin) & (observed <= self.log_mmax)
        return np.where(inside, self.on_observed.ln_fraction(observed), -np.inf)

    def bin_edges(self, edges: Floats) -> Floats:
        """Return these edges of log mass, each moved to midway between two possible masses.

        Every halo stays in its bin. The edges move only if the masses are rounded, or are whole
        numbers of particles.
        """
        if self.rounding:
            step = self.rounding.step
            origin = self.rounding.origin
            first_step_above = np.ceil((edges - origin) / step - _STEP_SLACK)
            return origin + step * (first_step_above - 0.5)
        if self.particle_mass is None:
            return edges
        first_count_above = np.ceil(10**edges / self.particle_mass * (1 - _MASS_SLACK))
        return np.log10((first_count_above - 0.5) * self.particle_mass)


def half_particle_limits(
    log_mmin: float, log_mmax: float, particle_mass: float | None
) -> tuple[float, float]:
    """Return the lower and upper limits on log mass, moved to midway between whole particles.

    A sample that starts at n particles starts at n − ½ particle masses, and one that ends at n ends
    at n + ½.

    Parameters
    ----------
    log_mmin, log_mmax : float
        Inclusive limits on log10 mass. An infinite one stays as it is.
    particle_mass : float or None
        The linear mass of one particle, in the limits' unit of mass. If None, neither limit moves.
    """
    if particle_mass is None:
        return log_mmin, log_mmax
    if math.isfinite(log_mmin):
        n_particles = 10**log_mmin / particle_mass
        fewest = max(1, math.ceil(n_particles - _typed_slack(n_particles)))
        log_mmin = math.log10((fewest - 0.5) * particle_mass)
    if math.isfinite(log_mmax):
        n_particles = 10**log_mmax / particle_mass
        most = math.floor(n_particles + _typed_slack(n_particles))
        log_mmax = math.log10((most + 0.5) * particle_mass)
    return log_mmin, log_mmax


def _typed_slack(n_particles: float) -> float:
    """Return by how many particles a typed limit may miss the whole number that it means."""
    return min(_MOST_TYPED_SLACK, _TYPED_PRECISION * n_particles)
