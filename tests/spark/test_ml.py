"""The Spark ML stages, on a classic session and over Spark Connect."""

import inspect
from contextlib import redirect_stdout
from io import StringIO
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rattus_dist import (
    DataError,
    HonestSignificanceEnsemble,
    HonestSignificanceForest,
    HonestSignificanceTree,
    ParameterError,
    configure,
    metrics,
    read_table,
)
from rattus_dist.engines import base
from tests import campaigns
from tests.doses import tables
from tests.helpers import (
    FEATURES,
    FIXTURES,
    bits,
    ensemble,
    expects,
    fit,
    iceberg_table,
    mixed_table,
    shuffled,
    small_forest,
)
from tests.spark_support import HAS_SPARK, Spark, classic_session, connect_session

pytestmark = pytest.mark.spark
if HAS_SPARK:
    from pyspark.errors import PySparkException
    from pyspark.ml import Pipeline, PipelineModel
    from pyspark.ml.feature import StringIndexer, VectorAssembler
    from pyspark.ml.linalg import Vectors
    from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

    from rattus_dist.spark import (
        DoseResponse,
        DoseResponseModel,
        QiniEvaluator,
        UpliftEnsemble,
        UpliftEnsembleModel,
        UpliftForest,
        UpliftForestModel,
        UpliftTree,
        UpliftTreeModel,
    )
    from rattus_dist.spark.engine import items, reading, sessions

COLUMNS = {"labelCol": "y", "treatmentCol": "arm"}
SMALL = {"nEstimators": 6, "maxDepth": 3, "seed": 1, **COLUMNS}


