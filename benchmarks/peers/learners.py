"""The ensemble's peers. Each function fits one, and gives its predictor of (rows, treated arms)."""

import os
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.uniform import Array

Predictor = Callable[[pd.DataFrame], Array]


def _held_fifth(n_rows: int) -> Array:
    return np.random.default_rng(0).random(n_rows) < 0.2


def _boosted(X: pd.DataFrame, y: Array, weight: Array | None = None, leaves: int = 31) -> Any:
    """LightGBM at its default rate of 0.1, stopped early on a fifth of the rows."""
    import lightgbm

    settings = {
        "objective": "binary" if np.isin(y, (0, 1)).all() else "regression",
        "num_leaves": leaves,
        "verbose": -1,
    }
    rows = lightgbm.Dataset(X, y, weight=weight, params=settings)
    is_held = _held_fifth(len(y))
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


def _cross_fitted(fit: Callable[..., Any], X: pd.DataFrame, y: Array) -> Array:
    is_first, expected = np.random.default_rng(1).random(len(y)) < 0.5, np.empty(len(y))
    for fold in (is_first, ~is_first):
        expected[~fold] = fit(X[fold], y[fold])(X[~fold])
    return expected


def aipw(X: pd.DataFrame, y: Array, treated: Array) -> tuple[float, float]:
    """The average effect and its standard error, from LightGBM nuisances in two folds."""
    is_first, scores = np.random.default_rng(1).random(len(y)) < 0.5, np.empty(len(y))
    for fold in (is_first, ~is_first):
        chance = _boosted(X[~fold], treated[~fold])(X[fold]).clip(0.05, 0.95)
        by_arm = (~fold & (treated == arm) for arm in (0, 1))
        without, given = (_boosted(X[rows], y[rows])(X[fold]) for rows in by_arm)
        gaps = np.where(
            treated[fold], (y[fold] - given) / chance, (without - y[fold]) / (1 - chance)
        )
        scores[fold] = given - without + gaps
    return scores.mean(), scores.std() / np.sqrt(len(y))


def _r_learner(
    last_stage: Callable[[pd.DataFrame, Array, Array], Any],
    X: pd.DataFrame,
    y: Array,
    arm: Array,
    estimates_propensity: bool = False,
    first_stage: Callable[..., Any] = _boosted,
) -> Predictor:
    """The nuisances are cross-fitted in two folds."""

    def fit(X: pd.DataFrame, y: Array, treated: Array) -> Any:
        propensity = treated.mean()
        if estimates_propensity:
            propensity = _cross_fitted(first_stage, X, treated).clip(0.01, 0.99)
        centred = treated - propensity
        return last_stage(X, (y - _cross_fitted(first_stage, X, y)) / centred, centred**2)

    return _per_arm(fit, X, y, arm)


def _choosing(X: pd.DataFrame, y: Array, weight: Array | None = None) -> Any:
    """LightGBM with 6 or 31 leaves, with or without long categories: the best on held-out rows."""
    long = [name for name in X.select_dtypes("category") if X[name].nunique() > 100]
    is_held, fits = _held_fifth(len(y)), []
    for leaves, dropped in product((6, 31), [[], long][: 1 + bool(long)]):
        predict = _boosted(X.drop(columns=dropped), y, weight, leaves)
        errors = (predict(X[is_held].drop(columns=dropped)) - y[is_held]) ** 2
        loss = np.average(errors, weights=None if weight is None else weight[is_held])
        fits.append((loss, predict, dropped))
    _, predict, dropped = min(fits, key=lambda one: one[0])
    return lambda X: predict(X.drop(columns=dropped))


def _as_text(X: pd.DataFrame) -> pd.DataFrame:
    names = X.select_dtypes("category").columns
    return X.assign(**{name: X[name].astype(object).fillna("").astype(str) for name in names})


def _catboost(X: pd.DataFrame, y: Array, weight: Array) -> Any:
    """At its defaults, stopped early on a fifth of the rows."""
    from catboost import CatBoostRegressor, Pool

    names, is_held = list(X.select_dtypes("category")), _held_fifth(len(y))
    growing, held = (
        Pool(_as_text(X[rows]), y[rows], names, weight=weight[rows]) for rows in (~is_held, is_held)
    )
    model = CatBoostRegressor(verbose=0, early_stopping_rounds=30, allow_writing_files=False)
    model.fit(growing, eval_set=held)
    return lambda X: model.predict(_as_text(X))


