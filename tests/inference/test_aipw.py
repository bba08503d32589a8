"""The one doubly robust score against the textbook's, and all its users against each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rattus_dist import Policy, metrics
from rattus_dist.inference.aipw import AipwScores, ArmTotals, effect_of, means_of
from tests.helpers import ensemble, fit, mixed_table, small_forest


@pytest.mark.parametrize("arm", [1, 2])
def test_the_sums_and_the_linearised_scores_give_the_textbook_estimate(arm):
    random, n = np.random.default_rng(arm), 500
    arms, weight, residual = (
        random.integers(0, 3, n),
        random.uniform(1, 3, n),
        random.normal(size=n),
    )
    ipw, predicted = weight / random.uniform(0.2, 0.5, n), random.normal(size=(2, n))
    scores = AipwScores(arms, weight, ipw, residual, predicted)
    means = np.array([np.average(residual[arms == k], weights=ipw[arms == k]) for k in range(3)])
    expected = np.average(predicted[arm - 1], weights=weight) + means[arm] - means[0]
    assert effect_of(means_of(scores.summands(arm).sum(axis=1))) == pytest.approx(expected)
    totals = ArmTotals(np.bincount(arms, weight), np.bincount(arms, ipw), means)
    assert np.average(scores.linearised(arm, totals), weights=weight) == pytest.approx(expected)


@pytest.mark.parametrize(
    "estimator", [ensemble(), ensemble(estimate_propensity=True), small_forest()]
)
def test_every_measure_gives_the_same_average_effect(estimator):
    model = fit(estimator, mixed_table(arms=3), sample_weight="weight")
    held = mixed_table(seed=1, arms=3).assign(all="all")
    expected = metrics.evaluate(model, held).summary.xs("average_effect", level="metric").value
    assert_allclose(metrics.effect_by(model, held, "all").effect, expected, 1e-9)
    assert_allclose(metrics.linear_projection(model, held).value, expected, 1e-9)
    gains = Policy().evaluate(model, held).gain.to_numpy()
    assert_allclose(gains[0] - gains[1:], expected, 1e-9)
