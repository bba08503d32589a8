"""A model knows its training rows from sums, and is judged there by held-out predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rattus_dist import (
    DataError,
    DoseResponseEnsemble,
    HonestSignificanceTree,
    Policy,
    metrics,
    write_report,
)
from tests.helpers import ensemble, expects, fit, mixed_table, shuffled, small_forest


@pytest.fixture(scope="module")
def forest():
    return fit(small_forest(n_estimators=24), mixed_table(20_000), id_col="id")


def test_training_rows_are_recognised_in_part_and_others_are_not(forest):
    own, new = mixed_table(20_000), mixed_table(20_000, 1)
    again = own.assign(arm=new.arm, y=new.y)
    tables = [shuffled(own), own[:10_000], pd.concat([own, new]), new, again, own.assign(y=new.y)]
    shares = [metrics.evaluate(forest, table).training_share for table in tables]
    assert_allclose(shares[:3], [1, 1, 0.5], atol=0.15)
    assert (shares[0], shares[3:]) == (1, [0, 0, 0])


def test_an_id_finds_the_table_after_a_cast(forest):
    own = mixed_table(20_000)
    cast = own.assign(x=own.x.astype("float32"), colour=own.colour.str.upper())
    assert metrics.evaluate(forest, cast).training_share == 1


def test_the_same_customers_with_a_rare_outcome_and_few_distinct_rows_are_not_taken_for_seen():
    def campaign(seed, n_values):
        x = np.random.default_rng(0 if n_values > 10**6 else seed).integers(0, n_values, 5000)
        y = np.random.default_rng(seed).random(5000) < 0.05
        return pd.DataFrame({"x": x, "arm": np.arange(5000) % 2, "y": y})

    for n_values in (5, 3000, 10**9):
        model = fit(small_forest(), campaign(1, n_values), features=["x"])
        shares = [metrics.evaluate(model, campaign(k, n_values)).training_share for k in (1, 2, 3)]
        assert shares == [1, 0, 0]


@expects("chance of some arm", "whose propensity is")
def test_a_table_is_known_though_its_propensity_trims_some_rows():
    rows = mixed_table(600)
    rows["arm"] = 1 * (np.random.default_rng(0).logistic(size=600) < 2 * rows.x)
    model = fit(small_forest(estimate_propensity=True), rows)
    assert (model.n_trimmed_ > 0, metrics.evaluate(model, rows).training_share) == (True, 1)


@pytest.mark.parametrize(
    ("arms", "columns"),
    [(2, {}), (3, {"id_col": "id"}), (2, {"cluster": "household", "sample_weight": "weight"})],
)
def test_a_forest_is_ranked_by_its_out_of_bag_scores(arms, columns):
    rows = mixed_table(arms=arms)
    model, other = (
        fit(small_forest(n_estimators=40, random_state=k), rows, **columns) for k in (1, 2)
    )
    found = metrics.evaluate(model, rows, against=other).overall.value
    weight = rows.weight if "sample_weight" in columns else None
    for estimator, qini in ((model, found.iloc[0]), (other, found.iloc[1])):
        scores = estimator.predict_oob(rows, "y", "arm")
        expected = metrics.qini_auc_score(rows.y, scores, rows.arm, sample_weight=weight)
        assert qini == pytest.approx(np.mean(expected))


def noise(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.normal(size=(3000, 5)), columns=list("abcdy"))
    return rows.assign(arm=random.integers(0, 2, len(rows)))


def test_no_measure_finds_skill_in_the_noise_that_trained_a_forest(tmp_path):
    t_values, policy = [], Policy(1, 0.01)
    for seed in range(4):
        rows, deep = noise(seed), small_forest(n_estimators=40, max_depth=6, use_honest_cv=False)
        model = deep.fit(rows, "y", "arm")
        in_sample = metrics.evaluate_scores(rows.y, model.predict(rows), rows.arm)
        assert in_sample.heterogeneity_p.min() < 1e-4
        evaluation = write_report(model, rows, tmp_path / "page", policy=policy)
        gains, curve = policy.evaluate(model, rows), policy.curve(model, rows).iloc[-1]
        overall, most = evaluation.overall.iloc[0], metrics.importance(model, rows).iloc[0]
        t_values += [overall.value / overall.se, most.value / most.se, curve.gain / curve.se]
        t_values.append(gains.gain.iloc[0] / gains.se.iloc[0])
        assert gains.rows.iloc[1] == policy.assign(model, rows).action.sum()
    assert max(t_values) < 3.5
    assert "held-out" in repr(evaluation).splitlines()[0]
    assert "judged by the parts of it that lacked them" in (tmp_path / "page").read_text()


def test_an_ensembles_figures_on_its_own_rows_are_near_those_on_new_ones():
    own, new = (
        mixed_table(8000, seed).assign(dose=lambda one: one.arm * one.weight) for seed in (0, 1)
    )
    of_arms = fit(ensemble(), own, id_col="id")
    of_doses = DoseResponseEnsemble(random_state=0).fit(own, "y", "dose", features=["x", "colour"])
    for model in (of_arms, of_doses):
        first, second = (metrics.evaluate(model, rows) for rows in (own, new))
        gap, se = (
            first.overall.value - second.overall.value,
            np.hypot(first.overall.se, second.overall.se),
        )
        assert (first.training_share, (gap.abs() < 3 * se).all()) == (1, True)


def test_training_rows_are_refused_where_none_can_be_held_out(forest):
    own = mixed_table(20_000)
    tree = fit(HonestSignificanceTree(2), own)
    for model, rows, remedy in (
        (tree, own, "A tree has no held-out"),
        (forest, own.drop(columns="id"), "the same values in 'id'"),
        (forest, own.assign(id=own.id + 1), "the same values in 'id'"),
    ):
        for measure in (metrics.evaluate, metrics.importance, Policy().evaluate):
            with pytest.raises(DataError, match=remedy):
                measure(model, rows)
    with pytest.raises(DataError, match="A tree has no held-out"):
        metrics.effect_by(tree, own, "score")
    assert len(metrics.effect_by(tree, own, "flag")) == 2
