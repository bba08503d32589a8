"""Warnings for confounding that the features record, but that the nuisances could not learn.

A doubly robust estimate's bias is the product of its two nuisances' errors.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from rattus_dist.ensemble.missed_confounding import neighbours, shared_covariance, winsorised
from rattus_dist.ensemble.nuisances import ArmNuisances
from rattus_dist.errors import warn
from rattus_dist.inference import links
from rattus_dist.inference.aipw import CONTROL, TREATED
from rattus_dist.kernels.blocks import OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.levels import OTHER
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.target_encoding import LongCategory

# The share of fits that may warn of missed detail by chance. See `accuracy.confounding`.
_FALSE_ALARMS = 0.002


def check_confounding(model: Model, nuisances: ArmNuisances, effects: OfBlock, seed: int) -> None:
    """For an estimated propensity. `effects` are held out, and in the user's units."""
    found = _in_levels(model, nuisances.sample.values)
    for message in found or _in_detail(model, nuisances, effects, seed):
        warn(message)


def _unknown(linear: CrossFitted, codes: Array) -> dict[int, Array]:
    """By long category, each row's posterior variance over the prior's standard deviation."""
    return {
        one.category.feature: one.variance_of(codes) / np.sqrt(one.variances[OTHER])
        for one in linear.encodings
        if isinstance(one.category, LongCategory)
    }


def _in_levels(model: Model, codes: Array) -> list[str]:
    assert model.propensity is not None and model.baseline is not None
    baseline, found = model.baseline, []
    slope = links.derivative(baseline.link, baseline.values(codes) / baseline.unit)
    for j, of_outcome in _unknown(baseline.predictor, codes).items():
        of_arms = (_unknown(one, codes).get(j, 0.0) for one in model.propensity.log_odds)
        bias = abs(baseline.unit) * max(np.mean(one * of_outcome * slope) for one in of_arms)
        if bias > np.nanmin(model.average.se):
            found.append(
                f"Column {model.binning.names[j]!r} bears on both the treatment and the outcome, "
                "but its levels have too few rows to be fully adjusted for. The effects may be off "
                f"by about {bias:.2g}, which no interval allows for. Pass the true propensity, or "
                "add features that describe the levels."
            )
    return found


def _biases(model: Model, nuisances: ArmNuisances, effects: OfBlock, seed: int) -> Array:
    """(treated arms, 2): the bias of each average effect, and its standard error."""
    sample, weighting, problem = nuisances.residuals.sample, nuisances.weighting, nuisances.problem
    assert weighting is not None
    sample = replace(sample, outcome=sample.outcome * nuisances.outcome.unit)
    own, chances = weighting.undone(sample)
    scores = nuisances.treatment.scores(sample, own, effects(sample))
    sample, residual = replace(sample, weight=own), winsorised(scores.residual)
    residual -= np.average(residual, weights=own)
    terms = [*problem.hints, *nuisances.fitted.terms]
    pairs = neighbours(model.binning, sample, problem.inputs, terms, seed)
    found = []
    for arm in range(1, len(model.arms)):
        weights = scores.towards(arm, chances, weighting.trimming).parts(arm)[0]
        shares = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
        # What a row's residual counts for in the effect, over what the row counts for.
        pull = (shares[TREATED] - shares[CONTROL]) * own.sum() / own.clip(1e-300)
        found.append(shared_covariance(pairs, sample, pull, residual))
    return np.array(found)


def _in_detail(model: Model, nuisances: ArmNuisances, effects: OfBlock, seed: int) -> list[str]:
    biases, errors = _biases(model, nuisances, effects, seed).T
    z = -special.ndtri(_FALSE_ALARMS / 2 / len(biases))
    is_clear = np.abs(biases) > np.maximum(z * errors, model.average.se[0])
    if not is_clear.any():
        return []
    worst = int(np.argmax(np.abs(biases) * is_clear))
    return [
        "The features hold detail that bears on both the treatment and the outcome, but is too "
        f"fine to be fully adjusted for. The effect of {model.arms.values[worst + 1]!r} is likely "
        f"too {'high' if biases[worst] > 0 else 'low'}, perhaps by {abs(biases[worst]):.2g}, which "
        "no interval allows for. Pass the true propensity, or add the score that chose the arms as "
        "a feature."
    ]
