"""Fit the MRP halo mass function (Murray, Robotham & Power 2018) to halo catalogues."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrpfit.errors import InputError, OutputError
from mrpfit.version import __version__

if TYPE_CHECKING:
    from mrpfit.engine.gamma import log_upper_gamma, upper_gamma
    from mrpfit.engine.mrp import MRP
    from mrpfit.jobs.cosmo import params_from_cosmo
    from mrpfit.jobs.digest import digest
    from mrpfit.jobs.fit import fit
    from mrpfit.jobs.forecast import forecast
    from mrpfit.jobs.inspect import inspect
    from mrpfit.jobs.mock import mock
    from mrpfit.jobs.sample import sample
    from mrpfit.jobs.smhm import smhm

__all__ = [
    "MRP",
    "InputError",
    "OutputError",
    "__version__",
    "digest",
    "fit",
    "forecast",
    "inspect",
    "log_upper_gamma",
    "mock",
    "params_from_cosmo",
    "sample",
    "smhm",
    "upper_gamma",
]

# Loaded on first use, so that `mrpfit --help` does not wait for numpy.
_HOMES = {
    "MRP": "engine.mrp",
    "digest": "jobs.digest",
    "fit": "jobs.fit",
    "forecast": "jobs.forecast",
    "inspect": "jobs.inspect",
    "log_upper_gamma": "engine.gamma",
    "mock": "jobs.mock",
    "params_from_cosmo": "jobs.cosmo",
    "sample": "jobs.sample",
    "smhm": "jobs.smhm",
    "upper_gamma": "engine.gamma",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mrpfit' has no attribute {name!r}")
    return getattr(import_module(f"mrpfit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
