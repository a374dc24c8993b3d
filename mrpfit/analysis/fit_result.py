"""Everything that a fit or a chain finds. `assessment.py` has the steps that gather it.

A model's *form* is its formula, such as the MRP. A *stepwise* model has none, but has a free
density in each bin of mass. A *tolerance* lets the true function deviate smoothly from the form by
about that fraction, and an *exact* fit is one with no tolerance. A fit is *poor* if its χ² is
improbably high, and its residuals are well beyond any tolerance.

The parameters that are *fitted* and those that are *reported* differ only under
`model.mean_density`, which fits ln(ρ_haloes/ρ_matter) in place of ln A. Both vectors start with the
model's own parameters, and go on with any others, such as the data sets' mass offsets.

The *working units* are Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mrpfit.analysis.band import Band, Picture, fitted_band, step_band
from mrpfit.analysis.goodness import Goodness
from mrpfit.analysis.parameters.measurements import Measurements
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.resampling import Resampling
from mrpfit.analysis.verdict import Verdict
from mrpfit.datasets.dataset import Comparison, Points
from mrpfit.engine.inference.estimates import (
    Estimate,
    ProfileEstimate,
    mapped_estimate,
)
from mrpfit.engine.inference.evidence import Criteria
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Notice
from mrpfit.stored.origin import Origin

_TRACK_REDSHIFTS = 40  # the number at which evolving parameters are plotted


@dataclass(frozen=True)
class TolerantFit:
    """The fit under `tolerance: auto`, which is given beside an exact fit that is poor.

    Attributes
    ----------
    tolerance : float
        The fraction by which the data are estimated to deviate from the form.
    recommended : bool
        Whether that is at most 0.15, and the fit has converged, constrains every parameter, and is
        not itself poor.
    measurements : Measurements
        With errors from the curvature, and no intervals.
    """

    tolerance: float
    recommended: bool
    measurements: Measurements


class Tracks(NamedTuple):
    """The parameters of an evolving model's form, against redshift.

    Attributes
    ----------
    z : (n_redshifts,) array
    centres, lows, highs : (n_redshifts, n_parameters) arrays
        The best-fitting values, or a chain's medians, and the ends of their 68% ranges, in the
        working units. The columns follow the model's `evolution.form.parameters`.
    """

    z: Floats
    centres: Floats
    lows: Floats
    highs: Floats


@dataclass(frozen=True)
class FitResult:
    """What `fit` or `sample` found. The summary, tables, text and plots are views of it.

    Attributes
    ----------
    problem : Problem
        The data sets, the model and the resolved config.
    laplace : Laplace
        The best fit and the curvature there, in the parameters that were fitted.
    estimate : Estimate
        The uncertainty, in the parameters that are reported. It comes from that curvature and from
        profiles of the posterior, or else from a chain.
    verdict : Verdict
        Whether the result can be trusted.
    measurements : Measurements
        The values, errors and intervals to report.
    comparisons : list of Comparison
        Each data set's points and residuals, and its whole entry in the summary.
    goodness : Goodness
    tolerant_fit : TolerantFit or None
        Made if an exact fit of a smooth form is poor.
    ln_likelihood : float
        ln L at the best fit, with any cosmic variance or deviation integrated out.
    criteria : Criteria
        AIC, BIC and the evidence.
    resampling : dict of Resampling
        Under "bootstrap" and "jackknife", if the config asks for them.
    warnings : list of Notice
        All of them, in the order in which they are shown. The verdict's come last.
    """

    problem: Problem
    laplace: Laplace
    estimate: Estimate
    verdict: Verdict
    measurements: Measurements
    comparisons: list[Comparison]
    goodness: Goodness
    tolerant_fit: TolerantFit | None
    ln_likelihood: float
    criteria: Criteria
    resampling: dict[str, Resampling]
    warnings: list[Notice]

    @cached_property
    def function(self) -> MassFunction:
        """The best-fitting mass function, with its uncertainty, in the working units."""
        model = self.problem.posterior.model
        units = self.problem.config.working_units
        origin = Origin("the fit", units, tolerance=self.problem.tolerance)
        theta = model.parameters_in(self.estimate.centre)
        estimate = mapped_estimate(self.estimate, model.parameters_in)
        return MassFunction(model.reported_model, theta, units, origin, estimate)

    @cached_property
    def picture(self) -> Picture:
        """The data's points and the fitted function, with each redshift apart."""
        series = [
            points for comparison in self.comparisons for points in comparison.points.by_redshift()
        ]
        return Picture(series, self._bands(series), self.function.units.per_h, self.verdict.note)

    def _bands(self, series: Sequence[Points]) -> list[Band]:
        """Return the fitted function to draw with these points: one band, or one at each z."""
        function = self.function
        is_stepwise = bool(function.model.breaks)
        if is_stepwise:
            return [step_band(function, self.measurements.reported.parameters)]
        # The `boundary` is a set of models at which ln L + ln prior is ½ below its peak, and the
        # band is their envelope. A best fit that has none takes its band from the covariance, to
        # first order. That means nothing where the data do not constrain the model.
        first_order = isinstance(self.estimate, ProfileEstimate) and self.estimate.boundary is None
        shaded = not first_order or self.verdict.status == "ok"
        if function.model.evolution:
            return [fitted_band(function, series, z, shaded=shaded) for z in self.problem.redshifts]
        return [fitted_band(function, series, None, shaded=shaded)]

    @property
    def tracks(self) -> Tracks:
        """The parameters of an evolving model's form, across the redshifts of the data."""
        evolution = self.problem.posterior.model.evolution
        assert evolution
        epochs = self.problem.redshifts
        redshifts = np.linspace(epochs[0], epochs[-1], _TRACK_REDSHIFTS)
        bands = np.array([self.estimate.band(partial(evolution.at, z=z)) for z in redshifts])
        centres, lows, highs = bands.swapaxes(0, 1)
        return Tracks(redshifts, centres, lows, highs)
