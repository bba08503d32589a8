"""Scoring the frames that MLflow's server and `spark_udf` make of a caller's rows."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil import tz

from rattus_dist.batches import to_arrow
from rattus_dist.errors import DataError
from rattus_dist.evaluation.assigning import assignment, require_decision_inputs, saved_targeting
from rattus_dist.files.csv_types import Survey
from rattus_dist.models.base import Model
from rattus_dist.models.holder import model_of
from rattus_dist.reading.binning import Feature
from rattus_dist.tables.dispatch import as_table


class _Scores(pd.DataFrame):
    """The server writes `to_dict` as JSON, which has no NaN."""

    def to_dict(self, *arguments: Any, **options: Any) -> Any:
        plain = pd.DataFrame(self)
        return plain.astype(object).where(plain.notna(), None).to_dict(*arguments, **options)


@dataclass(frozen=True)
class Scorer:
    estimator: Any
    interval: float | None
    kind: str | None
    actions: bool = False

    def get_raw_model(self) -> Any:
        return self.estimator

    def predict(self, data: Any, params: Any = None) -> pd.DataFrame:
        frame, model = pd.DataFrame(data).copy(deep=False), model_of(self.estimator)
        labels = model.binning.names if model.has_names else frame.columns
        for feature, label in zip(model.binning.features, labels):
            if label in frame and (values := _restored(feature, frame[label])) is not None:
                frame[label] = values
        if self.actions:
            scored = self._assigned(model.with_interval_kind(self.kind), frame)
        else:
            scored = self.estimator.predict_frame(frame, self.interval, kind=self.kind)
        scores = scored.iloc[:, frame.shape[1] :]
        return _Scores(scores) if scores.isna().any(axis=None) else scores

    def _assigned(self, model: Model, frame: pd.DataFrame) -> pd.DataFrame:
        """A request is only some of the rows, so each is held to the list's own cutoff."""
        targeting = saved_targeting(model)
        assert targeting is not None
        for name in set(targeting.prices.names) & set(frame) - set(model.binning.names):
            if pd.api.types.infer_dtype(frame[name]) == "string":
                frame[name] = _numbers_in(name, frame[name])
        require_decision_inputs(model, table := as_table(frame))
        targeting = replace(targeting, keeps_budget=False)
        scored = table.to_frame(assignment(targeting, model, table, self.interval))
        return scored.assign(action=scored["action"].tolist())


def _restored(feature: Feature, values: pd.Series) -> Any:
    """The column as the caller had it, if its way here has changed it."""
    if feature.kind == "instant" and pd.api.types.is_datetime64_dtype(values):
        zone = _spark_zone()
        return None if zone is None else _in_zone(feature, values, zone)
    if feature.kind != "number" or pd.api.types.infer_dtype(values) != "string":
        return None
    return _numbers_in(feature.name, values)


def _numbers_in(name: str, texts: pd.Series) -> Any:
    cells = to_arrow(texts, name).cast(pa.string())
    (survey := Survey(name, "number", {})).add(cells)
    reading = survey.reading(None if survey.has_commas else "dot", ())
    return reading.parse(cells).to_numpy(False)


def _spark_zone() -> Any:
    """In a Spark task, the session's zone: a pandas UDF gets times in it, with the zone cut off."""
    task = sys.modules["pyspark"].TaskContext.get() if "pyspark" in sys.modules else None
    if task is None:
        return None
    if (name := task.getLocalProperty("spark.sql.session.timeZone")) is None:
        return tz.tzlocal()
    return pd.Timestamp(0, tz=name).tzinfo


def _in_zone(feature: Feature, values: pd.Series, zone: Any) -> pd.Series:
    """When clocks go back, an hour comes twice. That matters only if the two fall in two bins."""
    early, late = (
        values.dt.tz_localize(zone, ambiguous=np.full(len(values), is_summer)).dt.tz_convert("UTC")
        for is_summer in (True, False)
    )
    codes = np.empty((2, len(values)), np.uint8)
    for out, times in zip(codes, (early, late)):
        feature.encode(to_arrow(times, feature.name), out, is_new=False)
    for time in values[codes[0] != codes[1]][:1]:
        raise DataError(
            f"Column {feature.name!r} has {time}, which comes twice in the session's time zone. "
            "Set spark.sql.session.timeZone to UTC."
        )
    return early


def keep_requests_as_sent() -> None:
    """MLflow's server reads a request through pandas, and has no hook to change how.

    It refuses CSV for inputs of the type `any`, though no other type takes all of nulls, integers
    and categories. In JSON, one null makes floats of a column's integers, which rounds long ones.
    """
    server: Any = import_module("mlflow.pyfunc.scoring_server")
    if not isinstance(server.parse_csv_input, partial):
        server.parse_csv_input = partial(_from_csv, server.parse_csv_input)
        server.dataframe_from_parsed_json = partial(_from_json, server.dataframe_from_parsed_json)


def _takes_any(schema: Any) -> bool:
    any_type = import_module("mlflow.types.schema").AnyType()
    has_columns = schema is not None and not schema.is_tensor_spec()
    return has_columns and all(column.type == any_type for column in schema.inputs)


def _from_csv(
    parse: Callable[..., pd.DataFrame], csv_input: Any, schema: Any = None
) -> pd.DataFrame:
    if not _takes_any(schema):
        return parse(csv_input, schema)
    cells = pd.read_csv(
        csv_input,
        header=None,
        dtype=object,
        na_filter=False,
        skip_blank_lines=len(schema.inputs) > 1,
    )
    return cells[1:].set_axis(cells.iloc[0].tolist(), axis=1).reset_index(drop=True)


def _from_json(
    parse: Callable[..., pd.DataFrame], decoded_input: Any, pandas_orient: str, schema: Any = None
) -> pd.DataFrame:
    frame = parse(decoded_input, pandas_orient, schema)
    is_rounded = (frame.select_dtypes("float").abs() >= 2**53).any()
    if _takes_any(schema) and is_rounded.any():
        rows = decoded_input if pandas_orient == "records" else decoded_input["data"]
        sent = pd.DataFrame(rows, frame.index, frame.columns, object)
        for name in is_rounded.index[is_rounded]:
            if pd.api.types.infer_dtype(sent[name]) in ("integer", "integer-na"):
                # As text, since MLflow goes on to infer the types again.
                frame[name] = sent[name].map(str, na_action="ignore")
    return frame
