"""Categories with more levels than a byte has codes."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from rattus_dist import RattusWarning, load, metrics
from rattus_dist.models.holder import file_of
from rattus_dist.reading import long_categories
from rattus_dist.regression.target_encoding import intercept_variance
from tests.helpers import (
    STORE_FEATURES,
    as_if_large,
    bits,
    ensemble,
    expects,
    fit,
    rmse,
    shuffled,
    small_forest,
    stores_table,
)


@pytest.fixture(scope="module")
def model():
    return fit(ensemble(), stores_table(30_000, n_stores=1000), features=STORE_FEATURES)


@expects("were not seen")
def test_each_level_gets_its_own_effect_and_interval(model):
    new = stores_table(5000, seed=1, n_stores=1000)
    assert rmse(model.predict(new), new.truth) < 0.45  # With the levels' variance known, 0.34.
    lower, upper = model.predict_interval(new).T
    assert 0.85 < new.truth.between(lower, upper).mean() < 0.98
    lower, upper = model.predict_interval(new.assign(store="unseen")).T
    assert new.truth.between(lower, upper).mean() > 0.85


def test_it_is_saved_explained_and_weighed(model):
    new, loaded = stores_table(5000, seed=1, n_stores=1000), load(io.BytesIO(file_of(model)))
    assert_array_equal(loaded.predict_interval(new), model.predict_interval(new))
    parts, of_store = loaded.explain(new), new.truth - 2.0 * (new.debt > new.income)
    assert_allclose(parts.sum(axis=1), model.predict(new), atol=1e-9)
    assert np.corrcoef(parts.store + parts.baseline, of_store)[0, 1] > 0.9
    assert metrics.importance(model, new).value["store"] == pytest.approx(0.88, abs=0.2)
    assert model.feature_importances_[0] > 0.3


@pytest.mark.parametrize("estimator", [ensemble, small_forest])
@expects("Trees tell apart")
def test_a_long_confounder_is_adjusted_for(estimator):
    random, n = np.random.default_rng(0), 30_000
    wealth = random.normal(size=1000)[store := random.integers(1000, size=n)]
    rows = pd.DataFrame({"store": store, "arm": 1 * (random.random(n) < special.expit(wealth))})
    rows["y"] = wealth + random.normal(size=n)
    model = estimator(estimate_propensity=True, categorical_features=["store"]).fit(
        rows, "y", "arm"
    )
    assert abs(model.average_effect().effect.item()) < 0.06  # The plain difference is 0.83.
    loaded = load(io.BytesIO(file_of(model)))
    assert np.corrcoef(loaded.predict_propensity(rows)[:, 1], wealth)[0, 1] > 0.85
    assert_allclose(loaded.explain(rows[:50]).sum(axis=1), model.predict(rows[:50]), atol=1e-9)
    assert np.isfinite(model.score(rows, "y", "arm"))


@pytest.mark.parametrize("is_large", [False, True])
def test_with_arms_weights_and_clusters_order_and_threads_do_not_matter(is_large, monkeypatch):
    if is_large:
        as_if_large(monkeypatch)
    frame = stores_table(12_000, arms=3)
    columns = {"features": STORE_FEATURES, "cluster": "household", "sample_weight": "weight"}
    one = fit(ensemble(n_jobs=1), frame, **columns)
    assert bits(fit(ensemble(n_jobs=3), shuffled(frame), **columns)) == bits(one)
    assert rmse(one.predict(frame), np.outer(frame.truth, [1, 2])) < 0.9


@pytest.mark.parametrize("estimator", [ensemble, small_forest])
@pytest.mark.parametrize("n_others", [0, 5])
@expects("There is no split", "digits are codes", "no chance of some arm", "have no estimate")
def test_a_confounder_with_too_few_rows_a_level_leaves_no_bias(estimator, n_others):
    random, n = np.random.default_rng(0), 12_000
    wealth = random.normal(size=3000)[store := random.integers(3000, size=n)]
    arm = 1 * (random.random(n) < special.expit(wealth))
    others = pd.DataFrame(random.normal(size=(n, n_others))).add_prefix("x")
    model, rows = estimator(estimate_propensity=True), others.assign(store=store.astype(str))
    model.fit(rows, wealth + others.sum(axis=1) + random.normal(size=n), arm)
    average = model.average_effect().iloc[0]
    assert abs(average.effect) < min(2 * average.se, 0.12)  # The encodings alone leave 0.25.


@pytest.mark.parametrize("n_stores", [100, 400])
def test_a_category_that_is_the_cluster_is_warned_of(n_stores):
    frame = stores_table(4000, n_stores=n_stores).assign(household=lambda rows: rows.store)
    with pytest.warns(RattusWarning, match="levels of 'store' each lie within one cluster"):
        fit(ensemble(), frame, features=STORE_FEATURES, cluster="household")


def test_merging_levels_is_never_silent(monkeypatch):
    with pytest.warns(RattusWarning, match="only the 254 commonest levels of 'store'"):
        fit(small_forest(), stores_table(), features=STORE_FEATURES)
    monkeypatch.setattr(long_categories, "MAX_LEVELS", 300)
    with pytest.warns(RattusWarning, match="'store' has over 300 levels"):
        fit(ensemble(), stores_table(2000), features=STORE_FEATURES)


@pytest.mark.parametrize("variance", [0.0, 0.05, 1.0])
def test_the_levels_variance_is_recovered_whatever_the_noise(variance):
    random = np.random.default_rng(0)
    counts = random.poisson(random.lognormal(0.5, 1, (20_000, 1)), (20_000, 5)).astype(float)
    means = random.normal(0, variance**0.5, (len(counts), 1))
    sums = counts * means + 1.5 * np.sqrt(counts) * random.normal(size=counts.shape)
    assert intercept_variance(sums, counts) == pytest.approx(variance, 0.1, 0.002)


def test_the_levels_stay_when_projections_are_tried_in_the_place_of_the_baseline():
    random, n_rows = np.random.default_rng(0), 6000
    X = pd.DataFrame(random.normal(size=(n_rows, 2)), columns=["age", "spend"])
    level, shop = X.age + X.spend, random.integers(0, 300, n_rows)
    X["shop"] = np.char.add("s", shop.astype(str))
    arm, truth = random.integers(0, 2, n_rows), level / 2 + random.normal(0, 0.7, 300)[shop]
    y = 3 * level + (arm - 0.5) * truth + random.normal(size=n_rows)
    # A shop's 20 rows leave an error of 0.38 at best. Without the shops it is 0.7.
    assert rmse(ensemble().fit(X, y, arm).predict(X), truth) < 0.45
