"""One batch, read by role. Both scans use this, so they see and check the same values."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError
from rattus_dist.kernels.blocks import NO_CHANCES
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64, chain_numbers, chain_words
from rattus_dist.reading.columns import (
    TIME_KINDS,
    DoseLabels,
    Labels,
    chain_column,
    id_hashes,
    kind_of,
    labels,
    numbers,
    outcomes,
)
from rattus_dist.reading.roles import Roles

_MICROSECONDS_A_DAY = 86_400e6


@dataclass(frozen=True)
class Rows:
    batch: pa.RecordBatch
    content: Array
    """A hash of the features."""
    described: Array
    """And of any extra columns."""
    key: Array
    """A hash of the cluster or the id, or else `content`, which equal rows still share."""
    stratum: Array
    """A hash of it, or 0 if there are none."""
    digest: Array
    """A hash of everything that is read."""
    treatment: Labels
    outcome: Array
    """Less the user's baseline. Of several it is the first, with 0 for missing."""
    observed: Array
    """The outcome as it is."""
    sample_weight: Array | None
    probabilities: Array | None
    """(rows, arms)."""
    faults: Counter[str]
    """Counts of rows, by what is wrong with them."""
    log_weight: Array | None
    """The part of the sample weight that undoes a logged dose's chance."""
    responses: Array
    """As a block has them."""

    def of_outcome(self, place: int) -> tuple["Rows", Array]:
        """What tells of one outcome, in the rows that have it; and their positions."""
        if not self.responses.shape[1]:
            return self, np.arange(len(self.key))
        at = np.flatnonzero(~np.isnan(self.responses[:, place]))
        outcome, arms = self.responses[at, place], self.treatment
        parts: dict[str, Any] = {
            "content": self.content[at],
            "key": self.key[at],
            "digest": self.digest[at],
        }
        treatment = Labels(arms.indices[at], arms.levels)
        return replace(self, outcome=outcome, observed=outcome, treatment=treatment, **parts), at


def _real(batch: pa.RecordBatch, name: str) -> Array:
    return numbers(batch[name], name).astype(float)


def probabilities_of(batch: pa.RecordBatch, roles: Roles) -> Array | None:
    if not roles.propensity:
        return None
    columns = [
        _real(batch, part) if isinstance(part, str) else np.full(len(batch), part)
        for part in roles.propensity
    ]
    if roles.log is None:
        return np.column_stack([1 - columns[0], columns[0]] if len(columns) == 1 else columns)
    logged = (column for column, part in zip(columns, roles.propensity) if part in roles.logged)
    is_logged = np.asarray(~np.isnan(list(logged)).all(axis=0))
    return roles.log.completed(np.column_stack(columns), is_logged, stratum_hashes(batch, roles)[0])


def _are_valid(probabilities: Array) -> Array:
    in_range = ((probabilities >= 0) & (probabilities <= 1)).all(axis=1)
    return in_range & (np.abs(probabilities.sum(axis=1) - 1) < 0.02)


def left_out(batch: pa.RecordBatch, roles: Roles) -> tuple[Array, int]:
    """A mask of the rows that are trimmed or weigh nothing, and how many are trimmed."""
    mask = np.zeros(len(batch), bool)
    if not roles.trims_by_arm and (probabilities := probabilities_of(batch, roles)) is not None:
        chances = np.roll(probabilities.T, -roles.control_column, axis=0)
        mask = _are_valid(probabilities) & roles.trimming.are_extreme(chances)
    n_trimmed = int(mask.sum())
    if roles.sample_weight is not None:
        mask |= _real(batch, roles.sample_weight) == 0
    return mask, n_trimmed


def used_rows(batch: pa.RecordBatch, roles: Roles) -> tuple[pa.RecordBatch, int]:
    if not roles.is_weighted:
        return batch, 0
    mask, n_trimmed = left_out(batch, roles)
    return (batch.filter(pa.array(~mask)) if mask.any() else batch), n_trimmed


def stratum_hashes(batch: pa.RecordBatch, roles: Roles) -> tuple[Array, Counter[str]]:
    hashes, faults = np.zeros(len(batch), U64), Counter[str]()
    for name in roles.strata or ():
        words, faults[f"The stratum {name!r} is null"] = id_hashes(batch[name], name)
        chain_words(hashes, words)
    # A list's rows bring their own chances, and need none.
    return hashes, faults if roles.log is None else Counter()


