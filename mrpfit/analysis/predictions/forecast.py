"""`forecast`: a grid of designs, the errors of each, and the best of them.

A *design* is one survey of groups, or some boxes that are fitted jointly. Each of those is a
*section* of the config. Lists of values in a section give it several *variants*, and the grid has a
design for every combination. The *truth* is the config's `mass_function`, and the *model* is what
would be fitted to the data (docs/methods.md, "Forecasts"). Each has a *form*, which is a family of
mass functions such as the MRP. Only the stepwise form has `edges`, those of its bins. A model's
`tolerance` is the fraction by which the true dn/dlog10 M may depart from its form. A design's
*flags* say why its forecast does not hold, or why it cannot be carried out.

Under *evolution*, each parameter is a polynomial in ln(1 + z), whose degree is its *order*.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from mrpfit.analysis.parameters.prior_from import read_earlier_function
from mrpfit.analysis.parameters.priors import model_of
from mrpfit.analysis.predictions.expected_posterior import fits_true_form
from mrpfit.analysis.predictions.findings import CommandFindings
from mrpfit.analysis.predictions.forecast_design import (
    FEWEST_HALOS,
    Forecast,
    forecast_boxes,
    forecast_survey,
)
from mrpfit.config.fields import Settings
from mrpfit.config.forecast import MOST_DESIGNS, ForecastConfig
from mrpfit.config.model import ModelSettings
from mrpfit.datasets.observation.surveys import thick_slice_warnings
from mrpfit.datasets.simulated.drawn_settings import stated_masses
from mrpfit.datasets.simulated.universe import MockUniverse
from mrpfit.datasets.simulated.unused_keys import unused_forecast_keys
from mrpfit.engine.models.model import Model
from mrpfit.errors import InputError, listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.functions.validity import describe_function, range_warnings
from mrpfit.notices import Code, Notice
from mrpfit.progress import progress
from mrpfit.stored.serialise import plain

# A rise in χ² that a histogram of some twenty bins shows more often than not.
_VISIBLE_MISFIT = 25.0
# A fixed value within this fraction of the true one raises no warning.
_SAME_VALUE = 1e-3
# A design's flags are named as the warnings that count them.
_FLAG_MEANINGS = {
    Code.EXCEEDS_SKY: "more than the whole sky is needed",
    Code.TOO_FEW_HALOS: f"under {FEWEST_HALOS} haloes are too few for a Gaussian forecast",
    Code.UNCONSTRAINED: "a parameter would not be fixed, so a Gaussian forecast does not hold",
}

# One design: the settings of its survey alone, or of each of its boxes.
_Sections = tuple[Any, ...]


class DesignGrid:
    """A checked config, whose designs are ready to be forecast.

    Attributes
    ----------
    config : ForecastConfig
        With the form and the evolution that its model takes from the truth.
    universe : MockUniverse
        The truth, with Ωm and the units, which are Msun/h and Mpc/h, or Msun and Mpc.
    designs : list of dict
        For each design, the settings in which the designs differ, by their dotted keys.
    """

    def __init__(self, config: ForecastConfig) -> None:
        self.universe = MockUniverse.of(config, config.survey[0] if config.survey else None)
        truth = self.universe.function
        settings = _model_to_forecast(config.model, truth)
        self.config = config.model_copy(update={"model": settings})

        model = model_of(settings, self.universe.units)
        _check_model(self.config, model, truth)
        # The earlier fit that `model.prior_from` names, if any.
        self._prior_function = read_earlier_function(settings, model, self.universe.units)
        _check_supported(self.config)

        self._grid = _grid_of(self.config)
        # Working out what the first design would see refuses bad settings before any forecast.
        for section in self._grid[0]:
            self.universe.view(section, index=0, fitted_edges=settings.edges or ())
        self.designs = _differing_settings(self._grid)

    def forecast(self) -> CommandFindings:
        """Return the forecast of every design. The status is ok if that of any design holds."""
        forecasts = []
        with progress("forecasting", len(self._grid), "designs") as advance:
            for sections in self._grid:
                forecasts.append(self._forecast_of(sections))
                advance(1)
        best = _best_designs(forecasts)

        truth = self.universe.function
        entries = {
            "mass_function": truth.parameters,
            **describe_function(truth),
            "fitted_form": self.config.model.form.lower(),
            "fitted_edges": self.config.model.edges,
            "forecasts": [
                {"design": design, **forecast.entry}
                for design, forecast in zip(self.designs, forecasts, strict=True)
            ],
            "best": best,
        }
        # A design that needs more than the sky cannot be carried out, but its forecast holds.
        any_holds = any(set(forecast.flags) <= {Code.EXCEEDS_SKY} for forecast in forecasts)
        status = "ok" if any_holds else "unconstrained"
        resolved = self.config.model_copy(update={"h": self.universe.units.h})
        return CommandFindings(resolved, entries, self._warnings(forecasts, best), status)

    def _forecast_of(self, sections: _Sections) -> Forecast:
        """Return the forecast of one design."""
        if self.config.survey:
            (survey,) = sections
            return forecast_survey(self.config, self.universe, self._prior_function, survey)
        return forecast_boxes(self.config, self.universe, self._prior_function, sections)

    def _warnings(self, forecasts: Sequence[Forecast], best: dict[str, int] | None) -> list[Notice]:
        """Return the warnings about the truth, the designs, the model and the config's keys."""
        config = self.config
        truth = self.universe.function
        all_sections = [section for sections in self._grid for section in sections]
        # A survey that is not a light cone is forecast as a thin slice at its mean redshift. Its
        # thickness is its count of groups over its whole depth, divided by that slice's.
        thicknesses = {
            _design_name(design): forecast.thickness
            for design, forecast in zip(self.designs, forecasts, strict=True)
        }

        warnings = list(truth.warnings)
        for forecast in forecasts:
            warnings += forecast.warnings
        if fits_true_form(config, truth):
            warnings += _held_value_warnings(config.model, truth)
        elif not config.model.edges:
            warnings += _misfit_warnings(forecasts, config.model.form, truth)
        warnings += _flag_warnings(forecasts)
        if best:
            warnings += _skew_warnings(forecasts[best["overall"]])
        warnings += thick_slice_warnings(thicknesses)
        warnings += unused_forecast_keys(config, all_sections, truth, evolving=config.model.evolves)
        warnings += range_warnings(truth, _masses_by_key(all_sections))
        return warnings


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
    # Another form has other parameters, so they all take the truth's highest order.
    return model.model_copy(update={"evolution": max(evolution.orders.values())})


