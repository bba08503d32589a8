"""Other forests at the workload's settings. Each function fits one and gives its predictor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.workload import FEATURES

Predictor = Callable[[Any], Any]


def econml(X: Any, y: Any, w: Any) -> Predictor:
    from econml.grf import CausalForest

    # Without inference it takes exactly 50 trees; with it, they must come in fours.
    model = CausalForest(
        50,
        max_depth=6,
        max_features="sqrt",
        min_samples_leaf=20,
        inference=False,
        subforest_size=2,
        n_jobs=2,
        random_state=0,
    )
    return model.fit(X, w, y).predict


def ydf(X: Any, y: Any, w: Any) -> Predictor:
    import ydf

    def table(X: Any) -> dict[str, Any]:
        return dict(zip(FEATURES, np.asarray(X, np.float32).T))

    learner = ydf.RandomForestLearner(
        label="y",
        uplift_treatment="w",
        task=ydf.Task.CATEGORICAL_UPLIFT,
        num_trees=50,
        max_depth=7,  # It counts the root too.
        num_candidate_attributes=3,
        compute_oob_performances=False,
        num_threads=2,
    )
    model = learner.train(table(X) | {"y": y.astype(int), "w": w.astype(int)}, verbose=0)
    return lambda X: model.predict(table(X))


def rattus(X: Any, y: Any, w: Any) -> Predictor:
    from rattus import HonestSignificanceForest

    settings = {
        "max_depth": 6,
        "alpha": 1.0,
        "min_samples_leaf": 20,
        "min_samples_leaf_est": 5,
        "use_welch": False,
    }
    return (
        HonestSignificanceForest(50, bootstrap=True, n_jobs=2, random_state=0, **settings)
        .fit(X, y, w)
        .predict
    )


def causalml(X: Any, y: Any, w: Any) -> Predictor:
    from causalml.inference.tree import UpliftRandomForestClassifier

    model = UpliftRandomForestClassifier(
        control_name="0", n_estimators=50, max_depth=6, max_features=3, n_jobs=2, random_state=0
    )
    model.fit(X=X, treatment=w.astype(str), y=y)
    return model.predict


def lightgbm(X: Any, y: Any, w: Any) -> Predictor:
    import lightgbm

    settings = {
        "boosting_type": "rf",
        "bagging_fraction": 0.5,
        "bagging_freq": 1,
        "feature_fraction_bynode": 0.25,
        "max_depth": 6,
        "num_leaves": 64,
        "num_threads": 2,
        "verbose": -1,
    }
    model = lightgbm.train(settings, lightgbm.Dataset(X, y * (4.0 * w - 2)), 50)
    return lambda X: model.predict(X, num_threads=2)


def mllib(table: Any) -> Predictor:
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import RandomForestRegressor

    assembler = VectorAssembler(inputCols=FEATURES, outputCol="features")
    regressor = RandomForestRegressor(
        numTrees=50, maxDepth=6, featureSubsetStrategy="3", subsamplingRate=0.5, seed=0
    )
    model = regressor.fit(
        assembler.transform(table.selectExpr(*FEATURES, "y * (4d * w - 2) AS label"))
    )

    def predict(X: Any) -> Any:
        rows = table.sparkSession.createDataFrame(
            pd.DataFrame(X, columns=FEATURES).to_numpy().tolist(), FEATURES
        )
        return [
            row.prediction
            for row in model.transform(assembler.transform(rows)).select("prediction").collect()
        ]

    return predict
