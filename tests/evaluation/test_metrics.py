import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rattus_dist import (
    DataError,
    HonestSignificanceTree,
    ParameterError,
    RattusWarning,
    configure,
    metrics,
)
from tests.engines.shared import watch_passes
from tests.helpers import expects, fit, mixed_table, shuffled, small_forest

Y, W = np.array([1, 0, 1, 0, 1, 1, 1, 0, 0, 1, 0, 0]), np.tile([1, 0], 6)


def experiment(seed, n=2000, money=False, digits=2, signal=0.3):
    random = np.random.default_rng(seed)
    score, w = random.random(n).round(digits), random.integers(0, 2, n)
    y = 1.0 * (random.random(n) < 0.2 + signal * w * score)
    return y * random.lognormal(3, 0.5, n) if money else y, score, w


def slow_curves(y, score, w, weight):
    """At the end of each run of equal scores: size, Q, and the effect so far."""
    points = [(0, 0, 0)]
    for least in np.unique(score)[::-1]:
        treated, control = ((score >= least) & (w == arm) for arm in (1, 0))
        nt, nc, yt, yc = (
            weight @ treated,
            weight @ control,
            (weight * y) @ treated,
            (weight * y) @ control,
        )
        points.append(
            (nt + nc, yt - (yc * nt / nc if nc else 0), yt / nt - yc / nc if nt and nc else np.nan)
        )
    return np.array(points).T


def test_the_check_values():
    assert metrics.qini_auc_score(Y, np.arange(12, 0, -1), W) == pytest.approx(0.462179, abs=1e-6)
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(12)
        tied = metrics.qini_auc_score(Y[order], np.repeat([3, 2, 1], 4)[order], W[order])
        assert tied == pytest.approx(0.461538, abs=1e-6)
    assert metrics.qini_auc_score(Y, np.ones(12), W) == 0
    effects, w = np.repeat(np.arange(1, 1001) / 1000, 2), np.tile([1, 0], 1000)
    assert metrics.autoc(effects * w, effects, w) == pytest.approx(0.24975)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("n", "digits"), [(50, 1), (2000, 2), (200_000, 12)])
def test_qini_is_scikit_uplifts(n, digits):
    peer = pytest.importorskip("sklift.metrics", exc_type=ImportError)
    rows = experiment(n, n, digits=digits)
    assert metrics.qini_auc_score(*rows) == pytest.approx(peer.qini_auc_score(*rows), abs=1e-9)
    assert_allclose(metrics.qini_curve(*rows), peer.qini_curve(*rows), atol=1e-7)


@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("weighted", [False, True])
def test_money_metrics_equal_the_slow_ones(weighted, offset):
    y, score, w = experiment(0, 300, money=True, digits=3)
    y, weight = (
        y + offset,
        np.random.default_rng(1).uniform(0.5, 2, 300) if weighted else np.ones(300),
    )
    options = {"sample_weight": weight} if weighted else {}
    size, q, effect = slow_curves(y, score, w, weight)
    area = np.sum(np.diff(size) * (q[1:] + q[:-1]) / 2) - size[-1] * q[-1] / 2
    assert metrics.qini_auc_score(y, score, w, **options) == pytest.approx(area / size[-1] ** 2)
    autoc = np.nansum(np.diff(size) * (effect[1:] - effect[-1])) / size[-1]
    assert metrics.autoc(y, score, w, **options) == pytest.approx(autoc)
    assert metrics.uplift_at_k(y, score, w, size[80] / size[-1], **options) == pytest.approx(
        effect[80]
    )


def test_a_run_that_k_cuts_through_counts_in_proportion():
    y, w = np.array([1, 0, 1, 0, 0, 0, 0, 0]), np.tile([1, 0], 4)
    assert metrics.uplift_at_k(y, np.repeat([2, 1], 4), w, k=0.75) == pytest.approx(2 / 3)


def test_each_arm_is_judged_against_control_alone():
    frame = mixed_table(arms=3)
    scores = fit(small_forest(), frame).predict(frame)
    for arm, found in enumerate(metrics.qini_auc_score(frame.y, scores, frame.arm), 1):
        rows = frame.arm.isin([0, arm])
        assert found == pytest.approx(
            metrics.qini_auc_score(frame.y[rows], scores[rows, arm - 1], frame.arm[rows])
        )
    with pytest.raises(DataError, match="needs 2 columns"):
        metrics.qini_auc_score(frame.y, scores[:, 0], frame.arm)


