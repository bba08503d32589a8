"""A decision's list, `score`, SQL and MLflow give the same actions."""

import hashlib
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rattus_dist import DataError, ParameterError, Policy, decide, load
from rattus_dist.kernels.md5 import md5_words
from tests.databases import (
    POLICIES,
    assert_same_actions,
    offers_model,
    offers_table,
    on_duckdb,
    postgres,
)
from tests.helpers import cli, ensemble, expects

FLAGS = "--outcome y --treatment arm --id-col id --features x,tier --value 10 --cost 1"


@pytest.fixture(scope="module")
def on_postgres():
    with postgres() as run:
        yield run


def test_md5_is_hashlibs_at_every_length():
    texts = ["é東", *(("x7" * 70)[:n] for n in range(140))]
    digests = ["".join(f"{word:08x}" for word in row) for row in md5_words(pa.array(texts)[1:]).T]
    assert digests == [hashlib.md5(text.encode()).hexdigest() for text in texts[1:]]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", ["plain", "targeted", "forest"])
@expects("by more than chance", "cannot be compared")
def test_a_query_gives_the_policys_actions(on_postgres, kind, policy):
    if kind == "forest" and policy == "discount":
        with pytest.raises(ParameterError, match="knows only the effects"):
            POLICIES[policy].to_sql(offers_model(kind), "rows")
        return
    for run, dialect in ((on_duckdb, "duckdb"), (on_postgres, "postgres")):
        assert_same_actions(run, dialect, POLICIES[policy], offers_model(kind))


@pytest.mark.parametrize("spelt", ["{}", "{}.0", "é-{}"])
def test_ids_as_text_draw_the_same_lots_in_a_query(on_postgres, spelt):
    rows = offers_table(600, 1).assign(id=lambda rows: rows.id.map(spelt.format))
    for run, dialect in ((on_duckdb, "duckdb"), (on_postgres, "postgres")):
        assert_same_actions(run, dialect, POLICIES["budget"], offers_model("forest"), rows)


def decided_in(tmp_path, capsys, effect, *flags):
    random, n = np.random.default_rng(5), 6000
    rows = offers_table(n).assign(arm=random.integers(0, 2, n))[["id", "x", "tier", "arm"]]
    rows["y"] = rows.arm * effect(rows) + random.normal(size=n)
    rows.to_csv(data := tmp_path / "rows.csv", index=False)
    command = ("decide", data, *FLAGS.split(), *flags, "--output", tmp_path / "out", "--json")
    code, facts, said = cli(capsys, *command)
    assert code == 0, said
    return rows, facts["decision"], pd.read_csv(tmp_path / "out/scores.csv")


@pytest.mark.parametrize(
    ("effect", "flags", "kinds"),
    [
        (lambda rows: 1.0 * (rows.tier > 1), ("--budget", 700), {"model"}),
        (lambda rows: 0.5, ("--budget", 700), {"at random", "model"}),
        (lambda rows: -0.5, ("--minimise",), {"everyone", "model"}),
        (lambda rows: -0.5, (), {"no one"}),
    ],
)
def test_the_decision_travels_with_the_model(tmp_path, capsys, effect, flags, kinds):
    from mlflow import pyfunc

    from rattus_dist.mlflow import save_model

    rows, decision, listed = decided_in(tmp_path, capsys, effect, *flags)
    assert decision["kind"] in kinds
    path, actions = tmp_path / "out/model.rattus", listed.action.tolist()
    model = pickle.loads(pickle.dumps(load(path)))
    assert model.assign(rows).action.tolist() == actions
    assert model.assign(rows[:50]).action.tolist() == actions[:50]

    score = ("score", tmp_path / "rows.csv", "--model", path, "--output", tmp_path / "again.csv")
    assert cli(capsys, *score)[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "again.csv"), listed)
    assert cli(capsys, *score, "--no-actions")[0] == 0
    assert "action" not in pd.read_csv(tmp_path / "again.csv")

    export = ("--sql", tmp_path / "q.sql", "--dialect", "duckdb", "--table", "my rows")
    assert cli(capsys, "export", path, *export)[0] == 0
    for part in (rows, rows[:50]):
        queried = on_duckdb(pa.Table.from_pandas(part), (tmp_path / "q.sql").read_text())
        assert queried.sort_values("id").action.tolist() == actions[: len(part)]

    save_model(model, tmp_path / "served")
    served = pyfunc.load_model(str(tmp_path / "served"))
    assert served.predict(rows).action.tolist() == actions
    assert [served.predict(rows[k : k + 1]).action.item() for k in range(12)] == actions[:12]


