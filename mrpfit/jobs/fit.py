"""`mrpfit fit`: the best fit and its errors."""

import os
from collections.abc import Mapping
from typing import Any

from mrpfit.config.fit import FitConfig
from mrpfit.config.load import Source, load
from mrpfit.engine.uncertainty import Laplace
from mrpfit.jobs.debiased import write_debiased
from mrpfit.jobs.estimates import GaussianEstimate, describe_parameters, model_band
from mrpfit.jobs.problem import make_problem
from mrpfit.jobs.readers import Readers
from mrpfit.jobs.result import Result, deliver, make_summary
from mrpfit.jobs.verdict import judge_peak
from mrpfit.outputs.figures import plot_names
from mrpfit.outputs.fit_plot import plot_mass_function
from mrpfit.outputs.text import fit_table


def fit(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    workers: int | Readers | None = None,
) -> Result:
    """Fit a config (a path or a mapping) or a bare catalogue.

    `overrides` maps dotted keys to values, as `--set` does. Files are written only if `output`
    or the config names a folder. Bad input raises InputError; check `status` on the result.
    `workers` is the number of processes that read the catalogues.
    """
    problem = make_problem(load(FitConfig, config, overrides, output), workers)
    posterior, units = problem.posterior, problem.config.working_units
    peak = problem.peak
    laplace = Laplace.at(posterior, peak.theta)
    estimate = GaussianEstimate(
        laplace.mapped(posterior.reported) if posterior.form.restated else laplace
    )
    status, unconstrained, doubts = judge_peak(posterior, peak, laplace)
    comparisons = problem.compare(peak.theta)
    entries, misfit = problem.describe(comparisons)
    body = {
        "n_halos": problem.n_halos,
        **describe_parameters(posterior, estimate),
        "unconstrained": unconstrained,
        "log_likelihood": posterior.log_likelihood(peak.theta[None])[0],
        **entries,
    }
    warnings = [*problem.warnings, *misfit, *doubts]
    summary = make_summary("fit", body, units=units, warnings=warnings, status=status)

    def files() -> dict[str, bytes]:
        if not plots:
            return {}
        band = model_band(posterior.reported_form, estimate, comparisons, shaded=status == "ok")
        series = [comparison.series for comparison in comparisons]
        note = "" if status == "ok" else status.replace("_", " ")
        return plot_mass_function("fit", series, band, per_h=units.per_h, note=note)

    outdated = [*plot_names(["fit"]), *write_debiased(problem, peak.theta)]
    return deliver(problem.config, summary, fit_table(summary), files, outdated=outdated)
