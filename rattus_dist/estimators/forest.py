"""The forest."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from rattus_dist.errors import ParameterError
from rattus_dist.estimators.of_trees import EstimatorOfTrees
from rattus_dist.estimators.resampled import ResampledEstimator, used_in_fit
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.evaluation.emse import binned_emse
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.growing.leaves import LeafCells
from rattus_dist.inference import forest_variance
from rattus_dist.inference.estimation import critical_value
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.cells import summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.trees import Trees
from rattus_dist.models.forest import ForestModel
from rattus_dist.parameters import with_parameter_docs
from rattus_dist.reading.roles import Roles
from rattus_dist.tables.dispatch import engine_of
from rattus_dist.tables.scoring import (
    contrast_shape,
    output_names,
    with_keys,
)

RECOMMENDED: dict[str, Any] = {
    "n_estimators": 200,
    "trees_per_bag": 4,
    "max_features": None,
    "max_candidates": None,
    "adjust": "auto",
    "use_honest_cv": False,
}
# The jackknife's noise is about sqrt(2n) / B of one tree's variance.
_JACKKNIFE_MARGIN = 5
_TREES_TO_CHECK = 16


@with_parameter_docs
class HonestSignificanceForest(EstimatorOfTrees, ResampledEstimator):
    """The mean of honest significance trees, each on its own resample and halves.

    The defaults are the paper's. `recommended()` is more accurate.
    """

    _kind = "forest"
    n_estimators: int
    trees_per_bag: int

    def __init__(
        self,
        n_estimators: int = 50,
        max_features: int | float | str | None = "sqrt",
        *,
        bootstrap: bool = True,
        subsample_fraction: float = 0.5,
        trees_per_bag: int = 1,
        schedule: str = "auto",
        compute_gram: bool = True,
        max_depth: int | None = 5,
        min_samples_leaf: int = 20,
        min_samples_leaf_est: int = 5,
        alpha: float = 1.0,
        split_search: str = "greedy",
        use_honest_cv: bool = True,
        cv_folds: int = 5,
        train_frac: float = 0.5,
        use_welch: bool = False,
        max_candidates: int | None = 20,
        max_bins: int = 255,
        categorical_features: Any = None,
        min_samples_category: int = 5,
        control: Any = None,
        pruning: str = "fixed",
        adjust: Any = None,
        n_jobs: int | None = -1,
        random_state: Any = None,
        estimate_propensity: bool | str = "auto",
        propensity_trim: float | None = None,
        contrast: str = "dummy",
        norm_type: str = "l2",
        K: int | None = None,
        min_samples_for_gi: int = 6,
        min_arms_required: int = 2,
    ) -> None:
        self._store(locals())

    @classmethod
    def recommended(cls, **overrides: Any) -> Self:
        """A forest with the most accurate general settings, and with little bags."""
        return cls(**(RECOMMENDED | overrides))

    def _resampling(self, seed: int) -> Resampling:
        params = self.get_params(deep=False)
        n_trees, per_bag = int(params["n_estimators"]), int(params["trees_per_bag"])
        if params["bootstrap"]:
            return Resampling(seed, n_trees, "bootstrap", 1.0, per_bag)
        return Resampling(seed, n_trees, "subsample", float(params["subsample_fraction"]), per_bag)

    @property
    def gram_(self) -> Array:
        """C C', where C is `bootstrap_counts` less their mean: 1, or `subsample_fraction`."""
        if self._model.gram is None:
            raise _NoGramError("This forest has no Gram matrix; fit it with compute_gram=True.")
        return self._model.gram

    @property
    def trees_(self) -> list[HonestSignificanceTree]:
        """The trees, for reading. Their intervals take a row's copies as independent."""
        model, parameters = self._model, self.get_params(deep=False)
        shared = {name: parameters[name] for name in HonestSignificanceTree().get_params()}
        trees = [HonestSignificanceTree(**shared) for _ in range(len(model.trees))]
        for number, tree in enumerate(trees):
            tree._fitted = replace(
                model,
                resampling=Resampling(model.resampling.seed),
                trees=model.trees.select(number, number + 1),
                estimates=model.estimates.select(slice(*model.trees.starts[number : number + 2])),
                gram=None,
            )
        return trees

    def predict_interval(
        self, X: Any, alpha: float = 0.10, ci_method: str = "pointwise", *, kind: str | None = None
    ) -> Any:
        """(n, 2) or (n, K-1, 2). Neither `kind` is an interval for the true effect.

        "little_bags" covers what the forest estimates on average, without the bias of smoothing,
        and needs `trees_per_bag` of 2 or more. "monte_carlo" covers what endless trees would give.
        """
        model = self._model.with_interval_kind(kind)
        return self._scored_bounds(X, model.with_bounds(alpha, ci_method))

    def predict_interval_ij(
        self, X: Any, alpha: float = 0.10, bias_correction: bool = True, min_valid_trees: int = 3
    ) -> Any:
        """The infinitesimal jackknife interval. It needs 5 sqrt(2n) trees, or bags of them."""
        model, gram, critical = self._model, self.gram_, critical_value(alpha)
        needed = _JACKKNIFE_MARGIN * math.sqrt(2 * model.n_rows) * model.resampling.trees_per_bag
        if len(model.trees) < needed:
            raise ParameterError(
                f"With {len(model.trees):,} trees and {model.n_rows:,} rows the jackknife is "
                f"mostly noise; it needs {math.ceil(needed):,} trees. Fit that many, or fit with "
                'trees_per_bag=4 and use predict_interval(kind="little_bags").'
            )
        spread = partial(_jackknife, model, gram, bias_correction, min_valid_trees)
        return self._scored_bounds(X, partial(model.bounds, spread, critical))

    def monte_carlo_se(self, X: Any) -> Any:
        """How far another seed would move each prediction. If that matters, add trees."""
        model = self._model
        names = output_names(model, "monte_carlo_se")
        return self._scored(X, partial(_monte_carlo_se, model), names, contrast_shape(model))

    def predict_trees(self, X: Any) -> Any:
        """Each tree's effect: (B, n) or (B, n, K-1), NaN where its leaf has no estimate."""
        model, numbers = self._model, range(len(self._model.trees))
        names = tuple(name for b in numbers for name in output_names(model, f"tree_{b}"))
        of_codes = partial(model.look_up, model.estimates.effect)
        return _trees_first(
            self._scored(X, of_codes, names, (len(numbers), *contrast_shape(model)))
        )

    def bootstrap_counts(self, X: Any, y: Any, treatment: Any, **columns: Any) -> Any:
        """(B, n): how often each tree counted each row of the training data, given as to `fit`.

        It is partitioned like the rows: a Dask array, or a Spark DataFrame with columns
        `count_0`, `count_1`, ... added. Columns that the fit knew by name need no repeating.
        """
        model = self._model
        table, roles = self._training_table(X, y, treatment, columns)
        names = tuple(f"count_{b}" for b in range(len(model.trees)))
        function = with_keys(roles, model.arms, partial(_counts, model, roles), names, "int32")
        return _trees_first(table.to_array(function))

    def _has_trained_on(self, rows: EvaluationRows) -> bool:
        if self._model.training_rows is not None:
            return super()._has_trained_on(rows)
        # In format 1, other keys show in the numbers of rows that the trees estimated from.
        model, numbers = self._model, np.arange(min(len(self._model.trees), _TREES_TO_CHECK))
        draws = model.resampling.draws(numbers, float(self.get_params()["train_frac"]))
        roots = LeafCells(Trees.roots(len(numbers)), draws, (1, 1), len(model.arms), rows.units)
        n_by_arm = summarise(rows.blocks.total(roots, "Checking the rows")[:, 1], rows.units).n
        is_as_large = rows.profile.n_rows == model.n_rows
        return is_as_large and np.array_equal(
            n_by_arm, model.estimates.n[model.trees.starts[numbers]]
        )

    def score_binned(
        self,
        X: Any,
        y: Any,
        treatment: Any,
        n_bins: int = 10,
        sample_weight: Any = None,
        propensity: Any = None,
    ) -> float:
        """The honest -EMSE of the rows in quantiles of their prediction. Higher is better."""
        n_estimation = self._model.estimation_rows.mean()
        rows = self._held_out(X, y, treatment, sample_weight=sample_weight, propensity=propensity)
        return binned_emse(self._model, *rows, n_bins, n_estimation)


class _NoGramError(ParameterError, AttributeError):
    pass


def _trees_first(result: Any) -> Any:
    return result if engine_of(result) == "spark" else result.swapaxes(0, 1)


def _jackknife(
    model: ForestModel, gram: Array, corrected: bool, least: int, deviations: Array, n_known: Array
) -> Array:
    variances = forest_variance.jackknife_variance(
        deviations, gram, model.n_rows, model.resampling, corrected
    )
    return np.where(n_known >= least, variances.clip(0), np.nan)


def _monte_carlo_se(model: ForestModel, codes: Array) -> Array:
    spread = partial(forest_variance.monte_carlo_variance, resampling=model.resampling)
    return np.sqrt(model.mean_and_variance(spread, codes)[1])


def _counts(model: ForestModel, roles: Roles, batch: pa.RecordBatch, keys: Array) -> Array:
    is_used = used_in_fit(model, roles, batch, keys)
    return (model.resampling.counts(keys) * is_used).T.astype(np.int32)
