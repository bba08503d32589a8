"""Which differences of arm means are the effects, and how their magnitude is measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rattus_dist.kernels.compiled import Array


@dataclass(frozen=True)
class Contrasts:
    n_arms: int
    contrast: str = "dummy"
    norm_type: str = "l2"

    @cached_property
    def treated(self) -> Array:
        return np.arange(1, self.n_arms)

    @cached_property
    def reference(self) -> Array:
        """The arm that each of `treated` is compared with."""
        return self.treated - 1 if self.contrast == "sequential" else self.treated * 0

    def effects(self, means: Array) -> Array:
        return means[..., self.treated] - means[..., self.reference]

    def versus_control(self, effects: Array) -> Array:
        return np.cumsum(effects, axis=-1) if self.contrast == "sequential" else effects

    def _coordinates(self, means: Array) -> Array:
        # tau' (C C')^-1 tau is the sum of squares around the arms' mean, whatever the contrasts C.
        if self.norm_type == "invariant":
            return means - means.mean(axis=-1, keepdims=True)
        return self.effects(means)

    def product(self, means: Array, other_means: Array) -> Array:
        """The inner product of two sets of effects, given their arm means."""
        return (self._coordinates(means) * self._coordinates(other_means)).sum(axis=-1)

    @cached_property
    def arm_weights(self) -> Array:
        """How much of each arm's variance enters the squared norm of the effects."""
        return self.product(np.eye(self.n_arms), np.eye(self.n_arms))
