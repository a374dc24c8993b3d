"""How well any set of stepwise bins would measure a smooth curve that is fitted to the same data.

Bins that are noise cannot be judged by their own values and errors, so all is worked out as if the
smooth curve were the truth (docs/methods.md, "The width of the bins"). The fit's own likelihood
serves for any edges within the same outer limits.

Each of the n bins is given the smooth curve's mean of φ = dn/dlog10 M. Let aⱼ be a fractional
change of φ in bin j, I = −∂² ln L/∂a² the information, and Δg the change in ∂ln L/∂a on going from
the curve to the steps. With the priors added to I, the bins' covariance is I⁻¹, and to first order
a fit moves them from their true means by I⁻¹ Δg. The *modes* of any cosmic variance, which have
unit normal priors, follow the aⱼ as further parameters.

Each data set's *term* gives its ln L as a function of ℓ = ln φ at K fixed log masses. Its *basis*
is the (K, n_modes) change of ℓ there with each of its modes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.inference.optimise import best_start, climb
from mrpfit.engine.inference.rough_curve import RoughCurve
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.smooth_curve import smooth_curve
from mrpfit.engine.models.stepwise import bin_indices
from mrpfit.engine.numerics.arrays import (
    LN10,
    UNIFORM_PRECISION,
    Floats,
    weighted_gram,
)
from mrpfit.engine.numerics.quadrature import legendre_rule
from mrpfit.engine.observation.fluctuation import ln_count_factor

# The search for the smooth curve takes one last step once its squared distance from the peak, in
# σ², is below this.
_CLOSE_ENOUGH = 1.0
_MOST_STEPS = 40  # it gives up after this many steps
_MEAN_NODES = 12  # the Gauss–Legendre nodes in each bin, for the curve's mean
# A density cannot be negative, which bounds the fractional error of a nearly empty bin. A normal
# prior of this σ on each aⱼ stands for that bound.
_LARGEST_ERROR = 3.0
_LEAST_PRIOR_RANGE = 1e-9  # in dex: the range that stands for the prior of a fixed bin
_LEAST_CURVATURE = 1e-12  # of a precision matrix that is scaled to a unit diagonal


@dataclass(frozen=True)
class BinResponse:
    """What is expected of each of n bins, if the smooth curve is the truth.

    Attributes
    ----------
    edges : (n + 1,) array
        In log10 M.
    counts : (n,) array
        How many of the observed objects have their true mass in the bin. If a light cone has
        `radial_density: free`, it is how many would, were its density uniform in distance.
    errors : (n,) array
        As fractions of the bin's density, and without cosmic variance.
    trade_off : (n,) array
        The lower of the bin's correlations with its two neighbours, where a missing neighbour
        counts as 0. It is near −1 if the data cannot tell to which of two bins the objects belong.
    bias : (n,) array
        The fitted value less the smooth curve's mean, over the bin's error with any cosmic
        variance.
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
        """The greatest size of any bin's bias, in σ."""
        return float(np.abs(self.bias).max())


class _Derivatives(NamedTuple):
    """The matrix I and the vector Δg, for the bins and then the modes, without any priors."""

    information: Floats
    gradient_change: Floats


