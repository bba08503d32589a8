"""Finding the chances that a list logged, in a table of one round or of several.

Rows without any are from a plainly random round. Their chances are the arms' shares among them.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.batches import resized
from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64
from rattus_dist.limits import MAX_ARMS
from rattus_dist.list_columns import ACTION, CHANCE, LIST_ID, is_a_list, may_be_of_a_list
from rattus_dist.reading.arms import Arms, label_of
from rattus_dist.reading.columns import kind_of, labels, numbers
from rattus_dist.reading.doses import Doses
from rattus_dist.reading.log import Log, doses_of, own_chances
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.profiling import no_values
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.strata import COUNTS_BYTES, Strata
from rattus_dist.reading.unused_columns import require_no_hidden_strata, unused_columns

_MOST_LISTS = 1000
_RAREST = 1e-9


@dataclass
class _Survey:
    unlogged: Profile
    arms: set[str] = field(default_factory=set)
    """Of the rows that have a chance of their own arm, as are all the counts."""
    counts: Counter[str] = field(default_factory=Counter)
    inverses: Counter[str] = field(default_factory=Counter)
    """By column, the sum of one over its chances."""
    lists: set[int] = field(default_factory=set)


def _arm_texts(batch: pa.RecordBatch, name: str) -> Array:
    coded = labels(batch[name])
    return coded.spread(np.array(list(map(label_of, coded.levels.to_pylist())), object), None)


def _surveyed(
    design: Roles, names: Sequence[str], unused: Sequence[str], batches: Iterator[pa.RecordBatch]
) -> Iterator[_Survey]:
    survey, treatment = _Survey(Profile(design, 1, unused)), str(design.treatment)
    for batch in resized(batches):
        numeric = [name for name in names if kind_of(batch[name], name) in ("number", "code")]
        own = own_chances(batch, numeric, treatment, design.is_dose)
        survey.unlogged.add(batch.filter(pa.array(np.isnan(own))), no_values)
        if not len(batch := batch.filter(pa.array(~np.isnan(own)))):
            continue
        chances = np.nan_to_num([numbers(batch[name], name).astype(float) for name in numeric])
        survey.counts["rows"] += len(batch)
        survey.counts["whole"] += int((np.abs(chances.sum(axis=0) - 1) < 0.02).sum())
        survey.counts["impossible"] += int((own == 0).sum())
        inverses = np.where(chances > 0, 1 / chances.clip(_RAREST), 0).round().astype(np.int64)
        survey.inverses.update(dict(zip(numeric, inverses.sum(axis=1).tolist())))
        survey.arms |= set(texts := _arm_texts(batch, treatment))
        if ACTION in batch.schema.names:
            actions = _arm_texts(batch, ACTION)
            survey.counts["other"] += int(((actions != texts) & pd.notna(actions)).sum())
        if LIST_ID in batch.schema.names and len(survey.lists) <= _MOST_LISTS:
            survey.lists |= set(np.nan_to_num(np.unique(numbers(batch[LIST_ID], LIST_ID))).tolist())
    survey.unlogged.settle()
    yield survey


def _merged(design: Roles, surveys: Iterator[_Survey]) -> _Survey:
    total = _Survey(Profile(design, 1))
    for survey in surveys:
        total.unlogged.absorb(survey.unlogged)
        total.counts.update(survey.counts)
        total.inverses.update(survey.inverses)
        total.arms |= survey.arms
        total.lists |= survey.lists
    total.unlogged.settle()
    return total


def _check(survey: _Survey, roles: Roles) -> None:
    if n_rows := survey.counts["other"]:
        raise DataError(
            f"The logged chances are those of {ACTION!r}, from which {roles.treatment!r} differs "
            f"in {n_rows:,} rows. Make the list's action the treatment of its rows, whatever they "
            "then received."
        )
    if n_rows := survey.counts["impossible"]:
        raise DataError(
            f"In {n_rows:,} rows, the logged chance of their own {roles.treatment!r} is 0. Make "
            "the list's action the treatment of its rows, whatever they then received, and do not "
            "round the chances."
        )
    if len(survey.lists) > _MOST_LISTS:
        raise DataError(f"{LIST_ID!r} names over {_MOST_LISTS:,} lists. Rename it, or keep fewer.")
    if (unlogged := survey.unlogged).faults:
        unlogged.check()
    require_no_hidden_strata(unlogged.unused_columns, roles.is_dose, unlogged.rows_per_key)


def _for_arms(survey: _Survey, roles: Roles) -> Roles:
    unlogged = survey.unlogged
    arms = Arms(tuple(sorted(survey.arms | set(map(label_of, unlogged.arm_rows)))))
    by_arm = {arms.find(name.removeprefix(CHANCE)): name for name in survey.inverses}
    strata = None
    if unlogged.n_rows and roles.strata:
        strata = unlogged.strata(arms)
    elif unlogged.n_rows:
        counts = {arms.find(text): n_rows for text, n_rows in unlogged.arm_rows.items()}
        strata = Strata(np.zeros(1, U64), np.array([[counts.get(k, 0) for k in range(len(arms))]]))
    return replace(
        roles,
        logged=tuple(by_arm[k] for k in range(len(arms)) if k in by_arm),
        propensity=tuple(by_arm.get(k, 0.0) for k in range(len(arms))),
        propensity_arms=tuple(map(str, arms.values)),
    ).with_log(
        Log(tuple(sorted(map(int, survey.lists))), None if strata is None else strata.chances)
    )


def _for_doses(survey: _Survey, roles: Roles) -> Roles:
    """The rows are weighted to look as the random round does, and to count as much as they tell."""
    by_dose = dict(sorted(doses_of(list(survey.inverses)).items()))
    shares = np.ones(len(by_dose))
    if survey.unlogged.n_rows:
        levels, counts = survey.unlogged.doses.levels
        shares += np.bincount(Doses(tuple(by_dose)).bands(levels), counts, len(shares))
    shares /= shares.sum()
    inverses = [survey.inverses[name] for name in by_dose.values()]
    weights = shares * min(survey.counts["rows"] / float(shares**2 @ inverses), 1.0)
    log = Log(
        tuple(sorted(map(int, survey.lists))), dose_weights=weights.astype(np.float32).tolist()
    )
    return replace(roles, logged=tuple(by_dose.values())).with_log(log)


def with_logged_chances(table: Table, roles: Roles, chose_features: bool = True) -> Roles:
    """It takes a scan of a few columns, if the table has any that are named as chances are."""
    taken = {*roles.other_columns, *(roles.features if chose_features else ())}
    names = [name for name in table.columns if name.startswith(CHANCE) and name not in taken]
    if len(names) < 2 or roles.treatment is None:
        return roles
    design = replace(roles, features=(), categorical=(), propensity=(), trims_by_arm=False)
    unused = [name for name in unused_columns(table, roles) if not may_be_of_a_list(name)]
    wanted = [*design.columns, *names, *unused, *filter(table.has, (ACTION, LIST_ID))]
    with table.scan(list(dict.fromkeys(wanted))) as batches:
        surveys = batches.bunched().map(partial(_surveyed, design, names, unused))
        nbytes = 2**22 + COUNTS_BYTES * bool(roles.strata)
        survey = surveys.reduce(partial(_merged, design), nbytes, "Reading the logged chances")
    counts = survey.counts
    is_log = counts["rows"] and (is_a_list(table.columns) or 2 * counts["whole"] > counts["rows"])
    if not is_log or (len(survey.unlogged.arm_rows) > MAX_ARMS and not roles.is_dose):
        return roles
    _check(survey, roles)
    if not chose_features:
        roles = roles.without(list(filter(may_be_of_a_list, roles.features)))
    return (_for_doses if roles.is_dose else _for_arms)(survey, roles)
