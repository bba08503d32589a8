"""Strata that no one named: an unused date or few-valued column across which the shares differ.

It may be a wave, which must be adjusted for, or a result of the treatment, which must not be. The
rows cannot tell which.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, listing
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MAX_ARMS
from rattus_dist.reading.columns import TIME_KINDS, DoseLabels, kind_of, labels, numbers
from rattus_dist.reading.meanings import DAY, time_kind_of
from rattus_dist.reading.roles import Roles, is_attached
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.take_up import follows_an_offer

_MOST_VALUES, _MOST_CELLS, _N_PERIODS = 64, 20_000, 12
_SUMS = ["n", "w", "x", "xx", "y", "xy", "yy"]
# So many columns are read without a look at their first rows, which would cost as much.
_READ_UNSEEN = 16
# Between the groups above the mean and those below it: in shares, or in the doses' deviations.
_LEAST_GAP, _LEAST_DOSE_GAP = 0.18, 0.4
# Each side needs this share of the rows, and so many of each arm.
_LEAST_SIDE, _LEAST_ROWS = 0.03, 5
# In standard errors: for the gap, and for how far adjusting moves the effect.
_CLEAR_GAP, _CLEAR_MOVE = 3.75, 1.5

Tallies = dict[str, dict[tuple[str, str], Array] | None]
"""By column, sums by its value and the arm; or None if it has too many values."""


def _groups(column: pa.Array, name: str) -> tuple[Array, Array] | None:
    """Each row's group, and the groups' names. Those of days start with a space, and sort."""
    try:
        kind = kind_of(column, name)
    except DataError:
        return None
    if kind in TIME_KINDS:
        codes, days = pd.factorize(numbers(column, name) // DAY, use_na_sentinel=False)
        return codes, np.array([f" {day + 1e7:09.0f}" for day in days], object)
    coded = labels(column)
    if len(coded.levels) > _MOST_VALUES:
        if kind != "text" or not time_kind_of(coded.levels):
            return None
        codes, days = pd.factorize(" " + coded.levels.to_pandas().str.strip().str[:10])
        return coded.spread(codes, len(days)), np.append(days.to_numpy(object), "")
    return coded.indices, np.append(coded.levels.to_numpy(zero_copy_only=False), "")


def tallied(known: Tallies, rows: Rows, names: Sequence[str]) -> Tallies:
    """With those of one more batch."""
    arms, y, tallies = rows.treatment, rows.outcome, Tallies()
    x = arms.doses if isinstance(arms, DoseLabels) else np.zeros(len(y))
    texts = np.append(arms.levels.to_numpy(zero_copy_only=False), "")
    weight = np.ones(len(y)) if rows.sample_weight is None else rows.sample_weight
    powers = [np.ones(len(y)), *(weight * term for term in (1, x, x * x, y, x * y, y * y))]
    for name in names:
        is_open = known.get(name, True) is not None and len(texts) <= 4 * MAX_ARMS
        if (groups := _groups(rows.batch[name], name) if is_open else None) is None:
            tallies[name] = None
            continue
        cells = groups[0] * len(texts) + arms.indices
        sums = np.array([np.bincount(cells, power) for power in powers]).T
        tallies[name] = {
            (groups[1][k // len(texts)], texts[k % len(texts)]): sums[k]
            for k in np.flatnonzero(sums[:, 0]).tolist()
        }
    return merged_tallies(known, tallies)


def merged_tallies(first: Tallies, second: Tallies) -> Tallies:
    total = dict(first)
    for name, part in second.items():
        if part is None or (known := total.get(name, {})) is None:
            total[name] = None
        else:
            cells = known | {cell: sums + known.get(cell, 0) for cell, sums in part.items()}
            total[name] = cells if len(cells) <= _MOST_CELLS else None
    return total


def _by_period(sums: pd.DataFrame) -> pd.DataFrame | None:
    """Many days are joined into periods with like numbers of rows."""
    n_rows = sums.n.groupby(level=0).sum().drop("", errors="ignore")
    if len(n_rows) <= _MOST_VALUES:
        return sums
    if not (
        n_rows.index.str.startswith(" ").all() or time_kind_of(pa.array(n_rows.index, pa.string()))
    ):
        return None
    n_rows = n_rows.groupby(n_rows.index.str.strip().str[:10]).sum()
    periods = (n_rows.cumsum() - n_rows) * _N_PERIODS // n_rows.sum()
    period = sums.index.get_level_values(0).str.strip().str[:10].map(periods).fillna(-1)
    return sums.groupby([period, sums.index.get_level_values(1)]).sum()


def _confounds(groups: pd.DataFrame, is_dose: bool, rows_per_key: float) -> bool:
    """From each group's sums, where x is the dose or marks the treated of two arms."""
    within = groups.xx - groups.x**2 / groups.w.clip(lower=1e-300)
    groups = groups[(within > 1e-9 * groups.xx) & (groups.w > 0)]
    if len(groups) < 2:
        return False
    whole, is_high = groups.sum(), groups.x / groups.w > groups.x.sum() / groups.w.sum()
    sides = groups.groupby(is_high).sum()
    if len(sides) < 2 or sides.w.min() < _LEAST_SIDE * whole.w:
        return False

    def centred(sums: pd.DataFrame | pd.Series, first: str, second: str) -> float:
        return float(np.sum(sums[first + second] - sums[first] * sums[second] / sums.w))

    means, n_rows = sides.x / sides.w, whole.n / rows_per_key
    xx, xx_within = centred(whole, "x", "x"), centred(groups, "x", "x")
    if is_dose:
        is_wide = np.ptp(means) >= _LEAST_DOSE_GAP * np.sqrt(xx / whole.w)
    else:
        is_wide = np.ptp(means) >= _LEAST_GAP
        is_wide &= (sides.n * np.minimum(means, 1 - means)).min() >= _LEAST_ROWS
    df = len(groups) - 1
    is_clear = n_rows * (1 - xx_within / xx) > (np.sqrt(df) + _CLEAR_GAP) ** 2
    crude, adjusted = centred(whole, "x", "y") / xx, centred(groups, "x", "y") / xx_within
    noise = max(centred(groups, "y", "y") - adjusted**2 * xx_within, 0)
    return bool(
        is_wide
        and is_clear
        and abs(crude - adjusted) > _CLEAR_MOVE * np.sqrt(noise / xx_within / whole.n)
    )


