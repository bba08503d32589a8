"""Baseline adjustment: subtract a prediction of the control outcome before any cell is summed.

Two regressors are fitted on the driver, each on a bounded sample of one fold, and a row is
predicted by the one that has not seen it. For a single tree both folds lie in the training half,
so the estimation half has no part in the tree's structure.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rattus_dist.engines.passes import Blocks
from rattus_dist.errors import ParameterError, warn
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Draws, Stream, draw_groups, draw_slots, seeds
from rattus_dist.kernels.hashing import chain_numbers, chained
from rattus_dist.reading.binning import Binning, Bins
from rattus_dist.reading.levels import FIRST_LEVEL, MISSING
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.sample import Sample, content_hashes, merged_samples

_SAMPLE_VALUES = 2**21
_MOST_SAMPLE_ROWS = 50_000
_LEAST_SAMPLE_ROWS = 20
_MOST_INDICATORS = 32
_PREDICTED_AT_ONCE = 2**21
_UNSEEN = 2
_BOOSTING_BINS = 255


@dataclass(frozen=True)
class _Folds:
    seed: np.uint64
    halves: Draws | None
    """A single tree's, whose estimation half is in neither fold."""

    def fold_of(self, keys: Array) -> Array:
        folds = draw_groups(keys, self.seed, 2)
        if self.halves is not None:
            is_estimation = np.empty(len(keys), np.uint32)
            draw_slots(keys, self.halves, 0, 1, 1, is_estimation)
            folds[is_estimation == 1] = _UNSEEN
        return folds


@dataclass(frozen=True)
class _Design:
    """A regressor's input from codes: each bin's mean, and flags for levels and for missing."""

    features: Array
    tables: Array
    """(columns, 256): each column's value by its feature's code."""

    @classmethod
    def from_sample(cls, binning: Binning, centres: Array, sample: Array) -> "_Design":
        columns = []
        for j, feature in enumerate(binning.features):
            counts = np.bincount(sample[j], minlength=256)
            flagged = [MISSING] if counts[MISSING] else []
            if feature.is_categorical:
                frequent = np.argsort(-counts[FIRST_LEVEL:], kind="stable")[:_MOST_INDICATORS]
                flagged += [code for code in np.sort(frequent) + FIRST_LEVEL if counts[code]]
            else:
                values = centres[j].copy()
                values[MISSING] = (counts * values).sum() / max(counts[MISSING + 1 :].sum(), 1)
                columns.append((j, values))
            columns += [(j, (np.arange(256) == code).astype(float)) for code in flagged]
        return cls(*map(np.array, zip(*(columns or [(0, np.zeros(256))]))))

    def matrix(self, codes: Array) -> Array:
        columns = np.empty((len(self.features), codes.shape[1]))
        for column, feature, table in zip(columns, self.features, self.tables):
            table.take(codes[feature], out=column)
        return columns.T


class _RidgeThenBoosting:
    def __init__(self, seed: int) -> None:
        from sklearn.ensemble import HistGradientBoostingRegressor
        from sklearn.linear_model import RidgeCV
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        self._ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 5, 15)))
        self._boosting = HistGradientBoostingRegressor(
            learning_rate=0.15, max_leaf_nodes=8, early_stopping=True, random_state=seed
        )

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> "_RidgeThenBoosting":
        # Boosting stops on an absolute tolerance and sums in float32, so it needs a unit scale.
        residual = y - self._ridge.fit(X, y, ridgecv__sample_weight=sample_weight).predict(X)
        self._scale = residual.std() or 1.0
        self._edges = self._edges_for_boosting(X)
        self._boosting.fit(self._binned(X), residual / self._scale, sample_weight)
        return self

    def _edges_for_boosting(self, X: Array) -> dict[int, Array]:
        """For the columns with more values than it has bins, which each scikit-learn cuts its way.

        These are the cuts of version 1.9, made as there on the rows that are not for validation.
        """
        from sklearn.model_selection import train_test_split

        seed = np.random.RandomState(self._boosting.random_state).randint(2**32 - 1, dtype="u8")
        rows = train_test_split(np.arange(len(X)), test_size=0.1, random_state=seed)[0]
        percents = np.linspace(0, 100, _BOOSTING_BINS + 1)[1:-1]
        return {
            j: np.unique(np.percentile(column[rows], percents, method="averaged_inverted_cdf"))
            for j, column in enumerate(X.T)
            if len(np.unique(column[rows])) > _BOOSTING_BINS
        }

    def _binned(self, X: Array) -> Array:
        binned = X.copy("K") if self._edges else X
        for j, edges in self._edges.items():
            binned[:, j] = np.searchsorted(edges, X[:, j])
        return binned

    def predict(self, X: Array) -> Array:
        return self._ridge.predict(X) + self._scale * self._boosting.predict(self._binned(X))


