"""Score tests on a table of Poisson counts, with the fit's own freedom taken out.

The counts n have the means μ exp(Xβ + Gγ). X holds the changes that a refit could make, and G the
patterns that a mistake would leave. With β at its best value, the score of γ = 0 is

    U = Gᵀ(n − μ),   with the covariance   Gᵀ μ G − (Gᵀ μ X)(Xᵀ μ X)⁻¹(Xᵀ μ G).

A test may take each row's total as given. G and X are then measured from their mean in each row.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, weighted_gram
from mrpfit.engine.numerics.counting import chi2_tail

# A change of 1σ that moves the table's χ² by less than this is not worth refitting.
_LEAST_INFORMATION = 1e-3
# A pattern of which the refit leaves less than this share cannot be tested.
_LEAST_VARIANCE_LEFT = 1e-4
# The refit's orthonormal patterns are clipped at this, so that no one object can drag it far.
_MOST_LEVERAGE = 3.0
# A refit ends when its next step would gain less than this in χ².
_SETTLED = 1.0
_MOST_STEPS = 20
# The shares of Newton's step that are tried in turn.
_STEP_SHARES = (1.0, 0.3, 0.1, 0.03)
# A cell that expects next to nothing must not stall the refit, so its ln μ moves no more than this.
_LARGEST_CHANGE = 10.0
# The expected counts come from coarse sums, which follow a smooth pattern to this share.
_ACCURACY = 5e-4
# The scores of fewer objects than this are far from normal.
_FEWEST_OBJECTS = 20
_TINY = 1e-300


@dataclass(frozen=True)
class Scores:
    """The (Q,) scores of some patterns, their covariance, and their variances before any refit."""

    values: Floats
    covariance: Floats
    plain_variances: Floats

    @classmethod
    def untestable(cls, size: int) -> "Scores":
        return cls(np.zeros(size), np.zeros((size, size)), np.ones(size))

    @cached_property
    def whitener(self) -> Floats:
        """The (dof, Q) matrix that turns the scores into independent unit normals."""
        scales = np.sqrt(self.plain_variances + _TINY)
        variances, axes = np.linalg.eigh(self.covariance / np.outer(scales, scales))
        testable = variances > _LEAST_VARIANCE_LEFT
        return (axes[:, testable] / np.sqrt(variances[testable])).T / scales

    @property
    def p_value(self) -> float | None:
        """The chance of scores at least this far from zero; None if there is nothing to test."""
        normals = self.whitener @ self.values
        if not len(normals):
            return None
        return chi2_tail(float(normals @ normals), len(normals))


@dataclass(frozen=True)
class CountTable:
    """Seen and expected counts in R rows of C cells.

    Attributes
    ----------
    seen, expected : (R, C) ndarrays
    freedom : (R, C, P) ndarray
        The change in ln `expected` along each direction in which the fit could move by 1σ.
    given_rows : bool
        Whether each row's expected total has been set from the data.
    """

    seen: Floats
    expected: Floats
    freedom: Floats
    given_rows: bool = False

    @property
    def inflation(self) -> float:
        """The factor on every variance for the sums' own errors: 2 at four million objects."""
        return float(1 + _ACCURACY**2 * self.seen.sum())

    def with_row_totals(self, totals: Floats) -> "CountTable":
        """Return the table that takes these (R,) totals as given, and tests only within rows."""
        return replace(self, expected=_scaled_to(self.expected, totals), given_rows=True)

    def with_freedom(self, patterns: Floats) -> "CountTable":
        """Return the table in which a refit may also add any amount of these (…, Q) patterns."""
        patterns = np.broadcast_to(patterns, (*self.seen.shape, patterns.shape[-1]))
        return replace(self, freedom=np.concatenate([self.freedom, patterns], axis=-1))

    def scores(self, patterns: Floats) -> Scores:
        """Return the scores of patterns that broadcast to (R, C, Q)."""
        expected, basis = self._refit
        patterns = np.broadcast_to(patterns, (*self.seen.shape, patterns.shape[-1]))
        flat = self._centred(patterns, expected)
        plain = weighted_gram(flat, expected.ravel())
        overlap = (flat.T * expected.ravel()) @ basis
        return self._less_refit((self.seen - expected).ravel() @ flat, plain, overlap)

    def row_scores(self, labels: np.ndarray) -> Scores:
        """Return the excess count in each group of rows, for (R,) `labels` that count from 0."""
        expected, basis = self._refit
        groups = (np.arange(labels.max() + 1)[:, None] == labels).astype(float)
        overlap = np.einsum("rc,rcp->rp", expected, basis.reshape(*expected.shape, -1))
        excess = groups @ (self.seen - expected).sum(axis=1)
        return self._less_refit(excess, np.diag(groups @ expected.sum(axis=1)), groups @ overlap)

    def _less_refit(self, values: Floats, plain: Floats, overlap: Floats) -> Scores:
        """Return the scores less what the refit's last, small step would take from them."""
        expected, basis = self._refit
        last_step = (self.seen - expected).ravel() @ basis
        inflation = self.inflation
        covariance = inflation * (plain - overlap @ overlap.T)
        if self.seen.sum() < _FEWEST_OBJECTS or not np.isfinite(covariance).all():
            return Scores.untestable(len(values))
        return Scores(values - overlap @ last_step, covariance, inflation * np.diag(plain))

    @cached_property
    def _refit(self) -> tuple[Floats, Floats]:
        """The best (R, C) counts within the freedom, and an orthonormal (R·C, P) basis of it."""
        freedom = self._useful_freedom()
        expected = self.expected
        change = np.zeros(expected.shape)
        gain = 0.0
        for _ in range(_MOST_STEPS):
            basis = _orthonormal(self._centred(freedom, expected), expected.ravel())
            step = (self.seen - expected).ravel() @ basis
            if step @ step < _SETTLED:
                return expected, basis
            newton = (basis @ step).reshape(expected.shape)
            trials = (change + share * newton for share in _STEP_SHARES)
            better = next((trial for trial in trials if self._changed(trial)[1] > gain), None)
            if better is None:
                return expected, basis
            change = better
            expected, gain = self._changed(change)
        return expected, _orthonormal(self._centred(freedom, expected), expected.ravel())

    def _changed(self, change: Floats) -> tuple[Floats, float]:
        """Return the expected counts after an (R, C) change in ln μ, and the gain in ln L."""
        ln_factors = np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        if self.given_rows:
            shares = _scaled_to(self.expected, np.ones(len(change)))
            ln_factors -= np.log1p((shares * np.expm1(ln_factors)).sum(axis=1, keepdims=True))
        expected = self.expected * np.exp(ln_factors)
        return expected, float((self.seen * ln_factors - expected + self.expected).sum())

    def _useful_freedom(self) -> Floats:
        """Return (R, C, P′) independent directions that matter here, the overall level included."""
        level = np.ones((*self.seen.shape, 1))
        flat = self._centred(np.concatenate([level, self.freedom], axis=-1), self.expected)
        weights = self.expected.ravel()
        # An unconstrained fit has huge errors, which would drown the other directions.
        flat = flat / np.sqrt(np.maximum(weights @ flat**2, 1))
        basis = _orthonormal(flat, weights, _LEAST_INFORMATION)
        return np.clip(basis, -_MOST_LEVERAGE, _MOST_LEVERAGE).reshape(*self.seen.shape, -1)

    def _centred(self, patterns: Floats, expected: Floats) -> Floats:
        """Return (R, C, Q) patterns as (R·C, Q), less their mean in each row if rows are given."""
        if self.given_rows:
            shares = _scaled_to(expected, np.ones(len(expected)))
            patterns = patterns - shares[:, None, :] @ patterns
        return patterns.reshape(expected.size, patterns.shape[-1])


