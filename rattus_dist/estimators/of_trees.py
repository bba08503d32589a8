"""What the tree and the forest share beyond what all estimators do."""

from collections.abc import Mapping
from typing import Any, cast

from rattus_dist.engines.base import Table
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.fitting import fit_model
from rattus_dist.evaluation.emse import trees_emse
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.forest import ForestModel
from rattus_dist.models.holder import model_of
from rattus_dist.reading.roles import Roles


class EstimatorOfTrees(HonestEstimator):
    def _resampling(self, seed: int) -> Resampling:
        raise NotImplementedError

    def _fit_model(
        self, table: Table, roles: Roles, params: Mapping[str, Any], seed: int
    ) -> ForestModel:
        return fit_model(table, roles, params, self._resampling(seed))

    @property
    def _model(self) -> ForestModel:
        return cast(ForestModel, model_of(self))

    def _emse(self, table: Table, roles: Roles) -> float:
        return trees_emse(self._model, table, roles)

    @property
    def feature_usage_(self) -> Array:
        """The number of splits on each feature, over all trees."""
        return self._model.feature_facts()["splits"]

    @property
    def feature_t2_mean_(self) -> Array:
        """The mean statistic of each feature's splits: t^2, or F for more arms; 0 without any."""
        return self._model.feature_facts()["mean_t2"]

    feature_stat_mean_ = feature_t2_mean_

    @property
    def feature_importances_(self) -> Array:
        """Each feature's share of a tree's splits, averaged over the trees that have any."""
        return self._model.feature_facts()["importance"]
