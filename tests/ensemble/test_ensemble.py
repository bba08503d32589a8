"""The ensemble as people use it, on tables whose effects are known."""

import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.model_selection import cross_val_score

from benchmarks.designs.campaigns import REPORTED, TUNING, customers
from rattus_dist import (
    DataError,
    HonestSignificanceForest,
    Policy,
    RattusWarning,
    metrics,
    tuning,
    write_report,
)
from rattus_dist.engines import passes
from tests.helpers import (
    FEATURES,
    as_if_large,
    bits,
    ensemble,
    expects,
    fit,
    mixed_table,
    rmse,
    shuffled,
    simple,
)
from tests.spark_support import ROOT


@pytest.fixture(scope="module")
def model():
    return fit(ensemble(), mixed_table(arms=3), id_col="id")


def test_more_rows_buy_a_better_model_than_the_forest():
    campaign, new = TUNING["waves"], customers(3000, 9)
    small, large = (campaign.sample(n, 0) for n in (10_000, 100_000))
    errors = [
        rmse(ensemble().fit(*one).predict(new), campaign.effects(new)) for one in (small, large)
    ]
    forest = HonestSignificanceForest.recommended(n_estimators=48, random_state=0).fit(*large)
    assert errors[1] < 0.6 * errors[0]
    assert errors[1] < 0.5 * rmse(forest.predict(new), campaign.effects(new))


def test_intervals_allow_for_the_places_of_a_segments_edges():
    def segment(X):
        return (X[:, :3] > 0).all(axis=1)

    at_edges, covered = np.ones((300, 4)), []
    at_edges[np.arange(300), np.arange(300) // 100] = np.tile(np.linspace(-0.06, 0.06, 100), 3)
    for seed in range(5):
        random, X, arm = simple(6000, seed)
        model = ensemble().fit(X, arm * segment(X) + random.normal(size=len(X)), arm)
        lower, upper = model.predict_interval(at_edges).T
        covered.append((lower <= segment(at_edges)) & (segment(at_edges) <= upper))
    assert np.mean(covered) > 0.7


def test_the_average_effect_covers_and_out_of_bag_scores_find_nothing_in_noise():
    found = []
    for seed in range(30):
        random, X, arm = simple(500, seed)
        y = 2 * X[:, 0] + 0.3 * arm + random.normal(size=500)
        model = ensemble().fit(X, y, arm)
        effect, se = model.average_effect().iloc[0, :2]
        scores = model.predict_oob(X, y, arm)
        t = np.corrcoef(scores, (y - 2 * X[:, 0] - 0.3 * arm) * (arm - 0.5))[0, 1] * 500**0.5
        found.append([(effect - 0.3) / se, se, t, rmse(model.predict(X), np.full(500, 0.3))])
    z, se, t, error = np.transpose(found)
    assert abs(z.mean()) < 0.55 and 0.7 < z.std() < 1.3
    assert se.mean() == pytest.approx(2 / 500**0.5, rel=0.1)  # As if the baseline were known.
    assert t.mean() < 0.5 and error.mean() < 0.15


@expects("chance of some arm")
def test_propensities_remove_confounding_and_their_absence_is_noticed():
    random, X, _ = simple(30_000)
    chance = 0.06 + 0.88 * special.expit(2 * X[:, 2])
    arm, truth = 1 * (random.random(len(X)) < chance), 0.5 * X[:, 1] + (X[:, 2] > 0)
    y = 3 * np.sin(3 * X[:, 2] * X[:, 3]) + 2 * X[:, 2] + arm * truth + random.normal(size=len(X))
    model = ensemble().fit(X, y, arm, propensity=chance)
    effect, se = model.average_effect().iloc[0, :2]
    assert abs(effect - truth.mean()) < 3 * se
    assert rmse(model.predict(X), truth) < 0.15
    with pytest.warns(RattusWarning, match="shares differ with 'x2'"):
        ensemble().fit(X, y, arm)


def test_weights_undo_the_sampling_of_non_buyers():
    random, X, arm = simple(200_000)
    before, after = (special.expit(X[:, 0] - 3.5 + one * (0.4 + 0.4 * X[:, 1])) for one in (0, 1))
    y = 1 * (random.random(len(X)) < np.where(arm, after, before))
    kept = (y == 1) | (random.random(len(X)) < 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ensemble().fit(X[kept], y[kept], arm[kept], sample_weight=np.where(y, 1, 10)[kept])
    assert rmse(model.predict(X), after - before) < 0.25 * (after - before).std()


def test_copies_of_a_cluster_add_no_evidence():
    random, X, arm = simple(1500)
    y = X[:, 0] + arm * X[:, 1] + random.normal(size=len(X))
    once = ensemble().fit(X, y, arm)
    copies = [np.repeat(one, 10, axis=0) for one in (X, y, arm, np.arange(len(X)))]
    clustered = ensemble().fit(*copies[:3], cluster=copies[3])
    assert clustered.average_effect().se.item() == pytest.approx(
        once.average_effect().se.item(), 0.15
    )
    widths = [np.diff(one.predict_interval(X)).mean() for one in (once, clustered)]
    assert widths[1] == pytest.approx(widths[0], 0.35)
    assert rmse(clustered.predict(X), X[:, 1]) < 0.2


def test_a_users_baseline_removes_noise_that_no_feature_explains():
    random, X, arm = simple(3000)
    known = 10 * random.normal(size=len(X))
    y = known + arm * X[:, 1] + random.normal(size=len(X))
    assert rmse(ensemble().fit(X, y, arm, baseline=known).predict(X), X[:, 1]) < 0.15


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("times", "plus"), [(1e-30, 0), (1e30, 0), (1, 1e9), (-1, 0)])
def test_the_outcomes_unit_and_origin_do_not_matter(times, plus):
    random, X, arm = simple(4000)
    y = X[:, 0] + arm * X[:, 1] + random.normal(size=len(X))
    model = ensemble().fit(X, y * times + plus, arm)
    assert rmse(model.predict(X) / times, X[:, 1]) < 0.12
    assert 0.1 < np.diff(model.predict_interval(X)).mean() / abs(times) < 0.6


def test_an_outcome_too_rare_for_the_sample_is_still_fitted(monkeypatch):
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 300)
    random, X, arm = simple(200_000)
    truth = 0.004 * (X[:, 0] > 0)
    y = 1 * (random.random(len(X)) < 0.001 + arm * truth)
    assert rmse(ensemble().fit(X, y, arm).predict(X), truth) < 0.001


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(y=0),
        lambda rows: rows.assign(y=7.5),
        lambda rows: rows.assign(y=rows.arm),
        lambda rows: rows.assign(y=3.0 * rows.arm + 1),
        lambda rows: rows.assign(y=1 * (rows.index == 5)),
        lambda rows: rows.assign(y=1e6 * (rows.index == 5)),
        lambda rows: rows.assign(y=1 * (rows.x > 0)),
        lambda rows: rows.assign(x=1.0, count=2, gappy=np.nan, colour="red", flag=True),
        lambda rows: rows.assign(gappy=rows.x, count=rows.x, colour=rows.id.astype(str)),
        lambda rows: rows.assign(x=np.exp(30 * rows.x), gappy=rows.gappy * 0),
        lambda rows: rows.head(40),
    ],
)
@expects("all but determines", "digits are codes", "well outside those")
def test_degenerate_tables_give_finite_answers_near_the_plain_difference(change):
    frame = change(mixed_table(600))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        model = pickle.loads(pickle.dumps(fit(ensemble(), frame)))
        assert np.isfinite(model.predict_interval(frame)).all()
    arms = frame.groupby("arm").y
    margin = 2 * np.sqrt((arms.sem() ** 2).sum()) + 0.02 * frame.y.std() + 1e-9
    assert abs(model.predict(frame).mean() - arms.mean().diff()[1]) < margin


