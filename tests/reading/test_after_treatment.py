"""Columns that were recorded after the treatment, and training rows under another outcome."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from rattus_dist import DataError, HonestSignificanceTree, RattusWarning, load, metrics
from tests.helpers import ensemble, small_forest


def campaign(seed=0, n=20_000):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": random.normal(size=n), "arm": random.integers(0, 2, n)})
    rows["visit"] = 1 * (random.random(n) < 0.2 + 0.1 * rows.arm)
    rows["bought"] = rows.visit * (random.random(n) < 0.1)
    return rows.assign(spend=(rows.bought * random.lognormal(3, 1, n)).round(2))


def fitted(rows, outcome, model=None, **columns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RattusWarning)
        model = (model or HonestSignificanceTree(1)).fit(rows, outcome, "arm", **columns)
    return list(model.feature_names_in_), " ".join(str(one.message) for one in caught)


LEAKS = {
    "an amount": ("bought", lambda rows: rows.spend),
    "with refunds": ("bought", lambda rows: rows.spend * np.sign(rows.age + 0.5)),
    "missing without a purchase": ("bought", lambda rows: rows.age.where(rows.bought > 0)),
    "an order's number": ("bought", lambda rows: ("#" + rows.age.map(str)).where(rows.bought > 0)),
    "a basket": ("bought", lambda rows: np.where(rows.bought, rows.age > 0, "none").astype(str)),
    "a few mistakes": ("bought", lambda rows: rows.bought + (rows.age > 3)),
    "the purchase": ("spend", lambda rows: rows.bought),
    "with tax": ("age", lambda rows: 1.2 * rows.age),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_feature_that_gives_away_the_outcome_is_left_out_or_named(leak):
    (outcome, column), rows = LEAKS[leak], campaign()
    rows = rows[["arm", outcome]].assign(x=campaign(1).age, leak=column(rows))
    features, said = fitted(rows, outcome)
    assert features == ["x"] and "'leak' gives away the outcome" in said
    features, said = fitted(rows, outcome, features=["x", "leak"])
    assert features == ["x", "leak"] and "'leak' all but determines the outcome" in said


def test_a_likely_leak_is_named_and_a_strong_predictor_is_not():
    rows, noise = campaign(), campaign(1).age
    rows = rows[["arm", "bought"]].assign(
        most=rows.spend * (noise < 1.7), risk=2 * rows.bought + noise, id=noise.map(str)
    )
    with pytest.raises(DataError, match="column 'most' all but determines"):
        fitted(rows, "bought")
    features, said = fitted(rows, "bought", features=["most", "risk"])
    assert (len(features), re.findall(r"'(\w+)' all but", said)) == (2, ["most"])
    rows = rows[["arm"]].assign(before=noise, y=noise + rows.arm / 10 + campaign(2).age / 10)
    assert "determines" not in fitted(rows, "y")[1]


def test_a_feature_that_differs_by_arm_has_both_causes_named_also_with_a_propensity():
    rows = campaign().drop(columns="spend")
    with pytest.raises(DataError, match=r"with 'visit'.*recorded after the treatment.*if before"):
        fitted(rows, "bought", ensemble())
    said = fitted(rows, "bought", ensemble(estimate_propensity=True))[1]
    assert "some values of 'visit'. If that was recorded after the treatment" in said


@pytest.mark.parametrize(("own", "other"), [("visit", "spend"), ("spend", "visit")])
def test_training_rows_are_recognised_under_another_outcome(own, other):
    rows, new, file = campaign(0, 5000), campaign(1, 5000), io.BytesIO()
    small_forest().fit(rows, own, "arm", features=["age"]).save(file)
    model = load(io.BytesIO(file.getvalue()))
    tables = [rows, rows[:4000], pd.concat([rows, new]), new, new.assign(age=rows.age)]
    for y in (lambda _: other, lambda table: table[other].to_numpy()):
        found = [metrics.evaluate(model, one.drop(columns=own), y(one)) for one in tables]
        assert [one.training_share for one in found] == pytest.approx([1, 1, 0.5, 0, 0], abs=0.2)


def test_so_is_a_whole_table_whose_rows_all_have_equals():
    rows, new = (campaign(seed).assign(age=lambda one: one.age > 0) for seed in (0, 1))
    model = small_forest().fit(rows, "visit", "arm", features=["age"])
    assert [metrics.evaluate(model, one, "spend").training_share for one in (rows, new)] == [1, 0]


def test_a_feature_that_only_tells_a_few_zeros_from_the_amounts_is_kept():
    random, n = np.random.default_rng(0), 8000
    accounts = random.poisson(3.5, n)
    rows = pd.DataFrame({"arm": random.integers(0, 2, n), "accounts": accounts})
    rows["balance"] = accounts * random.lognormal(0, 1, n)
    features, said = fitted(rows, "balance")
    assert features == ["accounts"] and "determines" not in said and "gives away" not in said
