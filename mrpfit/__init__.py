"""Fit the MRP halo mass function (Murray, Robotham & Power 2018) to halo catalogues."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrpfit.errors import InputError, OutputError
from mrpfit.version import __version__

if TYPE_CHECKING:
    from mrpfit.commands.digest import digest
    from mrpfit.commands.evaluate import evaluate
    from mrpfit.commands.fit import fit
    from mrpfit.commands.forecast import forecast
    from mrpfit.commands.inspect import inspect
    from mrpfit.commands.mock import mock
    from mrpfit.commands.params_from_cosmo import params_from_cosmo
    from mrpfit.commands.sample import sample
    from mrpfit.commands.smhm import smhm
    from mrpfit.engine.models.mrp import MRP
    from mrpfit.engine.numerics.gamma import log_upper_gamma, upper_gamma

__all__ = [
    "MRP",
    "InputError",
    "OutputError",
    "__version__",
    "digest",
    "evaluate",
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

# The module of each public name that is not a command. A command's is `mrpfit.commands.NAME`.
_MODULES = {
    "MRP": "mrpfit.engine.models.mrp",
    "log_upper_gamma": "mrpfit.engine.numerics.gamma",
    "upper_gamma": "mrpfit.engine.numerics.gamma",
}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that `mrpfit --help` does not wait for numpy."""
    if name not in __all__:
        raise AttributeError(f"module 'mrpfit' has no attribute {name!r}")
    module = import_module(_MODULES.get(name, f"mrpfit.commands.{name}"))
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
