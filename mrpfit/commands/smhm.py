"""`mrpfit smhm`: the stellar mass–halo mass relation."""

from mrpfit.analysis.predictions.smhm import mass_functions_of, match_abundances
from mrpfit.config.advice import naming_keys
from mrpfit.config.load import ConfigSource, Output, Overrides, load
from mrpfit.config.smhm import SmhmConfig
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.figures import plot_names
from mrpfit.outputs.plots.smhm import plot_smhm
from mrpfit.outputs.result import Result, deliver
from mrpfit.outputs.text.layout import Summary
from mrpfit.outputs.text.smhm import smhm_table
from mrpfit.run_record import recording
from mrpfit.stored.serialise import to_csv

_CSV_NAME = "smhm.csv"


@recording()
@naming_keys()
def smhm(
    config: ConfigSource = None,
    *,
    output: Output = None,
    overrides: Overrides = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Result:
    """Match haloes to galaxies by abundance: n(>M) = n(>M★).

    That is, haloes above the mass M are as numerous as galaxies above the stellar mass M★.

    Parameters
    ----------
    config : path or mapping, optional
        Without one, the haloes of Murray et al. (2018, Table 3) at z = 0 are matched to the
        galaxies of Baldry et al. (2012).
    output : path, optional
        The folder for the results. Nothing is written unless this or the config names one.
    overrides : mapping, optional
        Dotted keys and values, as ``--set`` takes them.
    plots : bool
        Whether to draw the plots.
    overwrite : bool
        Whether to replace files that mrpfit did not write. An input is never replaced.

    Returns
    -------
    Result
        Its `summary` holds the `relation`, as log10 of masses in Msun/h, or in Msun under
        ``units: physical``.

    Examples
    --------
    >>> result = mrpfit.smhm({"log_halo_masses": [12]})
    >>> round(result.summary["relation"]["log_stellar_mass"][0], 2)
    10.45
    """
    settings = load(SmhmConfig, config, overrides, output)
    folder = check(settings, plots=plots, overwrite=overwrite)
    matching = match_abundances(settings)

    def csv_file(summary: Summary) -> dict[str, bytes]:
        return {_CSV_NAME: to_csv(matching.columns)}

    def plot_files(summary: Summary) -> dict[str, bytes]:
        return plot_smhm(matching.curves(), per_h=settings.working_units.per_h)

    return deliver(
        "smhm", folder, matching.findings, text=smhm_table, tables=csv_file, plots=plot_files
    )


def check(config: SmhmConfig, *, plots: bool, overwrite: bool) -> ResultsFolder | None:
    """Validate the two mass functions and the output. Return the results folder, if one is set."""
    mass_functions_of(config)
    names = [_CSV_NAME, *plot_names("smhm")]
    return claim_folder(config, "smhm", names, plots=plots, overwrite=overwrite)
