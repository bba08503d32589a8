"""What both nuisances of a chosen treatment missed of the features, measured without finding it.

Where the rule and the baseline miss the same detail, it passes for an effect. Like rows share that
detail and not their noise, so one row's treatment times its neighbour's outcome tells its size.
That is the second-order term of Robins, Li, Tchetgen Tchetgen and van der Vaart (2008), "Higher
order influence functions and minimax estimation of nonlinear functionals".
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, draw_groups, small_seed
from rattus_dist.kernels.hashing import U64, chained
from rattus_dist.models.nuisances import Confounding
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.levels import OTHER
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.soft_forest import draw_probabilities
from rattus_dist.regression.terms import Term

Pairs = tuple[Array, Array, Array]
"""Two rows of different clusters, and the share of the detail that they have in common."""
_BITS, _N_GROUPS = 64, 256
_ONES_IN = sum((np.arange(2**16) >> bit) & 1 for bit in range(16)).astype(np.uint8)  # type: ignore[union-attr]


def _sides(binning: Binning, codes: Array, feature: int, random: np.random.RandomState) -> Array:
    """Of a random split."""
    values = binning.values_of(codes, feature)
    if binning.features[feature].is_categorical:
        return (random.random_sample(binning.features[feature].n_values) < 0.5).take(values)
    return np.asarray(values > values[random.randint(len(values))] - random.randint(2) / 2)


def _distances(words: Array, first: Array, second: Array) -> Array:
    """How many splits part two rows."""
    parted = sum(_ONES_IN.take((word[first] ^ word[second]).view(np.uint16)) for word in words)
    return np.reshape(parted, (-1, 4)).sum(axis=1)


def _side_by_side(
    words: Iterable[Array], keys: Array, random: np.random.RandomState
) -> tuple[Array, Array]:
    """The pairs of rows of different clusters that lie near in a sort by any of the words."""
    pairs = []
    for word in words:
        order = np.lexsort([chained(keys, random.randint(2**31)), word])
        for gap in range(1, 1 + tuning.NEIGHBOURS_IN_A_SORT):
            ends = order[gap:], order[:-gap]
            pairs.append(np.minimum(*ends) * len(keys) + np.maximum(*ends))
    pair_numbers = np.sort(np.concatenate(pairs))
    first, second = np.divmod(pair_numbers[np.diff(pair_numbers, prepend=-1) > 0], len(keys))
    is_apart = keys[first] != keys[second]
    return first[is_apart], second[is_apart]


def level_mates(levels: Array, sample: Block, seed: int) -> Pairs:
    """Rows of one level of a long category, which share what its encodings missed."""
    random = np.random.RandomState(small_seed(seed, Stream.NEIGHBOURS))
    first, second = _side_by_side(np.tile(levels, (tuning.NEIGHBOUR_SORTS, 1)), sample.key, random)
    is_same = (levels[first] == levels[second]) & (levels[first] > OTHER)
    return first[is_same], second[is_same], np.full(is_same.sum(), tuning.SHARED_DETAIL[0])


def neighbours(
    binning: Binning, sample: Block, inputs: Sequence[Input], terms: Sequence[Term], seed: int
) -> Pairs:
    """Rows that lie side by side in sorts by random splits, most of the terms' inputs."""
    random, n_rows = np.random.RandomState(small_seed(seed, Stream.NEIGHBOURS)), len(sample)
    probabilities = draw_probabilities(inputs, terms)
    words = np.zeros((tuning.NEIGHBOUR_SORTS, n_rows), U64)

    def drawn() -> Iterator[Array]:
        for word in words:
            for j in random.choice(len(probabilities), _BITS, p=probabilities):
                word += word + _sides(binning, sample.values, j, random)
            yield word

    first, second = _side_by_side(drawn(), sample.key, random)
    usual = _distances(words, np.arange(n_rows), random.permutation(n_rows)).mean()
    distances = _distances(words, first, second) / max(usual, 1)
    of_equals, of_nearest, reach = tuning.SHARED_DETAIL
    return first, second, np.where(distances, of_nearest * np.exp(-distances / reach), of_equals)


def winsorised(residuals: Array) -> Array:
    most = max(tuning.LEAST_OUTLIER * residuals.std(), np.quantile(np.abs(residuals), 0.999))
    return residuals.clip(-most, most)


def shared_covariance(
    pairs: Pairs, sample: Block, left: Array, right: Array
) -> tuple[float, float]:
    """Of the parts of two residuals that follow the features, with its standard error."""
    first, second, shared = pairs
    weights = shared * np.sqrt(sample.weights[first] * sample.weights[second])
    products = weights * (left[first] * right[second] + left[second] * right[first]) / 2
    # Sums over different pairs of clusters are uncorrelated.
    groups = draw_groups(sample.key, U64(0), _N_GROUPS)
    ends = groups[first], groups[second]
    sums = np.bincount(np.minimum(*ends) * _N_GROUPS + np.maximum(*ends), products)
    whole = max(weights @ shared, 1e-300)
    return float(sums.sum() / whole), float(np.linalg.norm(sums) / whole)


def shared_posterior(
    pairs: Pairs, sample: Block, treatment: Array, outcome: Array
) -> tuple[float, float]:
    """The covariance's mean and standard deviation. It can be large only if both variances are."""
    of_treatment = shared_covariance(pairs, sample, treatment, treatment)[0]
    of_outcome, its_se = shared_covariance(pairs, sample, outcome, outcome)
    of_variance, of_covariance = tuning.SHARED_BY_CHANCE
    most = max(of_treatment, 0) * max(of_outcome - of_variance * its_se, 0)
    value, se = shared_covariance(pairs, sample, treatment, outcome)
    prior = max(tuning.CONFOUNDING_CORRELATION**2 * most, value**2 - (of_covariance * se) ** 2)
    kept = prior / max(prior + se**2, 1e-300)
    return kept * value, float(np.hypot(np.sqrt(kept) * se, tuning.SHARED_DETAIL_SD * kept * value))


def missed_confounding(
    pairs: Pairs, residuals: Block, centred: Array, expected: Array
) -> Confounding:
    """A dose's. `centred` and `expected` are the sample's (functions, rows), the line first."""
    weights = residuals.weights / residuals.weights.sum()
    centred, expected, (outcome,) = (
        values - (values @ weights)[:, None]
        for values in (centred, expected, residuals.outcome[None])
    )
    inverse = np.linalg.pinv((centred * weights) @ centred.T, 1e-8)
    left = winsorised(outcome - (inverse @ (centred @ (weights * outcome))) @ centred)
    mean, sd = shared_posterior(pairs, residuals, centred[0], left - left @ weights)
    # What was missed moves the other functions beside the line as what was found does.
    along = (expected * weights) @ expected[0]
    along = along / along[0] if along[0] > 1e-6 else np.eye(len(along))[0]
    return Confounding(rounded(mean * inverse @ along), rounded(sd * inverse @ along))
