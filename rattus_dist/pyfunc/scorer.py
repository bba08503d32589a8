"""Scoring the frames that MLflow's server and `spark_udf` make of a caller's rows."""

import sys
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import tz

from rattus_dist.batches import to_arrow
from rattus_dist.errors import DataError
from rattus_dist.files.csv_types import Mark, Survey
from rattus_dist.files.spellings import ISO_TIME, matches
from rattus_dist.models.holder import model_of
from rattus_dist.reading.binning import Feature


class _Scores(pd.DataFrame):
    """The server writes `to_dict` as JSON, which has no NaN."""

    def to_dict(self, *arguments: Any, **options: Any) -> Any:
        plain = pd.DataFrame(self)
        return plain.astype(object).where(plain.notna(), None).to_dict(*arguments, **options)


@dataclass(frozen=True)
class Scorer:
    estimator: Any
    interval: float | None

    def get_raw_model(self) -> Any:
        return self.estimator

    def predict(self, data: Any, params: Any = None) -> pd.DataFrame:
        frame, model = pd.DataFrame(data).copy(deep=False), model_of(self.estimator)
        labels = model.binning.names if model.has_names else frame.columns
        for feature, label in zip(model.binning.features, labels):
            if label in frame and (values := _restored(feature, frame[label])) is not None:
                frame[label] = values
        scores = self.estimator.predict_frame(frame, self.interval).iloc[:, frame.shape[1] :]
        return _Scores(scores) if scores.isna().any(axis=None) else scores


def _restored(feature: Feature, values: pd.Series) -> Any:
    """The column as the caller had it, if its way here has changed it."""
    if feature.kind == "instant" and pd.api.types.is_datetime64_dtype(values):
        zone = _spark_zone()
        return None if zone is None else _in_zone(feature, values, zone)
    if feature.kind not in ("number", "instant") or pd.api.types.infer_dtype(values) != "string":
        return None
    cells = to_arrow(values, feature.name).cast(pa.string())
    if feature.kind == "number":
        (survey := Survey(feature.name, "number", {})).add(cells)
        return (
            survey.reading(Mark(None if survey.has_commas else "dot"), ())
            .parse(cells)
            .to_numpy(False)
        )
    # A warning would stay in the server's log.
    is_local = pc.and_not(matches(cells, ISO_TIME), matches(cells, r".*:.*[-+Z].*"))
    for text in cells.filter(is_local)[:1].to_pylist():
        raise DataError(
            f"Column {feature.name!r} held times with a zone in fitting, and {text!r} has none. "
            "End it in Z, or in its offset. In spark_udf, pass the column as such text."
        )
    return None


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
    for own, times in zip(codes, (early, late)):
        feature.encode(to_arrow(times, feature.name), own, is_new=False)
    for time in values[codes[0] != codes[1]][:1]:
        raise DataError(
            f"Column {feature.name!r} has {time}, which comes twice in the session's time zone. "
            "Set spark.sql.session.timeZone to UTC."
        )
    return early


def accept_csv() -> None:
    """MLflow's server refuses CSV for inputs of the type `any`. It then gives us the cells as text.

    No other type takes all of nulls, integers and categories, and MLflow has no hook for this.
    """
    server = import_module("mlflow.pyfunc.scoring_server")
    parse, any_type = server.parse_csv_input, import_module("mlflow.types.schema").AnyType()
    if hasattr(parse, "takes_any"):
        return

    def parse_any(csv_input: Any, schema: Any = None) -> pd.DataFrame:
        if (
            schema is None
            or schema.is_tensor_spec()
            or not all(one.type == any_type for one in schema.inputs)
        ):
            return parse(csv_input, schema)
        cells = pd.read_csv(
            csv_input,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=len(schema.inputs) > 1,
        )
        return cells[1:].set_axis(cells.iloc[0].tolist(), axis=1).reset_index(drop=True)

    parse_any.takes_any = True  # type: ignore[attr-defined]
    server.parse_csv_input = parse_any  # type: ignore[attr-defined]
