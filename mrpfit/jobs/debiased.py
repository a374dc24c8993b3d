"""Each halo's de-biased mass, streamed to a file in input order."""

from collections.abc import Iterator

import numpy as np

from mrpfit.engine.arrays import Floats
from mrpfit.engine.debias import mass_debiaser
from mrpfit.engine.samples import LogDensity, ScatteredSample
from mrpfit.jobs.catalog_data import CatalogData
from mrpfit.jobs.problem import Problem
from mrpfit.jobs.reduce import pieces_of, screened
from mrpfit.jobs.traits import second_values
from mrpfit.outputs.catalog_file import write_columns
from mrpfit.stored import DEBIASED


def write_debiased(problem: Problem, theta: Floats) -> list[str]:
    """Write the files, if they were asked for. Returns the names of any left by other runs."""
    config = problem.config
    if config.output is None:
        return []
    others = {path.name for path in config.output.glob("debiased_masses*.h5")}
    models = zip(problem.catalogs, problem.log_densities(theta), strict=False)
    for index, (data, log_density) in enumerate(models if config.debiased_masses else ()):
        name = f"debiased_masses{f'_{index}' * (len(problem.catalogs) > 1)}.h5"
        units = {"log_mass": f"log10 {config.working_units.mass}", "log_mass_error": "dex"}
        attributes = {"catalog": data.plan.name}
        offset = problem.posterior.components[index].offset
        blocks = _blocks(data, log_density, theta[offset] if offset else 0)
        write_columns(config.output / name, DEBIASED, blocks, attributes=attributes, units=units)
        others.discard(name)
    return sorted(others)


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
