"""A fitted tree or forest as plain data, and everything that it computes from bin codes."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from rattus_dist.compiled import Array
from rattus_dist.growing.routing import Router, router_of
from rattus_dist.growing.trees import LEAF, Trees
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.inference.predictor import leaf_values, mean_of_trees
from rattus_dist.inference.resampling import Resampling
from rattus_dist.inference.variance import centred
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.roles import Roles

# (deviations, trees with an estimate) -> variance
Variance = Callable[[Array, Array], Array]
_PREDICTIONS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Model:
    roles: Roles
    has_names: bool
    binning: Binning
    arms: Arms
    contrasts: Contrasts
    resampling: Resampling
    trees: Trees
    estimates: Estimates
    average: Estimates
    """Of all rows, as one node."""
    gram: Array | None
    n_trimmed: int

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def n_rows(self) -> int:
        return int(self.average.n.sum())

    @property
    def n_contrasts(self) -> int:
        return len(self.arms) - 1

    @cached_property
    def router(self) -> Router:
        return router_of(self.trees)

    @cached_property
    def leaves(self) -> Array:
        return np.flatnonzero(self.trees.feature == LEAF)

    @cached_property
    def _effects(self) -> Array:
        return np.array(self.estimates.effect, order="C")

    def evidence(self) -> Array:
        """Each feature's share of the splits' summed statistics. Splits on noise count little."""
        splits = self.trees.splits
        statistics = self.trees.statistic[splits].clip(max=1e100)
        totals = np.bincount(self.trees.feature[splits], statistics, len(self.binning.features))
        return totals / (totals.sum() or 1)

    def predict(self, codes: Array) -> Array:
        return mean_of_trees(self.router, codes, self._effects)

    def predict_versus_control(self, codes: Array) -> Array:
        return self.contrasts.versus_control(self.predict(codes))

    def look_up(self, per_node: Array, codes: Array) -> Array:
        """(rows, trees * columns): each tree's row of `per_node`."""
        per_node = np.array(per_node.reshape(len(per_node), -1), float, order="C")
        found = leaf_values(self.router, codes, per_node)
        return found.transpose(1, 0, 2).reshape(codes.shape[1], len(found) * per_node.shape[1])

    def mean_and_variance(
        self, variance: Variance, codes: Array, counts: Callable[[slice], Array] | None = None
    ) -> tuple[Array, Array]:
        """Both (rows, contrasts), in bounded memory. Trees with a count for a row are left out."""
        n_trees, n_rows = len(self.trees), codes.shape[1]
        means, variances = np.empty((2, n_rows, self.n_contrasts))
        step = max(256, _PREDICTIONS_AT_ONCE // (n_trees * self.n_contrasts))
        for first in range(0, n_rows, step):
            rows = slice(first, first + step)
            found = leaf_values(self.router, np.ascontiguousarray(codes[:, rows]), self._effects)
            if counts is not None:
                found[counts(rows) > 0] = np.nan
            mean, n_known, deviations = centred(found.reshape(n_trees, -1))
            means[rows] = mean.reshape(-1, self.n_contrasts)
            variances[rows] = variance(deviations, n_known).reshape(-1, self.n_contrasts)
        return means, variances
