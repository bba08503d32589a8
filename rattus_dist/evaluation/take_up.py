"""The column that says who took up an offer."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.evaluation.rows import Columns
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.columns import outcomes


def take_up_columns(
    model: Model, name: str, given: Mapping[str, Any], by: Sequence[str]
) -> Columns:
    roles = {
        role: column if isinstance(column := given.get(role), str) else getattr(model.roles, role)
        for role in ("outcome", "treatment")
    }
    if name == roles["treatment"]:
        raise ParameterError(
            f"{name!r} is the model's treatment. Fit the model on the offer, which was assigned, "
            "and pass the take-up as received."
        )
    if name == roles["outcome"]:
        raise ParameterError(f"{name!r} is the outcome; received says who took up the offer.")
    if name in model.binning.names or name in by:
        where = "by" if name in by else "the model's features"
        raise ParameterError(
            f"The take-up {name!r} came after the offer, so rows cannot be compared by it. Leave "
            f"it out of {where}."
        )
    return Columns(
        {"received": 1}, partial(_received, name, name == model.roles.received), {name: "number"}
    )


def _received(name: str, may_be_amount: bool, batch: pa.RecordBatch) -> Array:
    values = outcomes(batch[name], name).astype(float)
    if not (np.isfinite(values) if may_be_amount else np.isin(values, (0, 1))).all():
        raise DataError(
            f"The take-up {name.strip('<>')!r} must be 0 or 1 in every row. It is 0, and not "
            "missing, for those who had no offer and did not take it up."
        )
    return values[None]
