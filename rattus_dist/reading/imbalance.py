"""Whether the features predict the treatment, beyond any known chances. A sample tells.

Each test is a score test of the treatment less its expected value: over a feature's groups of
values, over the pairs of rows that share a rare level, and over all features' trends at once.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.hashing import U64
from rattus_dist.reading.columns import LABEL_KINDS, DoseLabels, Labels, kind_of, labels, numbers
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.sample import Sample

FALSE_ALARM_RATE = 1e-3
_N_RANGES, _ROWS_FOR_RANGES, _MOST_TRENDS = 8, 2048, 128
# The chi-square approximation needs a few expected rows of each arm.
_LEAST_EXPECTED = 5
_TIME_OF_DAY = r"^(\d{4}-\d\d-\d\d)[T ]\d\d:.*"


def _compact(column: pa.Array, name: str, is_categorical: bool) -> Array:
    """Four bytes a value, with NaN for missing. A label is a hash, and a time in text its day's."""
    if kind_of(column, name, is_categorical) not in LABEL_KINDS:
        return numbers(column, name).clip(-1e38, 1e38).astype(np.float32)
    coded = labels(column)
    coded = Labels(coded.indices, pc.replace_substring_regex(coded.levels, _TIME_OF_DAY, r"\1"))
    is_known = coded.indices < len(coded.levels)
    return np.where(is_known, coded.short_hashes(24), np.nan).astype(np.float32)


def _sampled(roles: Roles, rows: Rows, at: Array) -> list[Array]:
    batch = rows.batch.select(roles.features).take(pa.array(at)) if roles.features else None
    features = [
        _compact(batch[name], name, name in roles.categorical)  # type: ignore[index]
        for name in roles.features
    ]
    assigned = rows.treatment
    treatment = (
        assigned.doses[at]
        if isinstance(assigned, DoseLabels)
        else Labels(assigned.indices[at], assigned.levels).words()
    )
    weight = np.ones(len(at)) if rows.sample_weight is None else rows.sample_weight[at]
    chances = np.empty((len(at), 0)) if rows.probabilities is None else rows.probabilities[at]
    return [treatment, weight, rows.key[at], rows.stratum[at], chances, *features]


def add_assignments(sample: Sample, roles: Roles, rows: Rows) -> None:
    sample.add(rows.digest, partial(_sampled, roles, rows))


class Imbalance(NamedTuple):
    feature: str
    gap: float
    """How far an arm's share in the feature's groups lies from the expected, over that share."""


def _codes(values: Array) -> Array:
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])


