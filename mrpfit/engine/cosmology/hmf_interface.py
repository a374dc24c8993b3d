"""Load hmf, and make the objects that mrpfit takes from it (Murray, Power & Robotham 2013).

hmf is optional and slow to import, so it is loaded on first use, and its objects are typed as
`Any`. It supplies the power spectrum, σ(M), the mass definitions, and most multiplicity functions.
All its quantities are in h units.

A *model* is a published multiplicity function f(σ). hmf calls the mass definition that it was
fitted for its *measured* one. That is `SOGeneric` if the model takes any spherical overdensity.
"""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.failures import EngineError, Fault
from mrpfit.errors import InputError

# hmf's grid of log10 masses in Msun/h: its ends, and its step.
_LIGHTEST = 2.0
_HEAVIEST = 17.5
_MASS_STEP = 0.02
# Its grid of wavenumbers: the step in ln k, and the greatest k in h/Mpc.
_LN_K_STEP = 0.01
_GREATEST_K = 1e5
# Today's temperature of the microwave background in K, and the effective number of neutrinos.
_CMB_TEMPERATURE = 2.7255
_N_NEUTRINOS = 3.046


@dataclass(frozen=True)
class Cosmology:
    """A flat ΛCDM cosmology, with its linear power spectrum.

    Attributes
    ----------
    omega_m, omega_b : float
        Today's densities of all matter and of baryons, over the critical density.
    sigma_8 : float
        Today's rms linear density in spheres of 8 Mpc/h.
    h : float
        H₀ over 100 km/s/Mpc.
    n_s : float
        The slope of the primordial spectrum.
    transfer : str
        hmf's name for the transfer function, such as CAMB or EH.
    """

    omega_m: float
    sigma_8: float
    h: float
    omega_b: float
    n_s: float
    transfer: str


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the warnings of hmf and of numpy within the block."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def import_hmf() -> Any:
    """Return the hmf module, or say how to install it."""
    try:
        with silenced():
            import hmf
    except ImportError as error:
        raise InputError(
            f"this needs hmf ({error}); install mrpfit with its `theory` extra: "
            "pip install 'mrpfit[theory]', or pip install '.[theory]' in a clone"
        ) from None
    return hmf


def hmf_models() -> dict[str, Any]:
    """Return hmf's classes of multiplicity function, by hmf's names for them."""
    return import_hmf().fitting_functions.FittingFunction.get_models()


def linear_theory(cosmology: Cosmology, z: float) -> Any:
    """Return an `hmf.MassFunction`, which gives P(k) and σ(M) at this redshift.

    The object is shared, so the next call may move it to another redshift.
    """
    theory = _cached_linear_theory(cosmology)
    theory.update(z=z)
    return theory


@lru_cache(maxsize=1)
def _cached_linear_theory(cosmology: Cosmology) -> Any:
    """Return an `hmf.MassFunction`, which is kept so that its transfer function is found once."""
    from astropy.cosmology import FlatLambdaCDM

    if cosmology.omega_b >= cosmology.omega_m:
        raise InputError("omega_b must be below omega_m")
    return import_hmf().MassFunction(
        Mmin=_LIGHTEST,
        Mmax=_HEAVIEST,
        dlog10m=_MASS_STEP,
        dlnk=_LN_K_STEP,
        lnk_max=math.log(_GREATEST_K),
        sigma_8=cosmology.sigma_8,
        n=cosmology.n_s,
        transfer_model=cosmology.transfer,
        transfer_params={"extrapolate_with_eh": True} if cosmology.transfer == "CAMB" else {},
        cosmo_model=FlatLambdaCDM(
            H0=100 * cosmology.h,
            Om0=cosmology.omega_m,
            Tcmb0=_CMB_TEMPERATURE,
            Neff=_N_NEUTRINOS,
            Ob0=cosmology.omega_b,
        ),
    )


def hmf_multiplicity(model_class: Any, theory: Any, definition: Any) -> Floats:
    """Return f(σ) from one of hmf's classes, at each mass of the grid `theory.m`.

    `theory` comes from `linear_theory`, and sets the redshift. `definition` is a mass definition.
    """
    function = model_class(
        m=theory.m,
        # hmf's own `nu` is this square, but its name does not promise that.
        nu2=(theory.delta_c / theory.sigma) ** 2,
        z=theory.z,
        mass_definition=definition,
        cosmo=theory.cosmo,
        delta_c=theory.delta_c,
        n_eff=theory.n_eff,
    )
    return function.fsigma


def _definitions() -> Any:
    """Return hmf's module of mass definitions, in whose names SO is spherical overdensity."""
    return import_hmf().halos.mass_definitions


def definition_200m() -> Any:
    """Return hmf's definition of spherical haloes at 200 times the mean density."""
    return _definitions().SOMean()


def default_definition(model_class: Any) -> Any:
    """Return the mass definition that a model was fitted for or prefers, or 200m if it has none."""
    definition = model_class.get_measured_mdef()
    if isinstance(definition, _definitions().SOGeneric):
        definition = definition.preferred
    return definition_200m() if definition is None else definition


def requested_definition(model_class: Any, model: str, overdensity: str) -> Any:
    """Return the mass definition named 200m, 500c, vir or the like, if the model holds for it.

    `model` is mrpfit's name for `model_class`.
    """
    measured = model_class.get_measured_mdef()
    requested = _parse_overdensity(overdensity)
    takes_any_overdensity = isinstance(measured, _definitions().SOGeneric)
    if takes_any_overdensity:
        return requested
    if measured is None:
        raise EngineError(
            f"{model} is for no particular mass; Tinker08 takes any overdensity", Fault.OVERDENSITY
        )
    if measured != requested:
        label = definition_label(model, measured)
        raise EngineError(
            f"{model} is for {label} masses; Tinker08 takes any overdensity", Fault.OVERDENSITY
        )
    return requested


def _parse_overdensity(overdensity: str) -> Any:
    """Return hmf's definition for vir, or for a number and then m (mean) or c (critical)."""
    definitions = _definitions()
    number, reference = re.findall(r"([\d.]*)(\w+)", overdensity)[0]
    if not number:
        return definitions.SOVirial()
    if reference == "m":
        return definitions.SOMean(overdensity=float(number))
    return definitions.SOCritical(overdensity=float(number))


def definition_label(model: str, definition: Any) -> str:
    """Return the name of the masses that a model describes, given hmf's definition of them.

    It is bound, fof, vir, or an overdensity such as 200m. `model` is mrpfit's name for the model.
    """
    # hmf calls these FoF masses, but they are SUBFIND's self-bound ones.
    if model == "AnguloBound":
        return "bound"
    kind = type(definition).__name__
    if kind == "FOF":
        return "fof"
    if kind == "SOVirial":
        return "vir"
    reference = "m" if kind == "SOMean" else "c"
    return f"{definition.params['overdensity']:g}{reference}"


def mean_overdensity(definition: Any, theory: Any, z: float) -> float:
    """Return the haloes' density over the mean density at z; NaN unless they are spherical."""
    if isinstance(definition, _definitions().SphericalOverdensity):
        return float(definition.halo_overdensity_mean(z, theory.cosmo))
    return math.nan
