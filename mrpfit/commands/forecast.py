"""`mrpfit forecast`: the errors that a box or a survey is expected to give."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from mrpfit.analysis.forecast import FEWEST_HALOS, Forecast, forecast_boxes, forecast_survey
from mrpfit.analysis.priors import model_of
from mrpfit.config.fields import Settings
from mrpfit.config.forecast import MOST_DESIGNS, ForecastConfig
from mrpfit.config.load import Source, load
from mrpfit.datasets.observing.simulated import Universe
from mrpfit.datasets.observing.surveys import thick_slice_warnings
from mrpfit.engine.models.model import MRP_FORM
from mrpfit.errors import InputError
from mrpfit.outputs.destination import claim_folder
from mrpfit.outputs.folder import ResultsFolder
from mrpfit.outputs.plots.forecast import forecast_plot_stems, plot_forecast
from mrpfit.outputs.result import Result, deliver, make_summary
from mrpfit.outputs.text.forecast import design_text, forecast_columns, forecast_table
from mrpfit.progress import progress
from mrpfit.stored.serialise import plain, to_csv

_FLAGS = {
    "exceeds_sky": "more than the whole sky is needed",
    "too_few_halos": f"under {FEWEST_HALOS} haloes are too few for a Gaussian forecast",
    "unconstrained": "the data would not fix the cut-off, so a Gaussian forecast does not hold",
}
# Beyond this fractional error of β the real scatter is skewed, and wider than the forecast.
_SKEWED = 0.25


def forecast(
    config: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Result:
    """The expected covariance of each design in a config's `box` or `survey`."""
    settings = load(ForecastConfig, config, overrides, output)
    folder, universe, designs, jobs = check_forecast(settings, plots=plots, overwrite=overwrite)
    forecasts = []
    with progress("forecasting", len(jobs), "designs") as advance:
        for job in jobs:
            forecasts.append(job())
            advance(1)
    entries = [
        {"design": design} | each.entry for design, each in zip(designs, forecasts, strict=True)
    ]
    best = _best(forecasts)
    body = {"mass_function": universe.function.parameters, "forecasts": entries, "best": best}
    gaussian = any(set(entry["flags"]) <= {"exceeds_sky"} for entry in entries)
    warnings = [*universe.function.warnings, *_warnings(settings, universe, forecasts, best)]
    names = map(_design_name, designs)
    warnings += thick_slice_warnings(
        {name: each.thickness for name, each in zip(names, forecasts, strict=True)}
    )
    status = "ok" if gaussian else "unconstrained"
    summary = make_summary("forecast", body, units=universe.units, warnings=warnings, status=status)

    def files() -> dict[str, bytes]:
        made = {"forecast.csv": to_csv(forecast_columns(summary))}
        return made | (plot_forecast(summary) if plots else {})

    resolved = settings.model_copy(update={"h": universe.units.h})
    return deliver(folder, resolved, summary, forecast_table(summary), files)


def check_forecast(
    config: ForecastConfig, *, plots: bool, overwrite: bool
) -> tuple[ResultsFolder | None, Universe, list[dict[str, Any]], list[Callable[[], Forecast]]]:
    universe, designs, jobs = _designs(config)
    folder = claim_folder(
        config,
        "forecast",
        files=["forecast.csv"],
        plot_stems=forecast_plot_stems(designs),
        plots=plots,
        overwrite=overwrite,
    )
    return folder, universe, designs, jobs


def _designs(
    config: ForecastConfig,
) -> tuple[Universe, list[dict[str, Any]], list[Callable[[], Forecast]]]:
    """The universe, the settings in which the designs differ, and what forecasts each."""
    universe = Universe.of(config, config.survey[0] if config.survey else None)
    if all(prior.fixed for prior in model_of(config.model, universe.units)[1]):
        raise InputError("model.fixed leaves no parameter to forecast")
    if config.model.form.lower() != "mrp":
        raise InputError("model.form: a forecast is for the MRP")
    if config.survey:
        if config.mass_function is None and len({each.z_range for each in config.survey}) > 1:
            raise InputError("a grid over `z_range` needs one `mass_function` for all its designs")
        universe.view(config.survey[0])
        surveys = [partial(forecast_survey, config, universe, each) for each in config.survey]
        return universe, _differences([[each] for each in config.survey]), [*surveys]
    assert config.box
    if math.prod(map(len, config.box)) > MOST_DESIGNS:
        raise InputError(f"box: a grid must have from 1 to {MOST_DESIGNS} designs")
    grid = list(product(*config.box))
    for box in grid[0]:
        universe.view(box)
    return (
        universe,
        _differences(grid),
        [partial(forecast_boxes, config, universe, each) for each in grid],
    )


def _differences(grid: Sequence[Sequence[Settings]]) -> list[dict[str, Any]]:
    def flat(value: Any, key: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            return {key.lstrip("."): value}
        return {
            name: leaf
            for part in value
            for name, leaf in flat(value[part], f"{key}.{part}").items()
        }

    designs = [
        {
            name: leaf
            for index, section in enumerate(sections)
            for name, leaf in flat(
                section.model_dump(exclude_none=True), f"box.{index}" * (len(sections) > 1)
            ).items()
        }
        for sections in grid
    ]
    keys = dict.fromkeys(key for design in designs for key in design)
    varying = [key for key in keys if any(each.get(key) != designs[0].get(key) for each in designs)]
    return [{key: design.get(key) for key in varying} for design in designs]


def _design_name(design: Mapping[str, Any]) -> str:
    settings = [f"{key} {design_text(plain(value))}" for key, value in design.items()]
    return " with ".join(settings) or "this survey"


def _best(forecasts: Sequence[Forecast]) -> dict[str, int] | None:
    """The positions of the best unflagged designs. Overall, that has the least error ellipsoid."""
    sound = [index for index, each in enumerate(forecasts) if not each.entry["flags"]]
    if not sound:
        return None
    errors = np.array([forecasts[index].laplace.errors[:4] for index in sound])
    best = {
        name: sound[errors[:, column].argmin()]
        for column, name in enumerate(MRP_FORM.names)
        if errors[0, column]
    }
    return best | {"overall": min(sound, key=lambda index: forecasts[index].log_volume)}


def _warnings(
    config: ForecastConfig,
    universe: Universe,
    forecasts: Sequence[Forecast],
    best: dict[str, int] | None,
) -> list[str]:
    warnings, truth = (
        [warning for each in forecasts for warning in each.warnings],
        universe.function.parameters,
    )
    for name, value in config.model.fixed.items():
        if value is not None and not math.isclose(value, truth[name], rel_tol=1e-3):
            warnings.append(
                f"a forecast holds {name} at the mass function's {truth[name]:g}, not at {value:g}"
            )
    for flag, meaning in _FLAGS.items():
        if count := sum(flag in each.entry["flags"] for each in forecasts):
            warnings.append(f"{flag} ({count} of {len(forecasts)} designs): {meaning}")
    if best and forecasts[best["overall"]].entry["errors"]["beta"] > _SKEWED * truth["beta"]:
        warnings.append(
            "beta is only weakly fixed, so real fits will scatter more widely and unevenly than "
            "this Gaussian forecast says"
        )
    return warnings
