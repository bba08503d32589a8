"""The second scan: encode and key the rows, and keep them as blocks."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from rattus_dist.batches import resized
from rattus_dist.engines.base import Partitions
from rattus_dist.engines.layout import TASK_BYTES, Work, task_count
from rattus_dist.engines.passes import Blocks, Fingerprint
from rattus_dist.errors import DataError, listing
from rattus_dist.kernels.blocks import NO_CHANCES, NO_STRATA, Block, joined
from rattus_dist.kernels.cells import Scale, add_magnitudes, no_magnitudes
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.arms import Arms, columns_by_arm, is_chance_of_control
from rattus_dist.reading.numbering import Ranges
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.roles import Roles, given_name, is_estimated
from rattus_dist.reading.rows import read_rows, used_rows
from rattus_dist.reading.strata import Strata
from rattus_dist.settings import settings


@dataclass(frozen=True)
class Encoder:
    roles: Roles
    values: Callable[[pa.RecordBatch], Array]
    arms: Arms
    is_binary: bool
    probability_columns: Array
    """For each arm, which of the propensity's columns is its own."""
    strata: Strata | None

    def blocks(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Block]:
        for batch in resized(batches):
            batch, _ = used_rows(batch, self.roles)
            rows = read_rows(batch, self.roles)
            arm = self.arms.of_rows(rows.treatment)
            weight = np.empty(0) if rows.sample_weight is None else rows.sample_weight
            carried, chances = NO_CHANCES, None
            if rows.probabilities is not None:
                chances = rows.probabilities.take(self.probability_columns, axis=1)
            elif self.strata is not None and self.roles.trims_by_arm:
                chances = self.strata.chances(rows.stratum)
            if chances is not None:
                weight = weight if len(weight) else np.ones(len(arm))
                if self.roles.trims_by_arm:
                    carried = chances
                else:
                    chance_of_arm = chances[np.arange(len(arm)), arm]
                    weight = weight * self.roles.trimming.relevance(chances.T) / chance_of_arm
            outcome = rows.outcome.astype(np.uint8) if self.is_binary else rows.outcome
            if len(batch):
                stratum = NO_STRATA if self.strata is None else self.strata.numbers(rows.stratum)
                own_columns = arm, outcome, weight, rows.key, rows.digest, carried, stratum
                yield Block(self.values(batch), *own_columns, rows.responses)


def probability_columns(roles: Roles, arms: Arms) -> Array:
    n_given = len(roles.propensity)
    if n_given == 1 and len(arms) == 2:  # Its column is the second, after one less it.
        if roles.propensity_arms:
            is_controls = arms.position(roles.propensity_arms[0]) == 0
        else:
            is_controls = is_chance_of_control(given_name(roles.propensity[0]) or "", arms.values)
        return np.array([1, 0] if is_controls else [0, 1])
    if n_given and n_given != len(arms):
        raise DataError(
            f"There are {len(arms)} arms, {listing(arms.values)}, so propensity needs one column "
            f"for each, in that order or as a dict by arm; got {n_given}."
        )
    if roles.propensity_arms:
        return np.argsort([arms.position(arm) for arm in roles.propensity_arms])
    if not n_given or any(map(is_estimated, roles.propensity)):
        return np.arange(len(arms))
    names = list(map(given_name, roles.propensity))
    return np.array(columns_by_arm(names, arms.values, "propensity"))


@dataclass
class _Inventory:
    n_rows: int = 0
    checksum: int = 0
    nbytes: int = 0
    most_rows: int = 0
    magnitudes: Array = field(default_factory=no_magnitudes)
    passed_on: Counter[int] = field(default_factory=Counter)


def _inventory(centre: float, blocks: Iterator[Block]) -> Iterator[_Inventory]:
    inventory = _Inventory()
    for block in blocks:
        inventory.n_rows += len(block)
        inventory.checksum += block.checksum
        inventory.nbytes += block.nbytes
        inventory.passed_on[block.bucket] += block.n_passed_on
        add_magnitudes(block.less(centre).outcome, block.weight, inventory.magnitudes)
    inventory.most_rows = inventory.n_rows
    yield inventory


