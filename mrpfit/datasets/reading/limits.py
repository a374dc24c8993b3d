"""Settle a catalogue's volume and mass limits, from its config and its files.

Limits are on log10 mass. Masses, that of a particle too, and lengths are in Msun/h and Mpc/h, or in
Msun and Mpc under `units: physical`. `name` is what messages call the catalogue, and a function
that takes `warnings` appends its own to that list.
"""

import math
from collections.abc import Sequence

from mrpfit.catalogs.finders.catalog import Catalog
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.datasets.observation.mass_limits import limits_within_edges
from mrpfit.datasets.reading.columns import FittedMass
from mrpfit.datasets.reading.stated_sizes import StatedSizes
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

# Two limits are the same if they agree to this many dex.
SAME_LIMIT = 1e-9
# Two volumes are the same if they agree to this fraction.
_SAME_VOLUME = 1e-3

# The number of particles from which a finder is complete, for friends-of-friends masses and for
# others. Finders keep groups from about 20 or 32 particles, and that cut scatters into every other
# mass.
_COMPLETE_FOF = 20
_COMPLETE_PARTICLES = 50
# A limit this many particles too low gets no warning, since it admits no smaller halo.
_PARTICLE_SLACK = 0.5


def volume_keys(
    name: str, settings: CatalogSettings, stated: StatedSizes, warnings: list[Notice]
) -> dict[str, float | None]:
    """Return the changes to `box_size` and `volume`. The config's volume comes before the file's.

    `stated` is what the files state. Both keys are cleared if a light cone or a selection gives the
    volume.
    """
    if settings.area or (settings.selection and settings.selection.replaces_volume):
        return {"box_size": None, "volume": None}
    asked = settings.stated_volume
    if stated.shell_of_box:
        _check_shell_volume(name, asked, box_size=stated.shell_of_box)
        return {}
    if not asked:
        return {"box_size": stated.box_size} if stated.box_size else {"volume": stated.volume}
    if stated.volume and not math.isclose(asked, stated.volume, rel_tol=_SAME_VOLUME):
        message = f"{name} states a volume of {stated.volume:.6g}; the config's {asked:.6g} is used"
        warnings.append(Notice(Code.FILE_OVERRIDDEN, message))
    return {}


def _check_shell_volume(name: str, volume: float | None, box_size: float) -> None:
    """Refuse a shell of a light cone without a volume, or with that of its whole simulation."""
    if not volume or math.isclose(volume, box_size**3, rel_tol=_SAME_VOLUME):
        raise InputError(
            f"{name} is one shell of a light cone, and does not fill its simulation's box of "
            f"{box_size:g}; give the shell's own `volume`"
        )


def limits_within(
    name: str, settings: CatalogSettings, file_min: float | None, file_max: float | None
) -> dict[str, float | None]:
    """Return `log_mmin` and `log_mmax`: the config's, or else those of the haloes in a file.

    A limit of the config's that is wider than the file's is refused.

    Parameters
    ----------
    file_min, file_max : float or None
        The log10 masses between which a catalogue's files, or a saved digest, hold haloes. Each is
        None if it is not stated.
    """
    low = settings.log_mmin
    high = settings.log_mmax
    if low is not None and file_min is not None and file_min - low > SAME_LIMIT:
        raise _too_wide(name, "log_mmin", low, file_min)
    if high is not None and file_max is not None and high - file_max > SAME_LIMIT:
        raise _too_wide(name, "log_mmax", high, file_max)
    return {
        "log_mmin": file_min if low is None else low,
        "log_mmax": file_max if high is None else high,
    }


def _too_wide(name: str, key: str, asked: float, stated: float) -> InputError:
    """Return the error for a limit of the config's that lies beyond a file's.

    Parameters
    ----------
    key : str
        "log_mmin" or "log_mmax".
    asked, stated : float
        That limit on log10 mass, in the config and in the file.
    """
    return InputError(
        f"{name} holds only haloes with {key} = {stated:.6g}, so it cannot be "
        f"fitted with {key} = {asked:g}"
    )


