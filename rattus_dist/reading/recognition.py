"""Telling whether some rows are those that a model was fitted on, from sums over many rows.

A checksum finds the whole table. A count sketch finds a large overlap (Charikar, Chen and
Farach-Colton, 2002): each row adds a hashed sign to one of some sums, so two tables' sums are
correlated as far as they share rows.

Equal features alone prove nothing, as the same customers may return in a later campaign. The rows
must agree in arm and outcome too. Under another outcome, the arms alone must.
"""

from dataclasses import dataclass, replace

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chain_numbers, chained
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.sample import Sample

ROWS_PER_SUM = 32
_SAMPLED, _MOST_SUMS = 2**15, 1000
# A checksum's bits. With more bits than rows, it could be solved for each row's outcome.
_CHECKSUMS = 2**32
# In standard errors: for the overlap, for its outcomes, and for a sign that the rows are others.
_CLEAR, _LIKELY, _AGAINST = 4.5, 2.0, 2.5
_LEAST_AGREEMENT = 0.7
_CUSTOMERS, _ARMS, _RESPONSES = range(3)


class Marks:
    """What a scan gathers for this."""

    def __init__(self) -> None:
        self.sample = Sample(_SAMPLED)
        self.checksums = np.zeros((2, 3), U64)
        """Of the used rows and of those left out: by response, by arm, and by key and response."""

    def add(self, rows: Rows, is_used: bool = True) -> None:
        responses = (arms := chained(0, rows.treatment.words())).copy()
        chain_numbers(responses, rows.observed)
        sums = chained(rows.content, responses).sum(), (rows.content * (arms | U64(1))).sum()
        self.checksums[int(not is_used)] += np.array(
            [*sums, chained(rows.key, responses).sum()], U64
        )
        if is_used:
            self.sample.add(
                rows.content,
                lambda at: [
                    arms[at].astype(np.uint8),
                    (responses[at] >> U64(32)).astype(np.uint32),
                    rows.observed[at],
                ],
            )

    def absorb(self, other: "Marks") -> None:
        self.sample.absorb(other.sample)
        self.checksums += other.checksums

    def lone(self, limit: int) -> list[Array]:
        """Of the rows without equals, up to a hash: that, their arms, responses and outcomes."""
        sample = self.sample.settle()
        is_lone = (sample.counts == 1) & (sample.hashes <= U64(limit))
        return [column[is_lone] for column in (sample.hashes, *sample.columns)]

    @property
    def limit(self) -> int:
        sample = self.sample.settle()
        return 2**64 - 1 if sample.is_complete else _rounded(int(sample.hashes[-1]))


def _rounded(limit: int) -> int:
    """Down, so that it is no longer one row's hash."""
    shift = max(limit.bit_length() - 8, 0)
    return limit if limit == 2**64 - 1 else limit >> shift << shift


def _signs(hashes: Array, arms: Array, responses: Array) -> Array:
    """(3, rows): of the features, of those with the arm, and of both with the outcome."""
    words = [np.zeros(len(hashes), U64), arms.astype(U64), responses.astype(U64)]
    hashed = [chained(chained(hashes, 1 + kind), word) for kind, word in enumerate(words)]
    return 1 - 2 * (np.array(hashed) >> U64(63)).astype(np.int64)


def _places(hashes: Array, n_sums: int) -> Array:
    return (chained(hashes, 0) % U64(n_sums)).astype(np.int64)


def _sketch(hashes: Array, arms: Array, responses: Array, n_sums: int) -> Array:
    if not n_sums:
        return np.zeros((3, 0), np.int16)
    places = _places(hashes, n_sums)
    sums = [np.bincount(places, signs, n_sums) for signs in _signs(hashes, arms, responses)]
    return np.array(sums, np.int16)


