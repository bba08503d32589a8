"""Detail that chose the arms and moves the outcome, but that no term can learn."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

from rattus_dist import tuning
from tests.helpers import as_if_large, ensemble, small_forest

PLACES = ["a", "b", "c"]


def speckled(n=12_000, seed=0, in_rule=1.0, in_outcome=1.0, arms=2):
    """The last arm does nothing, and goes to those in some of 3,375 unrelated cells."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.integers(0, 15, (n, 3)), columns=PLACES)
    detail = random.normal(size=(15, 15, 15))[tuple(frame.to_numpy().T)]
    is_last = random.random(n) < special.expit(in_rule * detail / 2 + frame.a / 10 - 1)
    return frame.assign(
        arm=np.where(is_last, arms - 1, random.integers(0, arms - 1, n)),
        y=10 * (in_outcome * detail + frame.a / 5 + random.normal(size=n)),
        weight=random.uniform(0.5, 3, n),
        household=np.arange(n) // 2,
    )


@pytest.fixture
def true_shares(monkeypatch):
    """Here only equal rows share detail. Even draws of the splits tell all others apart."""
    monkeypatch.setattr(tuning, "SHARED_DETAIL", (1.0, 0.0, 1.0))
    monkeypatch.setattr(tuning, "DRAWN_EVENLY", 1.0)


def stated_biases(estimator, frame, **columns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.set_params(estimate_propensity=True)
        estimator.fit(frame, "y", "arm", features=PLACES, **columns)
    said = " ".join(str(one.message) for one in caught)
    found = re.findall(r"effect of (\d) is likely too (high|low), perhaps by (\S+),", said)
    return {int(arm): float(size) * (1 if side == "high" else -1) for arm, side, size in found}


@pytest.mark.parametrize(
    ("estimator", "table", "columns"),
    [
        (ensemble, {}, {}),
        (partial(ensemble, target="treated"), {"in_outcome": -1}, {}),
        (ensemble, {"arms": 3}, {"sample_weight": "weight", "cluster": "household"}),
        (small_forest, {}, {}),
    ],
)
def test_the_warning_gives_the_bias(estimator, table, columns, true_shares):
    model, frame = estimator(), speckled(**table)
    stated, average = stated_biases(model, frame, **columns), model.average_effect().iloc[-1]
    assert abs(average.effect) > 5 * average.se
    assert stated == {frame.arm.max(): pytest.approx(average.effect, rel=0.2)}


def test_a_large_table_is_judged_by_its_sample(monkeypatch, true_shares):
    as_if_large(monkeypatch)
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 10_000)
    stated = stated_biases(model := ensemble(), speckled(25_000))
    assert stated == {1: pytest.approx(model.average_effect().effect.item(), rel=0.2)}


@pytest.mark.parametrize("table", [{"in_rule": 0}, {"in_outcome": 0}])
def test_detail_in_only_one_of_the_two_draws_no_warning(table):
    assert stated_biases(ensemble(), speckled(**table)) == {}
