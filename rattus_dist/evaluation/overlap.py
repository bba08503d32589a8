"""Whether the arms hold like rows, before and after weighting by the propensity."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.balance import Groups, suspect
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.doses import thirds_of

N_BINS = 20


@dataclass(frozen=True)
class Overlap:
    balance: pd.DataFrame
    """By feature, worst first: the largest standardised difference `before` and `after`."""
    suspect: str | None
    """A feature that clearly predicts the arm, even after any weighting. Logged chances are known
    to be right, however few of their rare draws came up."""
    propensities: Array | None
    """(arms, bins): the shares of each arm's rows, by their propensity for any treatment."""


def _by_feature(fields: Fields, block: Block) -> tuple[Array, ...]:
    weight = block.weights
    return (
        fields.codes(block),
        block.arm.astype(np.int64),
        fields.sample_weights(block),
        weight,
        weight**2,
    )


def _by_propensity(fields: Fields, block: Block) -> Summands:
    bins = ((1 - fields.propensities(block)[0]) * N_BINS).astype(int).clip(0, N_BINS - 1)
    yield block.arm.astype(np.int64) * N_BINS + bins, [fields.sample_weights(block)]


def _largest_difference(weights: Array, is_categorical: bool) -> float:
    """From (groups, arms). It is of each level, or of a number's rank and of its being missing."""
    groups = np.arange(len(weights))
    values = np.eye(len(weights)) if is_categorical else np.array([groups, groups == 0])
    shares = weights / weights.sum(axis=0)
    means = values @ shares
    spreads = np.sqrt((values**2 @ shares - means**2).mean(axis=1).clip(1e-12))
    return float((np.abs(means[:, 1:] - means[:, :1]).max(axis=1) / spreads).max())


def overlap_of(rows: EvaluationRows) -> Overlap:
    fields, binning = rows.fields, rows.models[0].binning
    totals = [Groups.from_binning(binning).totals(fields.n_arms, 3, partial(_by_feature, fields))]
    if has_propensity := fields.has_propensity:
        totals.append(Totals((fields.n_arms, N_BINS, 1), partial(_by_propensity, fields)))
    sums, *by_propensity = summed(rows.blocks, totals, "Checking the balance")
    if rows.profile.roles.is_dose:
        thirds = thirds_of(sums[0, ..., 0].sum(axis=0))
        sums = np.add.reduceat(sums, np.unique(thirds, return_index=True)[1], axis=2)
    differences = [
        [_largest_difference(of_feature[..., k], is_categorical) for k in (0, 1)]
        for of_feature, is_categorical in zip(sums, binning.is_categorical)
    ]
    balance = pd.DataFrame(differences, list(binning.names), ["before", "after"])
    worst = suspect(sums[..., 1:], has_propensity, rows.profile.rows_per_key)
    return Overlap(
        balance.sort_values("before", ascending=False, kind="stable"),
        None if worst is None or rows.profile.roles.logged else binning.names[worst],
        by_propensity[0][..., 0] / by_propensity[0].sum(axis=1) if by_propensity else None,
    )
