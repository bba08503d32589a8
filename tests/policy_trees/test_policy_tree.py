"""The best short rule, against a search of every tree."""

import io
import pickle
import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from benchmarks.designs.questions import Campaign
from rattus_dist import (
    DataError,
    ModelFileError,
    ParameterError,
    Policy,
    PolicyTree,
    RattusWarning,
    load,
    make_campaign,
)
from tests.helpers import FIXTURES, ensemble, expects, fit, mixed_table, shuffled, small_forest

pytestmark = expects("whose propensity is")

POLICY, USED = Policy(40, 0.5), ["days_since_purchase", "emails_last_month", "channel", "age"]


def small_table(seed, arms, n=240):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "x": random.integers(0, 7, n),
            "gappy": np.where(random.random(n) < 0.2, np.nan, random.integers(0, 4, n)),
            "colour": random.choice(["red", "green", "blue", None], n),
            "arm": np.arange(n) % arms,
            "weight": random.integers(1, 4, n),
            "price": random.integers(1, 4, n) / 8,
        }
    )
    return rows.assign(y=random.normal(size=n) + (rows.arm == 1) * (rows.x - 3) / 4)


def every_side(rows):
    for name in ("x", "gappy"):
        for edge in range(-1, 7):
            yield from (rows[name] <= edge, (rows[name] <= edge) | rows[name].isna())
    colours = rows.colour.fillna("none")
    yield from (colours.isin(one) for k in (1, 2) for one in combinations(colours.unique(), k))


def textbook_gains(rows, costs, weight):
    """(arms, rows), by inverse weighting about the mean."""
    left = weight * (rows.y - np.average(rows.y, weights=weight))
    scores = [left * (rows.arm == k) / (weight @ (rows.arm == k)) for k in range(len(costs))]
    return np.array([weight.sum() * (one - scores[0]) for one in scores]) - costs * weight


def best_gain(rows, gains, costs, budget, least=10):
    masks = np.unique([one.to_numpy() for one in every_side(rows)], axis=0)

    def options(inside):
        """The gain and the cost of each way to treat these rows with at most one split."""
        found = [[(gains @ inside)[k], (costs @ inside)[k]] for k in range(len(gains))]
        for left, right in ((inside & one, inside & ~one) for one in masks):
            if min(left.sum(), right.sum()) >= least:
                pairs = product(zip(gains @ left, costs @ left), zip(gains @ right, costs @ right))
                found += [np.add(*pair) for pair in pairs]
        return np.array(found)

    roots = (one for one in masks if min(one.sum(), (~one).sum()) >= least)
    sums = (options(one)[:, None] + options(~one) for one in roots)
    return max(one[..., 0][one[..., 1] <= budget].max() for one in sums)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("arms", "cost", "budget", "weight"),
    [
        (2, 0.125, None, None),
        (3, {1: 0.25, 2: 0}, None, "weight"),
        (2, 0.125, 7.0, None),
        (3, {1: "price", 2: 0.125}, 12.0, "weight"),
    ],
)
@expects("There is no split")
def test_two_levels_equal_a_search_of_every_tree(seed, arms, cost, budget, weight):
    rows, features = small_table(seed, arms), ["x", "gappy", "colour"]
    model = fit(small_forest(), rows, features=features, sample_weight=weight)
    options = {"alpha": 1, "train_frac": 1, "min_samples_leaf": 10}
    rule = PolicyTree(Policy(1, cost, budget), **options).fit(model, rows)
    each = [0, *(cost.values() if arms > 2 else [cost])]
    costs = np.array([rows[one] if one == "price" else np.full(len(rows), one) for one in each])
    gains = textbook_gains(rows, costs, rows[weight].to_numpy() if weight else np.ones(len(rows)))
    chosen = rule.assign(rows).action, np.arange(len(rows))
    assert gains[chosen].sum() == pytest.approx(best_gain(rows, gains, costs, budget or np.inf))
    assert rule.leaf_table().cost.sum() == pytest.approx(costs[chosen].sum())
    assert costs[chosen].sum() <= (budget or np.inf)


@pytest.fixture(scope="module")
def campaign():
    rows = make_campaign(40_000)
    return ensemble(control="control").fit(rows, "bought", "group", features=USED), rows


@pytest.fixture(scope="module")
def rule(campaign):
    return PolicyTree(POLICY).fit(*campaign)


def true_gains(rule, rows):
    return (40 * rows.true_uplift - 0.5) * (rule.assign(rows).action == "email")


