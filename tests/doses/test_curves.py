"""The fit: its curves, their intervals and support, its file, and what it refuses."""

import gzip
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from rattus_dist import (
    DataError,
    DoseResponseEnsemble,
    ModelFileError,
    ParameterError,
    Policy,
    PolicyTree,
    RattusWarning,
    load,
    metrics,
    plots,
)
from rattus_dist.ensemble.missed_confounding import shared_covariance
from rattus_dist.inference.dose_basis import DoseBasis
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.hashing import chained
from rattus_dist.models.holder import file_of
from tests.doses.tables import FEATURES, chosen_range, curves, dose_table, fitted
from tests.helpers import (
    FIXTURES,
    as_if_large,
    bits,
    ensemble,
    expects,
    rmse,
    shuffled,
    small_forest,
)
from tests.models.test_model_file import resealed

pytestmark = expects("seldom or never given")

NEW, GRID = dose_table(2000, 9), np.array([2.5, 7, 15, 22, 29])


@pytest.mark.parametrize("seed", range(5))
def test_the_functions_are_uncorrelated_and_the_first_is_a_line(seed):
    random = np.random.default_rng(seed)
    means = np.sort(random.lognormal(size=random.integers(2, 200)))
    counts = random.integers(20, 500, len(means)).astype(float)
    functions = DoseBasis.from_doses(means, counts, (means[0], means[-1]), 1e4).at(means)
    assert_allclose(functions @ counts / counts.sum(), 0, atol=1e-5)
    covariance = np.atleast_2d(np.cov(functions, aweights=counts, bias=True))
    assert_allclose(covariance, np.eye(len(functions)), atol=1e-5)
    assert np.corrcoef(functions[0], means)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("doses", ["even", "levels", "mass at 0"])
@pytest.mark.parametrize("shape", ["straight", "saturating", "peaked", "flat"])
def test_the_curves_are_near_the_true_ones_and_mostly_within_their_intervals(doses, shape):
    model, truth = fitted(dose_table(12_000, 1, doses, shape)), curves(NEW, GRID, shape)
    assert rmse(model.predict_curve(NEW, GRID), truth) < (0.06 if shape == "flat" else 0.17)
    lower, upper = model.effect_interval(NEW, 0, 15).T
    assert np.mean((lower <= truth[:, 2]) & (truth[:, 2] <= upper)) > 0.6
    assert np.mean(upper - lower) < 0.6


def test_a_straight_response_stays_straight():
    found = fitted(dose_table(12_000, shape="straight")).predict_curve(NEW, [15, 30])
    assert rmse(found[:, 0], found[:, 1] / 2) < 0.03


@pytest.mark.parametrize("cluster", [None, "household"])
def test_the_average_of_tested_levels_is_a_regressions(cluster):
    rows = dose_table(20_000, 2, "levels", "peaked")
    rows["y"] += 0.8 * (rows.dose == 10)  # So that no smooth curve passes through them.
    if cluster:
        rows[["dose", "shock"]] = rows.groupby(cluster)[["dose", "x"]].transform("first")
        rows["y"] = (
            dose_table(20_000, 2, shape="flat").y
            + rows.shock
            + (rows.dose == 10)
            - (rows.dose == 20)
        )
    found = fitted(rows, cluster=cluster, sample_weight="weight").average_curve()[1:]
    design = pd.get_dummies(rows.dose, dtype=float).iloc[:, 1:].join(rows[["x", "z"]]).assign(one=1)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": rows[cluster or "id"]}}
    reference = sm.WLS(rows.y, design, rows.weight).fit(**robust)
    assert found.dose.tolist() == [5, 10, 20, 30]
    assert (np.abs(found.effect - reference.params[:4].to_numpy()) < 0.6 * found.se).all()
    assert_allclose(found.se, reference.bse[:4], rtol=0.2)


def test_a_confounder_is_no_effect_and_is_noticed_if_ignored():
    rows = dose_table(12_000, doses="chosen", shape="flat")
    assert np.polyfit(rows.dose, rows.y, 1)[0] * 15 > 1.5
    model = fitted(rows, chosen=True)
    assert np.abs(model.effect(NEW, 8, 22)).mean() < 0.08
    with pytest.warns(RattusWarning, match="doses differ with 'z'.*estimate_propensity"):
        fitted(rows)


