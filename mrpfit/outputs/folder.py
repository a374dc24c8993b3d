"""Writing a results folder, so that neither a crash nor a rival job loses anybody's file.

Every write takes these steps.

1. The large files are *drafted*: written under hidden names (`atomic.py`).
2. The run waits for its *turn*, during which no other changes the folder (`turns.py`).
3. It reads the folder's *record* of who wrote which files (`record.py`), called `earlier` here.
4. It refuses to replace an input, other than a config or a chain that mrpfit wrote. Without
   `--overwrite`, it also refuses to replace a file that mrpfit did not write (`guard.py`).
5. If it would destroy results that are not its to replace, it moves them aside (`conflicts.py`).
6. It confirms that it still has the turn, and *publishes* by renaming: first the new record, then
   the command's files, then `config.yaml`, and `summary.json` last.
7. It removes the earlier plots, tables and de-biased masses that the new summary outdates.

A checkpoint of a chain skips steps 4 and 7, is drafted within its turn, and writes no summary.

A *job* is a run as the record describes it. Two are equal if they have the same command, the same
settings and the same input data (`job.py`). In a folder with no results, its `command` is None.

A *default* folder is one that the user did not name, so other jobs may come to it by chance. A run
that finds that one of them has written there meanwhile leaves it, and goes on in a folder beside
it. A *repeat* is a run whose summary is in the folder already (`repeats.py`).

A file is *the user's* if the user has write-protected it, edited it, or copied it into the folder.
"""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mrpfit.config.common import CommandConfig
from mrpfit.errors import InputError, OutputError
from mrpfit.notices import Code, Notice
from mrpfit.outputs.aside import (
    DEFAULT_LABEL,
    new_side_folder,
    set_results_aside,
    side_folder_records,
)
from mrpfit.outputs.atomic import Content, check_writable, drafts_of, publish, reporting_failures
from mrpfit.outputs.config_file import StoredConfig, config_bytes
from mrpfit.outputs.conflicts import Conflict
from mrpfit.outputs.guard import Guard
from mrpfit.outputs.job import Job
from mrpfit.outputs.record import Record, checksum
from mrpfit.outputs.repeats import is_repeat, with_latest_warnings
from mrpfit.outputs.turns import confirm_turn, turn_in, written_meanwhile
from mrpfit.run_record import warn
from mrpfit.stored.file_names import (
    CHAIN_NAME,
    CONFIG_NAME,
    DEBIASED_NAME,
    FIT_TABLES,
    PLOT_NAME,
    RECORD_NAME,
    SUMMARY_NAME,
)
from mrpfit.stored.ownership import is_own_result, is_protected
from mrpfit.stored.serialise import to_json


