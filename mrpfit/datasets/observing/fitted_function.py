"""The mass function that a summary holds, with its uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrpfit.engine.inference.estimates import (
    ChainEstimate,
    Estimate,
    ProfileEstimate,
    mapped_estimate,
)
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.models.evolution import evolving, orders_of
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.model import SAME_REDSHIFT, Model, distinct_redshifts
from mrpfit.engine.models.stepwise import stepwise
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError, listing
from mrpfit.notices import Code, Notice
from mrpfit.stored.chain_file import read_chain
from mrpfit.stored.ownership import CHAIN_NAME, is_own_result
from mrpfit.stored.summary_file import StoredFit


@dataclass(frozen=True)
class FittedFunction:
    """`theta` and `estimate` are in the model's parameters, and in the summary's own units."""

    stored: StoredFit
    model: Model
    theta: Floats
    estimate: Estimate | None

    @classmethod
    def of(cls, stored: StoredFit) -> "FittedFunction":
        model: Model
        if stored.steps:
            model = stepwise(*stored.steps)
        elif stored.form in MODELS:
            orders = orders_of(stored.values)
            model = evolving(MODELS[stored.form], orders) if orders else MODELS[stored.form]
        else:
            raise InputError(
                f"{stored.path} is of the form {stored.form!r}, which this release lacks"
            )
        if missing := [name for name in model.names if name not in stored.values]:
            raise InputError(f"{stored.path} lacks {listing(missing)}")
        theta = np.array([stored.values[name] for name in model.names])
        estimate: Estimate | None = None
        if (samples := _samples_beside(stored, model.names)) is not None:
            estimate = ChainEstimate(samples, theta)
        elif stored.covariance is not None:
            own = [list(stored.values).index(name) for name in model.names]
            estimate = ProfileEstimate(
                Laplace(theta, stored.covariance[np.ix_(own, own)], peaked=True),
                boundary=stored.boundary,
            )
        return cls(stored, model, theta, estimate)

    def at(self, z: float | None) -> "FittedFunction":
        """The form at one redshift, which an evolving function needs and no other takes."""
        evolution, path = self.model.evolution, self.stored.path
        if evolution is None:
            own = self.stored.redshifts
            if (
                z is not None
                and own
                and not min(own) - SAME_REDSHIFT <= z <= max(own) + SAME_REDSHIFT
            ):
                raise InputError(
                    f"{path} was fitted at z = {own[0]:g} with no `model.evolution`, so it says "
                    f"nothing of z = {z:g}"
                )
            return self
        if z is None:
            raise InputError(f"{path} evolves with redshift; give the `z` at which to take it")
        theta = evolution.at(self.theta, z)
        if not np.isfinite(evolution.form.at(theta)(np.array([12.0]))).all():
            raise InputError(
                f"{path} gives no valid mass function at z = {z:g}, far outside its data"
            )
        return FittedFunction(
            self.stored,
            evolution.form,
            theta,
            mapped_estimate(self.estimate, partial(evolution.at, z=z)),
        )

    def redshift_warnings(self, *redshifts: float | None) -> tuple[Notice, ...]:
        """Return warnings for asked redshifts that lie outside the data, or that cannot act."""
        own = self.stored.redshifts
        if not orders_of(self.stored.values):
            return self._no_effect_warnings([z for z in redshifts if z is not None])
        if not own:
            return ()
        low, high = min(own), max(own)
        return tuple(
            Notice(
                Code.EXTRAPOLATED,
                f"{self.stored.path} was fitted from z = {low:.3g} to {high:.3g}, so z = {z:.3g} "
                "is an extrapolation",
            )
            for z in redshifts
            if z is not None and not low - SAME_REDSHIFT <= z <= high + SAME_REDSHIFT
        )

    def _no_effect_warnings(self, asked: Sequence[float]) -> tuple[Notice, ...]:
        """Return a warning if a function that does not evolve has no one redshift to check."""
        n_epochs = len(distinct_redshifts(self.stored.redshifts))
        if not asked or n_epochs == 1:
            return ()
        cause = "mixes redshifts" if n_epochs else "states no redshift"
        return (
            Notice(
                Code.NO_EFFECT,
                f"`z` has no effect: {self.stored.path} {cause} and does not evolve, so z = "
                f"{listing(f'{z:g}' for z in asked)} leaves its mass function unchanged; fit it "
                "again with the data's `z`, and with `model.evolution` if they have several",
            ),
        )


def _samples_beside(stored: StoredFit, names: Sequence[str]) -> Floats | None:
    """The chain that a summary of `sample` was made from, if it is still there."""
    path = stored.path.with_name(CHAIN_NAME)
    chain = read_chain(path) if stored.command == "sample" and is_own_result(path) else None
    if chain is None:
        return None
    kept = chain.samples[stored.diagnostics["burn"] : stored.diagnostics["steps"]]
    columns = dict(zip(chain.names, kept.reshape(-1, len(chain.names)).T, strict=True))
    if not len(kept) or not all(
        math.isclose(np.median(values), stored.values.get(name, math.inf), rel_tol=1e-9)
        for name, values in columns.items()
        if not name.startswith(("mode_", "richness_"))
    ):
        return None
    fixed = {name: np.full(kept[..., 0].size, value) for name, value in stored.values.items()}
    return np.array([(fixed | columns)[name] for name in names]).T
