"""What an offer must beat: a budget's cutoff or, where there are limits, their shadow prices."""

import numpy as np

from rattus_dist.evaluation.budget import Offers, Rank, actions_above, parts_of
from rattus_dist.evaluation.loads import Choices, actions_at
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.saved_decision import ShadowPrices

Cutoff = Rank | ShadowPrices


def choose_actions(offers: Offers, cutoff: Cutoff) -> Array:
    if isinstance(cutoff, ShadowPrices):
        return actions_at(offers, cutoff)
    return np.asarray(actions_above(offers._replace(loads=None), cutoff))


def charges(offers: Offers, cutoff: Cutoff) -> Array:
    """(actions, rows): what the budget and the limits that an action uses would earn elsewhere."""
    if isinstance(cutoff, ShadowPrices):
        return Choices.from_offers(offers, cutoff.groups).charges(cutoff.prices)
    return parts_of(cutoff)[0] * np.pad(offers.costs, ((1, 0), (0, 0)))


def price_of_money(cutoff: Cutoff) -> float:
    """The net gain from one more unit of a budget, which there must be."""
    return cutoff.prices[0] if isinstance(cutoff, ShadowPrices) else parts_of(cutoff)[0]