def test_an_arm_of_a_few_rows_is_refused():
    frame = mixed_table(600)
    with pytest.raises(DataError, match="10 rows in each arm, but 2 has 3"):
        fit(ensemble(), frame.assign(arm=frame.arm.mask(frame.index < 3, 2)))
    with pytest.raises(DataError, match="several clusters of 'household'"):
        fit(ensemble(), frame.assign(household=frame.household * frame.arm), cluster="household")


@pytest.mark.parametrize("columns", [{}, {"cluster": "household", "sample_weight": "weight"}])
@pytest.mark.parametrize("is_large", [False, True])
def test_order_and_threads_do_not_matter(columns, is_large, monkeypatch):
    if is_large:
        as_if_large(monkeypatch)
    frame = mixed_table(5000, binary=is_large)
    one = fit(ensemble(n_jobs=1), frame, **columns)
    assert bits(fit(ensemble(n_jobs=3), shuffled(frame), **columns)) == bits(one)
    assert bits(fit(ensemble(random_state=2), frame, **columns)) != bits(one)


def test_a_rows_score_does_not_depend_on_its_batch(model):
    frame = mixed_table(5000, seed=3)
    for method in (model.predict, model.predict_interval):
        assert_array_equal(method(frame)[4500:4501], method(frame[4500:4501]))
        assert len(method(frame[:0])) == 0
    assert_allclose(model.predict_interval(frame).mean(axis=2), model.predict(frame), atol=1e-12)


