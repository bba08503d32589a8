"""Who got which dose in training, and so where a row's curve has support."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rattus_dist.inference.dose_basis import mixed
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.stages import Grid
from rattus_dist.regression.cross_fitting import CrossFitted


@dataclass(frozen=True, eq=False)
class DoseRule:
    """What each function of the dose is expected to be, given the features.

    The first predictor gives a score for the dose. The next is for the line, and so on. Each reads
    the features' codes, and after them those of the `indexes` that are known by then.
    """

    INDEXED: ClassVar = (0, 2)
    """The score, and the first bend, which tells how far the doses spread."""

    predictors: tuple[CrossFitted, ...]
    indexes: dict[int, Grid]
    """By predictor."""
    rotation: Array
    """From those functions to the model's."""

    def score_codes(self, codes: Array, folds: Array | None = None) -> Array:
        return self.indexes[0].codes(self.predictors[0].values(codes, folds)[0])

    def unrotated(self, codes: Array, folds: Array | None = None) -> Array:
        """(functions, rows), from nothing but the features' codes."""
        predictions = []
        for k, predictor in enumerate(self.predictors):
            predictions.append(predictor.values(codes, folds)[0])
            if k in self.indexes:
                codes = np.vstack([codes, self.indexes[k].codes(predictions[-1])])
        return np.array(predictions[1:])

    def expected(self, codes: Array, folds: Array | None = None) -> Array:
        return mixed(self.rotation, self.unrotated(codes, folds))


@dataclass(frozen=True, eq=False)
class Strata:
    """Rows with a like expected dose, each in two halves by the spread of their doses.

    Hirano and Imbens (2004), "The propensity score with continuous treatments", block likewise.
    """

    cuts: Array
    halves: Array
    """By range between the cuts, where the first bend parts it."""

    def stratum_of(self, expected: Array) -> Array:
        """From `DoseRule.unrotated`."""
        ranges = np.searchsorted(self.cuts, expected[0])
        return 2 * ranges + (expected[:2][-1] > self.halves[ranges])


@dataclass(frozen=True, eq=False)
class Support:
    strata: Strata
    chances: Array
    """(strata, bands)."""
    is_open: Array
    """(strata, bands): whether enough of the rows got such a dose."""
    reach: Array
    """(strata, 2): how far the doses lay from their expected ones, on the line."""
    line: Array
    """By band."""
    spans: Array
    """(bands, 2): the doses that each one's rows cover."""

    def mask_of(self, expected: Array) -> Array:
        """(bands, rows). Each row has at least one."""
        strata = self.strata.stratum_of(expected)
        gaps, (below, above) = self.line[:, None] - expected[0], self.reach[strata].T
        beyond = np.maximum(below - gaps, gaps - above).clip(0)
        beyond = np.where(self.is_open[strata].T, beyond, np.inf)
        return np.asarray(beyond == beyond.min(axis=0))
