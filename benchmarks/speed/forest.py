"""The forest's speed beside its peers', and where its time goes.

Run it with nothing else on the machine. The parts are those of PARTS; all run by default.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

from benchmarks.clusters import dask_cluster, spark_session
from benchmarks.designs.workload import CAMPAIGN, FEATURES, campaign, forest, write_campaign
from benchmarks.harness import race, show
from benchmarks.peers import forests
from benchmarks.speed import forest_phases
from benchmarks.speed.schedules import schedules


def row(
    where: str,
    peer: str,
    seconds: tuple[float, float],
    predictors: tuple[Any, ...] = (),
) -> dict[str, Any]:
    """`seconds` and `predictors` are ours, then the peer's."""
    ratio = seconds[1] / seconds[0]
    errors = [f"{CAMPAIGN.error(predict, 0) ** 0.5:.4f}" for predict in predictors]
    return {
        "Where": where,
        "Peer": peer,
        "Ours, s": f"{seconds[0]:.2f}",
        "Peer, s": f"{seconds[1]:.2f}",
        "Ratio": f"{ratio:.3g}x faster" if ratio >= 1 else f"{1 / ratio:.2f}x its time",
        "RMSE: ours, peer": ", ".join(errors),
    }


def ours(*data: Any, **params: Any) -> forests.Predictor:
    return forest(**params).fit(*data).predict


def against(where: str, data: Any, rivals: dict[str, Any], repeats: int) -> list[dict[str, Any]]:
    runs = {"ours": partial(ours, *data)} | {
        name: partial(fit, *data) for name, fit in rivals.items()
    }
    seconds, fitted = race(runs, repeats)
    return [
        row(where, name, (seconds["ours"], seconds[name]), (fitted["ours"], fitted[name]))
        for name in rivals
    ]


def local(repeats: int, _: Path) -> list[dict[str, Any]]:
    slow = {"EconML CausalForest": forests.econml, "YDF uplift forest": forests.ydf}
    slower = {"rattus 0.4.2": forests.rattus, "CausalML uplift forest": forests.causalml}
    return against("Local, 1M rows", campaign(10**6), slow, repeats) + against(
        "Local, 200k rows", campaign(200_000), slower, repeats
    )


def lightgbm(repeats: int, _: Path) -> list[dict[str, Any]]:
    data = campaign(10**6)
    rows = against("Local, 1M rows", data, {"LightGBM rf": forests.lightgbm}, 2 * repeats + 1)
    predictors = {"ours": ours(*data), "peer": forests.lightgbm(*data)}
    seconds, _ = race(
        {name: partial(predict, data[0]) for name, predict in predictors.items()}, 2 * repeats + 1
    )
    return [
        *rows,
        row("Scoring, 1M rows", "LightGBM predict", (seconds["ours"], seconds["peer"])),
    ]


def on_files(table: Any, id_col: str | None = None) -> forests.Predictor:
    return forest().fit(table, "y", "w", features=FEATURES, id_col=id_col).predict


def spark(repeats: int, folder: Path) -> list[dict[str, Any]]:
    path = str(write_campaign(folder / "4M", 4 * 10**6))
    with spark_session("local[2]", **{"spark.driver.memory": "8g"}) as session:
        table = session.read.parquet(path)
        for warm_up in (on_files, forests.mllib):
            warm_up(table.sample(0.02))
        seconds, fitted = race(
            {"ours": partial(on_files, table), "peer": partial(forests.mllib, table)}, repeats
        )
        return [
            row(
                "Spark local[2], 4M rows",
                "MLlib RandomForestRegressor",
                (seconds["ours"], seconds["peer"]),
                (fitted["ours"], fitted["peer"]),
            )
        ]


def dask(repeats: int, folder: Path) -> list[dict[str, Any]]:
    import dask.dataframe as dd

    path, rows = write_campaign(folder / "10M", 10**7), []
    with dask_cluster():
        on_files(dd.read_parquet(path).partitions[:2])
        for id_col in ("id", None):
            runs = {
                "ours": partial(on_files, dd.read_parquet(path), id_col),
                "peer": partial(on_files, path, id_col),
            }
            seconds, fitted = race(runs, 2 * repeats + 1)
            where = f"Dask, 10M rows, {'with' if id_col else 'no'} ids"
            rows.append(
                row(
                    where,
                    "Our local engine",
                    (seconds["ours"], seconds["peer"]),
                    (fitted["ours"], fitted["peer"]),
                )
            )
    return rows


def threads(repeats: int, _: Path) -> list[dict[str, Any]]:
    data = campaign(10**6)
    runs = {str(n): partial(ours, *data, n_jobs=n) for n in (2, 1)}
    with ThreadPoolExecutor(2) as pool:
        runs["pair"] = lambda: list(pool.map(call, [runs["1"]] * 2))
        seconds, _ = race(runs, 15 * repeats)
    limit = row(
        "Two such fits at once, 1 thread each",
        "One after the other",
        (seconds["pair"], 2 * seconds["1"]),
    )
    return [
        row("Local, 1M rows, 2 threads", "1 thread", (seconds["2"], seconds["1"])),
        limit,
    ]


# Spark comes last, because its JVM stays until this process ends.
RATIOS: dict[str, Callable[[int, Path], list[dict[str, Any]]]] = {
    one.__name__: one for one in (threads, local, lightgbm, dask, spark)
}
OTHERS = forest_phases.PARTS | {"schedules": schedules}
PARTS = [*RATIOS, *OTHERS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {unknown}")
    parts = arguments.parts or PARTS
    X, y, w = campaign(100_000)
    ours(X, y, w)(X)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for part in filter(RATIOS.__contains__, parts):
            rows += (found := RATIOS[part](arguments.repeats, Path(folder)))
            print(*found, sep="\n", file=sys.stderr, flush=True)
    if rows:
        show("Against peers", rows)
    for part in parts:
        if part in OTHERS:
            OTHERS[part](arguments.repeats)
