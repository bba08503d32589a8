"""Adding to a Dask DataFrame columns that were given apart from it, row by row as in pandas."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import dask.dataframe as dd
import pandas as pd

from rattus_dist.batches import require_same_order
from rattus_dist.dask.graphs import Graph, as_layer
from rattus_dist.errors import DataError, warn


def _shares_rows(frame: Any, values: Any) -> bool:
    """Whether both come row by row from one table. Dask has no public way to ask."""
    try:
        from dask.dataframe.dask_expr._expr import are_co_aligned
    except ImportError:
        return False
    return isinstance(values, dd.Series) and are_co_aligned(frame.expr, values.expr)


def with_columns(frame: Any, arrays: Mapping[str, Any]) -> Any:
    apart = {}
    for name, values in arrays.items():
        if not isinstance(values, dd.Series | da.Array) or values.ndim != 1:
            raise DataError(
                f"With a Dask DataFrame, {name} must be a column name or a Dask Series."
            )
        divisions = frame.divisions, getattr(values, "divisions", (None,))
        is_sorted = all(division[0] is not None for division in divisions)
        if is_sorted and divisions[0] != divisions[1] and frame.npartitions != values.npartitions:
            warn(f"{name} is partitioned unlike the table, so their rows are paired by the index.")
        elif not _shares_rows(frame, values):
            apart[name] = values
    # One frame where possible, since Dask can then read only the columns that are used.
    frame = frame.assign(**{name: values for name, values in arrays.items() if name not in apart})
    if not apart:
        return frame
    for name, values in apart.items():
        if values.npartitions != frame.npartitions:
            raise DataError(
                f"{name} has {values.npartitions} partitions and the table has "
                f"{frame.npartitions}; make it a column of the table."
            )
    # Optimised, each could fuse its partitions differently.
    pieces = [
        list(collection.to_delayed(optimize_graph=False)) for collection in (frame, *apart.values())
    ]
    graph = Graph()
    tasks, name, keys = as_layer(
        [graph.add("pair", _paired, list(apart), *partitions) for partitions in zip(*pieces)]
    )
    meta = frame._meta.assign(
        **{name: pd.Series(dtype=values.dtype) for name, values in apart.items()}
    )
    return dd.from_graph(tasks, meta, frame.divisions, keys, name)


def _paired(names: Sequence[str], frame: pd.DataFrame, *columns: Any) -> pd.DataFrame:
    added = {}
    for name, values in zip(names, columns):
        if len(values) != len(frame):
            raise DataError(
                f"{name} has {len(values):,} rows in a partition where the table has "
                f"{len(frame):,}; make it a column of the table."
            )
        require_same_order(values, frame, name)
        added[name] = getattr(values, "array", values)
    return frame.assign(**added)
