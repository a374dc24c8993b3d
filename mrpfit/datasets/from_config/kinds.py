"""A config's data sets of every kind, opened, read and checked against each other.

Each is first opened as a `Source`, which is quick, so that most mistakes are refused before any
long pass over a catalogue. Reading a source gives its `Dataset`.

A pass leaves a *tally*, whose *digest* is the catalogue reduced to sums in fine cells of mass. A
*saved digest* is a file of that tally, which may be fitted in place of the catalogue.
"""

from collections import Counter
from collections.abc import Callable, Sequence

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalogs.catalog import CatalogData
from mrpfit.datasets.catalogs.catalog_source import CatalogSource, open_catalogs
from mrpfit.datasets.catalogs.repeats import refuse_same_masses
from mrpfit.datasets.curves.curve_source import open_curves
from mrpfit.datasets.curves.density_curve import DensityTable
from mrpfit.datasets.dataset import Dataset, Source
from mrpfit.datasets.reading.workers import Readers
from mrpfit.engine.models.model import SAME_CONE_REDSHIFT, distinct_redshifts
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice

# For each kind of data set, what opens all those that a config lists. A fit keeps this order.
_KINDS: tuple[Callable[[FitConfig], Sequence[Source]], ...] = (open_catalogs, open_curves)


def open_sources(config: FitConfig) -> list[Source]:
    """Return the config's data sets, after all the checks that need no pass over the haloes."""
    sources: list[Source] = []
    for open_kind in _KINDS:
        sources += open_kind(config)

    catalogs = [source for source in sources if isinstance(source, CatalogSource)]
    _refuse_impossible_debiasing(config, catalogs)
    _refuse_impossible_resampling(config)
    _refuse_offset_of_steps(config)
    _refuse_empty_hierarchy(config, catalogs)
    return sources


def read_datasets(sources: Sequence[Source], readers: int | Readers | None) -> list[Dataset]:
    """Return the data set of each source, unless two catalogues hold the same haloes.

    `readers` is what makes the pass over a catalogue, or a number of processes to make it. None
    takes as many as a batch scheduler allots, or else one.
    """
    datasets = [source.read(readers) for source in sources]
    catalogs = [dataset for dataset in datasets if isinstance(dataset, CatalogData)]
    plans = [catalog.plan for catalog in catalogs]
    digests = [catalog.tally.digest for catalog in catalogs]
    refuse_same_masses(plans, digests)
    return datasets


def _refuse_impossible_debiasing(config: FitConfig, catalogs: Sequence[CatalogSource]) -> None:
    """Stop if the config asks for `debiased_masses`, and its catalogues cannot give them."""
    if not config.debiased_masses:
        return
    # Only a saved digest has a tally before it is read.
    if any(source.tally for source in catalogs):
        raise InputError("`debiased_masses` needs the haloes themselves, which a digest lacks")
    if any(source.plan.piped for source in catalogs):
        raise InputError(
            "`debiased_masses` needs a second pass over the haloes, which a pipe does not "
            "allow; save the table to a file"
        )
    if not any(source.plan.observation.scatter or source.plan.groups for source in catalogs):
        raise InputError("`debiased_masses` needs a catalogue with `mass_error`")


def _refuse_impossible_resampling(config: FitConfig) -> None:
    """Stop if a bootstrap or a jackknife would leave out some of the data."""
    has_jackknife = [bool(settings.jackknife) for settings in config.catalogs]
    if (config.bootstrap or any(has_jackknife)) and config.curves:
        raise InputError("`bootstrap` and `jackknife` resample haloes, and `curves` hold none")
    if any(has_jackknife) and not all(has_jackknife):
        raise InputError("give `jackknife` for every catalogue, or its errors would be too small")


def _refuse_offset_of_steps(config: FitConfig) -> None:
    """Stop if a data set has a mass offset, and the model is of free densities in fixed bins."""
    if config.model.edges and any(settings.mass_offset for settings in config.datasets):
        raise InputError(
            "`mass_offset` would move the edges of `form: stepwise`; correct the masses with "
            "`mass_unit`"
        )