@pytest.fixture(
    scope="module", params=["classic", pytest.param("connect", marks=pytest.mark.connect)]
)
def engine(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    with (
        classic_session("local[2]", folder)
        if request.param == "classic"
        else connect_session(folder) as session
    ):
        yield Spark(session, tmp_path_factory.mktemp("tables"))


@expects("seldom or never given")
def test_a_stage_for_a_dose_gives_the_local_curves(engine, tmp_path):
    local = tables.fitted(frame := tables.dose_table(doses="chosen"), chosen=True)
    columns = {"featuresCols": tables.FEATURES, "labelCol": "y", "treatmentCol": "dose"}
    stage = DoseResponse(estimatePropensity=True, seed=1, interval=0.9, **columns)
    stage.fit(table := engine.table(frame)).save(str(tmp_path / "stage"))
    model = DoseResponseModel.load(str(tmp_path / "stage"))
    assert bits(model.toLocal()) == bits(local)
    found, own = engine.collect(model.transform(table)), local.predict_frame(frame, 0.9)
    assert_array_equal(found.iloc[:, frame.shape[1] :], own.iloc[:, frame.shape[1] :])
    assert found.columns[-1] == "prediction_supported_to"
    with pytest.raises(ParameterError, match="QiniEvaluator is for arms"):
        QiniEvaluator(labelCol="y", treatmentCol="dose").evaluate(model.transform(table))


@pytest.mark.parametrize("schedule", ["trees", "levels"])
def test_a_stage_fits_the_local_model_cached_or_staged(engine, schedule, tmp_path):
    frame = mixed_table(40_000)
    with configure(staging_dir=tmp_path if schedule == "levels" else None):
        model = UpliftForest(**SMALL, featuresCols=FEATURES, schedule=schedule).fit(
            engine.table(shuffled(frame))
        )
    assert bits(model.toLocal()) == bits(fit(small_forest(), frame))
    assert not list(tmp_path.iterdir())


@expects("have no estimate")
def test_plans_stay_short_while_parents_stay_on_the_executors(engine, monkeypatch):
    frame, lengths, shipped = mixed_table(), [], items.map_batches
    forest = small_forest(n_estimators=2, max_depth=7, min_samples_leaf=3, max_features=None)
    expected = bits(fit(forest.set_params(schedule="levels"), frame, id_col="id"))

    def measured(table, *others):
        with redirect_stdout(StringIO()) as plan:
            table.explain()
        lengths.append(len(plan.getvalue()))
        return shipped(table, *others)

    monkeypatch.setattr(base, "DRIVER_BYTES", 1000)
    monkeypatch.setattr(items, "map_batches", measured)
    assert bits(fit(forest, engine.table(frame), id_col="id")) == expected
    assert items.has_rdds(engine.session) != sessions.is_connect(engine.session)
    assert max(lengths) <= 1.2 * max(lengths[: len(lengths) // 2 + 1])


def test_hidden_settings_do_not_stop_a_read(engine, tmp_path, monkeypatch):
    def refuse(*_):
        raise PySparkException("CONFIG_NOT_AVAILABLE")

    frame, session = mixed_table(), SimpleNamespace(conf=SimpleNamespace(get=refuse))
    properties = iceberg_table(tmp_path, frame)[1]
    monkeypatch.setattr(reading, "active_session", lambda: engine.session)
    monkeypatch.setattr(reading, "setting_of", lambda _, key: sessions.setting_of(session, key))
    table = read_table("lake.shop.mail", "spark", format="iceberg", storage_options=properties)
    assert table.count() == len(frame)


def test_an_ensemble_stage_is_the_local_model_and_is_saved(engine, tmp_path):
    frame = mixed_table()
    table, local = engine.table(frame), fit(ensemble(), frame)
    model = UpliftEnsemble(**COLUMNS, seed=1, featuresCols=FEATURES).fit(table)
    model.save(str(tmp_path / "stage"))
    loaded = type(model).load(str(tmp_path / "stage"))
    assert bits(loaded.toLocal()) == bits(local)
    assert_array_equal(engine.collect(loaded.transform(table))["prediction"], local.predict(frame))


@pytest.mark.parametrize("kind", ["outcomes", "event", "received"])
def test_a_stage_takes_several_outcomes_censored_times_and_take_up(engine, kind, tmp_path):
    rows, y, roles, params = {
        "outcomes": (campaigns.campaign(2000), ["spend", "left"], {}, {"control": "none"}),
        "event": (campaigns.retention(2000), "days", {"event": "ended"}, {"horizon": 200}),
        "received": (campaigns.offers(2000), "y", {"received": "used"}, {}),
    }[kind]
    local = ensemble(**params).fit(rows, y, "arm", features=["x", "z"], **roles)
    columns = {f"{role}Col": column for role, column in roles.items()}
    columns["labelCols" if kind == "outcomes" else "labelCol"] = y
    stage = UpliftEnsemble(featuresCols=["x", "z"], treatmentCol="arm", seed=1, **columns, **params)
    stage.fit(table := engine.table(rows)).save(str(tmp_path / "stage"))
    model = UpliftEnsembleModel.load(str(tmp_path / "stage"))
    assert bits(model.toLocal()) == bits(local)
    found = engine.collect(model.transform(table)).filter(like="prediction")
    assert_array_equal(found, local.predict_frame(rows).filter(like="uplift"))


def test_params_are_the_estimators_own():
    for stage, estimator in (
        (UpliftEnsemble, HonestSignificanceEnsemble),
        (UpliftTree, HonestSignificanceTree),
        (UpliftForest, HonestSignificanceForest),
    ):
        own = {name.replace("_", "").lower() for name in inspect.signature(estimator).parameters}
        assert own - {param.name.lower() for param in stage().params} == {"njobs", "randomstate"}
    assert UpliftTree().setMaxDepth(2).copy().getMaxDepth() == 2
    assert UpliftForest.recommended(seed=3).getTreesPerBag() > 1
    with pytest.raises(ParameterError, match="maxDepth must be"):
        UpliftTree(maxDepth=-1)
    with pytest.raises(ParameterError, match="no Param 'max_depth'"):
        UpliftTree(max_depth=1)


def test_a_pipeline_with_vectors_saves_and_loads(engine, tmp_path):
    frame, names = mixed_table(), ["x", "count", "gappy"]
    table, path = engine.table(frame), str(tmp_path / "pipeline")
    assembler = VectorAssembler(inputCols=names, outputCol="features", handleInvalid="keep")
    pipeline = Pipeline(
        stages=[
            assembler,
            UpliftForest(**SMALL, treesPerBag=2, interval=0.9, intervalKind="little_bags"),
        ]
    )
    pipeline.save(path)
    Pipeline.load(path).fit(table).write().overwrite().save(path)
    scored = engine.collect(PipelineModel.load(path).transform(table).drop("features"))
    expected = fit(small_forest(trees_per_bag=2), frame, features=names).predict_frame(
        frame, 0.9, kind="little_bags"
    )
    assert_array_equal(scored.filter(like="prediction"), expected.filter(like="uplift"))


def test_sparse_and_dense_vectors_equal_plain_columns(engine):
    frame = mixed_table(1000)
    X = np.column_stack([frame.x * frame.flag, frame["count"]])
    vectors = [
        Vectors.dense(row)
        if i % 2
        else Vectors.sparse(2, {j: one for j, one in enumerate(row) if one})
        for i, row in enumerate(X)
    ]
    rows = list(zip(range(1000), vectors, frame.y.tolist(), frame.arm.tolist()))
    table = engine.session.createDataFrame(rows, ["id", "features", "y", "arm"])
    local = HonestSignificanceTree(3, random_state=0).fit(X, frame.y, frame.arm)
    for model in (UpliftTree(maxDepth=3, **COLUMNS).fit(table), UpliftTreeModel.fromLocal(local)):
        scored = engine.collect(model.transform(table))
        assert_array_equal(scored["prediction"], local.predict(X))
        assert scored["features"].tolist() == vectors
    ragged = engine.session.createDataFrame(
        [*rows, (0, Vectors.dense([1.0]), 0.0, 0)], table.schema
    )
    with pytest.raises(DataError, match="different sizes, 2 and 1"):
        UpliftTree(**COLUMNS).fit(ragged)


def test_a_vectors_names_and_categories_and_an_array_are_features(engine):
    frame = mixed_table().fillna({"colour": "none"})
    indexer = StringIndexer(inputCol="colour", outputCol="shade").fit(table := engine.table(frame))
    table = VectorAssembler(inputCols=["x", "count", "shade"], outputCol="features").transform(
        indexer.transform(table)
    )
    rows, names = frame.assign(shade=frame.colour), ["x", "count", "shade"]
    local = fit(small_forest(categorical_features=["count"]), rows, features=names, id_col="id")
    model = UpliftForest(**SMALL, idCol="id", categoricalFeatures=["features[1]"]).fit(table)
    assert bits(model.toLocal()) == bits(local)
    assert_array_equal(engine.collect(local.predict_frame(table))["uplift"], local.predict(rows))

    arrays = table.selectExpr("id", "y", "arm", "array(x, gappy) AS v", "array(colour) AS w")
    found = fit(small_forest(), arrays, features=["v", "w"], id_col="id")
    renamed = frame.rename(columns={"x": "v[0]", "gappy": "v[1]", "colour": "w[0]"})
    assert bits(found) == bits(
        fit(small_forest(), renamed, features=["v[0]", "v[1]", "w[0]"], id_col="id")
    )


@expects("chance of some arm", "whose propensity is")
def test_the_evaluator_uses_an_estimated_propensity(engine):
    frame = mixed_table()
    frame["arm"] = 1 * (frame.x + np.random.default_rng(1).logistic(size=3000) > 0)
    local = fit(small_forest(estimate_propensity=True), frame)
    scored = UpliftForestModel.fromLocal(local).transform(engine.table(frame))
    estimated = {"propensity": local.predict_propensity(frame), "propensity_trim": 0.05}
    expected = metrics.qini_auc_score(frame.y, local.predict(frame), frame.arm, **estimated)
    assert QiniEvaluator(**COLUMNS).evaluate(scored) == expected


def test_a_bare_model_converts_saves_and_is_evaluated(engine, tmp_path):
    frame, path = mixed_table(arms=3), str(tmp_path / "model")
    local = fit(small_forest(trees_per_bag=2), frame)
    model = UpliftForestModel.fromLocal(local, interval=0.9, intervalKind="monte_carlo")
    model.save(path)
    with pytest.raises(Exception, match="already exists"):
        model.save(path)
    model.setPredictionCol("lift").write().overwrite().save(path)
    loaded = UpliftForestModel.load(path)
    assert (loaded.uid, loaded.getNEstimators(), bits(loaded.toLocal())) == (
        model.uid,
        6,
        bits(local),
    )
    QiniEvaluator(predictionCol="lift", **COLUMNS).save(path + "-evaluator")
    found = QiniEvaluator.load(path + "-evaluator").evaluate(loaded.transform(engine.table(frame)))
    assert found == metrics.qini_auc_score(frame.y, local.predict(frame), frame.arm).mean()


def test_a_saved_stage_of_format_1_opens(engine):
    """PySpark 3.5 wrote the fixture, which is never rewritten."""
    stage = UpliftForestModel.load(str(FIXTURES / "stage-v1"))
    rows = pd.read_json(FIXTURES / "scored-v1.json", precise_float=True)
    table = engine.table(rows[stage.getFeaturesCols()].assign(id=range(len(rows))))
    scored = engine.collect(stage.transform(table)).filter(regex="lift.*(lower|upper)")
    assert_allclose(scored, rows["forest_bounds"].tolist(), 1e-12)


def test_cross_validation_prefers_a_tree_to_a_constant(engine):
    tree = UpliftTree(featuresCols=FEATURES, idCol="id", **COLUMNS)
    grid = ParamGridBuilder().addGrid(tree.maxDepth, [0, 2]).build()
    search = CrossValidator(
        estimator=tree,
        estimatorParamMaps=grid,
        evaluator=QiniEvaluator(**COLUMNS),
        numFolds=2,
        seed=0,
    )
    found = search.fit(engine.table(mixed_table(), 2))
    assert found.bestModel.getMaxDepth() == 2
    assert found.avgMetrics[0] == pytest.approx(0)


def test_a_forests_stage_from_before_intervals_had_kinds_keeps_its_own(engine, tmp_path):
    frame = mixed_table(600)
    local = fit(small_forest(), frame)
    stage = UpliftForestModel.fromLocal(local, interval=0.9)
    with pytest.raises(ParameterError, match="name its kind"):
        stage.transform(engine.table(frame))
    del stage._defaultParamMap[stage.intervalKind]
    stage.save(str(tmp_path / "stage"))
    scored = engine.collect(
        UpliftForestModel.load(str(tmp_path / "stage")).transform(engine.table(frame))
    )
    assert_array_equal(
        scored["prediction_lower"], local.predict_interval(frame, kind="monte_carlo")[:, 0]
    )