def test_it_finds_the_planted_rule_and_measures_it_on_other_rows(campaign, rule):
    new, leaves = make_campaign(50_000, 1), rule.leaf_table()
    best, (treated,) = (40 * new.true_uplift - 0.5).clip(0), leaves.query("gain != 0").itertuples()
    assert true_gains(rule, new).mean() > 0.95 * best.mean() and len(leaves) == 3
    assert all(name in treated.description for name in USED[:2])
    assert abs(treated.gain - best[best > 0].mean()) < 3 * treated.se
    assert (leaves.rows.sum(), treated.cost) == (40_000, 0.5 * treated.rows)
    kept = rule.gains_.loc["share kept"]
    assert kept.lower < 1 < kept.upper and f"keeps {kept.value:.0%}" in repr(rule)
    assert PolicyTree(POLICY).fit(campaign[0], shuffled(campaign[1])).leaf_table().equals(leaves)


def test_its_evaluation_is_that_of_its_actions(campaign, rule):
    model, new = campaign[0], make_campaign(20_000, 1)
    with warnings.catch_warnings(action="error"):
        found = rule.evaluate(new)
    assert_allclose(found[:2], POLICY.evaluate(model, rule.assign(new), action="action"))
    of_model = POLICY.evaluate(model, new).gain["no one"]
    assert found.gain["the model"] == pytest.approx(found.gain["no one"] - of_model)
    with pytest.raises(DataError, match="The rule was fitted on all of these rows"):
        rule.evaluate(campaign[1])


def test_a_budget_holds_on_the_table_and_a_dearer_table_is_refused(campaign):
    model, rows = campaign
    rule = PolicyTree(Policy(40, 0.5, budget=1500)).fit(model, rows)
    with warnings.catch_warnings(action="error"):
        assert 2500 < (rule.assign(rows).action == "email").sum() <= 3000
    best = rows.query("channel == 'app' and days_since_purchase <= 120").true_uplift.mean()
    assert true_gains(rule, rows).sum() > 0.9 * 3000 * (40 * best - 0.5)
    with pytest.raises(DataError, match="over the budget of 1,500"):
        rule.assign(make_campaign(80_000, 1))


def test_a_budget_may_divide_rows_that_all_pay():
    rows = mixed_table(6000).eval("y = arm + weight")
    model = fit(small_forest(), rows)
    assert len(PolicyTree(Policy(1, 0.1)).fit(model, rows).leaf_table()) == 1
    leaves = PolicyTree(Policy(1, 0.1, budget=200)).fit(model, rows).leaf_table()
    assert 180 < leaves.cost.sum() <= 200


@pytest.mark.parametrize("cluster", [None, "household"])
@expects("rows that were trimmed")
def test_noise_seldom_gives_a_split(cluster):
    model, n_split = fit(small_forest(), mixed_table(), cluster=cluster), 0
    for seed in range(25):
        rows, random = mixed_table(800, seed), np.random.default_rng(seed)
        rows["y"] = random.normal(size=800) * (random.random(800) < (0.1 if seed % 2 else 1))
        rows = pd.concat([rows] * 4) if cluster else rows
        n_split += len(PolicyTree().fit(model, rows).leaf_table()) > 1
    assert n_split <= 4


def test_deeper_trees_look_two_levels_ahead():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(0, 2, (8000, 5)), columns=[*"abcd", "arm"])
    pays = ((rows.a != rows.b) & (rows.c == 1)).to_numpy()
    rows["y"] = rows.arm * np.where(pays, 2, -0.5) + random.normal(size=len(rows))
    model = fit(small_forest(), rows, features=list("abcd"))
    assert_array_equal(PolicyTree(max_depth=4).fit(model, rows).assign(rows).action, pays)
    assert len(PolicyTree(max_depth=1).fit(model, rows).leaf_table()) == 2


@expects("digits are codes")
def test_noise_in_many_levels_does_not_hide_a_real_split():
    random, rows = np.random.default_rng(0), mixed_table(6000)
    rows["store"] = random.integers(0, 300, len(rows)).astype(str)
    rows["y"] = rows.arm * np.where(rows.flag, 0.18, -0.12) + random.normal(size=len(rows))
    rule = PolicyTree().fit(fit(ensemble(), rows, features=["store", "flag"]), rows)
    assert_array_equal(rule.assign(rows[["flag"]]).action, rows.flag)


