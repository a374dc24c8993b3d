"""The files of `fit` and `sample`: views of a `FitResult`."""

import io
from collections.abc import Sequence
from functools import partial

import numpy as np

from mrpfit.analysis.fit_result import FitResult
from mrpfit.analysis.sampling import SampleResult
from mrpfit.config.fit import FitConfig
from mrpfit.datasets.dataset import Source
from mrpfit.outputs.atomic import Content
from mrpfit.outputs.fit_summary import fit_entries
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.chain import plot_chain
from mrpfit.outputs.plots.evolution import plot_evolution
from mrpfit.outputs.plots.figures import plot_names
from mrpfit.outputs.plots.mass_function import plot_mass_function
from mrpfit.outputs.plots.radial_density import plot_radial_density
from mrpfit.outputs.result import Result, make_summary
from mrpfit.outputs.text.fit import fit_table
from mrpfit.outputs.text.latex import parameters_tex
from mrpfit.outputs.text.tables import mass_function_csv, points_csv
from mrpfit.stored.columns import write_columns
from mrpfit.stored.formats import DEBIASED
from mrpfit.stored.ownership import CHAIN_NAME, FIT_TABLES

_GETDIST_NAMES = ("chain.txt", "chain.paramnames", "chain.ranges")


def fit_outputs(config: FitConfig, sources: Sequence[Source], *, sampled: bool) -> list[str]:
    """The names of the files that a run writes, besides its config and summary."""
    names = _debiased_names(config, sum(source.has_objects for source in sources))
    if config.model.evolves:
        names += plot_names("evolution")
    if any(each.has_radial_density for each in sources):
        names += plot_names("radial_density")
    if not sampled:
        return names + plot_names("fit")
    return [CHAIN_NAME, *_GETDIST_NAMES, *names, *plot_names("posterior", "corner", "traces")]


def deliver_fit(
    folder: ResultsFolder | None, fit: FitResult, chain: SampleResult | None = None
) -> Result:
    config = fit.problem.config
    summary = make_summary(
        "sample" if chain else "fit",
        fit_entries(fit, chain),
        config.working_units,
        fit.warnings,
        fit.verdict.status,
    )
    samples = chain.by_name() if chain else None
    if folder is None:
        return Result(summary, fit_table(summary), _picture=fit.picture, _samples=samples)
    files = _debiased_files(fit) | (_getdist_files(chain) if chain else {})
    tables = (
        mass_function_csv(fit, summary["units"]),
        points_csv(fit, summary["units"]),
        parameters_tex(summary, fit.problem.posterior),
    )
    files |= dict(zip(FIT_TABLES, tables, strict=True))
    if folder.draws_plots:
        files |= plot_mass_function("posterior" if chain else "fit", fit.picture)
        files |= plot_radial_density(summary) | plot_evolution(fit)
        files |= plot_chain(chain) if chain else {}
    summary = folder.write(summary, config, files)
    return Result(summary, fit_table(summary), folder.path, fit.picture, samples)


def _debiased_names(config: FitConfig, n_catalogs: int) -> list[str]:
    if not config.debiased_masses:
        return []
    if n_catalogs == 1:
        return ["debiased_masses.h5"]
    return [f"debiased_masses_{index}.h5" for index in range(n_catalogs)]


def _debiased_files(fit: FitResult) -> dict[str, Content]:
    config = fit.problem.config
    views = [
        (dataset, model)
        for dataset, model in fit.problem.views(fit.laplace.theta)
        if dataset.n_halos
    ]
    return {
        name: partial(
            write_columns,
            stored=DEBIASED,
            blocks=dataset.debiased_masses(model),
            attributes={"catalog": dataset.name},
            units={"log_mass": f"log10 {config.working_units.mass}", "log_mass_error": "dex"},
        )
        for name, (dataset, model) in zip(_debiased_names(config, len(views)), views, strict=False)
    }


def _getdist_files(result: SampleResult) -> dict[str, Content]:
    """A GetDist chain with the root `chain`. Columns without a range are marked as derived."""
    model, samples = result.explored.model, result.samples
    columns, names, ranges = {}, [], []
    for index in np.flatnonzero(result.explored.varying).tolist():
        each = result.explored.space.parameters[index]
        columns[each.name] = samples[:, index]
        names.append(f"{each.name}{'*' if each.prior.fixed else ''}\t{each.label}\n")
        if not each.prior.fixed:
            ranges.append(f"{each.name} {float(each.prior.low)!r} {float(each.prior.high)!r}\n")
    for name, values in zip(
        model.derived, model.derive(model.parameters_in(samples)).T, strict=True
    ):
        if np.isfinite(values).all():
            columns[name] = values
            names.append(f"{name}*\t{model.derived[name].label}\n")
    table, log_prob = io.BytesIO(), result.chain.log_prob[result.burn :].ravel()
    rows = np.column_stack([np.ones(len(log_prob)), -log_prob, *columns.values()])
    header = " ".join(["weight", "minuslogpost", *columns])
    np.savetxt(table, rows, fmt=["%d", "%.15g", *["%.10g"] * len(columns)], header=header)
    contents = table.getvalue(), "".join(names).encode(), "".join(ranges).encode()
    return dict(zip(_GETDIST_NAMES, contents, strict=True))
