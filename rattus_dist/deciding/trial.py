"""Fitting a model so that it can be judged: by stand-ins, each on rows that it never saw."""

import logging
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from sklearn.base import clone

from rattus_dist.batches import resized
from rattus_dist.deciding.holdout import Sides, split_for
from rattus_dist.display.summary import trimming_text
from rattus_dist.engines.base import Table, even_groups
from rattus_dist.engines.local import FileTable
from rattus_dist.engines.threads import thread_count
from rattus_dist.errors import DataError, RattusWarning
from rattus_dist.estimators.base import HonestEstimator, bound_for_fit, fit_bound
from rattus_dist.evaluation.folds import FOLD, Folds
from rattus_dist.evaluation.model_rows import model_rows
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.files.source import Source
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.holder import model_of
from rattus_dist.reading.roles import SINGLE_ROLES, Roles
from rattus_dist.reporting.content import FOR_A_REPORT
from rattus_dist.tables.scoring import comparable, with_keys

log = logging.getLogger("rattus_dist")
HOLDOUT = 0.2
# Up to here, the driver holds the table. Beyond, a fifth of the rows tells enough.
MOST_CROSS_FITTED_ROWS, _MOST_CROSS_FITTED_VALUES = 500_000, 25_000_000


@dataclass(frozen=True)
class Experiment:
    """A table, with its columns' roles as an estimator's fit will find them."""

    table: Table
    roles: Roles
    offers_all: bool
    """Whether no one chose the features."""

    @classmethod
    def for_estimator(
        cls,
        estimator: HonestEstimator,
        data: Any,
        features: Sequence[str] | None,
        roles: Mapping[str, Any],
        prices: Collection[str] = (),
    ) -> "Experiment":
        """`roles` are as `fit` takes them, but with `outcome` for its `y`."""
        return cls(*bound_for_fit(estimator, data, features, roles, prices), features is None)


@dataclass(frozen=True)
class Trial:
    estimator: HonestEstimator
    stand_ins: Sequence[Model]
    """One for each fold of the table; or none, if the estimator itself never saw that."""
    table: Table
    """The rows to judge on."""
    whole: Table
    method: str
    cautions: Sequence[str]
    """The fit's warnings."""
    sides: Sides | None = None
    """If rows were held out."""
    against: Model | None = None
    """Another that never saw the table, for the report to compare with."""

    @property
    def model(self) -> Model:
        return model_of(self.estimator)

    @property
    def scale(self) -> float:
        """How many of the experiment's rows each of the table's stands for."""
        return 1.0 if self.sides is None else self.sides.scale

    @property
    def for_segments(self) -> Table:
        return self.table if self.sides is None else self.sides.for_segments

    def rows(
        self, prices: Prices, rival: tuple[Model, Model] | None = None
    ) -> AbstractContextManager[EvaluationRows]:
        """As the model is judged on them; or else another model, by its stand-in."""
        (model, stand_ins), models = (self.model, self.stand_ins), [self.model]
        if rival is None:
            models += filter(None, [self.against])
        else:  # This model still weighs the rows, unless the other has doses of its own.
            model, stand_ins = rival[0], rival[1:]
            models = [model] if model.roles.is_dose else [self.model, model]
        stand_ins = [comparable(model, stand_in) for stand_in in stand_ins]
        folds = Folds.from_stand_ins(model, stand_ins, self.table) if stand_ins else None
        given, asked = dict.fromkeys(("outcome", "treatment")), [prices.columns]
        options: dict[str, Any] = {"folds": folds, "judges": folds is None, **FOR_A_REPORT}
        return model_rows(models, self.table, self.estimator.n_jobs, given, asked, **options)


def _fit(estimator: HonestEstimator, experiment: Experiment, **options: Any) -> list[str]:
    """Gives its warnings, which the report repeats. Of trimming that speaks in its own words."""
    log.info("Fitting")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RattusWarning)
        fit_bound(estimator, experiment.table, experiment.roles, experiment.offers_all, **options)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    said = (str(warning.message) for warning in caught if warning.category is RattusWarning)
    return [text for text in dict.fromkeys(said) if text != trimming_text(model_of(estimator))]


