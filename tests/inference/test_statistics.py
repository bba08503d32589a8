"""Single statistics against statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm

from rattus_dist import HonestSignificanceTree
from tests import reference
from tests.helpers import fit, mixed_table


def stump(frame, **params):
    """A tree of one split, and its rows with their side and half."""
    columns = {name: params.pop(name) for name in ("sample_weight", "cluster") if name in params}
    tree = HonestSignificanceTree(1, use_honest_cv=False, random_state=0, **params)
    fit(tree, frame, id_col="id", features=["x"], **columns)
    training, _ = reference.halves_of(frame[columns.get("cluster", "id")], 0)
    return tree, frame.assign(side=tree.apply(frame), training=training)


@pytest.mark.parametrize("arms", [2, 3, 5])
def test_the_pooled_statistic_is_the_f_test_of_the_interaction(arms):
    tree, rows = stump(mixed_table(arms=arms))
    fits = [smf.ols(f"y ~ C(arm) {op} side", rows[rows.training]).fit() for op in "+*"]
    assert tree.feature_t2_mean_[0] == pytest.approx(anova_lm(*fits)["F"][1], rel=1e-9)


@pytest.mark.parametrize("arms", [2, 3])
def test_the_welch_statistic_is_the_robust_wald_test(arms):
    tree, rows = stump(mixed_table(arms=arms), use_welch=True)
    fitted = smf.ols("y ~ C(arm) * side", rows[rows.training]).fit(cov_type="HC2")
    interactions = np.eye(2 * arms)[[":" in name for name in fitted.params.index]]
    assert tree.feature_t2_mean_[0] == pytest.approx(fitted.f_test(interactions).fvalue, rel=1e-9)


def test_a_small_leaf_has_welchs_interval():
    tree, rows = stump(mixed_table(150), min_samples_leaf=10)
    for leaf in tree.leaf_table().itertuples():
        own = rows[~rows.training & (rows.side == leaf.leaf)]
        assert min(leaf.n_control, leaf.n_treated) < 30
        test = stats.ttest_ind(own.y[own.arm == 1], own.y[own.arm == 0], equal_var=False)
        assert_allclose([leaf.lower, leaf.upper], test.confidence_interval(0.9), 1e-9)


def test_weighted_leaves_have_the_sandwich_error():
    tree, rows = stump(mixed_table(), sample_weight="weight")
    for leaf in tree.leaf_table().itertuples():
        own = rows[~rows.training & (rows.side == leaf.leaf)]
        fitted = smf.wls("y ~ arm", own, weights=own.weight).fit(cov_type="HC0")
        assert_allclose([leaf.effect, leaf.se], [fitted.params["arm"], fitted.bse["arm"]], 1e-9)


def test_clustered_leaves_have_the_cluster_robust_error():
    frame = mixed_table(6000)
    frame["y"] += np.random.default_rng(0).normal(size=1500)[frame.household] * 3 * frame.arm
    tree, rows = stump(frame, cluster="household")
    rows["group"] = reference.halves_of(rows.household, 0, parts=1024)[1]
    for leaf in tree.leaf_table().itertuples():
        own = rows[~rows.training & (rows.side == leaf.leaf)]
        fitted = smf.ols("y ~ arm", own).fit(cov_type="cluster", cov_kwds={"groups": own.group})
        assert leaf.effect == pytest.approx(fitted.params["arm"])
        # The two differ in their small-sample corrections, by the order of 1 / clusters.
        assert leaf.se == pytest.approx(fitted.bse["arm"], rel=0.005)


def test_the_average_effect_is_the_difference_of_means_over_all_rows():
    frame = mixed_table(arms=3)
    found = fit(HonestSignificanceTree(2), frame).average_effect()
    fitted = smf.ols("y ~ C(arm)", frame).fit(cov_type="HC2")
    assert_allclose(found[["effect", "se"]].T, [fitted.params[1:], fitted.bse[1:]], 1e-9)
    assert_allclose(found[["lower", "upper"]], fitted.conf_int(0.1)[1:], 1e-9)


def test_simultaneous_intervals_use_bonferronis_and_scheffes_values():
    frame = mixed_table(arms=4)
    tree = fit(HonestSignificanceTree(0), frame)
    se = tree.leaf_table()[["se_1", "se_2", "se_3"]].to_numpy()[0]
    critical = {"bonferroni": stats.norm.isf(0.05 / 3), "scheffe": stats.chi2.isf(0.1, 3) ** 0.5}
    for method, value in critical.items():
        assert_allclose(
            np.diff(tree.predict_interval(frame[:1], 0.1, method)).ravel(), 2 * value * se
        )
