"""Each row's lots: numbers below 2^32, drawn from its id. A SQL query draws the same.

The first orders the rows that tie, and the second picks the control group. With a list's id, the
last two give a draw that is new for each list.
"""

import hashlib

import pyarrow as pa

from rattus_dist.errors import DataError
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.kernels.md5 import md5_words
from rattus_dist.limits import DRAW_MODULUS
from rattus_dist.models.base import Model
from rattus_dist.reading.columns import id_texts

N_LOTS = 4


def lots_by_id(id_col: str, n_lots: int, batch: pa.RecordBatch) -> Array:
    """(lots, rows)."""
    if (texts := id_texts(batch[id_col], id_col)).null_count:
        raise DataError(f"The id {id_col!r} is null in some rows; each needs one.")
    return md5_words(texts)[:n_lots]


def lots_by_key(keys: Array) -> Array:
    """For rows without an id, the first alone."""
    return (chained(keys, 0) >> U64(32))[None]


def list_id_of(model: Model, seed: int) -> int:
    """It follows the training rows too, so a retrained model draws anew under the same seed."""
    rows = model.training_rows.row_sum if model.training_rows else 0
    return 1 + int(hashlib.sha256(f"{seed} {rows}".encode()).hexdigest()[:7], 16)


def control_draws(lots: Array) -> Array:
    """From 0 to 1."""
    return lots[1] / 2.0**32


def exploring_draws(lots: Array, list_id: int) -> Array:
    offset, factor = lots[2:].astype("int64")
    return (offset + list_id * factor) % DRAW_MODULUS / DRAW_MODULUS
