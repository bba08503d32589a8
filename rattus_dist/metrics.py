"""Evaluating uplift scores on held-out rows, on any engine.

Rows are sorted by score, highest first, and equal scores count as one run, so row order never
matters. Functions that take `y, uplift, treatment` take arrays or series, or with `data` the
names of its columns. For K arms `uplift` has K-1 columns, in the order of a model's `arms_`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.batches import unmasked
from rattus_dist.engines.views import Widened
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.curves import Runs
from rattus_dist.evaluation.dose_result import DoseEvaluation
from rattus_dist.evaluation.model_rows import estimator_rows
from rattus_dist.evaluation.of_model import (
    complier_effect,
    effect_by,
    importance,
    linear_projection,
)
from rattus_dist.evaluation.ranking import Ranker
from rattus_dist.evaluation.ranks import cut_scores
from rattus_dist.evaluation.result import (
    Evaluation,
    check_k_and_alpha,
    evaluation_of,
    ranking_evaluation_of,
)
from rattus_dist.evaluation.rows import EvaluationRows, first_scan
from rattus_dist.evaluation.scorer import Scorer
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.models.wrapped import inner_model
from rattus_dist.reading.arms import columns_by_arm
from rattus_dist.reading.columns import numbers
from rattus_dist.reading.encoding import probability_columns
from rattus_dist.reading.roles import bind, checked_control, read_indexed
from rattus_dist.reading.strata import stratum_chances
from rattus_dist.tables.dispatch import as_table, engine_of

__all__ = [
    "DoseEvaluation",
    "Evaluation",
    "autoc",
    "complier_effect",
    "effect_by",
    "evaluate",
    "evaluate_scores",
    "importance",
    "linear_projection",
    "qini_auc_score",
    "qini_curve",
    "qini_scorer",
    "survival_curves",
    "uplift_at_k",
]


def evaluate(
    model: HoldsModel,
    data: Any,
    y: Any = None,
    treatment: Any = None,
    *,
    against: HoldsModel | None = None,
    k: float = 0.3,
    alpha: float = 0.10,
    **columns: Any,
) -> Any:
    """An `Evaluation`: Qini, AUTOC, uplift in the top share `k` and calibration, with intervals.

    A model of a dose gets a `DoseEvaluation`.

    `y`, `treatment`, and the `id_col`, `cluster`, `sample_weight`, `propensity` and `strata` that
    `columns` may hold, default to the columns that the model was fitted with. `against` is another
    model, which is compared on the same rows and half-samples. Without a propensity, one is
    estimated if the features predict the arm, unless `estimate_propensity` is False.
    Rows that trained a model get the predictions of its parts that lacked them.
    """
    check_k_and_alpha(k, alpha)
    given = {"outcome": y, "treatment": treatment} | columns
    with estimator_rows(
        model, against, data, given, ranks=True, takes_doses=True, judges=True
    ) as rows:
        return evaluation_of(rows, k, alpha)


def survival_curves(
    model: HoldsModel, data: Any, y: Any = None, treatment: Any = None, **columns: Any
) -> pd.DataFrame:
    """By time up to the horizon, the share of each arm that lasts beyond it.

    They are Kaplan and Meier's, weighted by the chances of the arm and of being censored.
    """
    given = {"outcome": y, "treatment": treatment} | columns
    with estimator_rows(model, None, data, given, by_arm=True) as rows:
        if rows.survival is None:
            raise ParameterError("survival_curves needs a model that was fitted with event.")
        return rows.survival


def evaluate_scores(
    y: Any, uplift: Any, treatment: Any, *, k: float = 0.3, alpha: float = 0.10, **options: Any
) -> Evaluation:
    """`evaluate` for any scores. `options` are those of `qini_auc_score`, and `cluster`."""
    check_k_and_alpha(k, alpha)
    with _given_scores(y, uplift, treatment, needs_keys=True, **options) as rows:
        return ranking_evaluation_of(rows, k, alpha)


def qini_auc_score(y: Any, uplift: Any, treatment: Any, **options: Any) -> Any:
    """The paper's Qini coefficient for a 0/1 outcome; for others, the area / n^2 in their units.

    The result is a number, or one per treated arm. `options` are `data`, `control`,
    `sample_weight`, `propensity`, `strata` and `propensity_trim`.
    """
    return _metric(lambda runs, is_binary: runs.qini(is_binary), y, uplift, treatment, options)


def autoc(y: Any, uplift: Any, treatment: Any, **options: Any) -> Any:
    """The mean over k of the effect among the top k rows less the overall effect."""
    return _metric(lambda runs, _: runs.autoc(), y, uplift, treatment, options)


def uplift_at_k(y: Any, uplift: Any, treatment: Any, k: float = 0.3, **options: Any) -> Any:
    """The effect among the top share `k` of the rows."""
    check_k_and_alpha(k, 0.1)
    return _metric(lambda runs, _: runs.uplift_at(k), y, uplift, treatment, options)


def qini_curve(y: Any, uplift: Any, treatment: Any, **options: Any) -> tuple[Array, Array]:
    """For two arms: the rows up to the end of each run of equal scores, and Q there."""
    with _given_scores(y, uplift, treatment, **options) as rows:
        if len(rows.arms) > 2:
            raise DataError("qini_curve is for two arms; evaluate_scores gives a curve per arm.")
        (ranking,) = Ranker(rows).exact()
    runs, roles = ranking.runs, rows.profile.roles
    if roles.propensity:  # Weighted by it, each arm stands for all rows; here it has its own share.
        n_rows, weights = ranking.n_rows.sum(axis=0), runs.weight.sum(axis=0)
        factors = n_rows / (n_rows.sum() if roles.sample_weight else weights)
        if len(roles.propensity) == 1 and not isinstance(chance := roles.propensity[0], str):
            factors = np.array([1 - chance, chance])[probability_columns(roles, rows.arms)]
        runs = Runs(runs.weight * factors, runs.total * factors, runs.centres)
    ends = np.unique(runs.top_weights, return_index=True)[1]
    return runs.top_weights[ends], runs.qini_curve()[ends]


def qini_scorer(control: Any = None) -> Any:
    """A scorer for searches that asks for `treatment` as metadata: the mean Qini over the arms.

    This package's models bring their own control, contrast and trim. `control` is for others.
    """
    return Scorer(partial(_qini_of_estimator, control))


def _qini_of_estimator(
    control: Any, estimator: Any, X: Any, y: Any, treatment: Any, *weights: Any
) -> float:
    if not isinstance(inner_model(estimator)[0], HoldsModel):
        return _mean_qini(y, estimator.predict(X), treatment, control, *weights)
    arms = model_of(estimator).arms
    if control is not None and arms.position(control) != 0:
        raise ParameterError(
            f"The scorer's control is {control!r}, and the model's {arms.values[0]!r}."
        )
    given = {"outcome": y, "treatment": treatment, "id_col": None, "cluster": None}
    given |= zip(("sample_weight", "propensity"), weights)
    if given["propensity"] is None and not model_of(estimator).roles.propensity:
        del given["propensity"]
    given["strata"] = None
    with estimator_rows(estimator, None, X, given, ranks=True, needs_keys=False) as rows:
        qinis = [
            ranking.runs.qini(rows.profile.outcome.is_binary) for ranking in Ranker(rows).exact()
        ]
    return float(np.mean(qinis))


def _mean_qini(
    y: Any,
    uplift: Any,
    treatment: Any,
    control: Any,
    sample_weight: Any = None,
    propensity: Any = None,
) -> float:
    weights = {"sample_weight": sample_weight, "propensity": propensity}
    return float(np.mean(qini_auc_score(y, uplift, treatment, control=control, **weights)))


def _metric(
    of_runs: Callable[..., Array], y: Any, uplift: Any, treatment: Any, options: dict[str, Any]
) -> Any:
    with _given_scores(y, uplift, treatment, **options) as rows:
        by_arm = [
            of_runs(ranking.runs, rows.profile.outcome.is_binary)
            for ranking in Ranker(rows).exact()
        ]
    return float(by_arm[0]) if len(by_arm) == 1 else np.array(by_arm)


def _columns(names: Sequence[str], batch: pa.RecordBatch) -> Array:
    return np.array([numbers(batch[name], name) for name in names], float)


def _label(name: str) -> str:
    return name[len("<uplift ") : -1] if name.startswith("<uplift ") else name


def _as_matrix(uplift: Any) -> Any:
    if engine_of(uplift) == "dask":
        return (
            uplift
            if uplift.ndim == 2
            else uplift.to_frame()
            if hasattr(uplift, "to_frame")
            else uplift[:, None]
        )
    if isinstance(uplift, str):
        raise ParameterError(f"uplift is the name {uplift!r}, so pass its table as data.")
    if hasattr(uplift, "to_pandas"):
        uplift = uplift.to_pandas()
    if isinstance(uplift, pd.Series | pd.DataFrame):
        return pd.DataFrame(uplift).rename(columns="<uplift {}>".format)
    scores = np.asarray(unmasked(uplift))
    return scores[:, None] if scores.ndim == 1 else scores


@contextmanager
def _given_scores(
    y: Any,
    uplift: Any,
    treatment: Any,
    *,
    data: Any = None,
    control: Any = None,
    propensity_trim: float | None = None,
    needs_keys: bool = False,
    **columns: Any,
) -> Iterator[EvaluationRows]:
    if data is None:
        data, names = _as_matrix(uplift), None
    else:
        names = [uplift] if isinstance(uplift, str) else uplift
    table, roles = bind(
        as_table(data), names, trim=propensity_trim, outcome=y, treatment=treatment, **columns
    )
    if roles.responses:
        raise ParameterError("Scores are judged by one plain outcome. For others, use evaluate.")
    if not (names := roles.features):
        raise DataError("There are no columns of scores.")
    read_indexed(table, roles)
    if roles.strata and not roles.propensity:
        with first_scan(table, replace(roles, features=())) as scan:
            arms = scan.profile.found_arms(checked_control(table, roles, control))
        chances = stratum_chances(table, roles, arms)
        table, roles = Widened(table, chances), replace(roles, propensity=chances.names)
    with first_scan(table, roles, partial(_columns, names)) as scan:
        arms = scan.profile.found_arms(checked_control(table, roles, control))
        if len(names) != len(arms) - 1:
            raise DataError(
                f"The arms are {listing(arms.values)}, so uplift needs {len(arms) - 1} "
                f"columns; it has {len(names)}."
            )
        order, cuts = list(range(len(names))), cut_scores(scan.profile)
        if table.has_names and len(names) > 1:
            order = columns_by_arm([_label(name) for name in names], arms.values[1:], "score")
        scores = partial(_columns, [names[j] for j in order])
        yield scan.ranked_rows(arms, scores, [cuts[j] for j in order], needs_keys)
