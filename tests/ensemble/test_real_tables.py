"""Experiments planted in real tables, whose errors must not creep up."""

import numpy as np
import pytest

from benchmarks.accuracy.trials import Trial, rms
from benchmarks.designs import planted
from benchmarks.designs.real_tables import TABLES, of_r
from tests.helpers import ensemble

# The root mean square errors when they last fell, over seeds 0 and 1.
ERRORS = {
    ("Diamonds", "price", "depth"): 0.0562,
    ("Wages", "realrinc", "childs"): 0.0641,
    ("Voters", "age", "ideo"): 0.0651,
    ("Counties", "murdrate", "rpcpersinc"): 0.0796,
}


@pytest.fixture(autouse=True)
def forests_alone(monkeypatch):
    """Without LightGBM, and without the benchmarks' cache."""
    own = planted._learnt
    monkeypatch.setattr(planted, "_learnt", lambda _, X, y: own("forest", X, y))
    monkeypatch.setattr(planted, "_surfaces", planted._surfaces.func)


def test_the_error_has_not_risen_by_a_tenth():
    found = {}
    for columns in ERRORS:
        design = planted.Planted(*columns, "forest", most_rows=15_000)
        trials = (Trial.planted(design, seed) for seed in range(2))
        found[columns] = rms(np.array([one.of_estimator(ensemble())["rmse"] for one in trials]))
    ratios = np.divide([*found.values()], [*ERRORS.values()])
    assert np.exp(np.log(ratios).mean()) < 1.1, found
    assert ratios.max() < 1.25, found


def test_intervals_allow_for_an_effect_with_more_detail_than_was_found():
    trial = Trial.planted(planted.Planted("Diamonds", "price", "depth", "forest"), 0)
    assert 0.8 < trial.of_estimator(ensemble())["coverage"] < 0.97


@pytest.mark.parametrize(
    ("package", "table", "outcome", "hidden"),
    [
        ("modeldata", "check_times", "check_time", "r_count"),
        ("sampleSelection", "RandHIE", "meddol", "disea"),
    ],
)
def test_no_row_goes_wild_under_a_heavy_tail(monkeypatch, package, table, outcome, hidden):
    """The times of CRAN's checks, and spending in the RAND health insurance experiment."""
    rows = of_r(package, table, "")
    monkeypatch.setitem(TABLES, table, lambda: rows.drop(columns="package", errors="ignore"))
    design = planted.Planted(table, outcome, hidden, "forest")
    for seed in range(3):
        X, y, arm, effect = design.sample(seed)
        model = ensemble(random_state=seed).fit(X, y, arm, features=list(X))
        assert np.abs(model.predict(X) - effect).max() < 1.5 * np.ptp(effect)
