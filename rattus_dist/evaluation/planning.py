"""What exploring is expected to cost, and how well the next round will then measure the list."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.choosing import Cutoff
from rattus_dist.evaluation.exploration import Draw, draw_in, gaps_in, rates_for
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.inference.estimation import critical_value
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.models.base import Model

SHARES = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3)
USUAL_SHARE = 0.1


def _summands(
    model: Model, fields: Fields, draws: Sequence[partial[Draw]], block: Block
) -> Summands:
    """A row adds its noise times its odds of treatment to the variance of `earnings`."""
    noises = [own.noise(fields.codes(block)) for own in model.by_outcome]
    for place, draw in enumerate(draw_of(block) for draw_of in draws):
        chances = draw.chances(draw.rates.cutoff)
        stakes = draw.prices.stakes_by_outcome(draw.amounts, np.ones(len(block), np.int64))
        noise = sum(stake**2 * of_outcome for stake, of_outcome in zip(stakes, noises))
        is_measured = chances[0] > 0
        odds = (1 - chances[0]) / np.where(is_measured, chances[0], np.inf)
        gain, best = (chances * draw.gains).sum(axis=0), (draw.is_best * draw.gains).sum(axis=0)
        best *= 1 - draw.prices.exploration.control_group
        yield place, [best - gain, gain, noise * odds, ~is_measured]


def plan_for(
    audience: Audience,
    prices: Prices,
    choice: Choice,
    shares: Sequence[float],
    alpha: float,
    cutoff: Cutoff | None = None,
) -> pd.DataFrame:
    """Three passes over an audience that has its codes, once the `cutoff` is known."""
    gaps = gaps_in(audience, prices, choice, cutoff)
    by_share = rates_for(audience, prices, choice, gaps, list(shares))
    draws = [draw_in(audience, prices, choice, rates) for rates in by_share]
    totals = Totals((len(shares), 4), partial(_summands, audience.model, audience.fields, draws))
    sums = audience.scale * summed(audience.blocks, [totals], "Planning")[0]
    cost, gain, variance, n_unmeasured = sums.T
    width = np.where(n_unmeasured > 0, np.inf, 2 * critical_value(alpha) * np.sqrt(variance))
    return pd.DataFrame({"explore": shares, "cost": cost, "expected_gain": gain, "width": width})
