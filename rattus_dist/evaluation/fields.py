"""What a block of evaluation rows holds, by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rattus_dist.evaluation.lots import lots_by_key
from rattus_dist.inference.aipw import AipwScores, ArmTotals
from rattus_dist.inference.treatment import DiscreteTreatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.trimming import Trimming


class Forecast(NamedTuple):
    """What a model expects of some rows."""

    effects: Array
    """(treated arms, rows)."""
    untreated: Array | None = None
    """The outcome under control, if that is needed."""


@dataclass(frozen=True)
class Fields:
    places: Mapping[str, slice]
    """Of the named parts, in a block's values."""
    n_arms: int
    has_propensity: bool
    width: int = 0
    """Of the first model's codes."""
    treatment: DiscreteTreatment | None = None
    """If the AIPW scores use a model's predictions. If not, they predict 0."""
    centre: float = 0.0
    """Subtracted from the residuals, so that a factor for each row adds little noise."""
    totals: ArmTotals | None = None
    """The table's."""
    trimming: Trimming | None = None
    """If no row was trimmed, so that each arm can be by itself."""
    confounding: tuple[float, ...] = ()
    """By arm, the bias that the model's baseline and propensity leave, if the scores use both."""
    confounding_errors: tuple[float, ...] = ()
    outlook_width: int = 0
    """For each model."""
    by_outcome: Array | None = None
    """If the blocks carry several: (outcomes, 2, arms), the share that has each, and its bias."""

    @property
    def is_adjusted(self) -> bool:
        return self.treatment is not None

    @property
    def shared_errors(self) -> Array:
        """By arm, the standard error of that bias. All rows share it, so no resampling shows it."""
        is_corrected = self.confounding_errors and self.is_adjusted
        return np.array(self.confounding_errors) if is_corrected else np.zeros(self.n_arms)

    def part(self, name: str, block: Block) -> Array:
        return block.values[self.places[name]]

    def amounts(self, block: Block, model: int = 0) -> Array:
        """As `Prices` takes them."""
        parts = {
            k: self.part(k, block) for k in ("prices", "outlook", "support") if k in self.places
        }
        if "outlook" in parts:
            parts["outlook"] = parts["outlook"][model * self.outlook_width :][: self.outlook_width]
        return np.vstack(list(parts.values()))

    def residuals(self, outcome: int, outlook: Array, block: Block) -> Array:
        """Of one of several outcomes. The rows that have it stand in for those that do not."""
        assert self.by_outcome is not None
        shares, biases = self.by_outcome[outcome][:, block.arm]
        expected = outlook[0] + outlook[block.arm, np.arange(len(block))] * (block.arm > 0)
        return np.asarray(np.nan_to_num(block.responses[:, outcome] - biases - expected) / shares)

    def lots(self, block: Block) -> Array:
        return self.part("lots", block) if "lots" in self.places else lots_by_key(block.key)

    def scores(self, block: Block, model: int = 0) -> Array:
        """(treated arms, rows): a model's predicted effects."""
        return self.part("scores", block)[model * (self.n_arms - 1) :][: self.n_arms - 1]

    def forecast(self, block: Block, model: int) -> Forecast:
        has_untreated = "untreated" in self.places
        untreated = self.part("untreated", block)[model] if has_untreated else None
        return Forecast(self.scores(block, model), untreated)

    def fold_forecast(self, name: str, block: Block) -> Forecast:
        """From a part that `Folds` gave."""
        return Forecast(self.part(name, block)[1:], self.part(name, block)[0])

    @property
    def as_listed(self) -> "Fields":
        """With the scores that a list is made from, where held-out ones are judged for them."""
        listed = {name: self.places.get(f"listed {name}") for name in ("scores", "outlook")}
        return replace(self, places={**self.places, **{k: at for k, at in listed.items() if at}})

    def listed_forecast(self, block: Block, model: int) -> Forecast:
        """Of the model that writes the list, where stand-ins are judged for it."""
        if "refitted" in self.places:
            return self.fold_forecast("refitted", block)
        return self.as_listed.forecast(block, model)

    def codes(self, block: Block) -> Array:
        return unpacked_codes(self.part("codes", block), self.width)

    def propensities(self, block: Block) -> Array:
        """(arms, rows), or (arms, 1) where they are the same for all."""
        if self.trimming is not None:
            return block.chances.T
        if self.has_propensity:
            return self.part("propensities", block)
        assert self.totals is not None
        return self.totals.shares[:, None]

    def sample_weights(self, block: Block) -> Array:
        """The user's. A block's own weights are these over the propensity."""
        if not self.has_propensity or self.trimming is not None:
            return block.weights
        return block.weight * self._own_chances(block)

    def _own_chances(self, block: Block) -> Array:
        return self.propensities(block)[block.arm, np.arange(len(block))]

    def outcomes(self, block: Block) -> Array:
        """Those that the AIPW scores are of."""
        if not (self.confounding and self.is_adjusted):
            return block.outcome
        return block.outcome - np.take(self.confounding, block.arm)

    def aipw(self, block: Block) -> AipwScores:
        outcome, sample_weight = self.outcomes(block) - self.centre, self.sample_weights(block)
        if self.trimming is not None:  # A row with no chance of its own arm is never compared.
            chances = self._own_chances(block)
            block = replace(block, weight=sample_weight / np.where(chances > 0, chances, 1))
        if self.treatment is None:
            nothing = np.zeros((self.n_arms - 1, len(block)))
            return AipwScores(block.arm, sample_weight, block.weights, outcome, nothing)
        expected = self.part("expected", block)
        less_baseline = replace(block, outcome=outcome - expected[0])
        return self.treatment.scores(less_baseline, sample_weight, expected[1:])

    def towards(self, scores: AipwScores, arm: int, block: Block) -> tuple[AipwScores, Array]:
        """The block's scores for one arm's effect, and which rows can be compared for it."""
        if self.trimming is None:
            return scores, np.ones(len(block), bool)
        chances = self.propensities(block)
        is_inside = self.trimming.comparable(chances)[arm - 1]
        return scores.towards(arm, chances, self.trimming), is_inside

    def are_comparable(self, actions: Array, block: Block) -> Array:
        """Whether each row had a chance of its action, and of control."""
        if self.trimming is None:
            return np.ones(len(block), bool)
        return self.trimming.comparable(self.propensities(block))[
            actions - 1, np.arange(len(block))
        ]

    def linearised(self, block: Block) -> Array:
        """(treated arms, rows): the AIPW scores, as one number for each row and effect."""
        assert self.totals is not None
        scores = self.aipw(block)
        return np.array([scores.linearised(arm, self.totals) for arm in range(1, self.n_arms)])


def packed_codes(codes: Array) -> Array:
    """For `Fields.codes`: eight in the bytes of each float, which is only ever copied."""
    padded = np.zeros((codes.shape[1], packed_width(len(codes)) * 8), np.uint8)
    padded[:, : len(codes)] = codes.T
    return padded.view(float).T


def unpacked_codes(packed: Array, width: int) -> Array:
    return np.ascontiguousarray(np.ascontiguousarray(packed.T).view(np.uint8).T[:width])


def packed_width(n_codes: int) -> int:
    return -(-n_codes // 8)
