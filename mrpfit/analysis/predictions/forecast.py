"""A grid of designs: the errors of each, and the best of them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from mrpfit.analysis.parameters.prior_from import read_earlier_function
from mrpfit.analysis.parameters.priors import model_of
from mrpfit.analysis.predictions.findings import Findings
from mrpfit.analysis.predictions.forecast_design import (
    FEWEST_HALOS,
    Forecast,
    fits_own_form,
    forecast_boxes,
    forecast_survey,
)
from mrpfit.config.fields import Settings
from mrpfit.config.fit import ModelSettings
from mrpfit.config.forecast import MOST_DESIGNS, ForecastConfig
from mrpfit.datasets.observation.surveys import thick_slice_warnings
from mrpfit.datasets.simulated.universe import MockUniverse, stated_masses
from mrpfit.datasets.simulated.unused_keys import unused_forecast_keys
from mrpfit.engine.models.model import Model
from mrpfit.errors import InputError, listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.validity import describe_function, range_warnings
from mrpfit.notices import Code, Notice
from mrpfit.progress import progress
from mrpfit.stored.serialise import plain

# A rise in χ² that a histogram of some twenty bins shows more often than not.
_PLAIN_MISFIT = 25.0
# A design's flags are named as the warnings that count them.
_FLAGS = {
    Code.EXCEEDS_SKY: "more than the whole sky is needed",
    Code.TOO_FEW_HALOS: f"under {FEWEST_HALOS} haloes are too few for a Gaussian forecast",
    Code.UNCONSTRAINED: "a parameter would not be fixed, so a Gaussian forecast does not hold",
}


class DesignGrid:
    """A checked config. `designs` holds the settings in which its designs differ."""

    def __init__(self, config: ForecastConfig) -> None:
        self.universe = universe = MockUniverse.of(
            config, config.survey[0] if config.survey else None
        )
        model = _model_to_forecast(config.model, universe.function)
        self.config = config = config.model_copy(update={"model": model})
        fitted = model_of(model, universe.units)
        _check_model(config, fitted, universe.function)
        self._earlier = read_earlier_function(model, fitted, universe.units)
        if config.model.tolerance == "auto":
            raise InputError("model.tolerance: `auto` needs data; give a forecast a number")
        if config.model.evolves and any(each.light_cone for each in config.survey or ()):
            raise InputError("model.evolution is not fitted to groups in a light cone")
        if config.mass_function is None and len({each.z_range for each in config.survey or ()}) > 1:
            raise InputError("a grid over `z_range` needs one `mass_function` for all its designs")
        variants: Sequence[Sequence[Any]] = config.box or [config.survey or ()]
        if math.prod(map(len, variants)) > MOST_DESIGNS:
            raise InputError(f"box: a grid must have from 1 to {MOST_DESIGNS} designs")
        self._grid = list(product(*variants))
        for settings in self._grid[0]:
            universe.view(settings, 0, model.edges or ())
        self.designs = _differences(self._grid)

    def forecast(self) -> Findings:
        config, universe, forecasts = self.config, self.universe, []
        with progress("forecasting", len(self._grid), "designs") as advance:
            for parts in self._grid:
                if config.survey:
                    forecasts.append(forecast_survey(config, universe, self._earlier, *parts))
                else:
                    forecasts.append(forecast_boxes(config, universe, self._earlier, parts))
                advance(1)
        pairs, best = list(zip(self.designs, forecasts, strict=True)), _best(forecasts)
        entries = {
            "mass_function": universe.function.parameters,
            **describe_function(universe.function),
            "fitted_form": config.model.form.lower(),
            "fitted_edges": config.model.edges,
            "forecasts": [{"design": design} | each.entry for design, each in pairs],
            "best": best,
        }
        warnings = [*universe.function.warnings, *_warnings(config, universe, forecasts, best)]
        warnings += thick_slice_warnings({_name(design): each.thickness for design, each in pairs})
        sections = [part for parts in self._grid for part in parts]
        warnings += unused_forecast_keys(
            config, sections, universe.function, evolving=config.model.evolves
        )
        stated = [stated_masses(section) for section in sections]
        masses = {key: [mass for each in stated for mass in each[key]] for key in stated[0]}
        warnings += range_warnings(universe.function, masses)
        gaussian = any(set(each.entry["flags"]) <= {"exceeds_sky"} for each in forecasts)
        resolved = config.model_copy(update={"h": universe.units.h})
        return Findings(resolved, entries, warnings, "ok" if gaussian else "unconstrained")


def _model_to_forecast(given: ModelSettings, truth: MassFunction) -> ModelSettings:
    """Return the config's model, with the truth's form and evolution unless it states others."""
    model = given
    if "form" not in given.model_fields_set:
        edges = list(truth.model.breaks) or None
        model = given.model_copy(update={"form": truth.model.name, "edges": edges})
    if model.edges and (model.evolves or model.tolerance):
        raise InputError(
            "`model.evolution` and `model.tolerance` are not for the stepwise form that "
            "`mass_function` has; set `model.form`"
        )
    evolution = truth.model.evolution
    if evolution is None or model.evolution is not None:
        return model
    if model.edges:
        raise InputError("`form: stepwise` cannot evolve as `mass_function` does; give that a `z`")
    if model.form.lower() == truth.model.name:
        return model.model_copy(update={"evolution": dict(evolution.orders)})
    return model.model_copy(update={"evolution": max(evolution.orders.values())})


def _check_model(config: ForecastConfig, model: Model, truth: MassFunction) -> None:
    """Refuse a model that could not be fitted to what the mass function gives."""
    if all(prior.fixed for prior in model.priors.values()):
        raise InputError("model.fixed leaves no parameter to forecast")
    if fits_own_form(config, truth):
        if lacking := set(truth.model.names) - set(model.names):
            raise InputError(
                f"model.evolution lacks {listing(sorted(lacking))}, which `mass_function` has"
            )
    elif truth.model.evolution and not model.evolution:
        raise InputError("model.evolution: `mass_function` evolves, so the model must too")
    elif config.smhm_follows:
        raise InputError("`smhm_follows` needs a model of the smooth form that `mass_function` has")


def design_text(value: Any) -> Any:
    return " to ".join(f"{end:g}" for end in value) if isinstance(value, list) else value


def _name(design: Mapping[str, Any]) -> str:
    settings = [f"{key} {design_text(plain(value))}" for key, value in design.items()]
    return " with ".join(settings) or "this survey"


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
                section.model_dump(exclude_none=True), f"box.{index}" if len(sections) > 1 else ""
            ).items()
        }
        for sections in grid
    ]
    keys = dict.fromkeys(key for design in designs for key in design)
    varying = [key for key in keys if any(each.get(key) != designs[0].get(key) for each in designs)]
    return [{key: design.get(key) for key in varying} for design in designs]


def _best(forecasts: Sequence[Forecast]) -> dict[str, int] | None:
    """The positions of the best unflagged designs. Overall, that has the least error ellipsoid."""
    sound = [index for index, each in enumerate(forecasts) if not each.entry["flags"]]
    if not sound:
        return None
    best = {
        name: min(sound, key=lambda index: forecasts[index].errors.get(name, math.inf))
        for name in forecasts[sound[0]].errors
    }
    return best | {"overall": min(sound, key=lambda index: forecasts[index].log_volume)}


def _warnings(
    config: ForecastConfig,
    universe: MockUniverse,
    forecasts: Sequence[Forecast],
    best: dict[str, int] | None,
) -> list[Notice]:
    warnings = [warning for each in forecasts for warning in each.warnings]
    if fits_own_form(config, universe.function):
        warnings += _held_value_warnings(config.model, universe.function)
    elif not config.model.edges:
        warnings += _misfit_warnings(forecasts, config.model.form, universe.function)
    for flag, meaning in _FLAGS.items():
        if count := sum(flag in each.entry["flags"] for each in forecasts):
            warnings.append(
                Notice(flag, f"{flag} ({count} of {len(forecasts)} designs): {meaning}")
            )
    if best and (weak := forecasts[best["overall"]].weak):
        message = (
            f"{' and '.join(weak)} {'is' if len(weak) == 1 else 'are'} only weakly fixed, so real "
            "fits will scatter more widely and unevenly than this Gaussian forecast says"
        )
        warnings.append(Notice(Code.SKEWED_LIKELIHOOD, message))
    return warnings


def _held_value_warnings(model: ModelSettings, truth: MassFunction) -> list[Notice]:
    """Return a warning for each parameter that the config fixes away from its true value."""
    values = defaultdict(float, truth.parameters)
    return [
        Notice(
            Code.NO_EFFECT,
            f"a forecast holds {name} at the mass function's {values[name]:g}, not at {value:g}",
        )
        for name, value in model.fixed.items()
        if value is not None and not math.isclose(value, values[name], rel_tol=1e-3)
    ]


def _misfit_warnings(forecasts: Sequence[Forecast], form: str, truth: MassFunction) -> list[Notice]:
    """Return a warning if any design's data could tell the fitted form from the true one."""
    misfits = [forecast.misfit for forecast in forecasts if forecast.misfit > _PLAIN_MISFIT]
    if not misfits:
        return []
    message = (
        f"the {form} form cannot follow this {truth.model.title} function ({len(misfits)} of "
        f"{len(forecasts)} designs; chi2 rises by up to {max(misfits):.0f}), so real fits would be "
        "poor and these errors too small; change `model.form`, or set `model.tolerance`"
    )
    return [Notice(Code.POOR_FIT, message)]
