"""A noisy outcome borrows the pattern of a clear one's effect.

The two fits are stacked: what the borrower's baseline left is regressed on its own held-out effect
and on the lender's. The lender's multiple is an average over three priors, by their evidence: it is
0, it is the ratio of their average effects, or it is anything. The second needs no slope of its
own, so a few purchases can decide for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.effects import FittedEffects
from rattus_dist.ensemble.heteroscedasticity import ResidualVariance
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import FOLD_GROUPS, N_FOLDS, draw_groups, folds_of
from rattus_dist.models.ensemble import EnsembleModel, Loan
from rattus_dist.models.stages import EffectTerms
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.terms import Term

_MOST_LENDERS = 2
_OWN, _LENT, _RESIDUAL = range(3)


class _Terms(NamedTuple):
    chance: float
    weight: float
    variance: float
    kept: float
    """A factor on the borrower's own terms."""


def _summands(
    terms: EffectTerms,
    lender: EnsembleModel,
    treatment: Treatment,
    variance: ResidualVariance,
    block: Block,
) -> Summands:
    """By fold and group, the products of the two patterns and the residual with the patterns."""
    folds, inputs = folds_of(block.key, variance.fold_seed), block.values
    own = terms.deviations(effects := terms.values(inputs, folds), folds)
    lent = lender.deviations(inputs[: lender.binning.width], folds)
    patterns = [treatment.contribution(deviations, inputs) for deviations in (own, lent)]
    residual = block.outcome - treatment.contribution(effects - own, inputs)
    weights = block.weights / variance.by_row(block)
    cells = folds.astype(np.int64) * FOLD_GROUPS + draw_groups(
        block.key, variance.fold_seed, FOLD_GROUPS
    )
    yield (
        cells,
        [weights * pattern * other for pattern in patterns for other in (*patterns, residual)],
    )


def _slope(products: Array, squares: Array) -> tuple[float, float]:
    """And its variance, from sums by group."""
    slope = products.sum() / max(squares.sum(), 1e-300)
    return slope, ((products - slope * squares) ** 2).sum() / max(
        squares.sum() ** 2, 1e-300
    ) + 1e-300


def _terms_of(sums: Array, own_weight: float, ratio: float, ratio_variance: float) -> _Terms:
    """From (groups, patterns, patterns and the residual)."""
    slope, variance = _slope(sums[:, _LENT, _RESIDUAL], sums[:, _LENT, _LENT])
    means = np.array([0, ratio, 0])
    near = (tuning.SD_OF_A_PROPORTION * ratio) ** 2 + ratio_variance
    priors = np.array([0, near, max(4 * (ratio**2 + ratio_variance), slope**2 - variance)])
    surprises = (slope - means) ** 2 / (spreads := priors + variance) + np.log(spreads)
    chances = tuning.ODDS_OF_A_LOAN * np.exp((surprises.min() - surprises) / 2)
    chances /= chances.sum()
    means = means + priors / spreads * (slope - means)
    multiple = chances @ means
    doubt = chances @ (priors * variance / spreads + (means - multiple) ** 2)
    # The own terms already hold a part of the lender's pattern. The rest must hold up by itself.
    shared = sums[:, _OWN, _LENT].sum() / max(sums[:, _LENT, _LENT].sum(), 1e-300)
    apart = sums[:, _OWN] - shared * sums[:, _LENT]
    borne_out, noise = _slope(apart[:, _RESIDUAL], apart[:, _OWN] - shared * apart[:, _LENT])
    borne_out = np.clip(borne_out * borne_out**2 / (borne_out**2 + noise), 0, own_weight)
    kept = 1 - (1 - chances[0]) * (1 - borne_out / own_weight) if own_weight else 1.0
    figures = [1 - chances[0], multiple - kept * own_weight * shared, doubt, kept]
    return _Terms(*rounded(np.array(figures)).tolist())


def _ratio(model: EnsembleModel, lender: EnsembleModel) -> tuple[float, float]:
    """Of the average effects, each in its model's unit; and its variance."""
    (own, se), (lent, lent_se) = (
        np.array([fit.average.effect[0], fit.average.se[0]]) / fit.unit for fit in (model, lender)
    )
    size = max(lent @ lent + lent_se @ lent_se, 1e-300)
    ratio = own @ lent / size
    return ratio, (np.mean(se**2) + ratio**2 * np.mean(lent_se**2)) / size


def _loan(lender: EnsembleModel, terms: _Terms) -> tuple[Loan | None, float]:
    if terms.chance < tuning.LEAST_CHANCE_OF_A_LOAN:
        return None, 1.0
    return Loan(lender, terms.weight, terms.variance), terms.kept


def with_loan(
    model: EnsembleModel,
    effects: FittedEffects,
    others: Sequence[tuple[EnsembleModel, FittedEffects]],
) -> tuple[EnsembleModel, Sequence[Term]]:
    """One pass, if another outcome is clearer. Also gives the terms of any that lends."""
    least = max(tuning.LEAST_T2_TO_LEND, effects.stacking.t2)
    clearer = (other for other in others if other[1].stacking.t2 > least)
    if not (lenders := sorted(clearer, key=lambda other: -other[1].stacking.t2)[:_MOST_LENDERS]):
        return model, ()
    learner, own_weight = effects.learner, effects.stacking.weight
    of_own = learner.nuisances.treatment, learner.variance
    totals = [
        Totals((N_FOLDS, FOLD_GROUPS, 6), partial(_summands, effects.terms, lender, *of_own))
        for lender, _ in lenders
    ]
    by_lender = [
        sums.reshape(N_FOLDS, -1, 2, 3)
        for sums in summed(learner.rows.everything, totals, "Borrowing")
    ]

    def best(without: int | None) -> tuple[int, _Terms]:
        offers = [
            _terms_of(
                np.delete(sums, [] if without is None else without, 0).sum(axis=0),
                own_weight,
                *_ratio(model, lender),
            )
            for sums, (lender, _) in zip(by_lender, lenders)
        ]
        # A clearer lender is preferred, unless the next is far more probable.
        place = int(np.argmax([offer.chance / (1 + k / 4) for k, offer in enumerate(offers)]))
        return place, offers[place]

    by_fold = []
    for fold, of_fold in enumerate(model.fold_effects):
        place, terms = best(fold)
        loan, kept = _loan(lenders[place][0].stand_ins[fold], terms)
        by_fold.append(of_fold._replace(stacking_weight=kept * of_fold.stacking_weight, loan=loan))
    place, terms = best(None)
    lender, of_lender = lenders[place]
    loan, kept = _loan(replace(lender, fold_effects=()), terms)
    model = replace(
        model,
        loan=loan,
        stacking_weights=kept * model.stacking_weights,
        fold_effects=tuple(by_fold),
    )
    return model, of_lender.searched if loan else ()
