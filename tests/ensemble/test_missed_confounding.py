"""Detail that chose the arms and moves the outcome, but that no term can learn."""

from functools import partial
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import special

from rattus_dist import HonestSignificanceTree, Policy, load, metrics, tuning
from rattus_dist.reporting.report import find_segments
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


def corrections(estimator, frame, **columns):
    """By arm, what the fit took off, where that is over twice its error."""
    estimator.set_params(estimate_propensity=True)
    estimator.fit(frame, "y", "arm", features=PLACES, **columns)
    by_arm = enumerate(zip(*estimator._model.confounding_by_contrast), 1)
    return {arm: bias for arm, (bias, error) in by_arm if abs(bias) > 2 * error}


@pytest.mark.parametrize(
    ("estimator", "table", "columns"),
    [
        (ensemble, {}, {}),
        (partial(ensemble, target="treated"), {"in_outcome": -1}, {}),
        (ensemble, {"arms": 3}, {"sample_weight": "weight", "cluster": "household"}),
        (small_forest, {}, {}),
    ],
)
def test_the_bias_comes_off_the_effects(estimator, table, columns, true_shares):
    model, frame = estimator(), speckled(**table)
    ((arm, taken),) = corrections(model, frame, **columns).items()
    average = model.average_effect().iloc[-1]
    assert arm == frame.arm.max() and np.sign(taken) == table.get("in_outcome", 1)
    assert abs(average.effect) < min(0.2 * abs(taken), average.se)
    by_row = model.predict(frame).reshape(len(frame), -1)[:, -1]
    assert abs(by_row.mean()) < 0.25 * abs(taken)


def test_a_large_table_is_judged_by_its_sample(monkeypatch, true_shares):
    as_if_large(monkeypatch)
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 10_000)
    taken = corrections(model := ensemble(), speckled(25_000))[1]
    assert abs(model.average_effect().effect.item()) < 0.2 * taken


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [(ensemble, {}), (small_forest, {"kind": "monte_carlo"}), (HonestSignificanceTree, {})],
)
def test_the_doubt_is_in_each_rows_interval_also_once_saved(estimator, kind, true_shares):
    model, frame = estimator(random_state=0), speckled()
    taken = corrections(model, frame)[1]
    model.save(file := BytesIO())
    bounds = load(BytesIO(file.getvalue())).predict_interval(frame, **kind)
    assert_array_equal(bounds, model.predict_interval(frame, **kind))
    assert np.median(np.diff(bounds)) / 2 > 1.645 * tuning.SHARED_DETAIL_SD * taken
    assert np.mean((bounds[:, 0] < 0) & (bounds[:, 1] > 0)) > 0.85


def test_new_rows_are_corrected_only_if_the_models_propensity_weighs_them(true_shares):
    frame = speckled(24_000)
    taken = corrections(model := ensemble(), frame[:12_000])[1]
    chosen = frame[12_000:]
    drawn = chosen.assign(arm=np.random.default_rng(1).integers(0, 2, len(chosen)))
    for rows, given in ((chosen, {}), (drawn, {"propensity": None})):
        found = metrics.effect_by(model, rows.assign(all=1), "all", **given)
        assert abs(found.effect.iloc[0]) < 0.25 * taken


def test_the_doubt_is_in_every_measure_of_new_rows(true_shares):
    frame = speckled(24_000).assign(all=1)
    corrections(model := ensemble(), frame[:12_000])
    rows, error = frame[12_000:], model._model.confounding_by_contrast.error[0]

    def variances():
        evaluation = metrics.evaluate(model, rows)
        errors = [
            evaluation.summary.se[1, "average_effect"],
            evaluation.calibration.se[0],
            metrics.effect_by(model, rows, "all").se.item(),
            metrics.linear_projection(model, rows, ["b"]).se.iloc[0],
            Policy(1, 0).evaluate(model, rows.assign(mail=1), action="mail").se.iloc[0],
            evaluation.summary.se[1, "autoc"],
            metrics.linear_projection(model, rows, ["b"]).se.iloc[1],
        ]
        return np.square(errors)

    with_doubt = variances()
    model._model.propensity.confounding.error[:] = 0
    added = (with_doubt - variances()) / error**2
    assert added == pytest.approx([1, 1, 1, 1, 1, 0, 0], abs=0.1)


def test_another_outcome_is_not_corrected_in_the_units_of_the_first(true_shares):
    corrections(model := ensemble(), frame := speckled())
    frame = frame.assign(all=1, double=2 * frame.y, tenfold=10 * frame.y)
    double, tenfold = (
        metrics.effect_by(model, frame, "all", y=name).effect.item()
        for name in ("double", "tenfold")
    )
    assert tenfold == pytest.approx(5 * double, rel=0.03)


def test_the_reports_segments_are_corrected(true_shares):
    taken = corrections(model := ensemble(), frame := speckled())[1]
    assert abs(find_segments(model, frame).average_effect().effect.item()) < 0.3 * taken


@pytest.mark.parametrize("table", [{"in_rule": 0}, {"in_outcome": 0}])
def test_detail_in_only_one_of_the_two_is_no_confounding(table):
    model = ensemble()
    assert corrections(model, speckled(**table)) == {}
    average = model.average_effect().iloc[0]
    assert abs(average.effect) < 3 * average.se
