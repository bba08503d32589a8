"""The ensemble's peers. Each function fits one, and gives its predictor of (rows, treated arms)."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.uniform import Array

Predictor = Callable[[pd.DataFrame], Array]


def _boosted(X: pd.DataFrame, y: Array, weight: Array | None = None, leaves: int = 31) -> Any:
    """LightGBM at its default rate of 0.1, stopped early on a fifth of the rows."""
    import lightgbm

    settings = {
        "objective": "binary" if np.isin(y, (0, 1)).all() else "regression",
        "num_leaves": leaves,
        "verbose": -1,
    }
    rows = lightgbm.Dataset(X, y, weight=weight, params=settings)
    is_held = np.random.default_rng(0).random(len(y)) < 0.2
    growing, held = (rows.subset(np.flatnonzero(part)) for part in (~is_held, is_held))
    stop = lightgbm.early_stopping(20, verbose=False)
    model = lightgbm.train(settings, growing, 2000, [held], callbacks=[stop])
    return model.predict


def _per_arm(fit: Callable[..., Any], X: pd.DataFrame, y: Array, arm: Array) -> Predictor:
    if arm.max() == 1:
        fitted = [fit(X, y, arm)]
    else:
        pairs = (np.isin(arm, (0, k)) for k in range(1, arm.max() + 1))
        fitted = [fit(X[rows], y[rows], 1 * (arm[rows] > 0)) for rows in pairs]
    return lambda X: np.column_stack([predict(X) for predict in fitted])


def _cross_fitted(X: pd.DataFrame, y: Array) -> Array:
    is_first, expected = np.random.default_rng(1).random(len(y)) < 0.5, np.empty(len(y))
    for fold in (is_first, ~is_first):
        expected[~fold] = _boosted(X[fold], y[fold])(X[~fold])
    return expected


def r_learner(
    X: pd.DataFrame, y: Array, arm: Array, estimates_propensity: bool = False
) -> Predictor:
    """The outcome is cross-fitted in two folds, and the effect's trees have 8 leaves."""

    def fit(X: pd.DataFrame, y: Array, treated: Array) -> Any:
        chance = (
            _cross_fitted(X, treated).clip(0.01, 0.99) if estimates_propensity else treated.mean()
        )
        centred = treated - chance
        return _boosted(X, (y - _cross_fitted(X, y)) / centred, centred**2, leaves=8)

    return _per_arm(fit, X, y, arm)


def s_learner(X: pd.DataFrame, y: Array, arm: Array) -> Predictor:
    model = _boosted(X.assign(arm=arm), y)

    def predict(X: pd.DataFrame) -> Array:
        means = np.column_stack([model(X.assign(arm=k)) for k in range(arm.max() + 1)])
        return means[:, 1:] - means[:, :1]

    return predict


def _as_numbers(X: pd.DataFrame) -> Array:
    """Flags for the levels, and for missing values a number below all others."""
    return pd.get_dummies(X).fillna(-9).to_numpy(np.float32)


def causal_forest_dml(X: pd.DataFrame, y: Array, arm: Array) -> Predictor:
    """EconML's, at its defaults, with LightGBM for the outcome and the propensity."""
    from econml.dml import CausalForestDML
    from lightgbm import LGBMClassifier, LGBMRegressor

    first = {"model_y": LGBMRegressor(verbose=-1), "model_t": LGBMClassifier(verbose=-1)}
    model = CausalForestDML(**first, discrete_treatment=True, random_state=0)
    model.fit(y, arm, X=_as_numbers(X))
    return lambda X: model.const_marginal_effect(_as_numbers(X)).reshape(len(X), -1)


def utboost(X: pd.DataFrame, y: Array, arm: Array) -> Predictor:
    from utboost import UTBClassifier, UTBRegressor

    def fit(X: pd.DataFrame, y: Array, treated: Array) -> Any:
        kind = UTBClassifier if np.isin(y, (0, 1)).all() else UTBRegressor
        model = kind(n_threads=int(os.environ.get("OMP_NUM_THREADS", 2)))
        model.fit(_as_numbers(X), treated.astype(np.int32), y.astype(np.float32))
        return lambda X: np.diff(model.predict(_as_numbers(X)))[:, 0]

    return _per_arm(fit, X, y, arm)


def bcf(X: pd.DataFrame, y: Array, arm: Array, estimates_propensity: bool = False) -> Predictor:
    """stochtree's Bayesian causal forest, at its defaults, with the true propensity or its own."""
    from stochtree import BCFModel

    def fit(X: pd.DataFrame, y: Array, treated: Array) -> Any:
        def columns(X: pd.DataFrame, arms: Array) -> tuple[Array, Array, Array | None]:
            chance = None if estimates_propensity else np.full(len(X), treated.mean())
            return _as_numbers(X).astype(float), arms.astype(float), chance

        model, settings = BCFModel(), {"random_seed": 0, "num_threads": 1}
        settings |= {} if estimates_propensity else {"propensity_covariate": "none"}
        features, arms, chance = columns(X, treated)
        model.sample(features, arms, y.astype(float), chance, general_params=settings)
        return lambda X: model.predict(*columns(X, np.ones(len(X))), type="mean", terms="cate")

    return _per_arm(fit, X, y, arm)
