"""The models at which ln L has fallen by a given amount, where it has a long, curved ridge.

With few massive haloes, a gentle cut-off at low mass fits almost as well as a sharp one at high
mass, and quantities such as ln A turn back along that ridge. But at each sharpness the likelihood
is nearly Gaussian. So the ridge is mapped once, and rays are shot across it from many sharpnesses
at once, each in the direction in which some quantity grows fastest.
"""

import math
from dataclasses import replace

import numpy as np

from mrpfit.engine.inference.estimates import Quantities
from mrpfit.engine.inference.profile import Point, Profiler
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.numerics.arrays import Floats

# The ridge is followed until it has fallen by this many σ, in case it rises again.
_FURTHEST = 3.3
_LONGEST_STEP = 0.35
_SLICES, _RAY_STEPS = 16, 6
# No direction across the ridge is taken to be wider than this.
_WIDEST = 2.0


class Ridge:
    """The best model, and the Gaussian about it, at each sharpness of the cut-off."""

    def __init__(self, profiler: Profiler, sharpness: str) -> None:
        profiler = Profiler(_opened(profiler.posterior), profiler.rough, profiler.laplace)
        self.profiler, self.sharpness = profiler, sharpness
        space, laplace = profiler.posterior.space, profiler.laplace
        index = space.names.index(sharpness)
        self.axis = int(space.free[:index].sum())
        first = min(laplace.errors[index] / laplace.theta[index], _LONGEST_STEP)
        peak = profiler.best_at(sharpness, laplace.theta[index], laplace.theta, 1, 1)
        lower = self._follow(peak, -first, space.low[index])
        points = [*lower[::-1], peak, *self._follow(peak, first, space.high[index])]
        self.positions = np.array([each.position for each in points])
        self.spreads = np.array([self._spread(each) for each in points])

    def surface(self, level: float, quantities: Quantities) -> Floats:
        """Models at `level` σ from the peak, or on a bound that comes first.

        Those along the gentle end of the ridge may lie beyond the default bounds.

        Parameters
        ----------
        level : float
        quantities : callable
            (B, P) parameters to the (B, Q) quantities whose extremes are wanted.

        Returns
        -------
        ndarray, (n, P)
        """
        profiler = self.profiler
        centres, spreads = self._slices(level)
        size = centres.shape[1]
        nudged = centres[:, None] + 1e-5 * np.vstack([np.zeros(size), np.eye(size)])
        with np.errstate(all="ignore"):
            thetas = profiler.coordinates.to_parameters(nudged.reshape(-1, size))[0]
            values = quantities(thetas).reshape(len(centres), size + 1, -1)
        slopes = np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0, neginf=0)
        rays = spreads @ slopes
        rays /= np.sqrt(np.maximum((rays * slopes).sum(axis=1, keepdims=True), 1e-300))
        rays = np.concatenate([rays, -rays], axis=2).transpose(0, 2, 1)
        origins = centres.repeat(rays.shape[1], axis=0)
        return self._shoot(origins, rays.reshape(-1, size), level)

    def _follow(self, peak: Point, step: float, bound: float) -> list[Point]:
        points, profiler = [peak], self.profiler
        while points[-1].sigmas < _FURTHEST and points[-1].value != bound:
            last = points[-1]
            value = (max if step < 0 else min)(last.value * math.exp(step), bound)
            change = math.log(value / last.value)
            if len(points) > 1:
                heading = last.position - points[-2].position
                guess = last.position + heading * change / heading[self.axis]
            else:
                guess = last.position + change * np.eye(len(last.position))[self.axis]
            start = profiler.within_bounds(guess[None])[0]
            start[profiler.posterior.space.names.index(self.sharpness)] = value
            points.append(profiler.best_at(self.sharpness, value, start, 1, 1))
            step = float(np.clip(1.2 * step, -_LONGEST_STEP, _LONGEST_STEP))
        return points[1:]

    def _spread(self, point: Point) -> Floats:
        """The covariance across the ridge, in the sampler's coordinates."""
        across = np.delete(np.eye(len(point.position)), self.axis, axis=0)
        moves = np.vstack([across, -across]) * 1e-5
        thetas = self.profiler.coordinates.to_parameters(point.position + moves)[0]
        jacobian = np.subtract(*np.split(thetas, 2)) / 2e-5
        hessian = np.nan_to_num(
            self.profiler.posterior.derivatives(point.theta)[1], posinf=0, neginf=0
        )
        curvatures, axes = np.linalg.eigh(-jacobian @ hessian @ jacobian.T)
        return across.T @ (axes / (np.abs(curvatures) + _WIDEST**-2)) @ axes.T @ across

    def _slices(self, level: float) -> tuple[Floats, Floats]:
        """Centres and covariances within the level, crowded towards the ends of the ridge."""
        knots = self.positions[:, self.axis]
        fine = np.union1d(np.linspace(knots[0], knots[-1], 200), knots)
        centres = _interpolated(fine, knots, self.positions)
        inside = np.flatnonzero(self.profiler.sigmas(self.profiler.within_bounds(centres)) < level)
        shares = (1 - np.cos(np.linspace(0, math.pi, _SLICES))) / 2
        chosen = np.unique(inside[np.round(shares * (len(inside) - 1)).astype(int)])
        return centres[chosen], _interpolated(fine[chosen], knots, self.spreads)

    def _shoot(self, origins: Floats, rays: Floats, level: float) -> Floats:
        """The furthest point of each ray that is within the level, by regula falsi in √Δln L."""
        profiler = self.profiler
        best = profiler.within_bounds(origins)
        floor = profiler.sigmas(best) ** 2
        wanted = np.sqrt(np.maximum(level**2 - floor, 1e-12))
        (near, near_rise, far_rise), far = np.zeros((3, len(rays))), np.full(len(rays), np.inf)
        length = wanted
        for _ in range(_RAY_STEPS):
            thetas = profiler.within_bounds(origins + length[:, None] * rays)
            rise = np.sqrt(np.clip(profiler.sigmas(thetas) ** 2 - floor, 1e-12, 100))
            within = rise <= 1.01 * wanted
            best[within] = thetas[within]
            near, near_rise = np.where(within, (length, rise), (near, near_rise))
            far, far_rise = np.where(within, (far, far_rise), (length, rise))
            with np.errstate(all="ignore"):
                share = np.clip((wanted - near_rise) / (far_rise - near_rise), 0, 0.95)
                growth = np.minimum((wanted / near_rise) ** 1.5, 5)
                length = np.where(np.isfinite(far), near + share * (far - near), near * growth)
        return best


def _opened(posterior: Posterior) -> Posterior:
    """Without the default bounds that the ridge runs into, since they would put a kink in it."""
    model, opened = posterior.model, []
    assert model.hints.cut_off
    for each in posterior.space.parameters:
        low, high = each.prior.low, each.prior.high
        if each.prior.default_bounds and not each.prior.fixed:
            low = -1e4 if each.name in (model.hints.cut_off[0], *model.hints.amplitudes) else low
            high = 1e4 if each.name in (*model.hints.slopes, *model.hints.amplitudes) else high
        opened.append(replace(each, prior=replace(each.prior, low=low, high=high)))
    return replace(posterior, space=replace(posterior.space, parameters=tuple(opened)))


def _interpolated(at: Floats, knots: Floats, values: Floats) -> Floats:
    weights = np.array([np.interp(at, knots, row) for row in np.eye(len(knots))])
    return np.tensordot(weights.T, values, 1)
