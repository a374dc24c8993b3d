"""Random draws from a density that is exponential within each of many pieces."""

from dataclasses import dataclass

import numpy as np

from mrpfit.engine.numerics.arrays import Floats, Integers


@dataclass(frozen=True)
class ExponentialPieces:
    """A density ∝ exp(slope · t) between adjacent `edges`, holding `weights` in each piece.

    The last edge may be infinite if its piece falls.
    """

    edges: Floats
    slopes: Floats
    weights: Floats

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """`size` independent draws in random order, and the piece that each came from."""
        # A flat piece is drawn as a barely tilted one, which spares a branch.
        slopes = np.where(np.abs(self.slopes) < 1e-100, 1e-100, self.slopes)
        growth = np.expm1(np.minimum(slopes * np.diff(self.edges), 700))
        # numpy takes the last piece's chance as what the others leave, so the lightest go first.
        order = np.argsort(self.weights, kind="stable")
        piece = np.repeat(order, rng.multinomial(size, self.weights[order] / self.weights.sum()))
        rng.shuffle(piece)
        draws = rng.random(size)
        draws *= growth.take(piece)
        np.log1p(draws, out=draws)
        draws /= slopes.take(piece)
        draws += self.edges.take(piece)
        return draws, piece
