"""A billion rows on this machine, beside a hundred million.

The rows are made as they are read, and the blocks take 22 GB in the temporary folder.
"""

import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.designs.workload import CAMPAIGN, FEATURES, forest
from benchmarks.harness import peak_memory, show
from rattus_dist import configure
from rattus_dist.files.source import Source

PIECE_ROWS = 250_000
TRUE_EFFECT = 0.05


def read(
    counts: dict[int, np.ndarray], number: int, columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """Also notes, for each arm, the piece's rows and its buyers."""
    random = np.random.default_rng([number, 3])
    X = random.random((len(FEATURES), PIECE_ROWS), np.float32)
    w = random.integers(0, 2, PIECE_ROWS, np.int8)
    chance = CAMPAIGN.level(X.T) + (w - np.float32(0.5)) * CAMPAIGN.effect(X.T)
    y = (random.random(PIECE_ROWS, np.float32) < chance).astype(np.int8)
    counts[number] = np.bincount(2 * w + y, minlength=4).reshape(2, 2)
    ids = number * PIECE_ROWS + np.arange(PIECE_ROWS)
    yield pa.record_batch({**dict(zip(FEATURES, X)), "y": y, "w": w, "id": ids}).select(columns)


def measure(n_rows: int, n_trees: int) -> dict[str, object]:
    counts: dict[int, np.ndarray] = {}
    readers = [partial(read, counts, number) for number in range(n_rows // PIECE_ROWS)]
    schema = next(readers[0]([*FEATURES, "y", "w", "id"])).schema
    with (
        tempfile.TemporaryDirectory() as folder,
        configure(staging_dir=folder),
        peak_memory(every=0.2) as peak,
    ):
        begun, model = time.perf_counter(), forest(n_estimators=n_trees, schedule="levels")
        model.fit(Source(schema, readers), "y", "w", id_col="id")
        seconds = time.perf_counter() - begun
    by_arm, average = sum(counts.values()), model.average_effect().iloc[0]
    rates = by_arm[:, 1] / by_arm.sum(axis=1)
    return {
        "Rows": f"{n_rows:,}",
        "Seconds": round(seconds),
        "Peak MB": round(peak[1] / 1e6),
        "Counts exact": model._model.average.n[0].tolist() == by_arm.sum(axis=1).tolist(),
        "Average effect": f"{average.effect:.7f}",
        "From the counts": f"{rates[1] - rates[0]:.7f}",
        "Standard errors from the truth": f"{(average.effect - TRUE_EFFECT) / average.se:.2f}",
    }


def main() -> None:
    n_trees = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    # Compiles the kernels for the narrow cells of the first table and the wide ones of the second.
    for y in (np.arange(1000) % 3 // 2, np.arange(1000) / 7):
        forest().fit(np.random.default_rng(0).random((1000, 2), np.float32), y, np.arange(1000) % 2)
    show(f"{n_trees} trees of depth 6", [measure(n_rows, n_trees) for n_rows in (10**8, 10**9)])