@dataclass(frozen=True, eq=False)
class TrainingRows:
    key_sum: int
    row_sum: int
    arm_sum: int | None
    """None if the arms are not known apart from the outcomes, as in files of release 0.2.0."""
    limit: int
    """The sketch is of rows whose features hash to at most this."""
    n_sketched: int
    sketch: Array
    id_sum: int | None = None
    """By an id, it finds the table though its features have been cast or respelt."""

    @classmethod
    def from_marks(cls, marks: Marks, key_sum: int) -> "TrainingRows":
        hashes, arms, responses, _ = marks.lone(marks.limit)
        sketch = _sketch(hashes, arms, responses, min(len(hashes) // ROWS_PER_SUM, _MOST_SUMS))
        row_sum, arm_sum, id_sum = (total % _CHECKSUMS for total in marks.checksums[0].tolist())
        return cls(key_sum, row_sum, arm_sum, marks.limit, len(hashes), sketch, id_sum)

    @classmethod
    def from_hashes(
        cls,
        checksums: tuple[int, int, int | None],
        limit: int,
        hashes: Array,
        arms: Array,
        responses: Array,
    ) -> "TrainingRows":
        """Model files up to format 6 and rule files of format 1 list single rows."""
        key_sum, row_sum, arm_sum = checksums
        arm_sum = None if arm_sum is None else arm_sum % _CHECKSUMS
        sketch = _sketch(hashes, arms, responses, 2**16)
        return cls(key_sum, row_sum % _CHECKSUMS, arm_sum, _rounded(limit), len(hashes), sketch)

    def for_saving(self) -> "TrainingRows":
        """With sums joined until each is of many rows."""
        sketch = self.sketch
        while (n_sums := sketch.shape[1]) * ROWS_PER_SUM > self.n_sketched:
            sketch = sketch[:, : n_sums // 2] + sketch[:, n_sums - n_sums // 2 :]
        return replace(self, sketch=sketch)

    def are_exactly(self, marks: Marks) -> bool:
        """Whether the used rows are these, all of them and no others."""
        return self.row_sum == int(marks.checksums[0, 0]) % _CHECKSUMS

    def share_of(self, marks: Marks, is_same_outcome: bool = True) -> float:
        """Roughly how many of the marked rows are among these; 0 unless some clearly are."""
        has_arms = self.arm_sum is not None
        needs_outcome = is_same_outcome or not has_arms
        for row_sum, arm_sum, id_sum in (
            np.cumsum(marks.checksums, axis=0) % U64(_CHECKSUMS)
        ).tolist():
            is_by_arm = arm_sum == self.arm_sum and not needs_outcome
            if row_sum == self.row_sum or id_sum == self.id_sum or is_by_arm:
                return 1.0
        hashes, arms, responses, outcomes = marks.lone(min(self.limit, marks.limit))
        if not (len(hashes) and self.sketch.size):
            return 0.0
        # Each row's vote is 1 on average if it is in the sketch, and 0 if not.
        votes = (
            _signs(hashes, arms, responses) * self.sketch[:, _places(hashes, self.sketch.shape[1])]
        )
        variance = self.n_sketched / self.sketch.shape[1]
        se = np.sqrt(1 + variance * len(hashes))
        n_shared = votes[_ARMS if has_arms else _RESPONSES].sum()
        if n_shared < _CLEAR * se or votes[_CUSTOMERS].sum() - n_shared > _AGAINST * 2**0.5 * se:
            return 0.0
        share = min(n_shared / len(hashes), 1.0)
        if not needs_outcome:
            return float(share)
        # The commonest outcome agrees by chance.
        values, counts = np.unique(outcomes, return_counts=True)
        of_events = votes[_RESPONSES, outcomes != values[counts.argmax()]]
        se = np.sqrt(1 + variance * len(of_events))
        expected = share * len(of_events)
        least = max(_LIKELY * se, _LEAST_AGREEMENT * expected, expected - _AGAINST * 2**0.5 * se)
        return float(share) if of_events.sum() > least else 0.0
