"""`mrpfit mock`: draw a halo catalogue."""

import secrets

from mrpfit.config.advice import naming_keys
from mrpfit.config.load import ConfigSource, Output, Overrides, load
from mrpfit.config.mock import MockConfig
from mrpfit.datasets.simulated.mock_catalog import MockCatalog
from mrpfit.errors import InputError
from mrpfit.outputs.destination import claim_file
from mrpfit.outputs.guard import Guard
from mrpfit.outputs.result import Result, make_summary
from mrpfit.outputs.text.layout import validity_lines
from mrpfit.run_record import recording
from mrpfit.stored.formats import CATALOG

_SEED_BITS = 32  # of a seed that is chosen at random


@recording()
@naming_keys()
def mock(
    config: ConfigSource,
    *,
    output: Output = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Result:
    """Draw a Poisson realisation of a mass function, as a box or a survey would see it.

    Parameters
    ----------
    config : path or mapping
        It gives `mass_function`, and `box` or `survey`. Without a `seed`, one is chosen and
        recorded in the file.
    output : path, optional
        The HDF5 file to write, in place of the config's `output`. One of the two must be given.
    overrides : mapping, optional
        Dotted keys and values, as ``--set`` takes them.
    overwrite : bool
        Whether to replace files that mrpfit did not write. An input is never replaced.

    Returns
    -------
    Result
        The file's masses are in Msun/h, or Msun under `units: physical`. `fit` needs nothing but
        the file.

    Examples
    --------
    >>> box = {"box_size": 100, "log_mmin": 13}
    >>> result = mrpfit.mock({"mass_function": {"z": 0}, "box": box}, output="box.h5")
    >>> mrpfit.fit("box.h5").summary["n_halos"] == result.summary["n_halos"]
    True
    """
    settings = load(MockConfig, config, overrides, output)
    catalog, guard = check(settings, overwrite=overwrite)
    if settings.output is None:
        raise InputError("name the file to write, with -o or `output`")
    seed = secrets.randbits(_SEED_BITS) if settings.seed is None else settings.seed
    with guard.writing(settings.output, CATALOG) as stream:
        entries = {"path": settings.output} | catalog.write(stream, seed)

    summary = make_summary("mock", entries, catalog.universe.units, catalog.warnings)
    lines = [
        f"{entries['n_halos']:,} mock haloes ({catalog.expected:,.1f} expected), seed {seed}",
        *validity_lines(summary),
    ]
    return Result(summary, "\n".join(lines), settings.output)


def check(config: MockConfig, *, overwrite: bool) -> tuple[MockCatalog, Guard]:
    """Validate the settings, and that the output has room for the mock.

    Return the catalogue, not yet drawn, and the `Guard`, which knows what files may be replaced.
    """
    catalog = MockCatalog(config)
    return catalog, claim_file(config, CATALOG, overwrite=overwrite, size=catalog.file_bytes)
