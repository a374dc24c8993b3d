"""Check the config of a mock catalogue, and draw it into an HDF5 file.

`mock_rows.py` draws the columns, and `mock_record.py` gives what the file says of how they were
observed.
"""

import json
from typing import IO, Any

import numpy as np

from mrpfit.config.mock import MockConfig
from mrpfit.datasets.observation.observation import unused_volume
from mrpfit.datasets.observation.surveys import Survey, thick_slice_warnings
from mrpfit.datasets.simulated.drawn_settings import stated_masses
from mrpfit.datasets.simulated.mock_record import record_of
from mrpfit.datasets.simulated.mock_rows import ConeColumns, drawn_blocks
from mrpfit.datasets.simulated.mock_view import MockView
from mrpfit.datasets.simulated.universe import MockUniverse
from mrpfit.datasets.simulated.unused_keys import unused_mock_keys
from mrpfit.engine.cosmology.cone_variance import WHOLE_SKY
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.richness import PowerLawRichness
from mrpfit.errors import InputError
from mrpfit.functions.validity import describe_function, range_warnings
from mrpfit.notices import Code, Notice
from mrpfit.stored.columns import write_columns
from mrpfit.stored.formats import CATALOG
from mrpfit.stored.serialise import plain

# A mock that would hold this many haloes is refused.
_MOST_HALOS = 1e12
# The bytes that are allowed for a row: of a bare mass, with a true mass and an error, with a number
# of members too, and in a light cone or a survey that has `view.groups`.
_BYTES_OF_MASS = 4
_BYTES_WITH_ERRORS = 12
_BYTES_WITH_MEMBERS = 16
_BYTES_IN_CONE = 32


class MockCatalog:
    """A checked config, ready to be drawn.

    Attributes
    ----------
    universe : MockUniverse
        The true mass function, and the units, which are Msun/h and Mpc/h, or Msun and Mpc.
    view : MockView
        What the box or the survey sees of that. Every survey of groups has `view.survey`. It has
        `view.groups` too, unless it is at one redshift, with no mass offset, and with a mean number
        of members that is known exactly at each mass.
    expected : float
        The mean number of haloes.
    file_bytes : float
        Roughly how many bytes the file will need.
    warnings : list of Notice
        `write` may add to these.
    """

    def __init__(self, config: MockConfig) -> None:
        settings = config.survey or config.box
        assert settings
        self.universe = MockUniverse.of(config, config.survey)
        self.view = self.universe.view(settings)
        self.expected = _checked_count(self.view)
        self.file_bytes = self.expected * _bytes_per_row(self.view)

        function = self.universe.function
        self.warnings = [
            *unused_mock_keys(config, settings),
            *function.warnings,
            *range_warnings(function, stated_masses(settings)),
            *self.view.warnings,
        ]
        self._record = record_of(self.universe, self.view)
        if self.view.survey:
            self.warnings += _survey_warnings(self.view.survey)
        elif config.box:
            self.warnings += unused_volume(config.box, "box")

    def write(self, stream: IO[bytes], seed: int) -> dict[str, Any]:
        """Draw the haloes into an HDF5 file, and return the summary's entries."""
        rng = np.random.default_rng(seed)
        # Cosmic variance is drawn first, as one unit normal for each of its modes.
        fluctuation = self.view.fluctuation
        modes = rng.standard_normal(len(fluctuation.modes)) if fluctuation else None
        truth = self._truth(seed, modes)

        units = self.universe.units
        # These are the config keys that a fit of the file needs, such as its selection. The keys
        # `distance` and `redshift`, if present, give the names of those columns.
        observing = self._record.observing
        cone_columns = ConeColumns(
            observing.get("distance", "distance"), observing.get("redshift", "redshift")
        )
        n_halos = write_columns(
            stream,
            CATALOG,
            drawn_blocks(self.view, modes, rng, self.expected, cone_columns),
            attributes={
                "description": "A mock catalogue drawn by mrpfit; no halo in it is real.",
                "mock": json.dumps(truth),
                "h": units.h,
                **self._record.attributes,
                "observing": json.dumps(observing) if observing else None,
            },
            units={
                "mass": units.mass,
                "true_mass": units.mass,
                "mass_error": "dex",
                "distance": units.length,
            },
            extras=self._record.datasets,
        )
        if not n_halos:
            message = "the mock holds no haloes; enlarge the box or lower log_mmin"
            self.warnings.append(Notice(Code.TOO_FEW_HALOS, message))
        return {
            "n_halos": n_halos,
            "n_expected": self.expected,
            **truth,
            **describe_function(self.universe.function),
        }

    def _truth(self, seed: int, modes: Floats | None) -> dict[str, Any]:
        """Return all that the haloes are drawn from, as the file and the summary give it.

        `mass_offset` is how far, in dex, the mock's log masses lie above the true ones.
        `fluctuation` tabulates ln of the factor by which these `modes` of the cosmic variance
        multiply the mass function.
        """
        view = self.view
        truth: dict[str, Any] = {
            "true_parameters": view.function.parameters,
            "seed": seed,
            "form": view.function.model.name,
        }
        if view.groups and isinstance(view.groups.law, PowerLawRichness):
            # The law gives the mean number of members. Each parameter is at its prior's mean.
            parameters = view.groups.law.parameters
            truth["richness"] = {parameter.name: parameter.prior.mean for parameter in parameters}
        if view.offset:
            truth["mass_offset"] = view.true_offset
        if view.fluctuation and modes is not None:
            log_mass = view.fluctuation.centres
            ln_factor = view.fluctuation.ln_count_factor(modes, log_mass)
            truth["fluctuation"] = plain({"log_mass": log_mass, "ln_factor": ln_factor})
        return truth


def _checked_count(view: MockView) -> float:
    """Return the mean number of haloes, and refuse one that is too large or not a number."""
    with np.errstate(over="ignore", invalid="ignore"):
        count = view.mean_count()
    if not count < _MOST_HALOS:
        raise InputError(
            f"the mock would hold {count:.2g} haloes, and the limit is "
            f"{_MOST_HALOS:g}; check the mass function's amplitude, the volume and `log_mmin`"
        )
    return count


def _bytes_per_row(view: MockView) -> int:
    if view.cone or view.groups:
        return _BYTES_IN_CONE
    scatter = view.observation.scatter
    if scatter is None:
        return _BYTES_OF_MASS
    # Errors are `modelled` if they follow from each group's number of members.
    return _BYTES_WITH_MEMBERS if scatter.modelled else _BYTES_WITH_ERRORS


def _survey_warnings(survey: Survey) -> list[Notice]:
    """Return the survey's warnings, and any that it exceeds the sky or is too deep for one z."""
    warnings = list(survey.warnings)
    if survey.info.area > WHOLE_SKY:
        message = f"the survey needs {survey.info.area:.0f} square degrees, more than the sky"
        warnings.append(Notice(Code.EXCEEDS_SKY, message))
    return warnings + thick_slice_warnings({"this survey": survey.thickness()})
