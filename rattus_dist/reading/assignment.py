"""How the arms or the doses were drawn. Every fit and every measure starts by finding that out.

a given propensity     each row's chance is known
strata                 it is the share in the row's stratum
the features           they predict the treatment, so it is estimated from them
none of these          it is the same for all rows
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from rattus_dist.engines.base import Partitions, Table
from rattus_dist.errors import DataError, warn
from rattus_dist.limits import MAX_ARMS
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import LABEL_KINDS
from rattus_dist.reading.encoding import probability_columns
from rattus_dist.reading.imbalance import Assignments, Imbalance
from rattus_dist.reading.outcome_leaks import Findings, cautions, require_known_before
from rattus_dist.reading.profile import Profile, feature_sample_size
from rattus_dist.reading.profiling import ProfiledTable, profile_table, scanned_twice
from rattus_dist.reading.roles import Roles, is_attached, is_estimated
from rattus_dist.reading.take_up import ON_TAKE_UP, take_up_cautions
from rattus_dist.reading.unused_columns import require_no_hidden_strata, unused_columns

# A given propensity is never exact, so on many rows only so large a gap matters.
_LEAST_GAP_OF_GIVEN = 0.08
_LEAST_DISPERSION = 5.0
# A level's chance cannot be learnt from fewer rows, nor its dose if the levels explain more.
_SMALL_LEVEL, _MOST_EXPLAINED = 30, 0.8
# Of the rows, in strata that have several arms.
_LEAST_MIXED = 0.5


@dataclass(frozen=True)
class Assignment:
    profile: Profile
    """Its roles have any strata that were found."""
    imbalance: Imbalance | None
    """Beyond the strata or the given propensity."""
    is_estimated: bool


def assignments_of(profile: Profile, arms: Arms | None) -> Assignments:
    roles, words = profile.roles, dict[int, int]()
    if arms is not None and not roles.is_dose:
        columns = probability_columns(roles, arms)
        words = {int(word): int(columns[k]) for k, word in enumerate(profile.arm_words(arms))}
    is_label = {name: profile.kinds.get(name) in LABEL_KINDS for name in roles.features}
    return Assignments(profile.assignments, roles, is_label, words)


def implied_strata(profile: Profile, arms: Arms | None) -> tuple[str, ...]:
    """A column whose levels have shares of their own, and which no propensity could allow for.

    Cross-fitting holds a whole cluster out, and a small level's rows tell too much of each other.
    """
    roles, rows = profile.roles, assignments_of(profile, arms)
    counts, candidates = rows.sample.counts, []
    named = [(name, rows.levels(name)) for name in roles.features if rows.is_label[name]]
    for name, levels in named + ([(roles.key_column, rows.keys)] if roles.key_column else []):
        if not 4 < levels.max() + 1 < counts.sum():
            continue
        sizes = np.bincount(levels, counts)
        size = 1 + sizes @ (sizes - 1) * profile.n_rows / counts.sum() ** 2
        z = max(contrast.dispersion(levels) for contrast in rows.contrasts)
        if z > _LEAST_DISPERSION and (explained := rows.contrasts[0].explained(levels)) < 1 - 1e-6:
            is_decisive = roles.is_dose and explained > _MOST_EXPLAINED
            if name == roles.key_column or size < _SMALL_LEVEL or is_decisive:
                candidates.append((explained, name))
    return (max(candidates)[1],) if candidates else ()


def has_mixed_strata(profile: Profile, arms: Arms | None) -> bool:
    strata = profile.strata(arms)
    is_mixed = strata.n_rows > 1 if arms is None else (strata.arm_rows > 0).sum(axis=1) > 1
    return strata.share_of(is_mixed) >= _LEAST_MIXED


def disagrees(imbalance: Imbalance | None) -> bool:
    return imbalance is not None and imbalance.gap > _LEAST_GAP_OF_GIVEN


def require_agreement(imbalance: Imbalance | None, roles: Roles) -> None:
    is_given = bool(roles.propensity) and not is_estimated(roles.propensity[0])
    if is_given and imbalance is not None and disagrees(imbalance):
        raise DataError(
            f"The arms' shares differ with {imbalance.feature!r} in a way that the propensity "
            "does not explain. If that was recorded after the treatment, leave it out. If before, "
            "correct the propensity, or leave that out so that it is estimated."
        )


def imbalance_text(imbalance: Imbalance, roles: Roles) -> str:
    what = "The doses" if roles.is_dose else "The arms' shares"
    within = " within the strata" * bool(roles.strata)
    return f"{what} differ with {imbalance.feature!r} by more than chance{within}"


def warn_of_imbalance(imbalance: Imbalance, roles: Roles) -> None:
    warn(
        f"{imbalance_text(imbalance, roles)}, so the effects may be biased. If it was recorded "
        "after the treatment, as a visit or a click is, leave it out. If before, the treatment "
        f'was not drawn at random: leave estimate_propensity at "auto". {ON_TAKE_UP}'
    )


def _assignment(
    profile: Profile,
    params: Mapping[str, Any],
    are_chosen: bool,
    again: Callable[[Roles], Profile],
) -> Assignment:
    roles, asked = profile.roles, params["estimate_propensity"]
    arms = None if roles.is_dose else profile.found_arms(params["control"])
    may_estimate = bool(asked) and not roles.propensity
    if may_estimate and not roles.strata and (strata := implied_strata(profile, arms)):
        stratified = again(replace(roles, strata=strata, trims_by_arm=arms is not None))
        profile = stratified if has_mixed_strata(stratified, arms) else profile
    elif profile.n_trimmed and not (roles.trimming.trim or is_estimated(roles.propensity[0])):
        profile = again(replace(roles, trims_by_arm=True))  # To learn where an arm was closed.
    profile.find_units()
    roles, imbalance = profile.roles, assignments_of(profile, arms).imbalance()
    if roles.propensity and arms is not None:
        columns = probability_columns(roles, arms)
        profile.chances.check(roles.propensity, arms, columns, profile.rows_per_key)
        require_agreement(imbalance, roles)
        return Assignment(profile, None, False)
    if asked == "auto" and roles.strata is None:
        require_no_hidden_strata(profile.unused_columns, roles.is_dose, profile.rows_per_key)
    if imbalance is not None and not asked:
        warn_of_imbalance(imbalance, roles)
    elif imbalance is not None and asked == "auto":
        if not (are_chosen or roles.target == "treated"):
            raise DataError(
                f"{imbalance_text(imbalance, roles)}. List the features: without it if it was "
                "recorded after the treatment, as it then hides the effect, and with it if before, "
                f"so that the fit adjusts for it. {ON_TAKE_UP}"
            )
        warn(
            f"{imbalance_text(imbalance, roles)}, so the fit adjusts for the features. That is "
            "right if all were recorded before the treatment."
        )
    return Assignment(profile, imbalance, imbalance is not None if asked == "auto" else bool(asked))


@contextmanager
def _first_scan(
    table: Table, roles: Roles, looks_further: bool
) -> Iterator[tuple[Profile, Partitions]]:
    size = feature_sample_size(len(roles.features))
    if isinstance(table, ProfiledTable) and (table.profile.roles, table.profile.features.size) == (
        roles,
        size,
    ):
        table.profile.check()
        with table.scan(roles.columns) as batches:
            yield copy(table.profile), batches
        return
    with scanned_twice(
        table, roles, size, None, unused_columns(table, roles) if looks_further else ()
    ) as scan:
        yield scan


def _findings(profile: Profile) -> Findings:
    """Over all outcomes. The features may well decide the take-up."""
    by_outcome = [
        outcome.with_features.findings(profile.roles.features, outcome.n_zero / outcome.n_rows)
        for name, outcome in profile.outcomes.items()
        if name != profile.roles.received
    ]
    return Findings(*(list(dict.fromkeys(chain(*names))) for names in zip(*by_outcome)))


@contextmanager
def profiled(
    table: Table, roles: Roles, params: Mapping[str, Any]
) -> Iterator[tuple[Partitions, Assignment]]:
    """A fit's first scan, and the batches for its second."""
    with _first_scan(table, roles, params["estimate_propensity"] == "auto") as (profile, batches):
        if not roles.is_dose and len(profile.arm_rows) > MAX_ARMS:  # That is the better error.
            profile.found_arms(params["control"])
        findings = _findings(profile)
        are_chosen = not table.offers_all
        are_kept = are_chosen or len(findings.certain) == len(roles.features)
        profile.leaks.check(profile.n_rows, are_chosen, [] if are_kept else findings.certain)
        if not are_chosen:
            require_known_before(findings)
        # A table beside an array of outcomes is one of features alone.
        are_chosen |= is_attached(str(roles.outcome))
        again = partial(profile_table, batches, sample_size=profile.features.size)
        assignment = _assignment(profile, params, are_chosen, again)
        of_take_up = take_up_cautions(profile.outcome.with_features, roles, profile.rows_per_key)
        for caution in (*cautions(findings, assignment.is_estimated), *of_take_up):
            warn(caution)
        assignment.profile.read_dates()
        yield batches, assignment
