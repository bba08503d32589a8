"""The effect is right by default, however the arms were drawn."""

from functools import partial
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.designs.drawing import EFFECT, WAYS, Drawing
from rattus_dist import (
    DataError,
    DoseResponseEnsemble,
    HonestSignificanceTree,
    Policy,
    PolicyTree,
    load,
    metrics,
)
from rattus_dist.engines.local import LocalTable
from tests.helpers import bits, cli, ensemble, expects, shuffled, small_forest

pytestmark = expects("by more than chance", "chance of some arm")

tree = partial(HonestSignificanceTree, 2, random_state=1)
dose_ensemble = partial(DoseResponseEnsemble, random_state=1)


def waves(n=6000, seed=0, shares=(0.2, 0.8)):
    """The later wave was treated more, and buys more anyway. The effect is 0.25."""
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"wave": random.integers(0, len(shares), n), "x": random.normal(size=n)})
    rows["arm"] = 1 * (random.random(n) < np.take(shares, rows.wave))
    return rows.assign(y=2 * rows.wave + rows.x + 0.25 * rows.arm + random.normal(size=n))


def assert_near(estimate, truth, most_se=np.inf):
    assert abs(estimate.effect - truth) < 3.5 * estimate.se < 3.5 * most_se


def average(model):
    is_dose = isinstance(model, DoseResponseEnsemble)
    return (model.average_curve([2.5], T0=1.5) if is_dose else model.average_effect()).iloc[0]


@pytest.mark.parametrize("way", WAYS)
@expects("have no estimate", "seldom or never given")
def test_each_way_of_drawing_gives_the_effect(way):
    for estimator, design in (
        (ensemble, Drawing(way, "three arms", is_weighted=True, has_households=True)),
        (small_forest, Drawing(way)),
        (dose_ensemble, Drawing(way, "dose")),
    ):
        if design.exists:
            model = estimator().fit(design.table(0), "y", "given", **design.roles)
            assert_near(average(model), EFFECT, most_se=0.35)


@pytest.mark.parametrize("estimator", [ensemble, tree])
@expects("There is no split")
def test_strata_give_the_mean_of_their_own_differences(estimator):
    rows = waves(shares=(0.1, 0.5, 0.8)).assign(x=0.0)
    cells = rows.groupby(["wave", "arm"]).y.agg(["mean", "var", "size"]).unstack()
    shares = rows.wave.value_counts(normalize=True)
    effect = (shares * (cells["mean"][1] - cells["mean"][0])).sum()
    se = np.sqrt((shares**2 * (cells["var"] / cells["size"]).sum(axis=1)).sum())
    found = average(estimator().fit(rows, "y", "arm", features=["x"], strata="wave"))
    assert_allclose([found.effect, found.se], [effect, se], atol=0.05 * se)


def test_pairs_give_the_paired_difference():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"pair": np.arange(4000) // 2, "arm": np.arange(4000) % 2})
    rows["y"] = 5 * random.normal(size=2000)[rows.pair] + 0.25 * rows.arm + random.normal(size=4000)
    gaps = rows.y.diff()[1::2]
    found = average(ensemble().fit(shuffled(rows), "y", "arm", features=[], strata="pair"))
    assert found.effect == pytest.approx(gaps.mean(), abs=0.1 * gaps.sem())
    assert found.se == pytest.approx(gaps.sem(), rel=0.1)


@pytest.mark.parametrize("estimator", [ensemble, dose_ensemble])
def test_a_model_without_features_is_saved_and_scores(estimator):
    rows = Drawing("Two waves", "dose" if estimator is dose_ensemble else "two arms").table(0)
    model = estimator().fit(rows, "y", "given", features=[], strata="group")
    pair = (1, 2) if estimator is dose_ensemble else (0, 1)
    model.save(file := BytesIO())
    scores = load(BytesIO(file.getvalue())).effect(rows[["x0"]], *pair)
    assert np.ptp(scores) == 0
    assert_array_equal(scores, model.effect(rows, *pair))


def test_strata_add_no_scan(monkeypatch):
    scans, counts, scan = [], [], LocalTable.scan
    monkeypatch.setattr(LocalTable, "scan", lambda *args: scans.append(1) or scan(*args))
    for strata in ([], "wave"):
        ensemble().fit(waves(), "y", "arm", features=["x"], strata=strata)
        counts.append(len(scans))
    assert counts[1] == 2 * counts[0] > 0


def test_the_fit_and_its_measures_use_the_same_strata():
    model = ensemble().fit(waves(), "y", "arm", features=["x"], strata="wave")
    later = waves(seed=1, shares=(0.7, 0.1))
    assert_near(metrics.effect_by(model, later, []).iloc[0], 0.25, most_se=0.05)
    found = metrics.evaluate(model, later).summary.loc[1, "average_effect"]
    assert_near(found.rename({"value": "effect"}), 0.25, most_se=0.05)


