"""The table and the forest that the benchmarks of speed and scale time."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.designs.uniform import Design
from rattus_dist import HonestSignificanceForest

CAMPAIGN = Design(
    12,
    lambda X: 0.25 + 0.2 * X[:, 2] + 0.1 * X[:, 3],
    lambda X: 0.2 * (X[:, 0] > 0.5) + 0.1 * X[:, 1] - 0.1,
    None,
)
FEATURES = [f"x{j}" for j in range(CAMPAIGN.n_features)]


def forest(**params: Any) -> HonestSignificanceForest:
    """The workload: 50 trees of depth 6, sqrt features per node, pruning and Gram matrix on."""
    return HonestSignificanceForest(**({"max_depth": 6, "n_jobs": 2, "random_state": 0} | params))


def campaign(n_rows: int, seed: int = 0) -> tuple[Any, Any, Any]:
    X, y, w = CAMPAIGN.sample(n_rows, seed)
    return X.astype(np.float32), y.astype(np.int8), w.astype(np.int8)


def write_campaign(folder: Path, n_rows: int, per_file: int = 1_000_000) -> Path:
    folder.mkdir(parents=True)
    for number, first in enumerate(range(0, n_rows, per_file)):
        X, y, w = campaign(min(per_file, n_rows - first), number)
        columns = {**dict(zip(FEATURES, X.T)), "y": y, "w": w, "id": first + np.arange(len(y))}
        pq.write_table(
            pa.table(columns), folder / f"{number:04d}.parquet", 250_000, use_dictionary=False
        )
    return folder