def _contrasts(sums: pd.DataFrame, is_dose: bool) -> Iterator[pd.DataFrame]:
    """The dose, or each arm against the commonest."""
    if is_dose:
        yield sums.groupby(level=0).sum()
        return
    arms = sums.index.get_level_values(1)
    first, *others = sums.n.groupby(level=1).sum().sort_values(ascending=False).index
    for arm in others:
        pair, is_own = sums[arms.isin([first, arm])], arms[arms.isin([first, arm])] == arm
        pair = pair.assign(x=pair.w * is_own, xx=pair.w * is_own, xy=pair.y * is_own)
        yield pair.groupby(level=0).sum()


def _few_valued(table: Table, names: Sequence[str]) -> list[str]:
    """The first rows rule out most columns, which then need not be read."""
    try:
        batches = table.head(names)
    except DataError:  # A column that cannot be read is no stratum.
        apart = (_few_valued(table, [name]) for name in names if len(names) > 1)
        return [name for kept in apart for name in kept]
    return [
        name for name in names if all(_groups(batch[name], name) is not None for batch in batches)
    ]


def unused_columns(table: Table, roles: Roles) -> list[str]:
    """Those that a first scan is to tally."""
    if not table.has_names or roles.strata is not None or roles.propensity:
        return []
    counts, used = Counter(table.columns), set(roles.columns)
    names = [name for name, count in counts.items() if count == 1 and name not in used]
    names = [name for name in names if not (is_attached(name) or follows_an_offer(name))]
    names = [name for name in names if table.expand([name]) == [name]]
    is_worth_a_look = len(names) > _READ_UNSEEN or (names and not table.is_typed)
    return _few_valued(table, names) if is_worth_a_look else names


def _may_confound(cells: dict[tuple[str, str], Array], is_dose: bool) -> bool:
    """A quick look at Pearson's chi-square, which clears most columns."""
    counts = np.zeros([len(set(axis)) for axis in zip(*cells)])
    counts[tuple(pd.factorize(np.array(axis, object))[0] for axis in zip(*cells))] = [
        cell[0] for cell in cells.values()
    ]
    even = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return is_dose or bool(((counts - even) ** 2 / even).sum() > len(counts) + _CLEAR_GAP**2)


def require_no_hidden_strata(tallies: Tallies, is_dose: bool, rows_per_key: float) -> None:
    names = []
    for name, cells in sorted(tallies.items()):
        if not (cells and _may_confound(cells, is_dose)):
            continue
        sums = _by_period(pd.DataFrame(cells, _SUMS).T.sort_index())
        contrasts = () if sums is None else _contrasts(sums, is_dose)
        if any(_confounds(contrast, is_dose, rows_per_key) for contrast in contrasts):
            names.append(name)
    if names:
        what, strata = "doses" if is_dose else "arms' shares", names if names[1:] else names[0]
        raise DataError(
            f"The {what} differ widely with the unused {listing(names)}, and so does the "
            "outcome. If that was set before the treatment, as a wave or a store is, pass "
            f"strata={strata!r} (--strata {','.join(names)}). If it came after, pass "
            "strata=[] (--strata '')."
        )
