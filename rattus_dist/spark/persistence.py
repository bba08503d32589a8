"""Saving stages through Spark's own writers, in its layout, with calls that Connect has too."""

import json
import time
from typing import Any

from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter

from rattus_dist.errors import ModelFileError, ParameterError
from rattus_dist.estimators.loading import from_bytes
from rattus_dist.models.forest import implied_interval_kind
from rattus_dist.models.holder import file_of, model_of

_PIECE_BYTES = 2**22


def _class_name(stage: type) -> str:
    """The public name, so that saved pipelines outlive a move between modules."""
    module = (
        "rattus_dist.spark" if stage.__module__.startswith("rattus_dist.") else stage.__module__
    )
    return f"{module}.{stage.__name__}"


class _Writer(MLWriter):
    def __init__(self, stage: Any) -> None:
        super().__init__()
        self._stage = stage

    def save(self, path: str) -> None:
        # MLWriter's own way of overwriting needs the JVM. Here the DataFrame writer does it.
        self.saveImpl(path)

    def saveImpl(self, path: str) -> None:
        stage, session = self._stage, self.sparkSession
        metadata = {
            "class": _class_name(type(stage)),
            "timestamp": int(time.time() * 1000),
            "sparkVersion": session.version,
            "uid": stage.uid,
            "paramMap": {param.name: value for param, value in stage._paramMap.items()},
            "defaultParamMap": {
                param.name: value for param, value in stage._defaultParamMap.items()
            },
        }
        try:
            text = json.dumps(metadata)
        except TypeError as error:
            raise ParameterError(
                f'A stage is saved as plain data ({error}); use adjust="auto".'
            ) from None
        mode = "overwrite" if self.shouldOverwrite else "error"
        session.createDataFrame([(text,)], "value string").coalesce(1).write.mode(mode).text(
            f"{path}/metadata"
        )
        if (model := getattr(stage, "_local", None)) is not None:
            content = file_of(model)
            starts = range(0, len(content), _PIECE_BYTES)
            pieces = [(at, bytearray(content[at : at + _PIECE_BYTES])) for at in starts]
            frame = session.createDataFrame(pieces, "start long, content binary")
            frame.coalesce(1).write.mode(mode).parquet(f"{path}/data")


class _Reader(MLReader):
    def __init__(self, kind: type) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str) -> Any:
        metadata = json.loads(self.sparkSession.read.text(f"{path}/metadata").first()[0])
        if metadata["class"] != _class_name(self._kind):
            raise ModelFileError(
                f"{path} holds a {metadata['class']}, not a {self._kind.__name__}."
            )
        for params in (metadata["defaultParamMap"], metadata["paramMap"]):
            params.pop("storeBootstrapIndices", None)  # Forests of releases up to 0.3.0 list it.
        stage = self._kind()
        stage._resetUid(metadata["uid"])
        stage._setDefault(**metadata["defaultParamMap"]).setParams(**metadata["paramMap"])
        if hasattr(stage, "_local"):
            pieces = sorted(self.sparkSession.read.parquet(f"{path}/data").collect())
            stage._local = from_bytes(b"".join(piece.content for piece in pieces), path)
            if "intervalKind" not in metadata["defaultParamMap"]:
                stage._setDefault(intervalKind=implied_interval_kind(model_of(stage._local)))
        return stage


class Persistent(MLReadable, MLWritable):
    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader(cls)
