"""Flux-limited surveys whose mass errors follow flux or distance, drawn with numpy alone.

Every galaxy that could be seen is drawn, with a mass and a distance, and is then observed and cut.
Nothing here comes from the package.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

TRUTH = {"log_mstar": 10.0, "alpha": -1.3, "log_phi_star": -2.0}
NEAR = 5.0
FAR = 150.0
# The limit is log M = LOG_M50 + 2 log10 r.
LOG_M50 = 5.7
WHOLE_SKY = 4 * np.pi * (180 / np.pi) ** 2
# No galaxy is seen from further below the limit than this, in dex.
DEPTH = 1.6
CONSTANT_ERROR = 0.12


def limit(distance):
    return LOG_M50 + 2 * np.log10(distance)


def of_flux(log_mass, distance, cap=0.18):
    return np.clip(0.14 * 10 ** (-0.6 * (log_mass - limit(distance))), 0.03, cap)


def of_distance(log_mass, distance):
    return 0.04 + 0.18 * distance / FAR


def of_mass(log_mass, distance):
    return 0.12 * np.exp(-0.25 * (np.clip(log_mass, 7, 12) - 9.5))


def constant(log_mass, distance):
    return np.full(len(log_mass), CONSTANT_ERROR)


def wall_and_void(distance):
    wall = np.exp(-(((distance - 45) / 8) ** 2) / 2)
    void = np.exp(-(((distance - 85) / 12) ** 2) / 2)
    return 1 + 0.8 * wall - 0.5 * void


@dataclass(frozen=True)
class Survey:
    """`sigma` gives the error in dex from true log mass and distance.

    Each galaxy's is that times a log-normal of width `scatter`. The catalogue lists it, unless it
    takes the formula `at_observed` mass. `distance_error` is the width of a log-normal error in
    distance, from which the mass is then worked out. 5,500 square degrees hold about 12,000,
    and `denser` multiplies the mass function.
    """

    sigma: Callable
    area: float = 5500.0
    scatter: float = 0.0
    at_observed: bool = False
    acts_on: str = "observed_mass"
    width: float = 0.0
    density: Callable | None = None
    distance_error: float = 0.0
    denser: float = 1.0

    @property
    def truth(self):
        return TRUTH | {"log_phi_star": TRUTH["log_phi_star"] + np.log10(self.denser)}

    def draw(self, seed):
        """Return the columns of one catalogue."""
        rng = np.random.default_rng(seed)
        true, distance = self._population(rng)
        factor = np.exp(self.scatter * rng.standard_normal(len(true)))
        sigma = factor * self.sigma(true, distance)
        observed = true + sigma * rng.standard_normal(len(true))
        selected = observed if self.acts_on == "observed_mass" else true
        seen = selected > limit(distance) + self.width * rng.standard_normal(len(true))
        listed = factor * self.sigma(observed, distance) if self.at_observed else sigma

        wrong_by = np.exp(self.distance_error * rng.standard_normal(len(true)))
        distance = distance * wrong_by
        observed = observed + 2 * np.log10(wrong_by)
        seen &= (distance > NEAR) & (distance < FAR)
        columns = {"mass": 10**observed, "error": listed, "distance": distance, "true": true}
        return {name: values[seen] for name, values in columns.items()}

    def catalog(self, seed):
        """Return one catalogue with its keys, as an entry of a fit's `catalogs`."""
        selection = {"type": "flux_limit", "log_m50": LOG_M50, "acts_on": self.acts_on}
        return {
            "data": self.draw(seed),
            "mass": "mass",
            "mass_error": "error",
            "distance": "distance",
            "area": self.area,
            "distance_range": [NEAR, FAR],
            "selection": selection | {"width": self.width},
            "radial_density": "free" if self.density else "uniform",
        }

    def _population(self, rng):
        """Return true log masses and distances, from thin cells of both."""
        beyond = np.exp(4 * self.distance_error)
        radii = np.geomspace(NEAR / beyond, FAR * beyond, 201)
        step = 0.005
        masses = np.arange(3 + step / 2, 12, step)
        ratios = 10 ** (masses - TRUTH["log_mstar"])
        phi = np.log(10) * 10 ** self.truth["log_phi_star"] * ratios ** (TRUTH["alpha"] + 1)
        volumes = 4 * np.pi / 3 * self.area / WHOLE_SKY * np.diff(radii**3)
        means = np.outer(volumes, phi * np.exp(-ratios) * step)
        heights = masses - limit(radii[:-1, None])
        if self.density:
            # A fit takes the density to average 1 over the galaxies that are seen.
            density = self.density(np.sqrt(radii[1:] * radii[:-1]))
            seen = (means * (heights > 0)).sum(axis=1)
            means *= density[:, None] / np.average(density, weights=seen)
        counts = rng.poisson(means * (heights > -DEPTH))
        shell, column = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(masses))
        distance = np.cbrt(rng.uniform(radii[shell] ** 3, radii[shell + 1] ** 3))
        return masses[column] + step * rng.uniform(-0.5, 0.5, len(column)), distance
