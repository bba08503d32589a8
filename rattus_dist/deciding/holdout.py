"""Holding out rows by a hash of their id, so that a row is on the same side every night."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist import progress
from rattus_dist.batches import resized
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.engines.views import View
from rattus_dist.errors import DataError, warn
from rattus_dist.evaluation.audience import NO_ARMS
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.kernels.hashing import chained
from rattus_dist.reading.columns import DoseLabels, id_hashes
from rattus_dist.reading.profile import Profile, feature_sample_size, feature_values
from rattus_dist.reading.profiling import (
    ProfiledTable,
    merged_profiles,
    no_values,
    reduced_profile,
    unchecked_profile,
)
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.sample import Sample, merged_samples
from rattus_dist.reading.unused_columns import unused_columns
from rattus_dist.tables.scoring import with_keys

_ROW_KEY = "<row key>"
# So many held-out rows are enough for the report's small tree, which then needs no scan.
_ROWS_FOR_SEGMENTS = 500_000


def _draws(ids: pa.Array, name: str, as_written: bool = False) -> Array:
    return chained(id_hashes(ids, name, as_written)[0], seeds(0, Stream.HOLDOUT))


def is_held_out(ids: pa.Array, name: str, fraction: float, as_written: bool = False) -> Array:
    """It ignores the model's seed, and a smaller fraction holds out a subset."""
    return _draws(ids, name, as_written) < fraction * 2.0**64


@dataclass(frozen=True)
class HoldoutRule:
    key: str
    fraction: float
    as_written: bool
    """For a store of format 1, to which the id "7.0" was not the id 7."""

    def holds(self, batch: pa.RecordBatch) -> Array:
        is_held = partial(is_held_out, batch[self.key], self.key, self.fraction)
        held = is_held(self.as_written)
        if self.as_written and (held != is_held(False)).any():
            warn(
                f"Some ids in {self.key!r} end in .0, and this store holds such ids out as they "
                "are written. If earlier tables had none, correct them or start a new store."
            )
        return held


class _Side(View, ProfiledTable):
    """Some of a table's rows. Those that are `kept` are read from there, if it has the columns."""

    def __init__(
        self,
        table: Table,
        rule: HoldoutRule,
        is_held: bool,
        profile: Profile,
        kept: tuple[Sequence[str], Partitions] | None = None,
    ) -> None:
        super().__init__(table)
        self._rule, self._is_held, self._kept, self.profile = rule, is_held, kept, profile
        self.columns = [name for name in table.columns if name != _ROW_KEY]

    @contextmanager
    def scan(self, columns: Sequence[str]) -> Iterator[Partitions]:
        if self._kept is not None and set(columns) <= set(self._kept[0]):
            yield self._kept[1].lent()
            return
        with self._table.scan(list(dict.fromkeys([*columns, self._rule.key]))) as batches:
            yield batches.map(partial(map, partial(_side, self._rule, self._is_held)))


@dataclass(frozen=True)
class Sides:
    training: ProfiledTable
    held: ProfiledTable
    whole: Profile
    """Without samples of the features."""
    sample: Sample
    """Of the training rows: each feature, then the arm's text or the dose, and the outcome."""
    fraction: float

    @property
    def n_rows(self) -> int:
        return self.whole.n_rows + self.whole.n_trimmed

    @property
    def scale(self) -> float:
        """How many of the table's rows each held-out one stands for."""
        return self.n_rows / (self.held.profile.n_rows + self.held.profile.n_trimmed)

    @property
    def for_segments(self) -> Table:
        return self.held if self.held.profile.n_rows >= _ROWS_FOR_SEGMENTS else self.training


def _side(rule: HoldoutRule, held_out: bool, batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.filter(pa.array(rule.holds(batch) == held_out))


def _sample_size(roles: Roles) -> int:
    return max(2**13, min(2**17, 2**21 // max(len(roles.features), 1)))


def _sampled_columns(roles: Roles, rows: Rows, at: Array) -> list[Array]:
    if isinstance(treatment := rows.treatment, DoseLabels):
        arms = treatment.doses
    else:
        arms = treatment.spread(treatment.levels.to_numpy(zero_copy_only=False), None)
    return [*feature_values(roles, rows.batch.take(pa.array(at))), arms[at], rows.observed[at]]


def _held_and_profile(
    roles: Roles,
    rule: HoldoutRule,
    columns: Sequence[str],
    unused: Sequence[str],
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch | Profile | Sample]:
    profile = Profile(roles, feature_sample_size(len(roles.features)), unused)
    sample = Sample(_sample_size(roles))
    for batch in resized(batches):
        is_held = rule.holds(batch)
        if not is_held.all():
            rows = profile.add(batch.filter(pa.array(~is_held)))
            sample.add(rows.digest, partial(_sampled_columns, roles, rows))
        yield batch.select(columns).filter(pa.array(is_held))
    yield from (profile.settle(), sample.settle())


def _only(kind: type, items: Iterable[Any]) -> Iterator[Any]:
    return (item for item in items if isinstance(item, kind))


@contextmanager
def split(
    table: Table, roles: Roles, rule: HoldoutRule, also: Collection[str] = ()
) -> Iterator[Sides]:
    """One scan profiles the training rows for their fit, and keeps the held-out ones.

    These keep the columns of `also` too.
    """
    size, width = feature_sample_size(len(roles.features)), len(roles.features) + 4
    columns = list(dict.fromkeys([*roles.columns, rule.key, *also]))
    unused = unused_columns(table, roles)
    with table.scan(list(dict.fromkeys([*columns, *unused]))) as batches:
        with progress.job():
            kept = (
                batches.bunched()
                .map(partial(_held_and_profile, roles, rule, columns, unused))
                .keep("Reading")
            )
            held, samples = (kept.map(partial(_only, kind)) for kind in (pa.RecordBatch, Sample))
            of_training = reduced_profile(kept.map(partial(_only, Profile)), roles, size)
            of_held = unchecked_profile(held, roles, 1, no_values)
            whole = merged_profiles(roles, 1, [of_held, of_training.without_features()])
            whole.check()
            if not (of_held.n_rows and of_training.n_rows):
                raise DataError(
                    f"{whole.n_rows:,} rows are too few to hold out {rule.fraction:g} of."
                )
            sample = samples.reduce(merged_samples, 8 * width * _sample_size(roles), "Sampling")
        yield Sides(
            _Side(table, rule, False, of_training),
            _Side(table, rule, True, of_held, (columns, held)),
            whole,
            sample,
            rule.fraction,
        )


def _keyed(table: Table, roles: Roles) -> tuple[Table, str]:
    """Without an id or a cluster, the rows are keyed as a fit keys them, so equal ones can part."""
    if roles.key_column is not None and roles.unit != "stratum":
        return table, roles.key_column
    return table.extended(with_keys(roles, NO_ARMS, _keys, (_ROW_KEY,), "int64")), _ROW_KEY


def split_for(
    table: Table, roles: Roles, fraction: float, also: Collection[str]
) -> AbstractContextManager[Sides]:
    """`split`, by whatever key the rows have."""
    table.require(also)
    table, key = _keyed(table, roles.reading(also))
    return split(table, roles, HoldoutRule(key, fraction, as_written=False), also)


def _keys(batch: pa.RecordBatch, keys: Array) -> Array:
    return keys.view(np.int64)[:, None]
