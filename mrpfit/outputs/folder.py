"""An output folder: the command's files, then `config.yaml`, and `summary.json` last."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mrpfit.errors import InputError
from mrpfit.outputs.atomic import check_writable, write_files

_CONFIG_MARK = "# Resolved by mrpfit"


def plain(value: Any) -> Any:
    """Only what strict JSON can hold: numpy values become Python's, and NaN becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return str(value) if isinstance(value, str | Path) else value


def to_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(plain(summary), indent=2, allow_nan=False) + "\n"


def to_csv(columns: Mapping[str, Any]) -> bytes:
    """NaN and None become empty cells, and no text can pass for a spreadsheet's formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*plain(columns).values(), strict=True):
        writer.writerow(map(_csv_cell, row))
    return text.getvalue().encode()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return f"{value:.10g}" if isinstance(value, float) else value


def check_folder(folder: Path | None) -> None:
    """Refuse a folder that cannot be written, or whose `config.yaml` is the user's own."""
    if folder is None:
        return
    check_writable(folder)
    config = folder / "config.yaml"
    if config.is_file() and not config.read_bytes().startswith(_CONFIG_MARK.encode()):
        raise InputError(
            f"the results would replace {config}, which mrpfit did not write; "
            "choose another output folder"
        )


def write_folder(
    folder: Path,
    *,
    summary: Mapping[str, Any],
    config: Mapping[str, Any],
    files: Mapping[str, bytes],
    outdated: Iterable[str] = (),
) -> None:
    """`outdated` names files of an earlier run that would now contradict the summary."""
    header = f"{_CONFIG_MARK}. `mrpfit {summary['command']} config.yaml` repeats the run.\n"
    settings = plain(_absolute(config)) | {"output": "."}
    text = header + yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    told = to_json(summary).encode()
    same = _holds(folder / "summary.json", told)
    stale = [] if same else [folder / name for name in set(outdated) - set(files)]
    changed = {
        name: content
        for name, content in {**files, "config.yaml": text.encode()}.items()
        if not _holds(folder / name, content)
    }
    # The summary is written even if it is the same, so that Make sees it as new.
    write_files(folder, changed | {"summary.json": told})
    for path in stale:
        with suppress(OSError):
            path.unlink()


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False


def _absolute(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _absolute(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_absolute(item) for item in value]
    return os.path.abspath(value) if isinstance(value, Path) else value
