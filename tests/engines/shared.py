"""What must hold on every distributed engine. A subclass supplies the fixture `engine`."""

import datetime as dt
import time
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from benchmarks.designs.drawing import Drawing
from rattus_dist import (
    DataError,
    EngineError,
    HonestSignificanceTree,
    Policy,
    PolicyTree,
    RattusWarning,
    configure,
    metrics,
    read_table,
    tuning,
)
from rattus_dist.batch_scoring import write_scores
from rattus_dist.engines import base, layout, passes, shipping
from rattus_dist.evaluation.effect_curve import effect_curve
from rattus_dist.tables import output
from rattus_dist.tables.dispatch import as_table, engine_of
from tests import campaigns
from tests.deciding import test_rounds as rounds
from tests.deciding.test_limits import limited
from tests.doses.tables import dose_table, fitted
from tests.ensemble.test_stages import stepped_table
from tests.helpers import (
    STORE_FEATURES,
    as_if_large,
    bits,
    drawn_arms,
    ensemble,
    expects,
    fit,
    iceberg_table,
    mixed_table,
    repetitive_table,
    shuffled,
    small_forest,
    stores_table,
    with_many_tasks,
)


class Engine:
    def table(self, frame, partitions=3):
        """The rows in the engine's own kind of frame."""

    def from_parquet(self, path):
        """By the engine's own reader."""

    def collect(self, table):
        """As pandas, ordered by id."""

    def columns_of(self, result, names):
        """An array result as (rows, columns), ordered by id."""

    def n_held(self):
        """How much the cluster holds."""


def awkward_parquet(path):
    """Rich types under awkward names, in files of which one is all null in two columns."""
    frame, random = mixed_table(), np.random.default_rng(1)
    days, cents = random.integers(0, 50, (2, len(frame)))
    first = np.arange(len(frame)) < 1000
    columns = {
        "a.${b}": pa.array(frame.x, pa.float64()).cast(pa.float32()),
        "two words": pa.array(frame["count"], pa.int16(), mask=first),
        "back`tick": pa.array(
            frame.gappy.to_numpy(), mask=frame.flag.to_numpy() & (frame.x > 1).to_numpy()
        ),
        "o'côlour": pa.array(
            frame.colour.mask(first).replace({"red": "it's ${red} \\"}), pa.string()
        ),
        'say "flag"': pa.array(frame.flag, mask=(frame.x < -1).to_numpy()),
        "price": pa.array([Decimal(int(one)) / 100 for one in cents], pa.decimal128(9, 2)),
        "day": pa.array([dt.date(2026, 1, 1) + dt.timedelta(int(one)) for one in days]),
        "seen": pa.array(cents * 10**9 + 7, pa.timestamp("us", "UTC")),
        "local time": pa.array(random.integers(0, 10**15, len(frame)), pa.timestamp("us")),
    }
    y = frame.y + frame.arm * ((days > 25) + 1.0 * (cents > 30))
    table = pa.table({**columns, "id": frame.id, "arm": frame.arm, "y": y})
    for part in range(3):
        pq.write_table(table.slice(1000 * part, 1000), path / f"{part}.parquet")
    return table, list(columns)


def slow_to_fit():
    return small_forest(max_depth=6, schedule="levels"), mixed_table(20_000)


def watch_passes(monkeypatch):
    """A list that gets the blocks of each pass."""
    seen, relay = [], passes.Blocks.relay
    monkeypatch.setattr(
        passes.Blocks, "relay", lambda *args, **named: seen.append(args[0]) or relay(*args, **named)
    )
    return seen


