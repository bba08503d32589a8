"""Spark sessions for the tests, all on loopback."""

import os
import shutil
import signal
from contextlib import contextmanager
from importlib.util import find_spec

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.engines import shared
from tests.helpers import free_port, service, succeed

HAS_SPARK = bool(find_spec("pyspark") and (shutil.which("java") or os.environ.get("JAVA_HOME")))
ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
CONFIG = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "OFF",
    "spark.sql.ansi.enabled": "true",
    "spark.sql.shuffle.partitions": "3",
    "spark.sql.session.timeZone": "Europe/Berlin",
    "spark.executorEnv.PYTHONPATH": ROOT,
    "spark.locality.wait": "0",
}


def spark_home():
    return os.path.dirname(find_spec("pyspark").origin)


def program(name):
    return os.path.join(spark_home(), "bin", name)


def environment():
    return os.environ | {"SPARK_HOME": spark_home(), "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}


def spark_submit(folder, *arguments):
    """Runs it on this machine, and gives what it printed."""
    settings = ["spark.driver.bindAddress=127.0.0.1", "spark.ui.enabled=false"]
    options = ["--master", "local[2]", *(part for one in settings for part in ("--conf", one))]
    return succeed([program("spark-submit"), *options, *arguments], folder, **environment())


@contextmanager
def classic_session(master, folder, **config):
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master(master)
    for key, value in (
        CONFIG | {"spark.sql.warehouse.dir": str(folder / "warehouse")} | config
    ).items():
        builder = builder.config(key, value)
    on_interrupt, session = signal.getsignal(signal.SIGINT), builder.getOrCreate()
    try:
        yield session
    finally:
        session.stop()
        # PySpark's own handler would outlive its context, and fail in later tests.
        signal.signal(signal.SIGINT, on_interrupt)


@contextmanager
def standalone_cluster(folder):
    """A master and two workers. Gives the address, and a function that starts another worker."""
    from contextlib import ExitStack

    port, deploy = free_port(), [program("spark-class")]
    address, common = f"spark://127.0.0.1:{port}", ["--host", "127.0.0.1", "--webui-port", "0"]
    env = environment() | {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
    with ExitStack() as stack:

        def add_worker():
            worker = [
                "org.apache.spark.deploy.worker.Worker",
                *common,
                "--cores",
                "1",
                "--memory",
                "1g",
            ]
            stack.enter_context(
                service(
                    [*deploy, *worker, "--work-dir", str(folder / f"work-{free_port()}"), address],
                    env=env,
                )
            )

        master = ["org.apache.spark.deploy.master.Master", *common, "--port", str(port)]
        stack.enter_context(service([*deploy, *master], port, env=env))
        add_worker()
        add_worker()
        yield address, add_worker


@contextmanager
def connect_session(folder):
    from pyspark.sql.connect.session import SparkSession

    port = free_port()
    config = CONFIG | {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
    }
    options = [part for key, value in config.items() for part in ("--conf", f"{key}={value}")]
    server = "org.apache.spark.sql.connect.service.SparkConnectServer"
    arguments = [program("spark-submit"), "--master", "local[2]", *options, "--class", server]
    with (
        service(arguments, port, cwd=folder, env=environment() | {"PYTHONPATH": ROOT}),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
        session = SparkSession.builder.remote(f"sc://127.0.0.1:{port}").getOrCreate()
        try:
            yield session
        finally:
            session.stop()


class Spark(shared.Engine):
    def __init__(self, session, folder):
        self.session, self._folder = session, folder

    def table(self, frame, partitions=3):
        """Through Parquet, which every version of Spark reads alike."""
        path = self._folder / str(len(list(self._folder.iterdir())))
        pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), path)
        return self.from_parquet(path).repartition(partitions)

    def from_parquet(self, path):
        return self.session.read.parquet(str(path))

    def mapped(self, table, function):
        def apply(batches):
            for batch in batches:
                yield pa.RecordBatch.from_pandas(function(batch.to_pandas()), batch.schema)

        return table.mapInArrow(apply, table.schema)

    def collect(self, table):
        import pandas as pd

        return pd.DataFrame(table.orderBy("id").collect(), columns=table.columns)

    def columns_of(self, result, names):
        return self.collect(result.select("id", *names))[names].to_numpy(float)
