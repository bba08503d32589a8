"""How a pass is divided among tasks. No choice here changes a result.

Every task that adds rows to a sum must send that whole sum. So there is one task for each core,
and fewer where their rows would not pay for the sending. If the sums still outweigh the table, the
tasks form replicas: each holds a copy of the table, and fills only its own share of the sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from rattus_dist.kernels.blocks import Block, joined
from rattus_dist.kernels.hashing import U64
from rattus_dist.settings import settings

# The blocks that one task reads: more if that saves sending large sums again.
TASK_BYTES, MOST_TASK_BYTES = 128 * 2**20, 2**30
ROWS_WORTH_A_TASK = 16_384
# Sending a byte of sums takes about as long as so many additions to them.
ADDITIONS_WORTH_A_BYTE = 0.5
LEAST_SAVING_FOR_REPLICAS = 64 * 2**20
_PACKED_SHARE = 0.5
_PIECE_BYTES, _BUFFER_BYTES = 2**18, 64 * 2**20


@dataclass(frozen=True)
class Work:
    """Roughly what the coming passes ask of a task."""

    nbytes: int = 0
    """Of all their sums."""
    additions_per_row: float = 1.0
    most_replicas: int = 1


def task_count(n_rows: int, table_bytes: int, slots: int, work: Work) -> int:
    """Among how many tasks to divide the rows: in whole waves, if one wave cannot hold them."""
    fewest = -(-table_bytes // min(max(TASK_BYTES, 4 * work.nbytes), MOST_TASK_BYTES))
    if fewest > slots:
        return slots * -(-fewest // slots)
    paying = ADDITIONS_WORTH_A_BYTE * work.nbytes / work.additions_per_row
    return max(1, fewest, min(slots, int(n_rows / max(ROWS_WORTH_A_TASK, paying))))


def replica_layout(n_rows: int, table_bytes: int, slots: int, work: Work) -> tuple[int, int]:
    """The tasks in a replica and the number of replicas that move the fewest bytes."""
    alone, sent = task_count(n_rows, table_bytes, slots, work), _PACKED_SHARE * work.nbytes
    # Copying the table takes a job and memory, so it must save more than a little.
    costs = {(alone, 1): min(0.75 * alone * sent, alone * sent - LEAST_SAVING_FOR_REPLICAS)}
    for n_replicas in range(2, min(slots, work.most_replicas) + 1):
        n_tasks = slots // n_replicas
        if n_tasks * n_replicas >= 0.9 * slots and table_bytes <= n_tasks * settings().table_bytes:
            costs[n_tasks, n_replicas] = n_tasks * sent + n_replicas * table_bytes
    return min(costs, key=costs.__getitem__)


def before_shuffle(blocks: Iterator[Block], n_receivers: int) -> Iterator[Block]:
    """Joined, so that each receiver's piece of a block is worth sending."""
    return joined(blocks, min(n_receivers * _PIECE_BYTES, _BUFFER_BYTES))


def deal(n_tasks: int, n_replicas: int, blocks: Iterator[Block]) -> Iterator[tuple[int, Block]]:
    """Each row to one task of each replica. Its key decides, so a retry deals out the same rows."""
    nothing = np.zeros(1, U64)
    for block in before_shuffle(blocks, n_tasks):
        tasks = ((block.key >> U64(16)) % U64(n_tasks)).astype(np.min_scalar_type(n_tasks))
        ends = np.cumsum(np.bincount(tasks, minlength=n_tasks))
        for task, rows in enumerate(np.split(np.argsort(tasks, kind="stable"), ends[:-1])):
            if len(rows) or task == 0:
                piece = replace(block.take(rows), digest=nothing if task else block.digest)
                yield from ((task * n_replicas + replica, piece) for replica in range(n_replicas))


def take_hand(n_replicas: int, items: Iterator[tuple[int, Block]]) -> Iterator[Block]:
    for place, hand in groupby(items, lambda item: item[0]):
        for block in joined(piece for _, piece in hand):
            yield replace(block.sealed(), replica=place % n_replicas)
