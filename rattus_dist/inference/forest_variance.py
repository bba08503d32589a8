"""A forest's variances, from its trees' predictions, (trees, points).

They are the Monte-Carlo variance; the little bags of Athey, Tibshirani and Wager (2019),
"Generalized random forests"; and the infinitesimal jackknife of Wager, Hastie and Efron (2014),
"Confidence intervals for random forests".

Sums run over the trees in order, for all points alike, so a point's result does not depend on
which others are in its batch.
"""

import numpy as np
from scipy import special

from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array, in_place, kernel


@kernel
def centred(predictions: Array) -> tuple[Array, Array, Array]:
    """The mean over the trees that have an estimate, their number, and each tree's deviation.

    A tree without one deviates by 0, and the others stand in for it by weighing more.
    """
    n_trees, n_points = predictions.shape
    mean, n_known = np.zeros(n_points), np.zeros(n_points)
    for tree in predictions:
        for i in range(n_points):
            mean[i] += tree[i] if tree[i] == tree[i] else 0.0
            n_known[i] += tree[i] == tree[i]
    for i in range(n_points):
        mean[i] /= n_known[i]
    deviations = np.empty((n_trees, n_points))
    for b, tree in enumerate(predictions):
        for i in range(n_points):
            deviation = (tree[i] - mean[i]) * (n_trees / n_known[i])
            deviations[b, i] = deviation if tree[i] == tree[i] else 0.0
    return mean, n_known, deviations


@kernel
def _mean_square_of_runs(deviations: Array, length: int) -> Array:
    """The mean square of the means of each `length` neighbouring trees."""
    n_trees, n_points = deviations.shape
    squares, total = np.zeros(n_points), np.empty(n_points)
    for first in range(0, n_trees, length):
        total[:] = 0.0
        for tree in range(first, first + length):
            for i in range(n_points):
                total[i] += deviations[tree, i]
        for i in range(n_points):
            squares[i] += total[i] ** 2 / (length * n_trees)
    return squares


def monte_carlo_variance(deviations: Array, n_known: Array, resampling: Resampling) -> Array:
    """How far the prediction moves under another seed: the bags' variance over their number."""
    n_bags = resampling.n_trees // resampling.trees_per_bag
    between = _mean_square_of_runs(deviations, resampling.trees_per_bag)
    is_known = (n_known > resampling.trees_per_bag) & (n_bags > 1)
    return np.where(is_known, between / max(n_bags - 1, 1), np.nan)


def little_bags_variance(deviations: Array, n_known: Array, resampling: Resampling) -> Array:
    """The sampling variance: that between bags less that within, kept positive by a flat prior."""
    size = resampling.trees_per_bag
    n_bags = resampling.n_trees // size
    between = _mean_square_of_runs(deviations, size)
    noise = np.maximum(_mean_square_of_runs(deviations, 1) - between, 0) / (size - 1)
    excess, spread = between - noise, np.maximum(between, noise) * np.sqrt(2 / n_bags)
    ratio = excess / np.where(spread > 0, spread, 1)
    # phi / Phi through the scaled complementary error function, which cannot underflow.
    mills = np.sqrt(2 / np.pi) / special.erfcx(-ratio / np.sqrt(2))
    sampling = np.maximum(excess + spread * mills, 0)
    # Counts of another mean and variance than the bootstrap's move the trees by this much more.
    sampling *= resampling.fraction**2 / resampling.count_variance
    return np.where(n_known > size, sampling + between / n_bags, np.nan)


def quadratic_forms(gram: Array, deviations: Array) -> Array:
    _add_forms(gram, deviations, np.empty(256), forms := np.zeros(deviations.shape[1]))
    return forms


@in_place
def _add_forms(gram: Array, deviations: Array, inner: Array, forms: Array) -> None:
    n_trees, n_points = deviations.shape
    for first in range(0, n_points, 256):
        width = min(256, n_points - first)
        for a in range(n_trees):
            inner[:] = 0.0
            for b in range(a + 1):
                entry = gram[a, b] * (1 if a == b else 2)
                for i in range(width):
                    inner[i] += entry * deviations[b, np.uint64(first + i)]
            for i in range(width):
                forms[first + i] += inner[i] * deviations[a, first + i]


def jackknife_variance(
    deviations: Array, gram: Array, n_rows: int, resampling: Resampling, bias_correction: bool
) -> Array:
    """The infinitesimal jackknife. Corrected, it can be negative."""
    n_bags = resampling.n_trees // resampling.trees_per_bag
    variance = quadratic_forms(gram, deviations) / resampling.n_trees**2
    if bias_correction:
        between = _mean_square_of_runs(deviations, resampling.trees_per_bag)
        variance -= n_rows * resampling.count_variance * between / n_bags
    if resampling.method == "subsample":
        variance /= (1 - resampling.fraction) ** 2
    return variance
