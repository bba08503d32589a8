import numpy as np
import pytest

from rattus_dist.inference.ratios import ratio_of

RATIOS = np.linspace(-60, 60, 24_001)


@pytest.mark.parametrize("seed", range(40))
def test_the_interval_has_each_ratio_that_a_test_would_not_reject(seed):
    random = np.random.default_rng(seed)
    root, pair = random.normal(size=(2, 2)) / 2, np.array([random.normal(), random.uniform(0, 3)])
    covariance, slopes = root @ root.T, np.array([np.ones(len(RATIOS)), -RATIOS])
    is_held = (pair @ slopes) ** 2 <= 1.645**2 * np.einsum(
        "jr,jk,kr->r", slopes, covariance, slopes
    )
    found = ratio_of(pair, covariance, 1.645)
    is_inside = (found["lower"] <= RATIOS) & (found["upper"] >= RATIOS)
    runs = np.cumsum(~is_held)
    around_the_estimate = is_held & (runs == runs[np.abs(RATIOS - found["value"]).argmin()])
    assert found["value"] == pytest.approx(pair[0] / pair[1])
    assert (is_inside == around_the_estimate).all()


def test_a_ratio_to_a_constant_has_the_usual_interval_and_one_to_nothing_has_none():
    found = ratio_of(np.array([3.0, 2.0]), np.diag([4.0, 0.0]), 2.0)
    assert found == pytest.approx({"value": 1.5, "se": 1.0, "lower": -0.5, "upper": 3.5})
    assert np.isnan(list(ratio_of(np.array([3.0, 0.0]), np.eye(2), 2.0).values())).all()
