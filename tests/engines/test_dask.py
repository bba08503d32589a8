import os
import platform
import signal
import sys
import threading
import time
import warnings
from contextlib import contextmanager

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_array_equal

from rattus_dist import DataError, configure, metrics, read_table
from rattus_dist.dask.partitions import DaskPartitions
from rattus_dist.dask.table import dask_table
from tests.engines import shared
from tests.helpers import (
    FEATURES,
    bits,
    expects,
    fit,
    mixed_table,
    small_forest,
    succeed,
    wait_until,
)

pytestmark = pytest.mark.dask


class Dask(shared.Engine):
    def __init__(self, client=None):
        self.client = client

    def table(self, frame, partitions=3):
        return dd.from_pandas(frame.reset_index(drop=True), partitions)

    def from_parquet(self, path):
        return dd.read_parquet(path)

    def mapped(self, table, function):
        return table.map_partitions(function, meta=table._meta)

    def collect(self, table):
        return table.compute().sort_values("id")

    def columns_of(self, result, names):
        return result.compute().reshape(-1, len(names))

    def n_held(self, wait=True):
        if self.client is None:
            return int(not wait)
        tasks = self.client.cluster.scheduler.tasks
        deadline = time.monotonic() + 10
        while wait and tasks and time.monotonic() < deadline:
            time.sleep(0.05)
        return len(tasks)


