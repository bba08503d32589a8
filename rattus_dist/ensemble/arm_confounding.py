"""Confounding that the features record, but that an estimated propensity could not learn.

A doubly robust estimate's bias is the product of its two nuisances' errors.
"""

from dataclasses import replace

import numpy as np

from rattus_dist.ensemble.arm_nuisances import ArmNuisances
from rattus_dist.ensemble.missed_confounding import (
    level_mates,
    neighbours,
    shared_posterior,
    winsorised,
)
from rattus_dist.inference.aipw import CONTROL, TREATED
from rattus_dist.kernels.blocks import OfBlock
from rattus_dist.models.nuisances import Confounding, Propensity
from rattus_dist.reading.binning import Binning
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.target_encoding import LongCategory


def with_confounding(
    binning: Binning, nuisances: ArmNuisances, effects: OfBlock, seed: int
) -> Propensity | None:
    """The estimated propensity, and its bias. `effects` are held out, in the user's units."""
    sample, weighting, problem = nuisances.residuals.sample, nuisances.weighting, nuisances.problem
    if weighting is None or weighting.propensity is None:
        return nuisances.propensity
    sample = replace(sample, outcome=sample.outcome * nuisances.outcome.unit)
    sample_weight, chances = weighting.undone(sample)
    scores = nuisances.treatment.scores(sample, sample_weight, effects(sample))
    sample, residual = replace(sample, weight=sample_weight), winsorised(scores.residual)
    residual -= np.average(residual, weights=sample_weight)
    terms = [*problem.hints, *nuisances.fitted.terms]
    encoded = (encoding.category for encoding in nuisances.fitted.baseline.predictor.encodings)
    levels = (
        category.levels(sample.values) for category in encoded if isinstance(category, LongCategory)
    )
    pairings = [neighbours(binning, sample, problem.inputs, terms, seed)]
    pairings += [level_mates(level, sample, seed) for level in levels]
    by_arm = []
    for arm in range(1, len(chances)):
        weights = scores.towards(arm, chances, weighting.trimming).parts(arm)[0]
        shares = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
        # What a row's residual counts for in the effect, over what the row counts for.
        pull = (
            (shares[TREATED] - shares[CONTROL]) * sample_weight.sum() / sample_weight.clip(1e-300)
        )
        # Several pairings may see the same detail, so their sum could count it twice.
        posteriors = (shared_posterior(pairs, sample, pull, residual) for pairs in pairings)
        by_arm.append(max(posteriors, key=lambda posterior: abs(posterior[0])))
    return replace(weighting.propensity, confounding=Confounding(*rounded(np.array(by_arm).T)))
