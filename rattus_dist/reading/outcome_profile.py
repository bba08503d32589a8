"""What the first scan learns of one outcome."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.limits import MIN_ROWS_TO_SHOW
from rattus_dist.reading.outcome_leaks import OutcomeSample
from rattus_dist.reading.ranges import ends_of, extremes_of
from rattus_dist.reading.recognition import Marks
from rattus_dist.reading.roles import Horizon
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.sample import Sample


class OutcomeProfile:
    def __init__(self, horizon: Horizon | None) -> None:
        """With a `horizon` the outcome is a censored time, for which a score will stand."""
        self._horizon = horizon
        self.n_rows = self.n_zero_or_one = self.n_zero = 0
        self.lacking: Counter[str] = Counter()
        """By arm, the rows in which it is missing."""
        self.marks, self.with_features = Marks(), OutcomeSample()
        self._amounts = Sample(1024)  # Of those other than 0 and 1.
        self._extremes: Array = np.empty(0)

    def add(
        self, rows: Rows, at: Array, features_at: Callable[[Array], list[Array]] | None
    ) -> None:
        """`at` are the positions of the rows in the batch whose `features_at` some are given."""
        outcome = rows.outcome
        others = outcome[(outcome != 0) & (outcome != 1)]
        self.n_rows += len(outcome)
        self.n_zero_or_one += len(outcome) - len(others)
        self.n_zero += int(np.count_nonzero(outcome == 0))
        self._amounts.add_rows(chained(0, others.view(U64)), [others])
        self._note_extremes(outcome)
        self.marks.add(rows)
        if features_at is not None:
            self.with_features.add(rows, lambda some: features_at(at[some]))

    def _note_extremes(self, outcomes: Array) -> None:
        known = self._extremes
        if len(known) == 2 * MIN_ROWS_TO_SHOW:
            inner = known[MIN_ROWS_TO_SHOW - 1 : MIN_ROWS_TO_SHOW + 1]
            outcomes = outcomes[(outcomes < inner[0]) | (outcomes > inner[1])]
        self._extremes = extremes_of(np.concatenate([known, outcomes]))

    def absorb(self, other: "OutcomeProfile") -> None:
        """All but the `samples`, which the profile merges with its others."""
        self.n_rows += other.n_rows
        self.lacking += other.lacking
        self.n_zero_or_one += other.n_zero_or_one
        self.n_zero += other.n_zero
        self._note_extremes(other._extremes)
        self.marks.absorb(other.marks)

    @property
    def samples(self) -> list[Sample]:
        return [self._amounts, *self.with_features.samples]

    @property
    def is_binary(self) -> bool:
        return self._horizon is None and not len(self._amounts.hashes)

    @property
    def range(self) -> tuple[float, float]:
        """Each end is a mean of several rows, so that it is no one's own outcome."""
        if self._horizon is not None:
            return 0.0, self._horizon.largest
        return (0.0, 1.0) if self.is_binary else ends_of(self._extremes, reach=1)

    @property
    def centre(self) -> float:
        """What to subtract so that sums of squares keep their precision: 0 unless all are far."""
        if self._horizon is not None or 2 * self.n_zero_or_one >= self.n_rows:
            return 0.0
        quartiles = np.quantile(self._amounts.columns[0], [0.25, 0.5, 0.75], method="nearest")
        low, middle, high = quartiles
        return float(middle) if abs(middle) > 16 * (high - low) else 0.0

    @property
    def commonest(self) -> float:
        if self._horizon is not None:
            return self._horizon.largest
        counts = [self.n_zero, self.n_zero_or_one - self.n_zero, *self._amounts.counts]
        best = int(np.argmax(counts))
        return float(best if best < 2 else self._amounts.columns[0][best - 2])
