"""A fitted tree or forest as plain data, and everything that it computes from bin codes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import NORMAL_FROM_ROWS, Estimates, critical_value
from rattus_dist.inference.forest_variance import (
    centred,
    little_bags_variance,
    monte_carlo_variance,
)
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.predictor import leaf_values, mean_of_trees
from rattus_dist.kernels.routing import Router, router_of
from rattus_dist.kernels.shapley import Paths
from rattus_dist.kernels.trees import LEAF, Trees
from rattus_dist.models.base import Model, OfCodes, with_margins
from rattus_dist.models.explaining import of_leaves, paths_by_rows
from rattus_dist.models.nuisances import Confounding
from rattus_dist.parameters import check_interval_kind
from rattus_dist.reading.arms import Arms

# (deviations, trees with an estimate) -> variance
Variance = Callable[[Array, Array], Array]
_PREDICTIONS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class ForestModel(Model):
    """A single tree is a forest of one, without resampling."""

    SHARES: ClassVar = {"evidence": "Held-out evidence", "importance": "Share of splits"}

    resampling: Resampling
    trees: Trees
    estimates: Estimates
    gram: Array | None
    interval_kind: str | None = field(default=None, kw_only=True)
    """As a caller has named it. It is never saved."""

    @property
    def kind(self) -> str:
        return "tree" if self.resampling.method == "none" else "forest"

    @property
    def seed(self) -> int:
        return self.resampling.seed

    @property
    def has_intervals(self) -> bool:
        return self.kind == "tree" or self.interval_kind is not None

    def with_interval_kind(self, kind: str | None) -> Self:
        if kind is None or self.kind == "tree":
            return super().with_interval_kind(kind)
        check_interval_kind(kind, self.resampling.trees_per_bag)
        return replace(self, interval_kind=kind)

    def less(self, confounding: Confounding) -> Self:
        """With that of each contrast taken off the average and every node."""
        average, estimates = (
            confounded.less(*confounding) for confounded in (self.average, self.estimates)
        )
        return replace(self, average=average, estimates=estimates)

    @cached_property
    def router(self) -> Router:
        return router_of(self.trees)

    @cached_property
    def leaves(self) -> Array:
        return np.flatnonzero(self.trees.feature == LEAF)

    @cached_property
    def _effects(self) -> Array:
        return np.array(self.estimates.effect, order="C")

    @property
    def estimation_rows(self) -> Array:
        """Of each tree."""
        return self.estimates.n[self.trees.starts[:-1]].sum(axis=1)

    @property
    def contents(self) -> str:
        return f"{len(self.leaves)} leaves" if self.kind == "tree" else f"{len(self.trees)} trees"

    def facts(self) -> dict[str, Any]:
        return {"n_trees": len(self.trees), "n_leaves": len(self.leaves)}

    def feature_facts(self) -> dict[str, Array]:
        trees, n_features = self.trees, len(self.binning.features)
        features, statistics = trees.feature[trees.splits], trees.statistic[trees.splits]
        usage, totals = (np.zeros((len(trees), n_features), kind) for kind in (np.int64, float))
        np.add.at(usage, (trees.tree_of[trees.splits], features), 1)
        np.add.at(totals, (trees.tree_of[trees.splits], features), statistics)
        shares = (usage / usage.sum(axis=1, keepdims=True).clip(1)).sum(axis=0)
        evidence = np.bincount(features, self._confirmed(), n_features).clip(0)
        return {
            "importance": shares / (shares.sum() or 1),
            "evidence": evidence / (evidence.sum() or 1),
            "splits": usage.sum(axis=0),
            "mean_t2": totals.sum(axis=0) / usage.sum(axis=0).clip(1),
        }

    def _confirmed(self) -> Array:
        """For each split, the variance of the effect that it explains on the estimation rows.

        These rows did not choose it, so less their noise a useless split explains 0 on average.
        """
        estimates, left = self.estimates, self.trees.left_children
        gaps = estimates.effect[left] - estimates.effect[left + 1]
        confounding = self.confounding_by_contrast  # Its error is the same on both sides.
        variances = estimates.se**2 - (0.0 if confounding is None else confounding.error**2)
        noise = (variances[left] + variances[left + 1]) * self.resampling.repeats
        n = estimates.n.sum(axis=1)
        weight = n[left] / n[self.trees.splits].clip(1) * n[left + 1]
        return np.nansum(gaps**2 - noise, axis=1) * weight

    @cached_property
    def _paths(self) -> Paths:
        return paths_by_rows(self.trees, self.estimates.effect, self.estimates.n.sum(axis=1))

    def explain(self, codes: Array) -> Array:
        """As in `predict`, a tree counts for a row only if its leaf has an estimate."""
        is_known = ~np.isnan(leaf_values(self.router, codes, self._effects).transpose(0, 2, 1))
        n_known = is_known.sum(axis=0)
        features = codes[: len(self.players)]
        contributions = of_leaves(
            self._paths, features, np.ascontiguousarray(is_known / n_known.clip(1))
        )
        return np.where(n_known[:, None] > 0, contributions, np.nan)

    def predict(self, codes: Array) -> Array:
        return mean_of_trees(self.router, codes, self._effects)

    def out_of_bag(self, codes: Array, keys: Array, is_used: Array) -> Array:
        return self.mean_and_variance(
            lambda _, n_known: n_known,
            codes,
            lambda rows: self.resampling.counts(keys[rows]) * is_used[rows],
        )[0]

    def with_bounds(self, alpha: float, method: str = "pointwise") -> OfCodes:
        if self.kind == "tree":
            estimates = self.estimates
            per_node = np.dstack([estimates.effect, estimates.interval(alpha, method)])
            return partial(self.look_up, per_node)
        check_interval_kind(self.interval_kind, self.resampling.trees_per_bag)
        critical = critical_value(alpha, np.inf, method, self.n_contrasts)
        is_of_bags = self.interval_kind == "little_bags"
        spread = little_bags_variance if is_of_bags else monte_carlo_variance
        return partial(self.bounds, partial(spread, resampling=self.resampling), critical)

    def bounds_between(self, reference: int, treated: int, alpha: float) -> OfCodes:
        by_node, pair = self.estimates, [reference, treated]
        means = np.pad(self.contrasts.versus_control(by_node.effect), ((0, 0), (1, 0)))[:, pair]
        n, variances = by_node.n[:, pair], by_node.arm_variance[:, pair]
        least = n.min(axis=1)
        df = np.fmin(by_node.df.min(axis=1), np.where(least < NORMAL_FROM_ROWS, least - 1, np.inf))
        se = np.sqrt(variances.sum(axis=1))
        estimates = Estimates(n, variances, np.diff(means), se[:, None], df[:, None])
        arms = Arms(tuple(self.arms.values[j] for j in pair))
        model = replace(self, arms=arms, contrasts=Contrasts(2), estimates=estimates)
        if self.propensity is not None and self.propensity.confounding is not None:
            errors = np.append(0, self.propensity.confounding.error)[pair]
            doubt = Confounding(np.zeros(1), np.hypot(*errors[:, None]))
            propensity = replace(self.propensity, confounding=doubt)
            model = replace(model, estimates=estimates.less(*doubt), propensity=propensity)
        return model.with_bounds(alpha)

    def bounds(self, variance: Variance, critical: Array, codes: Array) -> Array:
        means, variances = self.mean_and_variance(variance, codes)
        if (confounding := self.confounding_by_contrast) is not None:
            variances += confounding.error**2
        return with_margins(means, variances, critical)

    def look_up(self, per_node: Array, codes: Array) -> Array:
        """(rows, trees * columns): each tree's row of `per_node`."""
        per_node = np.array(per_node.reshape(len(per_node), -1), float, order="C")
        by_tree = leaf_values(self.router, codes, per_node)
        return by_tree.transpose(1, 0, 2).reshape(codes.shape[1], len(by_tree) * per_node.shape[1])

    def mean_and_variance(
        self, variance: Variance, codes: Array, counts: Callable[[slice], Array] | None = None
    ) -> tuple[Array, Array]:
        """Both (rows, contrasts), in bounded memory. Trees with a count for a row are left out."""
        n_trees, n_rows = len(self.trees), codes.shape[1]
        means, variances = np.empty((2, n_rows, self.n_contrasts))
        at_once = max(256, _PREDICTIONS_AT_ONCE // (n_trees * self.n_contrasts))
        for first in range(0, n_rows, at_once):
            rows = slice(first, first + at_once)
            by_tree = leaf_values(self.router, np.ascontiguousarray(codes[:, rows]), self._effects)
            if counts is not None:
                by_tree[counts(rows) > 0] = np.nan
            mean, n_known, deviations = centred(by_tree.reshape(n_trees, -1))
            means[rows] = mean.reshape(-1, self.n_contrasts)
            variances[rows] = variance(deviations, n_known).reshape(-1, self.n_contrasts)
        return means, variances


def implied_interval_kind(model: Model) -> str | None:
    """That of an MLflow model or a Spark ML stage which was saved before kinds had names."""
    if not (isinstance(model, ForestModel) and model.kind == "forest"):
        return None
    return "little_bags" if model.resampling.trees_per_bag > 1 else "monte_carlo"


def single_tree(model: Model) -> ForestModel | None:
    """The model, if it is one tree and so can be read as rules."""
    return model if isinstance(model, ForestModel) and model.kind == "tree" else None
