"""The few terms that account for most of the predicted effect, for people to read.

The fitted terms overlap, and many act through the baseline, which holds a part of the effect. So
the predictions are regressed on the effect's terms and the baseline's, the most telling first.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.ensemble.term_candidates import Bases, candidates_for
from rattus_dist.ensemble.term_forms import all_inputs, features_of, form_of, parts_of
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import FOLD_GROUPS, draw_groups, folds_of
from rattus_dist.kernels.products import Products
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.term_summary import BASELINE, TermSummary
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.stepwise import LEAST_SHARE, Chosen, Stepwise
from rattus_dist.regression.terms import Term

_MOST_ROWS = 4096
# A term of the baseline or of a sum says less to a reader, so it must explain so many times more.
_PREFERENCE_FOR_FEATURES = 2.0


def _columns(candidates: Sequence[Bases], inputs: Array) -> Array:
    factors = [[(basis.input, basis.tables[0]) for basis in bases] for bases in candidates]
    columns = Products.from_factors(factors).columns(inputs)
    return columns - columns.mean(axis=1, keepdims=True)


def _plainest(model: EnsembleModel, candidates: Sequence[Bases], search: Stepwise) -> list[Chosen]:
    """Two effects that add up can pass for a segment, so single features get a try of their own."""
    made_of = [[features_of(model, basis.input) for basis in bases] for bases in candidates]
    are_plain = [
        all(len(features) == 1 and features != [BASELINE] for features in by_basis)
        for by_basis in made_of
    ]
    preferences = np.where(are_plain, _PREFERENCE_FOR_FEATURES, 1.0)
    sizes = np.array(list(map(len, made_of)))
    return max(
        (search.chosen(preferences * factor) for factor in (np.where(sizes > 1, 0.3, 1), 1)),
        key=lambda chosen: sum(
            choice.share * preferences[choice.column] / _PREFERENCE_FOR_FEATURES
            - LEAST_SHARE * (1 + sizes[choice.column])
            for choice in chosen
        ),
    )


def _t2(learner: RLearner, model: EnsembleModel, terms: Sequence[Bases], patterns: Array) -> Array:
    """Of each, beside the others, from the sample's outcomes. The errors are the sandwich's."""
    sample, seed = learner.problem.rows.sample, learner.problem.fold_seed
    columns = _columns(terms, all_inputs(model, sample.values, folds_of(sample.key, seed)))
    basis = learner.nuisances.treatment.centred(sample.values)
    design = np.vstack([columns * (patterns @ basis), basis])
    bread = np.linalg.pinv((weighted := design * sample.weights) @ design.T)
    coefficients = bread @ (weighted @ sample.outcome)
    errors = sample.outcome - coefficients @ design
    groups = draw_groups(sample.key, seed, FOLD_GROUPS)
    moves = bread @ np.array([np.bincount(groups, column * errors) for column in weighted])
    return (coefficients**2 / (moves**2).sum(axis=1).clip(1e-300))[: len(terms)].clip(max=1e12)


def summarise_terms(
    model: EnsembleModel, learner: RLearner, terms: Sequence[Term]
) -> tuple[TermSummary, ...]:
    """`terms` are those that were searched for. The largest share is first."""
    codes = learner.rows.thinned(_MOST_ROWS).sample.values[: model.binning.width]
    inputs, effects = model.inputs_and_effects(np.ascontiguousarray(codes))
    if not np.ptp(effects, axis=1).any():
        return ()
    inputs, n_effects = all_inputs(model, inputs, -1), len(effects)
    candidates = candidates_for(model, terms, learner.nuisances.fitted.terms, inputs, effects)
    columns = _columns(candidates, inputs)
    # The first is for all arms, so each other one's position is its arm's.
    patterns = np.vstack([np.ones(n_effects), np.eye(n_effects)])[: 1 + n_effects * (n_effects > 1)]
    search = Stepwise.from_columns(columns, patterns, effects - effects.mean(axis=1, keepdims=True))
    if not (chosen := _plainest(model, candidates, search)):
        return (TermSummary("rest", 1.0),)
    bases = [candidates[choice.column] for choice in chosen]
    t2 = _t2(learner, model, bases, patterns[[choice.pattern for choice in chosen]])
    values = columns[[choice.column for choice in chosen]] * search.solved(chosen)[0][:, None]
    groups = defaultdict[object, list[int]](list)
    for k, (choice, term_bases) in enumerate(zip(chosen, bases)):
        conditions, others = parts_of(model, term_bases)
        groups[choice.pattern, frozenset(basis.key for basis in conditions), others].append(k)
    summaries = [
        replace(
            form_of(model, bases[group[0]], inputs, values[group].sum(axis=0)),
            arm=chosen[group[0]].pattern,
            share=sum(chosen[k].share for k in group),
            t2=float(rounded(t2[group].sum())),
        )
        for group in groups.values()
    ]
    rest = TermSummary("rest", max(1 - sum(summary.share for summary in summaries), 0.0))
    return (*sorted(summaries, key=lambda summary: -summary.share), rest)
