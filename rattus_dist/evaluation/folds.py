"""Judging a model that was fitted on all rows, by stand-ins that each lacked some of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from rattus_dist.engines.base import Table
from rattus_dist.evaluation.fields import packed_codes, packed_width
from rattus_dist.evaluation.outlook import outlook_of
from rattus_dist.evaluation.ranks import SCORE_SAMPLE
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.doses import doses_in
from rattus_dist.reading.profiling import profile_table
from rattus_dist.reading.roles import Roles

FOLD = "<fold>"
"""The column with the position of each row's stand-in, if there are several."""


@dataclass(frozen=True)
class Folds:
    refitted: Model
    stand_ins: Sequence[Model]
    means: Array
    """(1 + treated arms, stand-ins and then the refitted one): of the baseline and the effects."""

    @classmethod
    def from_stand_ins(cls, refitted: Model, stand_ins: Sequence[Model], table: Table) -> "Folds":
        """One scan."""
        roles = Roles(refitted.roles.features, refitted.roles.categorical)
        models = [*stand_ins, refitted]
        with table.scan(roles.columns) as batches:
            sample = profile_table(batches, roles, SCORE_SAMPLE, partial(_of_all, models)).features
        # Taken from the least value, so that a constant's mean is that very constant.
        means = [
            column.min() + np.average(column - column.min(), weights=sample.counts)
            for column in sample.columns
        ]
        return cls(refitted, stand_ins, np.reshape(means, (len(models), -1)).T)

    @property
    def needs(self) -> dict[str, str]:
        return {FOLD: "number"} if len(self.stand_ins) > 1 else {}

    @property
    def _code_width(self) -> int:
        return max(packed_width(model.binning.width) for model in self.stand_ins)

    @property
    def widths(self) -> dict[str, int]:
        """Of the parts that `values` gives."""
        n = len(self.refitted.arms)
        return {"fold": 1, "fold forecast": n, "fold codes": self._code_width, "refitted": n}

    def _folds(self, batch: pa.RecordBatch) -> Array:
        return batch[FOLD].to_numpy().astype(int) if self.needs else np.zeros(len(batch), int)

    def _by_fold(self, function: Callable[..., Array], width: int, batch: pa.RecordBatch) -> Array:
        values, folds = np.zeros((width, len(batch))), self._folds(batch)
        for fold, model in enumerate(self.stand_ins):
            if len(rows := np.flatnonzero(folds == fold)):
                of_fold = function(model, batch.take(pa.array(rows)))
                values[: len(of_fold), rows] = of_fold
        return values

    def expected(self, batch: pa.RecordBatch, dose: str | None = None) -> Array:
        """The baseline and the effects, each stand-in's moved to the refitted model's mean.

        A stand-in's mean is high when its own fold's is low. Unmoved, the folds would rank wrongly.
        """
        unmoved = self._by_fold(partial(_expected, dose=dose), len(self.means), batch)
        return unmoved - self.means[:, self._folds(batch)] + self.means[:, -1:]

    def outlook(self, batch: pa.RecordBatch) -> Array:
        return self._by_fold(_outlook, len(self.refitted.by_outcome) * len(self.means), batch)

    def values(self, batch: pa.RecordBatch) -> Array:
        forecast = self._by_fold(_forecast, len(self.means), batch)
        codes = self._by_fold(_packed, self._code_width, batch)
        return np.vstack([self._folds(batch), forecast, codes, _forecast(self.refitted, batch)])


def _expected(model: Model, batch: pa.RecordBatch, dose: str | None = None) -> Array:
    effects = model.effects_for_scores(codes := model.binning.encode(batch, model.binning.names))
    if model.baseline is None:
        return np.pad(effects, ((1, 0), (0, 0)))
    return np.vstack([model.baseline_for(codes, effects, doses_in(batch, dose)), effects])


def _forecast(model: Model, batch: pa.RecordBatch) -> Array:
    """The outcome under control, if the model knows it, and then the effects."""
    effects = model.effects_for_scores(codes := model.binning.encode(batch, model.binning.names))
    if model.levels is None:
        return np.pad(effects, ((1, 0), (0, 0)))
    return np.vstack([model.untreated(codes, effects), effects])


def _outlook(model: Model, batch: pa.RecordBatch) -> Array:
    return outlook_of(model, model.binning.encode(batch, model.binning.names), with_levels=True)


def _of_all(models: Sequence[Model], batch: pa.RecordBatch) -> list[Array]:
    return [row for model in models for row in _expected(model, batch)]


def _packed(model: Model, batch: pa.RecordBatch) -> Array:
    return packed_codes(model.binning.encode(batch, model.binning.names))
