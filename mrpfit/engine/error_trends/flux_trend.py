"""Fit the distribution of errors at given true flux and distance, from those at observed flux.

An object's *height* h is its log10 mass above a baseline at its distance r. The baseline is the
flux limit, so that h is also log10 of the flux over that limit. If there is no flux limit, h is
log10 of the mass, or of the mass over the squared distance, whichever fits the errors better. That
distance is the luminosity distance if the catalogue lists redshifts, and otherwise the comoving r.
At the true height h, the mass error is σ dex, with

    ln σ = A(h) + B(ln r) + s [ε + γ (ε² − 1)].

Here A and B are broken lines (see `listed_errors`), s is the spread of ln σ about them, ε is a unit
normal, and γ skews it. The scatter of the *listed* errors, which are those in the catalogue, cannot
stand in for ε. At one observed flux it mixes objects from many true ones, which skews it. A few
Gauss–Hermite nodes stand for ε, so the errors at one h and r are a *mixture* of a few sizes.

A parameter vector holds A and B at their knots, and then ln s and γ: P numbers in all. With a mass
function, it predicts ⟨σ²⟩ and the mean and variance of ln σ, in bins of observed height and
distance (see `flux_moments`). A damped Gauss–Newton search fits these moments to those of the
listed errors, by χ² under a normal prior. The caller then refits the mass function, and repeats.
Each such fit is a *round*. See "Errors that follow flux or distance" in docs/methods.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mrpfit.engine.error_trends.flux_moments import (
    NODE_SHARES,
    ListedMoments,
    MomentComparison,
    TrendParameters,
)
from mrpfit.engine.error_trends.listed_errors import (
    FINE_KNOT_STEP,
    Knots,
    ListedErrors,
    tabulated,
)
from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.broken_line import slope_matrix
from mrpfit.engine.observation.cone import ConeLnDensity
from mrpfit.engine.observation.residuals import Residuals
from mrpfit.engine.observation.stretch import ConeStretch

# A is extended this many σ below the faintest objects. The prior on dA/dh there has this rms.
_REACH_IN_SIGMAS = 3.0
_UNSEEN_SLOPE = 1.0
# A is capped, so that e^(A + B) at the least B is at most this times the largest listed error.
_MOST_EXCESS = 1.5
# If the rms of s [ε + γ (ε² − 1)] is below this, one rms error stands for the mixture.
# It is also the least s from which the first search starts.
_LEAST_SPREAD = 0.04
# The widths of the priors on ln s and on γ.
_SHAPE_PRIOR_WIDTHS = np.array([2.0, 0.2])

# A search takes at most this many steps, and moves no parameter by more than this in one.
_MOST_STEPS = 40
_LONGEST_STEP = 0.5
# The share of a step that is taken halves after an overshoot, and otherwise grows by this factor.
_DAMPING_RECOVERY = 1.2
# Two fits are the same if they differ by less than this χ², and a search ends at a tenth of it.
_SAME_FIT = 0.3
_LEAST_GAIN = _SAME_FIT / 10
# A trend settles in two or three rounds. One that cannot match the errors wanders instead.
_MOST_ROUNDS = 6


@dataclass(frozen=True)
class FluxTrend:
    """A fitted trend.

    Attributes
    ----------
    fitter : FluxTrendFitter
        The one that made it, and can fit it again.
    parameters : (P,) array
    precision : (P, P) array
        The inverse of the parameters' covariance, with the prior.
    stretch : ConeStretch
        The errors in dex, against true mass and distance.
    n_rounds : int
        The number of mass functions under which it has been fitted.
    """

    fitter: "FluxTrendFitter"
    parameters: Floats
    precision: Floats
    stretch: ConeStretch
    n_rounds: int

    @property
    def listed(self) -> ListedErrors:
        """The fit of the same errors against observed height."""
        return self.fitter.listed

    @property
    def is_last(self) -> bool:
        """Whether it has had all its rounds."""
        return self.n_rounds >= _MOST_ROUNDS

    def chi2_from(self, earlier: "FluxTrend") -> float:
        """Return the square of the distance between two fits, in units of this one's errors."""
        change = self.parameters - earlier.parameters
        return float(change @ self.precision @ change)

    def has_settled(self, earlier: "FluxTrend") -> bool:
        """Return whether two fits differ by a small part of their errors."""
        return self.chi2_from(earlier) < _SAME_FIT

    def error_of_change(self, heights: Floats) -> float:
        """Return the 1σ error of the change A(h₂) − A(h₁) in ln σ, for (2,) true heights."""
        # B cancels, so any one distance will do.
        first, second = self.fitter.knots.design(heights, np.zeros(2))
        gradient = np.concatenate([second - first, np.zeros(len(_SHAPE_PRIOR_WIDTHS))])
        return math.sqrt(gradient @ np.linalg.solve(self.precision, gradient))


