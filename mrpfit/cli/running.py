"""What a subcommand with a config does around its work: settings in, messages and status out.

The work itself is in `mrpfit/commands/NAME.py`, which has two functions. `NAME(config, …)` does it.
`check(config, …)` only validates, for `--check`, and its annotation of `config` tells which class
of settings the command takes.

`flags` holds the value of each of the subcommand's flags, under click's name for it. A flag that
the subcommand does not have is absent.
"""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, get_type_hints

from mrpfit.cli.settings import default_folder, settings_from, subcommand_name
from mrpfit.cli.terminal import UNTRUSTED, fail, messages, show
from mrpfit.errors import InputError, OutputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.outputs.turns import watch
from mrpfit.progress import log
from mrpfit.run_record import current_record, recording, warn
from mrpfit.scheduler import launched_tasks

if TYPE_CHECKING:
    from mrpfit.config.common import CommandConfig, WarningPolicy
    from mrpfit.outputs.result import Result


def run(source: str | None, flags: dict[str, Any]) -> None:
    """Run the current subcommand, on the config or catalogue at the path `source`, if any."""
    with messages(quiet=flags["quiet"]), recording(), _workers_keyword(flags) as workers_keyword:
        if workers_keyword is None:
            return
        # Note the state of the default results folder, to tell later if another run has written to
        # it. That could happen even during the slow imports, so this comes before them.
        watch(default_folder(source))
        name = subcommand_name().replace("-", "_")
        module = import_module(f"mrpfit.commands.{name}")
        _warn_of_other_tasks(flags)
        config = settings_from(get_type_hints(module.check)["config"], source, flags)

        if flags["check"]:
            _check_only(module.check, config, flags)
        else:
            keywords = workers_keyword | _shared_keywords(flags)
            if "force" in flags:
                keywords["force"] = flags["force"]
            result = getattr(module, name)(config, **keywords)
            show_result(result, as_json=flags["as_json"], quiet=flags["quiet"])
        if flags["strict"]:
            exit_on_warnings(config)


def show_result(result: "Result", *, as_json: bool, quiet: bool = False) -> None:
    """Print the summary or the table, and where the results are. Exit if they are not trusted."""
    try:
        if as_json:
            show(result.to_json().rstrip())
        elif not quiet:
            show(result.table)
    except OutputError as error:
        if result.output is None:
            raise
        raise OutputError(f"{error}. The results are in {result.output}") from None
    if result.output is not None:
        log.info(f"results are in {result.output}")
    if result.status != "ok":
        sys.exit(UNTRUSTED)


def exit_on_warnings(policy: "WarningPolicy") -> None:
    """End the program as untrusted if the run gave a warning that the config does not accept."""
    codes = dict.fromkeys(warning.code.value for warning in current_record().warnings)
    accepted = policy.accept_warnings or ()
    refused = [code for code in codes if code not in accepted]
    if refused:
        fail(
            f"--strict does not accept {listing(refused)}; mend the cause, or list the code "
            "under `accept_warnings`",
            UNTRUSTED,
        )


def _shared_keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments that both a command and its `check` take."""
    keywords = {name: value for name, value in flags.items() if name in ("overwrite", "part")}
    if "no_plots" in flags:
        keywords["plots"] = not flags["no_plots"]
    return keywords


def _check_only(
    check: Callable[..., object], config: "CommandConfig", flags: dict[str, Any]
) -> None:
    """Call a command's `check`, and say so if it raises nothing."""
    from mrpfit.config.advice import naming_keys

    with naming_keys():
        check(config, **_shared_keywords(flags))
    if flags["as_json"]:
        show(json.dumps({"status": "ok"}))
    log.info("the config and its inputs are valid")


def _warn_of_other_tasks(flags: dict[str, Any]) -> None:
    """Warn if mpiexec or srun has started several copies of a run that does not share its work."""
    _, n_parts = flags.get("part", (1, 1))  # `--part K/N` reads the Kth of N shares
    if flags.get("mpi") or n_parts > 1:
        return
    n_tasks = launched_tasks()
    if n_tasks == 1:
        return
    if "mpi" in flags:
        message = (
            f"the launcher started {n_tasks} tasks, and each does the whole job and writes its "
            "output; add --mpi to share one job, or give each task its own -o"
        )
    else:
        message = (
            f"the launcher started {n_tasks} tasks, and each does the whole job and writes its "
            "output; start one, since it takes no --mpi, or give each task its own -o"
        )
    warn(Notice(Code.OTHER_TASKS, message))


@contextmanager
def _workers_keyword(flags: dict[str, Any]) -> Iterator[dict[str, Any] | None]:
    """Yield the command's `workers` argument as a dict, which is empty if it takes none.

    Under `--mpi` the workers are the ranks. Only the first rank runs the command. The others read
    for it, and None is yielded to them once that is done.
    """
    if not flags.get("mpi"):
        yield {"workers": flags["workers"]} if "workers" in flags else {}
        return
    from mrpfit.datasets.reading.mpi import mpi_ranks

    with mpi_ranks() as ranks:
        if ranks and flags["workers"]:
            raise InputError("give --mpi or --workers, not both; start one rank for each core")
        yield {"workers": ranks} if ranks else None