def test_calibration_is_by_decile_of_the_score():
    y, score, w = experiment(0, digits=12)
    found = metrics.evaluate_scores(y, score, w).calibration
    rows = pd.DataFrame(
        {"y": y, "score": score, "w": w, "decile": pd.qcut(-score, 10, labels=False)}
    )
    assert found.n.tolist() == [200] * 10
    assert_allclose(found.predicted, rows.groupby("decile").score.mean())
    assert_allclose(
        found.observed, rows.groupby(["decile", "w"]).y.mean().unstack().diff(axis=1)[1], atol=1e-12
    )


@pytest.mark.parametrize("money", [False, True])
@pytest.mark.parametrize("copies", [1, 5])
def test_standard_errors_match_the_spread_over_repeats(money, copies):
    found = []
    for seed in range(120):
        rows = [np.repeat(column, copies) for column in experiment(seed, money=money, digits=4)]
        cluster = {"cluster": np.arange(2000 * copies) // copies} if copies > 1 else {}
        evaluation = metrics.evaluate_scores(*rows, **cluster)
        decile = evaluation.calibration[["observed", "se"]].to_numpy()[:1]
        found.append(np.vstack([evaluation.summary[["value", "se"]], decile]))
    values, errors = np.array(found).T
    # A standard deviation from 120 repeats is itself uncertain by 6.5%.
    assert_allclose(errors.mean(axis=1), values.std(axis=1), rtol=0.2)


def test_the_heterogeneity_test_keeps_its_level_and_has_power():
    p_values = [
        metrics.evaluate_scores(*experiment(seed, signal=0)).heterogeneity_p[1]
        for seed in range(150)
    ]
    assert 0.04 < np.mean(np.array(p_values) < 0.1) < 0.17
    assert metrics.evaluate_scores(*experiment(0, signal=0.6)).heterogeneity_p[1] < 1e-3
    y, _, w = experiment(0, money=True)
    assert metrics.evaluate_scores(y, np.ones(2000), w).heterogeneity_p[1] == 1


def test_a_comparison_is_paired_and_ignores_row_order():
    frame, held = mixed_table(), mixed_table(seed=1)
    model, other = (fit(small_forest(n_estimators=30, random_state=seed), frame) for seed in (1, 2))
    found = metrics.evaluate(model, held, against=other)
    assert found.to_dict() == metrics.evaluate(model, shuffled(held), against=other).to_dict()
    alone = [metrics.qini_auc_score(held.y, one.predict(held), held.arm) for one in (model, other)]
    assert_allclose(found.overall["value"], [*alone, alone[0] - alone[1]])
    assert found.overall.se["qini_difference"] < found.overall.se["qini"] / 2
    itself = metrics.evaluate(model, held, against=model).overall.loc["qini_difference"]
    assert itself.tolist() == [0, 0, 0, 0]


@expects("by more than chance")
def test_a_propensity_removes_a_false_gain_and_is_remembered():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.integers(0, 2, 40_000)})
    rows["p"] = np.where(rows.x, 0.9, 0.1)
    rows["arm"], rows["y"] = (
        1 * (random.random(40_000) < rows.p),
        3 * rows.x + random.normal(size=40_000),
    )
    model = fit(
        HonestSignificanceTree(random_state=0), rows[:20_000], features=["x"], propensity="p"
    )
    weighted, naive = (
        metrics.evaluate(model, rows[20_000:], **given).summary.loc[1, "average_effect"]
        for given in ({}, {"propensity": None})
    )
    assert abs(weighted.value) < 3 * weighted.se < 0.15
    assert naive.value > 2


def test_rows_without_a_score_come_last():
    y, score, w = experiment(0)
    with pytest.warns(RattusWarning, match="ranked last"):
        found = metrics.qini_auc_score(y, np.where(score > 0.9, np.nan, score), w)
    assert found == metrics.qini_auc_score(y, np.where(score > 0.9, -1, score), w)


def test_bad_input_is_refused():
    model = fit(small_forest(), mixed_table())
    with pytest.raises(DataError, match="arms 0, 1, 2, but the model has 0, 1"):
        metrics.evaluate(model, mixed_table(arms=3))
    with pytest.raises(DataError, match="11 rows"):
        metrics.qini_auc_score(Y[1:], Y, W)
    with pytest.raises(ParameterError, match="share of the rows"):
        metrics.uplift_at_k(Y, Y, W, k=30)


def test_many_arms_are_ranked_in_several_passes_with_the_same_result(monkeypatch):
    rows = mixed_table(arms=6)
    scores = np.random.default_rng(0).normal(size=(len(rows), 5))
    expected, passes = metrics.evaluate_scores(rows.y, scores, rows.arm), watch_passes(monkeypatch)
    with configure(histogram_bytes=2**20):
        found = metrics.evaluate_scores(rows.y, scores, rows.arm)
    assert found.to_dict() == expected.to_dict() and len(passes) > 6
