"""What the baseline missed of the outcome where some arm was rare.

Those rows count for little in the stages, as they tell little of the effect. They tell as much of
the outcome as any others. Where an arm was closed, the baseline is also the mean of another mix.
"""

from dataclasses import replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.arm_nuisances import ArmNuisances
from rattus_dist.ensemble.encoding import OVERLAP, OVERLAPS
from rattus_dist.kernels.blocks import OfBlock
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.rows import Rows

# Overlap weights that vary by under this share of their mean cost under a tenth of the rows.
_EVEN = 0.3


def fit_correction(nuisances: ArmNuisances, effects: OfBlock) -> CrossFitted | None:
    """In the user's units, as the held-out `effects` are. It takes no pass."""
    rows, unit = nuisances.residuals, nuisances.outcome.unit
    sample, overlap = rows.sample, OVERLAPS[rows.sample.values[OVERLAP]]
    if nuisances.weighting is None or not rows.is_telling:
        return None
    if nuisances.weighting.menus is None and overlap.std() < _EVEN * overlap.mean():
        return None
    left = sample.outcome - nuisances.treatment.of_arms(effects(sample), sample.arm) / unit
    weight = nuisances.weighting.undone(sample)[0]
    weight = (weight / weight.mean()).astype(np.float32).astype(float)
    problem = replace(
        nuisances.problem,
        rows=Rows(replace(sample, outcome=left, weight=weight), None, rows.threads),
        largest_weight=float(weight.max()),
        least_sd=0.0,
        n_independent=1,
        n_crossed=0,
    )
    fit = learn(problem, Response("the outcomes", "identity", tuning.BASELINE_EFFORT))
    return fit.solution(lambda _: np.array([unit])).predictor
