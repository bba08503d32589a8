"""A propensity at work on the training rows: their weights, and whom each arm's effect is about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.ensemble.encoding import OVERLAP, TREATMENT, overlap_codes, with_codes
from rattus_dist.ensemble.menus import Menus
from rattus_dist.errors import DataError, listing
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.nuisances import Propensity
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.trimming import ON_THE_TREATED, Trimming

# As a trim, times each arm's rarity. No weight rests on a smaller chance, whatever the user's trim.
_FLOOR = 0.01
_LEAST_KNOWN = 1e-7
# Times that floor: the default trim. Under it, an arm counts as closed to a row.
_CLOSED = 5
# Where a smaller share of the rows has overlap, the features all but decided the treatment.
_LEAST_OVERLAP = 0.2
# An arm is merely rare if a limit that follows its share keeps so many of the rows.
_KEPT_IF_RARE = 0.5


@dataclass(frozen=True)
class InverseWeighting:
    propensity: Propensity | None
    """None if it was given, and the blocks carry it."""
    fold_seed: np.uint64
    trimming: Trimming
    floors: Array
    menus: Menus | None = None

    @classmethod
    def from_sample(
        cls, sample: Block, trimming: Trimming, propensity: Propensity | None, fold_seed: np.uint64
    ) -> "InverseWeighting":
        chances = cls(propensity, fold_seed, trimming, np.empty(0)).chances(sample)
        shares = np.average(chances, axis=1, weights=sample.weights)
        rarities = (len(chances) * shares).clip(1e-9, 1).astype(np.float32).astype(float)
        floors = Trimming(_FLOOR, rarities=tuple(rarities)).limits(len(chances))
        if propensity is None and not trimming.trim:  # A known chance is right, however small.
            floors = np.full(len(chances), _LEAST_KNOWN)
        limits = Trimming(max(trimming.trim, _FLOOR)).limits(len(chances))[:, None]
        is_rare = (chances >= limits).mean(axis=1) < _LEAST_OVERLAP
        is_rare &= (chances >= limits * rarities[:, None]).mean(axis=1) >= _KEPT_IF_RARE
        is_rare[1:] |= trimming.target == "treated"
        if propensity is not None and is_rare.any():
            trimming = trimming._replace(rarities=tuple(np.where(is_rare, rarities, 1.0).tolist()))
        return cls(
            propensity, fold_seed, trimming, floors, Menus.from_chances(chances, _CLOSED * floors)
        )

    def chances(self, block: Block) -> Array:
        """(arms, rows). Estimated ones are from the fits that lacked each row."""
        if self.propensity is None:
            return block.chances.T
        return self.propensity.by_arm(block.values, folds_of(block.key, self.fold_seed))

    def _floored(self, chances: Array, block: Block) -> tuple[Array, Array]:
        """All arms' chances, and that of each row's own."""
        chances = np.maximum(chances, self.floors[:, None])
        return chances, chances[block.arm, np.arange(len(block))]

    def applied(self, block: Block) -> Block:
        """No row is trimmed."""
        by_arm, own_chance = self._floored(self.chances(block), block)
        if self.menus is None:
            block = with_codes(block, OVERLAP, overlap_codes(by_arm))
        else:
            at = self.menus.positions(by_arm)
            codes = overlap_codes(np.where(self.menus.known[at].T, by_arm, np.inf))
            # The lowest code all but leaves out a row that got an arm from beyond its menu.
            block = with_codes(block, OVERLAP, np.where(self.menus.known[at, block.arm], codes, 1))
            block.values[TREATMENT] = block.arm + len(by_arm) * (1 + at)
        return replace(block, weight=block.weights / own_chance)

    def undone(self, block: Block) -> tuple[Array, Array]:
        """The user's weights and the chances, from a block that this was applied to."""
        chances = self.chances(block)
        return block.weight * self._floored(chances, block)[1], chances

    def overlapping(self, block: Block) -> Block:
        return block.take(np.flatnonzero(~self.trimming.are_extreme(self.chances(block))))

    def overlap_shares(self, sample: Block, trimming: Trimming | None = None) -> Array:
        """For each treated arm: how many of the rows that its effect is about can be compared."""
        trimming, chances = trimming or self.trimming, self.chances(sample)
        weights = np.ones(chances[1:].shape)
        if trimming.target == "treated":
            weights = 1.0 * (sample.arm == np.arange(1, len(chances))[:, None])
        lost = (weights * ~trimming.comparable(chances)).sum(axis=1)
        return 1 - lost / weights.sum(axis=1).clip(1)

    def require_overlap(
        self, sample: Block, arms: Arms, deciding: Callable[[], Sequence[str]] = list
    ) -> None:
        """One of several arms may have been open to few rows, if those had like controls."""
        trimming, chances = self.trimming, self.chances(sample)
        strict = trimming._replace(trim=max(trimming.trim, _FLOOR * (self.propensity is not None)))
        shares = self.overlap_shares(sample, strict)
        of_arm = sample.arm == np.arange(1, len(arms))[:, None]
        is_lost = (of_arm & strict.comparable(chances)).sum(1) < _LEAST_OVERLAP * of_arm.sum(1)
        lacks = shares < _LEAST_OVERLAP
        if not (lacks.all() or (lacks & is_lost).any()):
            return
        worst, lower = int(shares.argmin()), f"lower propensity_trim (now {trimming.trim})"
        whose = (
            f"rows that got {arms.values[worst + 1]!r}" if trimming.target == "treated" else "rows"
        )
        pair = listing([arms.values[0], arms.values[worst + 1]][: 1 + (trimming.target == "all")])
        finding = f"{1 - shares[worst]:.0%} of the {whose} had next to no chance of "
        finding += f"one of {pair}" if trimming.target == "all" else pair
        pointer = f" {ON_THE_TREATED}" * (trimming.target == "all")
        if self.propensity is None:
            remedy = f" If the design is that unequal, {lower}." * bool(trimming.trim)
            remedy = remedy or " If you gave strata, they may be too fine: each needs several arms."
            raise DataError(f"{finding}.{remedy}{pointer}")
        cause = (
            f"all but decided by {listing(names, 3)}"
            if (names := deciding())
            else "all but decided"
        )
        raise DataError(
            f"The treatment was {cause}: {finding}, so they have no like rows to be compared with. "
            "Leave out a feature only if it was recorded after the choice of arm. Else use rows "
            f"where chance had a say{f', or {lower}' * (trimming.trim > _FLOOR)}. If whole groups "
            f"drew one arm, pass them as cluster.{pointer}"
        )
