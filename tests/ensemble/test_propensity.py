"""Campaigns that were not randomised, and the measures by group."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.designs.targeted import REPORTED
from rattus_dist import (
    DataError,
    HonestSignificanceTree,
    ParameterError,
    RattusWarning,
    load,
    metrics,
    write_report,
)
from rattus_dist.kernels.draws import Stream, draw_groups, seeds
from rattus_dist.models.holder import file_of
from rattus_dist.reading.columns import id_hashes
from tests.helpers import (
    as_if_large,
    bits,
    cli,
    ensemble,
    expects,
    fit,
    mixed_table,
    shuffled,
    small_forest,
)

pytestmark = expects("chance of some arm", "whose propensity is")

POOR = REPORTED["Poor overlap"]
COLUMNS = ["a", "b", "c", "spend", "share", "member", "region"]


def table(design, n_rows, seed):
    X, y, arm = design.sample(n_rows, seed)
    weight = np.random.default_rng(seed).uniform(0.5, 2, n_rows)
    return X.assign(y=y, arm=arm, weight=weight, household=np.arange(n_rows) // 20)


@pytest.fixture(scope="module")
def model():
    with pytest.warns(RattusWarning, match=r"are trimmed. The average effect describes.* a <="):
        return fit(ensemble(estimate_propensity=True), table(POOR, 8000, 0), features=COLUMNS)


def robust_scores(model, rows, weight):
    """The textbook's, with each arm's weights scaled to add up to the table's."""
    own, chance = model._model, model.predict_propensity(rows)[:, 1]
    effect, share = model.predict(rows), own.arm_shares[1]
    expected = model._scored(rows, lambda codes: own.baseline.values(codes)[:, None], ("m",), ())
    left, scores = rows.y - expected - (rows.arm - share) * effect, effect
    for sign, inverse in ((1, rows.arm / chance), (-1, (1 - rows.arm) / (1 - chance))):
        mean = np.average(left, weights=weight * inverse)
        scores = scores + sign * (
            mean + (left - mean) * inverse / np.average(inverse, weights=weight)
        )
    return scores


def overlapping(model, rows):
    return rows[model.predict_propensity(rows).min(axis=1) >= 0.05]


def test_the_propensity_is_calibrated_and_comes_back_from_a_file(model):
    rows, loaded = table(POOR, 5000, 1), load(io.BytesIO(file_of(model)))
    assert np.abs(loaded.predict_propensity(rows) - POOR.chances(rows)).mean() < 0.025
    assert (bits(loaded), loaded.estimate_propensity) == (bits(model), True)
    assert model.n_trimmed_ / 8000 == pytest.approx(
        1 - len(overlapping(model, rows)) / 5000, abs=0.03
    )


@pytest.mark.parametrize("cluster", [None, "household"])
@expects("as their propensity")
def test_the_projection_equals_statsmodels_on_the_same_scores(model, cluster):
    rows = table(POOR, 1500, 1)
    found = metrics.linear_projection(
        model, rows, ["spend", "region"], sample_weight="weight", cluster=cluster
    )
    rows = overlapping(model, rows)
    terms = pd.get_dummies(rows[["spend", "region"]].astype({"region": str}), drop_first=True)
    groups = draw_groups(
        id_hashes(pa.array(rows.household), "")[0], seeds(0, Stream.GROUPS)[0], 1024
    )
    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if cluster else {"cov_type": "HC1"}
    )
    scores = robust_scores(model, rows, rows.weight)
    expected = sm.WLS(scores, sm.add_constant(terms.astype(float)), rows.weight).fit(**errors)
    assert found.index.get_level_values("term").tolist()[:3] == ["intercept", "spend", "region=n"]
    assert_allclose(found[["value", "se"]].T, [expected.params, expected.bse], 1e-8)


@expects("as their propensity")
def test_groups_equal_the_scores_mean_and_hold_the_truth(model):
    rows = table(POOR, 8000, 2)
    found, kept = metrics.effect_by(model, rows, "member"), overlapping(model, rows)
    for member, own in kept.groupby("member"):
        row, scores = found.loc[member, 1], robust_scores(model, own, np.ones(len(own)))
        assert_allclose(
            row[["rows", "predicted", "effect"]],
            [len(own), model.predict(own).mean(), scores.mean()],
        )
        assert row.se == pytest.approx(scores.sem(), rel=0.2)
        assert abs(row.effect - POOR.effects(own).mean()) < 3 * row.se
    for by in (None, "score", "spend", rows.spend.to_numpy()):
        found = metrics.effect_by(model, rows, by, quantiles=4)
        assert (len(found), found.rows.sum()) == (4, len(kept))
    average = metrics.evaluate(model, rows).summary.loc[1, "average_effect"]
    assert abs(average.value - POOR.effects(kept).mean()) < 3 * average.se


def test_features_that_are_only_correlated_with_real_ones_are_unimportant(model):
    found = metrics.importance(model, table(POOR, 20_000, 2))
    assert set(found.index[found.value > 3 * found.se]) == {"a", "member", "share"}