def read_rows(batch: pa.RecordBatch, roles: Roles) -> Rows:
    stratum, faults = stratum_hashes(batch, roles)
    content = np.zeros(len(batch), U64)
    for name in roles.features:
        chain_column(content, batch[name], name, name in roles.categorical)
    key, digest = content, content.copy()

    def finite(role: str, name: str, may_be_null: bool = False) -> Array:
        values = (outcomes if role in ("outcome", "event", "take-up") else numbers)(
            batch[name], name
        )
        chain_numbers(digest, values)
        values = values.astype(float)
        is_sound = np.abs(values) < 1e100
        if not is_sound.all():
            n_null = int((is_null := np.isnan(values)).sum())
            faults[f"The {role} {name!r} is null"] = n_null * (not may_be_null)
            faults[f"The {role} {name!r} is infinite or above 1e100"] = (~is_sound).sum() - n_null
            values = np.where(is_sound | (is_null & may_be_null), values, 0)
        return values

    if roles.key_column is not None:
        key, n_null = id_hashes(batch[roles.key_column], roles.key_column)
        faults[f"The {'cluster' if roles.cluster else 'id'} {roles.key_column!r} is null"] = n_null
        chain_words(digest, key)
    if roles.strata:
        chain_words(digest, stratum)
        key = stratum if roles.unit == "stratum" else key
    responses, observed = NO_CHANCES, np.zeros(len(batch))
    if roles.responses:
        responses = _responses(batch, roles, finite, faults)
        observed = np.nan_to_num(responses[:, 0])
    elif roles.outcome is not None:
        observed = finite("outcome", roles.outcome)
    outcome = observed
    if roles.baseline is not None:
        outcome = outcome - finite("baseline", roles.baseline)
    treatment = Labels(np.zeros(len(batch), np.int32), pa.array(["0"], pa.large_string()))
    if roles.is_dose and roles.treatment is not None:
        doses = finite("dose", roles.treatment) + 0.0
        treatment = DoseLabels(treatment.indices, treatment.levels, doses)
    elif roles.treatment is not None:
        treatment = labels(batch[roles.treatment])
        n_null = int(np.count_nonzero(treatment.indices == len(treatment.levels)))
        faults[f"The treatment {roles.treatment!r} is null"] = n_null
        chain_words(digest, treatment.words())
    weight = of_log = None
    if roles.sample_weight is not None:
        weight = finite("sample weight", roles.sample_weight)
        faults[f"The sample weight {roles.sample_weight!r} is negative"] = (weight < 0).sum()
    if roles.is_dose and roles.log is not None:
        of_log = roles.log.weights(batch, roles.logged, str(roles.treatment))
        chain_numbers(digest, of_log)
        weight = of_log if weight is None else weight * of_log
    if (probabilities := probabilities_of(batch, roles)) is not None:
        fault = f"The propensity {', '.join(map(repr, roles.propensity))} is null, outside [0, 1]"
        if len(roles.propensity) > 1:
            fault += " or does not sum to 1"
        faults[fault] = (~_are_valid(probabilities)).sum()
        for column in probabilities.T:
            chain_numbers(digest, np.ascontiguousarray(column))
    described = content.copy() if roles.extra else content
    for name in roles.extra:
        chain_column(described, batch[name], name, False)
    if roles.extra:
        chain_words(digest, described)
    hashes, weights = (content, described, key, stratum, digest), (weight, probabilities)
    return Rows(batch, *hashes, treatment, outcome, observed, *weights, +faults, of_log, responses)


def _responses(
    batch: pa.RecordBatch, roles: Roles, finite: Callable[..., Array], faults: Counter[str]
) -> Array:
    first, columns = roles.responses[0], []
    for name in roles.responses:
        role = {roles.event: "event", roles.received: "take-up"}.get(name, "outcome")
        is_needed = role == "event" or (name == first and (roles.event or roles.received))
        columns.append(finite(role, name, may_be_null=not is_needed))
        if role == "take-up" and np.isnan(columns[-1]).any():
            raise DataError(
                f"The take-up {name!r} is null in some rows. If that means none, fill in 0."
            )
    if roles.horizon is not None and len(batch):
        kind = kind_of(batch[first], first)
        if kind in TIME_KINDS or (roles.horizon.is_duration and kind != "duration"):
            raise DataError(
                f"{first!r} must say how long each row was followed: as a duration, or as a "
                "number in the unit of a horizon that is a number."
            )
        columns[0] = columns[0] / (_MICROSECONDS_A_DAY if kind == "duration" else 1)
        faults[f"The time {first!r} is negative"] = (columns[0] < 0).sum()
        if len(odd := columns[-1][np.isfinite(columns[-1]) & (columns[-1] ** 2 != columns[-1])]):
            raise DataError(
                f"The event {roles.event!r} holds {odd[0]:g}, which is neither 0 nor 1. Recode it "
                "as 1 where the event ended the time, and 0 where that was censored."
            )
    return np.column_stack(columns)
