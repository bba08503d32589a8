"""Spark on a standalone cluster of separate processes, with ANSI mode on."""

import os
import signal
import warnings
from contextlib import ExitStack

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from numpy.testing import assert_array_equal

import rattus_dist.mlflow
from rattus_dist import (
    DataError,
    HonestSignificanceTree,
    Limit,
    Policy,
    RattusWarning,
    configure,
    metrics,
    read_table,
    settings,
)
from rattus_dist.engines import base, shipping
from rattus_dist.spark.engine import items, partitions
from rattus_dist.spark.engine.sources import SOURCES, executors_reach
from rattus_dist.tables.connecting import connect
from tests import databases
from tests.engines import shared
from tests.engines.test_streams import ROWS, odd_columns
from tests.files import test_filters
from tests.helpers import (
    bits,
    cli,
    expects,
    fit,
    iceberg_table,
    mixed_table,
    small_forest,
    wait_until,
)
from tests.serving import test_same_scores as same
from tests.spark_support import Spark, classic_session, standalone_cluster

pytestmark = [pytest.mark.spark, expects("have no estimate")]


class Classic(Spark):
    def n_held(self, wait=True):
        return self.session.sparkContext._jsc.getPersistentRDDs().size()

    def n_executors(self):
        return self.session.sparkContext._jsc.sc().getExecutorMemoryStatus().size() - 1


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    with (
        standalone_cluster(folder) as (address, add_worker),
        classic_session(address, folder) as session,
    ):
        wait_until(lambda: Classic(session, folder).n_executors() == 2)
        yield session, add_worker


@pytest.fixture
def engine(cluster, tmp_path_factory):
    return Classic(cluster[0], tmp_path_factory.mktemp("tables"))


