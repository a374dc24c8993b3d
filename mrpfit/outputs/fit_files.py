"""The files and the `Result` of `fit` and `sample`, which are all views of a `FitResult`.

docs/outputs.md says what each file holds. A halo's *de-biased* mass is the mean of its true log10
mass, given the observed one and the best fit.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from mrpfit.analysis.fit_result import FitResult
from mrpfit.config.fit import FitConfig
from mrpfit.datasets.dataset import Source
from mrpfit.outputs.atomic import Content
from mrpfit.outputs.fit_summary import fit_entries
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.getdist import GETDIST_NAMES, getdist_files
from mrpfit.outputs.plots.figures import plot_names
from mrpfit.outputs.result import Result, make_summary
from mrpfit.outputs.text.fit import fit_table
from mrpfit.outputs.text.latex import parameters_tex
from mrpfit.outputs.text.layout import Summary
from mrpfit.outputs.text.tables import mass_function_csv, points_csv
from mrpfit.stored.columns import write_columns
from mrpfit.stored.file_names import CHAIN_NAME, FIT_TABLES
from mrpfit.stored.formats import DEBIASED

if TYPE_CHECKING:
    from mrpfit.analysis.sampling import SampleResult


def fit_file_names(config: FitConfig, sources: Sequence[Source], *, sampled: bool) -> list[str]:
    """Return the names of the files that must be free before `fit`, or `sample` if `sampled`.

    They leave out the config and the summary, which every command writes. They also leave out the
    three tables, since a file in the way of one of those does not stop the run.
    """
    n_catalogs = sum(source.has_objects for source in sources)
    names = _debiased_names(config, n_catalogs)
    if config.model.evolves:
        names += plot_names("evolution")
    if any(source.has_radial_density for source in sources):
        names += plot_names("radial_density")
    if sampled:
        return [CHAIN_NAME, *GETDIST_NAMES, *names, *plot_names("posterior", "corner", "traces")]
    return names + plot_names("fit")


def deliver_fit(
    folder: ResultsFolder | None, fit: FitResult, sampling: "SampleResult | None" = None
) -> Result:
    """Write the results folder, if there is one, and return the `Result`.

    `sampling` holds the chain of `sample`, and is None for `fit`.
    """
    config = fit.problem.config
    summary = make_summary(
        "sample" if sampling else "fit",
        fit_entries(fit, sampling),
        config.working_units,
        fit.warnings,
        fit.verdict.status,
    )
    samples = sampling.by_name() if sampling else None
    if folder is None:
        return Result(summary, fit_table(summary), _picture=fit.picture, _samples=samples)

    files = _debiased_files(fit)
    if sampling:
        files.update(getdist_files(sampling))
    files.update(_table_files(fit, summary))
    if folder.draws_plots:
        files.update(_plot_files(fit, sampling, summary))
    written = folder.write(summary, config, files)
    return Result(written, fit_table(written), folder.path, _picture=fit.picture, _samples=samples)


def _table_files(fit: FitResult, summary: Summary) -> dict[str, bytes]:
    """Return `mass_function.csv`, `points.csv` and `parameters.tex`, by name."""
    tables = (
        mass_function_csv(fit, summary["units"]),
        points_csv(fit, summary["units"]),
        parameters_tex(summary, fit.problem.posterior),
    )
    return dict(zip(FIT_TABLES, tables, strict=True))


def _plot_files(
    fit: FitResult, sampling: "SampleResult | None", summary: Summary
) -> dict[str, bytes]:
    """Return the files of all the plots that apply to this fit, by name."""
    # These are imported here so that a run with no plots starts sooner.
    from mrpfit.outputs.plots.chain import plot_chain
    from mrpfit.outputs.plots.evolution import plot_evolution
    from mrpfit.outputs.plots.mass_function import plot_mass_function
    from mrpfit.outputs.plots.radial_density import plot_radial_density

    files = plot_mass_function("posterior" if sampling else "fit", fit.picture)
    files |= plot_radial_density(summary)
    files |= plot_evolution(fit)
    if sampling:
        files |= plot_chain(sampling)
    return files


def _debiased_names(config: FitConfig, n_catalogs: int) -> list[str]:
    """Return the name of each catalogue's file of de-biased masses, if the config asks for them."""
    if not config.debiased_masses:
        return []
    if n_catalogs == 1:
        return ["debiased_masses.h5"]
    return [f"debiased_masses_{index}.h5" for index in range(n_catalogs)]


def _debiased_files(fit: FitResult) -> dict[str, Content]:
    """Return what writes each catalogue's de-biased masses, by the name of the file.

    Such a file has a row for each halo, so it is written block by block and never held whole.
    """
    config = fit.problem.config
    with_halos = [
        (dataset, best_model)
        for dataset, best_model in fit.problem.views(fit.laplace.theta)
        if dataset.n_halos
    ]
    names = _debiased_names(config, len(with_halos))
    files: dict[str, Content] = {}
    for name, (dataset, best_model) in zip(names, with_halos, strict=False):
        files[name] = partial(
            write_columns,
            stored=DEBIASED,
            blocks=dataset.debiased_masses(best_model),
            attributes={"catalog": dataset.name},
            units={"log_mass": f"log10 {config.working_units.mass}", "log_mass_error": "dex"},
        )
    return files
