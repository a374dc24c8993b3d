"""What every subcommand does around its job: settings in, messages and exit status out."""

import json
import logging
import re
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mrpfit.cli.options import CATALOG_KEYS
from mrpfit.errors import InputError, OutputError

if TYPE_CHECKING:
    from mrpfit.config.load import Config
    from mrpfit.jobs.result import Result

FAILED, BAD_INPUT, UNTRUSTED = 1, 2, 3
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# Flags that steer the run; every other flag sets the config key of its name.
_RUN_FLAGS = {"assignments", "as_json", "quiet", "check", "no_plots", "workers", "mpi"}


def _say(text: str, *, err: bool) -> None:
    """Names from users' files cannot steer the terminal, or fail in a narrow locale."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "ascii"
    safe = _CONTROL_CHARACTERS.sub("?", text).encode(encoding, "replace").decode(encoding)
    click.echo(safe, err=err)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say("warning: " * (record.levelno >= logging.WARNING) + record.getMessage(), err=True)


def _terminate(number: int, frame: object) -> None:
    # Unwinding, rather than dying, removes half-written files.
    sys.exit(128 + number)


@contextmanager
def messages(*, quiet: bool) -> Iterator[None]:
    """Send the log to standard error, and turn known failures into one line and a status."""
    log, handler = logging.getLogger("mrpfit"), _Messages()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    except (InputError, OutputError) as error:
        _say(f"error: {error}", err=True)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous)
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)


def settings_from(kind: type["Config"], source: str | None, flags: dict[str, Any]) -> "Config":
    from mrpfit.config.load import load, parse_assignment

    overrides = dict(map(parse_assignment, flags["assignments"]))
    given = {
        key: value for key, value in flags.items() if key not in _RUN_FLAGS and value is not None
    }
    for key, value in given.items():
        overrides[f"catalogs.0.{key}" if key in CATALOG_KEYS else key.replace("__", ".")] = value
    for key, other in (("box_size", "volume"), ("volume", "box_size")):
        if key in given and other not in given:
            overrides[f"catalogs.0.{other}"] = None
    config = load(kind, source, overrides)
    for key in given.keys() & CATALOG_KEYS.keys():
        if len(getattr(config, "catalogs", ())) > 1:
            raise InputError(
                f"--{key.replace('_', '-')} is for a single catalogue, and {source} has several; "
                f"use --set catalogs.0.{key}=VALUE"
            )
    if config.output is None and "no_plots" in flags:
        name = re.sub(r"[^\w.-]+", "", Path(source or "").stem)
        folder = "-".join(filter(None, [name, click.get_current_context().command.name]))
        config = config.model_copy(update={"output": Path("results", folder)})
    return config


def run(
    kind: type["Config"],
    source: str | None,
    flags: dict[str, Any],
    *,
    check: Callable[["Config"], object],
    job: Callable[..., "Result"],
) -> None:
    with messages(quiet=flags["quiet"]), _readers(flags) as arguments:
        if arguments is None:
            return
        config = settings_from(kind, source, flags)
        if flags["check"]:
            check(config)
            if flags["as_json"]:
                click.echo(json.dumps({"status": "ok"}))
            logging.getLogger("mrpfit").info("the config and its inputs are valid")
            return
        if "no_plots" in flags:
            arguments["plots"] = not flags["no_plots"]
        report(job(config, **arguments), as_json=flags["as_json"], quiet=flags["quiet"])


@contextmanager
def _readers(flags: dict[str, Any]) -> Iterator[dict[str, Any] | None]:
    """The job's `workers` argument, if it has one. None on an MPI rank whose work is done."""
    if not flags.get("mpi"):
        yield {"workers": flags["workers"]} if "workers" in flags else {}
        return
    from mrpfit.jobs.ranks import mpi_ranks

    with mpi_ranks() as ranks:
        if ranks and flags["workers"]:
            raise InputError("give --mpi or --workers, not both; start one rank for each core")
        yield {"workers": ranks} if ranks else None


def report(result: "Result", *, as_json: bool, quiet: bool = False) -> None:
    if as_json:
        click.echo(result.to_json(), nl=False)
    elif not quiet:
        _say(result.table, err=False)
    if result.output is not None:
        logging.getLogger("mrpfit").info(f"results are in {result.output}")
    if result.status != "ok":
        sys.exit(UNTRUSTED)
