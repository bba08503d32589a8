"""Effects by group, as lift and on compliers, and the terms that cannot be measured."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.stats.proportion import confint_proportions_2indep

from benchmarks.designs import public
from benchmarks.designs.questions import FEATURES, Campaign
from rattus_dist import DataError, ParameterError, Policy, RattusWarning, metrics
from tests.helpers import ensemble, expects, fit, shuffled, small_forest

OFFER = Campaign(6000, take_up=(0.1, 0.4))


@pytest.fixture(scope="module")
def plain():
    """It has no baseline, so its measures are those of the arms' plain means."""
    return fit(small_forest(), OFFER.table(0), features=FEATURES)


@pytest.fixture(scope="module")
def model():
    return fit(ensemble(), OFFER.table(0), features=FEATURES)


def robust_means(model, rows, weight):
    """Each arm's doubly robust mean, from the public predictions."""
    expected = model.predict_outcomes(rows).T
    return np.array(
        [
            np.average(own, weights=weight)
            + np.average(rows.y - own, weights=weight * (rows.arm == k))
            for k, own in enumerate(expected)
        ]
    )


def test_several_columns_give_each_combination_that_occurs(plain):
    rows = OFFER.table(1).eval("is_high = a > 0").query("is_high or region != 'east'").copy()
    rows.loc[rows.b > 1, "region"] = None
    found = metrics.effect_by(plain, rows, ["region", "is_high"]).droplevel("arm")
    groups = rows.fillna({"region": "missing"}).groupby(["region", "is_high"])
    assert found.index.names == ["region", "is_high"]
    assert (len(found), found.rows.sum()) == (groups.ngroups, len(rows))
    for key, own in groups:
        expected = sm.OLS(own.y, sm.add_constant(own.arm)).fit(cov_type="HC2")
        assert found.effect[key] == pytest.approx(expected.params.arm)
        assert found.se[key] == pytest.approx(expected.bse.arm, rel=0.25)


def test_lift_is_the_ratio_of_a_poisson_regression(plain):
    rows = Campaign(20_000, outcome="spend").table(1)
    found = metrics.effect_by(plain, rows, "region", relative=True).droplevel("arm")
    for region, own in rows.groupby("region"):
        family = sm.families.Poisson()
        expected = sm.GLM(own.y, sm.add_constant(own.arm), family).fit(cov_type="HC0")
        ratio = 100 * np.exp(expected.params.arm)
        assert found.effect[region] == pytest.approx(ratio - 100)
        assert found.se[region] == pytest.approx(ratio * expected.bse.arm, rel=0.25)
    assert (found.upper - found.effect > found.effect - found.lower).all()


def test_the_complier_effect_is_that_of_two_stage_least_squares(plain):
    rows = OFFER.table(1)
    overall = metrics.complier_effect(plain, rows, "took")
    by_region = metrics.complier_effect(plain, rows, rows.took.to_numpy() == 1, "region")
    assert overall.columns.tolist() == ["rows", "take_up", "effect", "se", "lower", "upper"]
    for found, own in (
        (overall.loc[1], rows),
        (by_region.loc["west", 1], rows[rows.region == "west"]),
    ):
        expected = IV2SLS(own.y, sm.add_constant(own.took), sm.add_constant(own.arm)).fit()
        moved = own.groupby("arm").took.mean().diff()[1]
        assert_allclose(found[:3], [len(own), moved, expected.params.took])
        assert found.se == pytest.approx(expected.bse.took, rel=0.25)


def test_with_a_baseline_and_weights_each_is_a_ratio_of_doubly_robust_means(model):
    rows = OFFER.table(1).query("abs(a) < 2").eval("weight = 1 + (b > 0)")
    means, weighted = robust_means(model, rows, rows.weight), {"sample_weight": "weight"}
    took = [np.average(rows.took, weights=rows.weight * (rows.arm == k)) for k in (0, 1)]
    found = [
        metrics.effect_by(model, rows, [], **weighted),
        metrics.effect_by(model, rows, [], relative=True, **weighted),
        metrics.complier_effect(model, rows, "took", **weighted),
    ]
    expected = (means[1] - means[0]) / np.array([1, means[0] / 100, took[1] - took[0]])
    assert_allclose([one.effect[1] for one in found], expected, 1e-6)


def test_copies_of_a_row_in_one_cluster_add_no_precision(plain):
    rows = OFFER.table(1).reset_index()
    once, thrice = (
        metrics.complier_effect(plain, one, "took", cluster="index")
        for one in (rows, shuffled(pd.concat([rows] * 3)))
    )
    assert_allclose(once.iloc[:, 1:], thrice.iloc[:, 1:])


def test_weak_take_up_has_intervals_that_hold_and_may_have_no_end(plain):
    design, found = Campaign(2000, take_up=(0.2, 0.02)), []
    with pytest.warns(RattusWarning, match="may have a take-up of 0"):
        found += [metrics.complier_effect(plain, design.table(k), "took") for k in range(80)]
    found = pd.concat(found)
    assert ((found.lower < 0.55) & (found.upper > 0.55)).mean() >= 0.82
    assert np.isinf(found.upper - found.lower).mean() > 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"received": "arm"}, "Fit the model on the offer"),
        ({"received": "y"}, "is the outcome"),
        ({"received": "took", "by": "took"}, "came after the offer"),
        ({"received": "weight", "by": ["region", "region"]}, "different columns"),
        ({"received": "household"}, "must be 0 or 1"),
        ({"received": "gappy"}, "must be 0 or 1 in every row. It is 0, and not missing"),
    ],
)
def test_a_wrong_take_up_column_is_refused(plain, arguments, message):
    rows = OFFER.table(1).assign(gappy=lambda rows: rows.took.where(rows.arm == 1))
    with pytest.raises((ParameterError, DataError), match=message):
        metrics.complier_effect(plain, rows, **arguments)


