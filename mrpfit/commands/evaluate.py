"""`mrpfit evaluate`: densities and counts, with errors, from finished results."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mrpfit.analysis.predictions.evaluation import Evaluation
from mrpfit.config.advice import naming_keys
from mrpfit.config.evaluate import EvaluateConfig
from mrpfit.config.in_memory import InMemory
from mrpfit.config.load import ConfigSource, Output, Overrides, is_yaml, load
from mrpfit.config.paths import ExactPath
from mrpfit.engine.models.mrp import MRP
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.evaluate import plot_evaluation
from mrpfit.outputs.plots.figures import plot_names
from mrpfit.outputs.result import Result, deliver
from mrpfit.outputs.text.evaluate import evaluate_csv, evaluate_table
from mrpfit.outputs.text.layout import Summary
from mrpfit.run_record import recording

# One mass function: the path of a summary or of its folder, a `Result`, or an `MRP`.
Evaluated = str | os.PathLike[str] | InMemory | MRP

_CSV_NAME = "evaluate.csv"


@recording()
@naming_keys()
def evaluate(
    config: ConfigSource | Evaluated | Sequence[Evaluated],
    *,
    log_mass: ArrayLike | None = None,
    z: ArrayLike | None = None,
    volume: float | None = None,
    output: Output = None,
    overrides: Overrides = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Result:
    """Give dn/dlog10 M, n(>M) and Ω(>M) = ∫ M dn / ρ_crit of fitted mass functions.

    Parameters
    ----------
    config : path, result, MRP, a sequence of those, or mapping
        Summaries, their folders, or functions in memory; or a config, whose `summaries` lists them.
    log_mass : array_like, optional
        log10 of masses; by default, across the fitted range. They are in the config's `units`, or
        else in the first summary's.
    z : array_like, optional
        Where to take an evolving function; by default, at the redshifts of its data.
    volume : float, optional
        A comoving volume in the same units: (Mpc/h)³, or Mpc³ if they are physical. It adds the
        expected counts, and the distribution of the most massive halo.
    output : path, optional
        The folder for the results. Nothing is written unless this or the config names one.
    overrides : mapping, optional
        Dotted keys and values, as ``--set`` takes them.
    plots : bool
        Whether to draw the plot.
    overwrite : bool
        Whether to replace files that mrpfit did not write. An input is never replaced.

    Returns
    -------
    Result
        Its `summary` holds `tables`: one for each summary and redshift.

    Examples
    --------
    >>> _ = mrpfit.params_from_cosmo(output="planck")
    >>> table = mrpfit.evaluate("planck", log_mass=[12, 14]).summary["tables"][0]
    >>> round(table["omega_above"][0], 4), round(table["log_n_above"][1], 3)
    (0.1118, -4.454)
    """
    arguments = {"log_mass": log_mass, "z": z, "volume": volume}
    # A config holds plain lists and numbers, and no arrays.
    given_keys = {
        key: np.asarray(value).tolist() for key, value in arguments.items() if value is not None
    }
    settings = load(EvaluateConfig, _as_config(config), given_keys | dict(overrides or {}), output)
    evaluation, folder = check(settings, plots=plots, overwrite=overwrite)

    def plot_files(summary: Summary) -> dict[str, bytes]:
        return plot_evaluation(evaluation.curves(), summary)

    return deliver(
        "evaluate",
        folder,
        evaluation.findings(),
        text=evaluate_table,
        tables=_csv_file,
        plots=plot_files,
    )


def check(
    config: EvaluateConfig, *, plots: bool, overwrite: bool
) -> tuple[Evaluation, ResultsFolder | None]:
    """Read the summaries, and validate the output. Return their functions, and any folder."""
    evaluation = Evaluation(config)
    names = [_CSV_NAME, *plot_names("evaluate")]
    return evaluation, claim_folder(config, "evaluate", names, plots=plots, overwrite=overwrite)


def _as_config(given: ConfigSource | Evaluated | Sequence[Evaluated]) -> ConfigSource:
    """Return a config as it is, and anything else as the `summaries` of one."""
    if isinstance(given, str | os.PathLike):
        return given if is_yaml(given) else _config_listing([given])
    if isinstance(given, InMemory | MRP):
        return _config_listing([given])
    if isinstance(given, Sequence):
        return _config_listing(given)
    return given


def _config_listing(functions: Sequence[Evaluated]) -> ConfigSource:
    """Return the config whose `summaries` are these paths, and these functions in memory."""
    summaries = [
        ExactPath(os.fspath(function)) if isinstance(function, str | os.PathLike) else function
        for function in functions
    ]
    return {"summaries": summaries}


def _csv_file(summary: Summary) -> dict[str, bytes]:
    return {_CSV_NAME: evaluate_csv(summary)}
