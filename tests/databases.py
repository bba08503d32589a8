"""Running exported SQL on real databases, with tables that are hard to get right."""

import datetime as dt
import glob
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rattus_dist import HonestSignificanceTree, Policy, PolicyTree
from tests.helpers import STORE_FEATURES, ensemble, fit, free_port, small_forest, stores_table

WORDS = ["it's", 'a "b"', "back\\slash\\", "${x} %s :y ?", "new\nline", "Köln 東京", "", "--;"]
NAMES = {"word": "o'co\"l`our ${x}", "x": "two words.x", "count": "select"}
FEATURES = [*NAMES.values(), "single", "flag", "zip", "day", "seen", "local", "wait", "store"]


def awkward_table(n=4000, seed=0, arms=("no", "it's on")):
    """Every kind of feature has a say in the effect."""
    random = np.random.default_rng(seed)
    word, zips, store = (random.integers(0, most, n) for most in (len(WORDS), 4, 300))
    x, count, single, day, seen, local, wait, flag = random.integers(0, 40, (8, n))
    columns = {
        NAMES["word"]: pa.array(np.array(WORDS)[word]),
        NAMES["x"]: pa.array(np.where(x == 7, np.nan, x / 10 + random.random(n) / 20)),
        NAMES["count"]: pa.array(count),
        "single": pa.array(single / 10, pa.float32()),
        "flag": pa.array(flag > 20),
        "zip": pa.array(zips * 1000),
        "day": pa.array([dt.date(2026, 1, 1) + dt.timedelta(int(one)) for one in day]),
        "seen": pa.array(1767225600 * 10**6 + seen * 10**9, pa.timestamp("us", "UTC")),
        "local": pa.array(1767225600 * 10**6 + local * 10**9 + 7, pa.timestamp("us")),
        "wait": pa.array(wait * 10**9, pa.duration("us")),
        "store": pa.array([f"s{k}" for k in store]),
    }
    for name, one in columns.items():
        columns[name] = one.take(pa.array(np.arange(n), mask=random.random(n) < 0.04))
    steps = sum(1.0 * (one > 20) for one in (count, single, day, seen, local, wait, flag))
    effect = steps + np.sin(x / 5) + word % 2 + zips % 2 + np.sin(store) - 5
    arm = random.integers(0, len(arms), n)
    y = count / 20 + effect * (arm == 1) + (x > 20) * (arm == 2) + random.normal(size=n) / 2
    return pa.table({"id": range(n), **columns, "arm": np.array(arms)[arm], "y": y})


def at_the_edges(model, table):
    """With values on the thresholds and beside them, and with levels that were not seen."""
    random, n = np.random.default_rng(0), len(table)
    for feature in model._model.binning.features:
        column = table[feature.name].combine_chunks()
        if feature.kind == "text":
            others = pa.array(random.choice(["unseen", "NA", "Ko\u0308ln 東京", "IT'S"], n))
        elif len(feature.edges):
            edges = random.choice(feature.edges, n)
            if pa.types.is_floating(column.type):
                edges = np.nextafter(edges, edges + random.integers(-1, 2, n))
                others = pa.array(np.where(random.random(n) < 0.02, np.inf, edges))
            else:
                unit = 86_400e6 if feature.kind == "date" else 1
                whole = np.floor(edges / unit).astype(int) + random.integers(0, 2, n)
                others = pa.array(whole, pa.int32() if feature.kind == "date" else pa.int64())
        else:
            continue
        both = pa.concat_arrays([column, others.cast(column.type, safe=False)])
        mixed = both.take(np.arange(n) + n * (random.random(n) < 0.5))
        table = table.set_column(table.column_names.index(feature.name), feature.name, mixed)
    return table


ARMS = ("no", "it's on", "${10%} `off`")
KINDS = ("tree", "forest", "ensemble", "rule", "derived")


@cache
def case(kind):
    """A model, and rows to score."""
    if kind == "derived":
        rows = stores_table().assign(y=lambda rows: 1 * (rows.y > 1))
        model = fit(ensemble(), rows, features=STORE_FEATURES)
        assert model._model.terms.effects.encodings and model._model.terms.effects.projections
        return model, at_the_edges(model, pa.Table.from_pandas(stores_table(500, 1)))
    if kind == "rule":
        model, rows = case("ensemble")
        return PolicyTree(Policy(1, 0.1), 4).fit(model, awkward_table(seed=2, arms=ARMS)), rows
    options = {"control": "no", "categorical_features": ["zip"]}
    estimator = {
        "tree": HonestSignificanceTree(7, 10, 8, use_honest_cv=False, random_state=0, **options),
        "forest": small_forest(max_depth=6, min_samples_leaf_est=14, **options),
        "ensemble": ensemble(**options),
    }[kind]
    arms = ARMS[: 2 if kind == "tree" else 3]
    model = fit(estimator, awkward_table(arms=arms), features=FEATURES)
    return model, at_the_edges(model, awkward_table(600, 1, arms))


def assert_same_scores(run, dialect, model, table, **asked):
    """`run` takes a table to call "my rows" and a query."""
    found = run(table, model.to_sql("my rows", dialect, **asked)).sort_values(
        "id", ignore_index=True
    )
    score = model.assign if isinstance(model, PolicyTree) else model.predict_frame
    expected = score(table)
    assert found.columns.tolist() == expected.column_names
    for name in expected.column_names[table.num_columns :]:
        own = expected[name].to_pandas()
        if name == "action":
            assert found[name].tolist() == own.tolist() and own.nunique() > 1
        else:
            np.testing.assert_allclose(found[name].astype(float), own, 0, 1e-6 * own.std())


