"""The shape of the mass errors: the distribution of the residual x = (m′ − m)/σ.

Here m is the true log10 mass, m′ the observed one, and σ the error, all in dex. The residual is a
unit normal (as in Murray et al. 2018, §7.1), unless the user gives an `error_distribution`.

An integral over x is split into *panels*, each with its own Gauss–Legendre rule. Their edges are
laid out for a unit normal. For another distribution they are moved to the same quantiles of it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Loads `special` only on first use, which a fit of exact masses never makes.

from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import even_edges, legendre_rule

# Integrals over the errors reach this many standard deviations of a normal on each side.
REACH = 10
# A panel's width in those standard deviations, for normal errors and for the user's distribution.
_NORMAL_PANEL_WIDTH = 2
_CUSTOM_PANEL_WIDTH = 1
_NODES_PER_PANEL = 6
# In dex. It stands for an error of zero, by which nothing can be divided.
_LEAST_SIGMA = 1e-9


@dataclass(frozen=True)
class Residuals:
    """The distribution p(x) of the residual.

    Attributes
    ----------
    custom : frozen distribution of scipy.stats, or None
        None stands for a unit normal.
    """

    custom: Any = None

    def ln_pdf(self, residual: Floats) -> Floats:
        """Return ln p(x), in the shape of `residual`."""
        if self.custom is None:
            return -(residual**2) / 2 - math.log(2 * math.pi) / 2
        with np.errstate(divide="ignore"):
            return self.custom.logpdf(residual)

    def at_normal_quantiles(self, normal: Floats) -> Floats:
        """Return the residuals at the same quantiles as these values of a unit normal."""
        if self.custom is None:
            return normal
        # Each side is found from its own tail, since a quantile near 1 would lose its digits.
        tail = scipy.special.ndtr(-np.abs(normal))
        return np.where(normal < 0, self.custom.ppf(tail), self.custom.isf(tail))

    @cached_property
    def edges(self) -> Floats:
        """The rising residuals that part an integral over x into panels."""
        width = _NORMAL_PANEL_WIDTH if self.custom is None else _CUSTOM_PANEL_WIDTH
        return self.at_normal_quantiles(even_edges(-REACH, REACH, width))

    @property
    def reach(self) -> float:
        """The greatest |x| that an integral covers."""
        return float(np.abs(self.edges).max())

    def rule(
        self, centres: Floats, sigmas: Floats, breaks: Floats, sign: int
    ) -> tuple[Floats, Floats]:
        """Return a Gauss–Legendre quadrature over the errors, around each of several log masses.

        For any g that is smooth between the breaks,

            ∫ g(centre + sign σ x) p(x) dx = Σ chances · g(log_mass).

        Parameters
        ----------
        centres, sigmas : (n,) arrays
            Log masses and their errors, in dex.
        breaks : array
            Sorted log masses that no panel may straddle.
        sign : int
            +1 if the centres are true masses and the points observed ones; −1 for the reverse.

        Returns
        -------
        log_mass, chances : (n, n_points) arrays
        """
        sigmas = np.maximum(sigmas, _LEAST_SIGMA)
        edges = self._edges_split_at(breaks, centres, sigmas, sign)
        nodes, weights = legendre_rule(_NODES_PER_PANEL)  # on [0, 1]
        widths = np.diff(edges)[..., None]
        residuals = (edges[:, :-1, None] + widths * nodes).reshape(len(centres), -1)
        point_weights = (widths * weights).reshape(residuals.shape)
        chances = point_weights * np.exp(self.ln_pdf(residuals))
        log_mass = centres[:, None] + sign * sigmas[:, None] * residuals
        return log_mass, chances

    def _edges_split_at(self, breaks: Floats, centres: Floats, sigmas: Floats, sign: int) -> Floats:
        """Return (n, n_edges) panel edges in x, with one more at each break near each centre.

        Every row has the same length. A break that is out of reach makes a panel of no width. The
        arguments are those of `rule`, with no σ of zero.
        """
        first = np.searchsorted(breaks, centres - self.reach * sigmas)
        last = np.searchsorted(breaks, centres + self.reach * sigmas)
        most_in_reach = (last - first).max()
        nearby = breaks.take(first[:, None] + np.arange(most_in_reach), mode="clip")
        at_breaks = sign * (nearby - centres[:, None]) / sigmas[:, None]
        at_breaks = np.clip(at_breaks, self.edges[0], self.edges[-1])
        return np.sort(np.hstack([np.tile(self.edges, (len(centres), 1)), at_breaks]))


NORMAL = Residuals()
