"""What the first scan learns: counts, checks and bounded samples, merged in any order."""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.errors import DataError, listing, warn
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import GOLDEN, U64, chained
from rattus_dist.limits import MAX_ARMS, MAX_STRATUM_CELLS
from rattus_dist.reading.arm_samples import ArmSamples
from rattus_dist.reading.arms import Arm, Arms, arm_from, find_arms
from rattus_dist.reading.columns import (
    LABEL_KINDS,
    TIME_KINDS,
    Kind,
    Labels,
    has_values,
    kind_of,
    plain_values,
)
from rattus_dist.reading.doses import DoseSample
from rattus_dist.reading.imbalance import add_assignments
from rattus_dist.reading.leaks import Leaks
from rattus_dist.reading.level_counts import LevelCounts
from rattus_dist.reading.meanings import as_quantities, time_kind_of
from rattus_dist.reading.outcome_leaks import OutcomeSample
from rattus_dist.reading.outcome_profile import OutcomeProfile
from rattus_dist.reading.roles import Roles, is_estimated
from rattus_dist.reading.rows import Rows, left_out, read_rows, used_rows
from rattus_dist.reading.sample import Sample
from rattus_dist.reading.stated_chances import StatedChances
from rattus_dist.reading.strata import LARGE_STRATUM, Strata, add_cells
from rattus_dist.reading.trimming import ON_THE_TREATED
from rattus_dist.reading.unused_columns import Tallies, merged_tallies, tallied

Describe = Callable[[pa.RecordBatch], Sequence[Array]]

_FEWEST_STRATA_AS_CLUSTERS, _MOST_IN_SMALL_STRATA = 10, 0.1


def feature_values(roles: Roles, batch: pa.RecordBatch) -> list[Array]:
    return [plain_values(batch[name], name, name in roles.categorical) for name in roles.features]