def _check_model(config: ForecastConfig, model: Model, truth: MassFunction) -> None:
    """Refuse a model that could not be fitted to the data that the truth gives."""
    if all(prior.fixed for prior in model.priors.values()):
        raise InputError("model.fixed leaves no parameter to forecast")
    if fits_true_form(config, truth):
        if lacking := set(truth.model.names) - set(model.names):
            raise InputError(
                f"model.evolution lacks {listing(sorted(lacking))}, which `mass_function` has"
            )
    elif truth.model.evolution and not model.evolution:
        raise InputError("model.evolution: `mass_function` evolves, so the model must too")
    elif config.smhm_follows:
        # That key matches a survey's stellar masses to its haloes anew as the parameters vary.
        raise InputError("`smhm_follows` needs a model of the smooth form that `mass_function` has")


def _check_supported(config: ForecastConfig) -> None:
    """Refuse settings that are valid by themselves, but for which no forecast can be made."""
    surveys = config.survey or ()
    if config.model.tolerance == "auto":
        raise InputError("model.tolerance: `auto` needs data; give a forecast a number")
    if config.model.evolves and any(survey.light_cone for survey in surveys):
        raise InputError("model.evolution is not fitted to groups in a light cone")
    if config.mass_function is None and len({survey.z_range for survey in surveys}) > 1:
        raise InputError("a grid over `z_range` needs one `mass_function` for all its designs")


def _grid_of(config: ForecastConfig) -> list[_Sections]:
    """Return the designs: every way to choose one variant of each box, or of the survey."""
    variants_by_section: Sequence[Sequence[Any]] = config.box or [config.survey or ()]
    if math.prod(len(variants) for variants in variants_by_section) > MOST_DESIGNS:
        raise InputError(f"box: a grid must have from 1 to {MOST_DESIGNS} designs")
    return list(product(*variants_by_section))


def _differing_settings(grid: Sequence[_Sections]) -> list[dict[str, Any]]:
    """Return each design's values of the keys that differ, with None where one is unset."""
    designs = [_all_settings(sections) for sections in grid]
    keys = dict.fromkeys(key for design in designs for key in design)
    first = designs[0]
    varying = [key for key in keys if any(design.get(key) != first.get(key) for design in designs)]
    return [{key: design.get(key) for key in varying} for design in designs]