class TestWithoutAClient(shared.AnyEngine):
    @pytest.fixture
    def engine(self):
        return Dask()

    def test_hundreds_of_partitions_and_unknown_categories(self):
        frame = mixed_table()
        table = dd.from_pandas(frame, 300).astype({"colour": "category"})
        assert bits(fit(small_forest(), table)) == bits(fit(small_forest(), frame))

    def test_many_small_partitions_from_files_or_after_a_shuffle(self, tmp_path):
        frame = mixed_table()
        dd.from_pandas(frame, 100).to_parquet(tmp_path)
        table, n_tasks = dd.from_map(pd.read_parquet, sorted(tmp_path.iterdir())), []
        expected = bits(fit(small_forest(), frame))
        with Callback(pretask=lambda *_: n_tasks.append(1)), configure(cores=2):
            assert bits(fit(small_forest(), table)) == expected
        assert len(n_tasks) < 100
        assert bits(fit(small_forest(), table.shuffle("count", npartitions=70))) == expected

    def test_tiny_partitions_are_read_once_and_a_large_one_is_not_kept(self, monkeypatch, tmp_path):
        monkeypatch.setattr("rattus_dist.dask.table.TINY_BYTES", 10_000)
        frame, log = mixed_table(), tmp_path / "reads"

        def read(number):
            with open(log, "a") as file:
                print(number, file=file)
            return frame[10 * number : 10 * number + 10 if number < 199 else None]

        table = dd.from_map(read, range(200), meta=frame[:0], enforce_metadata=False)
        with configure(cores=2), dask.config.set({"dataframe.convert-string": False}):
            assert bits(fit(small_forest(), table)) == bits(fit(small_forest(), frame))
        assert sorted(map(int, log.read_text().split())) == [*range(200), 199, 199]

    def test_a_path_is_read_without_pandas_until_its_frame_is_changed(self, tmp_path, monkeypatch):
        (frame := mixed_table()).to_parquet(tmp_path / "people")
        table = read_table(tmp_path / "people", "dask")
        with monkeypatch.context() as patch:
            patch.setattr("rattus_dist.dask.table.frame_batches", lambda *_: pytest.fail("pandas"))
            assert bits(fit(small_forest(), table)) == bits(fit(small_forest(), frame))
        table["y"] = -table["y"]
        assert bits(fit(small_forest(), table)) == bits(
            fit(small_forest(), frame.assign(y=-frame.y))
        )

    def test_a_shuffles_graph_grows_about_as_its_partitions(self):
        def n_tasks(count):
            parts = DaskPartitions([[number] for number in range(count)], [iter], []).exchange(
                count
            )
            return sum(map(len, {id(part.dask): part.dask for part in parts.parts}.values()))

        assert n_tasks(512) < 14 * n_tasks(64)

    def test_unknown_categories_of_numbers_and_the_frames_own_series(self):
        frame = mixed_table()[["count", "y", "arm"]]
        table = dd.from_pandas(frame, 3).astype({"count": "category"})
        forest = small_forest().fit(table, table.y, table.arm)
        assert (forest.feature_names_in_.tolist(), forest.categorical_features_) == (["count"], [0])
        assert_array_equal(forest.predict(table), forest.predict(frame))

    def test_series_given_apart_from_the_frame(self, tmp_path):
        frame = mixed_table()
        dd.from_pandas(frame, 6).to_parquet(tmp_path)
        table = dd.read_parquet(tmp_path)
        found = small_forest().fit(table[FEATURES], table.y, table.arm)
        assert_array_equal(found.predict(frame), fit(small_forest(), frame).predict(frame))
        with pytest.raises(DataError, match="column name or a Dask Series"):
            small_forest().fit(table[FEATURES], frame.y.to_numpy(), table.arm)

    def test_series_are_paired_by_position(self):
        frame = mixed_table()
        X, y, arm = frame[FEATURES].set_axis(frame.index[::-1] + len(frame)), frame.y, frame.arm
        lazy = [dd.from_pandas(one, 4, sort=False) for one in (X, y, arm)]
        expected = bits(small_forest().fit(X, y, arm))
        with pytest.raises(DataError, match="index in another order"):
            small_forest().fit(
                *(dd.from_pandas(one, 1, sort=False) for one in (frame[FEATURES], y[::-1], arm))
            )
        assert bits(small_forest().fit(*lazy)) == expected
        assert (
            bits(small_forest().fit(lazy[0], da.from_array(y.to_numpy(), 750), lazy[2])) == expected
        )
        with pytest.raises(DataError, match="rows in a partition where the table has 750"):
            small_forest().fit(lazy[0], da.from_array(y.to_numpy(), 900), lazy[2])

    def test_arrays_with_different_chunks(self):
        frame = mixed_table()
        X, y, arm = frame[["x", "gappy"]].to_numpy(), frame.y.to_numpy(), frame.arm.to_numpy()
        lazy = da.from_array(X, (700, 1)), da.from_array(y, 1100), arm
        forest, expected = small_forest().fit(*lazy), small_forest().fit(X, y, arm)
        assert bits(forest) == bits(expected)
        counts = forest.bootstrap_counts(*lazy)
        assert counts.chunks == ((6,), lazy[0].chunks[0])
        assert_array_equal(counts, expected.bootstrap_counts(X, y, arm))
        assert_array_equal(forest.predict_trees(lazy[0]), expected.predict_trees(X))
        assert_array_equal(forest.predict_frame(lazy[0]).compute().uplift, expected.predict(X))
        found = metrics.qini_auc_score(lazy[1], forest.predict(lazy[0]), arm)
        assert found == metrics.qini_auc_score(y, expected.predict(X), arm)
        with pytest.raises(DataError, match="2,999 rows"):
            forest.fit(lazy[0], lazy[1][1:], arm)

    def test_scoring_is_lazy_and_its_metadata_is_right(self):
        frame = mixed_table(arms=3)
        forest, table = fit(small_forest(trees_per_bag=2), frame), dd.from_pandas(frame, 3)
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
            scored = forest.predict_frame(table, 0.9, kind="little_bags")
            bounds = forest.predict_interval(table, kind="little_bags")
            counts = forest.bootstrap_counts(table, "y", "arm")
        assert scored.divisions == table.divisions
        assert scored.dtypes.equals(scored.compute().dtypes)
        assert (bounds.shape[1:], bounds.dtype) == ((2, 2), np.float64)
        assert (counts.shape[0], counts.dtype) == (6, counts.compute().dtype)


@contextmanager
def local_client(**size):
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(threads_per_worker=1, host="127.0.0.1", **size, **options) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture(scope="class")
def client():
    with local_client(n_workers=2, processes=True) as connected:
        yield connected