class AnyEngine:
    @pytest.fixture(autouse=True)
    def many_tasks(self, monkeypatch):
        with_many_tasks(monkeypatch)

    @pytest.mark.parametrize(
        ("partitions", "schedule", "id_col"),
        [(1, "levels", "id"), (3, "trees", None), (17, "levels", None)],
    )
    def test_the_model_is_the_local_one(self, engine, partitions, schedule, id_col):
        frame = mixed_table(arms=3)
        found = fit(
            small_forest(schedule=schedule),
            engine.table(shuffled(frame), partitions),
            id_col=id_col,
        )
        assert bits(found) == bits(fit(small_forest(), frame, id_col=id_col))
        assert engine.n_held() == 0

    def test_a_list_is_drawn_measured_and_pooled_as_locally(self, engine):
        first, policy = (
            rounds.random_round(3000),
            Policy(1, rounds.COSTS, 500, explore=0.3, control_group=0.05),
        )
        model, rows = (
            ensemble(control="none").fit(first, "y", "arm", **rounds.ROLES),
            rounds.customers(3000, 1),
        )
        listed, drawn = (
            policy.assign(model, rows),
            engine.collect(policy.assign(model, engine.table(rows))),
        )
        assert drawn.to_dict("list") == listed.to_dict("list")
        pooled = pd.concat([first, rounds.with_outcomes(listed, listed.action)]).drop(
            columns="action"
        )
        tables = pooled.reset_index(drop=True), engine.table(shuffled(pooled))
        local, found = (
            ensemble(control="none").fit(one, "y", "arm", id_col="id") for one in tables
        )
        assert bits(found) == bits(local)
        pd.testing.assert_frame_equal(
            *(policy.earned(local, one) for one in tables), check_exact=True
        )

    def test_several_outcomes_and_a_list_under_limits_are_the_local_ones(self, engine, monkeypatch):
        as_if_large(monkeypatch)
        rows = campaigns.campaign(4000).assign(left=lambda t: t.left.mask(t.id % 7 == 0))
        local, found = (
            ensemble(control="none").fit(one, campaigns.OUTCOMES, "arm", **campaigns.ROLES)
            for one in (rows, engine.table(shuffled(rows)))
        )
        assert bits(found) == bits(local) and engine.n_held() == 0
        rows, policy = campaigns.campaign(4000, 1), limited(4000, explore=0.1)
        listed = engine.collect(policy.assign(local, table := engine.table(shuffled(rows))))
        assert listed.to_dict("list") == policy.assign(local, rows).to_dict("list")
        measured = (limited(4000).outcomes(local, one) for one in (rows, table))
        pd.testing.assert_frame_equal(*measured, check_exact=True)

    @pytest.mark.parametrize("role", ["event", "received"])
    def test_censored_times_and_take_up_give_the_local_model(self, engine, role, monkeypatch):
        as_if_large(monkeypatch)
        rows, y, column, horizon = {
            "event": (campaigns.retention(4000), "days", "ended", campaigns.HORIZON),
            "received": (campaigns.offers(4000), "y", "used", None),
        }[role]
        local, found = (
            ensemble(horizon=horizon).fit(one, y, "arm", **{role: column}, **campaigns.ROLES)
            for one in (rows, engine.table(shuffled(rows)))
        )
        assert bits(found) == bits(local) and engine.n_held() == 0
        measured = (metrics.effect_by(local, one, "tier") for one in (rows, engine.table(rows)))
        pd.testing.assert_frame_equal(*measured, check_exact=True)

    @expects("There is no split")
    def test_every_option_beyond_the_paper_gives_the_local_model(self, engine):
        frame = mixed_table().assign(p=lambda rows: 0.03 + 0.5 * rows.flag + rows["count"] / 20)
        frame["arm"] = drawn_arms(np.column_stack([1 - frame.p, frame.p]))
        columns = {"cluster": "household", "propensity": "p", "sample_weight": "weight"}
        tree = HonestSignificanceTree(
            2, pruning="refit", adjust="auto", split_search="gi", random_state=0
        )
        assert bits(fit(tree, engine.table(frame), **columns)) == bits(fit(tree, frame, **columns))

    @pytest.mark.parametrize("is_large", [False, True])
    def test_the_ensemble_and_its_scores_are_the_local_ones(self, engine, is_large, monkeypatch):
        frame, columns = mixed_table(arms=3), {}
        if is_large:
            as_if_large(monkeypatch)
            frame = mixed_table(8000, binary=True).assign(p=lambda rows: 0.4 + 0.2 * rows.flag)
            frame["arm"] = drawn_arms(np.column_stack([1 - frame.p, frame.p]))
            columns = {"id_col": "id", "propensity": "p", "sample_weight": "weight"}
        table, local = engine.table(shuffled(frame)), fit(ensemble(), frame, **columns)
        assert bits(fit(ensemble(), table, **columns)) == bits(local)
        assert engine.n_held() == 0
        found = engine.collect(local.predict_frame(table, 0.9)).filter(like="uplift")
        assert_array_equal(found, local.predict_frame(frame, 0.9).filter(like="uplift"))

    def test_a_long_category_and_a_projection_give_the_local_ensemble(self, engine, monkeypatch):
        as_if_large(monkeypatch)
        monkeypatch.setattr(tuning, "SAMPLE_ROWS", 6000)
        frame, model = stores_table(arms=3), partial(ensemble, estimate_propensity=True)
        columns = {"features": STORE_FEATURES, "cluster": "household", "sample_weight": "weight"}
        table, local = engine.table(shuffled(frame)), fit(model(), frame, **columns)
        assert local._model.terms.effects.encodings and local._model.terms.effects.projections
        assert bits(fit(model(), table, **columns)) == bits(local)
        assert engine.n_held() == 0
        found = engine.collect(local.predict_frame(table, 0.9)).filter(like="uplift")
        assert_array_equal(found, local.predict_frame(frame, 0.9).filter(like="uplift"))

    def test_reducing_on_workers_within_a_small_budget_gives_the_local_model(
        self, engine, monkeypatch
    ):
        frame = mixed_table()
        expected = bits(fit(small_forest(max_depth=2), frame, id_col="id"))
        monkeypatch.setattr(base, "DRIVER_BYTES", 0)
        monkeypatch.setattr(passes, "_SHARD_BYTES", 100_000)
        with configure(histogram_bytes=200_000):
            found = fit(
                small_forest(max_depth=2, schedule="levels"), engine.table(frame), id_col="id"
            )
        assert bits(found) == expected

    @pytest.mark.parametrize("in_replicas", [False, True])
    def test_parents_kept_on_workers_give_the_local_model(self, engine, in_replicas, monkeypatch):
        frame, forest = mixed_table(), small_forest(max_features=None, schedule="levels")
        expected, passes_made = bits(fit(forest, frame, id_col="id")), watch_passes(monkeypatch)
        monkeypatch.setattr(base, "DRIVER_BYTES", 100_000)
        monkeypatch.setattr(layout, "LEAST_SAVING_FOR_REPLICAS", 0 if in_replicas else 2**60)
        with configure(cores=4, histogram_bytes=400_000 // (1 + in_replicas)):
            assert bits(fit(forest, engine.table(frame, 4), id_col="id")) == expected
        assert {blocks.n_replicas > 1 for blocks in passes_made} == {in_replicas}
        assert engine.n_held() == 0

    @pytest.mark.parametrize("cause", ["empty partitions", "more cores"])
    def test_the_rows_are_dealt_out_to_every_core(self, engine, cause, monkeypatch, tmp_path):
        frame, sizes = mixed_table(), []
        for part in range(8):
            frame[375 * part : 375 * (part + 1)].to_parquet(tmp_path / f"{part}.parquet")
        table, forest = engine.from_parquet(tmp_path), small_forest(max_depth=0, schedule="levels")
        if cause == "empty partitions":
            table, frame = table[table["household"] >= 470], frame[frame.household >= 470]
        expected, evened = bits(fit(forest, frame, id_col="id")), passes.Blocks.evened

        def after_scaling(blocks):
            with configure(cores=4):
                blocks = evened(blocks)
            sizes.extend(blocks.tasks.map(lambda own: [sum(map(len, own))]).collect("Counting"))
            return blocks

        monkeypatch.setattr(passes.Blocks, "evened", after_scaling)
        with configure(cores=4 if cause == "empty partitions" else 2):
            assert bits(fit(forest, table, id_col="id")) == expected
        assert len(sizes) == 4
        assert max(sizes) < 1.2 * len(frame) / 4

    def test_delta_output_does_not_pass_through_the_driver(self, engine, tmp_path, monkeypatch):
        from deltalake import DeltaTable

        monkeypatch.setattr(output, "_batches_of", lambda _: pytest.fail("read on the driver"))
        frame = mixed_table()[["id", "x", "colour"]]
        for version, rows in enumerate([frame, frame[:1000]]):
            target = output.Output.at(str(tmp_path / "scores"), "delta", {})
            target.write(as_table(engine.table(rows)), {name: name for name in rows})
            assert DeltaTable(tmp_path / "scores").version() == version
            found = read_table(tmp_path / "scores").to_arrow().sort_by("id")
            assert found.to_pylist() == pa.Table.from_pandas(rows).to_pylist()

    def test_repeated_rows_in_lopsided_and_empty_partitions(self, engine, monkeypatch):
        frame = repetitive_table().sort_values(["arm", "y"]).assign(id=np.arange(4000))
        expected = fit(small_forest(), frame, features=["a", "b"])
        monkeypatch.setattr(layout, "TASK_BYTES", 5000)
        table = engine.table(pd.concat([frame, frame.assign(arm=9)]), 8)
        table = table[table["arm"] < 9]
        forest = fit(small_forest(), table, features=["a", "b"])
        assert bits(forest) == bits(expected)

        counts = forest.bootstrap_counts(table, "y", "arm")
        counts = engine.columns_of(getattr(counts, "T", counts), [f"count_{b}" for b in range(6)])
        assert_array_equal((counts - 1).T @ (counts - 1), forest.gram_)
        own = expected.bootstrap_counts(frame, "y", "arm")
        assert_array_equal(counts.T @ frame[["a", "y", "arm"]], own @ frame[["a", "y", "arm"]])

    def test_awkward_names_and_types_fit_and_pass_through(self, engine, tmp_path):
        table, names = awkward_parquet(tmp_path)
        forest = fit(small_forest(max_features=None), engine.from_parquet(tmp_path), features=names)
        assert bits(forest) == bits(fit(small_forest(max_features=None), table, features=names))
        scored = engine.collect(forest.predict_frame(engine.from_parquet(tmp_path)))
        assert_array_equal(scored["uplift"], forest.predict(table))
        assert scored["id"].tolist() == table["id"].to_pylist()
        assert scored["price"].tolist() == table["price"].to_pylist()

    def test_scores_and_intervals_are_the_local_ones(self, engine):
        frame = mixed_table(arms=3)
        forest, table = fit(small_forest(trees_per_bag=2), frame), engine.table(frame)
        scored = partial(forest.predict_frame, interval=0.9, kind="little_bags")
        found = engine.collect(scored(table)).filter(like="uplift")
        assert_array_equal(found, scored(frame).filter(like="uplift"))
        names = [f"uplift_{arm}_{end}" for arm in (1, 2) for end in ("lower", "upper")]
        large = fit(small_forest(n_estimators=200, max_depth=1), frame[:700])
        jackknife = engine.columns_of(large.predict_interval_ij(table), names)
        assert_array_equal(jackknife, large.predict_interval_ij(frame).reshape(-1, 4))
        out_of_bag = engine.columns_of(
            forest.predict_oob(table, "y", "arm"), ["uplift_1", "uplift_2"]
        )
        assert_array_equal(out_of_bag, forest.predict_oob(frame, "y", "arm"))

    def test_evaluation_is_the_local_one(self, engine):
        forest, held = fit(small_forest(), mixed_table(arms=3)), mixed_table(seed=1, arms=3)
        table = engine.table(shuffled(held))
        assert metrics.evaluate(forest, table).to_dict() == metrics.evaluate(forest, held).to_dict()
        assert forest.score(table, "y", "arm") == forest.score(held, "y", "arm")

    def test_qini_of_many_distinct_scores_is_near_the_exact_one(self, engine):
        random = np.random.default_rng(0)
        rows = pd.DataFrame({"s": random.random(150_000), "arm": random.integers(0, 2, 150_000)})
        rows["y"] = 1 * (random.random(150_000) < 0.1 + 0.2 * rows.s * rows.arm)
        found = metrics.qini_auc_score("y", "s", "arm", data=engine.table(rows))
        assert found == pytest.approx(metrics.qini_auc_score(rows.y, rows.s, rows.arm), abs=1e-4)

    def test_a_budget_over_tied_scores_gives_the_local_actions(self, engine):
        frame = mixed_table(arms=3)
        tree, policy = (
            fit(HonestSignificanceTree(2, random_state=0), frame),
            Policy(10, {1: 1, 2: 5}, 2500),
        )
        found = engine.collect(policy.assign(tree, engine.table(shuffled(frame)), id_col="id"))
        assert_array_equal(found["action"], policy.assign(tree, frame, id_col="id")["action"])
        assert 2495 <= found["action"].map({0: 0, 1: 1, 2: 5}).sum() <= 2500

    @expects("as their propensity", "chance of some arm", "whose propensity is")
    def test_an_estimated_propensity_and_its_measures_are_the_local_ones(self, engine, monkeypatch):
        as_if_large(monkeypatch)
        frame = mixed_table()
        frame["arm"] = 1 * (3 * frame.x + np.random.default_rng(1).logistic(size=3000) > 0)
        local, found = (
            fit(small_forest(estimate_propensity=True), one, id_col="id")
            for one in (frame, engine.table(frame))
        )
        assert (bits(found), found.n_trimmed_ > 0) == (bits(local), True)
        for measure in (
            metrics.importance,
            Policy("weight", 0.5).evaluate,
            partial(metrics.effect_by, by="colour"),
            partial(metrics.linear_projection, features=["x", "household"]),
        ):
            assert measure(local, engine.table(frame)).equals(measure(local, frame))

    @expects("seldom or never given")
    def test_a_model_of_a_dose_and_its_list_are_the_local_ones(self, engine, monkeypatch):
        as_if_large(monkeypatch)
        frame, policy = dose_table(4000, doses="chosen", n_stores=300), Policy(10, 0.1, 4500)
        table, columns = engine.table(shuffled(frame)), {"sample_weight": "weight"}
        local, model = (fitted(one, True, **columns) for one in (frame, table))
        assert bits(model) == bits(local)
        found = engine.collect(policy.assign(model, table, id_col="id"))
        assert_array_equal(found.action, policy.assign(local, frame, id_col="id").action)
        assert policy.evaluate(model, table).equals(policy.evaluate(local, frame))
        assert metrics.evaluate(model, table).to_dict() == metrics.evaluate(local, frame).to_dict()
        by_row = engine.columns_of(model.effect(table, 10, "dose"), ["effect"])
        assert_array_equal(np.sort(by_row.ravel()), np.sort(local.effect(frame, 10, "dose")))

    @expects("by more than chance")
    def test_strata_give_the_local_models_and_measures(self, engine, monkeypatch):
        as_if_large(monkeypatch)
        for way, estimator in (("Waves that followed a list", ensemble), ("Pairs", small_forest)):
            design = Drawing(way, is_weighted=True)
            table = engine.table(shuffled(frame := design.table(0)))
            local, model = (
                estimator().fit(rows, "y", "given", **design.roles) for rows in (frame, table)
            )
            assert bits(model) == bits(local)
            assert metrics.effect_by(local, table, []).equals(metrics.effect_by(local, frame, []))

    @expects("The groups", "one row or cluster", "same take-up")
    def test_a_campaigns_questions_have_the_local_answers(self, engine):
        frame = mixed_table(arms=3).eval("took = (arm > 0) & (weight > 1.5)")
        frame["arm"] *= frame.x + np.random.default_rng(1).logistic(size=3000) > 1
        table, columns = engine.table(frame), {"cluster": "household", "sample_weight": "weight"}
        local, found = (
            fit(ensemble(estimate_propensity=True, target="treated"), one, **columns)
            for one in (frame, table)
        )
        assert bits(found) == bits(local)
        for measure in (
            partial(metrics.complier_effect, received="took", by=["colour", "flag"]),
            partial(metrics.effect_by, by=[], relative=True),
            Policy({0: 3, 1: "weight", 2: 2}, 0.5, budget=200).evaluate,
        ):
            assert measure(local, table).equals(measure(local, frame))
        outcomes = engine.columns_of(local.predict_outcomes(table), [f"outcome_{k}" for k in "012"])
        assert_array_equal(outcomes, local.predict_outcomes(frame))

    def test_a_rule_and_an_effects_curve_are_the_local_ones(self, engine):
        frame = mixed_table(arms=3)
        model, table = fit(small_forest(), frame, cluster="household"), engine.table(frame)
        policy = Policy(1, {1: 0.8, 2: "weight"}, budget=2000)
        local, found = (PolicyTree(policy).fit(model, one) for one in (frame, table))
        assert found.leaf_table().equals(local.leaf_table()) and len(local.leaf_table()) > 2
        assert found.gains_.equals(local.gains_) and engine.n_held() == 0
        assert_array_equal(engine.collect(local.assign(table)).action, local.assign(frame).action)
        given = dict.fromkeys(["outcome", "treatment"])
        first, second = (
            effect_curve(model, one, ["x", "flag"], 0.1, given) for one in (frame, table)
        )
        assert first.predicted.equals(second.predicted) and first.measured.equals(second.measured)

    def test_an_iceberg_table_is_explained_as_locally(self, engine, tmp_path):
        frame = mixed_table()
        how = {"format": "iceberg", "storage_options": iceberg_table(tmp_path, frame)[1]}
        table = read_table("lake.shop.mail", engine_of(engine.table(frame)), **how)
        model = fit(small_forest(), frame)
        found, expected = (
            engine.collect(model.explain(table, keep="id")),
            model.explain(frame, "id"),
        )
        assert found.columns.tolist() == expected.columns.tolist()
        assert_array_equal(found.iloc[:, 1:], expected.iloc[:, 1:])

    def test_the_driver_hears_of_leaks_and_of_unseen_levels(self, engine, tmp_path):
        frame = mixed_table()[["x", "colour", "y", "arm"]]
        with pytest.warns(RattusWarning, match="'copy' gives away the outcome"):
            model = HonestSignificanceTree(1).fit(
                engine.table(frame.assign(copy=frame.y)), "y", "arm"
            )
        table = as_table(engine.table(frame.replace({"colour": {"red": "rot"}})))
        target = output.Output.at(str(tmp_path / "scores"), None, {})
        nothing = dict.fromkeys(("id_col", "keep", "interval", "targeting"))
        with pytest.warns(RattusWarning, match="values of 'colour'.*not seen"):
            assert write_scores(model._model, table, target, **nothing).n_rows == len(frame)

    def test_a_table_that_is_binned_again_gives_the_local_model(self, engine, monkeypatch):
        monkeypatch.setattr(tuning, "ROWS_FOR_FINER_BINS", 0)
        rows, roles = stepped_table(), {"features": ["x", "z"], "id_col": "id"}
        local = fit(ensemble(), rows, **roles)
        assert np.diff(local._model.binning.features[0].edges).min() < 0.001
        assert bits(fit(ensemble(), engine.table(rows), **roles)) == bits(local)

    def test_faults_arrive_as_the_packages_own_errors(self, engine):
        frame = mixed_table()
        with pytest.raises(DataError, match="'y' is null in 3 of 3,000 rows"):
            fit(small_forest(), engine.table(frame.assign(y=frame.y.mask(frame.index < 3))))
        with pytest.raises(DataError, match=r"^Column 'y' holds text"):
            fit(small_forest(), engine.table(frame.astype({"y": str})))
        with pytest.raises(DataError, match="no rows"):
            fit(small_forest(), (table := engine.table(frame))[table["arm"] > 5])
        with pytest.raises(DataError, match="'count' holds text"):
            fit(small_forest(), frame).predict_frame(engine.table(frame.astype({"count": str})))

    def test_another_build_on_the_workers_is_a_clear_error(self, engine, monkeypatch):
        monkeypatch.setattr(shipping, "build", lambda: "9.9+abc")
        with pytest.raises(EngineError, match=r"driver has 9.9\+abc, a worker has 0"):
            fit(small_forest(), engine.table(mixed_table()))

    def test_a_source_that_changes_is_refused_and_released(self, engine):
        def jitter(rows):
            return rows.assign(y=rows.y + time.time_ns() % 10**9)

        with pytest.raises(DataError, match="changed between passes"):
            fit(small_forest(), engine.mapped(engine.table(mixed_table()), jitter))
        assert engine.n_held() == 0

    def test_an_interrupt_releases_the_blocks(self, engine, monkeypatch):
        def interrupt(*_):
            assert engine.n_held(wait=False) > 0
            raise KeyboardInterrupt

        monkeypatch.setattr(passes.Blocks, "run", interrupt)
        with pytest.raises(KeyboardInterrupt) as _held_traceback:
            fit(small_forest(schedule="levels"), engine.table(mixed_table()))
        assert engine.n_held() == 0


class Disturbance:
    """Runs an action once, in the middle of growing."""

    def __init__(self, monkeypatch, action):
        self.done, run = False, passes.Blocks.run

        def disturbed(blocks, summations, label):
            if label.startswith("Growing depth 3") and not self.done:
                self.done = True
                summations = [action(*summations)]
            return run(blocks, summations, label)

        monkeypatch.setattr(passes.Blocks, "run", disturbed)


def once_on_a_worker(marker, action):
    """Wraps a summation so that the first task to reach it runs `action`."""

    def wrap(summation):
        def add_after(block, total):
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return type(summation).add(summation, block, total)
            action()

        summation.add = add_after
        return summation

    return wrap