def test_the_balance_of_two_doses_is_checked_too():
    rows = dose_table()
    with pytest.warns(RattusWarning, match="doses differ with 'z'"):
        fitted(rows.assign(dose=5 * (rows.dose + 5 * rows.z > 15)))


def test_detail_that_both_nuisances_miss_is_no_effect():
    """Each cell of three features has its own mean dose and outcome, which no term can find."""
    random, rows = np.random.default_rng(0), dose_table(80_000, shape="flat")
    rows[["a", "b", "c"]] = cells = random.integers(0, 20, (len(rows), 3))
    detail = 0.4 * random.normal(size=(20, 20, 20))[tuple(cells.T)]
    rows = rows.assign(dose=rows.dose + 10 * detail, y=rows.y - rows.z - rows.x / 2 + detail)
    assert 20 * np.polyfit(rows.dose, rows.y, 1)[0] > 0.3
    model = fitted(rows[:20_000], True, features=["a", "b", "c"])
    found = model.average_curve([25], T0=5).iloc[0]
    assert abs(found.effect) < min(0.15, 3 * found.se)
    measured = Policy().evaluate(model, rows[20_000:]).gain
    assert abs(measured["everyone: 5"] - measured["everyone: 25"]) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_the_neighbours_covariance_is_a_regression_on_what_they_share(seed):
    random, n = np.random.default_rng(seed), 400
    (first, second), shared = random.choice(n, (2, 300)), random.random(300)
    (left, right), weight = random.normal(size=(2, n)), random.uniform(0.5, 2, n)
    block = Block(np.empty((0, n)), np.zeros(n), left, weight, chained(0, np.arange(n)), None)
    products = (left[first] * right[second] + left[second] * right[first]) / 2
    reference = sm.WLS(products, shared, np.sqrt(weight[first] * weight[second])).fit(
        cov_type="HC0"
    )
    value, se = shared_covariance((first, second, shared), block, left, right)
    assert (value, se) == (pytest.approx(reference.params[0]), pytest.approx(reference.bse[0], 0.1))


def test_support_is_where_like_rows_got_the_dose(chosen):
    doses = np.linspace(0.5, 29.5, 59)
    (low, high), found = chosen_range(NEW).T[..., None], chosen.predict_support(NEW, doses)
    assert found[(doses > low + 2) & (doses < high - 2)].mean() > 0.97
    assert found[(doses < low - 2) | (doses > high + 2)].mean() < 0.01
    frame = chosen.predict_frame(NEW)
    assert np.abs(frame[["supported_from", "supported_to"]] - chosen_range(NEW)).mean().max() < 1.5


def test_a_dose_that_the_features_decide_stops_the_fit():
    rows = dose_table()
    with pytest.raises(DataError, match="all but decided: 'z'"):
        fitted(rows.assign(dose=10 + 3 * rows.z + rows.dose / 300), chosen=True)


@pytest.mark.parametrize(("monotone", "sign"), [("increasing", 1), (-1, -1)])
def test_a_monotone_curve_never_turns(monotone, sign):
    with pytest.raises(DataError, match="which monotone forbids"):
        fitted(dose_table(shape="peaked"), monotone=monotone)
    rows = dose_table()
    rows = rows.assign(
        y=np.random.default_rng(0).permutation(rows.y)
        + rows.dose * rows[FEATURES[0]].rank(pct=True).sub(0.4) * sign / 10
    )
    assert (sign * np.diff(fitted(rows).predict_curve(NEW)) < 0).any()
    model = fitted(rows, monotone=monotone)
    doses = np.sort(np.random.default_rng(0).uniform(0, 30, 200))
    assert (sign * np.diff(model.predict_curve(NEW, doses)) >= 0).all()
    assert (sign * np.diff(model.average_curve(doses).effect) >= 0).all()
    assert (sign * model.effect_interval(NEW, 10, 25) >= 0).all()


