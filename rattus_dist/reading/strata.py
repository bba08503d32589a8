"""Strata: groups of rows within each of which the arms or the doses were drawn at random."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from rattus_dist.batches import resized
from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.errors import DataError, listing
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.limits import MAX_STRATUM_CELLS
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.roles import Roles, stratum_chance_name
from rattus_dist.reading.rows import Rows, read_rows, stratum_hashes
from rattus_dist.reading.sample import Sample, merged_samples

# From so many rows on, a stratum's own mean takes next to nothing of a row's noise with it.
LARGE_STRATUM = 20
COUNTS_BYTES = 2**25


def add_cells(cells: Sample, rows: Rows, arms: Array) -> None:
    """Counts the rows of each stratum and arm. `arms` is a word for each row."""
    cells.add_rows(chained(rows.stratum, arms), [rows.stratum, arms])


@dataclass(frozen=True, eq=False)
class Strata:
    hashes: Array
    """In order. A stratum's number is its place here."""
    arm_rows: Array
    """(strata, arms)."""

    @classmethod
    def from_cells(cls, cells: Sample, words: Array | None, roles: Roles) -> "Strata":
        """`words` are those of the arms, in the order that they are to have. None joins them."""
        if not cells.is_complete:
            raise DataError(
                f"The strata {listing(roles.strata or ())} and the arms make over "
                f"{MAX_STRATUM_CELLS:,} cells. Join strata that had the same shares, or pass each "
                "row's share as the propensity."
            )
        hashes, numbers = np.unique(cells.columns[0], return_inverse=True)
        if words is None:
            return cls(hashes, np.bincount(numbers, cells.counts).astype(np.int64)[:, None])
        arm_rows = np.zeros((len(hashes), len(words)), np.int64)
        for arm, word in enumerate(words):
            is_own = cells.columns[1] == word
            arm_rows[numbers[is_own], arm] = cells.counts[is_own]
        return cls(hashes, arm_rows)

    def __len__(self) -> int:
        return len(self.hashes)

    @cached_property
    def n_rows(self) -> Array:
        return np.asarray(self.arm_rows.sum(axis=1))

    def share_of(self, are_chosen: Array) -> float:
        """Of the rows, those in some of the strata."""
        return float(self.n_rows[are_chosen].sum() / self.n_rows.sum())

    def numbers(self, hashes: Array) -> Array:
        return np.searchsorted(self.hashes, hashes).clip(max=len(self) - 1).astype(np.uint32)

    def chances(self, hashes: Array) -> Array:
        """(rows, arms): the shares in each row's stratum."""
        numbers = self.numbers(hashes)
        return np.asarray(self.arm_rows[numbers] / self.n_rows[numbers, None])


def _cells(roles: Roles, arms: Arms, batches: Iterator[pa.RecordBatch]) -> Iterator[Sample]:
    cells = Sample(MAX_STRATUM_CELLS)
    for batch in resized(batches):
        rows = read_rows(batch, roles)
        add_cells(cells, rows, arms.of_rows(rows.treatment).astype(U64))
    yield cells.settle()


def _chances(strata: Strata, roles: Roles, batch: pa.RecordBatch) -> Array:
    chances = strata.chances(stratum_hashes(batch, roles)[0])
    # A band of doses that a stratum lacks has no rows to weigh there, and rules out no other.
    return chances.clip(1e-4) if roles.is_dose else chances


def stratum_chances(table: Table, roles: Roles, arms: Arms) -> RowFunction:
    """One scan of the strata and the treatment, for rows that a model is judged on."""
    design = Roles((), treatment=roles.treatment, strata=roles.strata, is_dose=roles.is_dose)
    with table.scan(design.columns) as batches:
        parts = batches.bunched().map(partial(_cells, design, arms))
        cells = parts.reduce(merged_samples, COUNTS_BYTES, "Counting the strata")
    if not len(cells.hashes):
        raise DataError("The table has no rows.")
    strata = Strata.from_cells(cells, np.arange(len(arms), dtype=U64), design)
    names = tuple(map(stratum_chance_name, range(len(arms))))
    return RowFunction(roles.strata or (), names, "float64", partial(_chances, strata, design))
