"""The result of a command that fits no data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mrpfit.config.common import CommandConfig
from mrpfit.notices import Notice


@dataclass(frozen=True)
class CommandFindings:
    """What `evaluate`, `forecast`, `smhm` or `params-from-cosmo` found.

    Attributes
    ----------
    config : CommandConfig
        It is resolved: it holds all that was taken from files or defaults.
    entries : dict
        The summary's keys that are particular to the command (docs/outputs.md).
    warnings : sequence of Notice
    status : str
        "ok", "unconstrained" or "not_converged".
    """

    config: CommandConfig
    entries: dict[str, Any]
    warnings: Sequence[Notice]
    status: str = "ok"
