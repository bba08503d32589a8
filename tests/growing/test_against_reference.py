"""The compiled path gives the splits, pruning and estimates of the slow one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rattus_dist import HonestSignificanceTree
from tests.helpers import expects, fit, mixed_table, small_forest
from tests.reference import Reference

CASES = {
    "defaults": ({}, {}),
    "binary outcome": ({}, {"binary": True}),
    "unpruned": ({"use_honest_cv": False, "min_samples_leaf": 8}, {}),
    "welch": ({"use_welch": True}, {}),
    "welch, binary": ({"use_welch": True}, {"binary": True}),
    "three arms": ({}, {"arms": 3}),
    "four arms, welch": ({"use_welch": True, "min_samples_leaf": 10}, {"arms": 4}),
    "sequential": ({"contrast": "sequential"}, {"arms": 3}),
    "invariant norm": ({"norm_type": "invariant"}, {"arms": 3}),
    "gate": ({"alpha": 0.01, "use_honest_cv": False}, {}),
    "every edge": ({"max_candidates": None, "max_bins": 40}, {}),
    "two candidates": ({"max_candidates": 2}, {}),
    "drawn features": ({"max_features": 2}, {}),
    "uneven halves": ({"train_frac": 0.8, "cv_folds": 3, "min_samples_leaf_est": 8}, {}),
    "refit": ({"pruning": "refit", "max_depth": 3}, {}),
    "refit, three arms": ({"pruning": "refit", "max_depth": 3}, {"arms": 3}),
    "gi": ({"split_search": "gi"}, {}),
    "gi, three arms": ({"split_search": "gi"}, {"arms": 3}),
}


def assert_same_tree(tree, reference, rows):
    leaf, expected = reference.predict(rows)
    assert_array_equal(tree.apply(rows), leaf)
    assert_allclose(tree.predict(rows).reshape(len(rows), -1), expected[..., 0], 1e-9, 1e-12)
    assert_allclose(
        tree.predict_interval(rows).reshape(len(rows), -1, 2), expected[..., 1:], 1e-8, 1e-12
    )
    statistics = tree._model.trees.statistic[tree._model.trees.splits]
    assert_allclose(
        np.sort(statistics), sorted(node.statistic for node in reference.splits()), 1e-8
    )


def new_rows(**options):
    rows = mixed_table(1500, 99, **options)
    rows.loc[::7, "colour"], rows.loc[::11, "x"] = "unseen", np.nan
    return rows


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("case", CASES)
def test_a_tree_equals_the_reference(case, seed):
    params, options = CASES[case]
    frame = mixed_table(2000, seed, **options)
    tree = fit(
        HonestSignificanceTree(**({"max_depth": 4} | params), random_state=seed), frame, id_col="id"
    )
    assert tree.get_depth() >= 1
    assert_same_tree(tree, Reference(tree, frame), new_rows(**options))


@pytest.mark.parametrize("params", [{}, {"use_welch": True}, {"pruning": "refit", "max_depth": 2}])
def test_a_weighted_tree_equals_the_reference(params):
    frame = mixed_table(2000)
    tree = fit(
        HonestSignificanceTree(**params, random_state=3), frame, id_col="id", sample_weight="weight"
    )
    assert_same_tree(tree, Reference(tree, frame, weight="weight"), new_rows())


@pytest.mark.parametrize("params", [{}, {"bootstrap": False}, {"trees_per_bag": 2}])
def test_a_forest_is_the_mean_of_reference_trees(params):
    frame, rows = mixed_table(2000), new_rows()
    forest = fit(
        small_forest(n_estimators=4, min_samples_leaf_est=25, **params), frame, id_col="id"
    )
    references = [Reference(forest, frame, tree=number) for number in range(4)]
    for tree, reference in zip(forest.trees_, references):
        assert_same_tree(tree, reference, rows)
    effects = np.ma.masked_invalid([one.predict(rows)[1][:, 0, 0] for one in references])
    assert_allclose(forest.predict(rows), effects.mean(axis=0).filled(np.nan), 1e-9, 1e-12)


@expects("have no estimate")
def test_a_tree_too_large_to_sweep_equals_the_reference():
    frame = mixed_table(4000)
    params = {"max_depth": 14, "min_samples_leaf": 2, "max_candidates": 3, "use_honest_cv": False}
    tree = fit(HonestSignificanceTree(**params, random_state=0), frame, id_col="id")
    assert len(tree.leaf_table()) > 128
    assert_same_tree(tree, Reference(tree, frame), new_rows())


def test_score_is_the_emse_of_the_leaves():
    frame, held = mixed_table(2000, arms=3), mixed_table(1000, 5, arms=3)
    tree = fit(HonestSignificanceTree(3, random_state=0), frame, id_col="id")
    on_held = Reference(tree, held)
    on_held.n_estimation = Reference(tree, frame).n_estimation
    leaves = [tree.apply(held) == leaf for leaf in tree.leaf_table()["leaf"]]
    assert tree.score(held, "y", "arm") == pytest.approx(on_held.emse(leaves, np.ones(1000, bool)))


def test_forest_scores_are_the_mean_emse_and_that_of_quantile_bins():
    frame, held = mixed_table(2000), mixed_table(1000, 5)
    forest = fit(small_forest(n_estimators=30, max_features=None), frame, id_col="id")
    by_tree = [tree.score(held, "y", "arm") for tree in forest.trees_]
    assert forest.score(held, "y", "arm") == pytest.approx(np.mean(by_tree))

    on_held = Reference(forest.trees_[0], held)
    sizes = [sum(leaf["n_arms"].sum() for leaf in one.get_leaf_summary()) for one in forest.trees_]
    on_held.n_estimation = np.mean(sizes)
    middle = held.assign(p=forest.predict(held))["p"].rank(ascending=False).to_numpy() - 0.5
    bins = [middle // 250 == number for number in range(4)]
    expected = on_held.emse(bins, np.ones(1000, bool))
    assert forest.score_binned(held, "y", "arm", n_bins=4) == pytest.approx(expected)
