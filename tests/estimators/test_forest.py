"""Counts, the Gram matrix and a forest's three variances."""

import io
import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from rattus_dist import ParameterError
from rattus_dist.inference.forest_variance import little_bags_variance
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.hashing import chained
from tests import reference
from tests.helpers import expects, fit, mixed_table, repetitive_table, small_forest

Z = stats.norm.ppf(0.95)


def se_of(interval):
    return np.diff(interval)[..., 0] / 2 / Z


def test_counts_are_independent_poisson_draws():
    counts = Resampling(0, 40, "bootstrap").counts(chained(0, np.arange(200_000))).astype(int)
    observed = np.bincount(counts.clip(max=7).ravel())
    expected = np.append(stats.poisson.pmf(range(7), 1), stats.poisson.sf(6, 1)) * counts.size
    assert stats.chisquare(observed, expected).pvalue > 1e-3
    between_trees = np.corrcoef(counts)[np.triu_indices(40, 1)] * 200_000**0.5
    between_rows = [np.corrcoef(row[1:], row[:-1])[0, 1] * 200_000**0.5 for row in counts]
    assert stats.kstest(between_trees, "norm").pvalue > 1e-3
    assert stats.kstest(between_rows, "norm").pvalue > 1e-3


def test_counts_with_ids_are_the_references():
    frame = mixed_table()
    counts = fit(small_forest(), frame, id_col="id").bootstrap_counts(frame, "y", "arm")
    assert_array_equal(counts, [reference.counts_of(frame.id, 1, tree) for tree in range(6)])


@pytest.mark.parametrize(
    "params", [{}, {"trees_per_bag": 3}, {"bootstrap": False, "subsample_fraction": 0.25}]
)
@pytest.mark.parametrize("schedule", ["trees", "levels"])
def test_the_gram_matrix_is_exact_for_repeated_rows_without_ids(params, schedule):
    frame = repetitive_table(40_000)
    forest = fit(small_forest(**params, schedule=schedule), frame, features=["a", "b"])
    centred = forest.bootstrap_counts(frame, "y", "arm") - params.get("subsample_fraction", 1)
    assert_array_equal(forest.gram_, centred @ centred.T)


@expects("whose propensity is")
def test_counts_belong_to_the_rows_that_the_trees_used():
    frame = repetitive_table().assign(p=lambda f: np.where(f.index % 9 == 0, 0.01, 0.5))
    forest = fit(
        small_forest(max_depth=0, train_frac=1e-12, propensity_trim=0.05),
        frame,
        features=["a", "b"],
        propensity="p",
    )
    counts = forest.bootstrap_counts(frame, "y", "arm")
    assert not counts[:, frame.p < 0.05].any()
    means = [
        counts @ (frame.y * (frame.arm == arm)) / (counts @ (frame.arm == arm)) for arm in (0, 1)
    ]
    assert_allclose(forest.predict_trees(frame[:1])[:, 0], means[1] - means[0])


def test_a_cluster_shares_its_counts():
    frame = mixed_table()
    counts = fit(small_forest(), frame, cluster="household").bootstrap_counts(frame, "y", "arm")
    assert (np.ptp(counts.reshape(6, -1, 4), axis=2) == 0).all()
    assert counts.std() > 0.9


def test_a_role_given_as_an_array_must_be_given_again():
    frame = mixed_table()
    forest = fit(small_forest(), frame, id_col=frame.id.to_numpy())
    with pytest.raises(ParameterError, match="array for id_col"):
        forest.bootstrap_counts(frame, "y", "arm")
    assert forest.bootstrap_counts(frame, "y", "arm", id_col=frame.id.to_numpy()).shape == (6, 3000)


@pytest.mark.parametrize("fraction", [None, 0.3])
@pytest.mark.parametrize("corrected", [False, True])
def test_the_jackknife_is_the_sum_over_rows(fraction, corrected):
    frame, n, b = mixed_table(900), 900, 300
    options = {"bootstrap": False, "subsample_fraction": fraction} if fraction else {}
    forest = fit(small_forest(n_estimators=b, min_samples_leaf_est=1, **options), frame)
    counts, trees = forest.bootstrap_counts(frame, "y", "arm"), forest.predict_trees(frame[:40])
    t = trees - trees.mean(axis=0)
    variance = sum((((row - (fraction or 1)) @ t) / b) ** 2 for row in counts.T)
    variance -= (
        corrected * (fraction * (1 - fraction) if fraction else 1) * n / b**2 * (t**2).sum(axis=0)
    )
    variance /= (1 - (fraction or 0)) ** 2
    assert (variance > 0).any()
    found = se_of(forest.predict_interval_ij(frame[:40], bias_correction=corrected))
    assert_allclose(found**2, variance.clip(0), 1e-7, 1e-12)


