"""Shapley contributions, against a sum over all subsets of the players."""

import gzip
import io
from dataclasses import replace
from itertools import combinations, product
from math import comb

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rattus_dist import HonestSignificanceTree, ParameterError, load
from rattus_dist.kernels.trees import LEAF
from rattus_dist.models.stages import ResidualForest
from tests.helpers import FEATURES, FIXTURES, cli, ensemble, expects, fit, mixed_table, small_forest


def shapley(worth, n_players):
    """The worth of no one, then each player's value."""
    values = [worth(set())]
    for player in range(n_players):
        others = [one for one in range(n_players) if one != player]
        subsets = (set(own) for size in range(n_players) for own in combinations(others, size))
        values.append(
            sum(
                (worth(own | {player}) - worth(own)) / n_players / comb(n_players - 1, len(own))
                for own in subsets
            )
        )
    return np.array(values)


def codes_of(model, frame):
    return model._model.binning.encode(pa.RecordBatch.from_pandas(frame[FEATURES]))


def expected_leaf(model, node, row, known):
    trees, n_rows = model.trees, model.estimates.n.sum(axis=1)
    if (feature := trees.feature[node]) == LEAF:
        return model.estimates.effect[node]
    left = trees.root_of[node] + trees.left[node]
    if feature in known:
        return expected_leaf(
            model, left + (not trees.codes_going_left(node)[row[feature]]), row, known
        )
    return sum(
        n_rows[k] / n_rows[node] * expected_leaf(model, k, row, known) for k in (left, left + 1)
    )


@pytest.mark.parametrize(
    "estimator",
    [HonestSignificanceTree(4, random_state=0), small_forest(max_depth=4, n_estimators=3)],
)
def test_trees_equal_brute_force(estimator):
    frame = mixed_table(6000, arms=3)
    model = fit(estimator, frame)._model
    assert not np.isnan(model.estimates.effect).any()
    found = estimator.explain(frame[:6]).to_numpy().reshape(6, 2, -1)
    for own, row in zip(found, codes_of(estimator, frame[:6]).T):

        def worth(known, row=row):
            return np.mean(
                [expected_leaf(model, k, row, known) for k in model.trees.starts[:-1]], 0
            )

        assert_allclose(own.T, shapley(worth, 5), atol=1e-12)


def test_an_ensembles_terms_and_forests_equal_brute_force():
    """An absent input is drawn by itself. With few codes, all draws can be listed."""
    random, n = np.random.default_rng(0), 8000
    X = pd.DataFrame(random.integers(0, 3, (n, 3)), columns=list("abc"))
    arm = random.integers(0, 2, n)
    y = 1 * (random.random(n) < 0.1 + 0.1 * X.a + 0.4 * arm * (X.b == 1) * (X.c > 0))
    model = ensemble().fit(X, y, arm)._model
    forest = small_forest(max_features=None).fit(X, y, arm)._model
    # A forest that reads only features stands in, so that every part has an exact answer.
    one = ResidualForest(forest.resampling, forest.trees, np.nan_to_num(forest.estimates.effect))
    unclipped = replace(model.terms, limits=np.array([[-np.inf, np.inf]]))
    model = replace(model, terms=unclipped, largest_effect=np.inf)
    model = replace(model, forests=(one,), stacking_weights=np.array([0.9, 0.7]))
    shares = model.code_shares[[0, 1, 2, 4]].astype(float)
    shares /= shares.sum(axis=1, keepdims=True)
    codes = model.binning.encode(pa.RecordBatch.from_pandas(X[:5]))
    for own, row in zip(model.explain(codes)[0].T, model._inputs(codes, None).T):

        def worth(known, row=row[[0, 1, 2, 4]]):
            chances = [np.eye(256)[row[j]] if j in known else shares[j] for j in range(4)]
            inputs = np.array(
                [(*one, 0) for one in product(*map(np.flatnonzero, chances))], np.uint8
            )
            weights = np.prod([chances[j][inputs[:, j]] for j in range(4)], axis=0)
            in_range = np.insert(inputs.T, 3, 0, axis=0).copy()
            return model._effects(in_range)[0] @ weights * model.baseline.unit

        assert_allclose(own, shapley(worth, 4), atol=1e-12)


@pytest.mark.parametrize(
    "estimator",
    [
        ensemble(),
        small_forest(contrast="sequential", max_depth=8, min_samples_leaf=3, use_honest_cv=False),
        HonestSignificanceTree(0),
    ],
)
@expects("have no estimate")
def test_contributions_add_up_and_keep_the_index(estimator):
    frame = mixed_table(arms=3).set_axis(np.arange(3000)[::-1])
    found = fit(estimator, frame).explain(frame, keep=["id"])
    parts = ["average", *FEATURES, *["baseline"] * hasattr(estimator, "stages_")]
    assert found.columns.tolist() == ["id", *(f"{name}_{k}" for k in (1, 2) for name in parts)]
    assert found.id.equals(frame.id)
    sums = found.iloc[:, 1:].to_numpy().reshape(3000, 2, -1).sum(axis=2)
    assert_allclose(sums, estimator.predict(frame), atol=1e-12)
    with pytest.raises(ParameterError, match="name of a contribution"):
        estimator.explain(frame.assign(x_1=0), keep="x_1")


def test_an_ensemble_whose_forests_read_its_terms_adds_up():
    frame = mixed_table(arms=3)
    model = load(io.BytesIO(gzip.decompress((FIXTURES / "ensemble-v2.rattus.gz").read_bytes())))
    model._fitted = replace(
        model._model, code_shares=model._model.code_shares_of(codes_of(model, frame))
    )
    assert (model._model.forests[0].trees.feature > 5).any()
    sums = model.explain(frame).to_numpy().reshape(3000, 2, -1).sum(axis=2)
    assert_allclose(sums, model.predict(frame), atol=1e-12)


def test_each_kind_of_table_and_the_command_agree(tmp_path, capsys):
    frame = mixed_table().rename(columns={"flag": "average"})
    model = fit(small_forest(), frame, features=[*FEATURES[:4], "average"])
    expected = model.explain(frame)
    assert expected.columns[[0, -1]].tolist() == ["average_", "average"]
    frame.to_parquet(tmp_path / "rows.parquet")
    for table in (pa.table(frame), tmp_path / "rows.parquet"):
        assert model.explain(table).to_pandas().equals(expected)
    model.save(tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--output", tmp_path / "out.parquet", "--explain"]
    cli(
        capsys, "score", tmp_path / "rows.parquet", *flags, "--value", 1, "--cost", 1, "--budget", 9
    )
    assert_array_equal(
        pd.read_parquet(tmp_path / "out.parquet").filter(like="contribution_"), expected
    )
