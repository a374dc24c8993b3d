"""`mrpfit example`: working configs, and the schemas of all configs."""

import json
import re
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import get_type_hints

from mrpfit.errors import InputError, listing, nearest

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, and a clone beside it.
_FOLDER = next(
    (each for each in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if each.is_dir()),
    _PACKAGE,
)
_FOR_COMMAND = {
    "mock": "mock_large_box",
    "fit": "fit_box",
    "digest": "fit_box",
    "inspect": "fit_box",
    "sample": "fit_box",
    "evaluate": "evaluate_box",
    "forecast": "forecast_truncation",
    "params-from-cosmo": "cosmo_redshifts",
    "smhm": "smhm",
}


def example(name: str | None) -> str:
    """One config with its paths in the working folder, or a list of them all."""
    files = {path.stem: path for kind in ("*.yaml", "*.csv") for path in sorted(_FOLDER.glob(kind))}
    if name is None:
        rows = [
            f"{stem:<22}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}"
            for stem, path in files.items()
        ]
        return "\n".join(
            [
                *rows,
                "",
                "Print one with `mrpfit example NAME`. A subcommand's name gives its simplest.",
            ]
        )
    stem = _FOR_COMMAND.get(name, name.removesuffix(".yaml").removesuffix(".csv"))
    if stem not in files:
        close = nearest(stem, [*files, *_FOR_COMMAND])
        raise InputError(
            f"no example is named {name[:40]!r}; "
            + (f"did you mean {close}?" if close else "`mrpfit example` lists them")
        )
    text = re.sub(
        r"\.\./(sample_catalogs/)?|\b(configs|sample_catalogs)/", "", files[stem].read_text("utf-8")
    )
    text += f"output: {stem}.h5\n" if stem.startswith("mock_") else ""
    steps = list(_making(text, stem, files))
    title, _, rest = text.partition("\n")
    return "\n".join(
        [
            title,
            *(["# To make its input:", *(f"#   {step}" for step in steps)] if steps else []),
            rest.rstrip(),
        ]
    )


def _making(text: str, own: str, files: Mapping[str, Path]) -> Iterator[str]:
    """The commands that make the files which a config names."""
    for stem in dict.fromkeys(re.findall(r"(?m)^[^#\n]*?\b(\w+)\.(?:h5|csv)\b", text)):
        if stem != own and stem in files:
            yield from _making(files[stem].read_text("utf-8"), stem, files)
            saved = files[stem].name
            yield f"mrpfit example {stem} > {saved}" + (
                f" && mrpfit mock {saved}" if stem.startswith("mock_") else ""
            )


def schema(command: str) -> str:
    from mrpfit.schema import schema_of

    if command not in _FOR_COMMAND.keys() - {"inspect"}:
        raise InputError(
            f"--schema takes one of {listing(each for each in _FOR_COMMAND if each != 'inspect')}"
        )
    check = import_module(f"mrpfit.commands.{command.replace('-', '_')}").check
    return json.dumps(
        schema_of(get_type_hints(check)["config"], grids=command == "forecast"), indent=2
    )
