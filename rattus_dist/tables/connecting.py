"""Joining a cluster by its address, or starting an embedded one on this machine."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from rattus_dist.errors import EngineError, ParameterError, warn
from rattus_dist.extras import require


def connect(engine: str, address: str | None) -> AbstractContextManager[None]:
    """Makes the engine's client or session the current one, and closes only what it opened."""
    if engine == "local":
        if address is not None:
            raise ParameterError(f"The address {address} needs the engine dask or spark.")
        return nullcontext()
    return _dask(address) if engine == "dask" else _spark(address)


@contextmanager
def _dask(address: str | None) -> Iterator[None]:
    distributed = require("distributed", "dask")
    from rattus_dist.dask.graphs import current_client

    with ExitStack() as stack:
        if address is not None:
            try:
                stack.enter_context(distributed.Client(address))
            except (OSError, ValueError) as error:
                raise EngineError(
                    f"Cannot reach the Dask scheduler at {address}: {error}"
                ) from None
        elif current_client() is None:
            cluster = distributed.LocalCluster(
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
            stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        yield


@contextmanager
def _spark(address: str | None) -> Iterator[None]:
    sessions = require("pyspark.sql", "spark").SparkSession
    from pyspark import SparkContext

    from rattus_dist.spark.engine.sessions import running_session

    builder = sessions.builder
    context = SparkContext._active_spark_context  # noqa: SLF001
    if running_session() is not None or context is not None:
        if address is not None and address != getattr(context, "master", None):
            warn(f"A Spark session is already running, so it is used in the place of {address}.")
        if running_session() is None:
            builder.getOrCreate()
        yield
        return
    is_submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    address = address or os.environ.get("SPARK_REMOTE") or (None if is_submitted else "local[*]")
    if address is not None and address.startswith("sc://"):
        builder = builder.remote(address)
    elif address is not None:
        builder = builder.appName("rattus-dist").master(address)
        builder = builder.config("spark.ui.showConsoleProgress", "false").config(
            "spark.log.level", "ERROR"
        )
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if address.startswith("local"):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            builder = builder.config("spark.driver.bindAddress", "127.0.0.1")
            builder = builder.config("spark.driver.host", "127.0.0.1").config(
                "spark.ui.enabled", "false"
            )
    try:
        session = builder.getOrCreate()
    except Exception as error:
        raise EngineError(
            f"Cannot start Spark at {address} ({str(error).strip().splitlines()[0]}). "
            "It needs Java 17 or later."
        ) from error
    try:
        yield
    finally:
        session.stop()
