"""A treatment that is an amount: what a scan learns of it, and the doses that a policy may give."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from rattus_dist import tuning
from rattus_dist.errors import DataError
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MAX_ARMS, MIN_ROWS_TO_SHOW
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import DoseLabels, Labels, numbers
from rattus_dist.reading.ranges import ends_of, extremes_of
from rattus_dist.reading.sample import Sample

_MOST_APART = 254
_SAMPLED = 2**15
# Doses are outliers if they lie beyond all but this share by several times the range of the rest.
_TAIL, _FENCE = 0.005, 3.0
# Of the step to the next dose: how far the least may be rounded down.
_NEGLIGIBLE = 0.02
# The largest step between the doses over the least, up to which all are made the same.
_EVEN_ENOUGH = 4.0


@dataclass(frozen=True)
class Doses(Arms):
    """A few doses, in order, in the place of arms. A row's *band* is the nearest of them."""

    @cached_property
    def numbers(self) -> Array:
        return np.array(self.values, float)

    def bands(self, doses: Array) -> Array:
        middles = self.numbers[1:] / 2 + self.numbers[:-1] / 2
        return np.searchsorted(middles, doses).astype(np.uint8)

    def of_rows(self, treatment: Labels) -> Array:
        if isinstance(treatment, DoseLabels):
            return self.bands(treatment.doses)
        return super().of_rows(treatment)


class DoseSample:
    def __init__(self) -> None:
        self.sample, self.least, self.largest = Sample(_SAMPLED), np.inf, -np.inf

    def add(self, treatment: Labels, digests: Array, log_weights: Array | None = None) -> None:
        """A list gives few doses to many rows. They are thinned, or each would pass for a mass."""
        if isinstance(treatment, DoseLabels) and len(doses := treatment.doses):
            is_kept = slice(None) if log_weights is None else digests % 2**20 < log_weights * 2**20
            self.sample.add_rows(digests[is_kept], [doses[is_kept]])
            self._note_range(doses.min(), doses.max())

    def _note_range(self, least: float, largest: float) -> None:
        self.least, self.largest = float(min(self.least, least)), float(max(self.largest, largest))

    def absorb(self, other: "DoseSample") -> None:
        """All but the sample, which the profile merges with its others."""
        self._note_range(other.least, other.largest)

    @property
    def levels(self) -> tuple[Array, Array]:
        """The distinct doses of the sample, in order, and their counts."""
        levels, which = np.unique(self.sample.columns[0], return_inverse=True)
        counts = np.bincount(which, self.sample.counts)
        if len(levels) > _MOST_APART or counts.min() >= MIN_ROWS_TO_SHOW:
            return levels, counts
        # Each would have a bin of its own, and the model would show a single row's dose.
        rounded = np.round(levels, 2 - math.floor(math.log10(np.ptp(levels) or 1)))
        levels, which = np.unique(
            np.where(counts < MIN_ROWS_TO_SHOW, rounded, levels), return_inverse=True
        )
        return levels, np.bincount(which, counts)

    def fences(self) -> tuple[float, float]:
        """The range of the doses, without any that are far from all others."""
        levels, counts = self.levels
        low, high = levels[np.searchsorted(np.cumsum(counts) / counts.sum(), [_TAIL, 1 - _TAIL])]
        reach = _FENCE * (high - low) or np.inf
        ends = np.append(levels, [self.least, self.largest])
        inside = ends[(low - reach <= ends) & (ends <= high + reach)]
        return float(inside.min()), float(inside.max())

    def ends(self) -> tuple[float, float]:
        """The `fences`, each as the mean of the rows nearest it, so that it is no one's own."""
        (levels, counts), fences = self.levels, self.fences()
        few = np.repeat(levels.clip(*fences), counts.clip(max=MIN_ROWS_TO_SHOW).astype(int))
        return ends_of(extremes_of(few), reach=1)

    def choices(self, column: str) -> Doses:
        """The tested levels if they are few, or else round doses that have rows near them."""
        (levels, counts), (least, largest) = self.levels, self.fences()
        if least == largest:
            raise DataError(
                f"The dose {column!r} is {least:g} in every row, so it shows no effect."
            )
        if self.largest - self.least > 2 * (largest - least):  # Not just a long tail.
            raise DataError(
                f"The dose {column!r} runs from {self.least:g} to {self.largest:g}, but nearly all "
                f"rows lie within {least:g} to {largest:g}. Drop the others if they are codes or "
                "errors, and otherwise clip them."
            )
        least, largest = self.ends()
        levels = levels.clip(least, largest)
        is_few = len(levels) <= MAX_ARMS
        doses = _labelled(
            np.append(least, levels[1:]) if is_few else _round_doses(levels, counts, least, largest)
        )
        is_kept = has_enough(np.bincount(doses.bands(levels), counts, len(doses)))
        if is_kept.sum() < 2:
            raise DataError(
                f"This model needs {tuning.LEAST_ROWS_OF_A_DOSE} rows, and "
                f"{tuning.LEAST_SHARE_OF_A_DOSE:.1%} of all, at or near each of two doses, and "
                f"{column!r} lacks them."
            )
        return _labelled(doses.numbers[is_kept | (np.arange(len(doses)) == 0)])


