"""The type of the data picks the engine."""

import os
import sys
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.batches import unmasked
from rattus_dist.engines.base import Table
from rattus_dist.engines.local import FileTable, MemoryTable
from rattus_dist.engines.threads import thread_count
from rattus_dist.errors import DataError
from rattus_dist.files.source import Needs, Source


def engine_of(data: Any) -> str:
    package = type(data).__module__.partition(".")[0]
    return {"dask": "dask", "dask_expr": "dask", "pyspark": "spark"}.get(package, "local")


def as_table(data: Any, n_jobs: int | None = -1, needs: Needs | None = None) -> Table:
    """`needs` guides the reading of a CSV file, if `data` is the path of one."""
    if isinstance(data, Table):
        return data
    if engine_of(data) == "dask":
        from rattus_dist.engines.dask.table import dask_table

        return dask_table(data)
    if engine_of(data) == "spark":
        from rattus_dist.engines.spark.table import SparkTable

        return SparkTable(data)
    threads = thread_count(n_jobs)
    if isinstance(data, str | os.PathLike) or _is_arrow_dataset(data):
        from rattus_dist.files.opening import open_source

        data = open_source(data, needs=needs)
    if isinstance(data, Source):
        return FileTable(data, threads)
    return MemoryTable(_in_memory(data), threads)


def _is_arrow_dataset(data: Any) -> bool:
    datasets = sys.modules.get("pyarrow.dataset")
    return datasets is not None and isinstance(data, datasets.Dataset)


def _in_memory(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | pa.Table | pa.RecordBatch):
        return data
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series | pa.ChunkedArray):
        return pa.table(data)
    if hasattr(data, "toarray"):
        raise DataError("Sparse matrices are not supported; pass X.toarray().")
    # As objects, numbers in a list of rows stay numbers beside text.
    matrix = np.asarray(unmasked(data), dtype=object if isinstance(data, list | tuple) else None)
    if matrix.ndim != 2:
        raise DataError(
            "X must be a table, a path or a 2-D array; "
            f"got {type(data).__name__} of shape {matrix.shape}."
        )
    return matrix
