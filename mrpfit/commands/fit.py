"""`mrpfit fit`: the best fit and its errors."""

import os
from collections.abc import Mapping
from typing import Any

from mrpfit.analysis.fit_result import report
from mrpfit.analysis.problem import check_problem, make_problem
from mrpfit.analysis.verdict import judge_peak
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import Source, load
from mrpfit.datasets.reading.workers import Readers
from mrpfit.engine.inference.estimates import GaussianEstimate
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.outputs.result import Result


def fit(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    workers: int | Readers | None = None,
    overwrite: bool = False,
) -> Result:
    """Fit a config (a path or a mapping) or a bare catalogue.

    `overrides` maps dotted keys to values, as `--set` does. Files are written only if `output`
    or the config names a folder. Bad input raises InputError; check `status` on the result.
    `workers` is the number of processes that read the catalogues.
    """
    settings = load(FitConfig, config, overrides, output)
    prepared = check_problem(settings, plots=plots, overwrite=overwrite)
    problem = make_problem(prepared, workers)
    posterior = problem.posterior
    laplace = Laplace.at(posterior, problem.peak.theta)
    estimate = GaussianEstimate(
        laplace.mapped(posterior.reported) if posterior.form.restated else laplace
    )
    return report(
        "fit",
        prepared.folder,
        problem,
        laplace,
        estimate,
        judge_peak(problem, laplace),
        plots=plots,
    )
