"""The single tree."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.display import tree_views
from rattus_dist.display.rules import leaves_in_order
from rattus_dist.estimators.of_trees import EstimatorOfTrees
from rattus_dist.inference.estimation import alpha_of
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.forest import ForestModel
from rattus_dist.parameters import with_parameter_docs


@with_parameter_docs
class HonestSignificanceTree(EstimatorOfTrees):
    """A tree that splits where the treatment's effect differs, and estimates on other rows."""

    _kind = "tree"

    def __init__(
        self,
        max_depth: int | None = 5,
        min_samples_leaf: int = 20,
        min_samples_leaf_est: int = 5,
        alpha: float = 1.0,
        split_search: str = "greedy",
        use_honest_cv: bool = True,
        cv_folds: int = 5,
        train_frac: float = 0.5,
        use_welch: bool = False,
        max_features: int | float | str | None = None,
        max_candidates: int | None = 20,
        max_bins: int = 255,
        categorical_features: Any = None,
        min_samples_category: int = 5,
        control: Any = None,
        pruning: str = "fixed",
        adjust: Any = None,
        n_jobs: int | None = -1,
        random_state: Any = None,
        *,
        estimate_propensity: bool | str = "auto",
        propensity_trim: float | None = None,
        contrast: str = "dummy",
        norm_type: str = "l2",
        K: int | None = None,
        min_samples_for_gi: int = 6,
        min_arms_required: int = 2,
    ) -> None:
        self._store(locals())

    def _resampling(self, seed: int) -> Resampling:
        return Resampling(seed)

    def predict_interval(self, X: Any, alpha: float = 0.10, ci_method: str = "pointwise") -> Any:
        """The confidence interval for the average effect in each row's leaf: (n, 2) or (n, K-1, 2).

        With several treated arms, "bonferroni" or "scheffe" makes a row's intervals hold together.
        """
        return self._scored_bounds(X, self._model.with_bounds(alpha, ci_method))

    def apply(self, X: Any) -> Any:
        """Each row's leaf, numbered from left to right as in `leaf_table`."""
        leaves = leaves_in_order(self._model)
        numbers = np.zeros(len(self._model.trees.feature))
        numbers[leaves] = np.arange(len(leaves))
        return self._scored(X, partial(_leaf_numbers, self._model, numbers), ("leaf",), (), "int64")

    def leaf_table(self, alpha: float = 0.10) -> pd.DataFrame:
        """A row per leaf: its rule in SQL and in words, estimation rows, effect and interval."""
        return tree_views.leaf_table(self._model, alpha)

    def get_leaf_summary(self, ci_level: float = 0.95) -> list[dict[str, Any]]:
        """The leaves as `rattus` gives them."""
        return tree_views.leaf_summary(self._model, alpha_of(ci_level))

    def get_depth(self) -> int:
        return int(self._model.trees.depth.max())

    def to_text(
        self,
        feature_names: Sequence[str] | None = None,
        ci_level: float = 0.95,
        round_digits: int = 3,
    ) -> str:
        """The tree as indented text. `round_digits` counts significant digits."""
        return tree_views.as_text(self._model, feature_names, alpha_of(ci_level), round_digits)

    def to_graphviz(
        self,
        feature_names: Sequence[str] | None = None,
        ci_level: float = 0.95,
        round_digits: int = 3,
    ) -> Any:
        """The tree as a `graphviz.Digraph`."""
        return tree_views.as_graphviz(self._model, feature_names, alpha_of(ci_level), round_digits)


def _leaf_numbers(model: ForestModel, numbers: Array, codes: Array) -> Array:
    return model.look_up(numbers, codes).astype(np.int64)
