"""Warnings for the keys of a fit's config that cannot act on any of its data sets.

These keys concern the whole fit, or a *curve*: a table of densities or of counts by mass. Those of
one catalogue are judged when it is opened.
"""

from collections.abc import Sequence

from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.curves import CurveSettings
from mrpfit.config.fit import FitConfig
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
    """Return a `no_effect` warning for each key that cannot act. `config` is the user's own."""
    warnings = [*_h_warnings(config, datasets), *_omega_m_warnings(config, datasets)]
    has_mass_errors = any(_has_mass_errors(dataset) for dataset in datasets)
    if config.method == "fit_and_debias" and not has_mass_errors:
        warnings.append(no_effect("method", "no masses have errors to de-bias; set `mass_error`"))
    if config.debiased_masses and config.output is None:
        warnings.append(no_effect("debiased_masses", "they go only to a file; name an `output`"))
    for index, curve in enumerate(config.curves):
        warnings += _error_kind_warnings(index, curve)
    return warnings


def _h_warnings(config: FitConfig, datasets: Sequence[Dataset]) -> list[Notice]:
    """Return a warning if the config gives an `h` that no data set needs."""
    # A data set has an h if its file states one, or if it needed the config's.
    if any(dataset.h or may_need_h(dataset.settings) for dataset in datasets):
        return []
    return unused_h(config.h, config.units, stated=())


def _omega_m_warnings(config: FitConfig, datasets: Sequence[Dataset]) -> list[Notice]:
    """Return a warning if the config gives an `omega_m` that no data set needs or states."""
    plans = [dataset.plan for dataset in datasets if isinstance(dataset, CatalogData)]
    if any(_needs_omega_m(plan.settings, config) for plan in plans):
        return []
    if any(variance_needs_omega_m(curve.cosmic_variance) for curve in config.curves):
        return []
    stated_by_files = [plan.catalog.omega_m for plan in plans]
    return unused_omega_m(config.omega_m, stated_by_files, "remove it")


def _needs_omega_m(catalog: CatalogSettings, config: FitConfig) -> bool:
    """Return whether a catalogue relates redshifts to distances, or takes anything from theory.

    Its key `redshift` names a column of redshifts, and its key `area` makes it a light cone.
    """
    if catalog.survey or catalog.redshift or catalog.z_range:
        return True
    if catalog.area and (config.model.evolves or is_from_theory(catalog.cosmic_variance)):
        return True
    return variance_needs_omega_m(catalog.cosmic_variance)


def _has_mass_errors(dataset: Dataset) -> bool:
    """Return whether a data set has a `mass_error` or a `survey`. Not every kind has those keys."""
    return any(getattr(dataset.settings, key, None) for key in ("mass_error", "survey"))


def _error_kind_warnings(index: int, curve: CurveSettings) -> list[Notice]:
    """Return a warning if the curve at this position has an `error_kind`, and no `error`."""
    if curve.error_kind is None or curve.error is not None:
        return []
    if curve.covariance:
        why = "a `covariance` is of the density column as it is written; remove it"
    else:
        why = "it describes `error`, which is not given; name that column"
    return [no_effect(f"curves.{index}.error_kind", why)]