@pytest.mark.parametrize(("n_arms", "columns"), [(2, {}), (4, {"sample_weight": "weight"})])
def test_passes_and_sums_are_bounded_at_100_features(n_arms, columns, monkeypatch):
    as_if_large(monkeypatch)
    # The inputs are screened, and no stage stops early.
    monkeypatch.setattr(tuning, "MOST_LINES", 90)
    monkeypatch.setattr(
        tuning, "EFFECT_EFFORT", tuning.EFFECT_EFFORT._replace(least_gain=-np.inf, least_share=-1e9)
    )
    monkeypatch.setattr(tuning, "LEAST_SEARCH_DF", 0)
    random, n, sent, run = np.random.default_rng(0), 12_000, [], passes.Blocks.run

    def counted(blocks, summations, label):
        if blocks.fingerprint.n_rows == n:
            sent.append((label, sum(one.nbytes for one in summations)))
        return run(blocks, summations, label)

    monkeypatch.setattr(passes.Blocks, "run", counted)
    X, arm = random.normal(size=(n, 100)), random.integers(0, n_arms, n)
    effect = np.tanh(X[:, :12].sum(axis=1)) + (X[:, 12:18] > 0).cumprod(axis=1).sum(axis=1)
    y = np.sin(2 * X[:, :20]).sum(axis=1) / 5 + (arm > 0) * effect
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, arm=arm, weight=1 + random.random(n))
    ensemble().fit(frame, "y", "arm", features=list(frame)[:100], **columns)
    stated = int(
        re.search(r"(\d+) that sum or sample", Path(ROOT, "docs/engines.md").read_text())[1]
    )
    n_optional = sum(label.startswith(("Summing the levels", "Projecting")) for label, _ in sent)
    assert len(sent) - n_optional + 2 == stated  # Sampling takes up to two.
    assert n_optional <= 4
    assert sum(nbytes for _, nbytes in sent) < 200e6


def test_the_stages_and_importances_say_what_was_found():
    random, X, arm = simple(20_000)
    y = X[:, 0] + arm * (0.5 + X[:, 1]) + random.normal(size=len(X))
    model = ensemble().fit(X, y, arm)
    stages = model.stages_
    assert list(stages.index) == ["baseline", "level", "terms", "soft forest"]
    assert stages.t2["terms"] == pytest.approx(len(X) / 4, 0.15)
    assert stages.step["terms"] == pytest.approx(1, 0.05)
    assert model.feature_importances_[1] > 0.99


def test_it_is_evaluated_targeted_and_reported(model, tmp_path):
    held = mixed_table(seed=1, arms=3)
    evaluation = write_report(model, held, tmp_path / "page.html", policy=Policy(10, 8))
    assert (evaluation.heterogeneity_p < 1e-6).all()
    assert "doubly robust" in (tmp_path / "page.html").read_text()
    assert set(Policy(10, {1: 1, 2: 8}).assign(model, held)["action"]) == {0, 1, 2}
    assert "Stages" in model._repr_html_()
    assert_allclose(model.effect(held, 1, 2), np.diff(model.predict(held))[:, 0])


@pytest.mark.parametrize("scoring", [None, metrics.qini_scorer()])
def test_it_works_in_cross_validation(scoring):
    frame = mixed_table()
    with sklearn.config_context(enable_metadata_routing=True):
        given = {"scoring": scoring, "params": {"treatment": frame.arm}, "cv": 2}
        assert (cross_val_score(ensemble(), frame[FEATURES], frame.y, **given) > 0).all()


def test_an_effect_within_clusters_is_found_when_whole_clusters_are_treated():
    random, X, _ = simple(20_000)
    store = random.integers(0, 200, len(X))
    arm = random.integers(0, 2, 200)[store]
    y = random.normal(size=200)[store] + 0.3 * arm * X[:, 1] + random.normal(size=len(X))
    assert (ensemble().fit(X, y, arm, cluster=store).predict(X) - 0.3 * X[:, 1]).std() < 0.1


def test_heavy_tails_and_a_rare_flag_do_not_upset_a_large_table(monkeypatch):
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 8000)
    monkeypatch.setattr(tuning, "ROWS_FOR_GRAM", 4000)
    random, X, arm = simple(80_000)
    X[:, 3] = random.random(len(X)) < 1e-4
    noise = np.exp(X[:, 2] / 2) * random.standard_t(3, len(X))
    model = ensemble().fit(X, X[:, 0] + arm * X[:, 1] + noise, arm)
    assert rmse(model.predict(X), X[:, 1]) < 0.15


def test_a_few_extreme_rows_do_not_upset_a_multiplied_count():
    campaign, new = REPORTED["Orders, a multiplied count"], customers(5000, 9)
    found = ensemble(random_state=102).fit(*campaign.sample(20_000, 102)).predict(new)
    assert rmse(found, campaign.effects(new)) < 0.5 * campaign.effects(new).std()
