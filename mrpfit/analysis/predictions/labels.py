"""The names by which `evaluate` tells its functions apart, if the user gives none."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mrpfit.functions.mass_function import MassFunction
from mrpfit.stored.ownership import SUMMARY_NAME
from mrpfit.stored.summary_file import Origin


def labels_of(functions: Sequence[MassFunction]) -> list[str]:
    """Return for each the label that the user gave its data, or else the name of its folder.

    One that was never saved is named for its form. Labels that would be the same are made longer.
    """
    places = [_place(function) for function in functions]
    labels = [
        _label_of_data(function.origin) or place
        for function, place in zip(functions, places, strict=True)
    ]
    uses = Counter(labels)
    for index, (function, place) in enumerate(zip(functions, places, strict=True)):
        label, path = labels[index], function.origin.path
        if uses[label] == 1:
            continue
        if path is None:
            labels[index] = f"{label} ({index + 1})"
        else:
            labels[index] = str(path) if label == place else f"{label} ({place})"
    return labels


def _place(function: MassFunction) -> str:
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
    return None if label is None or label.startswith(Path(entry["path"]).name) else label
