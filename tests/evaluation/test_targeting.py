import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from rattus_dist import HonestSignificanceTree, ParameterError, Policy
from tests.helpers import fit, mixed_table, shuffled, small_forest

COSTS = {"coupon": 1, "gift": 5}


def offers(seed, n=12_000):
    """A coupon is worth 3 in segment a; a gift 4 there and 12 in b; in c neither does anything."""
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(n), "segment": np.resize(["a", "b", "c"], n)})
    rows["arm"] = random.choice(["none", "coupon", "gift"], n)
    effects = {("a", "coupon"): 3, ("a", "gift"): 4, ("b", "gift"): 12}
    return rows.assign(
        y=[effects.get(pair, 0) for pair in zip(rows.segment, rows.arm)] + random.normal(size=n)
    )


@pytest.fixture(scope="module")
def model():
    return fit(
        HonestSignificanceTree(control="none", random_state=0), offers(0), features=["segment"]
    )


@pytest.mark.parametrize("id_col", ["id", None])
@pytest.mark.parametrize(
    ("budget", "coupons", "gifts"),
    [(None, 4000, 4000), (10**6, 4000, 4000), (9003, 4000, 1000), (1500, 1500, 0), (0, 0, 0)],
)
def test_the_right_offers_go_out_within_the_budget(model, budget, coupons, gifts, id_col):
    found = Policy(1, COSTS, budget).assign(model, offers(1), id_col=id_col)
    sent = found[found.action != "none"].groupby(["segment", "action"]).size().to_dict()
    assert sent == {
        pair: n for pair, n in [(("a", "coupon"), coupons), (("b", "gift"), gifts)] if n
    }
    assert found.expected_gain.sum() == pytest.approx(2 * coupons + 7 * gifts, rel=0.05)


def test_ties_are_broken_by_id_and_not_by_position(model):
    policy, rows = Policy(1, COSTS, 1500), offers(1)
    found = policy.assign(model, shuffled(rows), id_col="id").sort_values("id")
    assert_array_equal(found.action, policy.assign(model, rows, id_col="id").action)
    assert 0.45 < found.id[found.action == "coupon"].mean() / len(rows) < 0.55


@pytest.mark.parametrize("seed", range(6))
def test_the_allocation_is_within_one_row_of_the_linear_programmes_bound(seed):
    random, rows = np.random.default_rng(seed), mixed_table(300, seed, arms=4)
    forest = fit(small_forest(), mixed_table(seed=seed, arms=4))
    costs, budget = random.choice([0, 0.1, 0.3, 0.7, 1.1], 3), float(random.uniform(5, 80))
    found = Policy(1, dict(enumerate(costs, 1)), budget).assign(forest, rows)
    assert np.append(0, costs)[found.action].sum() <= budget
    gains = forest.predict(rows) - costs
    limits = np.vstack([np.kron(np.eye(300), np.ones(3)), np.tile(costs, 300)])
    bound = -linprog(-gains.ravel(), limits, [*np.ones(300), budget]).fun
    assert bound - gains.max() <= found.expected_gain.sum() <= bound + 1e-9


def test_decimal_costs_add_up_exactly(model):
    found = Policy(1, {"coupon": 0.1, "gift": 50}, 0.3).assign(model, offers(1))
    assert (found.action == "coupon").sum() == 3


def test_the_gain_is_measured_against_no_one_and_everyone(model):
    found = Policy(1, COSTS).evaluate(model, offers(1))
    assert found.index.tolist() == ["no one", "everyone: coupon", "everyone: gift"]
    assert (abs(found.gain - [3, 3 - 0, 3 - 1 / 3]) < 3 * found.se).all()
    assert_allclose(found.share, 1 / 3)


def test_the_gains_error_matches_its_spread(model):
    samples = (offers(seed).sample(900, random_state=seed) for seed in range(100))
    found = np.array(
        [Policy(1, COSTS, 500).evaluate(model, rows)[["gain", "se"]] for rows in samples]
    )
    assert_allclose(found[..., 1].mean(axis=0), found[..., 0].std(axis=0), rtol=0.25)


def test_a_bad_policy_is_refused(model):
    with pytest.raises(ParameterError, match="budget must be"):
        Policy(1, 1, -5)
    with pytest.raises(ParameterError, match="each of 'coupon', 'gift'"):
        Policy(1, {"coupon": 1}).assign(model, offers(1))