def _scaled_to(counts: Floats, totals: Floats) -> Floats:
    """Return (R, C) counts with these (R,) sums. An empty row stays empty."""
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), _TINY) * totals[:, None]


def _orthonormal(patterns: Floats, weights: Floats, least: float = 1e-9) -> Floats:
    """Return combinations B of (n, P) patterns with Bᵀ diag(weights) B = 1, less the idle ones."""
    information, axes = np.linalg.eigh(weighted_gram(patterns, weights))
    useful = information > least
    return patterns @ (axes[:, useful] / np.sqrt(information[useful]))


def powers_of(values: Floats, counts: Floats, degree: int, n_outer: float) -> Floats:
    """Return (n, degree) standardised powers of rising values that hold these counts.

    The values are held constant among the outermost `n_outer` objects at each end. That keeps a
    score from resting on a few objects, so that it is nearly normal.
    """
    cumulative = np.cumsum(counts)
    if not cumulative[-1] > 0:
        return np.zeros((len(values), degree))
    n_outer = min(n_outer, cumulative[-1] / 4)
    low, high = values[np.searchsorted(cumulative, [n_outer, cumulative[-1] - n_outer])]
    centred = np.clip(values, low, high)
    centred = centred - np.average(centred, weights=counts)
    spread = np.sqrt(np.average(centred**2, weights=counts))
    if spread < 1e-9:
        return np.zeros((len(values), degree))
    return (centred / spread)[:, None] ** np.arange(1, degree + 1)
