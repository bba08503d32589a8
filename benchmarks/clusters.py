"""Small clusters on this machine."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def dask_cluster(n_workers: int = 2) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    size = {
        "n_workers": n_workers,
        "threads_per_worker": 1,
        "processes": True,
        "memory_limit": "4GB",
    }
    with (
        LocalCluster(dashboard_address=None, **size, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def spark_session(master: str, **config: str) -> Iterator[Any]:
    import pyspark

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    os.environ["SPARK_HOME"] = os.path.dirname(pyspark.__file__)
    quiet = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    builder = pyspark.sql.SparkSession.builder.master(master).config(map=quiet | config)
    session = builder.config("spark.driver.bindAddress", "127.0.0.1").getOrCreate()
    try:
        yield session
    finally:
        session.stop()
