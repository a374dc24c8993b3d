"""The warnings that writing adds to a summary, and telling a repeated run in spite of them.

A run is a *repeat* if its folder holds its summary already. A *passing* warning tells of what a run
met in its folder, such as earlier results that it moved. A repeat does not meet those again, so two
summaries that differ only in passing warnings count as the same.
"""

import json
from collections.abc import Mapping
from typing import Any

from mrpfit.notices import Code, warning_entries
from mrpfit.outputs.record import Record, checksum
from mrpfit.run_record import current_record
from mrpfit.stored.file_names import SUMMARY_NAME
from mrpfit.stored.serialise import to_json

_PASSING_WARNINGS = (Code.RESULTS_MOVED, Code.STALE_CHAIN)


def with_latest_warnings(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the summary with every warning that the run has given so far."""
    return {**summary, **warning_entries(current_record().warnings)}


def is_repeat(summary: Mapping[str, Any], earlier: Record) -> bool:
    """Return whether the folder holds this very summary, unedited, but for passing warnings.

    `earlier` is the record of the files that mrpfit wrote in the folder, with their checksums.
    """
    if earlier.holds(SUMMARY_NAME, checksum(to_json(summary).encode())):
        return True
    if not earlier.is_as_written(SUMMARY_NAME):
        return False
    stored = json.loads((earlier.folder / SUMMARY_NAME).read_bytes())
    return _lasting_part(stored) == _lasting_part(summary)


def _lasting_part(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the summary for comparison, with its lasting warnings as (code, message) pairs."""
    codes = summary.get("warning_codes", ())
    messages = summary.get("warnings", ())
    warnings = zip(codes, messages, strict=False)
    lasting = [(code, message) for code, message in warnings if code not in _PASSING_WARNINGS]
    return {**summary, "warnings": lasting, "warning_codes": None}
