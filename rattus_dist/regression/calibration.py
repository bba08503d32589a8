"""Logistic calibration (Platt scaling): a fit to held-out log odds undoes their shrinkage.

Platt (1999), "Probabilistic outputs for support vector machines".
"""

from dataclasses import replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.draws import folds_of
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.problem import rounded

_NEWTON_STEPS = 5


def calibrated(log_odds: CrossFitted, sample: Block, fold_seed: np.uint64) -> CrossFitted:
    """Its first column must be the intercept."""
    held_out = log_odds.values(sample.values, folds_of(sample.key, fold_seed))[0]
    design, fit = np.array([np.ones(len(held_out)), held_out]), np.array([0.0, 1.0])
    prior = np.diag([0.1, tuning.CALIBRATION_SLOPE_SD**-2])
    for _ in range(_NEWTON_STEPS):
        mean = links.inverse("logit", fit[0] + fit[1] * held_out)
        scores = design @ (sample.weight * (sample.outcome - mean)) - prior @ (fit - [0, 1])
        information = (design * sample.weight * mean * (1 - mean)) @ design.T + prior
        fit += np.linalg.solve(information, scores).clip(-0.5, 0.5)
    coefficients = log_odds.coefficients * fit[1]
    coefficients[:, 0] += fit[0]
    return replace(log_odds, coefficients=rounded(coefficients))