def test_without_a_baseline_groups_are_plain_differences_and_with_one_they_are_narrower():
    own, rows = (mixed_table(seed=seed).eval("y = y + 3 * x") for seed in (0, 1))
    plain, robust = (
        metrics.effect_by(fit(one, own), rows, "colour") for one in (small_forest(), ensemble())
    )
    means = rows.fillna({"colour": "missing"}).groupby(["colour", "arm"]).y.mean().unstack()
    assert_allclose(plain.effect.droplevel("arm")[means.index], means[1] - means[0])
    assert (robust.se < 0.6 * plain.se).all()
    pipeline = make_pipeline(StandardScaler(), small_forest())
    pipeline.fit(own[["x", "count"]], own.y, honestsignificanceforest__treatment=own.arm)
    assert_allclose(metrics.effect_by(pipeline, rows, "colour", "y", "arm").effect, plain.effect)


@pytest.mark.parametrize("name", ["Three arms", "No effect, a strong confounder"])
@pytest.mark.parametrize("kind", [ensemble, small_forest, HonestSignificanceTree])
@expects("cannot be compared")
def test_each_kind_of_model_gets_the_average_that_a_plain_fit_misses(kind, name):
    rows = table(REPORTED[name], 5000, 3)
    columns = {"features": [*COLUMNS, "app"], "sample_weight": "weight"}
    found = fit(kind(estimate_propensity=True, random_state=0), rows, **columns)
    kept = rows[found.predict_propensity(rows).min(axis=1) >= 0.1 / len(found.arms_)]
    truth, average = REPORTED[name].effects(kept).mean(axis=0), found.average_effect()
    assert (abs(average.effect - truth) < 3 * average.se).all() and (average.se < 0.08).all()
    with pytest.warns(RattusWarning, match="with '.*' by more than chance.*estimate_propensity"):
        naive = fit(
            HonestSignificanceTree(0, estimate_propensity=False), rows, **columns
        ).average_effect()
    assert (abs(naive.effect - truth) > 0.5).all()


@pytest.mark.parametrize("kind", [ensemble, small_forest])
def test_row_order_and_threads_change_nothing(kind, monkeypatch):
    as_if_large(monkeypatch)
    rows = table(POOR, 3000, 0)
    first, second = (
        fit(kind(estimate_propensity=True, n_jobs=n), own, features=COLUMNS[:4])
        for n, own in ((1, rows), (2, shuffled(rows)))
    )
    assert bits(first) == bits(second)
    assert first.predict_oob(rows, "y", "arm").shape == (3000,)


def test_a_treatment_that_the_features_decided_is_refused():
    rows, estimator = mixed_table(), small_forest(estimate_propensity=True)
    with pytest.raises(DataError, match="all but decided by 'x'"):
        fit(estimator, rows.assign(arm=1 * (rows.x > 0.3)))
    with pytest.raises(DataError, match="decided by 'flag'"):
        estimator.fit(rows[["x", "flag", "y"]].assign(arm=1 * rows.flag), "y", "arm")
    with pytest.raises(ParameterError, match="not both"):
        fit(estimator, rows, propensity=0.5)


def test_a_propensity_that_disagrees_with_the_arms_is_noticed(model):
    rows = table(POOR, 4000, 1)
    rows[["of_control", "of_treated"]] = POOR.chances(rows)
    tree, randomised = HonestSignificanceTree(0), rows.assign(arm=np.arange(4000) % 2)
    with pytest.raises(DataError, match=r"disagrees with the arms.*such as the control's"):
        fit(tree, rows.assign(p=rows.of_control), features=COLUMNS, propensity="p")
    with pytest.raises(DataError, match="differ with 'a' in a way that the propensity"):
        fit(tree, rows, features=COLUMNS, propensity=0.5)
    assert sum(metrics.evaluate(model, randomised).arm_rows.values()) == 4000
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*disagrees")
        fit(tree, rows, features=COLUMNS, propensity="of_treated")
        metrics.evaluate(model, rows)
        assert sum(metrics.evaluate(model, randomised, propensity=None).arm_rows.values()) == 4000


@expects("by more than chance")
def test_the_report_shows_overlap_and_balance(model, tmp_path):
    rows = table(POOR, 4000, 1)
    write_report(model, rows, tmp_path / "page")
    page = (tmp_path / "page").read_text()
    before, after = re.search(
        r'<td>a</td><td class="n">([\d.]+)</td><td class="n">(.*?)<', page
    ).groups()
    assert float(before) > 0.8 and float(after) < 0.15
    assert "Unrecorded causes are assumed away" in page and "may be biased" not in page
    write_report(model, rows, tmp_path / "page", propensity=None)
    assert "These effects may be biased" in (tmp_path / "page").read_text()


def test_the_command_and_the_job_estimate_it(tmp_path, capsys):
    table(POOR, 4000, 1).reset_index().to_parquet(tmp_path / "rows.parquet")
    flags = ["--outcome", "y", "--treatment", "arm", "--features", "a,spend", "--estimator", "tree"]
    flags += ["--estimate-propensity", "--model", tmp_path / "model"]
    assert "assumed away" in cli(capsys, "train", tmp_path / "rows.parquet", *flags)[1]
    (tmp_path / "job.toml").write_text(
        'data = { path = "rows.parquet", outcome = "y", treatment = "arm", id_col = "index", '
        'features = ["a", "spend"] }\nstore.path = "store"\n'
        'model = { estimator = "tree", parameters = { estimate_propensity = true } }'
    )
    found = cli(capsys, "retrain", tmp_path / "job.toml", "--json")[1]
    assert found["metrics"]["summary"][0]["value"] < 1.2  # Unweighted, it is above 2.
