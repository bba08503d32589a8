"""Telling whether some rows are those that a model was fitted on, from a few of their hashes.

Both tables sample the smallest hashes of the features, so a row that is in both is in both samples.
Equal features alone prove nothing, as the same customers may return in a later campaign. The rows
must agree in arm and outcome too, and far more often than chance would have it. Under another
outcome, the arms alone must.
"""

from dataclasses import dataclass

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chain_numbers, chained
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.sample import Sample

MOST_KEPT = 512
_SAMPLED = 4096
_LEAST_AGREEMENT, _LEAST_SURPRISE = 0.85, 9.0


class Marks:
    """What a scan gathers for this."""

    def __init__(self) -> None:
        self.sample, self.row_sum, self.arm_sum = Sample(_SAMPLED), 0, 0

    def add(self, rows: Rows) -> None:
        responses = (arms := chained(0, rows.treatment.words())).copy()
        chain_numbers(responses, rows.observed)
        self.sample.add(
            rows.content,
            lambda at: [(responses[at] >> U64(32)).astype(np.uint32), arms[at].astype(np.uint8)],
        )
        self.arm_sum += int((rows.content * (arms | U64(1))).sum())
        self.row_sum += int(chained(rows.content, responses).sum())

    def absorb(self, other: "Marks") -> None:
        self.sample.absorb(other.sample)
        self.row_sum += other.row_sum
        self.arm_sum += other.arm_sum

    def lone(self, limit: int) -> list[Array]:
        """The hashes up to `limit` that one row has, those of its arm and outcome, and its arm."""
        sample = self.sample.settle()
        is_lone = (sample.counts == 1) & (sample.hashes <= U64(limit))
        return [one[is_lone] for one in (sample.hashes, *sample.columns)]

    def limit(self, size: int) -> int:
        hashes = self.sample.settle().hashes
        return int(hashes[size - 1]) if len(hashes) >= size else 2**64 - 1


@dataclass(frozen=True, eq=False)
class TrainingRows:
    key_sum: int
    row_sum: int
    limit: int
    hashes: Array
    responses: Array
    arms: Array | None = None
    """A byte of each one's arm's hash. Files of release 0.2.0 lack this and the next."""
    arm_sum: int | None = None

    @classmethod
    def of(cls, marks: Marks, key_sum: int) -> "TrainingRows":
        limit = marks.limit(MOST_KEPT)
        hashes, responses, arms = marks.lone(limit)
        row_sum, arm_sum = marks.row_sum % 2**64, marks.arm_sum % 2**64
        return cls(key_sum, row_sum, limit, hashes, responses, arms, arm_sum)

    def share_of(self, marks: Marks, is_same_outcome: bool = True) -> float:
        """Roughly how many of the marked rows are among these; 0 unless some clearly are."""
        if marks.row_sum % 2**64 == self.row_sum:
            return 1.0
        if (share := self._share(marks, self.responses, 0)) or is_same_outcome or self.arms is None:
            return share
        return 1.0 if marks.arm_sum % 2**64 == self.arm_sum else self._share(marks, self.arms, 1)

    def _share(self, marks: Marks, mine: Array, column: int) -> float:
        hashes, *theirs = marks.lone(min(self.limit, marks.limit(_SAMPLED)))
        _, own, other = np.intersect1d(self.hashes, hashes, return_indices=True)
        if not len(own):
            return 0.0
        known = np.sort(marks.sample.columns[column][marks.sample.counts == 1])
        ends = [np.searchsorted(known, mine[own], side) for side in ("left", "right")]
        chances = (ends[1] - ends[0]).clip(1) / len(known)
        agrees = mine[own] == theirs[column][other]
        # By its weight a rare outcome counts as much as a common one.
        is_clear = np.average(agrees, weights=1 / chances.clip(0.02)) >= _LEAST_AGREEMENT
        is_clear &= -np.log(chances[agrees]).sum() > _LEAST_SURPRISE
        return float(agrees.sum() / len(hashes)) if is_clear else 0.0