@dataclass(frozen=True)
class SmoothFit:
    """The smooth curve's posterior under a stepwise fit's data, and its maximum `theta`."""

    posterior: Posterior
    theta: Floats

    @classmethod
    def of(cls, stepwise: Posterior, rough: RoughCurve) -> "SmoothFit":
        """Return the smooth curve's fit to the data of a stepwise posterior.

        The curve is a power law with a cut-off, times a smooth deviation. Its search starts from
        `rough`, which estimates ℓ straight from the data.
        """
        model = smooth_curve(rough.log_mass, rough.ln_density, rough.weights)
        posterior = Posterior.of(model, stepwise.components)
        start = best_start(posterior, rough)
        peak = climb(posterior, rough, start, close_enough=_CLOSE_ENOUGH, most_steps=_MOST_STEPS)
        return cls(posterior, peak.theta)

    def response(self, steps: Model) -> BinResponse:
        """Return what a fit of this stepwise model would find. Its `breaks` are its bins' edges."""
        edges = np.array(steps.breaks)
        n_bins = len(edges) - 1
        bins = slice(None, n_bins)
        modes = slice(n_bins, None)
        log_means = self.log_means(edges)
        information, gradient_change = self._derivatives(steps, log_means)
        # Iⱼₖ sums, over the objects, the product of their chances of belonging to bins j and k.
        # An object's chances add up to one, so row j sums to the number of objects in bin j.
        counts = np.maximum(information[bins, bins].sum(axis=1), 0)

        precision = information.copy()
        precision[bins, bins] += _prior_precision(steps, log_means)
        precision[modes, modes] += np.eye(self.posterior.space.n_modes)
        whole_covariance = _covariance_from(precision)
        shifts = whole_covariance @ gradient_change
        bias = (shifts / np.sqrt(np.diag(whole_covariance)))[bins]

        covariance = _covariance_from(precision[bins, bins])
        errors = np.sqrt(np.diag(covariance))
        with_next = np.diag(covariance, 1) / (errors[:-1] * errors[1:])
        trade_off = np.minimum(np.concatenate([[0], with_next]), np.concatenate([with_next, [0]]))
        return BinResponse(edges, counts, errors, trade_off, bias)

    def ln_density(self, log_mass: Floats) -> Floats:
        """Return the curve's ln dn/dlog10 M."""
        return self.posterior.model.at(self.theta)(log_mass)

    def log_means(self, edges: Floats) -> Floats:
        """Return log10 of the curve's mean dn/dlog10 M between each pair of edges."""
        nodes, weights = legendre_rule(_MEAN_NODES)
        log_mass = edges[:-1, None] + np.diff(edges)[:, None] * nodes
        ell = self.ln_density(log_mass.ravel()).reshape(log_mass.shape)
        return np.logaddexp.reduce(ell + np.log(weights), axis=1) / LN10

    def _derivatives(self, steps: Model, log_means: Floats) -> _Derivatives:
        """Return I and Δg, summed over the data sets. `log_means` are the steps' parameters.

        A term gives g = ∂ln L/∂ℓ at its points, and the Hessian H = Jᵀ (∂²ln L/∂ℓ²) J, where J is
        `_jacobian`. Then I = Jᵀ diag(g) J − H under the curve, and Δg = Jᵀ (g_steps − g_curve).
        """
        size = len(log_means) + self.posterior.space.n_modes
        information = np.zeros((size, size))
        gradient_change = np.zeros(size)
        for index, component in enumerate(self.posterior.components):
            jacobian = self._jacobian(index, steps)
            step_inputs = self._step_inputs(index, steps, log_means)
            with np.errstate(all="ignore"):
                gradient, hessian = component.term.derivatives(self._smooth_inputs[index], jacobian)
                step_gradient = component.term.gradient(step_inputs[None])[0]
                gradient_change += (step_gradient - gradient) @ jacobian
            # The term's derivatives are in ln φ, but φ is taken as linear in the aⱼ and modes.
            information -= hessian - weighted_gram(jacobian, gradient)
        return _Derivatives(information, gradient_change)

    @cached_property
    def _smooth_inputs(self) -> list[Floats]:
        """What each data set's term takes under the smooth curve.

        That is ℓ at its K points, with any cosmic variance, and then its nuisance parameters.
        """
        indices = range(len(self.posterior.components))
        return [self.posterior.term_inputs(self.theta[None], index)[0] for index in indices]

    def _step_inputs(self, index: int, steps: Model, log_means: Floats) -> Floats:
        """Return what one term takes under the steps, with the smooth fit's other parameters."""
        component = self.posterior.components[index]
        ell = steps.at(log_means)(component.term.points)
        if modes := self.posterior.places[index].modes:
            ell += ln_count_factor(self.theta[modes], component.basis)
        nuisance = self._smooth_inputs[index][len(ell) :]
        return np.concatenate([ell, nuisance])

    def _jacobian(self, index: int, steps: Model) -> Floats:
        """Return the derivatives of one term's inputs (rows) by the aⱼ and the modes (columns).

        The rows of its nuisance parameters are zero, since those are held.
        """
        space = self.posterior.space
        component = self.posterior.components[index]
        edges = np.array(steps.breaks)
        n_bins = len(edges) - 1
        n_points = len(component.term.points)

        jacobian = np.zeros((len(self._smooth_inputs[index]), n_bins + space.n_modes))
        jacobian[np.arange(n_points), bin_indices(edges, component.term.points)] = 1
        if modes := self.posterior.places[index].modes:
            columns = n_bins + np.array(modes) - space.first_mode
            jacobian[:n_points, columns] = component.basis
        return jacobian


def _prior_precision(steps: Model, log_means: Floats) -> Floats:
    """Return the (n, n) precision that the priors give to the bins' fractional changes.

    The priors are on log10 φ, so their precision is divided by (ln 10)².
    """
    priors = [parameter.prior for parameter in steps.parameters]
    # A prior's bounds count as a variance of range²/12, so a fixed bin has next to none. A uniform
    # prior has an infinite σ.
    ranges = np.maximum([prior.high - prior.low for prior in priors], _LEAST_PRIOR_RANGE)
    sigmas = np.array([prior.sigma for prior in priors])
    precision = np.diag(sigmas**-2 + UNIFORM_PRECISION / ranges**2)
    for joint_prior in steps.joint_priors:
        _, hessian = joint_prior.derivatives(log_means)
        precision -= hessian
    return precision / LN10**2 + np.eye(len(priors)) / _LARGEST_ERROR**2


def _covariance_from(precision: Floats) -> Floats:
    """Return the inverse of a precision matrix, through the eigenvalues of its scaled form.

    Noise can take a small curvature below zero, so each is taken by its size.
    """
    scales = np.sqrt(np.abs(np.diag(precision)))
    curvatures, scaled_axes = np.linalg.eigh(precision / np.outer(scales, scales))
    axes = scaled_axes / scales[:, None]
    variances = 1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    return weighted_gram(axes.T, variances)
