"""The conventions of scikit-learn, and the interface of the `rattus` package."""

import io
import os
import pickle
import subprocess
import sys

import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

import rattus_dist
from benchmarks.designs.uniform import PAPER, STEP
from rattus_dist import HonestSignificanceForest, HonestSignificanceTree, ParameterError
from rattus_dist.metrics import qini_scorer
from tests.helpers import FEATURES, bits, fit, mixed_table, small_forest

ESTIMATORS = [HonestSignificanceTree, HonestSignificanceForest]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_clone_pickle_and_fitted_state(kind):
    frame, model = mixed_table(), kind(max_depth=2, random_state=0, categorical_features=["count"])
    with pytest.raises(NotFittedError):
        model.predict(frame)
    assert "max_depth=2" in repr(model)
    assert "max_depth" in model._repr_mimebundle_()["text/html"]
    check_is_fitted(fit(model, frame))
    assert model.feature_names_in_.tolist() == FEATURES
    assert (model.n_features_in_, model.categorical_features_) == (5, [1, 3, 4])
    assert bits(pickle.loads(pickle.dumps(model))) == bits(fit(clone(model), frame)) == bits(model)
    assert not hasattr(clone(model), "arms_")
    assert not hasattr(
        model.set_params(categorical_features=None).fit(*STEP.sample(500, 0)), "feature_names_in_"
    )


def test_a_forest_has_every_parameter_of_a_tree_with_its_default():
    tree, forest = (kind().get_params() for kind in ESTIMATORS)
    assert {name for name in tree if forest[name] != tree[name]} == {"max_features"}


def test_a_pipeline_takes_the_treatment_with_and_without_routing():
    X, y, w = STEP.sample(2000, 0)
    pipeline = make_pipeline(StandardScaler(), small_forest())
    expected = small_forest().fit(Z := StandardScaler().fit_transform(X), y, w).predict(Z)
    assert_array_equal(
        pipeline.fit(X, y, honestsignificanceforest__treatment=w).predict(X), expected
    )
    with sklearn.config_context(enable_metadata_routing=True):
        assert_array_equal(pipeline.fit(X, y, treatment=w).predict(X), expected)
        assert pipeline.score(X, y, treatment=w) == pipeline[-1].score(Z, y, w)
    with pytest.raises(ParameterError, match="enable_metadata_routing"):
        pipeline.fit(X, y)


@pytest.mark.parametrize("scoring", [qini_scorer(), None])
def test_a_grid_search_routes_the_treatment(scoring):
    frame = mixed_table(binary=True)
    search = GridSearchCV(
        HonestSignificanceTree(random_state=0),
        {"max_depth": [0, 2]},
        scoring=scoring,
        cv=3,
        error_score="raise",
    )
    with sklearn.config_context(enable_metadata_routing=True):
        assert search.fit(frame[FEATURES], frame.y, treatment=frame.arm).best_params_ == {
            "max_depth": 2
        }


def test_a_program_written_for_rattus_runs():
    X, y, w = PAPER["Design 1"].sample(2000, 0)
    shared = {
        "max_depth": 4,
        "min_samples_leaf": 30,
        "alpha": 1.0,
        "use_honest_cv": True,
        "random_state": 0,
    }
    tree = HonestSignificanceTree(**shared, K=2, min_samples_for_gi=6, min_arms_required=2).fit(
        X, y, w
    )
    leaves = tree.get_leaf_summary(ci_level=0.9)
    assert set(leaves[0]) == {
        "depth",
        "tau_hat",
        "tau_se",
        "n_arms",
        "var_arms",
        "ci_lower",
        "ci_upper",
        "n_treat",
        "n_control",
    }
    assert_array_equal(
        [[one["ci_lower"], one["ci_upper"]] for one in leaves],
        tree.leaf_table()[["lower", "upper"]],
    )
    assert_allclose([one["var_arms"].sum() ** 0.5 for one in leaves], tree.leaf_table().se)
    assert tree.get_depth() == max(one["depth"] for one in leaves)
    assert "age <=" in tree.to_text(feature_names=["age", "height"])
    assert_array_equal(tree.effect(X, T0=1, T1=0), -tree.predict(X))

    forest = HonestSignificanceForest(n_estimators=320, max_features="all", n_jobs=-1, **shared)
    forest.fit(X, y, w).save(stream := io.BytesIO())
    stream.seek(0)
    assert_array_equal(HonestSignificanceForest.load(stream).effect(X), forest.predict(X))
    assert forest.predict_interval_ij(X, 0.1, True, min_valid_trees=3).shape == (2000, 2)


def test_the_invariant_norm_gives_one_tree_under_both_contrasts():
    frame = mixed_table(arms=3)
    dummy, sequential = (
        fit(
            HonestSignificanceTree(K=3, contrast=contrast, norm_type="invariant", random_state=0),
            frame,
        )
        for contrast in ("dummy", "sequential")
    )
    assert_allclose(sequential.predict(frame).cumsum(axis=1), dummy.predict(frame))
    assert_allclose(sequential.effect(frame, 2, 0), -dummy.predict(frame)[:, 1])
    assert sequential.score(frame, "y", "arm") == pytest.approx(dummy.score(frame, "y", "arm"))


def test_every_public_name_resolves_without_an_engine():
    assert all(getattr(rattus_dist, name) for name in rattus_dist.__all__)
    script = (
        "import sys; from rattus_dist import *; import rattus_dist.metrics, rattus_dist.cli.main;"
        "sys.exit(len({'dask', 'pyspark', 'matplotlib', 'deltalake'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], env=os.environ).returncode == 0