def _ebm(X: pd.DataFrame, y: Array, weight: Array) -> Any:
    """InterpretML's explainable boosting machine, with 4 bags and otherwise at its defaults."""
    from interpret.glassbox import ExplainableBoostingRegressor

    return ExplainableBoostingRegressor(outer_bags=4, n_jobs=1).fit(X, y, weight).predict


def _constant(X: pd.DataFrame, y: Array, weight: Array) -> Any:
    return lambda X: np.full(len(X), np.average(y, weights=weight))


r_learner = partial(_r_learner, partial(_boosted, leaves=8))
careful_r_learner = partial(_r_learner, _choosing, first_stage=_choosing)
catboost_r_learner = partial(_r_learner, _catboost, first_stage=_choosing)
ebm_r_learner = partial(_r_learner, _ebm, first_stage=_choosing)
constant_effect = partial(_r_learner, _constant, first_stage=_choosing)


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


CurvePredictor = Callable[[pd.DataFrame, Array], Array]
"""Gives (rows, doses): the effects against the first of some doses."""


def dose_s_learner(X: pd.DataFrame, y: Array, dose: Array) -> CurvePredictor:
    model = _choosing(X.assign(dose=dose), y)

    def predict(X: pd.DataFrame, doses: Array) -> Array:
        means = np.column_stack([model(X.assign(dose=one)) for one in doses])
        return means - means[:, :1]

    return predict


def dose_forest_dml(X: pd.DataFrame, y: Array, dose: Array) -> CurvePredictor:
    """EconML's, with a quadratic spline of three columns, and LightGBM for the nuisances.

    A leaf has at least 50 rows, as the default of 5 gives errors several times as large. A tree
    sees at most 50,000 rows, and long categories are given as their levels' numbers.
    """
    from econml.dml import CausalForestDML
    from lightgbm import LGBMRegressor
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.preprocessing import SplineTransformer

    def columns(X: pd.DataFrame) -> Array:
        long = [name for name in X.select_dtypes("category") if len(X[name].cat.categories) > 20]
        return _as_numbers(X.assign(**{name: X[name].cat.codes for name in long}))

    first = LGBMRegressor(min_child_samples=100, learning_rate=0.07, verbose=-1)
    model = CausalForestDML(
        model_y=first,
        model_t=MultiOutputRegressor(first),
        treatment_featurizer=SplineTransformer(n_knots=3, degree=2, include_bias=False),
        min_samples_leaf=50,
        max_samples=min(0.45, 50_000 / len(y)),
        random_state=0,
    )
    model.fit(y, dose[:, None], X=columns(X))

    def predict(X: pd.DataFrame, doses: Array) -> Array:
        basis = model.transformer.transform(doses[:, None])
        return model.const_marginal_effect(columns(X)) @ (basis - basis[0]).T

    return predict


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


def dr_policy_tree(
    X: pd.DataFrame, y: Array, arm: Array, is_randomised: bool, **options: Any
) -> Predictor:
    """EconML's, of depth 2, with each category's commonest levels. Take any cost off `y`."""
    from econml.policy import DRPolicyTree
    from lightgbm import LGBMClassifier, LGBMRegressor

    labels = X.select_dtypes(exclude=["number", "bool"])
    kinds = {
        name: pd.CategoricalDtype(one.value_counts().index[:32].tolist())
        for name, one in labels.items()
    }
    propensity = (
        {"n_estimators": 40, "num_leaves": 8}
        if is_randomised
        else {"n_estimators": 200, "learning_rate": 0.05}
    )
    model = DRPolicyTree(
        model_regression=LGBMRegressor(n_estimators=200, learning_rate=0.05, verbose=-1),
        model_propensity=LGBMClassifier(**propensity, verbose=-1),
        min_propensity=0.05,
        cv=5,
        max_depth=2,
        min_samples_leaf=50,
        random_state=0,
        **options,
    )
    model.fit(y, arm, X=_as_numbers(X.astype(kinds)))
    return lambda rows: model.predict(_as_numbers(rows.astype(kinds)))
