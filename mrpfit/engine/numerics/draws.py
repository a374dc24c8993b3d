"""Random draws from a density that is exponential within each of many pieces.

A piece is chosen by its weight. If it starts at a, has the width w, and has a density ∝ e^(s t),
then a uniform number u between 0 and 1 gives the draw

    t = a + ln[1 + u (e^(s w) − 1)] / s.
"""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers

# A flatter piece is drawn as if it had this slope, which spares a branch for s = 0.
_LEAST_SLOPE = 1e-100
# s w is capped at this, so that its exponential stays finite.
_GREATEST_EXPONENT = 700


@dataclass(frozen=True)
class ExponentialPieces:
    """A density in t that is proportional to exp(slope · t) within each piece.

    Attributes
    ----------
    edges : (n_pieces + 1,) array
        The last may be infinite if the density falls in its piece.
    slopes : (n_pieces,) array
        The slope of ln density against t.
    weights : (n_pieces,) array
        The integral of the density over each piece. They need not sum to one.
    """

    edges: Floats
    slopes: Floats
    weights: Floats

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Return `size` independent draws in random order, and the piece that each came from."""
        slopes = np.where(np.abs(self.slopes) < _LEAST_SLOPE, _LEAST_SLOPE, self.slopes)
        growth = np.expm1(np.minimum(slopes * np.diff(self.edges), _GREATEST_EXPONENT))
        pieces = self._draw_pieces(size, rng)

        draws = rng.random(size)
        draws *= growth.take(pieces)
        np.log1p(draws, out=draws)
        draws /= slopes.take(pieces)
        draws += self.edges.take(pieces)
        return draws, pieces

    def _draw_pieces(self, size: int, rng: np.random.Generator) -> Integers:
        """Return the indices of `size` pieces, drawn by their weights, in random order."""
        # numpy takes the last piece's chance as what the others leave, so small ones go first.
        order = np.argsort(self.weights, kind="stable")
        counts = rng.multinomial(size, self.weights[order] / self.weights.sum())
        pieces = np.repeat(order, counts)
        rng.shuffle(pieces)
        return pieces