@pytest.mark.parametrize("saturation", [1.1, "inf"])
def test_every_worker_reads_without_having_to_steal(saturation, tmp_path):
    frame = mixed_table()

    def read(number):
        (tmp_path / f"{get_worker().name}").touch()
        return frame.iloc[number::6]

    scheduler = {"work-stealing": False, "worker-saturation": saturation}
    with (
        dask.config.set({f"distributed.scheduler.{name}": one for name, one in scheduler.items()}),
        local_client(n_workers=3, processes=False, protocol="tcp"),
    ):
        table = dask_table(dd.from_map(read, range(6), meta=frame[:0]))
        with table.scan(["id"]) as partitions:
            batches = partitions.bunched().collect("Reading")
    assert sum(map(len, batches)) == len(frame)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1", "2"]


class TestOnProcesses(shared.AnyEngine):
    @pytest.fixture
    def engine(self, client):
        return Dask(client)

    @pytest.mark.parametrize("fault", ["kill", "raise"])
    def test_a_killed_worker_or_a_failed_task_changes_nothing(
        self, engine, fault, monkeypatch, tmp_path
    ):
        forest, frame = shared.slow_to_fit()
        expected, marker = bits(fit(forest, frame)), tmp_path / "struck"
        action = {"kill": lambda: os.kill(os.getpid(), signal.SIGKILL), "raise": lambda: 1 / 0}[
            fault
        ]
        shared.Disturbance(monkeypatch, shared.once_on_a_worker(marker, action))
        assert bits(fit(forest, engine.table(frame, 5))) == expected
        assert marker.exists()
        engine.client.wait_for_workers(2)

    def test_a_new_worker_changes_nothing(self, engine, monkeypatch):
        def add_worker(summation):
            engine.client.cluster.scale(3)
            engine.client.wait_for_workers(3)
            return summation

        forest, frame = shared.slow_to_fit()
        expected = bits(fit(forest, frame))
        disturbance = shared.Disturbance(monkeypatch, add_worker)
        assert bits(fit(forest, engine.table(frame, 5))) == expected
        assert disturbance.done
        engine.client.cluster.scale(2)
        wait_until(lambda: len(engine.client.nthreads()) == 2)

    def test_ctrl_c_during_a_pass_returns_and_releases(self, engine, monkeypatch, tmp_path):
        marker, main = tmp_path / "running", threading.main_thread().ident
        if threading.get_ident() != main:
            pytest.fail("Signals need the main thread")
        shared.Disturbance(monkeypatch, shared.once_on_a_worker(marker, lambda: time.sleep(3)))
        threading.Thread(
            target=lambda: (wait_until(marker.exists), signal.pthread_kill(main, signal.SIGINT))
        ).start()
        forest, frame = shared.slow_to_fit()
        with pytest.raises(KeyboardInterrupt) as _held_traceback:
            fit(forest, engine.table(frame))
        assert engine.n_held() == 0

    def test_the_users_persisted_table_stays(self, engine):
        table = engine.table(mixed_table()).persist()
        fit(small_forest(), table)
        wait_until(lambda: engine.n_held(wait=False) < 10)
        assert all(future.status == "finished" for future in engine.client.futures_of(table))

    @expects("have no estimate")
    def test_a_large_model_gives_no_large_graph_warning(self, engine):
        frame = mixed_table(20_000)
        params = {
            "n_estimators": 200,
            "max_depth": 12,
            "min_samples_leaf": 2,
            "use_honest_cv": False,
        }
        forest = fit(small_forest(**params, max_features=None), frame)
        assert len(bits(forest)) > 10**7
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_array_equal(
                forest.predict(engine.table(frame[:500])).compute(), forest.predict(frame[:500])
            )


COUNT_FAULTS = """
import resource, numpy
from rattus_dist.dask.allocator import reusing_memory

def count():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        numpy.ones(200_000)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)

with reusing_memory():
    count()
count()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_freed_memory_is_reused_within_a_task_and_not_after(tmp_path):
    printed = succeed(
        [sys.executable, "-c", COUNT_FAULTS], tmp_path, MALLOC_TRIM_THRESHOLD_="65536"
    )
    within, after = map(int, printed.split())
    assert 10 * within < after