@dataclass
class ResultsFolder:
    """Where one run writes.

    Attributes
    ----------
    requested : Path
        The folder that the user named, or the default one. The turn is always taken in this one.
    given_config : CommandConfig
        The settings as the user gave them.
    job : Job
        This run.
    guard : Guard
        It knows the run's inputs, and which files the run may replace.
    plot_names : tuple of str
        The files of the plots that such a run can draw, whether or not this one does.
    draws_plots : bool
        False under `--no-plots`.
    path : Path
        The folder in use. It is `requested`, unless another job has taken that default folder.
    config : CommandConfig
        The settings for `config.yaml`. They are completed from the data, once those are read.
    """

    requested: Path
    given_config: CommandConfig
    job: Job
    guard: Guard
    plot_names: tuple[str, ...]
    draws_plots: bool
    path: Path = field(init=False)
    config: CommandConfig = field(init=False)
    _token: Path = field(init=False)  # the file that exists while this run has the turn
    _has_written: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        self.path = self.requested
        self.config = self.given_config

    @property
    def is_default(self) -> bool:
        """Whether it is a default folder, which runs on other inputs may use too."""
        return self.given_config.output_is_default

    def check(self, names: Sequence[str]) -> None:
        """Fail before the work if these files, the config or the summary cannot be written."""
        check_writable(self.path)
        if self.path.is_dir():
            # Out of turn, a file that another run is moving could be taken for a foreign one.
            with turn_in(self.requested):
                self._refuse_files_in_the_way(names)

    def use_config(self, config: CommandConfig) -> None:
        """Take this config, completed from the data, as the one that the folder will record."""
        self.config = config
        self.job = self.job.with_inputs_of(config)

    @contextmanager
    def turn(self) -> Iterator[Record]:
        """Take the turn for the block, and yield the record of the folder in use.

        If another job has taken the default folder, `path` is changed first.
        """
        with turn_in(self.requested) as token, reporting_failures(self.path):
            self._token = token
            earlier = Record.of(self.path)
            if self.is_default and self._was_taken_meanwhile(earlier):
                self._give_way_to(earlier.job)
                earlier = Record.of(self.path)
            yield earlier

    def holds_other_inputs(self, earlier: Record) -> bool:
        """Return whether this is a default folder whose results came from other data."""
        if not self.is_default or earlier.job.command is None:
            return False
        # A job's `data` is a stamp of its inputs' content, or None if that is not known.
        same_content = earlier.job.data in (None, self.job.data)
        return not (same_content and earlier.job.reads_same_files_as(self.job))

    def accept_data_of(self, earlier: Record) -> None:
        """Take over the earlier job's stamp of the data, so that both count as of the same data.

        It is for a run that has found the folder's chain to be its own. The stamps may differ even
        so, if an input is a pipe, or a large file with a new time of modification.
        """
        self.job = replace(self.job, data=earlier.job.data or self.job.data)

    def side_folders_of_same_inputs(self) -> list[Path]:
        """Return the folders to which runs on these inputs have gone from a default folder."""
        if not self.is_default:
            return []
        records = side_folder_records(self.requested)
        return [record.folder for record in records if record.job.reads_same_files_as(self.job)]

    def write_chain(self, earlier: Record, chain: bytes) -> None:
        """Save a checkpoint. The caller must be inside `turn`, which gave it `earlier`."""
        at_risk = {CHAIN_NAME}
        if not self._has_written:
            # Earlier results that must be kept leave before their chain changes.
            at_risk.update(earlier.results())
        if self._keeps_users_config(earlier):
            at_risk.discard(CONFIG_NAME)

        with drafts_of(self.path, {CHAIN_NAME: chain}) as drafts:
            self._make_room(earlier, at_risk, repeated=False)
            closing_files = {}
            # If another job moves the unfinished chain, its config must go with it.
            if self.is_default and not os.path.lexists(self.path / CONFIG_NAME):
                closing_files[CONFIG_NAME] = self._config_bytes()
            self._publish(earlier, drafts, {CHAIN_NAME: checksum(chain)}, closing_files)

    def write(
        self, summary: Mapping[str, Any], config: CommandConfig, files: Mapping[str, Content]
    ) -> dict[str, Any]:
        """Write the summary, the completed config, and the command's other `files`, by name.

        The summary is returned as it was written, with any warnings that writing has added.
        """
        self.use_config(config)
        # The slow work is done before the turn, so that other runs need not wait for it.
        with drafts_of(self.path, files) as drafts:
            checksums = {name: checksum(draft) for name, draft in drafts.items()}
            with self.turn() as earlier:
                # A file may have appeared during the work.
                self._refuse_files_in_the_way([name for name in files if name not in FIT_TABLES])
                for name in self._leave_foreign_tables(files):
                    del checksums[name]
                self._replace_results(earlier, summary, drafts, checksums)
        return with_latest_warnings(summary)

    def _replace_results(
        self,
        earlier: Record,
        summary: Mapping[str, Any],
        drafts: Mapping[str, Path],
        checksums: Mapping[str, str],
    ) -> None:
        """Take steps 5 to 7, for the `summary`, the config, and the drafts that have `checksums`.

        `drafts` gives each file's hidden path by its final name. One with no checksum is left out.
        """
        config_file = self._config_to_write(earlier)
        repeated = is_repeat(with_latest_warnings(summary), earlier)
        new_checksums = {**checksums, **_checksums_of(config_file)}
        outdated = self._outdated_files(earlier, new_checksums, repeated=repeated)

        changing = {name for name, new in new_checksums.items() if not earlier.holds(name, new)}
        at_risk = changing | outdated
        if not repeated:
            at_risk.add(SUMMARY_NAME)
        moved_aside = self._make_room(earlier, at_risk, repeated=repeated)
        repeats_in_place = repeated and not moved_aside

        if repeats_in_place:
            # A repeat leaves alone the files that it would not change.
            needed_drafts = {name: drafts[name] for name in checksums if name in at_risk}
        else:
            needed_drafts = {name: drafts[name] for name in checksums}
            self._warn_of_stale_chain()

        # The summary is written even if it is the same, so that `make` sees it as new. If the
        # user has write-protected it, a repeat keeps its content byte for byte.
        if repeats_in_place and is_protected(self.path / SUMMARY_NAME):
            summary_bytes = (self.path / SUMMARY_NAME).read_bytes()
        else:
            summary_bytes = to_json(with_latest_warnings(summary)).encode()
        self._publish(
            earlier, needed_drafts, checksums, config_file | {SUMMARY_NAME: summary_bytes}
        )

        for name in outdated:
            with suppress(OSError):
                (self.path / name).unlink()

    def _publish(
        self,
        earlier: Record,
        drafts: Mapping[str, Path],
        checksums: Mapping[str, str],
        closing_files: Mapping[str, bytes],
    ) -> None:
        """Publish the new record, then the drafts, and then the `closing_files` in their order.

        `checksums` are those of the drafts, and of any file that a repeat leaves as it is.
        """
        record = earlier.after(self.job, {**checksums, **_checksums_of(closing_files)})
        small_files = {RECORD_NAME: record.to_bytes(), **closing_files}
        with drafts_of(self.path, small_files) as small_drafts:
            confirm_turn(self._token)
            record_draft = small_drafts.pop(RECORD_NAME)
            record_draft.replace(self.path / RECORD_NAME)
            for name, draft in {**drafts, **small_drafts}.items():
                publish(draft, self.path / name)
        self._has_written = True

    def _make_room(self, earlier: Record, at_risk: Collection[str], *, repeated: bool) -> bool:
        """Move the earlier results aside if this run may not replace them. Return whether it did.

        `at_risk` names the files that the run is about to change or remove.
        """
        same_command = earlier.job.command in (None, self.job.command)
        conflict = Conflict(
            other_command=None if same_command else str(earlier.job.command),
            users_files=sorted(name for name in at_risk if earlier.belongs_to_user(name)),
            other_inputs=not repeated and self.holds_other_inputs(earlier),
            overtaken=not repeated and self._was_taken_meanwhile(earlier),
        )
        # A label is a word for the name of the *side folder*, to which the results move.
        input_label = earlier.job.label_beside(self.job) or DEFAULT_LABEL
        if not conflict.exists:
            return False
        # The side folder gets the files `names`. Those `staying`, which are this run's inputs and a
        # chain of the same data, are copied and not moved.
        saved = conflict.files_to_keep(earlier, self.guard)
        if saved is None:  # No file would move, and none is the user's.
            return False

        confirm_turn(self._token)
        label = conflict.other_command or input_label
        target = set_results_aside(earlier, label, saved.names, saved.staying)
        warn(conflict.warning(self.path, target))
        return True

    def _was_taken_meanwhile(self, earlier: Record) -> bool:
        """Return whether a different job has written to the requested folder during this run."""
        if self.path != self.requested or earlier.job == self.job:
            return False
        return written_meanwhile(self.requested)

    def _give_way_to(self, holder: Job) -> None:
        """Leave the default folder to the job that has it, and go on in a folder beside it.

        If an equal job has gone to such a folder already, the two share that.
        """
        records = side_folder_records(self.requested)
        folders_of_this_job = [record.folder for record in records if record.job == self.job]
        if folders_of_this_job:
            self.path = folders_of_this_job[-1]
        else:
            self.path = new_side_folder(self.requested, self.job.label_beside(holder) or "job")
        message = (
            f"another job has taken {self.requested}, so this one writes to {self.path}; "
            "give each job its own -o"
        )
        warn(Notice(Code.RESULTS_MOVED, message))

    def _refuse_files_in_the_way(self, names: Sequence[str]) -> None:
        """Raise an error if the config, the summary or any of these files may not be replaced."""
        for name in dict.fromkeys([CONFIG_NAME, SUMMARY_NAME, *names]):
            self.guard.check(self.path / name)

    def _leave_foreign_tables(self, names: Collection[str]) -> list[str]:
        """Warn of each of a fit's tables whose place someone's file holds, and return their names.

        Unlike any other file in the way, such a one does not stop the run.
        """
        foreign = []
        for name in FIT_TABLES:
            if name not in names:
                continue
            try:
                self.guard.check(self.path / name)
            except (InputError, OutputError):
                foreign.append(name)
                message = (
                    f"{name} in the results folder is not mrpfit's, so it is left, and that "
                    "table is not written; move it"
                )
                warn(Notice(Code.FILE_KEPT, message))
        return foreign

    def _keeps_users_config(self, earlier: Record) -> bool:
        """Return whether `config.yaml` stays, as both this run's input and the user's."""
        is_input = self.guard.is_input(self.path / CONFIG_NAME)
        return is_input and earlier.belongs_to_user(CONFIG_NAME)

    def _config_to_write(self, earlier: Record) -> dict[str, bytes]:
        """Return `config.yaml` by its name, or nothing if the user's own stays in place.

        There is a warning if one that stays lacks settings that flags have added.
        """
        if not self._keeps_users_config(earlier):
            return {CONFIG_NAME: self._config_bytes()}
        # The file's settings and this run's are compared as each would be written in this folder.
        # `renamed` maps the old paths of inputs to their new ones, and here none has moved.
        on_disk = StoredConfig.in_folder(self.path)
        as_run = replace(on_disk, settings=self.given_config)
        if on_disk.bytes_for(self.path, renamed={}) != as_run.bytes_for(self.path, renamed={}):
            message = (
                f"{self.path / CONFIG_NAME} is yours, so it is left, and lacks the settings "
                "that were given beside it; add them to it, so that it repeats this run"
            )
            warn(Notice(Code.FILE_KEPT, message))
        return {}

    def _config_bytes(self) -> bytes:
        """Return this run's `config.yaml`. In a default folder, it names the user's config file."""
        origin = self.given_config.origin if self.is_default else None
        return config_bytes(str(self.job.command), self.config.model_dump(), self.path, origin)

    def _outdated_files(
        self, earlier: Record, written: Collection[str], *, repeated: bool
    ) -> set[str]:
        """Return the earlier plots, tables and de-biased masses that the new summary outdates.

        They are those that are neither `written` again nor inputs. A repeat outdates none of its
        own plots, even under `--no-plots`. De-biased masses are outdated only by a `fit` or a
        `sample` that is no repeat.
        """
        still_valid = set(written)
        if repeated:
            still_valid.update(self.plot_names)
        outdates_masses = self.job.command in ("fit", "sample") and not repeated

        outdated = set()
        for name in earlier.results():
            if name in still_valid:
                continue
            is_table_or_plot = name in FIT_TABLES or PLOT_NAME.fullmatch(name)
            is_old_masses = outdates_masses and DEBIASED_NAME.fullmatch(name)
            if (is_table_or_plot or is_old_masses) and not self.guard.is_input(self.path / name):
                outdated.add(name)
        return outdated

    def _warn_of_stale_chain(self) -> None:
        """Warn if a chain will lie beside the summary of a command other than `sample`."""
        if self.job.command != "sample" and is_own_result(self.path / CHAIN_NAME):
            message = (
                f"{self.path / CHAIN_NAME} belongs to an earlier run of `sample`, not to the "
                "new summary; it is kept, and that command makes its summary and plots again"
            )
            warn(Notice(Code.STALE_CHAIN, message))


def _checksums_of(files: Mapping[str, bytes]) -> dict[str, str]:
    """Return the checksum of each file's content, by its name."""
    return {name: checksum(content) for name, content in files.items()}
