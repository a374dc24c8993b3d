"""Press–Schechter-type mass functions from hmf (Murray, Power & Robotham 2013), in h units."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from mrpfit.engine.cosmology.cone_variance import ConeShape, cone_density_rms
from mrpfit.engine.cosmology.model_checks import model_warnings
from mrpfit.engine.cosmology.multiplicity import CORRECTED, Halos
from mrpfit.engine.cosmology.tinker10 import bias
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.errors import InputError, listing, nearest
from mrpfit.notices import Notice
from mrpfit.run_record import note_library

# hmf's own Behroozi class has changed its base model between versions and converts h the wrong
# way, so the correction is applied here, to Tinker08.
_BEHROOZI = "Behroozi13"
_ALIASES = {"Warren06": "Warren", "Ishiyama15": "Ishiyama", _BEHROOZI: "Tinker08"}
_LIGHTEST, _HEAVIEST, _STEP = 2.0, 17.5, 0.02


@dataclass(frozen=True)
class Cosmology:
    """Flat ΛCDM."""

    omega_m: float
    sigma_8: float
    h: float
    omega_b: float
    n_s: float
    transfer: str


@dataclass(frozen=True)
class TheoryCurve:
    """ln dn/dlog10 M and σ(M) on a fine grid of log mass."""

    log_mass: Floats
    ln_density: Floats
    sigma: Floats
    mass_definition: str
    warnings: tuple[Notice, ...] = ()

    def at(self, log_mass: Floats) -> Floats:
        return CubicSpline(self.log_mass, self.ln_density)(log_mass)

    def mass_at(self, sigma: float) -> float:
        """Infinite beyond the grid."""
        return float(np.interp(-sigma, -self.sigma, self.log_mass, left=-np.inf, right=np.inf))

    @property
    def log_ht(self) -> float:
        """Where a logarithmic bin holds the most matter; NaN if that is off the grid."""
        held = CubicSpline(self.log_mass, self.ln_density + LN10 * self.log_mass)
        turns = held.derivative().roots(extrapolate=False)
        return float(turns[held(turns).argmax()]) if len(turns) else math.nan


def import_hmf() -> Any:
    try:
        with _quiet():
            import hmf
    except ImportError as error:
        raise InputError(
            f"this needs hmf ({error}); install mrpfit with its `theory` extra: "
            "pip install 'mrpfit[theory]', or pip install '.[theory]' in a clone"
        ) from None
    return hmf


def model_name(name: str) -> str:
    """The name as mrpfit spells it."""
    known = [*import_hmf().fitting_functions.FittingFunction.get_models()]
    known = sorted({*_ALIASES, *known} - {"Behroozi", "Warren", "Ishiyama"})
    spellings = {model.casefold(): model for model in known}
    spellings |= {alias.rstrip("0123456789").casefold(): alias for alias in _ALIASES}
    if name.casefold() not in spellings:
        close = nearest(name, known)
        hint = f"did you mean {close}?" if close else f"use one of: {listing(known)}"
        raise EngineError(f"no mass function is named {name[:40]!r}; {hint}", Fault.THEORY_MODEL)
    return spellings[name.casefold()]


def theory_curve(
    cosmology: Cosmology, z: float, model: str, overdensity: str | None
) -> TheoryCurve:
    """Return a model's dn/dlog10 M = ln 10 f(σ) (ρ_m/M) |d ln σ/d ln M|, in h units.

    `overdensity` is such as 200m, 500c or vir; without it, the model's own definition is used.
    """
    hmf = import_hmf()
    note_library("hmf")
    if cosmology.transfer == "CAMB":
        note_library("camb")
    fitting = hmf.fitting_functions.FittingFunction.get_models()[_ALIASES.get(model, model)]
    definition = _definition(hmf, fitting, model, overdensity)
    label = _label(model, definition)
    with _quiet():
        source = _source(cosmology, z)
        delta = math.nan
        if isinstance(definition, hmf.halos.mass_definitions.SphericalOverdensity):
            delta = float(definition.halo_overdensity_mean(z, source.cosmo))
        halos = Halos(source.m, source.sigma, z, cosmology.omega_m, cosmology.h, delta)
        doubts = model_warnings(model, label, halos)
        if model in CORRECTED:
            multiplicity = CORRECTED[model](halos)
        else:
            multiplicity = _hmf_multiplicity(fitting, source, definition)
        log_mass = np.log10(halos.mass)
        slope = CubicSpline(log_mass, np.log10(halos.sigma))(log_mass, 1)
        density = LN10 * multiplicity * source.mean_density0 * np.abs(slope) / halos.mass
    usable = np.logical_and.accumulate(density > 1e-250)
    if usable.sum() < 10:
        raise InputError(f"{model} gives no haloes at z = {z:g} for this mass definition")
    log_mass = log_mass[usable]
    density = density[usable]
    if model == _BEHROOZI:
        density = _behroozi(log_mass, density, z, cosmology.h)
    return TheoryCurve(log_mass, np.log(density), halos.sigma[usable], label, tuple(doubts))


def _hmf_multiplicity(fitting: Any, source: Any, definition: Any) -> Floats:
    """Return f(σ) from one of hmf's classes, at the masses and redshift of `source`."""
    function = fitting(
        m=source.m,
        # hmf's own `nu` is this square, but its name does not promise that.
        nu2=(source.delta_c / source.sigma) ** 2,
        z=source.z,
        mass_definition=definition,
        cosmo=source.cosmo,
        delta_c=source.delta_c,
        n_eff=source.n_eff,
    )
    return function.fsigma


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@lru_cache(maxsize=1)
def _spectrum(cosmology: Cosmology) -> Any:
    from astropy.cosmology import FlatLambdaCDM

    if cosmology.omega_b >= cosmology.omega_m:
        raise InputError("omega_b must be below omega_m")
    return import_hmf().MassFunction(
        Mmin=_LIGHTEST,
        Mmax=_HEAVIEST,
        dlog10m=_STEP,
        dlnk=0.01,
        lnk_max=math.log(1e5),
        sigma_8=cosmology.sigma_8,
        n=cosmology.n_s,
        transfer_model=cosmology.transfer,
        transfer_params={"extrapolate_with_eh": True} if cosmology.transfer == "CAMB" else {},
        cosmo_model=FlatLambdaCDM(
            100 * cosmology.h, cosmology.omega_m, Tcmb0=2.7255, Neff=3.046, Ob0=cosmology.omega_b
        ),
    )


