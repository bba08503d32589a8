"""Single statistics against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm

from rattus_dist import HonestSignificanceTree
from rattus_dist.growing.cells import Scale, add_magnitudes, add_rows, no_magnitudes, summarise
from rattus_dist.growing.interaction import interaction_test, one_df_chi_square
from rattus_dist.reading.quantiles import even_cuts
from tests import reference
from tests.helpers import fit, mixed_table


def stump(frame, **params):
    """A tree of one split, and its rows with their side and half."""
    columns = {name: params.pop(name) for name in ("sample_weight", "cluster") if name in params}
    tree = HonestSignificanceTree(1, use_honest_cv=False, random_state=0, **params)
    fit(tree, frame, id_col="id", features=["x"], **columns)
    training, _ = reference.halves_of(frame[columns.get("cluster", "id")], 0)
    return tree, frame.assign(side=tree.apply(frame), training=training)


def cells_of(y, cell_of, n_cells, precise=True):
    magnitudes = no_magnitudes()
    add_magnitudes(y, np.empty(0), magnitudes)
    units = Scale.of(magnitudes, len(y), False, False).units(precise)
    cells = np.zeros((n_cells, len(units)), np.int64)
    add_rows(y, np.empty(0), cell_of, units, cells.reshape(-1))
    return cells, units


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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_guides_test_is_the_anova_of_the_interaction_also_with_empty_cells(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"h": random.integers(0, 9, 70), "arm": random.integers(0, 3, 70)})
    rows["y"] = random.normal(size=70) + rows.h * rows.arm / 5
    cells, units = cells_of(
        rows.y.to_numpy(), (rows.h * 3 + rows.arm).to_numpy(), 27, precise=False
    )
    table = anova_lm(*(smf.ols(f"y ~ C(arm) {op} C(h)", rows).fit() for op in "+*")).iloc[1]
    expected = table[["ss_diff", "ssr", "df_diff", "df_resid"]]
    assert_allclose(interaction_test(cells.reshape(9, -1), units), expected, 1e-9)


@pytest.mark.parametrize("df", [1, 4, 49])
@pytest.mark.parametrize("p_value", [0.3, 0.05, 1e-3])
def test_guides_score_is_near_the_chi_square_with_the_same_tail(df, p_value):
    f = stats.f.isf(p_value, df, 500)
    assert one_df_chi_square(f * df, 500.0, df, 500) == pytest.approx(
        stats.chi2.isf(p_value, 1), rel=0.07
    )


def test_guides_score_orders_features_whose_p_values_underflow():
    assert stats.f.sf(5000 / 49, 49, 10**6) == 0
    many_levels = one_df_chi_square(5000.0, 1e6, 49, 10**6)
    assert (
        one_df_chi_square(4000.0, 1e6, 1, 10**6)
        < many_levels
        < one_df_chi_square(6000.0, 1e6, 1, 10**6)
    )


@pytest.mark.parametrize("seed", range(30))
def test_cuts_are_the_nearest_to_the_quantiles(seed):
    random = np.random.default_rng(seed)
    sizes = np.ceil(random.pareto(1.0, random.integers(2, 200)) + 0.1)
    most, cuts = int(random.integers(1, 40)), np.empty(256, np.int64)
    assert cuts[: even_cuts(sizes, most, cuts)].tolist() == reference.quantile_cuts(sizes, most)


def test_a_dominant_value_is_cut_out_and_leaves_the_other_cuts_to_the_rest():
    sizes, cuts = np.r_[np.ones(50), 1e6, np.ones(150)], np.empty(20, np.int64)
    found = cuts[: even_cuts(sizes, 20, cuts)].tolist()
    assert len(found) == 20
    assert {49, 50} <= set(found)


@pytest.mark.parametrize("seed", range(5))
def test_cells_keep_their_precision_beside_a_huge_value(seed):
    random = np.random.default_rng(seed)
    y, cell_of = (
        random.normal(size=5000) * 10.0 ** random.integers(-8, 8),
        random.integers(1, 4, 5000),
    )
    y[0], cell_of[0] = 1e8 * y.std(), 0
    found = summarise(*cells_of(y, cell_of, 4))
    for cell in (1, 2, 3):
        own = y[cell_of == cell]
        assert_allclose(
            [found.mean[cell], found.variance[cell]], [own.mean(), stats.sem(own) ** 2], 1e-9
        )
