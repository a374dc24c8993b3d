"""Mock surveys that are described rightly or wrongly, for the checks of a fit.

Galaxies and haloes are drawn with plain arithmetic that shares nothing with the package. Each
function takes a random generator, and returns a fit's config and the true parameters.
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from scipy import integrate, special

import mrpfit
from reference import NAMES, TRUTH, draw, log_phi, number_density

AREA = 2000
SKY_SHARE = AREA / 41252.96
LOG_M50 = 5.7
GROUP_TRUTH = {"log_hs": 14.35, "alpha": -1.867, "beta": 0.705, "ln_a": -42.85}
RICHNESS = {"ln_n": 2.6, "gamma": 0.9, "z_slope": -1.2}

_REDSHIFTS = np.linspace(0, 2, 4001)
_DISTANCES = 2997.92458 * integrate.cumulative_trapezoid(
    (0.315 * (1 + _REDSHIFTS) ** 3 + 0.685) ** -0.5, _REDSHIFTS, initial=0
)


def distance_at(z):
    return np.interp(z, _REDSHIFTS, _DISTANCES)


def redshift_at(distance):
    return np.interp(distance, _DISTANCES, _REDSHIFTS)


def flux_limit_at(z, log_m50=LOG_M50):
    return log_m50 + 2 * np.log10(distance_at(z) * (1 + z))


def lumpy(rng, power=3000, length=8):
    """Return a log-normal density against distance, like that of galaxies in a wide cone."""
    distances = np.arange(1.0, 3000)
    bell = np.exp(-0.5 * (np.arange(-4 * length, 4 * length + 1) / (length / 2)) ** 2)
    noise = np.convolve(rng.standard_normal(len(distances)), bell / np.sqrt(bell @ bell), "same")
    volumes = 4 * np.pi * SKY_SHARE * distances**2 * 2 * length
    variances = np.log1p(np.minimum(power / volumes, 1))
    return lambda r: np.exp(np.interp(r, distances, np.sqrt(variances) * noise - variances / 2))


def _draw_cone(rng, n_objects, z_range, ln_phi, lowest, reach, density=None):
    """Return true log masses above `lowest`(z) − `reach`, their redshifts, and ln of the factor on
    `ln_phi`(m, z) that puts `n_objects` above `lowest`(z)."""
    edges = np.geomspace(*distance_at(z_range), 801)
    r = np.sqrt(edges[1:] * edges[:-1])[:, None]
    z = redshift_at(r)
    step = 0.005
    heights = np.arange(-reach - 0.02, 4.5, step) + step / 2
    volumes = 4 * np.pi / 3 * SKY_SHARE * np.diff(edges**3)[:, None]
    means = np.exp(ln_phi(lowest(z) + heights, z)) * volumes * step
    factor = n_objects / means[:, heights > 0].sum()
    if density:
        weights = density(r)
        means *= weights * means[:, heights > 0].sum() / (weights * means)[:, heights > 0].sum()
    cells = np.searchsorted(
        np.cumsum(means) / means.sum(), rng.random(rng.poisson(factor * means.sum()))
    )
    shell, column = np.divmod(cells, len(heights))
    distances = np.cbrt(rng.uniform(edges[shell] ** 3, edges[shell + 1] ** 3))
    log_mass = lowest(z[shell, 0]) + heights[column] + step * (rng.random(len(cells)) - 0.5)
    return log_mass, redshift_at(distances), np.log(factor)


def galaxies(
    rng,
    n_objects,
    *,
    z_range=(0.005, 0.05),
    stated_range=None,
    log_m50=LOG_M50,
    error=0.0,
    acts_on="observed_mass",
    width=0.0,
    clustered=False,
    mass_evolution=0.0,
    density_evolution=0.0,
    limit_too_low=0.0,
    fading=0.0,
    redshift_decimals=None,
    mass_decimals=None,
    model=None,
    **stated,
):
    """A flux-limited survey of a Schechter function. `stated` keys replace those of the catalogue.

    `error` is one size in dex or a range. log M★ and log φ★ evolve by so much for each unit of
    ln(1+z). Galaxies are lost near the limit if it is `fading`, over that many dex.
    """

    def ln_phi(m, z):
        x = 10 ** (m - 10 - mass_evolution * np.log1p(z))
        return (
            np.log(np.log(10)) - 0.3 * np.log(x) - x + np.log(10) * density_evolution * np.log1p(z)
        )

    blur = np.max(error) * (acts_on == "observed_mass") + width
    density = lumpy(rng) if clustered else None
    true, z, ln_factor = _draw_cone(
        rng, n_objects, z_range, ln_phi, lambda z: flux_limit_at(z, log_m50), 5.5 * blur, density
    )
    sigmas = rng.uniform(np.min(error), np.max(error), len(true))
    observed = true + sigmas * rng.standard_normal(len(true))
    heights = (observed if acts_on == "observed_mass" else true) - flux_limit_at(z, log_m50)
    seen = heights + width * rng.standard_normal(len(true)) > 0
    if fading:
        seen &= rng.random(len(true)) > 0.5 * np.exp(-np.abs(heights) / fading)

    data = {
        "mass": observed if mass_decimals is None else observed.round(mass_decimals),
        "z": z if redshift_decimals is None else z.round(redshift_decimals),
        "error": sigmas,
    }
    selection = {"type": "flux_limit", "log_m50": log_m50 - limit_too_low, "acts_on": acts_on}
    catalog = {
        "data": {name: column[seen] for name, column in data.items()},
        "mass": "mass",
        "mass_unit": "log10 Msun/h",
        "redshift": "z",
        "area": AREA,
        "z_range": list(stated_range or z_range),
        "selection": selection | ({"width": width} if width else {}),
        "mass_error": "error" if np.ndim(error) else error or None,
    }
    truth = {"log_mstar": 10, "alpha": -1.3, "log_phi_star": ln_factor / np.log(10)}
    return {"catalogs": [catalog | stated], "model": {"form": "schechter"} | (model or {})}, truth


def with_varying_errors(rng, survey, limit_too_low=0.0):
    """A `flux_mocks.Survey`, whose errors follow flux or distance."""
    catalog = survey.catalog(rng)
    catalog["selection"]["log_m50"] -= limit_too_low
    return {"catalogs": [catalog], "model": {"form": "schechter"}}, survey.truth


def clusters(
    rng, n_objects, *, true_range=(0.05, 0.5), mass_evolution=0.0, error=0.0, model=None, **stated
):
    """A cone that is complete above 10^13.5, where log H★ may evolve at a fixed A."""

    def ln_phi(m, z):
        return log_phi([TRUTH[0] + mass_evolution * np.log1p(z), *TRUTH[1:]], m)

    true, z, ln_factor = _draw_cone(
        rng, n_objects, true_range, ln_phi, lambda z: 13.5 + 0 * z, 5.5 * error
    )
    catalog = {
        "data": {"mass": true + error * rng.standard_normal(len(true)), "z": z},
        "mass": "mass",
        "mass_unit": "log10 Msun/h",
        "redshift": "z",
        "area": AREA,
        "z_range": list(true_range),
        "log_mmin": 13.5,
        "mass_error": error or None,
    }
    truth = dict(zip(NAMES, TRUTH + np.array([0, 0, 0, ln_factor]), strict=True))
    held = {"fixed": {"beta": truth.pop("beta")}}
    return {"catalogs": [catalog | stated], "model": held | (model or {})}, truth


def haloes(rng, n_objects, *, limit_too_low=0.0, fading=0.0, error=0.0, model=None, **stated):
    """A box above 10^12. Haloes are lost near the limit if it is `fading`, over that many dex."""
    volume = n_objects / number_density(TRUTH, 12)
    true = draw(TRUTH, volume, 12 - 5.5 * np.max(error), rng)
    sigmas = rng.uniform(np.min(error), np.max(error), len(true))
    observed = true + sigmas * rng.standard_normal(len(true))
    seen = observed > 12
    if fading:
        seen &= rng.random(len(true)) > 0.5 * special.erfc((observed - 12) / fading / np.sqrt(2))
    catalog = {
        "data": {"mass": observed[seen], "error": sigmas[seen]},
        "mass": "mass",
        "mass_unit": "log10 Msun/h",
        "volume": volume,
        "log_mmin": 12 - limit_too_low,
        "mass_error": "error" if np.ndim(error) else error or None,
    }
    return {"catalogs": [catalog | stated], "model": model}, dict(zip(NAMES, TRUTH, strict=True))


def with_cosmic_variance(rng):
    """The package's own mock of a box whose density varies with mass."""
    truth = dict(zip(NAMES, TRUTH.tolist(), strict=True))
    box = {"box_size": 250, "log_mmin": 12, "cosmic_variance": 0.05}
    data = _columns_of({"mass_function": truth, "box": box}, ["mass"], rng)
    return {"catalogs": [box | {"data": data, "mass": "mass"}]}, truth