def _merged(inventories: Iterator[_Inventory]) -> _Inventory:
    total = _Inventory()
    for inventory in inventories:
        total.n_rows += inventory.n_rows
        total.checksum += inventory.checksum
        total.nbytes += inventory.nbytes
        total.most_rows = max(total.most_rows, inventory.most_rows)
        total.magnitudes += inventory.magnitudes
        total.passed_on.update(inventory.passed_on)
    return total


def _sealed(blocks: Iterator[Block]) -> Iterator[Block]:
    return (block.sealed() for block in joined(blocks))


def _ranges(profile: Profile, arms: Arms, is_binary: bool, n_buckets: int) -> Ranges:
    hashes, texts, outcomes, digests = profile.spread.columns
    positions = {text: arms.find(text) or 0 for text in profile.arm_rows}
    arm = np.array([positions[text] for text in texts], np.uint8)
    outcomes = outcomes.astype(np.uint8) if is_binary else outcomes
    return Ranges.from_sample([hashes, arm, outcomes, digests], n_buckets)


def encode_table(
    batches: Partitions,
    profile: Profile,
    arms: Arms,
    values: Callable[[pa.RecordBatch], Array],
    value_bytes: int,
    needs_keys: bool = True,
    centred: bool = True,
    prepared: Callable[[Block], Block] | None = None,
) -> tuple[Blocks, Scale]:
    """`values` gives a batch's block values, which take `value_bytes` a row.

    The scale is for outcomes less the profile's centre, which the blocks hold if `centred`.
    Passes see each block `prepared`. That is done once if the rows' keys are known at once.
    """
    roles = profile.roles
    strata = profile.strata(arms) if roles.strata else None
    # Among `responses`, the blocks' own outcome only puts equal rows in order.
    is_binary = profile.outcome.is_binary and not roles.responses
    whole_centre = 0.0 if roles.responses else profile.outcome.centre
    encoder = Encoder(roles, values, arms, is_binary, probability_columns(roles, arms), strata)
    profile.chances.check(roles.propensity, arms, encoder.probability_columns, profile.rows_per_key)
    row_bytes = value_bytes + 10 + 7 * (not is_binary) + 8 * roles.is_weighted
    row_bytes += (
        8 * len(arms) * roles.trims_by_arm + 4 * bool(roles.strata) + 8 * len(roles.responses)
    )
    slots = batches.slots
    # Numbering rows takes a few times a task's bytes, and threads can afford many small tasks.
    nbytes = profile.n_rows * row_bytes * (4 if batches.in_process else 1)
    is_numbered = needs_keys and not roles.has_keys
    if is_numbered:  # Only then does a task hold all its rows at once.
        nbytes = nbytes * TASK_BYTES // settings().within_worker(TASK_BYTES)
    n_tasks = task_count(profile.n_rows, nbytes, slots, Work())
    # Staged locally, each pair of sender and receiver takes a file.
    n_senders = min(n_tasks, 8 * slots) if batches.in_process else n_tasks
    blocks = batches.map(encoder.blocks).coalesce(n_senders)
    ranges = None
    if is_numbered:
        ranges = _ranges(profile, arms, is_binary, n_tasks)
        blocks = blocks.map(ranges.scatter).exchange(n_tasks).map(ranges.number)
    else:
        blocks = blocks.map(_sealed)
        blocks = blocks.map(partial(map, prepared)) if prepared else blocks
    centre = whole_centre if centred else 0.0
    blocks = blocks.map(partial(map, partial(Block.less, amount=centre))).keep("Binning")
    batches.release()

    inventories = blocks.map(partial(_inventory, whole_centre - centre))
    total = inventories.reduce(_merged, no_magnitudes().nbytes, "Binning")
    fingerprint = Fingerprint(profile.n_rows, profile.checksum)
    fingerprint.verify(total.n_rows, total.checksum)
    kept = Blocks(blocks, fingerprint, total.nbytes, total.most_rows, slots, n_tasks)
    if ranges is not None:
        kept = kept.mapped(partial(ranges.continue_numbers, ranges.offsets(total.passed_on)))
        kept = kept.mapped(prepared) if prepared else kept
    scale = Scale.from_magnitudes(total.magnitudes, profile.n_rows, is_binary, roles.is_weighted)
    return kept.evened(), scale