POLICIES = {
    "plain": Policy(10, {1: 1, 2: 3, 3: 0}),
    "budget": Policy(10, {1: 1, 2: 3, 3: 3}, 250),
    "columns": Policy("worth", {1: "fee", 2: 0.1, 3: 0}, 20.3),
    "discount": Policy({0: 10, 1: 9, 2: 8.5, 3: 10}, 0.3, 60),
    "exploring": Policy(10, {1: 1, 2: 3, 3: 0}, explore=0.2, control_group=0.05, seed=3),
    "exploring in a budget": Policy(
        "worth", {1: "fee", 2: 1.5, 3: 1}, 90, explore=0.2, control_group=0.1
    ),
    "exploring in a tiny budget": Policy(10, 1, 3, explore=0.5, seed=1),
}


def offers_table(n=4000, seed=0, is_targeted=False):
    """Many rows tie. If `is_targeted`, the lowest tier never got the last arm."""
    random = np.random.default_rng(seed)
    x, tier, arm = random.integers(0, [[9], [4], [4]], (3, n))
    arm = np.where((tier == 0) & (arm == 3), 0, arm) if is_targeted else arm
    effect = np.choose(arm, [0, 0.3 * (tier > 1), 0.09 * x, 0.15 * (tier < 2) - 0.03])
    columns = {"id": range(n), "x": x, "tier": tier, "arm": arm}
    columns |= {"fee": random.integers(0, 4, n) / 2, "worth": random.integers(5, 9, n) * 1.0}
    return pd.DataFrame(columns).assign(y=1 * (random.random(n) < 0.1 + 0.02 * x + effect))


@cache
def offers_model(kind):
    estimator = small_forest(contrast="sequential") if kind == "forest" else ensemble()
    model = fit(
        estimator, offers_table(8000, 0, kind == "targeted"), features=["x", "tier"], id_col="id"
    )
    assert model._model.has_support == (kind == "targeted")
    return model


def assert_same_actions(run, dialect, policy, model, rows=None):
    rows = offers_table(600, 1) if rows is None else rows
    table = pa.Table.from_pandas(rows.assign(place=range(len(rows))))
    queried = run(table, policy.to_sql(model, "my rows", dialect, data=table)).sort_values("place")
    listed = policy.assign(model, table).to_pandas()
    assert queried.columns.tolist() == listed.columns.tolist()
    assert queried.action.tolist() == listed.action.tolist() and listed.action.nunique() > 1
    np.testing.assert_allclose(queried.expected_gain, listed.expected_gain, atol=1e-9)
    logged = listed.filter(regex="chance_|list_id")
    np.testing.assert_allclose(queried[logged.columns].astype(float), logged, atol=1e-6, rtol=0)


def assert_same_exports(model, rows):
    from tests.serving.test_onnx import run

    assert_same_scores(on_duckdb, "duckdb", model, pa.Table.from_pandas(rows), actions=False)
    np.testing.assert_allclose(run(model.to_onnx(), rows), model.predict(rows), atol=1e-9)


def on_duckdb(table, query):
    import duckdb

    with duckdb.connect() as database:
        database.execute("SET TimeZone = 'Asia/Tokyo'")
        database.register("my rows", table)
        return database.execute(query).df()


def _server_programs():
    found = shutil.which("pg_ctl") or max(glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"), default="")
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    return os.path.dirname(found)


@contextmanager
def postgres():
    """A server of its own on 127.0.0.1. It refuses to run as root."""
    import psycopg

    programs, port = _server_programs(), free_port()
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:

        def call(program, *arguments):
            command = [f"{programs}/{program}", "-D", folder, *arguments]
            subprocess.run(command, check=True, cwd="/", stdout=subprocess.DEVNULL, **user)

        if user:
            shutil.chown(folder, **user)
        call("initdb", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        options = f"-h 127.0.0.1 -p {port} -k '' -c jit=off -c timezone=Asia/Tokyo"
        call("pg_ctl", "start", "-w", "-l", f"{folder}/log", "-o", options)
        try:
            address = f"host=127.0.0.1 port={port} user=test dbname=postgres"
            with psycopg.connect(address, autocommit=True) as database:
                yield lambda table, query: _on_postgres(database, table, query)
        finally:
            call("pg_ctl", "stop", "-m", "immediate")


_TYPES = {
    "string": "text",
    "large_string": "text",
    "int64": "bigint",
    "double": "float8",
    "float": "real",
    "bool": "boolean",
    "date32[day]": "date",
    "timestamp[us]": "timestamp",
    "timestamp[us, tz=UTC]": "timestamptz",
    "duration[us]": "interval",
}


def _on_postgres(database, table, query):
    names = (name.replace('"', '""') for name in table.column_names)
    columns = ", ".join(f'"{k}" {_TYPES[str(kind)]}' for k, kind in zip(names, table.schema.types))
    database.execute(f'DROP TABLE IF EXISTS "my rows"; CREATE TABLE "my rows" ({columns})')
    with database.cursor().copy('COPY "my rows" FROM STDIN') as copy:
        for row in table.to_pylist():
            copy.write_row(list(row.values()))
    found = database.execute(query)
    return pd.DataFrame(found.fetchall(), columns=[one.name for one in found.description])