def _stand_in(estimator: HonestEstimator, table: Table) -> Model:
    """Fitted as the estimator was, whose own fit has given the warnings."""
    model = model_of(estimator)
    roles = model.roles
    given: dict[str, Any] = {role: getattr(roles, role) for role in (*SINGLE_ROLES, "strata")}
    fresh = clone(estimator).set_params(categorical_features=list(roles.categorical))
    if not (roles.strata or roles.propensity or roles.logged):
        fresh.set_params(estimate_propensity=model.estimated_chances is not None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RattusWarning)
            del given["outcome"]
            y, propensity = roles.outcome_argument, roles.propensity_argument()
            fresh.fit(table, y, features=roles.features, propensity=propensity, **given)
    except DataError as error:
        raise DataError(f"Too few rows are left to judge the model by: {error}") from None
    if not roles.is_dose and model_of(fresh).arms.values != model.arms.values:
        raise DataError("Too few rows are left to judge the model by: an arm is all held out.")
    return model_of(fresh)


def _by_stand_in(
    estimator: HonestEstimator, whole: Table, sides: Sides, cautions: Sequence[str]
) -> Trial:
    method = f"{sides.fraction:.0%} held out, by a fit to the others"
    log.info("Judging it on %s", method)
    stand_ins = [_stand_in(estimator, sides.training)]
    return Trial(estimator, stand_ins, sides.held, whole, method, cautions, sides)


def held_out_trial(
    estimator: HonestEstimator, experiment: Experiment, sides: Sides, uses_all_rows: bool
) -> Trial:
    """A model of all rows takes a second fit, for its stand-in."""
    if uses_all_rows:
        return _by_stand_in(estimator, experiment.table, sides, _fit(estimator, experiment))
    cautions = _fit(estimator, Experiment(sides.training, experiment.roles, experiment.offers_all))
    return Trial(
        estimator,
        (),
        sides.held,
        experiment.table,
        f"{sides.fraction:.0%} held out",
        cautions,
        sides,
    )


def _selected(batches: Sequence[pa.RecordBatch], columns: Sequence[str]) -> Iterator[Any]:
    return (batch.select(columns) for batch in batches)


def _in_memory(table: Table, columns: Sequence[str], threads: int) -> Table:
    """The batches' types may differ, so they are not joined."""
    with table.scan(columns) as scanned:
        batches = scanned.map(resized).collect("Reading")
    readers = [partial(_selected, group) for group in even_groups(batches, threads)]
    return FileTable(Source(batches[0].schema, readers), threads)


def _folds(model: Model, batch: pa.RecordBatch, keys: Array) -> Array:
    return model.folds_of(keys)[:, None].astype(float)


def _with_folds(model: Model, table: Table, also: Collection[str], threads: int) -> Table:
    table = _in_memory(table, model.roles.reading(also).columns, threads)
    folds = with_keys(model.roles, model.arms, partial(_folds, model), (FOLD,), "float64")
    return _in_memory(table := table.extended(folds), table.columns, threads)


@contextmanager
def trial_of(
    estimator: HonestEstimator,
    experiment: Experiment,
    also: Collection[str],
    holdout: float | None = None,
) -> Iterator[Trial]:
    """Fits on all rows. A small table is cross-fitted, unless there is a `holdout`.

    The rows to judge on keep the columns of `also`.
    """
    experiment.table.require(also)
    most = min(MOST_CROSS_FITTED_ROWS, _MOST_CROSS_FITTED_VALUES // len(experiment.roles.columns))
    cautions = _fit(estimator, experiment, most_cross_fitted_rows=0 if holdout else most)
    if stand_ins := (model := model_of(estimator)).stand_ins:
        table = _with_folds(model, experiment.table, also, thread_count(estimator.n_jobs))
        method = f"Each of {len(stand_ins)} folds, by a fit to the others"
        yield Trial(estimator, stand_ins, table, experiment.table, method, cautions)
        return
    with split_for(experiment.table, model.roles, holdout or HOLDOUT, also) as sides:
        yield _by_stand_in(estimator, experiment.table, sides, cautions)