def test_each_way_of_asking_gives_the_same_effect(drawn):
    own, frame = drawn.predict_curve(NEW), drawn.predict_frame(NEW, 0.9)
    assert drawn.doses_ == list(range(0, 31, 2))
    assert_array_equal(own[:, 1:], drawn.predict(NEW))
    assert_allclose(drawn.effect(NEW, 4, 10), own[:, 5] - own[:, 2], atol=1e-12)
    assert_allclose(
        drawn.effect_interval(NEW, T1=10), frame[["uplift_10_lower", "uplift_10_upper"]]
    )
    assert_allclose(np.diff(drawn.predict_outcomes(NEW)), np.diff(own), atol=1e-12)
    between = drawn.average_curve([10], T0=4).effect
    assert_allclose(between, np.diff(drawn.average_curve([4, 10]).effect))
    doses = np.where(NEW.x > 0, 10.0, 25.0)
    # With a dose for each row, its variance is pieced together from those of the functions.
    for ask, gap in ((drawn.effect, 1e-9), (drawn.effect_interval, 0.01)):
        each = np.where(NEW.x > 0, ask(NEW, 4, 10).T, ask(NEW, 4, 25).T).T
        assert_allclose(ask(NEW, 4, doses), each, atol=gap)
        assert_allclose(ask(NEW.assign(own=doses), np.full(len(NEW), 4), "own"), each, atol=gap)