def test_a_forest_gives_an_interval_only_of_a_kind_that_is_named():
    frame = mixed_table()
    forest = fit(small_forest(), frame)
    with pytest.raises(ParameterError, match="mostly noise"):
        forest.predict_interval_ij(frame)
    for call in (
        forest.predict_interval,
        forest.effect_interval,
        partial(forest.predict_frame, interval=0.9),
    ):
        with pytest.raises(ParameterError, match="name its kind"):
            call(frame)
    with pytest.raises(ParameterError, match="needs trees_per_bag"):
        forest.predict_interval(frame, kind="little_bags")
    interval = forest.predict_interval(frame, kind="monte_carlo")
    expected = stats.sem(forest.predict_trees(frame))
    assert_allclose(forest.monte_carlo_se(frame), expected)
    assert_allclose(se_of(interval), expected)


def test_the_gram_matrix_can_be_skipped():
    frame = mixed_table()
    forest = fit(small_forest(compute_gram=False), frame)
    assert_array_equal(forest.predict(frame), fit(small_forest(), frame).predict(frame))
    with pytest.raises(ParameterError, match="compute_gram=True"):
        forest.predict_interval_ij(frame)


def test_little_bags_follow_their_formula():
    frame = mixed_table(arms=3)
    forest = fit(small_forest(n_estimators=40, trees_per_bag=4, min_samples_leaf_est=1), frame)
    trees = forest.predict_trees(frame)
    t = trees - trees.mean(axis=0)
    between = (t.reshape(10, 4, -1, 2).mean(axis=1) ** 2).mean(axis=0)
    noise = ((t**2).mean(axis=0) - between) / 3
    d, s = between - noise, np.maximum(between, noise) * np.sqrt(2 / 10)
    expected = d + s * np.exp(stats.norm.logpdf(d / s) - stats.norm.logcdf(d / s)) + between / 10
    assert_allclose(se_of(forest.predict_interval(frame, kind="little_bags")) ** 2, expected, 1e-9)


def test_the_little_bags_variance_is_never_negative():
    deviations = np.zeros((8000, 3))
    deviations[:, 1], deviations[:, 2] = np.tile([1, -1], 4000), np.repeat([1e-160, -1e-160], 4000)
    found = little_bags_variance(
        deviations, np.full(3, 8000), Resampling(0, 8000, "bootstrap", 1.0, 2)
    )
    assert found[0] == 0
    assert (found[1:] >= 0).all()


def test_out_of_bag_predictions_leave_out_the_trees_that_saw_the_row():
    frame = mixed_table()
    forest = fit(small_forest(), frame)
    unseen = np.ma.array(
        forest.predict_trees(frame), mask=forest.bootstrap_counts(frame, "y", "arm") > 0
    )
    assert_allclose(forest.predict_oob(frame, "y", "arm"), unseen.mean(axis=0).filled(np.nan))


def test_importances_count_the_splits():
    forest = fit(small_forest(), mixed_table())
    usage = np.array([tree.feature_usage_ for tree in forest.trees_])
    assert usage.sum() == sum(len(tree.leaf_table()) - 1 for tree in forest.trees_)
    assert_array_equal(forest.feature_usage_, usage.sum(axis=0))
    assert_allclose(
        forest.feature_importances_, (usage / usage.sum(axis=1, keepdims=True)).mean(axis=0)
    )
    totals = sum(tree.feature_t2_mean_ * tree.feature_usage_ for tree in forest.trees_)
    assert_allclose(forest.feature_stat_mean_ * forest.feature_usage_, totals)


def test_the_file_is_no_larger_for_ten_times_the_rows():
    sizes = []
    for n in (40_000, 400_000):
        random, file = np.random.default_rng(0), io.BytesIO()
        X, arm = random.random((n, 4)), random.integers(0, 2, n)
        y = arm * X.sum(axis=1) + random.normal(0, 0.01, n)
        small_forest(use_honest_cv=False).fit(X, y, arm).save(file)
        header, arrays = file.getvalue().split(b"\n", 2)[1:]
        sizes.append(len(re.sub(rb":-?\d+", b":0", header)) + len(arrays))
    assert sizes[1] <= sizes[0]
