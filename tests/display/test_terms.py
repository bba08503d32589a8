"""What the ensemble has learnt, in words and in a picture."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.inspection import partial_dependence

from rattus_dist import ModelFileError, ParameterError, load, metrics, plots, write_report
from rattus_dist.display.summary import as_summary
from rattus_dist.models.holder import file_of
from tests.helpers import FIXTURES, STORE_FEATURES, ensemble, fit, small_forest, stores_table

FEATURES = ["days", "spend", "tier", "joined", "noise"]


def table(seed, n=12_000):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "days": random.integers(1, 100, n),
            "spend": np.where(random.random(n) < 0.05, np.nan, random.uniform(0, 800, n)),
            "tier": random.choice(["gold", "<silver>", "none"], n),
            "joined": pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(0, 300, n), "D"),
            "noise": random.normal(size=n),
            "arm": random.choice(["control", "mail", "call"], n),
        }
    )
    of_mail = 2 * ((rows.days <= 30) & (rows.tier == "gold")) + rows.spend.fillna(400) / 400
    of_call = 1.0 * (rows.joined > "2026-06-01")
    effect = of_mail * (rows.arm == "mail") + of_call * (rows.arm == "call")
    return rows.assign(y=rows.noise + effect + random.normal(size=n) / 2)


@pytest.fixture(scope="module")
def model():
    return fit(ensemble(control="control"), table(0), features=FEATURES)


def test_the_terms_are_the_planted_ones_in_their_own_units(model):
    terms = load(io.BytesIO(file_of(model))).terms_
    main = terms[terms.share > 0.1].set_index("features")
    assert terms.share.sum() == pytest.approx(1) and main.share.sum() > 0.85
    assert {frozenset(one) for one in main.index} == {
        frozenset(one) for one in (["days", "tier"], ["spend"], ["joined"])
    }
    by_feature = {max(features): term for features, term in main.iterrows()}
    sizes = [abs(by_feature[name]["size"]) for name in ("tier", "spend", "joined")]
    assert_allclose(sizes, [2, 2 * 7 / 8, 1], rtol=0.15)
    assert [by_feature[name].arm for name in ("tier", "spend", "joined")] == [
        "mail",
        "mail",
        "call",
    ]
    assert "days <= 30.5" in by_feature["tier"].term and "2026-06-01" in by_feature["joined"].term
    assert by_feature["spend"].description.startswith("The effect of mail rises with spend")


def test_the_evidence_is_that_of_an_interaction():
    rows = table(0, 6000).assign(arm=lambda rows: 1 * (rows.arm == "call"))
    rows["flag"] = 1 * (rows.days > 50)
    rows["y"] = 0.5 * rows.arm * rows.flag + np.random.default_rng(0).normal(size=len(rows))
    term = fit(ensemble(), rows, features=["flag", "noise"]).terms_.iloc[0]
    expected = sm.OLS.from_formula("y ~ arm * flag", rows).fit()
    assert term.term == "flag is 1"
    assert term.t2 == pytest.approx(expected.tvalues["arm:flag"] ** 2, rel=0.3)
    assert term["size"] == pytest.approx(expected.params["arm:flag"], rel=0.1)


def test_show_the_notebook_and_the_report_say_the_main_terms(model, tmp_path):
    write_report(model, table(1, 3000), tmp_path / "r.html")
    for text in (as_summary(model), model._repr_html_(), (tmp_path / "r.html").read_text()):
        assert "The effect of mail rises with spend" in text and "noise is" not in text


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_term_to_tell(seed):
    rows = table(seed, 3000).assign(y=lambda rows: rows.noise + np.sin(1e3 * np.arange(3000) ** 2))
    assert "No term stands out" in as_summary(
        fit(ensemble(control="control"), rows, features=FEATURES)
    )


def test_derived_inputs_go_by_their_features_names():
    terms = fit(ensemble(), stores_table(), features=STORE_FEATURES).terms_
    assert {frozenset(one) for one in terms.features[:2]} == {
        frozenset(["store"]),
        frozenset(["debt", "income"]),
    }


def test_an_older_file_is_shown_without_terms():
    older = load(io.BytesIO(gzip.decompress((FIXTURES / "ensemble-v2.rattus.gz").read_bytes())))
    assert not hasattr(older, "terms_") and "How the effect differs" not in as_summary(older)
    with pytest.raises(ModelFileError, match="fit it again"):
        _ = older.terms_


def drawn(*arguments, **options):
    ax = plots.plot_effect(*arguments, ax=Figure().subplots(), **options)
    ax.figure.savefig(io.BytesIO(), format="svg")
    return ax


def test_the_picture_has_the_mean_predictions_and_the_measured_effects(model):
    rows = table(1, 4000).eval("decade = days // 15")
    ax = drawn(model, rows, "decade", arm="mail")
    predicted = model.predict_frame(rows, 0.9).groupby("decade").mean(numeric_only=True)
    assert_allclose(ax.lines[0].get_xydata(), predicted.uplift_mail.reset_index())
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx(
        (predicted.uplift_mail_lower.min(), predicted.uplift_mail_upper.max())
    )
    measured = metrics.effect_by(model, rows, "decade").xs("mail", level="arm")
    assert_allclose(ax.containers[0].lines[0].get_ydata().astype(float), measured.effect)


@pytest.mark.parametrize(
    "feature", ["tier", "spend", "joined", ["days", "tier"], ["tier", "spend"]]
)
def test_every_kind_of_column_is_drawn(model, feature):
    ax = drawn(model, table(1, 2000), feature)
    labels = [one.get_text() for one in (*ax.get_xticklabels(), *ax.get_legend().get_texts())]
    assert ("<silver>" in labels) == ("tier" in feature)
    assert ("missing" in labels) == ("spend" in feature)


def test_a_forest_on_rows_without_outcomes_has_only_its_line(model):
    forest = fit(small_forest(control="control"), table(0, 2000), features=FEATURES)
    ax = drawn(forest, table(1, 500)[FEATURES], "days")
    assert [one.get_text() for one in ax.get_legend().get_texts()] == ["call", "mail"]
    for wrong in ({"feature": FEATURES}, {"feature": "y"}, {"feature": "days", "arm": "control"}):
        with pytest.raises(ParameterError):
            drawn(model, table(1, 500), **wrong)


def test_partial_dependence_takes_a_feature_of_whole_numbers(model):
    X = table(1, 200)[FEATURES]
    listed = partial_dependence(model, X[:30], ["days"], categorical_features=["days"])
    as_floats = partial_dependence(model, X.astype({"days": float}), [0], grid_resolution=4)
    for found, rows in ((listed, X[:30]), (as_floats, X)):
        expected = [model.predict(rows.assign(days=one)).mean(0) for one in found.grid_values[0]]
        assert_allclose(found.average.T, expected)


def test_a_long_category_that_acts_through_the_baseline_gets_the_credit():
    rows = stores_table(20_000, n_stores=500)
    signs = np.where(rows.store.str[1:].astype(int) % 2, 1, -1)
    rows["y"] = np.log(rows.debt) + rows.arm * signs + np.random.default_rng(0).normal(size=20_000)
    terms = fit(ensemble(), rows, features=["store", "debt"]).terms_
    assert terms.share[terms.features == ("store",)].sum() > 0.9


def test_the_line_counts_rows_by_their_weights_as_the_dots_do(model):
    rows = (
        table(1, 3000).eval("decade = days // 30").assign(w=lambda rows: 1 + 9 * (rows.spend > 400))
    )
    line = drawn(model, rows, "decade", arm="mail", sample_weight="w").lines[0].get_ydata()
    measured = metrics.effect_by(model, rows, "decade", sample_weight="w").xs("mail", level="arm")
    assert_allclose(line, measured.predicted)
