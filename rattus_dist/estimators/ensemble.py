"""The ensemble."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import pandas as pd

from rattus_dist.display.term_views import has_terms, term_table
from rattus_dist.engines.base import Table
from rattus_dist.ensemble.fitting import fit_ensemble
from rattus_dist.errors import ModelFileError
from rattus_dist.estimators.base import restored
from rattus_dist.estimators.resampled import ResampledEstimator
from rattus_dist.evaluation.emse import binned_emse
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.holder import model_of
from rattus_dist.parameters import with_parameter_docs
from rattus_dist.reading.roles import Roles

_BINS_FOR_SCORE = 10


class MissingTermsError(ModelFileError, AttributeError):
    pass


class StagedEstimator(ResampledEstimator):
    """What the ensembles for arms and for a dose share."""

    @property
    def _model(self) -> EnsembleModel:
        return cast(EnsembleModel, super()._model)

    def predict_interval(self, X: Any, alpha: float = 0.10, ci_method: str = "pointwise") -> Any:
        """(n, 2) or (n, K-1, 2): an interval for each row's true effect.

        It allows for what the model missed, so it holds for about 1 - `alpha` of all rows.
        """
        outputs = self._model.outputs
        return self._scored_bounds(X, *(model.with_bounds(alpha, ci_method) for model in outputs))

    def predict_outcomes(self, X: Any) -> Any:
        """(n, K): each row's expected outcome under each of `arms_`, control first.

        They lie within the range of the training outcomes, and differ by what `predict` gives
        wherever that range has room for it.
        """
        self._model.require_outcomes("predict_outcomes")
        names = tuple(f"outcome_{arm}" for arm in self.arms_)
        return self._scored(X, model_of(self).outcomes, names, (len(names),))

    @property
    def stages_(self) -> pd.DataFrame:
        """By stage: `size` in terms or trees, the stacking weight `step`, and held-out `t2`."""
        return pd.DataFrame(self._model.stages).set_index("stage")

    @property
    def link_(self) -> str:
        """The scale on which the baseline's terms add up: identity, log or logit."""
        return self._model.baseline.link

    @property
    def feature_importances_(self) -> Array:
        """Each feature's share in how much the predictions vary."""
        return self._model.shares.copy()


@with_parameter_docs
class HonestSignificanceEnsemble(StagedEstimator):
    """The most accurate model, with nothing to tune. It gets better with every row.

    It adds up a constant effect, smooth and sharp terms, and a soft forest.
    Each is kept only as far as the evidence bears it out.
    """

    _kind = "ensemble"
    link, target = "auto", "all"  # For pickles of release 0.2.0.
    horizon, estimand = None, "time"  # And of 0.3.0.

    def __init__(
        self,
        control: Any = None,
        categorical_features: Any = None,
        *,
        link: str = "auto",
        estimate_propensity: bool | str = "auto",
        propensity_trim: float | None = None,
        target: str = "all",
        horizon: Any = None,
        estimand: str = "time",
        n_jobs: int | None = -1,
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def _fit_model(
        self, table: Table, roles: Roles, params: Mapping[str, Any], seed: int
    ) -> EnsembleModel:
        return fit_ensemble(table, roles, params, seed)

    def _emse(self, table: Table, roles: Roles) -> float:
        return binned_emse(model_of(self), table, roles, _BINS_FOR_SCORE, self._model.n_rows)

    def for_outcome(self, outcome: str) -> Self:
        """An ordinary fitted estimator, for one outcome of the fit or for its take-up."""
        whole = model_of(self)
        model = cast(EnsembleModel, whole.by_outcome[place := whole.outcome_place(outcome)])
        params = self.get_params(deep=False) | ({"link": "auto", "horizon": None} if place else {})
        return restored(type(self), replace(model, others=(), decision=None), params, "The model")

    @property
    def terms_(self) -> pd.DataFrame:
        """A row for each term of the effect, the largest first, and last what is left.

        `term` and `description` put it in words. `size` is how far it moves the effect, and `share`
        its part in the effect's variance. `t2` is the evidence for it, from the outcomes.
        """
        if not has_terms(self._model):
            raise MissingTermsError(
                "This model's file is from a release without terms_; fit it again."
            )
        return term_table(self._model)
