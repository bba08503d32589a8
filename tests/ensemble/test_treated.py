"""Whom an effect is about: the treated, a rare arm, and arms that overlap in different rows."""

import io
import warnings
from dataclasses import replace

import numpy as np
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor
from numpy.testing import assert_allclose

from benchmarks.designs.questions import FEATURES, Campaign
from rattus_dist import DataError, RattusWarning, load, metrics, write_report
from rattus_dist.evaluation.model_rows import estimator_rows
from rattus_dist.evaluation.sensitivity import sensitivities
from rattus_dist.models.holder import file_of
from tests.helpers import as_if_large, bits, cli, ensemble, expects, fit, rmse, shuffled

FEW, MANY = Campaign(20_000, "few chosen"), Campaign(6000, "many chosen")


def fitted(rows, target, **columns):
    estimator = ensemble(estimate_propensity="propensity" not in columns, target=target)
    return fit(estimator, rows, **({"features": FEATURES} | columns))


def true_effect(rows, arm=1):
    return (rows[f"mean{arm}"] - rows.mean0).mean()


@pytest.fixture(scope="module")
def models():
    with pytest.warns(RattusWarning, match="trimmed"):
        return {target: fitted(MANY.table(0), target) for target in ("all", "treated")}


def in_scores(model, rows):
    """The outcomes that its doubly robust scores use."""
    own = replace(model._model, outcome_correction=None)
    return model._scored(rows, own.outcomes, ("0", "1"), (2,)).T


def correction(model):
    """What it takes off the AIPW estimate, for the detail that both nuisances missed."""
    return model._model.propensity.confounding.bias.item()


def by_doubleml(model, rows):
    """Its estimate from the model's own predictions."""
    data = DoubleMLData(rows[["y", "arm", "a"]], "y", "arm")
    score = {"all": "ATE", "treated": "ATTE"}[model.target]
    with warnings.catch_warnings(action="ignore"):
        peer = DoubleMLIRM(
            data, DMLDummyRegressor(), DMLDummyClassifier(), score=score, trimming_threshold=1e-12
        )
        (control, treated), chance = in_scores(model, rows), model.predict_propensity(rows)
        given = {"ml_g0": control, "ml_g1": treated, "ml_m": chance[:, 1]}
        peer.fit(external_predictions={"arm": {k: v[:, None] for k, v in given.items()}})
    return peer.sensitivity_analysis()


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_effect_and_its_robustness_are_those_of_doubleml(models, target):
    model, rows = models[target], MANY.table(1, 20_000)
    chances = model.predict_propensity(rows)[:, : 2 if target == "all" else 1]
    rows = rows[chances.min(axis=1) >= 0.05].reset_index()
    found, peer = metrics.effect_by(model, rows, []).loc[1], by_doubleml(model, rows)
    # DoubleML does not scale each arm's weights to add up.
    assert found.effect + correction(model) == pytest.approx(peer.coef[0], abs=peer.se[0] / 5)
    (of_correction,) = model._model.confounding_by_contrast.error
    se, of_projection = found.se, metrics.linear_projection(model, rows).se.item()
    assert np.sqrt(se**2 - of_correction**2) == pytest.approx(peer.se[0], rel=0.2)
    assert np.sqrt(of_projection**2 - of_correction**2) == pytest.approx(peer.se[0], rel=0.05)
    with estimator_rows(model, None, rows, {"outcome": None, "treatment": None}, codes=True) as own:
        (sensitivity,) = sensitivities(own, peer.coef)
    assert sensitivity.robustness == pytest.approx(peer.sensitivity_params["rv"][0], rel=0.02)
    assert sensitivity.benchmark.feature == "a"


def test_the_effect_on_the_treated_is_the_textbook_one(models):
    model, rows = models["treated"], MANY.table(1).eval("weight = 1 + (c > 0)")
    control, treated = model.predict_propensity(rows).T
    left, weight = rows.y - in_scores(model, rows)[0], rows.weight * (control >= 0.05)
    expected = np.average(left, weights=weight * rows.arm) - np.average(
        left, weights=weight * (1 - rows.arm) * treated / control
    )
    found = metrics.effect_by(model, rows, [], sample_weight="weight")
    assert found.effect[1] + correction(model) == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize("columns", [{}, {"propensity": "chance1"}])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_small_chosen_group_gets_its_own_effect(columns, is_large, monkeypatch):
    rows = FEW.table(0)
    if is_large:
        as_if_large(monkeypatch)
    model = fitted(rows, "treated", **columns)
    average, truth = model.average_effect().loc[1], true_effect(rows[rows.arm == 1])
    assert abs(average.effect - truth) < 3 * average.se < truth - true_effect(rows)
    assert metrics.effect_by(model, rows, []).effect[1] == pytest.approx(average.effect, abs=0.03)
    assert bits(fitted(shuffled(rows), "treated", **columns)) == bits(model)
    loaded = load(io.BytesIO(file_of(model)))
    assert (loaded.target, bits(loaded)) == ("treated", bits(model))