def test_the_commands_take_strata(tmp_path, capsys):
    waves().to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--outcome", "y", "--treatment", "arm", "--features", "x", "--strata", "wave"]
    assert cli(capsys, "decide", path, *flags, "--output", tmp_path / "out")[0] == 0
    assert_near(average(load(tmp_path / "out" / "model.rattus")), 0.25, most_se=0.05)


def test_a_random_experiment_is_fitted_as_if_nothing_were_checked():
    rows = waves(shares=(0.3, 0.3))
    auto, never = (ensemble(estimate_propensity=one) for one in ("auto", False))
    assert bits(auto.fit(rows, "y", "arm")) == bits(never.fit(rows, "y", "arm"))


def test_a_feature_that_predicts_the_arm_is_adjusted_for_only_if_listed():
    with pytest.raises(DataError, match=r"'wave'.*without it.*with it"):
        ensemble().fit(waves(), "y", "arm")
    assert_near(average(ensemble().fit(waves(), "y", "arm", features=["x", "wave"])), 0.25, 0.05)


@pytest.mark.parametrize("written", ["number", "date", "text"])
@expects("There is no split")
def test_an_unused_wave_stops_the_fit(written):
    rows = waves()
    if written != "number":
        days = 100 * rows.wave + np.arange(len(rows)) % 100
        rows["wave"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(days, "D")
        rows["wave"] = rows.wave.astype(str) if written == "text" else rows.wave
    with pytest.raises(DataError, match=r"strata='wave'.*strata=\[\]"):
        tree().fit(rows, "y", "arm", features=["x"])
    assert average(tree().fit(rows, "y", "arm", features=["x"], strata=[])).effect > 1


def test_a_category_of_whole_numbers_is_checked_like_any_other():
    rows = waves().astype({"wave": "category"})
    with pytest.raises(DataError, match=r"'wave'.*without it.*with it"):
        ensemble().fit(rows, "y", "arm")


def test_unused_results_of_the_treatment_do_not_stop_it():
    rows, random = waves(shares=(0.5,)), np.random.default_rng(1)
    rows["opened"] = rows.arm * (random.random(len(rows)) < 0.4)
    rows["visit"] = 1 * (rows.y + random.normal(size=len(rows)) > 1.5)
    assert_near(average(tree().fit(rows, "y", "arm", features=["x"])), 0.25)


def test_hillstroms_spend_is_fitted_beside_its_visits(hillstrom_path):
    rows = pd.read_csv(hillstrom_path)
    model = ensemble(control="No E-Mail").fit(rows, "spend", "segment", features=list(rows)[:8])
    means = rows.groupby("segment").spend.mean()
    assert_allclose(
        model.average_effect().effect, (means - means["No E-Mail"]).iloc[[0, 2]], atol=0.05
    )


def test_repeated_ids_are_clusters():
    rows = Drawing("Repeated ids").table(0)
    by_id, by_cluster = (
        average(ensemble().fit(rows, "y", "given", **{role: "household"}))
        for role in ("id_col", "cluster")
    )
    assert by_id.equals(by_cluster)


def listed_round(chance, effect, seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": random.random(12_000), "z": random.normal(size=12_000)})
    rows["chance"] = chance(rows)
    rows["arm"] = 1 * (random.random(len(rows)) < rows.chance)
    return rows.assign(y=(rows.x < 0.2) * (1 + effect * rows.arm) + random.normal(size=len(rows)))


@pytest.fixture(scope="module")
def first_model():
    return ensemble().fit(listed_round(lambda _: 0.5, 1, 0), "y", "arm", features=["x", "z"])


def test_a_round_that_followed_the_list_is_judged_fairly(first_model):
    rows = listed_round(lambda rows: np.where(first_model.predict(rows) > 0.5, 0.9, 0.1), 0, 1)
    found = metrics.evaluate(first_model, rows.drop(columns="chance")).summary
    assert_near(found.loc[1, "average_effect"].rename({"value": "effect"}), 0, most_se=0.05)


def test_a_lists_gain_needs_only_the_listed_rows(first_model):
    policy = Policy(1, 0.5)
    rows = listed_round(lambda rows: 0.98 * policy.assign(first_model, rows).action, 1, 1)
    truth = np.mean((rows.chance > 0) * ((rows.x < 0.2) - 0.5))
    found = policy.evaluate(first_model, rows, propensity="chance").loc["no one"]
    assert_near(found.rename({"gain": "effect"}), truth, most_se=0.05)


@expects("cannot be compared", "whose propensity is")
def test_no_list_or_rule_gives_an_arm_to_rows_that_had_no_chance_of_it():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=8000)})
    rows["arm"] = random.integers(0, 2 + (rows.x > 0))
    rows["y"] = np.take([0, 0.3, 1], rows.arm) + random.normal(size=len(rows))
    model, policy = ensemble().fit(rows, "y", "arm", features=["x"]), Policy(1, 0.1)
    actions = policy.assign(model, rows).action
    assert_array_equal(actions[rows.x.abs() > 0.3], 1 + (rows.x > 0)[rows.x.abs() > 0.3])
    assert not (PolicyTree(policy).fit(model, rows).assign(rows).action[rows.x < -0.3] == 2).any()