class FluxTrendFitter:
    """The moments of a light cone's errors, to be fitted under one mass function after another.

    Parameters
    ----------
    listed : ListedErrors
        The fit against observed height, from which the first search starts.
    residuals : Residuals
        The distribution of observed less true log mass, over σ.
    """

    def __init__(self, listed: ListedErrors, residuals: Residuals) -> None:
        self.listed = listed
        self.knots = _extended_knots(listed)
        moments = ListedMoments.of(listed)
        self._comparison = MomentComparison(listed.sample, moments, self.knots, residuals)

        a_at_knots = listed.knots.of_height(listed.coefficients, self.knots.heights)
        b_at_knots = listed.knots.distance_part(listed.coefficients)
        ln_spread = math.log(max(listed.scatter, _LEAST_SPREAD))
        skew = 0.0
        self._start = np.concatenate([a_at_knots, b_at_knots, [ln_spread, skew]])
        self._prior_mean = np.concatenate([np.zeros(len(self.knots)), [ln_spread, skew]])
        self._prior_precision = _prior_precision(self.knots, listed.sample.faint_end)

    def fit(self, model: ConeLnDensity, earlier: FluxTrend | None = None) -> FluxTrend:
        """Return the trend under a mass function, searching from the `earlier` round's if any.

        `model` takes log masses and redshifts, and returns ln dn/dlog10 M.
        """
        vector = self._start if earlier is None else earlier.parameters
        # These are the true heights and values of ε from which the observed objects may come.
        origins = self._comparison.origins(model, TrendParameters.of(vector))
        damping = 1.0
        previous_gain = math.inf
        for _ in range(_MOST_STEPS):
            parameters = TrendParameters.of(vector)
            # The misfits are data less model, over the noise. So the gradient is that of −χ²/2.
            misfits, jacobian = self._comparison.misfits_and_jacobian(origins, parameters)
            precision = jacobian.T @ jacobian + self._prior_precision
            gradient = misfits @ jacobian + self._prior_precision @ (self._prior_mean - vector)
            step = np.linalg.solve(precision, gradient)

            # This is the fall in χ² that a whole step promises. It grows if the last overshot.
            gain = step @ gradient
            if gain < _LEAST_GAIN:
                break
            damping = damping / 2 if gain > previous_gain else min(_DAMPING_RECOVERY * damping, 1)
            previous_gain = gain
            vector = vector + step * min(damping, _LONGEST_STEP / np.abs(step).max())

        stretch = self._stretch(TrendParameters.of(vector))
        n_rounds = earlier.n_rounds + 1 if earlier else 1
        return FluxTrend(self, vector, precision, stretch, n_rounds)

    def _stretch(self, parameters: TrendParameters) -> ConeStretch:
        """Return a trend as a table of the errors in dex, with a mixture over the nodes of ε."""
        sample = self.listed.sample
        a_at_knots = self.knots.height_part(parameters.coefficients)
        b_at_knots = self.knots.distance_part(parameters.coefficients)
        ceiling = math.log(_MOST_EXCESS) + sample.ln_sigmas.max() - b_at_knots.min()
        # This is a table of e^A against height, which `sample.stretch` multiplies by e^B.
        by_height = tabulated(self.knots.heights, np.minimum(a_at_knots, ceiling))

        # These are the factors exp(s [ε + γ (ε² − 1)]) at the nodes, of chances `NODE_SHARES`.
        scales = np.exp(parameters.ln_scales)
        if NODE_SHARES @ np.log(scales) ** 2 < _LEAST_SPREAD**2:
            rms_scale = np.sqrt([NODE_SHARES @ scales**2])
            by_height = replace(by_height, scales=rms_scale)
        else:
            by_height = by_height.with_mixture(scales, NODE_SHARES)
        return sample.stretch(by_height, self.knots, parameters.coefficients)


def _extended_knots(listed: ListedErrors) -> Knots:
    """Return the knots, with more at the true heights from which the faintest objects come."""
    sample = listed.sample
    knots = listed.knots
    ln_faint_sigmas = knots.ln_sigma(listed.coefficients, knots.heights[:1], sample.ln_distances)
    reach = _REACH_IN_SIGMAS * math.exp(sample.mean(ln_faint_sigmas))
    steps_below = np.arange(math.ceil(reach / FINE_KNOT_STEP), 0, -1)
    added = knots.heights[0] - FINE_KNOT_STEP * steps_below
    return Knots(np.concatenate([added, knots.heights]), knots.ln_distances)


def _prior_precision(knots: Knots, faint_end: float) -> Floats:
    """Return the (P, P) precision of the prior.

    It keeps A and B straight, and B zero at its last knot, as `Knots.prior_precision` does. It also
    keeps A level below the height `faint_end`, where few objects are seen, and ln s and γ near
    their starting values.
    """
    n_knots = len(knots)
    n_heights = len(knots.heights)
    precision = np.diag(np.concatenate([np.zeros(n_knots), _SHAPE_PRIOR_WIDTHS**-2]))
    precision[:n_knots, :n_knots] = knots.prior_precision

    is_unseen = knots.heights[1:] < faint_end - FINE_KNOT_STEP / 2
    slope_precisions = np.where(is_unseen, 1 / _UNSEEN_SLOPE**2, 0.0)
    precision[:n_heights, :n_heights] += weighted_gram(
        slope_matrix(knots.heights), slope_precisions
    )
    return precision
