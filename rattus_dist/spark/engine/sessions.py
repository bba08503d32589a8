"""Asking a Spark session about itself, and running jobs on it, classic or over Connect."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from rattus_dist import errors, progress
from rattus_dist.engines.shipping import raise_if_mismatch

_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")


def running_session() -> Any:
    """This thread's session, or else the process's, or None."""
    try:
        return SparkSession.active()
    except PySparkException:
        return None


def is_connect(session: Any) -> bool:
    return type(session).__module__.startswith("pyspark.sql.connect")


def setting_of(session: Any, key: str) -> str:
    """Empty if it is not set, or if the platform hides it, as serverless ones do."""
    try:
        return session.conf.get(key, None) or ""
    except Exception:
        return ""


def slots_of(session: Any) -> int:
    """The default parallelism, as it is now."""
    if not is_connect(session):
        return session.sparkContext.defaultParallelism
    numbers = session.range(100_000).select(F.spark_partition_id(), "id")
    with spark_action(session, "Counting cores"):
        return numbers.where("id = 99999").collect()[0][0] + 1


def estimated_bytes(frame: Any) -> float | None:
    """What the optimiser expects, if it has an idea. No public call returns it."""
    try:
        if is_connect(frame.sparkSession):
            text = frame._explain_string(mode="cost")
            amount, unit = re.findall(r"sizeInBytes=([\d.]+) (\w+)", text)[0]
            return float(amount) * 1024 ** _UNITS.index(unit)
        size = int(str(frame._jdf.queryExecution().optimizedPlan().stats().sizeInBytes()))
        return size if size < 1024 ** len(_UNITS) // 8 else None
    except Exception:
        return None


@contextmanager
def spark_action(session: Any, label: str) -> Iterator[None]:
    """Name the jobs in the Spark UI, and raise a worker's error as the package's own."""
    report = progress.reporter(label, 1)
    with ExitStack() as restore:
        text = f"rattus_dist: {label}"
        if is_connect(session):
            session.addTag(text.replace(",", ""))
            restore.callback(session.removeTag, text.replace(",", ""))
        else:
            context, key = session.sparkContext, "spark.job.description"
            restore.callback(context.setLocalProperty, key, context.getLocalProperty(key))
            context.setLocalProperty(key, text)
        try:
            yield
        except Exception as error:
            raise_if_mismatch(error)
            if match := re.search(r"^\s*rattus_dist\.errors\.(\w+Error): (.*)", str(error), re.M):
                raise getattr(errors, match[1])(match[2]) from None
            raise
    report(1)


def active_session() -> Any:
    if (session := running_session()) is None:
        raise errors.EngineError("There is no active SparkSession; create one first.")
    return session
