"""Each halo's de-biased mass, streamed to a file in input order."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mrpfit.analysis.problem import Problem, debiased_names
from mrpfit.datasets.catalog import CatalogData
from mrpfit.datasets.reading.one_pass import pieces_of, screened
from mrpfit.datasets.reading.row_values import second_values
from mrpfit.engine.inference.debias import mass_debiaser
from mrpfit.engine.likelihood.catalog_terms import LogDensity, ScatteredSample
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.outputs.atomic import Content
from mrpfit.stored.columns import write_columns
from mrpfit.stored.formats import DEBIASED


def debiased_files(problem: Problem, theta: Floats) -> dict[str, Content]:
    """What writes each file that was asked for."""
    files: dict[str, Content] = {}
    units = {"log_mass": f"log10 {problem.config.working_units.mass}", "log_mass_error": "dex"}
    models = problem.log_densities(theta)
    for index, name in enumerate(debiased_names(problem.config)):
        data, offset = problem.catalogs[index], problem.posterior.components[index].offset
        files[name] = partial(
            write_columns,
            stored=DEBIASED,
            blocks=_blocks(data, models[index], theta[offset] if offset else 0),
            attributes={"catalog": data.plan.name},
            units=units,
        )
    return files


def _blocks(
    data: CatalogData, log_density: LogDensity, offset: float
) -> Iterator[dict[str, np.ndarray]]:
    plan, sample, debias = data.plan, data.sample, None
    if isinstance(sample, ScatteredSample):
        traits = data.cloud.second if data.cloud else sample.traits
        debias = mass_debiaser(sample.kernel, log_density, np.array(sample.ends), traits)
    for kept, census in screened(plan, pieces_of(plan)):
        observed = plan.scale.log_mass(kept.values["mass"])
        found = observed, np.zeros_like(observed)
        if debias:
            own = second_values(plan, kept).get("trait")
            found = debias(observed, np.full(len(observed), traits[0]) if own is None else own)
        # A row that the fit left out keeps its place.
        columns = np.full((2, census.n_rows), np.nan)
        columns[:, slice(None) if kept.indices is None else kept.indices] = found
        yield {"log_mass": columns[0] - offset, "log_mass_error": columns[1]}