def _all_settings(sections: Sequence[Settings]) -> dict[str, Any]:
    """Return a design's settings by dotted keys, which start with `box.N` if it has several."""
    settings: dict[str, Any] = {}
    for index, section in enumerate(sections):
        prefix = f"box.{index}." if len(sections) > 1 else ""
        settings |= _flattened(section.model_dump(exclude_none=True), prefix)
    return settings


def _flattened(nested: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the values in a nested mapping by their dotted keys, each after the `prefix`."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def design_text(value: Any) -> Any:
    """Return a design's setting as it is shown: a list as "0.1 to 0.2", and any other as it is."""
    if isinstance(value, list):
        return " to ".join(f"{end:g}" for end in value)
    return value


def _design_name(design: Mapping[str, Any]) -> str:
    """Return words for a message, such as "mag_limit 21 with min_members 5"."""
    settings = [f"{key} {design_text(plain(value))}" for key, value in design.items()]
    return " with ".join(settings) or "this survey"


def _best_designs(forecasts: Sequence[Forecast]) -> dict[str, int] | None:
    """Return the position of the best design for each parameter, and of the best `overall`.

    The best has the least error, or overall the error ellipsoid of least volume. Only designs with
    no flags count, and the result is None if there are none.
    """
    candidates = [index for index, forecast in enumerate(forecasts) if not forecast.flags]
    if not candidates:
        return None
    best = {}
    for name in forecasts[candidates[0]].errors:
        errors = {index: forecasts[index].errors.get(name, math.inf) for index in candidates}
        best[name] = _position_of_least(errors)
    volumes = {index: forecasts[index].ln_error_volume for index in candidates}
    return best | {"overall": _position_of_least(volumes)}


def _position_of_least(values: Mapping[int, float]) -> int:
    return min(values, key=lambda position: values[position])


def _masses_by_key(sections: Sequence[Any]) -> dict[str, list[float | None]]:
    """Return the log masses that the user set in all these sections, such as each `log_mmin`."""
    masses: dict[str, list[float | None]] = {}
    for section in sections:
        for key, values in stated_masses(section).items():
            masses.setdefault(key, []).extend(values)
    return masses


def _held_value_warnings(model: ModelSettings, truth: MassFunction) -> list[Notice]:
    """Return a warning for each parameter that the config fixes away from its true value.

    A parameter whose value in `model.fixed` is None is left free.
    """
    warnings = []
    for name, value in model.fixed.items():
        # A coefficient of evolution that the truth lacks is zero.
        true_value = truth.parameters.get(name, 0.0)
        if value is not None and not math.isclose(value, true_value, rel_tol=_SAME_VALUE):
            message = (
                f"a forecast holds {name} at the mass function's {true_value:g}, not at {value:g}"
            )
            warnings.append(Notice(Code.NO_EFFECT, message))
    return warnings


def _misfit_warnings(forecasts: Sequence[Forecast], form: str, truth: MassFunction) -> list[Notice]:
    """Return a warning if any design's data could tell the fitted form from the true one."""
    misfits = [forecast.misfit for forecast in forecasts if forecast.misfit > _VISIBLE_MISFIT]
    if not misfits:
        return []
    message = (
        f"the {form} form cannot follow this {truth.model.title} function ({len(misfits)} of "
        f"{len(forecasts)} designs; chi2 rises by up to {max(misfits):.0f}), so real fits would be "
        "poor and these errors too small; change `model.form`, or set `model.tolerance`"
    )
    return [Notice(Code.POOR_FIT, message)]


def _flag_warnings(forecasts: Sequence[Forecast]) -> list[Notice]:
    """Return a warning for each flag that any design has, with the number that have it."""
    warnings = []
    for flag, meaning in _FLAG_MEANINGS.items():
        n_flagged = sum(flag in forecast.flags for forecast in forecasts)
        if n_flagged:
            message = f"{flag} ({n_flagged} of {len(forecasts)} designs): {meaning}"
            warnings.append(Notice(flag, message))
    return warnings


def _skew_warnings(best: Forecast) -> list[Notice]:
    """Return a warning if even the best design fixes some parameter only weakly."""
    if not best.weak:
        return []
    if len(best.weak) == 1:
        message = (
            f"{best.weak[0]} is only weakly fixed, so real fits will scatter more widely and "
            "unevenly than this Gaussian forecast says"
        )
    else:
        message = (
            f"{' and '.join(best.weak)} are only weakly fixed, so real fits will scatter more "
            "widely and unevenly than this Gaussian forecast says"
        )
    return [Notice(Code.SKEWED_LIKELIHOOD, message)]
