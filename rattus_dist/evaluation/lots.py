"""Each row's lot: a number below 2^32, drawn from its id. It orders the rows that tie."""

import pyarrow as pa

from rattus_dist.errors import DataError
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.kernels.md5 import md5_words
from rattus_dist.reading.columns import id_texts


def lots_by_id(id_col: str, batch: pa.RecordBatch) -> Array:
    """(1, rows). A SQL query draws the same."""
    if (texts := id_texts(batch[id_col], id_col)).null_count:
        raise DataError(f"The id {id_col!r} is null in some rows; each needs one.")
    return md5_words(texts)[:1]


def lots_by_key(keys: Array) -> Array:
    """For rows without an id."""
    return (chained(keys, 0) >> U64(32))[None]