def _ranges(values: Array) -> Array:
    """0 is for missing values. The sample is in a random order."""
    first = np.sort(values[:_ROWS_FOR_RANGES])
    if not len(first := first[~np.isnan(first)]):
        return 1 * ~np.isnan(values)
    cuts = np.unique(first[np.arange(1, _N_RANGES) * len(first) // _N_RANGES])
    # Rare values on either side of one common value are groups too.
    groups = (
        1 + sum((values > cut).view(np.uint8) for cut in cuts) + (values >= cuts[0]).view(np.uint8)
    )
    return np.asarray(groups * ~np.isnan(values), np.intp)


@dataclass(frozen=True)
class Contrast:
    """One arm against the others, or the dose. Equal rows are summed."""

    given: Array
    left: Array
    """The weight times the treatment less its expected value."""
    variance: Array
    """Of that."""
    counts: Array
    weights: Array
    clusters: Array | None

    @cached_property
    def _share(self) -> float:
        """The rarer side's, or what stands for it."""
        mean = float(np.average(self.given, weights=self.counts))
        return min(mean, 1 - mean) if self.given.dtype == bool else 0.5

    def _design_effect(self, groups: Array, left: Array) -> float:
        """What clusters add to the variance of a group's sum. `left` is centred in each group."""
        if self.clusters is None:
            return 1.0
        sums = np.bincount(_codes(groups * (self.clusters.max() + 1) + self.clusters), left)
        return max(float(sums @ sums / max(self.variance.sum(), 1e-300)), 1.0)

    def over_groups(self, groups: Array) -> tuple[float, float, float]:
        """The p-value, the gap and the design effect."""
        parts = self.left, self.variance, self.counts, self.weights
        sums, variances, n_rows, weights = (np.bincount(groups, part) for part in parts)
        means = sums / weights.clip(1e-300)
        deff = self._design_effect(groups, self.left - self.weights * means[groups])
        is_counted = (n_rows * self._share >= _LEAST_EXPECTED * deff) & (variances > 0)
        if is_counted.sum() < 2:
            return 1.0, 0.0, deff
        sums, variances, weights = sums[is_counted], variances[is_counted], weights[is_counted]
        chi_square = (sums**2 / variances).sum() - sums.sum() ** 2 / variances.sum()
        gap = np.abs(sums - weights * sums.sum() / weights.sum()).sum() / self.weights.sum()
        p = special.chdtrc(len(sums) - 1, max(chi_square, 0) / deff)
        return float(p), float(gap / max(self._share, 1e-9)), deff

    def over_pairs(self, levels: Array) -> float:
        """The p-value of how alike the rows of a level are, if they are of different clusters."""
        if self.clusters is None:
            squares = np.bincount(levels, self.left**2 / self.counts)
        else:
            cells = _codes(levels * (self.clusters.max() + 1) + self.clusters)
            squares = np.bincount(levels, self.left * np.bincount(cells, self.left)[cells])
        products = np.bincount(levels, self.left) ** 2 - squares
        return float(special.ndtr(-products.sum() / np.linalg.norm(products).clip(1e-300)))

    def over_trends(self, trends: Array, design_effect: float) -> float:
        """The p-value of Hotelling's statistic, for (features, rows)."""
        trends = trends - (trends @ self.variance / max(self.variance.sum(), 1e-300))[
            :, None
        ].astype(np.float32)
        scaled = trends * np.sqrt(self.variance / self.variance.max().clip(1e-300)).astype(
            np.float32
        )
        values, vectors = np.linalg.eigh((scaled @ scaled.T).astype(float) * self.variance.max())
        is_kept = values > 1e-3 * values.max(initial=0)
        if (
            not is_kept.any()
            or self.counts.sum() * self._share < 10 * is_kept.sum() * design_effect
        ):
            return 1.0
        chi_square = ((trends @ self.left @ vectors[:, is_kept]) ** 2 / values[is_kept]).sum()
        return float(special.chdtrc(is_kept.sum(), chi_square / design_effect))

    def dispersion(self, levels: Array) -> float:
        """The z of how far the levels' treatments differ, were the rows drawn one by one."""
        sums, variances = np.bincount(levels, self.left), np.bincount(levels, self.variance)
        excess = sums @ sums - (self.left**2 / self.counts).sum()
        of_pairs = variances @ variances - (self.variance**2 / self.counts).sum()
        return (
            float(excess / np.sqrt(2 * of_pairs))
            if of_pairs > 1e-9 * variances @ variances
            else 0.0
        )

    def explained(self, levels: Array) -> float:
        """The share of the treatment's variance that lies between the levels, beyond chance."""
        weights, n_levels = np.bincount(levels, self.weights), levels.max() + 1
        within = self.left - self.weights * (np.bincount(levels, self.left) / weights)[levels]
        left, whole = ((residuals**2 / self.weights).sum() for residuals in (within, self.left))
        n_rows = self.counts.sum()
        return (
            float(1 - left * n_rows / max(whole * (n_rows - n_levels), 1e-300))
            if n_rows > n_levels
            else 0.0
        )


@dataclass(frozen=True)
class Assignments:
    """A sample of the rows, with what each was given."""

    sample: Sample
    roles: Roles
    is_label: Mapping[str, bool]
    arms: Mapping[int, int]
    """By an arm's word, the column of any given chances that is its own."""

    @property
    def keys(self) -> Array:
        return _codes(self.sample.columns[2])

    @property
    def strata(self) -> Array:
        return _codes(self.sample.columns[3])

    def levels(self, name: str) -> Array:
        return _codes(self.sample.columns[5 + self.roles.features.index(name)])

    def _given(self) -> Iterator[tuple[Array, Array | None]]:
        treatment, chances = self.sample.columns[0], self.sample.columns[4]
        if self.roles.is_dose:
            yield treatment.clip(*np.quantile(treatment, [0.005, 0.995])), None
            return
        for word, column in sorted(self.arms.items())[len(self.arms) == 2 :]:
            yield treatment == U64(word), chances[:, column] if chances.shape[1] else None

    @cached_property
    def contrasts(self) -> list[Contrast]:
        counts, strata, contrasts = self.sample.counts.astype(float), self.strata, []
        row_weight = self.sample.columns[1] / self.sample.columns[1].max()
        weights, clusters = counts * row_weight, self.keys if self.roles.is_clustered else None

        def by_stratum(values: Array) -> Array:
            return (
                np.bincount(strata, weights * values) / np.bincount(strata, weights).clip(1e-300)
            )[strata]

        for given, chance in self._given():
            left = given - (by_stratum(given) if chance is None else chance)
            variance = by_stratum(left**2) if chance is None else chance * (1 - chance)
            if chance is not None:  # It may be off by the same in all rows.
                variance = np.maximum(
                    variance, by_stratum((left - by_stratum(left)) ** 2) * (np.ptp(chance) == 0)
                )
            parts = weights * left, weights * row_weight * variance, counts, weights
            contrasts.append(Contrast(given, *parts, clusters))
        return contrasts

    def log_likelihood_ratio(self) -> float:
        """Of the given chances, against the same ones for all rows."""
        treatment, weights, _, _, chances = self.sample.columns[:5]
        weights, total = weights * self.sample.counts, 0.0
        for word, column in self.arms.items():
            if (is_own := treatment == U64(word)).any():
                share = weights[is_own].sum() / weights.sum()
                total += weights[is_own] @ np.log(chances[is_own, column].clip(1e-3) / share)
        return float(total)

    def imbalance(self) -> Imbalance | None:
        """The feature that best predicts the treatment, if the features clearly do."""
        tests, trends, design_effects = list[tuple[float, float, str]](), [], [1.0]
        for name, values in zip(self.roles.features, self.sample.columns[5:]):
            groups = _codes(values) if self.is_label[name] else _ranges(values)
            if (n_groups := groups.max() + 1) <= _N_RANGES + 2:
                trends.append(groups.astype(np.float32))
            for contrast in self.contrasts:
                p, gap, design_effect = contrast.over_groups(groups)
                p = min(p, contrast.over_pairs(groups)) if n_groups > 2 * _N_RANGES else p
                tests.append((p, -gap, name))
                design_effects.append(design_effect)
        if not tests:
            return None
        p, gap, name = min(tests)
        is_clear = p * len(tests) < FALSE_ALARM_RATE / 2
        if trends and not is_clear:
            matrix = np.array(trends[:_MOST_TRENDS])
            p = min(
                contrast.over_trends(matrix, max(design_effects)) for contrast in self.contrasts
            )
            is_clear = p * len(self.contrasts) < FALSE_ALARM_RATE / 2
        return Imbalance(name, -gap) if is_clear else None
