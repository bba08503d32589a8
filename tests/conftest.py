import os
import sys

import pytest

pytest.register_assert_rewrite("tests.engines.shared", "tests.helpers")

from benchmarks.designs import public
from rattus_dist import configure
from tests.spark_support import HAS_SPARK

os.environ |= {
    "SPARK_LOCAL_IP": "127.0.0.1",
    "PYSPARK_PYTHON": sys.executable,
    "AWS_EC2_METADATA_DISABLED": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MPLBACKEND": "Agg",
    # The JVMs live for seconds, so their optimising compiler would only take up the cores.
    "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
}
configure(progress=False)


def pytest_collection_modifyitems(items):
    """Files that start clusters go first, so that the quick ones even out the two processes."""
    slow = {item.path for item in items if item.get_closest_marker("spark")}
    items.sort(key=lambda item: item.path not in slow)


def pytest_runtest_setup(item):
    if item.get_closest_marker("spark") and not HAS_SPARK:
        pytest.skip("needs PySpark and Java")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    is_engine = any(item.get_closest_marker(name) for name in ("spark", "dask"))
    lacks_data = "RATTUS_DIST_DATA" in str(report.longrepr)
    if report.skipped and is_engine and os.environ.get("CI") and not lacks_data:
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def hillstrom_path():
    if public.folder() is None:
        pytest.skip("RATTUS_DIST_DATA does not name a folder with hillstrom.csv")
    return public.folder() / "hillstrom.csv"
