"""The statistical promises, in seeded simulations. benchmarks/ runs the larger ones."""

import numpy as np
import pytest

from benchmarks.accuracy import tree_simulations as simulations
from benchmarks.designs.uniform import PAPER, SLOPE, STEP
from rattus_dist import HonestSignificanceForest, HonestSignificanceTree, RattusWarning
from tests.helpers import expects, fit, repetitive_table

pytestmark = expects("There is no split")

PAPERS_MSE = {"Design 1": 0.0037, "Design 2": 0.0372, "Design 3": 0.0573}


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_designs_with_both_prunings(name):
    found, refit = (
        simulations.tree_study(PAPER[name], 200, pruning=one).mean() for one in ("fixed", "refit")
    )
    assert 0.87 <= found.coverage <= 0.93
    assert found.mse <= 1.1 * PAPERS_MSE[name]
    assert refit.mse <= 1.15 * found.mse


def test_refit_leaves_only_the_root_when_there_is_nothing_to_find():
    assert simulations.root_only_share(100, "refit")[0] >= 0.9
    assert simulations.root_only_share(10, "fixed")[1] > 10


def test_adjustment_halves_error_and_width_and_keeps_coverage():
    plain, adjusted = (
        simulations.tree_study(PAPER["Design 3"], 100, adjust=one).mean() for one in (None, "auto")
    )
    assert adjusted.mse <= plain.mse / 2
    assert adjusted.width <= plain.width / 2
    assert 0.87 <= adjusted.coverage <= 0.93


@pytest.mark.parametrize("design", [STEP, SLOPE])
def test_forest_intervals_cover(design):
    assert 0.86 <= simulations.forest_coverage(design, 16)[0] <= 0.96


def test_the_recommended_forest_is_far_more_accurate():
    design = PAPER["Design 2"]
    paper, best = (
        design.error(forest.fit(*design.sample(5000, 0)).predict, 0)
        for forest in (
            HonestSignificanceForest(random_state=0),
            HonestSignificanceForest.recommended(random_state=0),
        )
    )
    assert best < paper / 8


def test_a_propensity_removes_the_false_effect_of_unequal_assignment():
    found = simulations.two_regions(100, use_propensity=True)
    assert 0.87 <= found["coverage"] <= 0.93
    assert abs(found["mean effect"]) < 0.05
    with pytest.warns(RattusWarning, match="shares differ with 'x0'"):
        assert simulations.two_regions(20, use_propensity=False)["coverage"] < 0.85


@expects("by more than chance", "have no estimate")
def test_clusters_restore_coverage():
    found = simulations.customers(300, use_cluster=True)
    assert 0.87 <= found["coverage"] <= 0.93
    assert found["leaves without an estimate"] < 0.05
    assert simulations.customers(20, use_cluster=False)["coverage"] < 0.6


def test_repeated_rows_without_ids_have_honest_halves_and_nominal_coverage():
    covered = []
    for seed in range(200):
        frame = repetitive_table(seed=seed)
        tree = fit(HonestSignificanceTree(random_state=seed), frame, features=["a", "b"])
        leaves, truth = tree.leaf_table(), (0.3 * (frame.a > 0)).groupby(tree.apply(frame)).mean()
        assert 1850 < (leaves.n_control + leaves.n_treated).sum() < 2150
        covered += truth.between(leaves.lower, leaves.upper).tolist()
    assert 0.87 <= np.mean(covered) <= 0.93


def test_gi_favours_no_kind_of_feature_and_greedy_does():
    assert all(
        0.26 < share < 0.41 for share in simulations.chosen_without_signal(400, "gi").values()
    )
    assert simulations.chosen_without_signal(100, "greedy")["50 levels"] > 0.8


@pytest.mark.parametrize("stronger", [0, 1])
def test_gi_picks_the_stronger_of_two_strong_modifiers_in_two_million_rows(stronger):
    random, n = np.random.default_rng(0), 2_000_000
    X, w = np.column_stack([random.integers(0, 50, n), random.random(n)]), random.integers(0, 2, n)
    sizes = np.where(np.arange(2) == stronger, 1.2, 1.0)
    y = w * (sizes[0] * (X[:, 0] % 2) + sizes[1] * (X[:, 1] > 0.5)) + random.normal(size=n)
    tree = HonestSignificanceTree(1, split_search="gi", categorical_features=[0], random_state=0)
    assert tree.fit(X, y, w).feature_usage_[stronger] == 1
