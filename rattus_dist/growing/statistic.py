"""The split statistic: an F test of whether the effects differ between two sides.

Hadjipantelis, Chiang and Nagesh, "Significance-First Splitting", which this package calls "the
paper".
"""

import numpy as np

from rattus_dist.kernels.cells import Lanes, is_weighted, moments, size_of, variance_of_mean
from rattus_dist.kernels.compiled import Array, inlined

INVALID = -1.0


@inlined
def beats(statistic: float, best: float) -> bool:
    """Equal statistics can differ in their last digits; the earlier candidate then stays."""
    return statistic > best + 1e-10 * abs(best)


@inlined
def split_statistic(
    left: Array, right: Array, units: Lanes, least_rows: int, use_welch: bool, scratch: Array
) -> float:
    """t^2 for two arms; INVALID if a cell is too small; infinite for a perfect split.

    `left` and `right` are flat (arms, lanes), and `scratch` is (3, arms).
    """
    n_lanes, n_arms = len(units), scratch.shape[1]
    for at in range(0, n_arms * n_lanes, n_lanes):
        if min(size_of(left[at], n_lanes), size_of(right[at], n_lanes)) < least_rows:
            return INVALID

    n_rows = error = noise = welch_total = 0.0
    for arm in range(n_arms):
        n_l, w_l, mean_l, effective_l, error_l, noise_l = moments(left, arm * n_lanes, units)
        n_r, w_r, mean_r, effective_r, error_r, noise_r = moments(right, arm * n_lanes, units)
        if is_weighted(n_lanes):
            # A side needs its rows as a share of the arm's effective size too. Counting rows
            # alone lets in small leaves that lack the heavy ones, and their means are biased.
            rows_per_weight = (w_l + w_r) / (w_l * w_l / effective_l + w_r * w_r / effective_r)
            if min(w_l, w_r) * rows_per_weight < least_rows - 1e-6:
                return INVALID
        scratch[0, arm] = mean_r - mean_l
        scratch[1, arm] = 1 / effective_l + 1 / effective_r
        if use_welch:
            scratch[2, arm] = variance_of_mean(n_l, effective_l, error_l, n_lanes)
            scratch[2, arm] += variance_of_mean(n_r, effective_r, error_r, n_lanes)
            welch_total += scratch[2, arm]
        n_rows += n_l + n_r
        error += error_l + error_r
        noise += noise_l + noise_r

    if n_rows <= 2 * n_arms:
        return INVALID
    spread = _weighted_spread(scratch, 1, 0.0)
    if not spread > noise:
        return 0.0
    if error == 0:
        return np.inf
    if use_welch:
        # An arm without variance, such as a control with no responder, has all the weight.
        statistic = _weighted_spread(scratch, 2, 1e-14 * welch_total) / (n_arms - 1)
    else:
        statistic = spread / (n_arms - 1) / (error / (n_rows - 2 * n_arms))
    return statistic if statistic == statistic else INVALID


@inlined
def _weighted_spread(scratch: Array, variances: int, floor: float) -> float:
    """Q: the sum of (d - dbar)^2 / v, with d in row 0 and v in the row `variances`."""
    weighted = weights = spread = 0.0
    for arm in range(scratch.shape[1]):
        weight = 1 / (scratch[variances, arm] + floor)
        weighted += weight * scratch[0, arm]
        weights += weight
    for arm in range(scratch.shape[1]):
        spread += (scratch[0, arm] - weighted / weights) ** 2 / (scratch[variances, arm] + floor)
    return spread
