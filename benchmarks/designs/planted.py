"""Experiments planted in real tables, so that the effect is known but has a real shape.

One real column is the outcome without treatment. A second is hidden, and a learner predicts its
ranks from the features. That prediction is the effect, scaled to a quarter of the outcome's spread.
No table is in both TUNING and REPORTED.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from joblib import Memory
from scipy.special import expit, logit
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.impute import SimpleImputer
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, QuantileTransformer

from benchmarks.designs.real_tables import TABLES
from benchmarks.designs.uniform import Array

Learner = Literal["boosting", "network", "forest"]
_cached = Memory(Path(tempfile.gettempdir(), "rattus-dist-benchmarks"), verbose=0).cache


def _learnt(learner: Learner, X: pd.DataFrame, y: Array) -> Array:
    if learner == "boosting":
        import lightgbm

        return lightgbm.LGBMRegressor(verbose=-1, random_state=0).fit(X, y).predict(X)
    numbers = make_pipeline(
        QuantileTransformer(output_distribution="normal", random_state=0),
        SimpleImputer(add_indicator=True),
    )
    flags = OneHotEncoder(max_categories=100, sparse_output=False)
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")), remainder=flags
    )
    matrix = columns.fit_transform(X).astype(np.float32).clip(-3, 3)
    model: Any = ExtraTreesRegressor(30, min_samples_leaf=30, max_features=0.3, random_state=0)
    if learner == "network":
        model = MLPRegressor(hidden_layer_sizes=(64, 32), max_iter=12, random_state=0)
    return model.fit(matrix, y).predict(matrix)


def standard(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def _numbers(column: pd.Series) -> Array:
    return (column.cat.codes if column.dtype == "category" else column).to_numpy(float)


@_cached
def _surfaces(
    table: str, outcome: str, hidden: str, learner: Learner, most_rows: int
) -> tuple[pd.DataFrame, Array, Array, Array]:
    """The features, the outcome, its prediction, and the effect's shape."""
    rows = TABLES[table]().dropna(subset=[outcome, hidden])
    rows = rows.sample(min(len(rows), most_rows), random_state=0).reset_index(drop=True)
    X, y = rows.drop(columns=[outcome, hidden]), _numbers(rows[outcome])
    ranks = standard(pd.Series(_numbers(rows[hidden])).rank().to_numpy())
    return X, y, _learnt("boosting", X, y), standard(_learnt(learner, X, ranks).astype(float))


@dataclass(frozen=True)
class Planted:
    table: str
    outcome: str
    hidden: str
    learner: Learner
    kind: Literal["added", "odds", "confounded"] = "added"
    """With "odds" a 0/1 outcome is drawn from its learnt rate, and the effect multiplies its odds.
    With "confounded" the arm follows the expected outcome and the effect."""
    most_rows: int = 10**6

    def surfaces(self) -> tuple[pd.DataFrame, Array, Array, Array]:
        return _surfaces(self.table, self.outcome, self.hidden, self.learner, self.most_rows)

    def sample(self, seed: int) -> tuple[pd.DataFrame, Array, Array, Array]:
        """All rows: the features, the outcome, the arm and the true effect."""
        X, y, expected, shape = self.surfaces()
        random, log_odds = np.random.default_rng([seed, 23]), np.zeros(len(y))
        if self.kind == "confounded":
            log_odds = 0.6 * standard(pd.Series(expected).rank().to_numpy()) + 0.4 * shape
        arm = 1 * (random.random(len(y)) < expit(log_odds).clip(0.1, 0.9))
        if self.kind == "odds":
            rate = expected.clip(0.01, 0.99)
            effect = expit(logit(rate) + 0.3 + 0.5 * shape) - rate
            return X, 1.0 * (random.random(len(y)) < rate + arm * effect), arm, effect
        effect = 0.1 + 0.25 * shape
        return X, y / y.std() + arm * effect, arm, effect


def _named(*designs: Planted) -> dict[str, Planted]:
    return {f"{one.table}: {one.outcome}": one for one in designs}


TUNING = _named(
    Planted("Adult", "age", "hours_per_week", "boosting"),
    Planted("Adult", "income", "education_num", "network", "odds"),
    Planted("Flights", "arr_delay", "dep_delay", "boosting"),
    Planted("Flights", "dep_delay", "air_time", "network", "confounded", 80_000),
    Planted("Diamonds", "price", "depth", "forest"),
    Planted("Diamonds", "table", "price", "network"),
    Planted("Wages", "realrinc", "childs", "network"),
    Planted("Wages", "age", "realrinc", "boosting", "confounded"),
)
REPORTED = _named(
    Planted("Bank", "duration", "housing", "boosting"),
    Planted("Bank", "y", "balance", "network", "odds"),
    Planted("Orange juice", "logmove", "profit", "boosting"),
    Planted("Orange juice", "profit", "logmove", "network", "confounded"),
    Planted("Voters", "age", "ideo", "forest"),
    Planted("Voters", "votetrump", "famincr", "boosting", "odds"),
    Planted("Counties", "murdrate", "rpcpersinc", "network"),
    Planted("Counties", "rpcunemins", "percblack", "boosting", "confounded"),
)
