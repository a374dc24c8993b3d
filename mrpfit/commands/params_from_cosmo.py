"""`mrpfit params-from-cosmo`: the MRP of a cosmology."""

from mrpfit.analysis.predictions.cosmology import table3_findings
from mrpfit.config.advice import naming_keys
from mrpfit.config.cosmo import CosmoConfig, TheorySettings
from mrpfit.config.load import ConfigSource, Output, Overrides, load
from mrpfit.errors import InputError
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.dependence import dependence_plot_names, plot_dependence
from mrpfit.outputs.plots.figures import plot_names
from mrpfit.outputs.plots.residuals import plot_residuals
from mrpfit.outputs.result import Result, deliver
from mrpfit.outputs.text.cosmology import cosmo_table
from mrpfit.outputs.text.layout import Summary
from mrpfit.run_record import recording

_COMMAND = "params-from-cosmo"
_MOST_GRID_POINTS = 10_000  # combinations of z, Ω_m and σ_8 in one run


@recording()
@naming_keys()
def params_from_cosmo(
    config: ConfigSource = None,
    *,
    output: Output = None,
    overrides: Overrides = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Result:
    """Give the MRP's parameters for each redshift and cosmology.

    They come from Table 3 of Murray et al. 2018, or from a fit to a mass function of hmf.

    Parameters
    ----------
    config : path or mapping, optional
        Without one, z = 0 in the Planck 2013 cosmology.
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
        Its `summary` holds `parameters`, or a list of `results` if there are several MRPs. They are
        in Msun/h and Mpc/h, or in Msun and Mpc under `units: physical`.

    Examples
    --------
    >>> round(mrpfit.params_from_cosmo({"z": 1}).summary["parameters"]["log_hs"]["value"], 4)
    13.4064
    """
    settings = load(CosmoConfig, config, overrides, output)
    folder = check(settings, plots=plots, overwrite=overwrite)
    if settings.method == "table3":
        return deliver(_COMMAND, folder, table3_findings(settings), text=cosmo_table)
    # Imported here because Table 3 needs neither scipy nor hmf.
    from mrpfit.analysis.predictions.theory_fits import fit_theory

    findings, residuals = fit_theory(settings)

    def plot_files(summary: Summary) -> dict[str, bytes]:
        return plot_residuals(residuals, summary) | plot_dependence(settings, residuals, summary)

    return deliver(_COMMAND, folder, findings, text=cosmo_table, plots=plot_files)


def check(config: CosmoConfig, *, plots: bool, overwrite: bool) -> ResultsFolder | None:
    """Return the results folder, or None if there is no output, after the checks that need no work.

    Those are of the grid's size, the units, any theory's name, and the files to be replaced.
    """
    n_grid_points = len(config.z) * len(config.omega_m) * len(config.sigma_8)
    if n_grid_points > _MOST_GRID_POINTS:
        raise InputError(f"the grid has over {_MOST_GRID_POINTS:,} points, the limit")
    # This refuses physical units without h.
    config.working_units.factor_from(per_h=True, what="a cosmology's mass function")

    plot_files = []
    if config.method == "theory":
        from mrpfit.engine.cosmology.theory import model_name

        theory = config.theory or TheorySettings()
        # This refuses a model that is not known.
        model_name(theory.model)
        plot_files = plot_names("residuals") + dependence_plot_names(config)
    return claim_folder(config, _COMMAND, plot_files, plots=plots, overwrite=overwrite)
