"""What the intervals must allow for beyond the doubt about the coefficients.

Both parts are counted in variances of the average effect: a term whose t^2 is 1 varies by one.
Their constants were fitted to the errors on the designs of `benchmarks.campaigns.TUNING`.
"""

from collections.abc import Sequence

import numpy as np

from rattus_dist.ensemble.terms import Term
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.parts import Linear, second_moments

_MOST_PER_EDGE = 8.0
_LEAST_MISSED, _MISSED_PER_COST, _STRONG = 10.0, 1.7, 200.0


def edge_weights(effects: Linear, is_step: Array, inputs: Array, unit: float) -> Array:
    """A step's place cannot be far in doubt, or it would not have been found.

    Where a step seems so all the same, it stands in for a smooth rise, and counts for less.
    """
    moments = second_moments(effects.columns, is_step)
    expected, own = (one.columns(inputs).mean(axis=1) for one in moments)
    doubts = (expected - own) * effects.coefficients[0] ** 2 * (effects.loadings**2).max(axis=0)
    most = max(_MOST_PER_EDGE * unit, 1e-300)
    return np.where(doubts > 0, most / np.maximum(doubts, most), 0.0)


def missed_t2(terms: Sequence[Term]) -> float:
    """Of what was too weak to find. Each term that was barely found suggests others like it."""
    found = (one for one in terms if one.is_real and not one.stays)
    costs = sum(one.chance * max(one.cost, 0) / (1 + (one.t2 / _STRONG) ** 2) for one in found)
    return float(np.float32(_LEAST_MISSED + _MISSED_PER_COST * costs))