def test_a_refusal_for_lack_of_overlap_points_to_the_treated():
    with pytest.raises(DataError, match='target="treated"'):
        fitted(MANY.table(0).eval("arm = arm * (a > 1.5)"), "all")


def test_a_control_of_under_1_percent_is_not_trimmed_away():
    rows = Campaign(20_000, "rare control").table(0)
    model = fitted(rows, "all")
    average = model.average_effect().loc[1]
    assert abs(average.effect - true_effect(rows)) < 3 * average.se < 0.4
    assert model.n_trimmed_ < 0.01 * len(rows)


@pytest.mark.parametrize("columns", [{}, {"propensity": {k: f"chance{k}" for k in range(3)}}])
@expects("as their propensity", "no rows in the arm")
def test_an_arm_for_one_region_does_not_trim_the_other(columns):
    rows = Campaign(8000, "regional", n_arms=3).table(0)
    with pytest.warns(RattusWarning, match=r"cannot be compared: for 2, 7\d% of the rows"):
        model = fitted(rows, "all", **columns)
    average, by_region = model.average_effect(), metrics.effect_by(model, rows, "region")
    truths = [true_effect(rows), true_effect(rows[rows.region == "north"], 2)]
    assert (np.abs(average.effect - truths) < 3 * average.se).all()
    assert by_region.xs(1, level="arm").rows.sum() == len(rows)
    assert by_region.xs(2, level="arm").effect.dropna().index.tolist() == ["north"]
    assert_allclose(metrics.effect_by(model, rows, []).effect, average.effect, atol=0.03)


def test_the_report_weighs_an_unrecorded_cause_only_for_its_own_propensity(models, tmp_path):
    def page(**columns):
        write_report(models["treated"], MANY.table(1), tmp_path / "r.html", **columns)
        return (tmp_path / "r.html").read_text()

    assert all(one in page() for one in ("recorded feature, <i>a</i>", "those who were treated"))
    assert "Could an unrecorded cause" not in page(propensity="chance1")


def test_train_takes_the_target(capsys, tmp_path):
    MANY.table(0)[[*FEATURES, "y", "arm"]].to_csv(data := tmp_path / "rows.csv", index=False)
    train = ("train", data, "--outcome", "y", "--treatment", "arm", "--model", tmp_path / "m")
    flags = ("--estimate-propensity", "--target", "treated")
    code, out, _ = cli(capsys, *train, *flags)
    assert code == 0 and "on y among the treated" in out
    code, _, err = cli(capsys, *train, *flags, "--estimator", "forest")
    assert code == 1 and "A forest has no parameter 'target'" in err


@pytest.mark.parametrize("target", ["all", "treated"])
@expects("cannot be compared")
def test_an_arm_does_not_take_the_effect_of_another_that_went_to_other_rows(target):
    rows = Campaign(12_000).table(0).eval("arm = arm * ((b > 0.4) + 2 * (b < -0.4))")
    rows["y"] = rows.a + 3 * (rows.arm == 1) + np.random.default_rng(0).normal(size=len(rows))
    model = fitted(rows, target)
    assert rmse(model.predict(rows), np.tile([3, 0], (len(rows), 1))) < 0.2
    assert rmse(model.predict_outcomes(rows)[:, 0], rows.a) < 0.2
    with pytest.raises(DataError, match="with control alone"):
        metrics.evaluate(model, rows)


def test_a_cause_like_a_recorded_one_is_found_to_explain_the_bias_that_its_twin_made():
    random, rows = np.random.default_rng(0), Campaign(30_000).table(0)
    rows["arm"] = 1 * (0.6 * (rows.a + rows.b) + random.logistic(size=len(rows)) > 0)
    rows["y"] = 2 * (rows.a + rows.b) + random.normal(size=len(rows))
    model = fitted(rows[:15_000], "all", features=["a", "c"])
    given, bias = {"outcome": None, "treatment": None}, model.average_effect().effect[1]
    with estimator_rows(model, None, rows[15_000:], given, codes=True) as own:
        (sensitivity,) = sensitivities(own, [bias])
    assert sensitivity.benchmark.bias == pytest.approx(bias, rel=0.2)
