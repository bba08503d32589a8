"""The ensemble for a treatment that is an amount."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils.metadata_routing import UNUSED

from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.ensemble.dose_fitting import fit_dose_model
from rattus_dist.errors import ParameterError
from rattus_dist.estimators.ensemble import StagedEstimator
from rattus_dist.evaluation.model_rows import estimator_rows
from rattus_dist.evaluation.r_loss import RLoss
from rattus_dist.inference.estimation import critical_value
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.dose import DoseModel, not_for_doses
from rattus_dist.models.holder import model_of
from rattus_dist.parameters import with_parameter_docs
from rattus_dist.reading.columns import numbers
from rattus_dist.reading.roles import Roles
from rattus_dist.tables.scoring import feature_columns


@with_parameter_docs
class DoseResponseEnsemble(StagedEstimator):
    """A smooth curve for each row: what a discount, a price or a number of messages does to it.

    The curve's height and its shape follow the features, and it bends only as far as the rows show.
    `predict` and `predict_frame` give its values at `doses_`, against the least.
    """

    __metadata_request__fit: ClassVar = {"dose": True, "features": UNUSED, "treatment": UNUSED}
    __metadata_request__score: ClassVar = {"dose": True, "treatment": UNUSED}

    _kind, _treatment_word = "dose", "dose"

    def __init__(
        self,
        estimate_propensity: bool | str = "auto",
        monotone: Any = None,
        random_state: Any = None,
        *,
        categorical_features: Any = None,
        link: str = "auto",
        n_jobs: int | None = -1,
    ) -> None:
        self._store(locals())

    def _fit_model(
        self, table: Table, roles: Roles, params: Mapping[str, Any], seed: int
    ) -> DoseModel:
        if roles.propensity:
            raise ParameterError(
                "A dose has no propensity to pass. Pass any strata, and any rule that chose it is "
                "estimated."
            )
        return fit_dose_model(table, roles, params, seed)

    @property
    def _model(self) -> DoseModel:
        return cast(DoseModel, model_of(self))

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        dose: Any = None,
        *,
        features: Sequence[str] | None = None,
        id_col: Any = None,
        sample_weight: Any = None,
        baseline: Any = None,
        cluster: Any = None,
        strata: Any = None,
        treatment: Any = None,
        propensity: Any = None,
        **of_arms: Any,
    ) -> Self:
        """As the other estimators' `fit`, with each row's `dose`, a number, for its treatment.

        `treatment` is another name for it. There is no `propensity`.
        """
        return super().fit(
            X,
            y,
            _either(dose, treatment),
            features=features,
            id_col=id_col,
            sample_weight=sample_weight,
            propensity=propensity,
            baseline=baseline,
            cluster=cluster,
            strata=strata,
            **of_arms,
        )

    @property
    def doses_(self) -> list[Any]:
        """Those that a Policy picks from: the tested levels, or else about 16 round doses."""
        return self.arms_

    def _doses(self, doses: Any) -> Array:
        checked = self._model.checked(self.doses_ if doses is None else doses, "doses")
        if checked.ndim > 1 or not checked.size:
            raise ParameterError("doses must be a list of numbers, which all rows share.")
        return np.atleast_1d(checked)

    def _at_doses(self, X: Any, function: Any, stem: str, doses: Any, dtype: str) -> Any:
        checked = self._doses(doses)
        names = tuple(f"{stem}_{np.format_float_positional(dose, trim='-')}" for dose in checked)
        return self._scored(X, partial(function, checked), names, (len(checked),), dtype)

    def predict_curve(self, X: Any, doses: Any = None) -> Any:
        """(n, doses): each row's effect of each dose against the least. By default at `doses_`."""
        return self._at_doses(X, self._model.curves, "uplift", doses, "float64")

    def predict_support(self, X: Any, doses: Any = None) -> Any:
        """(n, doses): whether like rows got such a dose. Elsewhere a curve is only carried over."""
        return self._at_doses(X, self._model.are_supported, "support", doses, "bool")

    def effect(self, X: Any, T0: Any = None, T1: Any = None) -> Any:
        """The effect of the dose `T1` against the dose `T0`, by default the least: (n,).

        Each is a number, an array with one for each row, or a column's name.
        """
        return self._between(X, T0, T1, partial(_effects, self._model), ("effect",), ())

    def effect_interval(
        self,
        X: Any,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.10,
        *,
        kind: str | None = None,
    ) -> Any:
        """(n, 2): an interval for `effect`. It holds for about 1 - `alpha` of all rows."""
        bounds = partial(_bounds, self._model.with_interval_kind(kind), critical_value(alpha))
        return self._between(X, T0, T1, bounds, ("effect_lower", "effect_upper"), (2,))

    def _between(
        self, X: Any, T0: Any, T1: Any, function: Any, names: tuple[str, ...], shape: Any
    ) -> Any:
        if T1 is None:
            raise ParameterError("Say which dose's effect is meant, as in effect(X, T0=0, T1=10).")
        model, given = self._model, {"T0": self.doses_[0] if T0 is None else T0, "T1": T1}
        fixed = {k: model.checked([[dose]], k) for k, dose in given.items() if _is_number(dose)}
        if len(fixed) == len(given):
            return self._scored(X, partial(function, *fixed.values()), names, shape)
        named = {k: dose for k, dose in given.items() if isinstance(dose, str)}
        table = self._table(X, **named)
        table.require(named.values())
        features = feature_columns(model, table, named.values())
        arrays = {f"<{k}>": dose for k, dose in given.items() if k not in fixed | named}
        doses = {k: f"<{k}>" for k in given} | fixed | named
        needs = tuple(dict.fromkeys([*features, *named.values(), *arrays]))
        by_row = partial(_by_row, model, features, doses, function)
        table = table.attach(arrays) if arrays else table
        return table.to_array(RowFunction(needs, names, "float64", by_row, shape))

    def average_curve(
        self, doses: Any = None, alpha: float = 0.10, *, T0: float | None = None
    ) -> pd.DataFrame:
        """The mean effect over all training rows: by default of `doses_`, with the least as `T0`.

        The columns are `dose`, `effect`, `se`, `lower` and `upper`. Each interval is by itself.
        """
        if not _is_number(T0):
            raise ParameterError(f"T0 must be one dose; got {T0!r:.60}.")
        reference = self._model.checked([self.doses_[0] if T0 is None else T0], "T0")
        return self._model.average_curve(reference, self._doses(doses), alpha)

    def score(  # type: ignore[override]
        self, X: Any, y: Any, dose: Any = None, sample_weight: Any = None, treatment: Any = None
    ) -> float:
        """How much of these rows' variance in the outcome the curves explain. Higher is better."""
        if (dose := _either(dose, treatment)) is None:
            raise ParameterError("score needs the dose; in a search, turn on metadata routing.")
        given = {"outcome": y, "treatment": dose, "id_col": None, "cluster": None}
        given |= {} if sample_weight is None else {"sample_weight": sample_weight}
        asked = {"needs_keys": False, "takes_doses": True}
        with estimator_rows(self, None, X, given, (), **asked) as rows:
            return float(RLoss(rows).error_removed[0, 0])

    def predict_propensity(self, X: Any) -> Any:
        raise not_for_doses("predict_propensity")


def _either(dose: Any, treatment: Any) -> Any:
    if dose is not None and treatment is not None:
        raise ParameterError("treatment is another name for dose; pass one of them.")
    return treatment if dose is None else dose


def _is_number(dose: Any) -> bool:
    return not isinstance(dose, str) and not (hasattr(dose, "__len__") or hasattr(dose, "alias"))


def _effects(model: DoseModel, references: Array, doses: Array, codes: Array) -> Array:
    return model.between(references, doses, codes)


def _bounds(
    model: DoseModel, critical: Array, references: Array, doses: Array, codes: Array
) -> Array:
    return model.bounds_of(references, doses, critical)(codes)[:, 1:]


def _by_row(
    model: DoseModel,
    features: Sequence[str],
    doses: Mapping[str, Any],
    function: Any,
    batch: pa.RecordBatch,
) -> Array:
    row_doses = [
        model.checked(numbers(batch[dose], name), name)[None] if isinstance(dose, str) else dose
        for name, dose in doses.items()
    ]
    return np.asarray(function(*row_doses, model.binning.encode(batch, features)))
