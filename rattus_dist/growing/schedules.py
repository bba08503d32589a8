"""Two ways to spread a forest over workers, with one result.

"levels" sends the trees to the blocks: a pass per depth, for a table of any size. "trees" sends
the blocks to the trees: each task runs the same passes by itself, with no waiting between passes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist.engines.base import even_groups
from rattus_dist.engines.passes import Blocks, Passes, Resident
from rattus_dist.engines.summations import Summation
from rattus_dist.errors import ParameterError
from rattus_dist.growing.grower import grow
from rattus_dist.growing.leaves import HonestTrees, PruneAndEstimate
from rattus_dist.growing.plan import Plan
from rattus_dist.kernels.compiled import Array
from rattus_dist.settings import settings

# In the "trees" schedule, histograms this small are reused from the cache and the allocator.
_RESIDENT_HISTOGRAM_BYTES = 8 * 2**20
# Parents wait in memory for their children. Where a pass costs no job, few need to.
_THREAD_HISTOGRAM_BYTES = 64 * 2**20
# Where the schedules cross, in benchmarks/. "levels" reads each block once for all trees, which
# wins when the table outgrows the cache or, on a cluster, when a pass dwarfs the cost of a job.
_MOST_ROWS_IN_CACHE = 300_000
_MOST_TREE_ROWS_PER_TASK = 120_000_000
_MOST_BYTES_WORTH_COPYING = 128 * 2**20

Grown = tuple[HonestTrees, list[Array]]


def fit_trees(blocks: Blocks, plan: Plan, schedule: str, extras: Sequence[Summation]) -> Grown:
    """The trees, and the totals of `extras`, which are summed without a pass of their own."""
    n_trees, slots = plan.resampling.n_trees, blocks.partitions.slots
    if choose_schedule(blocks, plan, schedule) == "levels":
        if (
            blocks.partitions.in_process
            and plan.subtracted_depth
            and settings().staging_dir is None
        ):
            plan = replace(plan, histogram_bytes=min(plan.histogram_bytes, _THREAD_HISTOGRAM_BYTES))
        with blocks.in_replicas(plan.work(blocks.fingerprint.n_rows)) as replicas:
            return _fit_together(replicas, plan, range(n_trees), extras)
    # Threads share the table, so more tasks than threads cost nothing and even out the load.
    shares = even_groups(range(n_trees), slots * (4 if blocks.partitions.in_process else 1))
    tasks = [
        partial(_fit_alone, plan, share, extras, task, len(shares))
        for task, share in enumerate(shares)
    ]
    trees, totals = zip(*blocks.each(tasks, "Growing trees"))
    return HonestTrees.joined(trees), [np.sum(parts, axis=0) for parts in zip(*totals)]


def choose_schedule(blocks: Blocks, plan: Plan, schedule: str) -> str:
    partitions, budget, n_trees = blocks.partitions, settings().table_bytes, plan.resampling.n_trees
    is_shared = partitions.in_process and settings().staging_dir is None
    fits = is_shared or blocks.nbytes <= budget
    if schedule == "trees" and not fits:
        raise ParameterError(
            f'schedule="trees" copies the binned table, {blocks.nbytes:,} bytes, to each worker, '
            f'but table_bytes is {budget:,}. Use schedule="levels", or raise it with configure().'
        )
    if schedule != "auto":
        return schedule
    n_rows = blocks.fingerprint.n_rows
    if partitions.in_process:
        is_small = n_rows <= _MOST_ROWS_IN_CACHE or plan.subtracted_depth > 1
        is_small &= n_trees >= blocks.n_tasks
    else:
        is_small = n_rows * -(-n_trees // partitions.slots) <= _MOST_TREE_ROWS_PER_TASK
        is_small &= blocks.nbytes <= _MOST_BYTES_WORTH_COPYING
    return "trees" if fits and is_small else "levels"


def _fit_together(passes: Passes, plan: Plan, trees: range, extras: Sequence[Summation]) -> Grown:
    draws = plan.draws(trees)
    grown = grow(passes, plan, draws)
    node_bytes = 8 * sum(plan.slots) * plan.rule.n_arms * len(plan.precise_units)
    per_tree = plan.growers_per_tree
    largest = int(np.diff(grown.starts[::per_tree]).max())
    per_pass = per_tree * max(1, plan.histogram_bytes // (node_bytes * largest))
    parts: list[HonestTrees] = []
    totals: list[Array] = []
    # Every replica gets a share, and the replicas take a pass's summations in turn.
    per_replica = min(per_pass, per_tree * -(-len(trees) // passes.n_replicas))
    shares = [
        (first, min(first + per_replica, len(grown))) for first in range(0, len(grown), per_replica)
    ]
    for at in range(0, len(shares), passes.n_replicas):
        leaves = [
            PruneAndEstimate(grown.select(*share), draws.select(slice(*share)), plan)
            for share in shares[at : at + passes.n_replicas]
        ]
        by_summation = passes.run([*leaves, *(() if at else extras)], "Estimating")
        parts += (part for of_share in by_summation[: len(leaves)] for part in of_share)
        totals += map(np.concatenate, by_summation[len(leaves) :])
    return HonestTrees.joined(parts), totals


def _fit_alone(
    plan: Plan, trees: range, extras: Sequence[Summation], task: int, n_tasks: int, table: Resident
) -> Grown:
    n_rows = sum(map(len, table.blocks))
    most_nodes = 1 + n_rows // (8 * plan.rule.min_samples_leaf)
    widest = min(int(plan.histograms_by_depth.max(initial=1)), most_nodes)
    tree_bytes = plan.rule.node_bytes * widest * plan.growers_per_tree
    # Rows that outgrow the cache are worth reading for several trees at once.
    room = _RESIDENT_HISTOGRAM_BYTES * (4 if n_rows > _MOST_ROWS_IN_CACHE else 1)
    at_once = max(1, room // tree_bytes)
    if n_rows < 100_000:  # Further passes cost less than fresh memory does.
        plan = replace(plan, histogram_bytes=min(plan.histogram_bytes, _RESIDENT_HISTOGRAM_BYTES))
    parts = [
        _fit_together(table, plan, trees[first : first + at_once], ())[0]
        for first in range(0, len(trees), at_once)
    ]
    # Tasks may hold the blocks in different orders, so a block's content says whose it is.
    share = Resident([block for block in table.blocks if block.checksum % n_tasks == task])
    return HonestTrees.joined(parts), [total for (total,) in share.run(extras, "")]
