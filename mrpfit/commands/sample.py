"""`mrpfit sample`: the posterior, by MCMC."""

from mrpfit.analysis.problem import Problem, check_model
from mrpfit.analysis.sampling import count_walkers, sample_posterior
from mrpfit.analysis.tolerance import with_config_tolerance
from mrpfit.config.advice import naming_keys
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import ConfigSource, Output, Overrides, load
from mrpfit.datasets.dataset import Source
from mrpfit.datasets.from_config.kinds import open_sources, read_datasets
from mrpfit.datasets.reading.workers import Readers
from mrpfit.outputs.checkpoints import Checkpoints
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.fit_files import deliver_fit, fit_file_names
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.result import Result
from mrpfit.run_record import recording


@recording()
@naming_keys()
def sample(
    config: ConfigSource,
    *,
    output: Output = None,
    overrides: Overrides = None,
    plots: bool = True,
    workers: int | Readers | None = None,
    force: bool = False,
    overwrite: bool = False,
) -> Result:
    """Sample the posterior of the fit that `fit` would make.

    A chain in the output folder is resumed.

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
        How many processes read the catalogues; by default, what the scheduler allots.
    force : bool
        Whether to start afresh if the stored chain is of other data, priors or sampler settings.
        Otherwise that is an InputError.
    overwrite : bool
        Whether to replace files that mrpfit did not write. An input is never replaced.

    Returns
    -------
    Result
        Its `summary` gives medians, standard deviations and intervals. They are in Msun/h and
        Mpc/h, or in Msun and Mpc under `units: physical`.

    Examples
    --------
    >>> result = mrpfit.sample("configs/fit_boxes.yaml")
    >>> low, high = result.summary["parameters"]["alpha"]["interval_95"]
    >>> result.status, low < -1.85 < high
    ('ok', True)
    """
    settings = load(FitConfig, config, overrides, output)
    sources, folder = check(settings, plots=plots, overwrite=overwrite)
    datasets = read_datasets(sources, workers)
    problem = with_config_tolerance(Problem.of(settings, datasets))
    checkpoints = None
    if folder:
        # A checkpoint may write the config, long before the results are written.
        folder.use_config(problem.config)
        checkpoints = Checkpoints(folder, force)
    sampling = sample_posterior(problem, checkpoints)
    return deliver_fit(folder, sampling.fit, sampling)


def check(
    config: FitConfig, *, plots: bool, overwrite: bool
) -> tuple[list[Source], ResultsFolder | None]:
    """Validate the number of walkers, the model, the inputs and the output.

    Return the data sets, opened but not yet read, and the results folder if there is one.
    """
    count_walkers(config)
    check_model(config)
    sources = open_sources(config)
    names = fit_file_names(config, sources, sampled=True)
    inputs = [file for source in sources for file in source.files]
    folder = claim_folder(
        config, "sample", names, plots=plots, overwrite=overwrite, also_read=inputs
    )
    return sources, folder