def test_an_overruled_model_gives_the_decisions_actions_and_not_its_own(tmp_path, capsys):
    from dataclasses import replace

    from msgspec.structs import replace as changed

    rows, _, _ = decided_in(tmp_path, capsys, lambda rows: 1.0 * (rows.tier > 1), "--budget", 700)
    model = load(tmp_path / "out/model.rattus")
    for choice, n_treated in ((0, 0), (1, 700)):
        decision = changed(model._model.decision, choice=choice, cutoff=0)
        model._fitted = replace(model._model, decision=decision)
        listed = model.assign(rows)
        assert listed.action.sum() == n_treated
        assert choice == 0 or 0.4 < (listed.tier[listed.action == 1] <= 1).mean() < 0.6
        queried = on_duckdb(pa.Table.from_pandas(rows), model.to_sql("my rows", "duckdb"))
        assert queried.sort_values("id").action.tolist() == listed.action.tolist()


def test_a_larger_table_keeps_the_saved_budget():
    rows, roles = offers_table(), {"features": ["x", "tier"], "id_col": "id"}
    model = decide(ensemble(), rows, "y", "arm", policy=Policy(10, "fee", 500), **roles).model
    listed = model.assign(larger := offers_table(12_000, 1))
    assert 495 < listed.fee[listed.action > 0].sum() <= 500
    queried = on_duckdb(pa.Table.from_pandas(larger), model.to_sql("my rows", "duckdb"))
    assert queried.sort_values("id").action.tolist() == listed.action.tolist()
    with pytest.raises(DataError, match=r"decision needs the column 'fee'.*predict_frame"):
        model.assign(larger.drop(columns="fee"))


def test_what_a_query_or_a_model_lacks_is_named():
    model = ensemble().fit(offers_table(), "y", "arm", features=["x", "tier"])
    with pytest.raises(ParameterError, match="needs an id"):
        POLICIES["budget"].to_sql(model, "rows")
    with pytest.raises(ParameterError, match="has no decision"):
        model.assign(offers_table())


def test_a_decision_under_a_budget_needs_the_id_that_broke_its_ties(tmp_path, capsys):
    from rattus_dist.mlflow import save_model

    rows = decided_in(tmp_path, capsys, lambda rows: 0.5, "--budget", 700)[0].drop(columns="id")
    rows.to_csv(data := tmp_path / "unnamed.csv", index=False)
    model = ("--model", tmp_path / "out/model.rattus")
    code, _, said = cli(capsys, "score", data, *model, "--output", tmp_path / "again.csv")
    assert code == 1 and "decision needs the column 'id'" in said
    assert "within a budget of 700" in cli(capsys, "show", model[1])[1]
    with pytest.raises(ParameterError, match="needs an id"):
        save_model(
            decide(ensemble(), rows, "y", "arm", policy=Policy(10, 1, 700)).model, tmp_path / "a"
        )


def test_train_saves_the_cutoff_of_its_whole_table(tmp_path, capsys):
    rows = decided_in(tmp_path, capsys, lambda rows: 1.0 * (rows.tier > 1))[0]
    flags = (*FLAGS.split(), "--budget", 700, "--holdout", 0.2, "--model", tmp_path / "model")
    facts = cli(capsys, "train", tmp_path / "rows.csv", *flags, "--json")[1]
    model = load(tmp_path / "model")
    n_treated = sum(model.assign(half).action.sum() for half in (rows[::2], rows[1::2]))
    assert n_treated == facts["decision"]["actions"][1]["rows"] == 700


def test_the_store_follows_the_jobs_list_when_only_the_table_to_score_changes(tmp_path, capsys):
    rows = decided_in(tmp_path, capsys, lambda rows: 1.0 * (rows.tier > 1))[0]
    (config := tmp_path / "job.toml").write_text(
        'data = {path = "rows.csv", outcome = "y", treatment = "arm", id_col = "id", '
        'features = ["x", "tier"]}\nstore = {path = "store"}\n'
        "policy = {value = 10, costs = 1, budget = 700}\n"
        'score = {path = "to.csv", output = "list.csv"}'
    )
    for n_rows, n_entries in ((4000, 1), (2000, 2), (2000, 2), (6000, 3)):
        rows[:n_rows].to_csv(tmp_path / "to.csv", index=False)
        assert cli(capsys, "retrain", config, "--json")[1]["current"] == 1
        listed, model = pd.read_csv(tmp_path / "list.csv").action, load(tmp_path / "store")
        assert listed.sum() == 700 and len(list(tmp_path.glob("store/log/*"))) == n_entries
        for part in (n_rows, 500):
            assert model.assign(rows[:part]).action.tolist() == listed[:part].tolist()
