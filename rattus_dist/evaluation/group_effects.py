"""Group average treatment effects: measured from the outcomes, so free of a model's smoothing.

Chernozhukov, Demirer, Duflo and Fernandez-Val (2018), "Generic machine learning inference on
heterogeneous treatment effects in randomized experiments".

Lift is that effect over the mean under control. The effect on compliers is that effect over the
take-up: Imbens and Angrist (1994), "Identification and estimation of local average treatment
effects".
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from rattus_dist.errors import listing, warn
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.groups import Grouping
from rattus_dist.evaluation.half_samples import (
    N_GROUPS,
    Uncertainty,
    count_groups,
    groups_of,
    replicates,
)
from rattus_dist.evaluation.rare_events import N_TALLIES, Events
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.aipw import CONTROL, N_PARTS, PREDICTED, TREATED, effect_of, means_of
from rattus_dist.inference.balance import suspect
from rattus_dist.inference.ratios import ratio_of
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array

Measure = Literal["effect", "lift", "complier"]
_N_FACTS = 4
_NO_ARM = "have no rows in the arm, or none in control, that can be compared. So they get NaN"
_NO_SPREAD = "have one row or cluster in an arm, which shows no spread. So they get no interval"
_NO_BASE = "have no outcome above 0 under control to take a percentage of. So they get NaN"
_NO_TAKE_UP = "have the same take-up as in control, so the offer moved no one. They get NaN"
_WEAK = "may have a {} of 0. So their interval has no end, and `se` means little"
_UNEVEN = (
    "have unequal shares in these groups. If a group was decided after the treatment, as by "
    "opening an e-mail, its effect is biased: use metrics.complier_effect"
)
_DEFIED = "took it up less than control did. Check that `received` is 1 for those who took it"


@dataclass(frozen=True)
class _Sums:
    """What is summed for one arm."""

    fields: Fields
    grouping: Grouping
    measure: Measure
    events: Events
    centre: float
    arm: int

    def totals(self) -> list[Totals]:
        n_cells, n_values = len(self.grouping.labels), 2 + (self.measure != "effect")
        return [
            Totals((N_GROUPS, n_cells, n_values * N_PARTS), self._by_half),
            Totals((n_cells, _N_FACTS + 2 * N_TALLIES), self._facts),
        ]

    def _by_half(self, block: Block) -> Summands:
        """The AIPW scores, and then the same parts of any denominator."""
        of_table = self.fields.aipw(block)
        scores = self.fields.towards(of_table, self.arm, block)[0]
        summands, nothing = [scores.summands(self.arm)], np.zeros(len(block))
        if self.measure == "lift":
            at_control = of_table.at_control(self.fields.outcomes(block) + self.centre)
            summands.append(summands[0][:N_PARTS] * [-scores.residual, nothing, at_control])
        elif self.measure == "complier":
            (received,) = self.fields.part("received", block)
            summands.append(summands[0][:N_PARTS] * [received, received, nothing])
        cells = groups_of(block.key) * len(self.grouping.labels)
        yield cells + self.grouping.group_of(block, self.arm), np.vstack(summands)

    def _facts(self, block: Block) -> Summands:
        scores, is_inside = self.fields.towards(self.fields.aipw(block), self.arm, block)
        predicted = self.grouping.scores_of(block)[self.arm - 1]
        of_scores = scores.sample_weight * [~np.isnan(predicted), np.nan_to_num(predicted)]
        tallies = [
            self.events.tallies(block, weights) for weights in scores.parts(self.arm)[0][:PREDICTED]
        ]
        facts = np.vstack([is_inside, ~is_inside, of_scores, *tallies])
        yield self.grouping.group_of(block, self.arm), facts


def group_effects(
    rows: EvaluationRows, grouping: Grouping, measure: Measure, alpha: float
) -> pd.DataFrame:
    events, arms = Events.from_profile(rows.profile), rows.arms.values[1:]
    sums = partial(_Sums, rows.fields, grouping, measure, events, rows.profile.outcome.centre)
    totals = [total for arm in range(1, len(arms) + 1) for total in sums(arm).totals()]
    results = summed(rows.blocks, totals, "Measuring the groups")
    rows_per_key = rows.profile.rows_per_key
    by_place, reasons = {}, defaultdict[str, list[Any]](list)
    for arm, by_half, facts in zip(arms, results[::2], results[1::2]):
        tallies = facts[:, _N_FACTS:].reshape(len(facts), 2, N_TALLIES)
        hidden = events.hidden_variance(tallies, tallies.sum(axis=(0, 1)))
        hidden[:, TREATED] += rows.fields.shared_errors[1 + arms.index(arm)] ** 2
        rows.warn_if_trimmed(arm, int(facts[:, 1].sum()))
        if suspect(tallies[None, ..., -2:], rows.fields.has_propensity, rows_per_key) is not None:
            reasons[_UNEVEN].append(arm)
        for cell in np.flatnonzero(facts[:, 0] + facts[:, 1]).tolist():
            has_base = (
                events.commonest + rows.profile.outcome.centre != 0 or tallies[cell, CONTROL, 1]
            )
            line, reason = _line(by_half[:, cell], facts[cell], hidden[cell], measure, alpha)
            if measure == "lift" and not has_base and reason != _NO_ARM:
                line, reason = dict.fromkeys(line, np.nan) | {"rows": line["rows"]}, _NO_BASE
            if measure == "lift" and rows.is_other_outcome:
                line["predicted"] = np.nan
            key = (*grouping.labels[cell], arm)
            by_place[cell, arms.index(arm)] = key, line
            reasons[reason].append(key if len(key) > 1 else arm)
    for reason, affected in reasons.items():
        noun = "groups" if grouping.names and reason != _UNEVEN else "arms"
        if reason:
            warn(f"The {noun} {listing(affected, 5)} {reason}.")
    keys, lines = zip(*(by_place[place] for place in sorted(by_place)))
    levels = [pd.Index(level, tupleize_cols=False) for level in zip(*keys)]
    index = pd.MultiIndex.from_arrays(levels, names=[*grouping.names, "arm"])
    return pd.DataFrame(list(lines), index if grouping.names else index.get_level_values(0))


@np.errstate(all="ignore")
def _line(
    by_half: Array, facts: Array, hidden: Array, measure: Measure, alpha: float
) -> tuple[dict[str, Any], str]:
    """A group's figures, and the reason for any that are lacking."""
    weights, *values = np.split(replicates(by_half), by_half.shape[1] // N_PARTS, axis=1)
    replicated = np.column_stack(
        [effect_of(means_of(np.hstack([weights, sums]))) for sums in values]
    )
    uncertainty = Uncertainty(alpha, count_groups(by_half[:, :PREDICTED] > 0))
    covariance, predicted = uncertainty.covariance(replicated), facts[3] / facts[2]
    covariance[0, 0] += hidden.sum()
    if measure == "effect":  # A ratio to exactly 1.
        pair, covariance = np.append(replicated[0], 1.0), np.pad(covariance, (0, 1))
    elif measure == "lift":  # One more event in control would move both.
        covariance += hidden[CONTROL] * np.array([[0, -1], [-1, 1]])
        pair, covariance = replicated[0] * [1, 0.01], covariance * [[1, 0.01], [0.01, 1e-4]]
        pair[1] = pair[1] if pair[1] > 0 else np.nan
    else:
        pair = replicated[0]
    ratio = ratio_of(pair, covariance, uncertainty.critical)
    beside_effect = (
        {"take_up": pair[1]} if measure == "complier" else {"predicted": predicted / pair[1]}
    )
    line = {"rows": int(facts[0]), **beside_effect, "effect": ratio.pop("value"), **ratio}
    return line, _reason(line, pair, measure)


def _reason(line: dict[str, Any], pair: Array, measure: Measure) -> str:
    if np.isnan(pair[0]):
        return _NO_ARM
    if np.isnan(line["effect"]):
        return _NO_BASE if measure == "lift" else _NO_TAKE_UP
    if np.isnan(line["se"]):
        return _NO_SPREAD
    if np.isinf([line["lower"], line["upper"]]).any():
        return _WEAK.format("mean under control" if measure == "lift" else "take-up")
    return _DEFIED if pair[1] < 0 else ""
