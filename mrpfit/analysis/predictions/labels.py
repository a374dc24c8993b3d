"""The names by which `evaluate` tells its functions apart, if the user gives none."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mrpfit.functions.mass_function import MassFunction
from mrpfit.stored.file_names import SUMMARY_NAME
from mrpfit.stored.origin import Origin


def labels_of(functions: Sequence[MassFunction]) -> list[str]:
    """Return for each function the label that the user gave its data, or else its source's name.

    Labels that would be the same are made longer.
    """
    labels = [_label_of_data(function.origin) or _source_name(function) for function in functions]
    uses = Counter(labels)
    return [
        label if uses[label] == 1 else _longer_label(label, function, number)
        for number, (label, function) in enumerate(zip(labels, functions, strict=True), start=1)
    ]


def _longer_label(label: str, function: MassFunction, number: int) -> str:
    """Return a label that several functions share, with what tells this one apart.

    That is its source's name, or its `number` in the list if it came from no file. If the label is
    already its source's name, the file's path is returned instead.
    """
    path = function.origin.path
    if path is None:
        return f"{label} ({number})"
    source_name = _source_name(function)
    return str(path) if label == source_name else f"{label} ({source_name})"


def _source_name(function: MassFunction) -> str:
    """Return a name for where the function came from.

    It is the folder's name for a `summary.json`, and the stem of any other file. With no file, it
    is the title of the model, such as "MRP".
    """
    path = function.origin.path
    if path is None:
        return function.model.title
    return path.absolute().parent.name if path.name == SUMMARY_NAME else path.stem


def _label_of_data(origin: Origin) -> str | None:
    """Return the label of a fit's only data set, if the user chose it."""
    if len(origin.datasets) != 1:
        return None
    (entry,) = origin.datasets
    label = entry.get("label")
    # A default label starts with the name of the data's file.
    if label is None or label.startswith(Path(entry["path"]).name):
        return None
    return label
