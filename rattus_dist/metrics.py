"""Judging uplift scores on held-out rows, on any engine.

Rows are sorted by score, highest first, and equal scores count as one step, so row order never
matters. Functions that take `y, uplift, treatment` take arrays or series, or with `data` the
names of its columns. For K arms `uplift` has K-1 columns, in the order of a model's `arms_`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.batches import unmasked
from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.curves import Runs
from rattus_dist.evaluation.judged import judged_models
from rattus_dist.evaluation.of_model import effect_by, importance, linear_projection
from rattus_dist.evaluation.ranking import ranked, rankings
from rattus_dist.evaluation.result import Evaluation, check_levels, evaluation_of
from rattus_dist.evaluation.scored import Scored, scored_blocks
from rattus_dist.evaluation.scorer import Scorer
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.holder import HoldsModel, model_of
from rattus_dist.models.wrapped import inner_model
from rattus_dist.reading.columns import numbers
from rattus_dist.reading.roles import bind
from rattus_dist.tables.dispatch import as_table, engine_of

__all__ = [
    "Evaluation",
    "autoc",
    "effect_by",
    "evaluate",
    "evaluate_scores",
    "importance",
    "linear_projection",
    "qini_auc_score",
    "qini_curve",
    "qini_scorer",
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
) -> Evaluation:
    """Qini, AUTOC, uplift in the top share `k` and calibration, each with its interval.

    `y`, `treatment`, and the `id_col`, `cluster`, `sample_weight` and `propensity` that `columns`
    may hold, default to the columns that the model was fitted with. `against` is another model,
    which is compared on the same rows and half-samples. A model that estimated its propensity uses
    that here too, unless `propensity` is given, or is None for rows that were randomised.
    """
    check_levels(k, alpha)
    given = {"outcome": y, "treatment": treatment} | columns
    with judged_models(model, against, data, given, ranks=True) as rows:
        rows.warn_if_seen()
        return evaluation_of(ranked(rows, len(rows.models)), k, alpha, rows.seen)


def evaluate_scores(
    y: Any, uplift: Any, treatment: Any, *, k: float = 0.3, alpha: float = 0.10, **options: Any
) -> Evaluation:
    """`evaluate` for any scores. `options` are those of `qini_auc_score`, and `cluster`."""
    check_levels(k, alpha)
    with _given_scores(y, uplift, treatment, needs_keys=True, **options) as rows:
        return evaluation_of(rows, k, alpha)


def qini_auc_score(y: Any, uplift: Any, treatment: Any, **options: Any) -> Any:
    """The paper's Qini coefficient for a 0/1 outcome; for others, the area / n^2 in their units.

    The result is a number, or one per treated arm. `options` are `data`, `control`,
    `sample_weight`, `propensity` and `propensity_trim`.
    """
    return _metric(lambda runs, is_binary: runs.qini(is_binary), y, uplift, treatment, options)


def autoc(y: Any, uplift: Any, treatment: Any, **options: Any) -> Any:
    """The mean over k of the effect among the top k rows less the overall effect."""
    return _metric(lambda runs, _: runs.autoc(), y, uplift, treatment, options)


def uplift_at_k(y: Any, uplift: Any, treatment: Any, k: float = 0.3, **options: Any) -> Any:
    """The effect among the top share `k` of the rows."""
    check_levels(k, 0.1)
    return _metric(lambda runs, _: runs.uplift_at(k), y, uplift, treatment, options)


def qini_curve(y: Any, uplift: Any, treatment: Any, **options: Any) -> tuple[Array, Array]:
    """For two arms: the rows up to the end of each run of equal scores, and Q there."""
    with _given_scores(y, uplift, treatment, **options) as rows:
        if len(rows.arms) > 2:
            raise DataError("qini_curve is for two arms; evaluate_scores gives a curve per arm.")
        (ranking,) = rankings(rows)
    runs, roles = ranking.runs, rows.profile.roles
    if roles.propensity:  # Weighted by it, each arm stands for all rows; here it has its own share.
        n_rows, weights = ranking.n_rows.sum(axis=0), runs.weight.sum(axis=0)
        factors = n_rows / (n_rows.sum() if roles.sample_weight else weights)
        if len(roles.propensity) == 1 and not isinstance(chance := roles.propensity[0], str):
            factors = np.array([1 - chance, chance])
        runs = Runs(runs.weight * factors, runs.total * factors, runs.centre)
    ends = np.unique(runs.size, return_index=True)[1]
    return runs.size[ends], runs.qini_curve()[ends]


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
    if given["propensity"] is None and model_of(estimator).propensity is not None:
        del given["propensity"]
    with judged_models(estimator, None, X, given, ranks=True, needs_keys=False) as rows:
        found = rankings(ranked(rows, 1))
    return float(np.mean([one.runs.qini(rows.profile.is_binary) for one in found]))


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
        found = [of_runs(one.runs, rows.profile.is_binary) for one in rankings(rows)]
    return float(found[0]) if len(found) == 1 else np.array(found)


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
    propensity_trim: float = 0.05,
    needs_keys: bool = False,
    **columns: Any,
) -> Iterator[Scored]:
    if data is None:
        data, names = _as_matrix(uplift), None
    else:
        names = [uplift] if isinstance(uplift, str) else uplift
    table, roles = bind(
        as_table(data), names, trim=propensity_trim, outcome=y, treatment=treatment, **columns
    )
    scores, n_scores = partial(_columns, roles.features), len(roles.features)
    options: dict[str, Any] = {
        "arms": None,
        "control": control,
        "as_ranks": True,
        "needs_keys": needs_keys,
        "labels": [_label(name) for name in roles.features] if table.has_names else (),
    }
    with scored_blocks(table, roles, scores, 4 * n_scores, **options) as rows:
        if n_scores != len(rows.arms) - 1:
            raise DataError(
                f"The arms are {listing(rows.arms.values)}, so uplift needs {len(rows.arms) - 1} "
                f"columns; it has {n_scores}."
            )
        yield rows
