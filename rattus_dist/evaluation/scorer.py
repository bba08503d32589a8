"""A scorer that hands the estimator itself to its metric, and asks searches for the treatment."""

from collections.abc import Callable
from typing import Any, Self

from sklearn.utils.metadata_routing import MetadataRequest

from rattus_dist.errors import ParameterError


class Scorer:
    def __init__(self, metric: Callable[..., float]) -> None:
        self._metric = metric
        self._requests: dict[str, Any] = dict.fromkeys(
            ("treatment", "sample_weight", "propensity"), True
        )

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        treatment: Any = None,
        propensity: Any = None,
    ) -> float:
        if treatment is None:
            raise ParameterError(
                "The scorer needs the treatment; in a search, turn on metadata routing."
            )
        return self._metric(estimator, X, y, treatment, sample_weight, propensity)

    def set_score_request(self, **requests: Any) -> Self:
        self._requests |= requests
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="qini_scorer")
        for name, alias in self._requests.items():
            request.score.add_request(param=name, alias=alias)
        return request