def doses_in(batch: pa.RecordBatch, column: str | None) -> Array | None:
    return None if column is None else numbers(batch[column], column).astype(float)


def thirds_of(band_rows: Array) -> Array:
    """By band: whether it is low, middling or high, for checks that need groups of many rows."""
    middles = np.cumsum(band_rows) - band_rows / 2
    thirds = (3 * middles / band_rows.sum()).astype(int).clip(max=2)
    return np.searchsorted(np.unique(thirds[band_rows > 0])[:-1], thirds).astype(np.uint8)


def has_enough(counts: Array) -> Array:
    """By band."""
    return counts >= max(tuning.LEAST_ROWS_OF_A_DOSE, tuning.LEAST_SHARE_OF_A_DOSE * counts.sum())


def places_of(levels: Array, counts: Array) -> Array:
    """From 0 to 1, part by value and part by rank. A mass of rows takes no more room than a few."""
    ranks = np.cumsum(capped := counts.clip(max=counts.sum() / 20)) - capped / 2
    by_value, by_rank = ((axis - axis[0]) / (axis[-1] - axis[0]) for axis in (levels, ranks))
    return (by_value + by_rank) / 2


def _round_doses(levels: Array, counts: Array, least: float, largest: float) -> Array:
    is_mass = counts > counts.sum() / 50
    counts = np.where(is_mass, np.median(counts), counts)
    steps = np.linspace(0, 1, tuning.DOSE_CHOICES)
    even = np.interp(steps, places_of(levels, counts), levels)
    gaps = 1.1 * np.gradient(even).clip((largest - least) * 1e-9)
    if gaps.max() < _EVEN_ENOUGH * gaps.min():  # Then one step, the nearest round one.
        step = (largest - least) / (tuning.DOSE_CHOICES - 1)
        rounds = 10 ** np.floor(np.log10(step)) * np.array([1, 2, 5, 10])
        step = rounds[np.abs(np.log(rounds / step)).argmin()]
        even = step * np.arange(np.rint(least / step), np.rint(largest / step) + 1)
        gaps = np.full(len(even), 1.1 * step)
    powers = 10 ** np.floor(np.log10(gaps))
    units = powers * np.select([gaps >= 5 * powers, gaps >= 2 * powers], [5, 2], 1)
    doses = np.rint(even / units) * units
    doses = np.where(doses > largest + 5 * _NEGLIGIBLE * units, doses - units, doses)
    # Whole numbers stay whole, and any step of a price list is kept.
    if len(levels) < 256 and (np.median(counts) > 1 or not (levels % 1).any()):
        doses = np.append(least, levels[np.abs(doses[1:, None] - levels).argmin(axis=1)])
    elif is_mass[0]:
        doses[0] = least
    elif not 0 <= least - doses[0] <= _NEGLIGIBLE * units[0]:
        step = 10 ** np.floor(np.log10(5 * _NEGLIGIBLE * units[0]))
        doses[0] = np.ceil(least / step) * step
    return np.append(doses[0], doses[1:][doses[1:] > max(least, doses[0])])


def _labelled(doses: Array) -> Doses:
    """Without digits that single precision or arithmetic added, unless they tell doses apart."""
    short = np.unique([dose if dose % 1 == 0 else float(f"{dose:.7g}") for dose in doses])
    distinct = short if len(short) > 1 else np.unique(doses)
    return Doses(
        tuple(
            int(dose) if dose % 1 == 0 and abs(dose) < 2**53 else dose for dose in distinct.tolist()
        )
    )
