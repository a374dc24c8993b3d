"""What `inspect` prints: what a file states, its masses or columns, and a config to start from."""

import yaml

from mrpfit.outputs.text.datasets import stated_values
from mrpfit.outputs.text.layout import Summary, aligned, decimals, number

# What to put for each key that the starter config may have to leave blank.
_HINTS = {
    "mass": "one of the columns above",
    "mass_unit": "such as Msun/h, 1e10 Msun/h or log10 Msun",
    "box_size": "the side of the box; or give `volume`",
    "volume": "the comoving volume of this shell of the light cone",
    "log_mmin": "log10 of the mass above which the catalogue is complete",
}
_MOST_PARTS = 8  # of a digest, that are listed
_YAML_WIDTH = 1000  # characters, so that a long path is not folded


def inspect_table(summary: Summary) -> str:
    """Return all that is printed for the summary of `inspect`."""
    lines = _file_lines(summary)
    if summary["masses"]:
        rows = _mass_rows(summary["masses"])
    elif summary["columns"]:
        rows = _column_rows(summary["columns"])
    else:
        return "\n".join([*lines, "  no haloes"])
    config = _config_with_hints(summary["starter_config"])
    return "\n".join([*lines, "", *aligned(rows), "", "# A config to start from:", config])


def _file_lines(summary: Summary) -> list[str]:
    """Return the path and the format, and below them anything that the file states."""
    heading = f"{summary['path']}: {summary['format']}"
    if summary["n_files"] > 1:
        heading += f", {summary['n_files']} files"
    facts = stated_values(summary)
    facts += [f"part {part}" for part in summary.get("parts", ())[:_MOST_PARTS]]
    if not facts:
        return [heading]
    units = summary["units"]
    return [heading, f"  {', '.join(facts)} ({units['mass']}, {units['length']})"]


def _mass_rows(masses: Summary) -> list[list[str]]:
    """Return headings, and a row for each definition of mass that the file has."""
    rows = [["mass", "hosts", "log min", "log max", "column"]]
    for name, mass in masses.items():
        lightest = decimals(mass["log_min"], 3)
        heaviest = decimals(mass["log_max"], 3)
        rows.append([name, f"{mass['n_halos']:,}", lightest, heaviest, mass.get("column", "")])
    return rows


def _column_rows(columns: list[Summary]) -> list[list[str]]:
    """Return headings, and a row for each column of a table that does not say which is the mass."""
    rows = [["column (over the first rows)", "min", "max", "unit", ""]]
    for column in columns:
        unit = column["unit"] or ""
        guess = "a mass?" if column["likely_mass"] else ""
        rows.append([column["name"], number(column["min"]), number(column["max"]), unit, guess])
    return rows


def _config_with_hints(config: Summary) -> str:
    """Return the config as YAML, with a comment in place of each value that the user must give."""
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, width=_YAML_WIDTH)
    for key, hint in _HINTS.items():
        text = text.replace(f"\n  {key}: null", f"\n  {key}:   # fill in: {hint}")
    return text.rstrip()
