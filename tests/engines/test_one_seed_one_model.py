"""What must not change a model, and what a fit may cost, on the local engine."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesRegressor

from rattus_dist import DataError, HonestSignificanceTree, ParameterError, configure
from rattus_dist.engines import passes
from rattus_dist.files.source import Source
from rattus_dist.growing import plan
from rattus_dist.kernels.blocks import Block
from rattus_dist.reading.numbering import Ranges
from tests import reference
from tests.helpers import (
    FEATURES,
    bits,
    fit,
    mixed_table,
    repetitive_table,
    shuffled,
    small_forest,
    with_many_tasks,
)


def in_pieces(frame, count):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    bounds = np.linspace(0, len(frame), count + 1).astype(int)

    def read(start, stop, columns):
        return iter(table.select(columns).slice(start, stop - start).to_batches())

    return Source(table.schema, [partial(read, *pair) for pair in pairwise(bounds)])


@pytest.fixture
def many_tasks(monkeypatch):
    with_many_tasks(monkeypatch)


@pytest.mark.parametrize(
    ("params", "columns"),
    [
        ({}, {}),
        ({}, {"id_col": "id"}),
        ({"pruning": "refit"}, {"sample_weight": "weight"}),
        ({"pruning": "refit", "max_features": None}, {}),
        ({"adjust": "auto", "trees_per_bag": 2}, {}),
        ({"adjust": ExtraTreesRegressor(3), "split_search": "gi"}, {"cluster": "household"}),
    ],
)
def test_layout_threads_schedule_and_budget_change_nothing(params, columns, many_tasks):
    frame = mixed_table()
    expected = bits(fit(small_forest(**params, n_jobs=1), frame, **columns))
    for count, n_jobs, schedule in [(1, 3, "levels"), (3, 2, "trees"), (17, 5, "levels")]:
        forest = small_forest(**params, n_jobs=n_jobs, schedule=schedule)
        assert bits(fit(forest, in_pieces(shuffled(frame, count), count), **columns)) == expected
    with configure(histogram_bytes=1):
        assert bits(fit(small_forest(**params, schedule="levels"), frame, **columns)) == expected


@pytest.mark.parametrize("seed", range(6))
def test_subtracting_siblings_gives_the_trees_of_summing_them(seed, monkeypatch, many_tasks):
    random = np.random.default_rng(seed)
    frame = mixed_table(seed=seed, arms=2 + seed % 2, binary=seed % 3 == 0)
    forest = small_forest(
        max_features=None,
        max_depth=10,
        min_samples_leaf=int(random.integers(2, 40)),
        split_search=("gi", "greedy")[seed > 0],
        schedule=("trees", "levels")[seed % 2],
    )
    with configure(histogram_bytes=int(random.integers(10**5, 2 * 10**6))):
        subtracted = bits(fit(forest, frame))
    monkeypatch.setattr(plan, "_MOST_SUBTRACTED_DEPTH", 0)
    assert subtracted == bits(fit(forest, frame))


@pytest.mark.parametrize("outcome", ["binary", "real"])
@pytest.mark.parametrize("n_jobs", [2, 7, 20])
def test_equal_rows_get_the_same_numbers_however_many_buckets_they_span(
    n_jobs, outcome, many_tasks
):
    frame = repetitive_table()
    if outcome == "real":
        frame["y"] = frame.y * np.random.default_rng(0).normal(size=len(frame)) + 3
    expected = bits(fit(small_forest(n_jobs=1), frame, features=["a", "b"]))
    pieces = in_pieces(frame.sort_values(["arm", "y"]), 1000)
    assert bits(fit(small_forest(n_jobs=n_jobs), pieces, features=["a", "b"])) == expected


@pytest.mark.parametrize("equal_share", [0, 0.5, 0.95])
def test_a_small_sample_gives_a_thousand_even_buckets(equal_share):
    random, n_rows = np.random.default_rng(0), 10**6
    keys = random.integers(0, 2**64, n_rows, np.uint64)
    keys[random.random(n_rows) < equal_share] = 2**63
    zeros = np.zeros(n_rows, np.uint8)
    block = Block(zeros[None], zeros, zeros, np.empty(0), keys, keys)
    ranges = Ranges.from_sample([column[:8192] for column in (keys, zeros, zeros, keys)], 1000)
    sizes = sorted(len(share) for _, share in ranges.scatter(iter([block])))
    assert sum(sizes) == n_rows
    # The buckets at each end of the equal rows take a share of them on top of their own.
    assert sizes[-3] < 1300
    assert sizes[-1] < 2 * 1300


def test_a_table_larger_than_the_sample_gives_one_model():
    frame = mixed_table(80_000)
    expected = bits(fit(small_forest(n_jobs=1), frame))
    assert bits(fit(small_forest(n_jobs=3), in_pieces(shuffled(frame), 17))) == expected


def test_types_and_codings_of_the_same_values_change_nothing():
    frame = mixed_table().assign(x=lambda rows: rows.x.astype(np.float32))
    recoded = frame.astype(
        {"x": float, "count": "Float32", "flag": "boolean", "arm": float, "id": str}
    )
    recoded["colour"] = pd.Categorical(
        frame.colour, ["rare", "unused", "red", "grey", "green", "blue"]
    )
    for columns in ({}, {"id_col": "id"}):
        assert bits(fit(small_forest(), recoded, **columns)) == bits(
            fit(small_forest(), frame, **columns)
        )


def test_arrays_in_any_memory_order_equal_the_frame():
    frame, names = mixed_table(), ["x", "count", "gappy"]
    expected = fit(small_forest(), frame, features=names).predict(frame)
    for order in "CF":
        X = np.array(frame[names], order=order)
        forest = small_forest().fit(X, frame.y.to_numpy(), frame.arm.tolist())
        assert_array_equal(forest.predict(X), expected)
        assert_array_equal([forest.predict(X[i : i + 1])[0] for i in range(50)], expected[:50])


def test_staging_to_disk_changes_nothing_and_leaves_nothing(tmp_path, many_tasks):
    frame = mixed_table()
    with configure(staging_dir=tmp_path, table_bytes=1):
        staged = fit(small_forest(), frame)
        with pytest.raises(ParameterError, match="table_bytes"):
            fit(small_forest(schedule="trees"), frame)
    assert bits(staged) == bits(fit(small_forest(), frame))
    assert not list(tmp_path.iterdir())


def test_another_seed_gives_another_model_and_a_drawn_seed_can_be_repeated():
    frame = mixed_table()
    first, second = (fit(small_forest(random_state=None), frame) for _ in range(2))
    assert not np.array_equal(first.predict(frame), second.predict(frame))
    assert bits(fit(small_forest(random_state=first.seed_), frame)) == bits(first)


@pytest.mark.parametrize(
    "params", [{}, {"pruning": "refit"}, {"adjust": "auto"}, {"split_search": "gi"}]
)
@pytest.mark.parametrize("binary", [False, True])
def test_estimation_outcomes_have_no_say_in_the_structure(params, binary):
    frame = mixed_table(10_000, binary=binary)
    training, _ = reference.halves_of(frame.id, 4)
    noise = np.random.default_rng(0).normal(50, 100, len(frame))
    changed = frame.assign(y=np.where(training, frame.y, 1 - frame.y if binary else noise))
    tree, other = (
        fit(HonestSignificanceTree(**params, random_state=4), rows, id_col="id")
        for rows in (frame, changed)
    )
    assert len(tree.leaf_table()) > 2
    assert tree.leaf_table().rule.tolist() == other.leaf_table().rule.tolist()
    assert not np.allclose(tree.predict(frame), other.predict(frame))


@pytest.mark.parametrize("seed", range(5))
def test_flipping_the_arms_flips_the_effect_and_scaling_the_outcome_scales_it(seed):
    frame, names = mixed_table(seed=seed), ["x", "count", "gappy"]

    def predicted(rows):
        return fit(
            HonestSignificanceTree(random_state=seed), rows, features=names, id_col="id"
        ).predict(frame)

    assert_allclose(predicted(frame.assign(arm=1 - frame.arm)), -predicted(frame), 1e-9)
    assert_allclose(predicted(frame.assign(y=7 * frame.y - 3)), 7 * predicted(frame), 1e-9)


@pytest.mark.parametrize("n_estimators", [2, 40])
@pytest.mark.parametrize(
    ("params", "columns"),
    [
        ({}, {}),
        ({"pruning": "refit", "adjust": "auto"}, {"cluster": "household", "propensity": 0.5}),
    ],
)
def test_a_fit_scans_twice_and_passes_at_most_depth_plus_two_times(
    n_estimators, params, columns, monkeypatch
):
    source, scans, labels = in_pieces(mixed_table(), 1), [], []
    counting = replace(source, readers=[lambda names: scans.append(1) or source.readers[0](names)])
    run = passes.Blocks.run
    monkeypatch.setattr(passes.Blocks, "run", lambda *args: labels.append(args[2]) or run(*args))
    fit(
        small_forest(n_estimators=n_estimators, max_depth=4, schedule="levels", **params),
        counting,
        **columns,
    )
    assert len(scans) == 2
    # The baseline's sample is the one pass that is not a sum.
    assert labels == [*(f"Growing depth {level} of 4" for level in range(1, 5)), "Estimating"]


@pytest.mark.parametrize("column", ["y", "x", "arm", "rows"])
def test_a_source_that_changes_between_scans_is_refused(column):
    frame = mixed_table()
    changed = frame[1:] if column == "rows" else frame.assign(**{column: np.roll(frame[column], 1)})
    sources = [in_pieces(one, 1) for one in (changed, frame)]
    fickle = replace(sources[0], readers=[lambda names: sources.pop().readers[0](names)])
    forest = small_forest()
    with pytest.raises(DataError, match="changed between passes"):
        forest.fit(fickle, "y", "arm", features=FEATURES, id_col="id")
    assert not hasattr(forest, "arms_")
