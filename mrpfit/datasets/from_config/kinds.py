"""A config's data sets of every kind, opened, read and checked against each other."""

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

_KINDS: tuple[Callable[[FitConfig], Sequence[Source]], ...] = (open_catalogs, open_curves)


def open_sources(config: FitConfig) -> list[Source]:
    """Make all the checks that need no pass over the haloes."""
    sources = [source for open_kind in _KINDS for source in open_kind(config)]
    _check_requests(config, [each for each in sources if isinstance(each, CatalogSource)])
    return sources


def read_datasets(sources: Sequence[Source], readers: int | Readers | None) -> list[Dataset]:
    datasets = [source.read(readers) for source in sources]
    catalogs = [each for each in datasets if isinstance(each, CatalogData)]
    refuse_same_masses([(each.plan, each.tally.digest) for each in catalogs])
    return datasets


def _check_requests(config: FitConfig, catalogs: Sequence[CatalogSource]) -> None:
    """Refuse what the config asks for and its data cannot give."""
    if config.debiased_masses:
        if any(source.tally for source in catalogs):
            raise InputError("`debiased_masses` needs the haloes themselves, which a digest lacks")
        if any(source.plan.piped for source in catalogs):
            raise InputError(
                "`debiased_masses` needs a second pass over the haloes, which a pipe does not "
                "allow; save the table to a file"
            )
        if not any(source.plan.observation.scatter or source.plan.groups for source in catalogs):
            raise InputError("`debiased_masses` needs a catalogue with `mass_error`")
    jackknifed = [bool(settings.jackknife) for settings in config.catalogs]
    if (config.bootstrap or any(jackknifed)) and config.curves:
        raise InputError("`bootstrap` and `jackknife` resample haloes, and `curves` hold none")
    if any(jackknifed) and not all(jackknifed):
        raise InputError("give `jackknife` for every catalogue, or its errors would be too small")
    fluctuating = config.model.tolerance or any(source.plan.variance for source in catalogs)
    fluctuating = fluctuating or any(each.cosmic_variance for each in config.curves)
    offsets = [dataset.mass_offset for dataset in config.datasets]
    if config.model.edges and any(offsets):
        raise InputError(
            "`mass_offset` would move the edges of `form: stepwise`; correct the masses with "
            "`mass_unit`"
        )
    if config.sampler.hierarchical and not fluctuating:
        raise InputError(
            "sampler.hierarchical needs a catalogue with `cosmic_variance`, or a tolerance"
        )


def refuse_too_few_points(datasets: Sequence[Dataset], n_free: int) -> None:
    """Refuse tables with no errors, if their scatter about the fit could not give any."""
    have_no_errors = all(
        isinstance(dataset, DensityTable) and not dataset.has_errors for dataset in datasets
    )
    if have_no_errors and sum(dataset.n_data for dataset in datasets) <= n_free:
        raise InputError(
            f"with no `error`, {n_free} free parameters need at least {n_free + 1} points"
        )


def mixture_warnings(datasets: Sequence[Dataset], *, evolving: bool) -> list[Notice]:
    """One mass function cannot describe two definitions of mass, or two epochs."""
    warnings = []
    definitions = sorted({each.mass_definition for each in datasets if each.mass_definition})
    if len(definitions) > 1:
        warnings.append(
            Notice(
                Code.MIXED_MASS_DEFINITIONS,
                f"the catalogues mix mass definitions ({', '.join(definitions)}), which no one "
                "mass function describes",
            )
        )
    epochs = [(z, dataset.box_volume) for dataset in datasets for z in dataset.redshifts.typical]
    redshifts = distinct_redshifts(z for z, _ in epochs)
    least = SAME_CONE_REDSHIFT if any(dataset.redshifts.has_depth for dataset in datasets) else 0
    if not evolving and len(redshifts) > 1 and redshifts[-1] - redshifts[0] > least:
        warnings.append(
            Notice(
                Code.MIXED_REDSHIFTS,
                f"the data mix redshifts ({listing(f'{z:.3g}' for z in redshifts)}), which no one "
                "mass function describes; set `model.evolution`, or fit each alone",
            )
        )
    boxes = Counter(f"{volume:.4g}" for _, volume in set(epochs) if volume)
    if evolving and max(boxes.values(), default=0) > 1:
        warnings.append(
            Notice(
                Code.CORRELATED_SNAPSHOTS,
                "snapshots of one simulation are not independent, and are fitted as if they "
                "were, so the errors are too small; use snapshots that are far apart in time",
            )
        )
    return warnings
