"""Whether the arms hold like rows, before and after weighting by the propensity."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.evaluation.judged import Judged, Reader
from rattus_dist.inference.balance import Groups, suspect
from rattus_dist.inference.totals import Terms, Totals, summed, weights_of
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array

N_BINS = 20


@dataclass(frozen=True)
class Overlap:
    balance: pd.DataFrame
    """By feature, worst first: the largest standardised difference `before` and `after`."""
    suspect: str | None
    """A feature that clearly predicts the arm, even after any weighting."""
    chances: Array | None
    """(arms, bins): the shares of each arm's rows, by their chance of any treatment."""


def _by_feature(read: Reader, block: Block) -> tuple[Array, ...]:
    weight = weights_of(block)
    return read.codes(block), block.arm.astype(np.int64), read.sizes(block), weight, weight**2


def _by_chance(read: Reader, block: Block) -> Terms:
    bins = ((1 - read.chances(block)[0]) * N_BINS).astype(int).clip(0, N_BINS - 1)
    yield block.arm.astype(np.int64) * N_BINS + bins, [read.sizes(block)]


def _largest_difference(sizes: Array, is_categorical: bool) -> float:
    """From (groups, arms). It is of each level, or of a number's rank and of its being missing."""
    groups = np.arange(len(sizes))
    values = np.eye(len(sizes)) if is_categorical else np.array([groups, groups == 0])
    shares = sizes / sizes.sum(axis=0)
    means = values @ shares
    spreads = np.sqrt((values**2 @ shares - means**2).mean(axis=1).clip(1e-12))
    return float((np.abs(means[:, 1:] - means[:, :1]).max(axis=1) / spreads).max())


def overlap_of(rows: Judged) -> Overlap:
    read, binning = rows.read, rows.models[0].binning
    totals = [Groups.of(binning).totals(read.n_arms, 3, partial(_by_feature, read))]
    if has_propensity := "chances" in read.places:
        totals.append(Totals((read.n_arms, N_BINS, 1), partial(_by_chance, read)))
    sums, *by_chance = summed(rows.blocks, totals, "Checking the balance")
    differences = [
        [_largest_difference(own[..., k], is_categorical) for k in (0, 1)]
        for own, is_categorical in zip(sums, binning.is_categorical)
    ]
    balance = pd.DataFrame(differences, list(binning.names), ["before", "after"])
    worst = suspect(sums[..., 1:], has_propensity, rows.profile.rows_per_key)
    return Overlap(
        balance.sort_values("before", ascending=False, kind="stable"),
        None if worst is None else binning.names[worst],
        by_chance[0][..., 0] / by_chance[0].sum(axis=1) if by_chance else None,
    )