def _columns_of(mock, names, rng):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mock.h5")
        mrpfit.mock(mock | {"seed": int(rng.integers(2**31))}, output=path)
        with h5py.File(path) as file:
            return {name: file[name][:] for name in names}


def groups(rng, area, *, deep=True, drawn=None, poorest_lost=0.0, **stated):
    """The package's own mock groups: a deep survey of fitted richness, or the paper's thin slice.

    `drawn` and `stated` keys replace those of the survey in the mock and in the fit.
    """
    survey = {"z_range": [0.07, 0.13], "area": area, "mag_limit": 20, "min_members": 5}
    fitted = survey | {"matched_to": GROUP_TRUTH}
    if deep:
        fitted = {"z_range": [0.03, 0.22], "area": area, "min_members": 5, "richness": "fit"}
        survey = fitted | {"light_cone": True, "richness": RICHNESS}
    mock = {"mass_function": GROUP_TRUTH, "h": 0.7, "survey": survey | (drawn or {})}
    names = ["mass", "multiplicity", "redshift"] if deep else ["mass", "multiplicity"]
    data = _columns_of(mock, names, rng)
    lost = (data["multiplicity"] == 5) & (rng.random(len(data["mass"])) < poorest_lost)
    catalog = {name: name for name in names} | {
        "data": {name: column[~lost] for name, column in data.items()},
        "survey": fitted | stated,
    }
    truth = dict(GROUP_TRUTH)
    model = {"fixed": {"beta": truth.pop("beta")}}
    return {"h": None if deep else 0.7, "catalogs": [catalog], "model": model}, truth
