"""What the forest and the ensemble share: each of their parts has seen only some of the rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.evaluation.rows import EvaluationRows, first_scan
from rattus_dist.inference.resampling import KeySum
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.roles import SINGLE_ROLES, Roles
from rattus_dist.reading.rows import left_out, probabilities_of
from rattus_dist.tables.scoring import as_fitted, contrast_shape, output_names, rebind, with_keys


class ResampledEstimator(HonestEstimator):
    def predict_oob(self, X: Any, y: Any, treatment: Any, **columns: Any) -> Any:
        """`predict` for the training data, given as to `fit`, by the parts without each row."""
        model = self._model
        table, roles = self._training_table(X, y, treatment, columns)
        with first_scan(table, roles) as scan:
            rows = scan.rows(model.arms, [], needs_keys=True)
            if not self._has_trained_on(rows):
                raise DataError(
                    f"These {rows.profile.n_rows:,} rows are not the {model.n_rows:,} that the "
                    "model was fitted on, or their ids or values have changed, as by a cast. Pass "
                    "the table as it was given to fit, or use predict for new rows."
                )
        compute, names = partial(_out_of_bag, model, roles), output_names(model, "uplift")
        return table.to_array(
            with_keys(roles, model.arms, compute, names, "float64", contrast_shape(model))
        )

    def _has_trained_on(self, rows: EvaluationRows) -> bool:
        known = self._model.training_rows
        return known is None or known.key_sum == rows.blocks.total(KeySum(), "Checking the rows")[0]

    def _training_table(
        self, X: Any, y: Any, treatment: Any, columns: dict[str, Any]
    ) -> tuple[Table, Roles]:
        columns.pop("features", None)
        fitted = self._model.roles
        given = dict.fromkeys([*SINGLE_ROLES, "propensity", "strata"]) | columns
        if fitted.outcome != fitted.all_outcomes[0]:  # Those are of the fit's first outcome.
            given = {k: column for k, column in given.items() if k not in ("event", "received")}
        given = as_fitted(self._model.roles, given | {"outcome": y, "treatment": treatment})
        table, roles = rebind(self._model, self._table(X, **given), **given)
        return table, replace(roles, trims_by_arm=fitted.trims_by_arm, unit=fitted.unit)


def _out_of_bag(model: Model, roles: Roles, batch: pa.RecordBatch, keys: Array) -> Array:
    codes = model.binning.encode(batch, roles.features)
    return model.out_of_bag(codes, keys, used_in_fit(model, roles, batch, keys, codes))


def used_in_fit(
    model: Model, roles: Roles, batch: pa.RecordBatch, keys: Array, codes: Array | None = None
) -> Array:
    """Of training rows. The ensemble's stages also use those that its own propensity trims."""
    is_used = ~left_out(batch, roles)[0]
    if model.kind != "ensemble" and roles.trims_by_arm:
        return (
            is_used & ~roles.trimming.are_extreme(chances.T)
            if (chances := probabilities_of(batch, roles)) is not None
            else is_used
        )
    if model.propensity is not None and model.kind != "ensemble":
        codes = model.binning.encode(batch, roles.features) if codes is None else codes
        chances = model.propensity.by_arm(codes, model.folds_of(keys))
        is_used &= ~model.roles.trimming.are_extreme(chances)
    return is_used
