"""Score tests on a table of Poisson counts, after a refit has absorbed all that it can.

The counts n in the table's cells have the means μ exp(Xβ + Gγ), where μ is what the best fit
expects. The columns of X and G are *patterns*: shapes of ln counts, with a value in each cell. X
holds the changes that a refit could make, and G those that a mistake would leave. With β at its
best value, and μ updated to match, the score of γ = 0 is

    U = Gᵀ(n − μ),   with the covariance   Gᵀ μ G − (Gᵀ μ X)(Xᵀ μ X)⁻¹(Xᵀ μ G).

Between two matrices, μ stands for diag(μ). A pattern x has the *information* Σ μ x², summed over
the cells. A test may take each row's total as given. G and X are then measured from their mean in
each row. See docs/checks.md, "Method".

The table has R rows of C cells. P counts the patterns in X, and Q those in G. P′ counts the
combinations of X and the overall level that are left, once those with little information are
dropped.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers, weighted_gram
from mrpfit.engine.numerics.bins import membership_matrix
from mrpfit.engine.numerics.counting import chi2_tail

# A change of 1σ that moves the table's χ² by less than this is not worth refitting.
_LEAST_INFORMATION = 1e-3
# During the refit, a combination of patterns is dropped if its information falls to this.
_NO_INFORMATION = 1e-9
# A pattern of which the refit leaves less than this share cannot be tested.
_LEAST_VARIANCE_LEFT = 1e-4
# The refit's orthonormal patterns are clipped at this, so that no one object can drag it far.
_MOST_LEVERAGE = 3.0
# A refit ends when its next step would gain less than this in χ², or after this many steps.
_SETTLED_CHI2 = 1.0
_MOST_STEPS = 20
# The shares of Newton's step that are tried in turn.
_STEP_SHARES = (1.0, 0.3, 0.1, 0.03)
# A cell that expects next to nothing must not stall the refit, so its ln μ moves no more than this.
_LARGEST_CHANGE = 10.0
# The expected counts come from coarse sums, which follow a smooth pattern to this share.
_ACCURACY = 5e-4
# The scores of fewer objects than this are far from normal.
_FEWEST_OBJECTS = 20
# This keeps a divisor above zero.
_TINY = 1e-300


@dataclass(frozen=True)
class Scores:
    """The scores of Q patterns.

    Attributes
    ----------
    values : (Q,) array
        U. A score is positive if the counts hold more of its pattern than the model does.
    covariance : (Q, Q) array
        The covariance of U after the refit, times the table's `variance_inflation`.
    variances_without_refit : (Q,) array
        The variances that U would have if nothing had been fitted, times the same factor.
    """

    values: Floats
    covariance: Floats
    variances_without_refit: Floats

    @classmethod
    def untestable(cls, n_patterns: int) -> "Scores":
        """Return scores that leave nothing to test, so that their `p_value` is None."""
        return cls(np.zeros(n_patterns), np.zeros((n_patterns, n_patterns)), np.ones(n_patterns))

    @cached_property
    def whitener(self) -> Floats:
        """The (dof, Q) matrix that turns the scores into independent unit normals.

        It has no row for a combination of patterns that the refit has absorbed.
        """
        scales = np.sqrt(self.variances_without_refit + _TINY)
        shares_left, axes = np.linalg.eigh(self.covariance / np.outer(scales, scales))
        testable = shares_left > _LEAST_VARIANCE_LEFT
        return (axes[:, testable] / np.sqrt(shares_left[testable])).T / scales

    @property
    def p_value(self) -> float | None:
        """The chance of scores at least this far from zero; None if there is nothing to test."""
        normals = self.whitener @ self.values
        if not len(normals):
            return None
        return chi2_tail(float(normals @ normals), len(normals))


class _Refit(NamedTuple):
    """A table's best fit within the patterns X.

    Attributes
    ----------
    expected : (R, C) array
        The refitted means μ.
    basis : (R·C, P′) array
        Combinations B of the patterns, with Bᵀ diag(μ) B = 1.
    """

    expected: Floats
    basis: Floats


class _Trial(NamedTuple):
    """One point in the search for the refit.

    Attributes
    ----------
    ln_change : (R, C) array
        Xβ, the change in ln μ from the table's own means.
    expected : (R, C) array
        The means after that change.
    gain : float
        The rise in ln L that it gives.
    """

    ln_change: Floats
    expected: Floats
    gain: float


@dataclass(frozen=True)
class CountTable:
    """Seen and expected counts in R rows of C cells.

    Attributes
    ----------
    seen, expected : (R, C) arrays
        n and μ.
    jacobian : (R, C, P) array
        X: the change in ln μ along each direction in which the fit could move by 1σ, followed by
        any patterns from `with_free_patterns`. A refit may also change the overall level.
    row_totals_given : bool
        Whether each row's expected total has been set from the data.
    """

    seen: Floats
    expected: Floats
    jacobian: Floats
    row_totals_given: bool = False

    @property
    def variance_inflation(self) -> float:
        """The factor on every variance that allows for the inaccuracy of μ.

        For N objects it is 1 + N `_ACCURACY`², which is 2 at four million.
        """
        return float(1 + _ACCURACY**2 * self.seen.sum())

    def with_row_totals(self, totals: Floats) -> "CountTable":
        """Return the table that takes these (R,) totals as given, and tests only within rows."""
        expected = _row_shares(self.expected) * totals[:, None]
        return replace(self, expected=expected, row_totals_given=True)

    def with_free_patterns(self, patterns: Floats) -> "CountTable":
        """Return the table in which a refit may also add any amount of these patterns.

        They must broadcast to (R, C, n_patterns).
        """
        jacobian = np.concatenate([self.jacobian, self._in_every_cell(patterns)], axis=-1)
        return replace(self, jacobian=jacobian)

    def scores(self, patterns: Floats) -> Scores:
        """Return the scores of the patterns G, which must broadcast to (R, C, Q)."""
        expected, basis = self._refit
        flat_patterns = self._flattened(self._in_every_cell(patterns), expected)
        return self._scores_after_refit(
            values=self._residuals(expected) @ flat_patterns,
            covariance=weighted_gram(flat_patterns, expected.ravel()),
            overlap=(flat_patterns.T * expected.ravel()) @ basis,
        )

    def row_scores(self, labels: Integers) -> Scores:
        """Return the excess count, Σ(n − μ), of each group of rows, as the score of its level.

        The (R,) `labels` give each row's group, counted from 0. The rows' totals must not be given.
        """
        expected, basis = self._refit
        in_group = membership_matrix(labels)
        overlap_of_rows = np.einsum("rc,rcp->rp", expected, basis.reshape(*expected.shape, -1))
        return self._scores_after_refit(
            values=in_group @ (self.seen - expected).sum(axis=1),
            covariance=np.diag(in_group @ expected.sum(axis=1)),
            overlap=in_group @ overlap_of_rows,
        )

    def _scores_after_refit(self, values: Floats, covariance: Floats, overlap: Floats) -> Scores:
        """Return scores less what the refit takes from them and from their covariance.

        Parameters
        ----------
        values : (Q,) array
            Gᵀ(n − μ).
        covariance : (Q, Q) array
            Gᵀ μ G.
        overlap : (Q, P′) array
            Gᵀ μ B, for the refit's orthonormal basis B.
        """
        inflation = self.variance_inflation
        covariance_left = inflation * (covariance - overlap @ overlap.T)
        if self.seen.sum() < _FEWEST_OBJECTS or not np.isfinite(covariance_left).all():
            return Scores.untestable(len(values))

        # The refit stops one small step short of its maximum. That step is taken to first order.
        last_step = self._residuals(self._refit.expected) @ self._refit.basis
        values_left = values - overlap @ last_step
        return Scores(values_left, covariance_left, inflation * np.diag(covariance))

    @cached_property
    def _refit(self) -> _Refit:
        """The best fit within the patterns X, by Newton's method."""
        patterns = self._patterns_worth_refitting()
        current = _Trial(np.zeros(self.expected.shape), self.expected, gain=0.0)
        for _ in range(_MOST_STEPS):
            refit = self._refit_at(current.expected, patterns)
            # In an orthonormal basis the Hessian is −1, so Newton's step is the gradient.
            step = self._residuals(refit.expected) @ refit.basis
            if step @ step < _SETTLED_CHI2:
                return refit
            better = self._line_search(current, (refit.basis @ step).reshape(self.expected.shape))
            if better is None:
                return refit
            current = better
        return self._refit_at(current.expected, patterns)

    def _refit_at(self, expected: Floats, patterns: Floats) -> _Refit:
        """Return these (R, C) means, with (R, C, P′) patterns made orthonormal under them."""
        flat_patterns = self._flattened(patterns, expected)
        return _Refit(expected, _orthonormal(flat_patterns, expected.ravel(), _NO_INFORMATION))

    def _line_search(self, current: _Trial, newton_step: Floats) -> _Trial | None:
        """Return the first trial along an (R, C) step in ln μ that raises ln L, if any does."""
        for share in _STEP_SHARES:
            trial = self._trial(current.ln_change + share * newton_step)
            if trial.gain > current.gain:
                return trial
        return None

    def _trial(self, ln_change: Floats) -> _Trial:
        """Return the means μ′ after an (R, C) change in ln μ, and the gain in ln L.

        The gain is Σ [n ln(μ′/μ) − μ′ + μ].
        """
        ln_factors = np.clip(ln_change, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        if self.row_totals_given:
            # Scale each row back to its total.
            growth = (_row_shares(self.expected) * np.expm1(ln_factors)).sum(axis=1, keepdims=True)
            ln_factors -= np.log1p(growth)
        expected = self.expected * np.exp(ln_factors)
        gain = float((self.seen * ln_factors - expected + self.expected).sum())
        return _Trial(ln_change, expected, gain)

    def _patterns_worth_refitting(self) -> Floats:
        """Return (R, C, P′) independent combinations of the overall level and the `jacobian`."""
        level = np.ones((*self.seen.shape, 1))
        patterns = self._flattened(np.concatenate([level, self.jacobian], axis=-1), self.expected)
        weights = self.expected.ravel()
        # An unconstrained fit has huge errors, which would drown the other directions. So no
        # pattern is left with Σ μ x² above 1.
        capped = patterns / np.sqrt(np.maximum(weights @ patterns**2, 1))
        basis = _orthonormal(capped, weights, _LEAST_INFORMATION)
        return np.clip(basis, -_MOST_LEVERAGE, _MOST_LEVERAGE).reshape(*self.seen.shape, -1)

    def _residuals(self, expected: Floats) -> Floats:
        """Return n − μ as an (R·C,) array, for these (R, C) means."""
        return (self.seen - expected).ravel()

    def _in_every_cell(self, patterns: Floats) -> Floats:
        """Return (..., Q) patterns, broadcast to (R, C, Q)."""
        return np.broadcast_to(patterns, (*self.seen.shape, patterns.shape[-1]))

    def _flattened(self, patterns: Floats, expected: Floats) -> Floats:
        """Return (R, C, Q) patterns as (R·C, Q).

        If the rows' totals are given, each row's mean under `expected` is subtracted first.
        """
        if self.row_totals_given:
            patterns = patterns - _row_shares(expected)[:, None, :] @ patterns
        return patterns.reshape(expected.size, patterns.shape[-1])


def _row_shares(counts: Floats) -> Floats:
    """Return (R, C) counts as shares of their row's total. An empty row stays empty."""
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), _TINY)


def _orthonormal(patterns: Floats, weights: Floats, least_information: float) -> Floats:
    """Return combinations B of (n, P) patterns X, with Bᵀ diag(weights) B = 1.

    There is one for each eigenvalue of Xᵀ diag(weights) X that is above `least_information`.
    """
    information, axes = np.linalg.eigh(weighted_gram(patterns, weights))
    useful = information > least_information
    return patterns @ (axes[:, useful] / np.sqrt(information[useful]))