class TestOnAStandaloneCluster(shared.AnyEngine):
    def test_a_rule_selects_exactly_its_leafs_rows(self, engine, tmp_path):
        table, names = shared.awkward_parquet(tmp_path)
        params = {
            "max_features": 2,
            "use_honest_cv": False,
            "min_samples_leaf": 5,
            "random_state": 0,
        }
        tree = fit(
            HonestSignificanceTree(7, **params, categorical_features=["two words"]),
            table,
            features=names,
        )
        assert tree.feature_usage_.all()
        leaves = tree.leaf_table()
        matches = ", ".join(f"IF({leaf.rule}, {leaf.leaf}, NULL)" for leaf in leaves.itertuples())
        engine.from_parquet(tmp_path).createOrReplaceTempView("people")
        found = engine.collect(
            engine.session.sql(f"SELECT id, array_compact(array({matches})) m FROM people")
        )
        assert found["m"].tolist() == [[leaf] for leaf in tree.apply(table)]

    @pytest.mark.parametrize(
        "kind", [*databases.KINDS, "columns", "discount", "exploring in a budget", "limits"]
    )
    @expects("by more than chance", "cannot be compared", "well outside those", "were not seen")
    def test_exported_sql_gives_the_models_scores(self, engine, tmp_path, kind):
        from pyspark.sql import functions as F

        def run(table, query):
            pq.write_table(table, tmp_path / "rows.parquet")
            rows = engine.from_parquet(tmp_path)
            if "wait" in rows.columns:  # Parquet has no durations.
                rows = rows.withColumn("wait", F.expr("wait * INTERVAL 1 MICROSECOND"))
            rows.createOrReplaceTempView("`my rows`")
            found = engine.session.sql(query)
            return pd.DataFrame(found.collect(), columns=found.columns)

        limited = Policy(10, 1, 90, limits=[Limit(9, arm=1, by="tier")], explore=0.1)
        if policy := (databases.POLICIES | {"limits": limited}).get(kind):
            databases.assert_same_actions(run, "spark", policy, databases.offers_model("targeted"))
        else:
            databases.assert_same_scores(run, "spark", *databases.case(kind))

    def test_staging_caches_nothing_and_is_removed(self, engine, tmp_path, monkeypatch):
        frame = mixed_table()
        table, expected = engine.table(frame), bits(fit(small_forest(), frame))
        monkeypatch.setattr(type(table), "persist", lambda *_: pytest.fail("cached"))
        with configure(staging_dir=tmp_path):
            assert bits(fit(small_forest(schedule="levels"), table)) == expected
        assert not list(tmp_path.iterdir())

    def test_without_rdds_and_in_little_memory_the_model_is_the_local_one(
        self, engine, monkeypatch
    ):
        frame, forest = mixed_table(), small_forest(max_features=None, schedule="levels")
        expected = bits(fit(forest, frame))
        monkeypatch.setattr(items, "has_rdds", lambda _: False)
        monkeypatch.setattr(base, "DRIVER_BYTES", 0)
        monkeypatch.setattr(settings, "_COPIES", 1000)
        with configure(worker_bytes=10**9):
            assert settings.settings().histogram_bytes == 350_000
            assert bits(fit(forest, engine.table(frame, 5))) == expected
        assert engine.n_held() == 0

    def test_no_task_holds_a_large_function(self, engine):
        large = np.random.default_rng(0).bytes(500_000)
        task = items.shipped(lambda _: [large], engine.session)
        assert len(shipping.pack(task)) < 5000
        assert engine.session.sparkContext.range(1, numSlices=1).mapPartitions(task).collect() == [
            large
        ]

    def test_a_failed_clean_up_keeps_the_fit(self, engine, tmp_path, monkeypatch):
        def fail(*_):
            raise LookupError("no route")

        monkeypatch.setattr(partitions, "_remove", fail)
        with configure(staging_dir=tmp_path), pytest.warns(RattusWarning, match="remove.*no route"):
            tree = fit(HonestSignificanceTree(1), engine.table(mixed_table()), id_col="id")
        assert tree.n_samples_ == 3000

    def test_a_command_leaves_the_callers_session_running(self, engine):
        with pytest.warns(RattusWarning, match="already running"), connect("spark", "local[1]"):
            pass
        assert engine.session.range(3).count() == 3

    def test_no_task_merges_more_than_its_limit(self, engine, monkeypatch):
        def merge(items):
            items = list(items)
            return sum(total for total, _ in items), max(len(items), *(most for _, most in items))

        monkeypatch.setattr(base, "DRIVER_BYTES", 0)
        with ExitStack() as cleanup:
            stages = [lambda batches: [(sum(map(len, batches)), 0)]]
            ten = partitions.SparkPartitions(
                engine.session.range(0, 50, 1, 10), engine.session, stages, cleanup, 10
            )
            assert ten.reduce(merge, partitions.MERGE_BYTES // 3, "") == (50, 3)

    def test_packed_columns_converted_once_give_the_local_model(self, engine, monkeypatch):
        frame = mixed_table().astype({"count": "Int32"})
        for j in range(40):
            frame[f"f{j}"] = (frame.x + j * frame.gappy).astype("Float32" if j % 8 else float)
            frame[f"i{j}"] = (frame["count"] + j).mask(frame.x > j / 10)
        names = [name for name in frame if name[1:].isdigit()]
        table, calls = engine.table(frame), engine.session.sparkContext.accumulator(0)

        def counted(batches):
            for batch in batches:
                calls.add(len(batch))
                yield batch

        monkeypatch.setattr(partitions, "LEAST_BYTES_TO_REUSE", 1)
        found = fit(small_forest(), table.mapInArrow(counted, table.schema), features=names)
        assert bits(found) == bits(fit(small_forest(), frame, features=names))
        assert (calls.value, engine.n_held()) == (len(frame), 0)

    def test_a_path_is_read_by_python_and_a_frame_made_from_it_by_spark(self, engine, tmp_path):
        frame = mixed_table()
        frame.to_parquet(tmp_path / "people")
        table = read_table(tmp_path / "people", "spark")
        assert (table in SOURCES, table.where("flag") in SOURCES) == (True, False)
        assert bits(fit(small_forest(), table)) == bits(fit(small_forest(), frame))
        assert executors_reach(engine.session, SOURCES[table])
        (tmp_path / "people").unlink()
        assert not executors_reach(engine.session, SOURCES[table])

    def test_jobs_are_described_and_the_users_session_is_left_alone(self, engine):
        context, table = engine.session.sparkContext, engine.table(mixed_table()).cache()
        context.setJobGroup("mine", "my description")
        settings = sorted(engine.session.sql("SET").collect())
        fit(small_forest(schedule="levels", max_depth=1), table, id_col="id")
        store = context._jsc.sc().statusStore()
        found = {
            store.job(job).description().get()
            for job in context.statusTracker().getJobIdsForGroup("mine")
        }
        assert {
            f"rattus_dist: {step}"
            for step in ("Profiling", "Binning", "Growing depth 1 of 1", "Estimating")
        } <= found
        assert context.getLocalProperty("spark.job.description") == "my description"
        assert sorted(engine.session.sql("SET").collect()) == settings
        assert engine.n_held() == 1
        table.unpersist(blocking=True)

    def test_catalog_tables_hive_partitions_and_delta_are_read(self, engine, tmp_path):
        frame = mixed_table().assign(zip=lambda rows: rows.flag.map({True: "007", False: "010"}))
        engine.table(frame).write.saveAsTable("people_table")
        frame.to_parquet(tmp_path / "hive", partition_cols=["zip"])
        write_deltalake(tmp_path / "delta", frame)
        expected = bits(fit(small_forest(), frame[frame["count"] >= 1], features=["x", "zip"]))
        for path, format in (
            ("people_table", "table"),
            (tmp_path / "hive", None),
            (tmp_path / "delta", None),
        ):
            table = read_table(
                path, "spark", format=format, filters=["count >= 1", "zip in (007, 010)"]
            )
            assert bits(fit(small_forest(), table, features=["x", "zip"])) == expected

    def test_hadoops_schemes_give_no_overwritten_rows_and_compare_no_text(self, engine, tmp_path):
        hadoop = engine.session.sparkContext._jsc.hadoopConfiguration()
        hadoop.set("fs.viewfs.mounttable.default.link./lake", f"file://{tmp_path}")
        frame = pd.DataFrame({"id": [1, 2], "n": ["9", "20"], "k": "a"})
        frame.to_parquet(tmp_path / "plain")
        write_deltalake(tmp_path / "delta", frame, partition_by=["k"])
        assert read_table("viewfs:///lake/plain", "spark", filters="n > 10").first().id == 2
        for path, message in (("delta", "as delta"), ("delta/k=a", "Delta table")):
            with pytest.raises(DataError, match=message):
                read_table(f"viewfs:///lake/{path}", "spark")

    @expects("has leading zeros")
    def test_subfolders_and_csv_give_the_local_rows_under_every_scheme(self, engine, tmp_path):
        hadoop = engine.session.sparkContext._jsc.hadoopConfiguration()
        hadoop.set("fs.viewfs.mounttable.same.link./lake", f"file://{tmp_path}")
        for number, name in enumerate(["t/a.parquet", "t/late/b.parquet", "h/k=1/a", "h/late/b"]):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            pd.DataFrame({"id": [number]}).to_parquet(tmp_path / name)
        (tmp_path / "a.csv").write_text('id;note;x\n007;"a ""big""\none";1,5\n07;NA;2,5\n')
        for name in ("t", "a.csv"):
            expected = read_table(tmp_path / name).to_arrow().to_pylist()
            for path in (tmp_path / name, f"viewfs://same/lake/{name}"):
                found = read_table(path, "spark").orderBy("id").collect()
                assert [row.asDict() for row in found] == expected
        assert read_table(tmp_path / "h", "spark").count() == 2
        with pytest.raises(
            DataError, match=r"partitions and other subfolders|Conflicting directory"
        ):
            read_table("viewfs://same/lake/h", "spark")
        table, _ = iceberg_table(tmp_path, pd.DataFrame({"id": range(9)}))
        with pytest.raises(DataError, match="Iceberg"):
            read_table(
                f"viewfs://same/lake{table.location().partition(str(tmp_path))[2]}/data", "spark"
            )

    def test_indexed_arms_and_outcomes_are_known_by_their_labels(self, engine):
        from pyspark.ml.feature import StringIndexer

        def indexed(frame, order):
            labels = {
                "group": np.where(frame.arm, "mail", "none"),
                "bought": np.where(frame.y, "yes", "no"),
            }
            table = engine.table(frame.assign(**labels))
            indexer = StringIndexer(
                inputCols=list(labels), outputCols=["t", "label"], stringOrderType=order
            )
            return indexer.fit(table).transform(table)

        frame, new = (mixed_table(seed=seed, binary=True) for seed in (0, 1))
        tree, columns = (
            HonestSignificanceTree(1, random_state=0),
            {"features": ["x"], "id_col": "id"},
        )
        with pytest.raises(DataError, match="Set control"):
            tree.fit(indexed(frame, "alphabetAsc"), "label", "t", **columns)
        expected = metrics.evaluate(tree.fit(frame, "y", "arm", **columns), new).summary
        tree.set_params(control="none").fit(indexed(frame, "alphabetDesc"), "label", "t", **columns)
        assert tree.arms_ == ["none", "mail"]
        assert_array_equal(metrics.evaluate(tree, indexed(new, "alphabetAsc")).summary, expected)

    def test_training_rows_are_held_out_as_they_are_locally(self, engine):
        frame = mixed_table()
        model = fit(small_forest(), frame)
        found, expected = (metrics.evaluate(model, rows) for rows in (engine.table(frame), frame))
        assert (found.to_dict(), found.training_share) == (expected.to_dict(), 1)

    def test_a_missing_estimate_is_null(self, engine):
        frame = mixed_table()
        tree = fit(HonestSignificanceTree(2, min_samples_leaf_est=150, random_state=0), frame)
        unknown = np.isnan(tree.predict(frame))
        assert 0 < unknown.mean() < 1
        scored = tree.predict_frame(engine.table(frame)).selectExpr(
            "id", "uplift IS NULL AS unknown"
        )
        assert_array_equal(engine.collect(scored)["unknown"], unknown)

    @pytest.mark.parametrize("fault", ["raise", "kill"])
    def test_a_failed_task_or_a_killed_executor_changes_nothing(
        self, engine, fault, monkeypatch, tmp_path
    ):
        def kill_own_executor():
            executor = next(one for one in psutil.Process().parents() if one.name() == "java")
            assert "CoarseGrainedExecutorBackend" in " ".join(executor.cmdline())
            executor.kill()
            os.kill(os.getpid(), signal.SIGKILL)

        forest, frame = shared.slow_to_fit()
        expected, marker = bits(fit(forest, frame)), tmp_path / "struck"
        action = kill_own_executor if fault == "kill" else lambda: 1 / 0
        shared.Disturbance(monkeypatch, shared.once_on_a_worker(marker, action))
        assert bits(fit(forest, engine.table(frame, 5))) == expected
        assert marker.exists()

    def test_a_new_worker_changes_nothing(self, engine, cluster, monkeypatch):
        def add_worker(summation):
            cluster[1]()
            wait_until(lambda: engine.n_executors() == 3)
            return summation

        forest, frame = shared.slow_to_fit()
        expected = bits(fit(forest, frame))
        disturbance = shared.Disturbance(monkeypatch, add_worker)
        assert bits(fit(forest, engine.table(frame, 5))) == expected
        assert disturbance.done


def test_scores_replace_a_catalogs_table_and_no_other(engine, tmp_path, capsys):
    frame = mixed_table()
    fit(model := small_forest(), frame).save(tmp_path / "model")
    engine.table(frame).write.saveAsTable("crowd")
    flags = [
        "score",
        "crowd",
        "--format",
        "table",
        "--engine",
        "spark",
        "--output-format",
        "table",
    ]
    flags += ["--model", tmp_path / "model", "--output"]
    for _ in range(2):
        _, out, err = cli(capsys, *flags, "scores")
        assert out == "Scored 3,000 rows into scores\n", err
    assert_array_equal(
        engine.collect(engine.session.table("scores"))["uplift"], model.predict(frame)
    )
    engine.session.sql("CREATE VIEW seen AS SELECT * FROM crowd")
    engine.session.sql("CREATE TABLE mine USING parquet AS SELECT 1 AS uplift")
    for source in ("crowd", "seen"):
        said = cli(capsys, "score", source, *flags[2:], "default.CROWD", "--overwrite")[2]
        assert "would change the input" in said
    assert "--overwrite" in cli(capsys, *flags, "mine")[2]
    assert [cli(capsys, *flags, "mine", *more)[0] for more in (["--overwrite"], [])] == [0, 0]
    assert not [one for one in engine.session.catalog.listTables() if "draft" in one.name]


def test_mlflows_udf_gives_the_native_scores(engine, tmp_path):
    import mlflow

    frame = mixed_table(arms=3)
    frame["count"] = frame["count"].astype("Int64").where(frame.x < 1)
    rattus_dist.mlflow.save_model(model := fit(small_forest(), frame), tmp_path / "model")
    udf = mlflow.pyfunc.spark_udf(engine.session, str(tmp_path / "model"), env_manager="local")
    scored = engine.table(frame, 1).withColumn("found", udf()).select("id", "found.*")
    assert_array_equal(engine.collect(scored).iloc[:, 1:], model.predict(frame))


def test_every_kind_of_feature_scores_alike_in_another_time_zone(engine, tmp_path):
    import mlflow

    frame, session = same.table_of_every_kind(0), engine.session.newSession()
    session.conf.set("spark.sql.session.timeZone", "America/Los_Angeles")
    model = small_forest(max_depth=7, n_estimators=20, min_samples_leaf=5)
    model.fit(frame, "y", "arm", features=same.FEATURES, id_col="id")
    rattus_dist.mlflow.save_model(model, tmp_path / "model")
    udf = mlflow.pyfunc.spark_udf(session, str(tmp_path / "model"), "double", env_manager="local")
    frame.assign(wait=frame.wait.astype(str)).to_parquet(tmp_path / "a", coerce_timestamps="us")
    table = session.read.parquet(str(tmp_path / "a"))
    found = engine.collect(model.predict_frame(table).select("id", "uplift", udf().alias("udf")))
    assert_array_equal(found[["uplift", "udf"]].T, [model.predict(frame)] * 2)
    with pytest.raises(DataError, match="timestamp_ntz"):
        model.predict_frame(table.withColumn("local", table.local.cast("timestamp")))
    table.write.parquet(str(tmp_path / "sparks"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RattusWarning)
        scored = model.predict_frame(tmp_path / "sparks").sort_by("id")
    assert_array_equal(scored["uplift"], model.predict(frame))


def test_filters_keep_the_rows_that_were_meant(engine, tmp_path):
    pq.write_table(test_filters.ROWS, tmp_path / "rows.parquet")
    for text, ids in test_filters.MEANT.items():
        table = read_table(tmp_path, "spark", filters=text)
        assert sorted(row.id for row in table.select("id").collect()) == ids, text[:60]


def test_an_unused_column_of_any_type_stops_no_read(engine, tmp_path):
    columns = dict(zip(ROWS.column_names, ROWS.columns))
    model = fit(small_forest(), ROWS, id_col="id")
    for names in (list(odd_columns(1)), ["time", "uuid", "wide", "half"]):
        odd = {name: odd_columns(len(ROWS))[name] for name in names}
        pq.write_table(pa.table(columns | odd), tmp_path / "rows.parquet")
        table = read_table(tmp_path, "spark")
        assert bits(fit(small_forest(), table, id_col="id")) == bits(model)
        scored = model.predict_frame(table).orderBy("id").collect()
        assert_array_equal([row.uplift for row in scored], model.predict(ROWS))
