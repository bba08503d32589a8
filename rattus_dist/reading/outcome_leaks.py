"""Features that all but determine the outcome, as one that was recorded after it would."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rattus_dist.errors import DataError, listing
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.sample import Sample

# For each of the two kinds of row. With fewer than the least, chance could separate them.
SAMPLED, _LEAST_ROWS, _LEAST_LEVEL_ROWS = 1024, 30, 10
# The shares of both kinds that a feature misjudges, added. A known risk factor leaves far more.
_CERTAIN, _SUSPECT = 0.01, 0.1
_LEAST_RANK_CORRELATION, _LEAST_AMOUNTS = 0.999, 100
# Of the rows without the event: how many a feature must rule out to count as a step towards it.
_LEAST_RULED_OUT = 0.5
# With fewer zeros, telling them from the amounts explains under half of the ranks' variance.
_LEAST_ZEROS = 0.2


class Findings(NamedTuple):
    """Names of features."""

    certain: list[str]
    suspect: list[str]
    necessary: list[str]
    """Without which the outcome does not occur, as a visit is for a purchase."""


class OutcomeSample:
    """Rows whose outcome is 0 and as many others, since either kind can be rare."""

    def __init__(self) -> None:
        self.samples = [Sample(SAMPLED), Sample(SAMPLED)]

    def add(self, rows: Rows, features_at: Callable[[Array], list[Array]]) -> None:
        is_zero, last = rows.observed == 0, (rows.treatment.words(), rows.observed)
        for sample, members in zip(self.samples, map(np.flatnonzero, (is_zero, ~is_zero))):
            sample.add(
                rows.digest[members],
                lambda at, members=members: [  # type: ignore[misc]
                    *features_at(members[at]),
                    *(column[members[at]] for column in last),
                ],
            )

    def columns(self) -> tuple[list[Array], Array, Array, Array]:
        """The features, a hash of the arm, the outcome, and how many such rows there are."""
        filled = [sample for sample in self.samples if len(sample.hashes)]
        *features, arms, outcome = map(np.concatenate, zip(*(sample.columns for sample in filled)))
        return features, arms, outcome, np.concatenate([sample.counts for sample in filled])

    def findings(self, names: Sequence[str], share_of_zeros: float) -> Findings:
        features, _, outcome, counts = self.columns()
        findings, amounts = Findings([], [], []), np.unique(outcome)
        events = outcome != (amounts[0] if len(amounts) == 2 else 0)
        by_kind = np.array([counts * ~events, counts * events], float)
        is_event = len(amounts) == 2 or share_of_zeros >= _LEAST_ZEROS
        has_both = is_event and by_kind.sum(axis=1).min() >= _LEAST_ROWS
        for name, values in zip(names, features):
            missed, ruled_out = _separation(values, by_kind) if has_both else (1.0, 0.0)
            alike = _rank_correlation(values, outcome) if len(amounts) >= _LEAST_AMOUNTS else 0.0
            if missed <= _CERTAIN or alike > 1 - 1e-12:
                findings.certain.append(name)
            elif missed <= _SUSPECT or alike >= _LEAST_RANK_CORRELATION:
                findings.suspect.append(name)
            elif ruled_out >= _LEAST_RULED_OUT:
                findings.necessary.append(name)
        return findings


def _groups(values: Array, by_kind: Array) -> Array:
    """Common levels and the rest; or numbers about the commonest one and the most telling cut."""
    levels = pd.factorize(values, sort=values.dtype != object)[0] + 1
    totals = np.array([np.bincount(levels, counts) for counts in by_kind])
    if values.dtype == object:
        is_rare = (totals.sum(axis=0) < _LEAST_LEVEL_ROWS)[levels] & (levels > 0)
        return np.where(is_rare, totals.shape[1], levels)
    gaps = np.subtract(*(totals / totals.sum(axis=1, keepdims=True)))
    commonest, cut = totals.sum(axis=0).argmax(), np.abs(np.cumsum([0, *gaps[1:]])).argmax()
    return np.searchsorted(np.sort([0, commonest - 1, commonest, cut]), levels)


def _separation(values: Array, by_kind: Array) -> tuple[float, float]:
    """The shares misjudged, and that of the rows without the event in groups that never have it."""
    groups = _groups(values, by_kind)
    without, with_event = (np.bincount(groups, counts) / counts.sum() for counts in by_kind)
    return np.minimum(without, with_event).sum(), without[with_event == 0].sum()


def _rank_correlation(values: Array, outcome: Array) -> float:
    if values.dtype == object or np.isnan(values).mean() > _SUSPECT:
        return 0.0
    ranks = pd.DataFrame({"feature": values, "outcome": outcome}).dropna().rank().to_numpy().T
    return abs(np.corrcoef(ranks)[0, 1]) if ranks.std(axis=1).all() else 0.0


def require_known_before(findings: Findings) -> None:
    """Where no one chose the features, no one has said when they were recorded."""
    if names := [*findings.certain, *findings.suspect]:
        raise DataError(
            f"The column {listing(names)} all but determines the outcome. List the features: "
            "without it if it was recorded after the treatment, as it then hides the effect, and "
            "with it if before."
        )


def cautions(findings: Findings, estimates_propensity: bool) -> Iterator[str]:
    for name in [*findings.certain, *findings.suspect]:
        yield (
            f"The feature {name!r} all but determines the outcome. If it was recorded after the "
            "treatment, leave it out: it hides the effect."
        )
    for name in findings.necessary * estimates_propensity:
        yield (
            f"The outcome occurs only with some values of {name!r}. If that was recorded after the "
            "treatment, leave it out: weighting by a propensity then removes part of the effect."
        )
