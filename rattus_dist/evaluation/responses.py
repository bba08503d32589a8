"""Evaluation rows of a censored time, or of one outcome among several."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.hazards import Hazards, fit_hazards, uncensored
from rattus_dist.ensemble.nuisances import problem_on
from rattus_dist.evaluation.fields import Fields
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.models.base import Model
from rattus_dist.reading.profile import Profile

# Held-out rows are fewer than those of the fit, so fewer of them need reach its horizon.
_STRICTNESS = 0.2


def _with_codes(fields: Fields, block: Block) -> Block:
    return replace(block, values=fields.codes(block))


def _with_scores(hazards: Hazards, fields: Fields, block: Block) -> Block:
    return uncensored(block, hazards.scores(_with_codes(fields, block)))


def without_censoring(
    blocks: Blocks, scale: Scale, profile: Profile, fields: Fields, model: Model
) -> tuple[Blocks, pd.DataFrame]:
    """The blocks hold the model's codes. Also gives each arm's survival curve, by time."""
    binning, threads = model.binning, blocks.slots if blocks.partitions.in_process else 1
    fields = replace(fields, width=binning.width)
    coded = blocks.mapped(partial(_with_codes, fields))
    with threadpool_limits(1, "blas"):
        problem = problem_on(
            coded, scale, profile, (binning, binning.middles), binning.width, model.seed, threads
        )
        hazards = fit_hazards(problem, profile.roles, model.arms, binning.width, _STRICTNESS)
    sample = problem.rows.sample
    if len(sample.chances):
        own = sample.chances[np.arange(len(sample)), sample.arm]
        sample = replace(sample, weight=sample.weights / np.where(own > 0, own, np.inf))
    times = pd.Index(hazards.periods.ends, name="time")
    curves = pd.DataFrame(hazards.curves(sample, len(model.arms)).T, times, list(model.arms.values))
    return blocks.mapped(partial(_with_scores, hazards, fields)).kept("Scoring the times"), curves
