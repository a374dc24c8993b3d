"""`mrpfit fit`: the best fit and its errors."""

from mrpfit.analysis.assessment import find_best_fit
from mrpfit.analysis.problem import Problem, check_model
from mrpfit.analysis.tolerance import with_config_tolerance
from mrpfit.config.advice import naming_keys
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import ConfigSource, Output, Overrides, load
from mrpfit.datasets.dataset import Source
from mrpfit.datasets.from_config.kinds import open_sources, read_datasets
from mrpfit.datasets.reading.workers import Readers
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.fit_files import deliver_fit, fit_file_names
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.result import Result
from mrpfit.run_record import recording


@recording()
@naming_keys()
def fit(
    config: ConfigSource,
    *,
    output: Output = None,
    overrides: Overrides = None,
    plots: bool = True,
    workers: int | Readers | None = None,
    overwrite: bool = False,
) -> Result:
    """Find the best fit of a mass function to catalogues and curves, and its errors.

    For exact masses it maximises ln L = Σ ln[V φ(mᵢ)] − ∫ V φ(m) dm, where m = log10 M,
    φ = dn/dlog10 M, and V is the volume. The sum is over the haloes within the limits on mass, and
    the integral is between those limits. A *curve* is a mass function that is already binned.

    Parameters
    ----------
    config : path, mapping or table
        A config, or one catalogue: its path, a pandas DataFrame or an astropy Table.
    output : path, optional
        The folder for the results. Nothing is written unless this or the config names one.
    overrides : mapping, optional
        Dotted keys and values, as ``--set`` takes them.
    plots : bool
        Whether to draw the plots.
    workers : int, optional
        How many processes read the catalogues; by default, what the scheduler allots. Under MPI,
        the command line passes its ranks here, as `Readers`.
    overwrite : bool
        Whether to replace files that mrpfit did not write. An input is never replaced.

    Returns
    -------
    Result
        Its `summary` is in the working units, by default Msun/h and Mpc/h. A fit that cannot be
        trusted raises nothing, so check its `status`.

    Raises
    ------
    InputError
        For a bad config or input, or a file in the way.
    OutputError
        If the results cannot be written.

    Examples
    --------
    >>> result = mrpfit.fit("configs/fit_boxes.yaml", overrides={"model.fixed.beta": 0.72})
    >>> result.status, round(result.summary["parameters"]["alpha"]["value"], 2)
    ('ok', -1.85)
    """
    settings = load(FitConfig, config, overrides, output)
    sources, folder = check(settings, plots=plots, overwrite=overwrite)
    datasets = read_datasets(sources, workers)
    # `model.tolerance: auto` estimates here how far the truth departs from the fitted form.
    problem = with_config_tolerance(Problem.of(settings, datasets))
    return deliver_fit(folder, find_best_fit(problem))


def check(
    config: FitConfig, *, plots: bool, overwrite: bool
) -> tuple[list[Source], ResultsFolder | None]:
    """Validate the model, the inputs and the output.

    Return the data sets, opened but not yet read, and the results folder if there is one.
    """
    check_model(config)
    sources = open_sources(config)
    names = fit_file_names(config, sources, sampled=False)
    inputs = [file for source in sources for file in source.files]
    folder = claim_folder(config, "fit", names, plots=plots, overwrite=overwrite, also_read=inputs)
    return sources, folder
