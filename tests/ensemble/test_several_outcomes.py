"""Several outcomes in one fit."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rattus_dist import DataError, DoseResponseEnsemble, ParameterError, load, metrics
from rattus_dist.models.holder import file_of
from tests.campaigns import OUTCOMES, ROLES, campaign, campaign_model, customers, rises
from tests.databases import assert_same_exports
from tests.helpers import as_if_large, bits, ensemble, expects, rmse, shuffled, small_forest


def shop(n, seed, is_alike=True):
    rows, random = customers(n, seed), np.random.default_rng([seed, 5])
    lift = 0.16 * (rows.x > 0.3) + 0.08 * (rows.tier == 2)
    arm, of_spend = random.integers(0, 2, n), lift if is_alike else 0.09 + 0 * lift
    bought = random.random(n) < 0.05 * (0.1 + arm * of_spend)
    visit, spend = 1 * (random.random(n) < 0.1 + arm * lift), bought * random.exponential(100, n)
    return rows.assign(arm=arm, visit=visit, spend=spend, truth=5 * of_spend)


def test_each_outcome_has_its_link_its_columns_and_an_ordinary_model():
    model, rows = campaign_model(), customers(500, 1)
    predicted, bounds, frame = (
        model.predict(rows),
        model.predict_interval(rows),
        model.predict_frame(rows),
    )
    assert (predicted.shape, bounds.shape) == ((500, 3, 2), (500, 3, 2, 2))
    for k, name in enumerate(OUTCOMES):
        own = load(io.BytesIO(file_of(model.for_outcome(name))))
        assert_array_equal(own.predict(rows), predicted[:, k])
        assert_array_equal(own.predict_interval(rows), bounds[:, k])
        assert_array_equal(frame[f"uplift_{name}_mail"], predicted[:, k, 1])
        assert own.average_effect().equals(model.average_effect().loc[name])
        truth = rises(rows, ["call"] * 500)[name]
        assert (
            abs(
                own.average_effect().effect["call"]
                - rises(campaign(), ["call"] * 12_000)[name].mean()
            )
            < 3 * own.average_effect().se["call"]
        )
        assert rmse(predicted[:, k, 0], truth) < 0.6 * np.sqrt(np.mean(truth**2))
    assert [model.for_outcome(name).link_ for name in OUTCOMES] == ["identity", "logit", "logit"]
    assert bits(pickle.loads(pickle.dumps(model))) == bits(model)
    with pytest.raises(ParameterError, match="no outcome 'visit'; it has 'spend'"):
        model.for_outcome("visit")


def test_the_clearest_outcome_is_fitted_as_it_is_alone():
    alone = ensemble(control="none").fit(campaign(), "spend", "arm", **ROLES)
    rows = customers(500, 1)
    assert campaign_model()._model.loan is None
    assert rmse(campaign_model().predict(rows)[:, 0], alone.predict(rows)) < 0.01


def test_a_rare_outcome_borrows_where_the_effects_are_alike_and_little_where_not():
    ratios = {}
    for is_alike in (True, False):
        errors = np.zeros(2)
        for rows in (shop(40_000, seed, is_alike) for seed in range(3)):
            both = ensemble().fit(rows, ["spend", "visit"], "arm", **ROLES).for_outcome("spend")
            alone = ensemble().fit(rows, "spend", "arm", **ROLES)
            errors += [rmse(model.predict(rows), rows.truth) for model in (both, alone)]
        ratios[is_alike] = errors[0] / (errors[1] if is_alike else 3 * rows.truth.mean())
    assert ratios[True] < 0.7 and ratios[False] < 0.6


def test_a_loan_is_saved_explained_and_exported():
    rows = shop(40_000, 0)
    model = ensemble().fit(rows, ["spend", "visit"], "arm", **ROLES)
    spend, few = load(io.BytesIO(file_of(model.for_outcome("spend")))), rows[:300]
    assert spend._model.loan.lender.label == "visit" and "x" in spend.terms_.features[0]
    assert_array_equal(spend.predict_interval(few), model.predict_interval(few)[:, 0])
    parts = spend.explain(few)
    assert_allclose(parts.sum(axis=1), spend.predict(few), atol=1e-9)
    assert parts.z.std() < 0.2 * (parts.x + parts.baseline).std()
    for own in (model, spend):
        assert_same_exports(own, few)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    "roles", [{"id_col": None}, {"sample_weight": "w", "cluster": "home", "strata": "tier"}]
)
def test_missing_outcomes_in_any_order_give_one_model(monkeypatch, is_large, roles):
    if is_large:
        as_if_large(monkeypatch)
    rows = (
        campaign(6000)
        .assign(w=lambda t: 1 + t.id % 3, home=lambda t: t.id // 2)
        .round({"x": 0, "z": 0})
    )
    rows = rows.assign(
        spend=rows.spend.mask(rows.id % 4 == 0), left=rows.left.mask(rows.region == "e")
    )
    model, again = (
        ensemble(control="none").fit(t, OUTCOMES, "arm", **ROLES | roles)
        for t in (rows, shuffled(rows))
    )
    assert bits(model) == bits(again)
    for name in OUTCOMES:
        own, known = model.for_outcome(name), rows[rows[name].notna()]
        assert own.n_samples_ == len(known)
        (effect, se), truth = (
            own.average_effect().loc["mail"][:2],
            rises(known, ["mail"] * len(known))[name],
        )
        assert abs(effect - truth.mean()) < 3 * se
        evaluation = metrics.evaluate(own, rows)
        assert evaluation.training_share == 1 and sum(evaluation.arm_rows.values()) == len(known)


@expects("by more than chance", "cannot be compared")
def test_the_outcomes_share_an_estimated_propensity():
    rows = campaign(chances=lambda rows: np.exp(0.4 * rows.x.clip(-1, 1)))
    model = ensemble(control="none").fit(rows, OUTCOMES, "arm", **ROLES)
    chances = [model.for_outcome(name).predict_propensity(rows) for name in OUTCOMES]
    assert_array_equal(chances[0], chances[2])
    effect, se = model.average_effect().loc["spend", "call"][:2]
    assert abs(effect - 4) < 3 * se


def test_outcomes_may_be_a_frame_and_are_never_default_features():
    rows = campaign(3000).drop(columns="id")
    named = ensemble(control="none").fit(rows, OUTCOMES, "arm")
    assert list(named.feature_names_in_) == ROLES["features"]
    given = ensemble(control="none").fit(rows[ROLES["features"]], rows[OUTCOMES], rows.arm)
    assert_array_equal(given.for_outcome("left").predict(rows), named.predict(rows)[:, 2])
    assert given.predict_oob(rows[ROLES["features"]], rows[OUTCOMES], rows.arm).shape == (3000, 2)


def test_what_cannot_be_fitted_is_named():
    rows = campaign(3000)
    with pytest.raises(DataError, match=r"'refund' is missing in .* fill in 0"):
        ensemble(control="none").fit(
            rows.assign(refund=rows.refund.mask((rows.refund == 0) & (rows.id % 2 > 0))),
            OUTCOMES,
            "arm",
            **ROLES,
        )
    with pytest.raises(DataError, match="'left' is missing in every row"):
        ensemble(control="none").fit(rows.assign(left=np.nan), OUTCOMES, "arm", **ROLES)
    with pytest.raises(ParameterError, match="'left' is also among the features"):
        ensemble(control="none").fit(rows, OUTCOMES, "arm", features=["x", "left"])
    with pytest.raises(ParameterError, match="each outcome once"):
        ensemble(control="none").fit(rows, ["left", "left"], "arm")
    for other in (small_forest(control="none"), DoseResponseEnsemble()):
        with pytest.raises(ParameterError, match="are for a HonestSignificanceEnsemble"):
            other.fit(rows, OUTCOMES, "arm")


def test_no_model_in_the_file_names_a_small_level():
    rows = shop(6000, 0).assign(
        region=lambda t: np.where(t.id < 3, "secret", "s" + (t.id % 400).astype(str))
    )
    model = ensemble().fit(rows, ["spend", "visit"], "arm", **ROLES)
    assert b"secret" not in file_of(model)
    assert replace(model._model, others=()).binning is model._model.others[0].binning
