"""`mrpfit forecast`: the errors that a box or a survey is expected to give."""

from mrpfit.analysis.predictions.forecast import DesignGrid
from mrpfit.config.advice import naming_keys
from mrpfit.config.forecast import ForecastConfig
from mrpfit.config.load import ConfigSource, Output, Overrides, load
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.forecast import forecast_plot_names, plot_forecast
from mrpfit.outputs.result import Result, deliver
from mrpfit.outputs.text.forecast import forecast_columns, forecast_table
from mrpfit.outputs.text.layout import Summary
from mrpfit.run_record import recording
from mrpfit.stored.serialise import to_csv

_CSV_NAME = "forecast.csv"


@recording()
@naming_keys()
def forecast(
    config: ConfigSource,
    *,
    output: Output = None,
    overrides: Overrides = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Result:
    """Forecast the errors of a mass function's parameters from a box or a galaxy survey.

    The covariance is the inverse of the Fisher matrix, ∫ n (∂ln n/∂θᵢ) (∂ln n/∂θⱼ), with any priors
    added. θ are the parameters, and n is the expected number of objects for each unit of what is
    observed, such as log mass, over which the integral runs.

    Parameters
    ----------
    config : path or mapping
        The config of `mock`, in which a setting may be a list of values. Each combination of those
        is a *design*, and has its own forecast.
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
        Its `summary` lists the `forecasts`, one for each design. They are in Msun/h and Mpc/h, or
        in Msun and Mpc under `units: physical`.

    Examples
    --------
    >>> box = {"box_size": 400, "log_mmin": 12}
    >>> result = mrpfit.forecast({"mass_function": {"z": 0}, "box": box})
    >>> round(result.summary["forecasts"][0]["errors"]["beta"], 2)
    0.04
    """
    settings = load(ForecastConfig, config, overrides, output)
    grid, folder = check(settings, plots=plots, overwrite=overwrite)
    return deliver(
        "forecast",
        folder,
        grid.forecast(),
        text=forecast_table,
        tables=_csv_file,
        plots=plot_forecast,
    )


def check(
    config: ForecastConfig, *, plots: bool, overwrite: bool
) -> tuple[DesignGrid, ResultsFolder | None]:
    """Validate the designs and the output. Return the designs, and any results folder."""
    grid = DesignGrid(config)
    names = [_CSV_NAME, *forecast_plot_names(grid.designs, grid.config.model.form)]
    return grid, claim_folder(config, "forecast", names, plots=plots, overwrite=overwrite)


def _csv_file(summary: Summary) -> dict[str, bytes]:
    return {_CSV_NAME: to_csv(forecast_columns(summary))}
