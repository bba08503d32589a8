"""The ensemble on a billion rows on this machine, beside a hundred million.

The rows are made as they are read. The blocks take 26 GB in the temporary folder.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa

from benchmarks.accuracy.trials import rms
from benchmarks.designs.workload import CAMPAIGN, FEATURES
from benchmarks.harness import peak_memory, show
from rattus_dist import HonestSignificanceEnsemble, configure
from rattus_dist.engines.passes import Blocks
from rattus_dist.files.source import Source

PIECE_ROWS = 250_000
TRUE_EFFECT = 0.05


def read(
    n_treated: dict[int, int], number: int, columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """Also counts the piece's treated rows."""
    random = np.random.default_rng([number, 3])
    X = random.random((len(FEATURES), PIECE_ROWS), np.float32)
    w = random.integers(0, 2, PIECE_ROWS, np.int8)
    chance = CAMPAIGN.base(X.T) + (w - np.float32(0.5)) * CAMPAIGN.effect(X.T)
    y = (random.random(PIECE_ROWS, np.float32) < chance).astype(np.int8)
    n_treated[number] = int(w.sum())
    ids = number * PIECE_ROWS + np.arange(PIECE_ROWS)
    yield pa.record_batch({**dict(zip(FEATURES, X)), "y": y, "w": w, "id": ids}).select(columns)


def measure(n_rows: int) -> dict[str, Any]:
    n_treated: dict[int, int] = {}
    readers = [partial(read, n_treated, number) for number in range(n_rows // PIECE_ROWS)]
    schema, labels, relay = next(readers[0]([*FEATURES, "y", "w", "id"])).schema, [], Blocks.relay

    def noted(blocks: Blocks, summations: Any, label: str, *others: Any, **named: Any) -> Any:
        labels.extend([label] * (blocks.fingerprint.n_rows == n_rows))
        return relay(blocks, summations, label, *others, **named)

    with (
        tempfile.TemporaryDirectory() as folder,
        configure(staging_dir=folder),
        mock.patch.object(Blocks, "relay", noted),
        peak_memory(every=0.2) as peak,
    ):
        begun, model = time.perf_counter(), HonestSignificanceEnsemble(random_state=0, n_jobs=2)
        model.fit(Source(schema, readers), "y", "w", id_col="id")
        seconds = time.perf_counter() - begun
    new = np.random.default_rng(0).random((200_000, len(FEATURES)), np.float32)
    table, truth = pa.table(dict(zip(FEATURES, new.T))), CAMPAIGN.effect(new)
    average, (lower, upper) = model.average_effect().iloc[0], model.predict_interval(table).T
    errors = model.predict(table) - truth
    return {
        "Rows": f"{n_rows:,}",
        "Seconds": round(seconds),
        "Passes": len(labels),
        "Peak MB": round(peak[1] / 1e6),
        "RMSE": f"{rms(errors):.5f}",
        # The effect jumps at 0.5. Only finer bins can place that more closely.
        "Away from the step": f"{rms(errors[np.abs(new[:, 0] - 0.5) > 0.01]):.5f}",
        "Coverage": f"{np.mean((lower <= truth) & (truth <= upper)):.2f}",
        "Counts exact": model._model.average.n[0, 1] == sum(n_treated.values()),
        "Average effect": f"{average.effect:.6f}",
        "Standard errors from the truth": f"{(average.effect - TRUE_EFFECT) / average.se:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[10**8, 10**9])
    sizes = parser.parse_args().rows
    measure(10**6)  # Compiles the kernels.
    for n_rows in sizes:
        show("The ensemble", [measure(n_rows)])