@expects("chance of some arm", "rows that were trimmed")
def test_a_discount_with_an_estimated_propensity_weights_and_clusters():
    design = Campaign(30_000, "many chosen", "purchase", is_tangled=True)
    rows, values = design.table(0), {0: 40, 1: 25}
    model = fit(ensemble(estimate_propensity=True), rows, **design.roles)
    rule = PolicyTree(Policy(values, 0.1), alpha=1, max_depth=1).fit(model, rows)
    kept = rows[model.predict_propensity(rows).min(axis=1) >= 0.05]
    gains = (25 * kept.mean1 - 40 * kept.mean0 - 0.1) * rule.assign(kept).action
    found = rule.gains_.loc["rule"]
    assert abs(found.value - np.average(gains, weights=kept.weight)) < 3 * found.se
    assert rule.leaf_table().rows.sum() == len(rows)


def test_it_comes_back_from_a_file_and_from_a_pickle(rule):
    rule.save(file := io.BytesIO())
    new, content = make_campaign(3000, 1), file.getvalue()
    for found in (load(io.BytesIO(content)), pickle.loads(pickle.dumps(rule))):
        assert (repr(found), found.policy) == (repr(rule), POLICY)
        assert found.evaluate(new).equals(rule.evaluate(new))
    for damaged in (content[:-9], content.replace(b'"feature":', b'"feature":1', 1)):
        with pytest.raises(ModelFileError, match="checksum"):
            load(io.BytesIO(damaged))
    with pytest.raises(ModelFileError, match="holds a PolicyTree"):
        ensemble().load(io.BytesIO(content))


def test_a_rule_of_format_1_gives_its_actions():
    rule = load(FIXTURES / "rule-v1.rattus")
    rows = pd.DataFrame({"days_since_purchase": [30, 300, 30], "emails_last_month": [1, 1, 9]})
    assert rule.assign(rows).action.tolist() == ["email", "control", "control"]


def test_mistakes_are_named(campaign):
    for wrong in ({"max_depth": 0}, {"alpha": 0}, {"train_frac": 2}, {"policy": 40}):
        with pytest.raises(ParameterError, match=next(iter(wrong))):
            PolicyTree(**wrong).fit(*campaign)
    with pytest.raises(NotFittedError):
        PolicyTree().leaf_table()


def test_under_a_budget_the_model_is_not_belittled_on_its_own_rows():
    found = []
    for seed in range(5):
        rows = mixed_table(6000, seed).eval("y = weight + arm * (x > 0)")
        rule = PolicyTree(Policy(1, 0.1, budget=100)).fit(fit(ensemble(), rows), rows)
        found.append(rule.gains_.loc["model"])
    mean = pd.DataFrame(found).mean()
    assert mean.value == pytest.approx(1000 * 0.9 / 6000, abs=3 * mean.se / np.sqrt(5))


def test_on_another_table_the_model_spends_what_the_rule_does(campaign):
    model, new = campaign[0], make_campaign(60_000, 1)
    rule = PolicyTree(Policy(40, 0.5, budget=1000)).fit(*campaign)
    with pytest.warns(RattusWarning, match="over the budget"):
        found = rule.evaluate(new)
    of_model = Policy(40, 0.5, found.cost.sum()).evaluate(model, new).gain["no one"]
    assert found.gain["the model"] == pytest.approx(found.gain["no one"] - of_model)


def test_it_keeps_to_the_outcome_that_it_was_fitted_for(campaign):
    rows, new = (one.eval("spend = 80 * bought") for one in (campaign[1], make_campaign(9000, 1)))
    PolicyTree(POLICY).fit(campaign[0], rows, "spend", outcome_value=1).save(file := io.BytesIO())
    rule = PolicyTree.load(io.BytesIO(file.getvalue()))
    assert rule.evaluate(new).equals(rule.evaluate(new, "spend", outcome_value=1))


@expects("were not seen")
def test_treating_trimmed_rows_draws_a_warning():
    rows = mixed_table().assign(p=lambda rows: np.where(rows.flag, 0.01, 0.5))
    rows["arm"] = 1 * (np.random.default_rng(0).random(len(rows)) < rows.p)
    model = fit(
        small_forest(propensity_trim=0.05), rows := rows.eval("y = weight + arm"), propensity="p"
    )
    with pytest.warns(RattusWarning, match=f"treats {rows.flag.sum():,} rows that were trimmed"):
        assert "leaves out the trimmed rows" in repr(PolicyTree().fit(model, rows))
