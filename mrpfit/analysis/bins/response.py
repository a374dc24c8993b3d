"""How well any set of stepwise bins would measure a smooth curve that is fitted to the same data.

Bins that are noise cannot be judged by their own values and errors, so all is worked out at the
smooth curve. The fit's own likelihood terms serve for any edges within the same outer limits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrpfit.engine.inference.optimise import best_start, climb
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.smooth_curve import smooth_curve
from mrpfit.engine.models.stepwise import bin_indices
from mrpfit.engine.numerics.arrays import LN10, Floats, weighted_gram
from mrpfit.engine.numerics.quadrature import legendre_rule
from mrpfit.engine.observation.fluctuation import log_factor

_CLOSE_ENOUGH = 1.0  # the squared distance in σ from which the search takes its last step
_MOST_STEPS = 40
_MEAN_NODES = 12
# A density cannot be negative, which bounds the fractional error of a nearly empty bin.
_LARGEST_ERROR = 3.0


@dataclass(frozen=True)
class BinResponse:
    """What is expected of each of n bins. Errors are fractions of the bin's density.

    Attributes
    ----------
    edges : ndarray, (n + 1,)
    counts : ndarray, (n,)
        How many of the observed objects have their true mass in the bin. Under a free density,
        how many would at uniform density.
    errors : ndarray, (n,)
        Without cosmic variance.
    trade_off : ndarray, (n,)
        The lower of the bin's correlations with its two neighbours. It is near −1 if the data
        cannot tell to which of two bins the objects belong.
    bias : ndarray, (n,)
        The fitted value less the smooth curve's mean, in units of the bin's whole error.
    """

    edges: Floats
    counts: Floats
    errors: Floats
    trade_off: Floats
    bias: Floats

    @property
    def inflation(self) -> Floats:
        """Each bin's error over the Poisson error that exact masses would give it."""
        return self.errors * np.sqrt(self.counts)

    @property
    def largest_bias(self) -> float:
        return float(np.abs(self.bias).max())


@dataclass(frozen=True)
class SmoothFit:
    """The smooth curve's posterior under a stepwise fit's data, and its maximum."""

    posterior: Posterior
    theta: Floats

    @classmethod
    def of(cls, stepwise: Posterior, rough: RoughCurve) -> "SmoothFit":
        model = smooth_curve(rough.log_mass, rough.ln_density, rough.weights)
        posterior = Posterior.of(model, stepwise.components)
        start = best_start(posterior, rough)
        peak = climb(posterior, rough, start, close_enough=_CLOSE_ENOUGH, most_steps=_MOST_STEPS)
        return cls(posterior, peak.theta)

    def response(self, steps: Model) -> BinResponse:
        """Return what a stepwise model would find, if the smooth curve were the truth.

        The steps are given the smooth curve's means. Let aⱼ be the fractional change of bin j,
        I = −∂² ln L/∂a², and Δg the change in ∂ln L/∂a on going from the curve to the steps. Then
        the bins' covariance is I⁻¹, and to first order the fit moves them by I⁻¹ Δg.
        """
        edges = np.array(steps.breaks)
        n_bins = len(edges) - 1
        log_means = self.log_means(edges)
        information, gradient_change = self._derivatives(steps, log_means)
        # An object's chances of belonging to each of the bins add up to one.
        counts = np.maximum(information[:n_bins, :n_bins].sum(axis=1), 0)

        precision = information.copy()
        precision[:n_bins, :n_bins] += _prior_precision(steps, log_means)
        precision[n_bins:, n_bins:] += np.eye(self.posterior.space.n_modes)
        whole_covariance = _inverse(precision)
        shifts = whole_covariance @ gradient_change
        bias = (shifts / np.sqrt(np.diag(whole_covariance)))[:n_bins]

        covariance = _inverse(precision[:n_bins, :n_bins])
        errors = np.sqrt(np.diag(covariance))
        with_next = np.diag(covariance, 1) / (errors[:-1] * errors[1:])
        trade_off = np.minimum(np.r_[0, with_next], np.r_[with_next, 0])
        return BinResponse(edges, counts, errors, trade_off, bias)

    def ln_density(self, log_mass: Floats) -> Floats:
        """Return the curve's ln dn/dlog10 M."""
        return self.posterior.model.at(self.theta)(log_mass)

    def log_means(self, edges: Floats) -> Floats:
        """Return log10 of the curve's mean dn/dlog10 M between each pair of edges."""
        nodes, weights = legendre_rule(_MEAN_NODES)
        masses = edges[:-1, None] + np.diff(edges)[:, None] * nodes
        ell = self.ln_density(masses.ravel()).reshape(masses.shape)
        return np.logaddexp.reduce(ell + np.log(weights), axis=1) / LN10

    def _derivatives(self, steps: Model, log_means: Floats) -> tuple[Floats, Floats]:
        """Return I and Δg, for the bins and then for the modes of any cosmic variance."""
        posterior = self.posterior
        n_bins = len(log_means)
        size = n_bins + posterior.space.n_modes
        information = np.zeros((size, size))
        gradient_change = np.zeros(size)
        for index, component in enumerate(posterior.components):
            term = component.term
            jacobian = np.eye(size)[bin_indices(np.array(steps.breaks), term.points)]
            ell_smooth = self._ell[index]
            ell_steps = steps.at(log_means)(term.points)
            if modes := posterior.places[index].modes:
                jacobian[:, n_bins + np.array(modes) - posterior.space.first_mode] = component.basis
                ell_steps += log_factor(self.theta[modes], component.basis)
            # A term takes its nuisance parameters after ℓ. They are held at the smooth curve's.
            nuisance = ell_smooth[len(term.points) :]
            ell_steps = np.r_[ell_steps, nuisance]
            jacobian = np.vstack([jacobian, np.zeros((len(nuisance), size))])

            with np.errstate(all="ignore"):
                gradient, hessian = term.derivatives(ell_smooth, jacobian)
                gradient_change += (term.gradient(ell_steps[None])[0] - gradient) @ jacobian
            # The term's derivatives are in ln φ, and the aⱼ are linear in φ.
            information -= hessian - weighted_gram(jacobian, gradient)
        return information, gradient_change

    @cached_property
    def _ell(self) -> list[Floats]:
        """The curve's ln dn/dlog10 M at each data set's points, with any cosmic variance."""
        indices = range(len(self.posterior.components))
        return [self.posterior.term_inputs(self.theta[None], index)[0] for index in indices]


def _prior_precision(steps: Model, log_means: Floats) -> Floats:
    """Return the (n, n) precision that the priors give to the bins' fractional changes."""
    priors = [parameter.prior for parameter in steps.parameters]
    # A uniform prior has the variance of its range, so a fixed bin has next to none.
    ranges = np.maximum([prior.high - prior.low for prior in priors], 1e-9)
    sigmas = np.array([prior.sigma for prior in priors])
    precision = np.diag(sigmas**-2 + 12 / ranges**2)
    for joint in steps.joint_priors:
        precision -= joint.derivatives(log_means)[1]
    return precision / LN10**2 + np.eye(len(priors)) / _LARGEST_ERROR**2


def _inverse(precision: Floats) -> Floats:
    """Return the covariance.

    Noise can take a small curvature below zero, so each is taken by its size.
    """
    scales = np.sqrt(np.abs(np.diag(precision)))
    curvatures, axes = np.linalg.eigh(precision / np.outer(scales, scales))
    axes = axes / scales[:, None]
    return weighted_gram(axes.T, 1 / np.maximum(np.abs(curvatures), 1e-12))
