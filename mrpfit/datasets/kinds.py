"""A config's data sets of every kind, opened, read and checked against each other."""

from collections.abc import Callable, Sequence

from mrpfit.config.fit import FitConfig
from mrpfit.datasets.catalog import CatalogData
from mrpfit.datasets.catalog_source import CatalogSource, open_catalogs
from mrpfit.datasets.curve import open_curves
from mrpfit.datasets.dataset import Dataset, Source
from mrpfit.datasets.reading.workers import Readers
from mrpfit.datasets.repeats import refuse_same_masses
from mrpfit.errors import InputError

_KINDS: tuple[Callable[[FitConfig], Sequence[Source]], ...] = (open_catalogs, open_curves)
SAME_REDSHIFT = 0.01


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
    if config.sampler.hierarchical and not fluctuating:
        raise InputError(
            "sampler.hierarchical needs a catalogue with `cosmic_variance`, or a tolerance"
        )


def mixture_warnings(datasets: Sequence[Dataset]) -> list[str]:
    """One mass function cannot describe two definitions of mass, or two epochs."""
    mixed = []
    definitions = sorted({each.mass_definition for each in datasets if each.mass_definition})
    if len(definitions) > 1:
        mixed.append(f"mass definitions ({', '.join(definitions)})")
    redshifts = sorted({each.redshift for each in datasets if each.redshift is not None})
    if redshifts and redshifts[-1] - redshifts[0] > SAME_REDSHIFT:
        mixed.append(f"redshifts ({', '.join(f'{z:.3g}' for z in redshifts)})")
    return [f"the catalogues mix {each}, which no one mass function describes" for each in mixed]
