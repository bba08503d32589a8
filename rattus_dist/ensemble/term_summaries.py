"""The few terms that account for most of the predicted effect, for people to read.

The fitted terms overlap, and many act through the baseline, which holds a part of the effect. So
the predictions are regressed on the effect's terms and the baseline's, the most telling first: the
stepwise selection of Efroymson (1960), "Multiple regression analysis".
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rattus_dist.ensemble.encoding import TREATMENT
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.ensemble.term_candidates import Bases, candidates_for
from rattus_dist.ensemble.term_forms import features_of, form_of, parts_of
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import FOLD_GROUPS, draw_groups, folds_of
from rattus_dist.kernels.products import Products
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.term_summary import BASELINE, TermSummary
from rattus_dist.regression.derived import with_derived
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.terms import Term

_MOST_ROWS, _MOST_TERMS, _LEAST_SHARE = 4096, 12, 0.01
# A term of the baseline or of a sum says less to a reader, so it must explain so many times more.
_PREFERENCE_FOR_FEATURES = 2.0


class _Chosen(NamedTuple):
    candidate: int
    arm: int
    """0 is for all."""
    share: float


class _Regression(NamedTuple):
    """Of effects with a variance of 1, on each candidate for all arms and for each alone."""

    gram: Array
    overlaps: Array
    """The Gram matrices of the candidates, and of the arms' patterns."""
    scores: Array

    def solved(self, chosen: Sequence[_Chosen]) -> tuple[Array, Array]:
        """The coefficients, and the inverse of their Gram matrix."""
        rows, arms = [one.candidate for one in chosen], [one.arm for one in chosen]
        inverse = np.linalg.inv(self.gram[np.ix_(rows, rows)] * self.overlaps[np.ix_(arms, arms)])
        return inverse @ self.scores[rows, arms], inverse


def _columns(candidates: Sequence[Bases], inputs: Array) -> Array:
    factors = [[(one.input, one.tables[0]) for one in bases] for bases in candidates]
    columns = Products.of(factors).columns(inputs)
    return columns - columns.mean(axis=1, keepdims=True)


def _forward(regression: _Regression, preferences: Array, least: float) -> list[_Chosen]:
    """`preferences` are by candidate and arm. None with 0 is chosen."""
    gram, overlaps, left = regression
    unexplained = variances = np.outer(gram.diagonal(), overlaps.diagonal())
    chosen, directions = list[_Chosen](), list[Array]()
    for _ in range(_MOST_TERMS):
        shares = np.where(unexplained > 1e-6 * variances, left**2 / unexplained.clip(1e-300), 0)
        merits = rounded(shares * preferences) * (shares >= least)
        if not merits.any():
            break
        at = divmod(int(merits.argmax()), len(overlaps))
        own = np.outer(gram[at[0]], overlaps[at[1]]) - sum(one * one[at] for one in directions)
        directions.append(own / np.sqrt(own[at]))
        chosen.append(_Chosen(*at, float(rounded(shares[at]))))
        left, unexplained = left - own * left[at] / own[at], unexplained - directions[-1] ** 2
    return chosen


def _stepwise(regression: _Regression, preferences: Array) -> list[_Chosen]:
    """A term that later ones have made needless is dropped again."""
    chosen = _forward(regression, preferences, _LEAST_SHARE)
    while chosen:
        coefficients, inverse = regression.solved(chosen)
        if (needed := coefficients**2 / inverse.diagonal()).min() >= _LEAST_SHARE / 2:
            break
        del chosen[int(rounded(needed).argmin())]
    is_kept = np.zeros(regression.scores.shape)
    for one in chosen:
        is_kept[one.candidate, one.arm] = 1
    return _forward(regression, preferences * is_kept, 0.0)


def _t2(learner: RLearner, model: EnsembleModel, terms: Sequence[Bases], patterns: Array) -> Array:
    """Of each, beside the others, from the sample's outcomes. The errors are the sandwich's."""
    sample, seed = learner.problem.rows.sample, learner.problem.fold_seed
    linear, folds = model.terms.effects, folds_of(sample.key, seed)
    columns = _columns(
        terms, with_derived(linear.derived, linear.first_derived, sample.values, folds)
    )
    basis = learner.nuisances.treatment.centred_basis[:, sample.values[TREATMENT]]
    design = np.vstack([columns * (patterns @ basis), basis])
    bread = np.linalg.pinv((weighted := design * sample.weights) @ design.T)
    coefficients = bread @ (weighted @ sample.outcome)
    groups, errors = (
        draw_groups(sample.key, seed, FOLD_GROUPS),
        sample.outcome - coefficients @ design,
    )
    moves = bread @ np.array([np.bincount(groups, one * errors) for one in weighted])
    return (coefficients**2 / (moves**2).sum(axis=1).clip(1e-300))[: len(terms)].clip(max=1e12)


def summarise_terms(
    model: EnsembleModel, learner: RLearner, terms: Sequence[Term]
) -> tuple[TermSummary, ...]:
    """`terms` are those that were searched for. The largest share is first."""
    codes = learner.rows.thinned(_MOST_ROWS).sample.values[: model.binning.width]
    inputs, effects = model.inputs_and_effects(np.ascontiguousarray(codes))
    if not np.ptp(effects, axis=1).any():
        return ()
    if not (
        candidates := candidates_for(model, terms, learner.nuisances.fitted.terms, inputs, effects)
    ):
        return (TermSummary("rest", 1.0),)
    effects, columns = effects - effects.mean(axis=1, keepdims=True), _columns(candidates, inputs)
    scale, n_effects = np.linalg.norm(effects), len(effects)
    patterns = np.vstack([np.ones(n_effects), np.eye(n_effects)])[: 1 + n_effects * (n_effects > 1)]
    made_of = ([features_of(model, one.input) for one in bases] for bases in candidates)
    are_plain = np.array(
        [all(len(one) == 1 and one != [BASELINE] for one in own) for own in made_of]
    )
    preferences = np.where(are_plain, _PREFERENCE_FOR_FEATURES, 1.0)
    regression = _Regression(
        columns @ columns.T, patterns @ patterns.T, columns @ (patterns @ effects).T
    )
    if not (
        chosen := _stepwise(
            regression._replace(scores=regression.scores / scale), preferences[:, None]
        )
    ):
        return (TermSummary("rest", 1.0),)
    bases = [candidates[one.candidate] for one in chosen]
    t2, groups = (
        _t2(learner, model, bases, patterns[[one.arm for one in chosen]]),
        defaultdict[object, list[int]](list),
    )
    for k, (one, own) in enumerate(zip(chosen, bases)):
        conditions, others = parts_of(model, own)
        groups[one.arm, frozenset(basis.key for basis in conditions), others].append(k)
    values = columns[[one.candidate for one in chosen]] * regression.solved(chosen)[0][:, None]
    found = [
        replace(
            form_of(model, bases[own[0]], inputs, values[own].sum(axis=0)),
            arm=chosen[own[0]].arm,
            share=sum(chosen[k].share for k in own),
            t2=float(rounded(t2[own].sum())),
        )
        for own in groups.values()
    ]
    rest = TermSummary("rest", max(1 - sum(one.share for one in found), 0.0))
    return (*sorted(found, key=lambda one: -one.share), rest)
