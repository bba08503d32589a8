"""The best linear projection of the effect: a regression of the AIPW scores on features.

Semenova and Chernozhukov (2021), "Debiased machine learning of conditional average treatment
effects and other causal functions". The errors are the sandwich's, by row or by cluster.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.errors import DataError, listing, warn
from rattus_dist.evaluation.design import Design
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.rare_events import N_TALLIES, Events
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.aipw import (
    CONTROL,
    N_PARTS,
    PREDICTED,
    TREATED,
    effect_of,
    weighted_scores,
)
from rattus_dist.inference.estimation import critical_value
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, Stream, draw_groups, seeds

_LEAST_EIGENVALUE, _MOST_TIED = 1e-11, 1e-4
# In standard errors. By chance, a fit within each arm differs from the scores' fit by under 1.
_MOST_DISAGREEMENT = 4.0
_TIED = "are constant, or follow from each other"
_NO_ARM = "rest on rows that have none like them in control, or none in the arm"
_UNEVEN = "have arms in other shares than the propensity says; effect_by allows for that"


@dataclass(frozen=True)
class _Equations:
    """For one arm. Each part of the scores has its own."""

    fields: Fields
    events: Events
    arm: int
    sums: Array
    """(parts, terms + 1 + tallies, terms): each term times the terms, the values and tallies."""
    is_clustered: bool

    @property
    def width(self) -> int:
        return self.sums.shape[2]

    @property
    def grams(self) -> Array:
        return self.sums[:, : self.width]

    @property
    def moments(self) -> Array:
        return self.sums[:, self.width]

    def _parts(self, block: Block) -> tuple[Array, Array, Array, Array]:
        scores, is_inside = self.fields.towards(self.fields.aipw(block), self.arm, block)
        design = np.vstack([np.ones(len(block)), self.fields.part("terms", block)])
        return design, *scores.parts(self.arm), is_inside

    def summands(self, block: Block) -> Summands:
        design, weights, values, is_inside = self._parts(block)
        ipw, of_arm = weights[:PREDICTED].sum(axis=0), np.where(block.arm, TREATED, CONTROL)
        height, tallies = self.sums.shape[1], self.events.tallies(block, ipw)
        for k, column in enumerate([*(ipw * design), ipw * values[CONTROL], *tallies]):
            yield np.where(ipw > 0, of_arm * height + k, -1), design * column
        weighted = weights[PREDICTED] * [*design, values[PREDICTED]]
        for k, column in enumerate([*weighted, is_inside]):
            yield PREDICTED * height + k, design * column

    @property
    def n_rows(self) -> int:
        return int(self.sums[PREDICTED, self.width + 1, 0])

    def _scores(self, weights: Array, weighted: Array) -> Array:
        totals = self.grams[:, 0, 0]
        return weighted_scores(weights, weighted, totals, (self.moments[:, 0] / totals)[:PREDICTED])

    @property
    def coefficients(self) -> Array:
        return _inverse(self.grams[PREDICTED])[0] @ self._scores(self.grams[:, 0], self.moments)

    def spread(self) -> Totals:
        height = CLUSTER_GROUPS if self.is_clustered else self.width
        return Totals((height, self.width), partial(self._influences, self.coefficients))

    def _influences(self, coefficients: Array, block: Block) -> Summands:
        design, weights, values, _ = self._parts(block)
        fitted = sum(column * coefficient for column, coefficient in zip(design, coefficients))
        influences = (
            self._scores(weights, weights * values) - fitted * weights[PREDICTED]
        ) * design
        if self.is_clustered:
            yield draw_groups(block.key, seeds(0, Stream.GROUPS)[0], CLUSTER_GROUPS), influences
        else:
            yield from ((k, influences * influence) for k, influence in enumerate(influences))

    def meat(self, spread: Array) -> tuple[Array, float]:
        """The middle of the sandwich, scaled for few rows or clusters, and its df."""
        n_rows, rank = self.n_rows, self.width - _inverse(self.grams[PREDICTED])[1].shape[1]
        n_units = int(spread.any(axis=1).sum()) if self.is_clustered else n_rows
        if n_units <= rank:
            return np.full((self.width, self.width), np.nan), 1
        if not self.is_clustered:
            return spread * n_rows / (n_rows - rank), n_rows - rank
        factor = n_units / (n_units - 1) * (n_rows - 1) / (n_rows - rank)
        return np.einsum("gj,gk->jk", spread, spread) * factor, n_units - 1

    def hidden_variances(self, levels: Array) -> Array:
        tallies = self.sums[:PREDICTED, self.width + 1 :]
        by_level = np.einsum("ljk,ptk->lpjt", levels, tallies)
        variances = self.events.hidden_variance(by_level, tallies[..., 0].sum(axis=0))
        return np.where(by_level[..., 0] > 0, variances, 0).sum(axis=(0, 1))


def _inverse(gram: Array) -> tuple[Array, Array]:
    """A generalised one, and as columns the directions in which the rows tell nothing."""
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), gram[0, 0] or 1))
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    is_known = values >= _LEAST_EIGENVALUE
    known = vectors[:, is_known] / scales[:, None]
    blind = np.where(np.abs(vectors) > _MOST_TIED, vectors, 0)[:, ~is_known] / scales[:, None]
    return (known / values[is_known]) @ known.T, blind


def _are_unknown(shift: Array, gram: Array) -> Array:
    blind = _inverse(gram)[1]
    return (np.abs(shift @ blind) > _MOST_TIED * (np.abs(shift) @ np.abs(blind))).sum(axis=1) > 0


def projection(rows: EvaluationRows, design: Design, alpha: float) -> pd.DataFrame:
    width, arms = len(design.names), rows.arms.values[1:]
    shape, is_clustered = (N_PARTS, width + 1 + N_TALLIES, width), rows.profile.roles.is_clustered
    empty = [
        _Equations(
            rows.fields, Events.from_profile(rows.profile), arm, np.zeros(shape), is_clustered
        )
        for arm in range(1, len(arms) + 1)
    ]
    sums = summed(
        rows.blocks, [Totals(shape, equations.summands) for equations in empty], "Projecting"
    )
    by_arm = [replace(equations, sums=of_arm) for equations, of_arm in zip(empty, sums)]
    for arm, equations in zip(arms, by_arm):
        rows.warn_if_trimmed(arm, rows.profile.n_rows - equations.n_rows)
        if not equations.grams[:, 0, 0].all():
            raise DataError(f"No rows of {arm!r} can be compared with any in control.")
    spreads = summed(rows.blocks, [equations.spread() for equations in by_arm], "Projecting")
    estimates = [
        _estimates(arm, equations, spread if rows.n_groups else spread * np.nan, design, alpha)
        for arm, equations, spread in zip(arms, by_arm, spreads)
    ]
    index = pd.MultiIndex.from_product([design.names, arms], names=["term", "arm"])
    return pd.DataFrame(
        np.hstack(estimates).reshape(-1, 4), index, ["value", "se", "lower", "upper"]
    )


def _estimates(
    arm: Any, equations: _Equations, spread: Array, design: Design, alpha: float
) -> Array:
    shift, (meat, df) = design.shift(equations.grams[PREDICTED, 0]), equations.meat(spread)
    inverses = [_inverse(gram)[0] for gram in equations.grams]
    value, bread = shift @ equations.coefficients, shift @ inverses[PREDICTED]
    variance = np.einsum("ij,jk,ik->i", bread, meat, bread).clip(0)
    variance += (
        equations.fields.shared_errors[equations.arm] * bread @ equations.grams[PREDICTED, 0]
    ) ** 2
    se = np.sqrt(variance + equations.hidden_variances(design.levels))
    within_arms = shift @ effect_of(np.einsum("pjk,pk->jp", inverses, equations.moments))
    *in_an_arm, is_tied = (_are_unknown(shift, gram) for gram in equations.grams)
    is_uneven = np.abs(value - within_arms) > _MOST_DISAGREEMENT * se + 1e-6 * np.abs(value).max()
    is_empty = equations.grams[PREDICTED].diagonal() == 0
    is_trimmed = is_empty & design.levels[0].any(axis=1)
    reasons = np.select(
        [is_tied & ~is_trimmed, np.any(in_an_arm, axis=0), is_uneven], [_TIED, _NO_ARM, _UNEVEN], ""
    )
    for reason in filter(None, dict.fromkeys(reasons.tolist())):
        names = [name for name, why in zip(design.names, reasons) if why == reason]
        warn(f"The terms {listing(names)} are NaN for {arm!r}, as they {reason}.")
    if np.isnan(meat).all():
        warn(f"The terms have no interval for {arm!r}: there are too few rows or clusters.")
    margin = critical_value(alpha, df) * se
    estimates = np.column_stack([value, se, value - margin, value + margin])
    return np.where((reasons[:, None] == "") & shift.any(axis=1, keepdims=True), estimates, np.nan)
