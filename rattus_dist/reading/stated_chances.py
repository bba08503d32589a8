"""A check that a propensity agrees with the arms that the rows got."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from rattus_dist.errors import DataError, warn
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MAX_ARMS
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.roles import is_estimated
from rattus_dist.reading.rows import Rows

_BINS, _GRAIN = 10, 2**20
# The gap is a share of the arm's rows, or of the others' if they are fewer.
_FALSE_ALARM_RATE, _LEAST_GAP = 1e-4, 0.15


class StatedChances:
    """By the arm's text, (2, columns, bins): rows, and their summed probabilities."""

    def __init__(self) -> None:
        self._sums: dict[str, Array] = {}

    def add(self, rows: Rows) -> None:
        if rows.probabilities is None or rows.sample_weight is not None:
            return  # Weights may well undo a sampling by arm.
        chances = np.nan_to_num(rows.probabilities).clip(0, 1)
        n_columns, indices = chances.shape[1], rows.treatment.indices
        cells = (chances * _BINS).astype(int).clip(max=_BINS - 1) + _BINS * np.arange(n_columns)
        present = np.flatnonzero(np.bincount(indices)[: len(rows.treatment.levels)])
        for level in present[: MAX_ARMS + 1]:
            in_arm = cells[indices == level].ravel()
            amounts = (None, np.rint(chances[indices == level].ravel() * _GRAIN))
            sums = np.array(
                [np.bincount(in_arm, amount, n_columns * _BINS) for amount in amounts], np.int64
            )
            self._note(rows.treatment.levels[level].as_py(), sums.reshape(2, n_columns, _BINS))

    def _note(self, text: str, sums: Array) -> None:
        if text in self._sums or len(self._sums) <= MAX_ARMS:
            self._sums[text] = self._sums.get(text, 0) + sums

    def absorb(self, other: "StatedChances") -> None:
        for text, sums in other._sums.items():
            self._note(text, sums)

    def check(
        self, names: Sequence[str | float], arms: Arms, columns: Array, rows_per_key: float
    ) -> None:
        """Of a propensity that the user gave."""
        if (
            names
            and not is_estimated(names[0])
            and (mismatch := self.disagreement(arms, columns, rows_per_key))
        ):
            if np.count_nonzero(np.sum(list(self._sums.values()), axis=0)[0], axis=1).max() == 1:
                warn(
                    f"The propensity disagrees with the arms: {mismatch}. Being about the same for "
                    "all rows, it does not bias the effects."
                )
                return
            raise DataError(
                f"The propensity disagrees with the arms: {mismatch}. Is it another arm's, such as "
                "the control's, or are some rows missing, such as those without an outcome? "
                "Correct that, or leave the propensity out so that it is estimated."
            )

    def disagreement(self, arms: Arms, columns: Array, rows_per_key: float) -> str:
        """`columns` has each arm's own."""
        if not self._sums:
            return ""
        n_rows, expected = np.sum(list(self._sums.values()), axis=0)
        for position, text in sorted((arms.position(arm), arm) for arm in self._sums)[::-1]:
            j = columns[position]
            n, stated, seen = n_rows[j], expected[j] / _GRAIN, self._sums[text][0, j]
            gaps, variances = seen - stated, stated * (1 - stated / n.clip(1))
            counted = variances >= 5
            chi_square = (gaps[counted] ** 2 / variances[counted]).sum() / rows_per_key
            is_clear = special.chdtrc(max(counted.sum(), 1), chi_square) < _FALSE_ALARM_RATE
            if is_clear and np.abs(gaps).sum() > _LEAST_GAP * min(seen.sum(), (n - seen).sum()):
                worst = np.abs(gaps).argmax()
                return (
                    f"where it gives {arms.values[position]!r} a chance of "
                    f"{stated[worst] / n[worst]:.0%}, {seen[worst] / n[worst]:.0%} of the rows got "
                    "it"
                )
        return ""
