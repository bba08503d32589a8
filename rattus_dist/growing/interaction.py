"""GUIDE's choice of a feature (`split_search="gi"`), which favours none for having more cuts."""

import numpy as np

from rattus_dist.kernels.cells import Lanes, moments, size_of
from rattus_dist.kernels.compiled import Array, allocating, kernel
from rattus_dist.reading.levels import MISSING

UNTESTABLE = -np.inf


@allocating
def sides_of_mean(histogram: Array, centres: Array, n_lanes: int) -> Array:
    """Sum a numeric feature's (codes, arms * lanes) into: missing, up to its mean, above it."""
    total = n_rows = 0.0
    for code in range(MISSING + 1, len(histogram)):
        for at in range(0, histogram.shape[1], n_lanes):
            total += size_of(histogram[code, at], n_lanes) * centres[code]
            n_rows += size_of(histogram[code, at], n_lanes)
    groups = np.zeros((3, histogram.shape[1]), np.int64)
    for code in range(len(histogram)):
        group = 0 if code == MISSING else 2 if centres[code] > total / n_rows else 1
        for at in range(histogram.shape[1]):
            groups[group, at] += histogram[code, at]
    return groups


@kernel
def interaction_test(groups: Array, units: Lanes) -> tuple[float, float, int, int]:
    """The arm x group interaction's sum of squares, the error's, and their degrees of freedom.

    The additive model is fitted to the cell means. Absorbing the groups leaves an arms x arms
    system, whose rank allows for empty cells.
    """
    n_lanes = len(units)
    n_arms = groups.shape[1] // n_lanes
    system = np.zeros((n_arms, n_arms + 1))
    arm_ns, means = np.empty(n_arms), np.empty(n_arms)
    between = error = noise = 0.0
    n_rows = n_cells = rank = 0
    for cells in groups:
        group_n = total = 0.0
        for arm in range(n_arms):
            n, weight, mean, effective, cell_error, cell_noise = moments(
                cells, arm * n_lanes, units
            )
            arm_ns[arm], means[arm] = (effective, mean) if weight > 0 else (0.0, 0.0)
            if weight > 0:
                n_rows, n_cells = n_rows + int(n), n_cells + 1
                group_n, total = group_n + effective, total + effective * mean
                error, noise = error + cell_error, noise + cell_noise
        if group_n == 0:
            continue
        rank += 1
        for arm in range(n_arms):
            between += arm_ns[arm] * (means[arm] - total / group_n) ** 2
            system[arm, n_arms] += arm_ns[arm] * (means[arm] - total / group_n)
            for other in range(n_arms):
                system[arm, other] += arm_ns[arm] * ((arm == other) - arm_ns[other] / group_n)

    interaction = between
    for arm in range(n_arms):
        if system[arm, arm] > 1e-12 * n_rows:
            rank += 1
            interaction -= system[arm, n_arms] ** 2 / system[arm, arm]
            for other in range(arm + 1, n_arms):
                factor = system[other, arm] / system[arm, arm]
                for column in range(arm, n_arms + 1):
                    system[other, column] -= factor * system[arm, column]
    if not interaction > noise + 1e-13 * between:
        interaction = 0.0
    return interaction, error, n_cells - rank, n_rows - n_cells


@kernel
def one_df_chi_square(interaction: float, error: float, df: int, error_df: int) -> float:
    """The F test as the 1-df chi-square with the same tail, found without a p-value."""
    if df < 1 or error_df < 1 or (interaction == 0 and error == 0):
        return UNTESTABLE
    if error == 0:
        return np.inf
    # Bartlett's form of the likelihood ratio is chi-square with the interaction's df.
    chi_square = (error_df + df / 2 - 1) * np.log1p(interaction / error)
    root = 7 / 9 + np.sqrt(df) * ((chi_square / df) ** (1 / 3) - 1 + 2 / (9 * df))
    # Far out, Wilson-Hilferty overshoots by up to sqrt(df) times. The truth is never above this.
    return min(root**3, chi_square)