@expects("by more than chance", "chance of some arm", "no rows in the arm")
def test_take_up_in_another_role_draws_a_pointer(plain):
    rows = Campaign(3000, take_up=(0, 0.4)).table(0).eval("redeemed = took")
    for call in (
        lambda: small_forest().fit(rows, "y", "arm", features=["a", "took"]),
        lambda: small_forest().fit(rows, "y", "took", features=["a", "arm"]),
        lambda: small_forest().fit(rows, "y", "redeemed", features=["a"]),
        lambda: metrics.effect_by(plain, rows, "took"),
    ):
        with pytest.warns(RattusWarning, match="complier_effect"):
            call()


@expects("as their propensity", "chance of some arm")
def test_participation_in_a_401k_has_its_published_effect():
    if public.folder() is None:
        pytest.skip("RATTUS_DIST_DATA does not name a folder with pension401k.parquet")
    rows = pd.read_parquet(public.folder() / "pension401k.parquet")
    features = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    model = ensemble(estimate_propensity=True).fit(rows, "net_tfa", "e401", features=features)
    assert metrics.complier_effect(model, rows, "p401").effect[1] == pytest.approx(12_250, abs=2745)


def test_training_rows_grouped_by_their_own_scores_are_refused(model):
    own, other = (model.predict_frame(OFFER.table(seed)) for seed in (0, 1))
    for by in ("uplift", pd.qcut(own.uplift, 3, labels=False).to_numpy()):
        with pytest.raises(DataError, match="seems to come from its scores"):
            metrics.effect_by(model, own, by)
    with warnings.catch_warnings(action="error"):
        metrics.effect_by(model, other, "uplift")
        metrics.effect_by(model, own, ["region", "household"], quantiles=2)


@expects("The groups")
def test_a_group_without_a_buyer_has_about_the_interval_of_agresti_and_caffo(plain):
    rows = Campaign(6000, outcome="rare purchase").table(1)
    rows.loc[rows.store == "7", "y"] = 0
    found = metrics.effect_by(plain, rows, "store").loc["7", 1]
    n_control, n_treated = rows[rows.store == "7"].groupby("arm").size()
    lower, upper = confint_proportions_2indep(
        0, n_treated, 0, n_control, "agresti-caffo", alpha=0.1
    )
    assert found.upper - found.lower == pytest.approx(upper - lower, rel=0.1)
    with pytest.warns(RattusWarning, match="no outcome above 0 under control"):
        lifts = metrics.effect_by(plain, rows, "store", relative=True)
    assert np.isnan(lifts.effect["7", 1]) and lifts.rows.sum() == len(rows)


@expects("by more than chance", "unequal shares")
def test_a_level_without_controls_is_nan_with_a_reason_and_spoils_no_other(model):
    rows = OFFER.table(1).query("region != 'south' or arm == 1")
    with pytest.warns(RattusWarning, match="'region=south'.*none like them in control"):
        terms = metrics.linear_projection(model, rows, ["region"], propensity=None).droplevel("arm")
    with pytest.warns(RattusWarning, match="'south'.*none in control"):
        groups = metrics.effect_by(model, rows, "region", propensity=None).droplevel("arm")
    assert terms.index[terms.isna().any(axis=1)].tolist() == ["region=south"]
    assert groups.index[groups.effect.isna()].tolist() == ["south"]
    assert groups.rows.sum() == len(rows)
    gap = groups.effect["west"] - groups.effect["east"]
    assert abs(terms.value["region=west"] - gap) < terms.se["region=west"] / 2


def test_terms_that_follow_from_each_other_are_nan_and_the_rest_are_as_without_them(model):
    rows = OFFER.table(1).assign(
        age=lambda rows: rows.b.where(rows.c < 1), income=lambda rows: rows.a.where(rows.c < 1)
    )
    with pytest.warns(RattusWarning, match="'age is missing'.*follow from each other"):
        found = metrics.linear_projection(model, rows, ["age", "income"])
    filled = rows.eval("gap = c >= 1").fillna(0).astype({"gap": float})
    expected = metrics.linear_projection(model, filled, ["age", "income", "gap"])
    assert_allclose(found.loc[["age", "income"]], expected.loc[["age", "income"]], 1e-6)
    assert found.loc[["age is missing", "income is missing"]].isna().all(axis=None)


def test_a_pipeline_that_keeps_the_names_is_measured_by_the_tables_own_columns():
    own, rows, found = OFFER.table(0), OFFER.table(1).eval("a = 10 + 5 * a"), []
    for output in ("default", "pandas"):
        pipeline = make_pipeline(StandardScaler().set_output(transform=output), small_forest())
        pipeline.fit(own[["a", "b"]], own.y, honestsignificanceforest__treatment=own.arm)
        found.append(metrics.linear_projection(pipeline, rows, ["a"], "y", "arm"))
        found.append(metrics.effect_by(pipeline, rows, "a", "y", "arm"))
    assert found[0].equals(found[2]) and found[1].equals(found[3])
    with pytest.raises(ParameterError, match="steps change the column 'a'"):
        Policy("a").assign(pipeline, rows[["a", "b"]])


def test_another_outcome_has_no_predicted_lift(model):
    found = metrics.effect_by(model, OFFER.table(1).eval("z = 40 * y"), [], "z", relative=True)
    assert found.predicted.isna().all() and found.effect.notna().all()
