"""Reading a batch's logged chances, once `logged_chances` has found them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rattus_dist.kernels.compiled import Array
from rattus_dist.list_columns import CHANCE
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import labels, numbers


@dataclass(frozen=True)
class Log:
    """What holds for one table alone. No file keeps it."""

    lists: tuple[int, ...]
    """The ids of the lists that its rows are from, where 0 stands for none."""
    unlogged_chances: Callable[[Array], Array] | None = None
    """Gives (rows, arms) for the hashes of the strata of rows that logged none."""
    dose_weights: Sequence[float] = ()
    """By column, the weight of a row that was sure to get that dose."""

    def completed(self, chances: Array, is_logged: Array, strata: Array) -> Array:
        """(rows, arms). If the table lacks some arm, they are those of the others given that."""
        totals = (chances := np.nan_to_num(chances)).sum(axis=1, keepdims=True)
        chances = chances / np.where((totals > 0) & (totals < 1), totals, 1)
        if self.unlogged_chances is not None:
            chances[~is_logged] = self.unlogged_chances(strata[~is_logged])
        return chances

    def weights(self, batch: pa.RecordBatch, names: Sequence[str], dose: str) -> Array:
        places = _own_places(batch, names, dose, is_dose=True)
        own = _picked(batch, names, places)
        return np.where(own > 0, np.take(self.dose_weights, places) / np.where(own > 0, own, 1), 1)


def doses_of(names: Sequence[str]) -> dict[float, str]:
    by_dose = {}
    for name in names:
        with suppress(ValueError):
            by_dose[float(name.removeprefix(CHANCE))] = name
    return by_dose


def _own_places(batch: pa.RecordBatch, names: Sequence[str], column: str, is_dose: bool) -> Array:
    """Among the names, or -1."""
    if is_dose:
        doses = numbers(batch[column], column).astype(np.float32)
        places = np.full(len(batch), -1)
        for dose, name in doses_of(names).items():
            places[doses == np.float32(dose)] = names.index(name)
        return places
    coded, arms = labels(batch[column]), Arms(tuple(name.removeprefix(CHANCE) for name in names))
    by_level = [-1 if (at := arms.find(text)) is None else at for text in coded.levels.to_pylist()]
    return coded.spread(np.array(by_level, np.int64), -1)


def _picked(batch: pa.RecordBatch, names: Sequence[str], places: Array) -> Array:
    columns = [*(numbers(batch[name], name) for name in names), np.full(len(batch), np.nan)]
    return np.array(columns, float)[places, np.arange(len(batch))]


def own_chances(batch: pa.RecordBatch, names: Sequence[str], column: str, is_dose: bool) -> Array:
    """Each row's chance of the treatment that it got, or NaN."""
    return _picked(batch, names, _own_places(batch, names, column, is_dose))