@pytest.mark.parametrize("is_rate", [False, True])
@pytest.mark.parametrize("is_chosen", [False, True])
def test_a_price_in_a_thin_tail_moves_no_other_outcome(is_rate, is_chosen):
    rows, random = dose_table(20_000), np.random.default_rng(0)
    rows["dose"] = random.normal(15 + is_chosen * rows.z, 2)
    demand = 15 - rows.dose + rows.z + random.logistic(size=len(rows))
    rows["y"] = 1 * (demand > 0) if is_rate else demand
    model = fitted(rows[:15_000], is_chosen)
    assert len(str(model.doses_[0])) < 5
    at_15 = model.predict_outcomes(rows)[:, model.doses_.index(15)]
    assert at_15.mean() == pytest.approx(0.5 * is_rate, abs=0.05 if not is_rate else 0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = metrics.evaluate(
            model, rows[15_000:].rename(columns={"dose": "price"}), dose="price"
        )
    assert found.overall.lower["explained"] > 0


def test_no_rows_give_no_effects(drawn):
    assert drawn.effect(NEW[:0], 0, "dose").shape == (0,)
    assert drawn.effect_interval(NEW[:0], 0, "dose").shape == (0, 2)


def test_the_doses_to_pick_from_are_round_and_among_the_given():
    rows = dose_table(300, doses="mass at 0")
    assert all(one == round(one, 1) for one in fitted(rows).doses_)
    rows = dose_table().assign(dose=lambda one: np.exp(8 + 1.3 * one.x + one.dose / 30))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*codes or errors")
        assert fitted(rows, features=["z"]).doses_[0] >= rows.dose.min()


def test_the_unit_of_the_dose_changes_nothing(drawn):
    rows = dose_table(12_000)
    other = fitted(rows.assign(dose=rows.dose / 128), id_col="id")
    own = fitted(rows, id_col="id")
    assert_allclose(other.effect(NEW, 1 / 32, 1 / 8), own.effect(NEW, 4, 16), atol=0.02)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_rate_with_every_complication_comes_back_whole(is_large, monkeypatch):
    if is_large:
        as_if_large(monkeypatch)
    rows = dose_table(doses="chosen", n_stores=400)
    rows["y"] = 1 * (rows.y + 2 * rows.store.str[-1].isin(list("123")) > 2)
    columns = {"cluster": "household", "sample_weight": "weight"}
    model = fitted(rows, True, "increasing", **columns)
    assert bits(model) == bits(fitted(shuffled(rows), True, "increasing", **columns))
    assert (np.abs(model.predict_outcomes(rows) - 0.5) <= 0.5).all()
    for loaded in (load(io.BytesIO(file_of(model))), pickle.loads(pickle.dumps(model))):
        assert (bits(loaded), loaded.get_params()) == (bits(model), model.get_params())
        assert loaded.predict_frame(rows, 0.9).equals(model.predict_frame(rows, 0.9))
        assert_array_equal(loaded.predict_outcomes(rows), model.predict_outcomes(rows))
        assert loaded.average_curve().equals(model.average_curve())
    assert rmse(model.predict_oob(rows, "y", "dose", **columns), model.predict(rows)) < 0.1


def test_files_of_format_6_open():
    content = gzip.decompress((FIXTURES / "dose-v6.rattus.gz").read_bytes())
    model, rows = (
        load(io.BytesIO(content)),
        pd.read_json(FIXTURES / "scored-v6.json", precise_float=True),
    )
    found = [
        model.effect_interval(rows, 10, 20),
        model.predict_outcomes(rows),
        model.predict_support(rows),
    ]
    assert_allclose(np.column_stack(found), rows["dose"].tolist(), atol=1e-12)
    assert_array_equal(load(io.BytesIO(file_of(model))).effect_interval(rows, 10, 20), found[0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_edit_of_its_file_is_refused_or_scores_safely():
    content = gzip.decompress((FIXTURES / "dose-v6.rattus.gz").read_bytes())
    random, n_refused, start = np.random.default_rng(0), 0, content.index(b"}\n")
    places = [*random.integers(100, start, 100), *random.integers(start, len(content), 200)]
    for at in places:
        byte = random.bytes(1) if at > start else b"%d" % random.integers(10)
        try:
            model = load(resealed(content[:at] + byte + content[at + 1 :]))
        except ModelFileError:
            n_refused += 1
        else:
            rows = NEW[:50].rename(columns=dict(zip(FEATURES, model.feature_names_in_)))
            assert len(model.predict_frame(rows, 0.9)) == 50
    assert 50 < n_refused < len(places)


def test_a_search_routes_the_dose():
    rows = dose_table(4000, shape="peaked")
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(DoseResponseEnsemble(random_state=0), {"monotone": [1, None]}, cv=2)
        search.fit(rows[["x", "z"]].to_numpy(), rows.y.to_numpy(), dose=rows.dose.to_numpy())
    assert search.best_params_ == {"monotone": None}


@pytest.mark.parametrize(
    ("dose", "message"),
    [
        (lambda rows: 5, "is 5 in every row"),
        (lambda rows: rows.dose.mask(rows.x > 2), "dose 'dose' is null"),
        (lambda rows: rows.dose.mask(rows.x > 2, np.inf), "infinite"),
        (lambda rows: pd.to_timedelta(rows.dose, "D"), "holds times"),
        (lambda rows: rows.colour, "'dose'"),
        (lambda rows: 1.0 * (rows.id < 3), "each of two doses"),
    ],
)
def test_a_bad_dose_is_named(dose, message):
    with pytest.raises(DataError, match=message):
        fitted(dose_table(1000).assign(dose=dose))


def test_a_code_among_the_doses_is_refused():
    rows = dose_table()
    with pytest.raises(DataError, match="runs from -999 to"):
        fitted(rows.assign(dose=rows.dose.mask(rows.id < 5, -999)))


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.explain(NEW),
        lambda model: model.to_sql("customers"),
        lambda model: model.to_onnx(),
        lambda model: model.predict_propensity(NEW),
        lambda model: metrics.importance(model, NEW),
        lambda model: metrics.effect_by(model, NEW, "colour"),
        lambda model: metrics.linear_projection(model, NEW, ["x"]),
        lambda model: metrics.qini_scorer()(model, NEW[FEATURES], NEW.y, treatment=NEW.dose),
        lambda model: plots.plot_effect(model, NEW, "x"),
        lambda model: plots.plot_qini(metrics.evaluate(model, NEW)),
        lambda model: PolicyTree().fit(model, NEW),
        lambda model: Policy().evaluate(model, NEW, action="dose"),
    ],
)
def test_what_is_for_arms_is_refused_in_one_line(drawn, ask):
    with pytest.raises(ParameterError, match=r"\A.* is for arms, and this model is of a dose.*\Z"):
        ask(drawn)


def test_a_dose_beyond_the_training_ones_is_refused(drawn):
    for ask in (lambda: drawn.effect(NEW, 0, 45), lambda: drawn.average_curve([np.nan])):
        with pytest.raises(ParameterError, match="training doses ran from"):
            ask()
    with pytest.raises(DataError, match="other units"):
        metrics.evaluate(drawn, NEW.assign(dose=NEW.dose * 10))


@expects("There is no split")
def test_other_estimators_point_to_this_one():
    rows = dose_table(2000)
    for other in (ensemble(), small_forest()):
        with pytest.raises(DataError, match="use DoseResponseEnsemble"):
            other.fit(rows, "y", "dose", features=FEATURES)
        with pytest.warns(RattusWarning, match="DoseResponseEnsemble"):
            other.fit(rows.assign(dose=rows.dose // 2), "y", "dose", features=FEATURES)


def test_a_plain_fit_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert metrics.evaluate(fitted(dose_table(doses="mass at 0")), NEW).training_share == 0
