"""Holding out rows by a hash of their id, so that a row is on the same side every night."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from rattus_dist import progress
from rattus_dist.batches import resized
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.errors import warn
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.kernels.hashing import chained
from rattus_dist.reading.columns import id_hashes
from rattus_dist.reading.profile import (
    Profile,
    ProfiledTable,
    feature_sample_size,
    feature_values,
    merged_profiles,
    no_values,
    reduced_profile,
    unchecked_profile,
)
from rattus_dist.reading.roles import Roles


def is_held_out(ids: pa.Array, name: str, fraction: float, as_written: bool = False) -> Array:
    """It ignores the model's seed, and a smaller fraction holds out a subset."""
    return (
        chained(id_hashes(ids, name, as_written)[0], seeds(0, Stream.HOLDOUT)) < fraction * 2.0**64
    )


@dataclass(frozen=True)
class Rule:
    key: str
    fraction: float
    as_written: bool
    """For a store of the first release, to which the id "7.0" was not the id 7."""

    def holds(self, batch: pa.RecordBatch) -> Array:
        is_held = partial(is_held_out, batch[self.key], self.key, self.fraction)
        held = is_held(self.as_written)
        if self.as_written and (held != is_held(False)).any():
            warn(
                f"Some ids in {self.key!r} end in .0, and this store holds such ids out as they "
                "are written. If earlier tables had none, correct them or start a new store."
            )
        return held


class _Side(ProfiledTable):
    """Some of a table's rows. Those that are `kept` are read from there, if it has the columns."""

    def __init__(
        self,
        table: Table,
        rows_of: Any,
        profile: Profile,
        kept: tuple[Sequence[str], Partitions] | None = None,
    ) -> None:
        self._table, self._rows_of, self._kept = table, rows_of, kept
        self.columns, self.profile = table.columns, profile

    def expand(self, names: Sequence[str]) -> list[str]:
        return self._table.expand(names)

    def has(self, name: str) -> bool:
        return self._table.has(name)

    @contextmanager
    def scan(self, columns: Sequence[str]) -> Iterator[Partitions]:
        if self._kept is not None and set(columns) <= set(self._kept[0]):
            yield self._kept[1].lent()
            return
        key = str(self.profile.roles.key_column)
        with self._table.scan(list(dict.fromkeys([*columns, key]))) as batches:
            yield batches.map(partial(map, self._rows_of))


@dataclass(frozen=True)
class Sides:
    training: ProfiledTable
    held: ProfiledTable
    whole: Profile
    """Without samples of the features."""


def _side(rule: Rule, held_out: bool, batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.filter(pa.array(rule.holds(batch) == held_out))


def _held_and_profile(
    roles: Roles, rule: Rule, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch | Profile]:
    profile = Profile(roles, feature_sample_size(len(roles.features)))
    for batch in resized(batches):
        is_held = rule.holds(batch)
        if not is_held.all():
            profile.add(batch.filter(pa.array(~is_held)), partial(feature_values, roles))
        yield batch.filter(pa.array(is_held))
    yield profile.settle()


def _only(kind: type, items: Iterable[Any]) -> Iterator[Any]:
    return (item for item in items if isinstance(item, kind))


@contextmanager
def split(table: Table, roles: Roles, rule: Rule) -> Iterator[Sides]:
    """One scan profiles the training rows for their fit, and keeps the held-out ones."""
    size = feature_sample_size(len(roles.features))
    with table.scan(roles.columns) as batches:
        with progress.job():
            kept = batches.bunched().map(partial(_held_and_profile, roles, rule)).keep("Reading")
            held = kept.map(partial(_only, pa.RecordBatch))
            of_training = reduced_profile(kept.map(partial(_only, Profile)), roles, size)
            of_held = unchecked_profile(held, roles, 1, no_values)
        whole = merged_profiles(roles, 1, [of_held, of_training.without_features()])
        whole.check()
        yield Sides(
            _Side(table, partial(_side, rule, False), of_training),
            _Side(table, partial(_side, rule, True), of_held, (roles.columns, held)),
            whole,
        )
