"""The first scan: each partition is profiled, and the profiles are merged into one."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import pyarrow as pa

from rattus_dist.batches import resized
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.outcome_leaks import SAMPLED
from rattus_dist.reading.profile import Describe, Profile, feature_sample_size
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.strata import COUNTS_BYTES

_OTHER_SAMPLES_BYTES = 2**21


def no_values(batch: pa.RecordBatch) -> list[Array]:
    return []


def _profile_partition(
    roles: Roles,
    sample_size: int,
    describe: Describe | None,
    unused: Sequence[str],
    batches: Iterator[pa.RecordBatch],
) -> Iterator[Profile]:
    profile = Profile(roles, sample_size, unused)
    for batch in resized(batches):
        profile.add(batch, describe)
    yield profile.settle()


def merged_profiles(roles: Roles, sample_size: int, profiles: Iterable[Profile]) -> Profile:
    total = Profile(roles, sample_size)
    for profile in profiles:
        total.absorb(profile)
    return total.settle()


def unchecked_profile(
    batches: Partitions,
    roles: Roles,
    sample_size: int,
    describe: Describe | None = None,
    unused: Sequence[str] = (),
) -> Profile:
    """`describe` gives the columns to sample, from the features; by default their values."""
    profiles = batches.bunched().map(
        partial(_profile_partition, roles, sample_size, describe, unused)
    )
    return reduced_profile(profiles, roles, sample_size)


def reduced_profile(profiles: Partitions, roles: Roles, sample_size: int) -> Profile:
    nbytes = (
        8 * (sample_size + 2 * SAMPLED * len(roles.all_outcomes)) * (len(roles.features) + 2)
        + _OTHER_SAMPLES_BYTES
    )
    nbytes += 4 * feature_sample_size(len(roles.features)) * (len(roles.features) + 12)
    nbytes += COUNTS_BYTES * bool(roles.strata)
    return profiles.reduce(partial(merged_profiles, roles, sample_size), nbytes, "Profiling")


def profile_table(
    batches: Partitions, roles: Roles, sample_size: int, describe: Describe | None = None
) -> Profile:
    profile = unchecked_profile(batches, roles, sample_size, describe)
    profile.check()
    return profile


@contextmanager
def scanned_twice(
    table: Table,
    roles: Roles,
    sample_size: int,
    describe: Describe | None = None,
    unused: Sequence[str] = (),
) -> Iterator[tuple[Profile, Partitions]]:
    """The first scan's profile, and the second's batches. Only the first reads the `unused`."""
    columns = roles.columns or table.columns[:1]
    with ExitStack() as scans:
        once = scans.enter_context(table.scan([*columns, *unused]))
        profile = unchecked_profile(
            batches := once.reusable(), roles, sample_size, describe, unused
        )
        profile.check()
        is_read_again = unused and batches is once
        yield profile, scans.enter_context(table.scan(columns)) if is_read_again else batches


class ProfiledTable(Table):
    """A table that brings the profile which a fit would begin by making."""

    profile: Profile