def with_complete_masses(
    name: str,
    catalog: Catalog,
    settings: CatalogSettings,
    mass: FittedMass,
    particle_mass: float | None,
    warnings: list[Notice],
) -> CatalogSettings:
    """Return the settings with a `log_mmin` above which the catalogue is complete, if it is known.

    A limit that is set already stands, with a warning if it is too low. Nothing is done under a
    `selection`, which says itself which haloes are missing.

    Parameters
    ----------
    particle_mass : float or None
        The mass of one of the simulation's particles. With it, completeness is judged by the number
        of particles. Without, it is known only if the finder masks the masses of small haloes.
    """
    if settings.selection:
        return settings
    if particle_mass:
        log_mmin = _resolved_limit(name, catalog, settings.log_mmin, mass, particle_mass, warnings)
    elif mass.column in catalog.complete_above:
        log_complete = float(mass.scale.log_mass(catalog.complete_above[mass.column]))
        log_mmin = _unmasked_limit(name, settings.log_mmin, log_complete, warnings)
    else:
        return settings
    return settings.model_copy(update={"log_mmin": log_mmin})


def _resolved_limit(
    name: str,
    catalog: Catalog,
    log_mmin: float | None,
    mass: FittedMass,
    particle_mass: float,
    warnings: list[Notice],
) -> float:
    """Return `log_mmin`, or if it is None, the log mass from which haloes are well resolved.

    That is the mass of `catalog.usual_particles`, at which a fit starts by default, or of more if
    the finder is not yet complete there.
    """
    n_complete = _least_particles(catalog, mass)
    if log_mmin is None:
        n_start = max(catalog.usual_particles, n_complete)
        log_start = math.log10(n_start * particle_mass)
        message = (
            f"{name}: no log_mmin was given, so the fit starts at {n_start} particles "
            f"(log M = {log_start:.4f})"
        )
        warnings.append(Notice(Code.ASSUMED_LIMIT, message))
        return log_start

    if 10**log_mmin < (n_complete - _PARTICLE_SLACK) * particle_mass:
        message = (
            f"{name}: log_mmin is {10**log_mmin / particle_mass:.3g} particles, and the finder is "
            f"incomplete below about {n_complete}; "
            f"raise it to {math.log10(n_complete * particle_mass):.2f} or more"
        )
        warnings.append(Notice(Code.UNRESOLVED_LIMIT, message))
    return log_mmin


def _least_particles(catalog: Catalog, mass: FittedMass) -> int:
    """Return the number of particles from which a finder's mass is complete; 0 for other files."""
    if not catalog.from_finder:
        return 0
    usual = _COMPLETE_FOF if mass.definition == "fof" else _COMPLETE_PARTICLES
    return catalog.least_particles.get(mass.column, usual)


def _unmasked_limit(
    name: str, log_mmin: float | None, log_complete: float, warnings: list[Notice]
) -> float:
    """Return `log_mmin`, with a warning if it is too low; or if it is None, `log_complete`.

    A *masked* mass is one that the finder has left blank, as some do for small haloes.

    Parameters
    ----------
    log_mmin : float or None
        The lower limit on log10 mass, if one is set already.
    log_complete : float
        The log10 mass above which the finder masks no halo.
    """
    if log_mmin is None:
        message = (
            f"{name}: this mass is masked for small haloes, and complete only above log M = "
            f"{log_complete:.3f}, where the fit starts"
        )
        warnings.append(Notice(Code.ASSUMED_LIMIT, message))
        return log_complete

    if log_mmin < log_complete:
        message = (
            f"{name}: this mass is masked for small haloes, and complete only above log M = "
            f"{log_complete:.3f}; raise log_mmin"
        )
        warnings.append(Notice(Code.UNRESOLVED_LIMIT, message))
    return log_mmin


def within_steps(
    name: str, settings: CatalogSettings, edges: Sequence[float] | None
) -> CatalogSettings:
    """Return the settings with limits within the outer `edges` of a stepwise model, if any."""
    if not edges:
        return settings
    log_mmin, log_mmax = limits_within_edges(settings, edges)
    if log_mmin >= log_mmax:
        raise InputError(f"{name}: `model.edges` lie outside its mass limits")
    return settings.model_copy(update={"log_mmin": log_mmin, "log_mmax": log_mmax})