@dataclass(frozen=True)
class _Baseline:
    folds: _Folds
    design: _Design
    regressors: list[Any]
    offset: float
    """What the regressors' predictions hold of `centre`."""
    centre: float
    limits: tuple[float, float]
    grid: float

    def subtract(self, block: Block) -> Block:
        folds, prediction = self.folds.fold_of(block.key), np.zeros(len(block))
        at_once = max(1024, _PREDICTED_AT_ONCE // len(self.design.features))
        with threadpool_limits(1, "openmp"):
            for fold, regressor in enumerate(self.regressors):
                unseen = np.flatnonzero(folds != fold)
                for first in range(0, len(unseen), at_once):
                    rows = unseen[first : first + at_once]
                    predicted = regressor.predict(self.design.matrix(block.values[:, rows]))
                    prediction[rows] += np.ravel(predicted) - self.offset
        prediction = np.nan_to_num(prediction) / np.where(folds == _UNSEEN, 2, 1)
        # A regressor's last digits can depend on the batch. Rounding keeps them out of the model.
        rounded = np.rint(prediction.clip(*self.limits) / self.grid) * self.grid
        return replace(block, outcome=block.outcome - self.centre - rounded)


def _sample(
    folds: _Folds, size: int, is_weighted: bool, blocks: Iterator[Block]
) -> Iterator[list[Sample]]:
    samples = [Sample(size), Sample(size)]
    for block in blocks:
        row_folds = folds.fold_of(block.key)
        for fold, sample in enumerate(samples):
            rows = np.flatnonzero((row_folds == fold) & (block.arm == 0))
            codes, outcome = block.values[:, rows], block.outcome[rows]
            hashes = content_hashes(chained(block.key[rows], int(folds.seed)), [outcome], codes)
            weight = block.weight[rows] if is_weighted else np.ones(len(rows))
            if is_weighted:
                chain_numbers(hashes, weight)
            sample.add_rows(hashes, [codes.T, outcome, weight])
    yield [sample.settle() for sample in samples]


def _merged(pairs: Iterator[list[Sample]]) -> list[Sample]:
    totals = next(pairs)
    for pair in pairs:
        totals = [merged_samples(iter(both)) for both in zip(totals, pair)]
    return totals


def _regressor(adjust: Any, seed: int) -> Any:
    from sklearn.base import clone

    if isinstance(adjust, str):
        return _RidgeThenBoosting(seed)
    regressor = clone(adjust)
    parameters = regressor.get_params().items()
    unseeded = [
        name for name, value in parameters if name.endswith("random_state") and value is None
    ]
    return regressor.set_params(**dict.fromkeys(unseeded, seed))


def _fitted(adjust: Any, seed: int, X: Array, y: Array, weight: Array) -> Any:
    from sklearn.utils.validation import has_fit_parameter

    regressor = _regressor(adjust, seed)
    if weight.min() == weight.max():
        return regressor.fit(X, y)
    if has_fit_parameter(regressor, "sample_weight"):
        return regressor.fit(X, y, sample_weight=weight / weight.mean())
    # Otherwise the rows are repeated in proportion. They lie in the order of their hashes.
    points = (np.arange(len(y)) + 0.5) * weight.mean()
    rows = np.searchsorted(np.cumsum(weight), points).clip(max=len(y) - 1)
    return regressor.fit(X[rows], y[rows])


def adjusted(
    blocks: Blocks,
    scale: Scale,
    profile: Profile,
    bins: Bins,
    adjust: Any,
    seed: int,
    halves: Draws | None,
) -> tuple[Blocks, Scale]:
    """Blocks of residuals, and their scale. `scale` is for the outcomes less the centre."""
    centre = profile.outcome.centre
    folds = _Folds(seeds(seed, Stream.BASELINE)[0], halves)
    size = min(_MOST_SAMPLE_ROWS, max(2048, _SAMPLE_VALUES // len(bins[0].features)))
    sampled = blocks.tasks.map(
        partial(_sample, folds, size, profile.roles.sample_weight is not None)
    )
    nbytes = 2 * size * (len(bins[0].features) + 32)
    samples = sampled.reduce(_merged, nbytes, "Sampling for the baseline")
    if min(len(sample.hashes) for sample in samples) < _LEAST_SAMPLE_ROWS:
        warn("There are too few control rows to fit a baseline, so the outcome is not adjusted.")
        return blocks.mapped(partial(Block.less, amount=centre)), scale

    codes, outcomes = zip(
        *((sample.columns[0].T, sample.columns[1].astype(float)) for sample in samples)
    )
    design = _Design.from_sample(*bins, np.concatenate(codes, axis=1))
    middle = float(np.median(np.concatenate(outcomes)))
    # A user's regressor sees the outcome itself, since its loss may need that to be positive.
    shift = middle if isinstance(adjust, str) else 0.0
    try:
        with threadpool_limits(1):  # Sums over threads depend on their number.
            regressors = [
                _fitted(adjust, seed % 2**31, design.matrix(X), y - shift, sample.columns[2])
                for X, y, sample in zip(codes, outcomes, samples)
            ]
    except ValueError as error:
        raise ParameterError(
            f"The regressor given as adjust could not be fitted: {error}"
        ) from error

    pooled = np.concatenate(outcomes) - middle
    limits = (pooled.min() - pooled.std(), pooled.max() + pooled.std())
    typical = np.median(np.abs(pooled)) or pooled.std() or 1.0
    grid = float(np.ldexp(1.0, np.frexp(typical)[1] - 12))
    baseline = _Baseline(folds, design, regressors, middle - shift, middle, limits, grid)
    largest = max(abs(limit) for limit in limits) + grid + abs(middle - centre)
    return blocks.mapped(baseline.subtract).kept("Subtracting the baseline"), scale.widened(largest)
