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
from rattus_dist.engines.sparse import SparseTable
from rattus_dist.engines.streams import SpooledTable
from rattus_dist.engines.threads import thread_count
from rattus_dist.errors import DataError
from rattus_dist.files.iceberg import is_iceberg_table
from rattus_dist.files.source import Needs, Source


def engine_of(data: Any) -> str:
    package = type(data).__module__.partition(".")[0]
    return {"dask": "dask", "dask_expr": "dask", "pyspark": "spark"}.get(package, "local")


def as_table(data: Any, n_jobs: int | None = -1, needs: Needs | None = None) -> Table:
    """`needs` guides the reading of a CSV file, if `data` is the path of one."""
    if isinstance(data, Table):
        return data
    if engine_of(data) == "dask":
        from rattus_dist.dask.table import dask_table

        return dask_table(data)
    if engine_of(data) == "spark":
        from rattus_dist.spark.engine.table import SparkTable

        return SparkTable(data)
    threads = thread_count(n_jobs)
    if isinstance(data, str | os.PathLike) or _is_arrow_dataset(data) or is_iceberg_table(data):
        from rattus_dist.files.opening import open_source

        data = open_source(data, needs=needs)
    if isinstance(data, Source):
        return FileTable(data, threads)
    if isinstance(data, pd.DataFrame | pa.Table | pa.RecordBatch):
        return MemoryTable(data, threads)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        from rattus_dist.engines.polars import polars_table

        return polars_table(data, threads)
    is_column = isinstance(data, pd.Series | pa.ChunkedArray) or hasattr(data, "to_frame")
    if hasattr(data, "__arrow_c_stream__") and not is_column:
        return SpooledTable.from_stream(data, threads)
    if hasattr(data, "tocsr") and len(data.shape) == 2:
        return SparseTable(data, threads)
    return MemoryTable(_as_matrix(data), threads)


def _is_arrow_dataset(data: Any) -> bool:
    datasets = sys.modules.get("pyarrow.dataset")
    return datasets is not None and isinstance(data, datasets.Dataset)


def _as_matrix(data: Any) -> Any:
    # As objects, numbers in a list of rows stay numbers beside text.
    matrix = np.asarray(unmasked(data), dtype=object if isinstance(data, list | tuple) else None)
    if matrix.ndim != 2:
        raise DataError(
            "X must be a table, a path or a 2-D array; "
            f"got {type(data).__name__} of shape {matrix.shape}."
        )
    return matrix
