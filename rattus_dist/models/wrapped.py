"""A model inside a scikit-learn pipeline or search, or a Spark ML stage."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from rattus_dist.errors import ParameterError


def inner_model(estimator: Any) -> tuple[Any, list[Pipeline]]:
    """The estimator that predicts, and the steps through which rows reach it."""
    steps: list[Pipeline] = []
    while True:
        if isinstance(estimator, Pipeline):
            transformers = [
                pair for pair in estimator.steps[:-1] if pair[1] not in (None, "passthrough")
            ]
            steps = steps + ([Pipeline(transformers)] if transformers else [])
            estimator = estimator.steps[-1][1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "toLocal"):
            estimator = estimator.toLocal()
        else:
            return estimator, steps


def unwrapped(
    estimator: Any, data: Any, given: Mapping[str, Any]
) -> tuple[Any, Any, dict[str, Any]]:
    """The estimator that predicts, its input, and the roles. Names of columns become arrays."""
    inner, steps = inner_model(estimator)
    if not steps:
        return inner, data, dict(given)
    if not hasattr(data, "shape"):
        raise ParameterError("A pipeline's steps need a table in memory.")
    roles = {role: _columns(data, value) for role, value in given.items()}
    for step in steps:
        names = getattr(step, "feature_names_in_", None)
        if names is not None and isinstance(data, pd.DataFrame):
            data = pd.concat(_columns(data, list(names)), axis=1)
        data = step.transform(data)
    return inner, data, roles


def with_own_columns(inputs: Any, table: Any, names: Sequence[str]) -> pd.DataFrame:
    """What a pipeline's steps made of a table, with some of that table's columns.

    A name in angle brackets gives the table's column of that name, even if the steps made one.
    """
    original = pd.DataFrame(table)
    made = (
        pd.DataFrame(inputs.toarray() if hasattr(inputs, "toarray") else inputs)
        .rename(columns=str)
        .set_axis(original.index)
    )
    for name in (name for name in names if name in made and name in original):
        if not made[name].astype(object).equals(original[name].astype(object)):
            raise ParameterError(
                f"The pipeline's steps change the column {name!r}. Use a copy under another name."
            )
    added = [name for name in names if name not in made]
    return made.assign(
        **{name: _columns(original, name if name in original else name[1:-1]) for name in added}
    )


def _columns(data: Any, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {arm: _columns(data, of_arm) for arm, of_arm in value.items()}
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        is_names = len(value) != len(data)
        return [_columns(data, name) for name in value] if is_names else value
    if isinstance(value, str) and value not in getattr(data, "columns", ()):
        raise ParameterError(f"The table has no column {value!r}.")
    return data[value] if isinstance(value, str) else value