def feature_sample_size(n_features: int) -> int:
    return max(2**13, min(2**15, 2**22 // max(n_features, 1)))


class Profile:
    def __init__(self, roles: Roles, sample_size: int, unused: Sequence[str] = ()) -> None:
        self.roles, self._unused, self.unused_columns = roles, unused, Tallies()
        self.n_rows = self.n_trimmed = self.checksum = 0
        self.faults: Counter[str] = Counter()
        self.arm_rows: Counter[str] = Counter()
        self.arm_order: list[str] = []
        self.leaks, self.chances = Leaks(roles), StatedChances()
        self.by_arm, self.doses = ArmSamples(), DoseSample()
        self.outcomes = {
            name: OutcomeProfile(None if place else roles.horizon)
            for place, name in enumerate(roles.all_outcomes)
        }
        self.kinds: dict[str, Kind] = {}
        self.called_categories = set(roles.categorical)
        """By the user, who listed them or gave them such a type."""
        self.features = Sample(sample_size)
        self.levels = LevelCounts()
        self.keys = Sample(2**16)
        self.assignments = Sample(feature_sample_size(len(roles.features)))
        self.stratum_cells = Sample(MAX_STRATUM_CELLS)
        self.rows_per_stratum = 1.0
        # Uniform over rows, repeats and all. It depends on the layout, so it only balances work.
        self.spread = Sample(8192)

    def add(self, batch: pa.RecordBatch, describe: Describe | None = None) -> Rows:
        """`describe` gives the columns to sample. Without it, the profile is for a fit."""
        whole, (batch, n_trimmed) = batch, used_rows(batch, self.roles)
        if len(batch) < len(whole):
            others = read_rows(whole.filter(pa.array(left_out(whole, self.roles)[0])), self.roles)
            for place, outcome in enumerate(self.outcomes.values()):
                outcome.marks.add(others.of_outcome(place)[0], is_used=False)
        self.n_trimmed += n_trimmed
        rows = read_rows(batch, self.roles)
        for name in self.roles.features:
            if has_values(batch[name]):
                self._note_kind(name, kind_of(batch[name], name, name in self.roles.categorical))
                if pa.types.is_dictionary(batch[name].type):
                    self.called_categories.add(name)
                if describe is None and self.kinds[name] in LABEL_KINDS:
                    self.levels.add(name, batch[name])
        self._count_arms(rows)
        self.leaks.add(batch)
        self.doses.add(rows.treatment, rows.digest, rows.log_weight)
        if not self.roles.is_dose:
            self.chances.add(rows)
        self.faults += rows.faults
        self.checksum += int(rows.digest.sum())
        features = batch.select([*self.roles.features, *self.roles.extra])
        values = describe or partial(feature_values, self.roles)

        def values_at(at: Array) -> list[Array]:
            return list(values(features.take(pa.array(at))))

        self.features.add(rows.described, values_at)
        for place, outcome in enumerate(self.outcomes.values()):
            outcome.add(*rows.of_outcome(place), None if describe else values_at)
            if self.roles.outcomes:
                lacking = rows.treatment.indices[np.isnan(rows.responses[:, place])]
                texts = rows.treatment.levels[: 4 * MAX_ARMS].to_pylist()
                outcome.lacking.update(dict(zip(texts, np.bincount(lacking).tolist())))
        if describe is None and self.roles.target == "treated":
            self.by_arm.add(rows, values_at)
        if self.roles.treatment is not None:
            add_assignments(self.assignments, self.roles, rows)
        if self._unused and len(batch):
            self.unused_columns = tallied(self.unused_columns, rows, self._unused)
        if self.roles.strata:
            add_cells(self.stratum_cells, rows, Labels.words(rows.treatment))
        if self.roles.key_column is not None:
            self.keys.add(rows.key)
        else:
            self._sample_spread(rows)
        self.n_rows += len(batch)
        return rows

    @property
    def outcome(self) -> OutcomeProfile:
        return self.outcomes[self.roles.outcome]

    def of_outcome(self, name: str | None) -> "Profile":
        """For the blocks of one outcome, which lack the rows where it is missing."""
        focused = copy(self)
        focused.roles, focused.n_rows = (
            replace(self.roles, outcome=name),
            self.outcomes[name].n_rows,
        )
        focused.arm_rows = self.arm_rows.copy()
        focused.arm_rows.subtract(+self.outcomes[name].lacking)
        return focused

    def _count_arms(self, rows: Rows) -> None:
        if (name := self.roles.treatment) is not None and has_values(rows.batch[name]):
            kind = kind_of(rows.batch[name], name)
            if self.roles.is_dose and kind in (*TIME_KINDS, "duration"):
                raise DataError(
                    f"The dose {name!r} holds times; turn them into numbers, such as days."
                )
            kind = "number" if self.roles.is_dose else kind
            self._note_kind(name, "number" if kind in ("code", "duration") else kind)
            if getattr(rows.batch[name].type, "ordered", False) and not self.roles.is_dose:
                self._note_order(rows.treatment.levels[: 4 * MAX_ARMS].to_pylist())
        counts = np.bincount(rows.treatment.indices)[: len(rows.treatment.levels)]
        for level in np.flatnonzero(counts)[: MAX_ARMS + 1]:
            self._note_arm(rows.treatment.levels[level].as_py(), int(counts[level]))

    def _note_order(self, order: list[str]) -> None:
        shorter, longer = sorted([self.arm_order, order], key=len)
        if [text for text in longer if text in shorter] != shorter:
            raise DataError(
                f"The treatment {self.roles.treatment!r} is ordered as {listing(shorter)} in some "
                f"rows and as {listing(longer)} in others; give it one list of categories."
            )
        self.arm_order = longer

    def _note_arm(self, text: str, n_rows: int) -> None:
        if text in self.arm_rows or len(self.arm_rows) <= MAX_ARMS:
            self.arm_rows[text] += n_rows

    def _sample_spread(self, rows: Rows) -> None:
        positions = np.arange(self.n_rows, self.n_rows + len(rows.digest), dtype=U64)
        names = np.append(rows.treatment.levels.to_numpy(zero_copy_only=False), "")
        self.spread.add(
            rows.digest + positions * GOLDEN,
            lambda at: [
                rows.key[at],
                names[rows.treatment.indices[at]],
                rows.outcome[at],
                rows.digest[at],
            ],
        )

    def _note_kind(self, name: str, kind: Kind) -> None:
        known = self.kinds.setdefault(name, kind)
        if known != kind and not (known in TIME_KINDS and kind in TIME_KINDS):
            first, second = sorted([known, kind])
            raise DataError(
                f"Column {name!r} is of kind {first} in some rows and {second} in others; "
                "give it one type."
            )
        self.kinds[name] = max(known, kind)

    def absorb(self, other: "Profile") -> None:
        for total in ("n_rows", "n_trimmed", "checksum"):
            setattr(self, total, getattr(self, total) + getattr(other, total))
        self.faults += other.faults
        self.unused_columns = merged_tallies(self.unused_columns, other.unused_columns)
        self.called_categories |= other.called_categories
        for outcome, of_other in zip(self.outcomes.values(), other.outcomes.values()):
            outcome.absorb(of_other)
        self.levels.absorb(other.levels)
        self.leaks.absorb(other.leaks)
        self.doses.absorb(other.doses)
        self.chances.absorb(other.chances)
        self.by_arm.absorb(other.by_arm)
        self._note_order(other.arm_order)
        for text, n_rows in other.arm_rows.items():
            self._note_arm(text, n_rows)
        for name, kind in other.kinds.items():
            self._note_kind(name, kind)
        for mine, theirs in zip(self._samples, other._samples):
            mine.absorb(theirs)

    def without_features(self) -> "Profile":
        bare = copy(self)
        bare.features, bare.assignments, bare.by_arm = Sample(1), Sample(1), ArmSamples()
        bare.outcomes = {name: copy(outcome) for name, outcome in self.outcomes.items()}
        for outcome in bare.outcomes.values():
            outcome.with_features = OutcomeSample()
        return bare

    @property
    def _samples(self) -> list[Sample]:
        samples = [self.features, self.keys, self.spread, self.doses.sample, self.assignments]
        samples += (sample for outcome in self.outcomes.values() for sample in outcome.samples)
        return [*samples, self.stratum_cells]

    def settle(self) -> "Profile":
        marks = (outcome.marks.sample for outcome in self.outcomes.values())
        for sample in [*self._samples, *marks, *self.by_arm.samples.values()]:
            sample.settle()
        self.checksum %= 2**64
        return self

    def read_dates(self) -> None:
        """Text in which every sampled value is a date, a month or a time becomes that."""
        for j, name in enumerate(self.roles.features):
            if self.kinds.get(name) != "text" or name in self.roles.categorical:
                continue
            if kind := time_kind_of(pa.array(pd.unique(self.features.columns[j]), pa.string())):
                self.kinds[name] = kind
                for sample in (self.features, *self.by_arm.samples.values()):
                    texts = pa.array(sample.columns[j], pa.string())
                    sample.columns[j] = np.array(as_quantities(texts, name, kind))

    def _arm(self, text: str) -> Arm:
        return arm_from(text, self.kinds.get(self.roles.treatment or "", "number"))

    @property
    def arms(self) -> dict[Arm, int]:
        return {self._arm(text): n for text, n in self.arm_rows.items()}

    def found_arms(self, control: Any) -> Arms:
        order = list(map(self._arm, self.arm_order))
        return find_arms(self.arms, control, str(self.roles.treatment), order)

    def arm_words(self, arms: Arms) -> Array:
        """For each arm, the hash of its text."""
        texts = {arms.find(text): text for text in self.arm_rows}
        levels = pa.array([texts.get(k, "") for k in range(len(arms))], pa.large_string())
        return Labels(np.arange(len(levels)), levels).words()

    def strata(self, arms: Arms | None = None) -> Strata:
        words = None if arms is None or self.roles.is_dose else self.arm_words(arms)
        return Strata.from_cells(self.stratum_cells, words, self.roles)

    @property
    def n_keys(self) -> float:
        """Distinct ids or clusters, or else rows."""
        if not len(self.keys.hashes):
            return self.n_rows
        return len(self.keys.hashes) * (
            1 if self.keys.is_complete else 2.0**64 / float(self.keys.hashes[-1])
        )

    @property
    def _has_nested_keys(self) -> bool:
        """Whether each id or cluster lies within one stratum."""
        keys, strata = self.assignments.columns[2:4]
        return len(np.unique(keys)) == len(np.unique(chained(keys, strata)))

    @property
    def large_strata(self) -> Array | None:
        """Those with so many independent rows that their own means can be taken off."""
        if not self.roles.strata:
            return None
        n_rows = self.strata().n_rows
        is_finer = (
            self.roles.key_column and self.n_keys > 1.2 * len(n_rows) and self._has_nested_keys
        )
        return np.asarray(n_rows * (self.n_keys / self.n_rows if is_finer else 1) >= LARGE_STRATUM)

    def find_units(self) -> None:
        """Rows that share an id are a cluster. So is a small stratum, whose arms are tied."""
        roles, are_large = self.roles, self.large_strata
        unit = "id" if roles.cluster is None and (self.keys.counts > 1).any() else ""
        if are_large is not None and len(are_large) >= _FEWEST_STRATA_AS_CLUSTERS:
            strata, is_nested = self.strata(), not (unit or roles.cluster) or self._has_nested_keys
            if is_nested and strata.share_of(~are_large) > _MOST_IN_SMALL_STRATA:
                unit, n_rows = "stratum", strata.n_rows.astype(float)
                self.rows_per_stratum = float(n_rows @ n_rows / n_rows.sum())
        self.roles = replace(roles, unit=roles.unit or unit)

    @property
    def rows_per_key(self) -> float:
        """How many rows share a row's id or cluster, on average."""
        if self.roles.unit == "stratum":
            return self.rows_per_stratum
        counts = self.keys.counts.astype(float)
        return float((counts**2).sum() / counts.sum()) if len(counts) else 1.0

    def check(self) -> None:
        n_read = self.n_rows + self.n_trimmed
        if self.faults:
            faults = (
                f"{text} in {n:,} of {n_read:,} rows" for text, n in sorted(self.faults.items())
            )
            raise DataError(f"{'. '.join(faults)}. Drop or correct those rows.")
        most = 0.95 if any(map(is_estimated, self.roles.propensity)) else 0.5
        is_spared = self.n_rows and (self.roles.target == "treated" or not self.roles.trimming.trim)
        if self.n_trimmed and not (self.n_rows or self.roles.trimming.trim):
            raise DataError("No row had a chance of every arm, so none can be compared.")
        if self.n_trimmed > most * n_read and not is_spared:
            raise DataError(
                f"Trimming extreme propensities would drop {self.n_trimmed:,} of {n_read:,} rows. "
                f"If the design is that unequal, lower propensity_trim (now {self.roles.trim}). "
                + f"{ON_THE_TREATED} " * (self.roles.target == "all")
                + "If several arms went to different rows, judge each with control alone."
            )
        if self.n_rows == 0:
            weighed = " of positive weight" if self.roles.sample_weight else ""
            raise DataError(f"The table has no rows{weighed}.")
        if empty := [name for name, outcome in self.outcomes.items() if not outcome.n_rows]:
            raise DataError(f"The outcome {listing(empty)} is missing in every row.")

    def warn(self) -> None:
        if self.n_trimmed and self.roles.target == "treated":
            warn(
                f"Dropped {self.n_trimmed:,} of {self.n_rows + self.n_trimmed:,} rows that are "
                "like no treated row, or like no control "
                f"(propensity_trim={self.roles.trimming.trim})."
            )
        elif self.n_trimmed:
            warn(
                f"Dropped {self.n_trimmed:,} of {self.n_rows + self.n_trimmed:,} rows whose "
                f"propensity is {self.roles.trimming.reason}."
            )
