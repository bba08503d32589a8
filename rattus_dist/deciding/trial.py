"""Judging a model that was fitted on a whole table: by cross-fitting, or on a holdout."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from sklearn.base import clone

from rattus_dist.batches import resized, with_column
from rattus_dist.engines.base import Table, even_groups
from rattus_dist.engines.local import FileTable
from rattus_dist.engines.threads import thread_count
from rattus_dist.errors import DataError, RattusWarning
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.evaluation.folds import FOLD, Folds
from rattus_dist.evaluation.model_rows import model_rows
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.files.source import Source
from rattus_dist.models.base import Model
from rattus_dist.models.dose import DoseModel
from rattus_dist.models.holder import model_of
from rattus_dist.reading.doses import Doses
from rattus_dist.reading.roles import SINGLE_ROLES, Roles
from rattus_dist.reporting.content import FOR_A_REPORT
from rattus_dist.retraining.holdout import fold_numbers, keyed, split_for
from rattus_dist.tables.dispatch import as_table

log = logging.getLogger("rattus_dist")
N_FOLDS, HOLDOUT = 5, 0.2
# Up to here, the driver holds the table. Beyond, five more fits cost more than they tell.
MOST_CROSS_FITTED_ROWS, _MOST_CROSS_FITTED_VALUES = 500_000, 25_000_000


@dataclass(frozen=True)
class Trial:
    """A model that was fitted on all rows, as judged on rows that its stand-ins lacked."""

    rows: EvaluationRows
    table: Table
    """Enough of the table to draw segments from."""
    method: str


def is_small(model: Model) -> bool:
    n_rows = model.n_rows + model.n_trimmed
    n_values = n_rows * len(model.roles.columns)
    return n_rows <= MOST_CROSS_FITTED_ROWS and n_values <= _MOST_CROSS_FITTED_VALUES


def _stand_in(estimator: HonestEstimator, table: Table) -> Model:
    """Fitted as the estimator was, whose own fit has given the warnings."""
    roles = model_of(estimator).roles
    given: dict[str, Any] = {role: getattr(roles, role) for role in SINGLE_ROLES}
    given["strata"] = roles.strata
    fresh = clone(estimator).set_params(categorical_features=list(roles.categorical))
    if not (roles.strata or roles.propensity):
        fresh.set_params(estimate_propensity=model_of(estimator).estimated_chances is not None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RattusWarning)
            y, propensity = given.pop("outcome"), roles.propensity_argument()
            fresh.fit(table, y, features=roles.features, propensity=propensity, **given)
    except DataError as error:
        raise DataError(f"Too few rows are left to judge the model by: {error}") from None
    if isinstance(found := model_of(fresh), DoseModel):
        return found.at_doses(Doses(model_of(estimator).arms.values))
    if found.arms.values != model_of(estimator).arms.values:
        raise DataError("Too few rows are left to judge the model by: an arm is all held out.")
    return found


def _selected(batches: Sequence[pa.RecordBatch], columns: Sequence[str]) -> Iterator[Any]:
    return (batch.select(columns) for batch in batches)


def _in_memory(batches: Sequence[pa.RecordBatch], threads: int) -> Table:
    """The batches' types may differ, so they are not joined."""
    readers = [partial(_selected, own) for own in even_groups(batches, threads)]
    return FileTable(Source(batches[0].schema, readers), threads)


def _collected(table: Table, columns: Sequence[str]) -> list[pa.RecordBatch]:
    with table.scan(columns) as batches:
        return batches.map(resized).collect("Reading")


def _with_folds(table: Table, roles: Roles, threads: int) -> list[pa.RecordBatch]:
    table, key = keyed(_in_memory(_collected(table, roles.columns), threads), roles)
    return [
        with_column(batch, FOLD, pa.array(fold_numbers(batch[key], key, N_FOLDS)))
        for batch in _collected(table, table.columns)
    ]


def _without_fold(batches: Sequence[pa.RecordBatch], fold: int) -> list[pa.RecordBatch]:
    return [batch.filter(pa.array(batch[FOLD].to_numpy() != fold)) for batch in batches]


@contextmanager
def _judged(
    estimator: HonestEstimator, stand_ins: Sequence[Model], table: Table, prices: Prices
) -> Iterator[EvaluationRows]:
    model, given = model_of(estimator), dict.fromkeys(("outcome", "treatment"))
    asked = [prices.columns]
    folds = Folds.from_stand_ins(model, stand_ins, table)
    with model_rows([model], table, -1, given, asked, folds=folds, **FOR_A_REPORT) as rows:
        yield rows


@contextmanager
def trial_of(
    estimator: HonestEstimator, data: Any, prices: Prices, holdout: float | None = None
) -> Iterator[Trial]:
    """The estimator has been fitted on `data`. A small table is cross-fitted, unless `holdout`."""
    model, table = model_of(estimator), as_table(data, estimator.n_jobs)
    table.require(prices.names)
    if holdout is None and is_small(model):
        log.info("Judging it on all rows, by %d more fits", N_FOLDS)
        threads = thread_count(estimator.n_jobs)
        batches = _with_folds(table, model.roles.reading(prices.names), threads)
        others = (_in_memory(_without_fold(batches, fold), threads) for fold in range(N_FOLDS))
        stand_ins = [_stand_in(estimator, other) for other in others]
        table = _in_memory(batches, threads)
        with _judged(estimator, stand_ins, table, prices) as rows:
            yield Trial(rows, table, f"Each of {N_FOLDS} folds, by a fit to the others")
        return
    holdout = holdout or HOLDOUT
    log.info("Judging it on %g%% of the rows, by a fit to the others", 100 * holdout)
    with (
        split_for(table, model.roles, holdout, prices.names) as sides,
        _judged(estimator, [_stand_in(estimator, sides.training)], sides.held, prices) as rows,
    ):
        yield Trial(rows, sides.for_segments, f"{holdout:.0%} held out, by a fit to the others")
