"""The section `sampler`: how `sample` runs its chain. See docs/methods.md, "Sampling"."""

from typing import Self

from pydantic import Field, model_validator

from mrpfit.config.fields import Number, Seed, Settings, Whole, key_error


# The size of the ensemble and the length of the chain. One step moves every walker once.
class SamplerSettings(Settings):
    # The number of walkers. None takes 50, or 4 for each parameter if that is more.
    walkers: Whole | None = Field(default=None, gt=0)
    # The total number of steps, with the burn-in. None runs until the chain has converged.
    steps: Whole | None = Field(default=None, gt=0)
    # The number of opening steps that are discarded. None takes a quarter of them all.
    burn: Whole | None = None
    # The most steps that are taken when `steps` is None.
    max_steps: Whole = Field(default=20_000, gt=0)
    # The seed of the chain's random numbers, and of the bootstrap's.
    seed: Seed = 0
    # Whether the random factors on the counts, from cosmic variance or from `model.tolerance`, are
    # sampled rather than integrated over.
    hierarchical: bool = False
    # The time between saves of the chain, in seconds.
    checkpoint_seconds: Number = Field(default=30, ge=0)

    @model_validator(mode="after")
    def _check_some_steps_are_kept(self) -> Self:
        """Refuse a burn-in that would take the whole chain."""
        if self.burn is not None and self.burn >= (self.steps or self.max_steps):
            total = "steps" if self.steps else "max_steps"
            raise key_error("burn", f"must be below `{total}`, which is a total that includes it")
        return self
