"""How strong an unrecorded cause would have to be, to account for an average effect.

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), "Long story short: omitted variable bias
in causal machine learning". The *representer* is the signed weight that a score gives a row's
residual. A cause's strength is its share of the outcome's unexplained variance, and its share of
the representer's variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from rattus_dist.ensemble.sampling import sample_rows
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.trimming import Trimming

# A benchmark is a rough guide, and each feature that is tried costs a few small fits.
_BENCHMARK_ROWS, _TRIED_FEATURES, _MOST_PREDICTORS = 20_000, 3, 20
_LIKENESS = 0.9


class Benchmark(NamedTuple):
    """The strength of an unrecorded cause that tells as much as a feature adds to the others."""

    feature: str
    of_outcome: float
    of_treatment: float
    bias: float
    """The most that an unrecorded cause of that strength could move the effect."""


class Sensitivity(NamedTuple):
    scale: float
    """The root of the residuals' variance times the representer's."""
    robustness: float
    """The strength, in both ways alike, that could take the effect to 0."""
    benchmark: Benchmark | None


def robustness_value(effect: float, scale: float) -> float:
    if not effect or not scale:
        return float(bool(effect))
    return float(2 / (1 + np.sqrt(1 + 4 * (scale / effect) ** 2)))


def _representers(trimming: Trimming, chances: Array, arm: Array) -> tuple[Array, Array]:
    """For each treated arm, before dividing by the mean relevance: it, and its expected square."""
    relevance, inverse = trimming.relevance(chances), 1 / chances.clip(1e-12)
    ipw = inverse * (arm == np.arange(len(chances))[:, None])
    return relevance * (ipw[1:] - ipw[0]), relevance**2 * (inverse[1:] + inverse[0])


def _summands(fields: Fields, trimming: Trimming, block: Block) -> Summands:
    scores, chances = fields.aipw(block), fields.propensities(block)
    weight = scores.sample_weight / trimming.relevance(chances)
    representers, expected = _representers(trimming, chances, block.arm)
    squares = weight * [scores.residual**2, *(2 * expected - representers**2), *expected]
    yield 0, [weight, scores.sample_weight, *squares]


def sensitivities(rows: EvaluationRows, effects: Sequence[float]) -> list[Sensitivity]:
    """For each treated arm, given its average effect on these rows."""
    fields, trimming = rows.fields, rows.profile.roles.trimming
    totals = Totals((1, 1 + 2 * fields.n_arms), partial(_summands, fields, trimming))
    sums = summed(rows.blocks, [totals], "Weighing unrecorded causes")[0][0]
    (relevance, noise), spreads = np.split(sums[1:] / sums[0], [2])
    # The first estimate is robust to errors in the propensity, but large ones make it negative.
    orthogonal, plain = np.split(spreads, 2)
    scales = np.sqrt(noise * np.where(orthogonal > 0, orthogonal, plain)) / relevance
    by_arm = zip(effects, scales.tolist(), _strongest(rows, noise))
    return [
        Sensitivity(
            scale,
            robustness_value(effect, scale),
            benchmark and benchmark._replace(bias=benchmark.bias * scale),
        )
        for effect, scale, benchmark in by_arm
    ]


def _as_codes(fields: Fields, block: Block) -> Block:
    return replace(block, values=fields.codes(block), weight=fields.sample_weights(block))


@dataclass(frozen=True)
class _Nuisances:
    """What the model says of a sample's rows."""

    model: Model
    trimming: Trimming
    sample: Block
    weights: Array

    def predicted(self, codes: Array) -> Array:
        """The expected outcome, and then each treated arm's representer."""
        model, arm = self.model, self.sample.arm
        assert model.baseline is not None and model.propensity is not None
        effects = np.pad(model.effects_for_scores(codes), ((1, 0), (0, 0)))
        mixed = sum(model.arm_shares[:, None] * effects)
        outcome = model.baseline.values(codes) + effects[arm, np.arange(len(arm))] - mixed
        limits = self.trimming.limits(len(effects))[:, None]
        chances = np.maximum(
            model.propensity.by_arm(codes), limits * (self.trimming.target == "all")
        )
        return np.vstack([outcome, _representers(self.trimming, chances, arm)[0]])

    def mean_square(self, values: Array) -> Array:
        return np.average(values**2, axis=-1, weights=self.weights)

    def moves(self, unswapped: Array, feature: int) -> Array:
        """How far each moves when the feature is swapped between rows."""
        binning, swapped = self.model.binning, self.sample.values.copy()
        values = binning.values_of(swapped, feature)
        binning.set_values(swapped, feature, np.roll(values, len(values) // 2))
        return self.mean_square(self.predicted(swapped) - unswapped)

    def unexplained(self, values: Array, features: Sequence[int], rows: Array) -> float:
        """Of `values`, which are 0 beyond the `rows`, by these features and the arm."""
        binning, sample = self.model.binning, self.sample
        columns = np.column_stack([*sample.values[list(features)], sample.arm])[rows]
        is_label = [*binning.is_categorical[list(features)], False]
        if rows.sum() < 2:
            return 0.0
        booster = HistGradientBoostingRegressor(
            learning_rate=0.3,
            max_iter=30,
            categorical_features=np.array(is_label),
            early_stopping=False,
            random_state=0,
        )
        errors = np.zeros(len(values))
        booster.fit(columns, values[rows], self.weights[rows])
        errors[rows] = values[rows] - booster.predict(columns)
        return float(self.mean_square(errors))


def _are_twins(model: Model, sample: Block, first: int, second: int) -> bool:
    """A near copy of a feature would stand in for it, so it goes with it."""
    pair = sample.values[[first, second]].astype(float)
    if first == second or not pair.std(axis=1).all():
        return first == second
    if model.binning.is_categorical[[first, second]].any():
        counts = np.bincount((256 * pair[0] + pair[1]).astype(int), minlength=256**2).reshape(
            256, -1
        )
        return bool(
            min(counts.max(axis=0).sum(), counts.max(axis=1).sum()) > _LIKENESS * len(sample)
        )
    return bool(abs(np.corrcoef(pair)[0, 1]) > _LIKENESS)


def _strongest(rows: EvaluationRows, noise: float) -> list[Benchmark | None]:
    """Each `bias` is for a scale of 1.

    Without a feature, a nuisance would be its mean given the other features. A booster finds that
    from the model's own predictions, which are free of the outcome's noise.
    """
    model, trimming = rows.models[0], rows.profile.roles.trimming
    if model.propensity is None:
        return [None] * model.n_contrasts
    coded = rows.blocks.mapped(partial(_as_codes, rows.fields))
    sample = (
        sample_rows(coded, rows.fields.width, True, np.uint64(0), 1).thinned(_BENCHMARK_ROWS).sample
    )
    weights = sample.weight / trimming.relevance(model.propensity.by_arm(sample.values))
    nuisances = _Nuisances(model, trimming, sample, weights)
    predicted = nuisances.predicted(sample.values)
    moves = np.array([nuisances.moves(predicted, j) for j in range(len(model.binning.features))])
    shares = (moves / moves.sum(axis=0).clip(1e-300)).sum(axis=1)
    predictors = np.argsort(-shares, kind="stable")[:_MOST_PREDICTORS].tolist()

    @cache
    def unexplained(which: int, without: int | None) -> float:
        among = np.isin(sample.arm, (0, which)) | (which == 0)
        left = [
            j for j in predictors if without is None or not _are_twins(model, sample, j, without)
        ]
        return nuisances.unexplained(predicted[which], left, among)

    def benchmark(arm: int, j: int) -> Benchmark:
        of_outcome, lost = (max(unexplained(k, j) - unexplained(k, None), 0) for k in (0, arm))
        # Another such cause is part of the noise, and would add to what the others give.
        without = max(float(nuisances.mean_square(predicted[arm])) - lost, 0.0)
        of_outcome = min(of_outcome / (noise or 1), 1)
        of_treatment = min(lost / (without or lost or 1), 0.99)
        bias = np.sqrt(of_outcome * of_treatment / (1 - of_treatment))
        return Benchmark(model.binning.names[j], of_outcome, float(of_treatment), float(bias))

    strongest = []
    with threadpool_limits(1):  # The booster's sums depend on its threads.
        for arm in range(1, len(predicted)):
            both = moves[:, 0] * moves[:, arm]
            tried = [j for j in np.argsort(-both, kind="stable") if both[j] and j in predictors]
            benchmarks = [benchmark(arm, j) for j in tried[:_TRIED_FEATURES]]
            strongest.append(max(benchmarks, key=lambda candidate: candidate.bias, default=None))
    return strongest
