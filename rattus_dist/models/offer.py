"""The model of a fit with `received`, as evaluation and policies see it.

Its user asks what taking up the offer does. But only the offer can be given, and only that was
drawn at random. So its own effects are the offer's: those of taking it up, times how far it moves
the take-up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.ensemble import EnsembleModel, TakeUp


@dataclass(frozen=True, eq=False)
class OfferModel(EnsembleModel):
    take_up: TakeUp = None  # type: ignore[assignment]

    @property
    def by_outcome(self) -> Sequence[Model]:
        return self, self.take_up.model

    @cached_property
    def outputs(self) -> Sequence[Model]:
        return (EnsembleModel(**_fields(self, self.take_up.average)),)

    def feature_facts(self) -> dict[str, Array]:
        return {"evidence": (self.shares + self.take_up.model.shares) / 2}

    def predict(self, codes: Array) -> Array:
        return super().predict(codes) * self.take_up.model.predict(codes)

    def out_of_bag(self, codes: Array, keys: Array, is_used: Array) -> Array:
        moves = self.take_up.model.out_of_bag(codes, keys, is_used)
        return super().out_of_bag(codes, keys, is_used) * moves


def of_offer(model: EnsembleModel, average: Estimates) -> OfferModel:
    """From the model of taking it up, and the offer's own average effect."""
    return OfferModel(**_fields(model, average))


def _fields(model: EnsembleModel, average: Estimates) -> dict[str, Any]:
    return {part.name: getattr(model, part.name) for part in fields(model)} | {"average": average}