@expects("seldom or never given")
def test_an_average_curve_does_not_swing_where_few_like_rows_got_the_dose():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"score": random.normal(size=20_000)})
    rows["price"] = 10 + 2 * (rows.score > 0) + random.integers(0, 3, len(rows))
    rows["y"] = rows.score - 0.13 * rows.price + random.normal(size=len(rows))
    model = dose_ensemble().fit(rows, "y", "price", features=["score"])
    assert model.average_curve([14], T0=10).effect.item() / 4 == pytest.approx(-0.13, abs=0.04)


@expects("digits are codes", "seldom or never")
def test_a_small_random_change_of_each_products_price_gives_the_slope():
    random = np.random.default_rng(0)
    product, change = random.integers(0, 50, 10_000), random.choice([-0.05, 0, 0.05], 10_000)
    rows = pd.DataFrame({"product": product.astype(str), "price": product / 10 + change})
    rows["y"] = random.normal(size=50)[product] - 2 * change + random.normal(0, 0.3, len(rows))
    model = dose_ensemble().fit(rows, "y", "price", features=["product"])
    slopes = model.effect(rows, product / 10 - 0.05, product / 10 + 0.05) / 0.1
    assert slopes.mean() == pytest.approx(-2, abs=0.25)


@expects("as their propensity")
def test_a_projection_leaves_out_a_level_that_was_all_trimmed():
    rows = waves(shares=(1, 0.5, 0.5))
    rows = rows.assign(y=rows.y + rows.arm * (rows.wave == 2), wave=np.take(list("abc"), rows.wave))
    model = ensemble().fit(rows, "y", "arm", features=["x", "wave"])
    found = metrics.linear_projection(model, rows, ["wave"]).loc["wave=c"].iloc[0]
    assert_near(found.rename({"value": "effect"}), 1, most_se=0.1)


def test_a_model_with_strata_and_ids_is_judged_on_its_own_rows():
    rows = waves().rename_axis("id").reset_index()
    model = ensemble().fit(rows, "y", "arm", features=["x"], strata="wave", id_col="id")
    found = metrics.evaluate(model, rows).summary.loc[1, "average_effect"]
    assert_near(found.rename({"value": "effect"}), 0.25, most_se=0.05)
    with pytest.raises(DataError, match=r"'wave', which these rows lack"):
        metrics.evaluate(model, waves(seed=1).drop(columns="wave"))


def two_rounds(first_chance):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(8000, 2)), columns=["x", "z"])
    rows["wave"] = random.integers(0, 2, len(rows))
    chance = np.where(rows.wave, np.where(rows.x > 0, 0.9, 0.1), first_chance(rows))
    rows["arm"] = 1 * (random.random(len(rows)) < chance)
    return rows.assign(y=rows.x * rows.wave + 0.5 * rows.arm + random.normal(size=len(rows)))


def test_a_random_wave_is_pooled_with_one_that_followed_a_list():
    model = ensemble().fit(two_rounds(lambda _: 0.5), "y", "arm", features=["x"], strata="wave")
    assert_near(average(model), 0.5, most_se=0.05)


def test_waves_that_followed_different_lists_must_be_a_feature():
    rows = two_rounds(lambda rows: np.where(rows.z > 0, 0.9, 0.1))
    with pytest.raises(DataError, match="'wave' among the features"):
        ensemble().fit(rows, "y", "arm", features=["x", "z"], strata="wave")
    model = ensemble().fit(rows, "y", "arm", features=["x", "z", "wave"], strata="wave")
    assert_near(average(model), 0.5, most_se=0.06)


def test_all_unused_strata_are_named_at_once():
    rows = waves().assign(late=lambda rows: rows.wave)
    with pytest.raises(DataError, match=r"strata=\['late', 'wave'\]"):
        tree().fit(rows, "y", "arm", features=["x"])


def test_a_panel_is_adjusted_for_by_its_repeated_id():
    rows = Drawing("Panels of four", n_units=8000).table(0)
    model = ensemble().fit(rows, "y", "given", features=["x0"], id_col="group")
    assert_near(average(model), EFFECT, most_se=0.05)
