"""Campaigns on a wide table, as Parquet files: their 24 features, and more that have no say."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.designs.campaigns import Campaign, customers
from benchmarks.designs.uniform import Array

N_FEATURES, FILE_ROWS = 100, 100_000


def widened(X: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The new columns correlate by 0.3 with the first."""
    random, shape = np.random.default_rng([seed, 4]), (N_FEATURES - X.shape[1], len(X))
    more = 0.3 * X.z0.to_numpy() + 0.95 * random.standard_normal(shape, np.float32)
    return pd.concat([X, pd.DataFrame(more.T).add_prefix("other")], axis=1)


def new_rows(design: Campaign) -> tuple[pd.DataFrame, Array]:
    """And their true effects."""
    X = customers(20_000, 10**6)
    return widened(X, 10**6), design.effects(X)


def write_wide(folder: Path, design: Campaign, n_rows: int) -> Path:
    """With the columns y, arm and id beside the features."""
    if not folder.exists():
        folder.mkdir(parents=True)
        for number, first in enumerate(range(0, n_rows, FILE_ROWS)):
            X, y, arm = design.sample(min(FILE_ROWS, n_rows - first), number)
            rows = widened(X, number).assign(y=y, arm=arm, id=first + np.arange(len(y)))
            texts = list(X.select_dtypes("category"))
            rows.to_parquet(folder / f"{number:04d}.parquet", index=False, use_dictionary=texts)
    return folder
