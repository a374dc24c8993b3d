"""The keys of a fit's config that cannot act on any of its data sets."""

from collections.abc import Sequence

from mrpfit.config.fit import CatalogSettings, CurveSettings, FitConfig
from mrpfit.config.unused import (
    is_from_theory,
    may_need_h,
    no_effect,
    unused_h,
    unused_omega_m,
    variance_needs_omega_m,
)
from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.dataset import Dataset
from mrpfit.notices import Notice


def unused_fit_keys(config: FitConfig, datasets: Sequence[Dataset]) -> list[Notice]:
    """Return a warning for each such key. `config` is as the user gave it."""
    plans = [dataset.plan for dataset in datasets if isinstance(dataset, CatalogData)]
    variances = [curve.cosmic_variance for curve in config.curves]
    warnings = []

    # A data set has an h if its file states one, or if it needed the config's.
    if not any(dataset.h or may_need_h(dataset.settings) for dataset in datasets):
        warnings += unused_h(config.h, config.units, ())

    needs_omega_m = [_needs_omega_m(plan.settings, config) for plan in plans]
    if not any(needs_omega_m) and not any(map(variance_needs_omega_m, variances)):
        stated = [plan.catalog.omega_m for plan in plans]
        warnings += unused_omega_m(config.omega_m, stated, "remove it")

    if config.method == "fit_and_debias" and not any(map(_has_mass_errors, datasets)):
        warnings.append(no_effect("method", "no masses have errors to de-bias; set `mass_error`"))
    if config.debiased_masses and config.output is None:
        warnings.append(no_effect("debiased_masses", "they go only to a file; name an `output`"))
    for index, curve in enumerate(config.curves):
        warnings += _unused_curve_keys(index, curve)
    return warnings


def _needs_omega_m(catalog: CatalogSettings, config: FitConfig) -> bool:
    """Return whether a catalogue turns redshifts into distances, or takes anything from theory."""
    if catalog.survey or catalog.redshift or catalog.z_range:
        return True
    if catalog.area and (config.model.evolves or is_from_theory(catalog.cosmic_variance)):
        return True
    return variance_needs_omega_m(catalog.cosmic_variance)


def _has_mass_errors(dataset: Dataset) -> bool:
    return any(getattr(dataset.settings, key, None) for key in ("mass_error", "survey"))


def _unused_curve_keys(index: int, curve: CurveSettings) -> list[Notice]:
    if curve.error_kind is None or curve.error is not None:
        return []
    why = "it describes `error`, which is not given; name that column"
    if curve.covariance:
        why = "a `covariance` is of the density column as it is written; remove it"
    return [no_effect(f"curves.{index}.error_kind", why)]