def _source(cosmology: Cosmology, z: float) -> Any:
    source = _spectrum(cosmology)
    source.update(z=z)
    return source


def _definition(hmf: Any, fitting: Any, model: str, overdensity: str | None) -> Any:
    kinds, measured = hmf.halos.mass_definitions, fitting.get_measured_mdef()
    generic = isinstance(measured, kinds.SOGeneric)
    if overdensity is None:
        own = measured.preferred if generic and model != _BEHROOZI else measured
        return kinds.SOMean() if own is None or model == _BEHROOZI else own
    number, kind = re.findall(r"([\d.]*)(\w+)", overdensity)[0]
    wanted = kinds.SOVirial()
    if number:
        wanted = (kinds.SOMean if kind == "m" else kinds.SOCritical)(overdensity=float(number))
    if not generic and (measured is None or measured != wanted):
        own = "no particular mass" if measured is None else f"{_label(model, measured)} masses"
        raise EngineError(
            f"{model} is for {own}; Tinker08 takes any overdensity", Fault.OVERDENSITY
        )
    return wanted


def _label(model: str, definition: Any) -> str:
    """Return the name of the masses that a model describes, given hmf's definition of them."""
    # hmf calls these FoF masses, but they are SUBFIND's self-bound ones.
    if model == "AnguloBound":
        return "bound"
    kind = type(definition).__name__
    if kind == "FOF":
        return "fof"
    if kind == "SOVirial":
        return "vir"
    return f"{definition.params['overdensity']:g}{'m' if kind == 'SOMean' else 'c'}"


def _behroozi(log_mass: Floats, density: Floats, z: float, h: float) -> Floats:
    """Behroozi, Wechsler & Conroy (2013), App. G: n(>M) is raised by 10^θ, with M in Msun."""
    a = 1 / (1 + z)
    power = 0.5 / (1 + math.exp(6.5 * a))
    theta = 0.144 / (1 + math.exp(14.79 * (a - 0.213))) * (10 ** (log_mass - 11.5) / h) ** power
    # Exact for a density that is exponential within each step.
    steps = np.diff(log_mass) * np.diff(density) / np.diff(np.log(density))
    above = np.r_[steps[::-1].cumsum()[::-1], 0]
    return 10**theta * (density - above * LN10**2 * power * theta)


def count_fluctuation(
    cosmology: Cosmology, z: float, shape: float | ConeShape
) -> tuple[Floats, Floats]:
    """Log masses, and halo bias times the rms density in a cone, or in a sphere of some volume.

    The bias is that of Tinker et al. (2010), at 200 times the mean density.
    """
    with _quiet():
        source = _source(cosmology, z)
        if isinstance(shape, ConeShape):
            density_rms = cone_density_rms(shape, source.k, source.power)
        else:
            radius = (3 * shape / (4 * math.pi)) ** (1 / 3)
            density_rms = float(source.normalised_filter.sigma(np.array([radius]))[0])
        nu = source.delta_c / source.sigma
    return np.log10(source.m), bias(nu, overdensity=200) * density_rms