def _refuse_empty_hierarchy(config: FitConfig, catalogs: Sequence[CatalogSource]) -> None:
    """Stop if `sampler.hierarchical` is set, and it has no random factors to sample.

    Those multiply the expected counts, and come from cosmic variance or from `model.tolerance`.
    """
    has_random_factors = (
        config.model.tolerance
        or any(source.plan.variance for source in catalogs)
        or any(curve.cosmic_variance for curve in config.curves)
    )
    if config.sampler.hierarchical and not has_random_factors:
        raise InputError(
            "sampler.hierarchical needs a catalogue with `cosmic_variance`, or a tolerance"
        )


def refuse_too_few_points(datasets: Sequence[Dataset], n_free: int) -> None:
    """Refuse a fit of only tables with no errors, unless they have more than `n_free` points.

    Their errors are estimated from the scatter about the fit, and there is none unless the points
    outnumber the `n_free` free parameters.
    """
    have_no_errors = all(
        isinstance(dataset, DensityTable) and not dataset.has_errors for dataset in datasets
    )
    if have_no_errors and sum(dataset.n_data for dataset in datasets) <= n_free:
        raise InputError(
            f"with no `error`, {n_free} free parameters need at least {n_free + 1} points"
        )


def mixture_warnings(datasets: Sequence[Dataset], *, evolving: bool) -> list[Notice]:
    """Return warnings of data sets that one model, `evolving` or not, should not fit together."""
    warnings = _mixed_definition_warnings(datasets)
    if evolving:
        return warnings + _correlated_snapshot_warnings(datasets)
    return warnings + _mixed_redshift_warnings(datasets)


def _mixed_definition_warnings(datasets: Sequence[Dataset]) -> list[Notice]:
    """Return a warning if the data sets state more than one definition of mass."""
    definitions = {dataset.mass_definition for dataset in datasets if dataset.mass_definition}
    if len(definitions) < 2:
        return []
    message = (
        f"the catalogues mix mass definitions ({', '.join(sorted(definitions))}), which no one "
        "mass function describes"
    )
    return [Notice(Code.MIXED_MASS_DEFINITIONS, message)]


def _mixed_redshift_warnings(datasets: Sequence[Dataset]) -> list[Notice]:
    """Return a warning if the data lie at several redshifts, for a model that does not evolve."""
    redshifts = distinct_redshifts(z for dataset in datasets for z in dataset.redshifts.typical)
    # A light cone's mean redshift is only roughly its own.
    has_cone = any(dataset.redshifts.has_depth for dataset in datasets)
    harmless_spread = SAME_CONE_REDSHIFT if has_cone else 0
    if len(redshifts) < 2 or redshifts[-1] - redshifts[0] <= harmless_spread:
        return []
    listed = listing(f"{z:.3g}" for z in redshifts)
    message = (
        f"the data mix redshifts ({listed}), which no one mass function describes; set "
        "`model.evolution`, or fit each alone"
    )
    return [Notice(Code.MIXED_REDSHIFTS, message)]


def _correlated_snapshot_warnings(datasets: Sequence[Dataset]) -> list[Notice]:
    """Return a warning if one simulation seems to be fitted at several redshifts.

    Boxes whose volumes agree to four figures are taken to be of one simulation.
    """
    snapshots = {
        (z, dataset.box_volume)
        for dataset in datasets
        for z in dataset.redshifts.typical
        if dataset.box_volume
    }
    snapshots_per_box = Counter(f"{volume:.4g}" for _, volume in snapshots)
    if max(snapshots_per_box.values(), default=0) < 2:
        return []
    message = (
        "snapshots of one simulation are not independent, and are fitted as if they were, so the "
        "errors are too small; use snapshots that are far apart in time"
    )
    return [Notice(Code.CORRELATED_SNAPSHOTS, message)]
