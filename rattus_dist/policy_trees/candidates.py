"""The splits that are tried. A feature's codes form groups, and a split sends some left."""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.quantiles import even_cuts
from rattus_dist.policy_trees.kernels import COUNT, Chains
from rattus_dist.reading.binning import Feature
from rattus_dist.reading.levels import MISSING, OTHER

# What one task sends. It holds every bin of 11 features, with two arms.
_HISTOGRAM_BYTES = 64 * 2**20
# Up to the first, every set of levels is tried. Beyond the second, no one would type them in.
_FEW_LEVELS, MOST_LEVELS = 7, 32
# Neighbouring thresholds differ so little that all of them are as lucky as about so many.
_INDEPENDENT_THRESHOLDS = 20


@dataclass(frozen=True)
class FeatureSplits:
    groups: Array
    """By code."""
    links: list[tuple[int, int]]
    """Each candidate's parent and group, as in `Chains`."""
    n_tries: float
    """How many independent chances its best split has had."""
    has_many_levels: bool = False

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def left_codes(self, candidate: int) -> tuple[int, ...]:
        chosen = []
        while candidate >= 0:
            candidate, group = self.links[candidate]
            chosen.append(group)
        return tuple(np.flatnonzero(np.isin(self.groups, chosen)).tolist())


def _chain(groups: list[int], first: int) -> list[tuple[int, int]]:
    return [(first + k - 1 if k else -1, group) for k, group in enumerate(groups)]


def _of_numbers(counts: Array, most: int) -> FeatureSplits:
    """Missing values are a last group. With none here, they go with the highest numbers."""
    codes, cuts = 1 + np.flatnonzero(counts[1:]), np.empty(256, np.int64)
    cuts = (
        np.arange(len(codes) - 1)
        if len(codes) <= most
        else cuts[: even_cuts(1.0 * counts[codes], most - 1, cuts)]
    )
    groups, ranges = np.searchsorted(codes[cuts], np.arange(256)), list(range(len(cuts) + 1))
    has_missing = bool(counts[MISSING] and len(codes))
    groups[MISSING] = len(cuts) + has_missing
    links = _chain(ranges[:-1], 0)
    links += _chain([len(ranges), *ranges[:-1]], len(links)) if has_missing else []
    return FeatureSplits(groups, links, min(len(links), _INDEPENDENT_THRESHOLDS))


def _of_levels(sums: Array, most: int, n_arms: int) -> FeatureSplits:
    """Rare and unseen levels share group 0, with the commonest level if they have no rows."""
    counts = sums[:, COUNT] * (np.arange(256) != OTHER)
    common = np.argsort(-counts, kind="stable")[
        : min(most - 1, MOST_LEVELS - 1, (counts > 0).sum())
    ]
    groups = np.zeros(256, np.int64)
    groups[common] = np.arange(len(common)) + (counts[common].sum() < sums[:, COUNT].sum())
    n_groups = int(groups.max()) + 1
    if n_groups <= _FEW_LEVELS:  # A set's parent lacks its highest group.
        highest = [(mask, mask.bit_length() - 1) for mask in range(1, 2 ** (n_groups - 1))]
        links = [(mask - 2**bit - 1, bit + 1) for mask, bit in highest]
        return FeatureSplits(groups, links, len(links))
    totals, links = np.zeros((n_groups, sums.shape[1])), []
    np.add.at(totals, groups, sums)
    means = totals[:, :n_arms] / totals[:, :1] * (np.arange(n_arms) > 0)
    best = np.argsort(-totals[:, :n_arms].sum(axis=0) * (np.arange(n_arms) > 0), kind="stable")
    for a, b in {(0, k) for k in range(1, n_arms)} | {tuple(sorted(best[:2].tolist()))}:
        order = np.argsort(means[:, a] - means[:, b], kind="stable").tolist()
        links += _chain(order[:-1], len(links))
    return FeatureSplits(groups, links, 2.0 ** (n_groups - 1), has_many_levels=True)


@dataclass(frozen=True)
class Candidates:
    features: Array
    each: list[FeatureSplits]

    @classmethod
    def from_totals(cls, features: dict[int, Feature], by_code: Array, n_arms: int) -> "Candidates":
        """Features with many values get fewer groups, until all pairs of groups fit."""
        n_values, n_lanes = (by_code[..., COUNT] > 0).sum(axis=1), by_code.shape[2]
        room = isqrt(_HISTOGRAM_BYTES // (4 * n_lanes))
        most = max(k for k in range(2, 257) if np.minimum(n_values, k).sum() <= room or k == 2)
        each = [
            _of_levels(sums, most + 1, n_arms)
            if feature.is_categorical
            else _of_numbers(sums[:, COUNT], most)
            for feature, sums in zip(features.values(), by_code)
        ]
        return cls(np.array(list(features)), each)

    @property
    def groups(self) -> Array:
        return np.array([splits.groups for splits in self.each], np.uint8)

    @property
    def first_groups(self) -> Array:
        return np.cumsum([0, *(splits.n_groups for splits in self.each)])

    @property
    def first_links(self) -> Array:
        return np.cumsum([0, *(len(splits.links) for splits in self.each)])

    def chains(self, banned: set[int]) -> Chains:
        """Of all features, end to end."""
        links = [
            (parent if parent < 0 else first_link + parent, first_group + group, j not in banned)
            for j, splits, first_link, first_group in zip(
                self.features, self.each, self.first_links, self.first_groups
            )
            for parent, group in splits.links
        ]
        return Chains(*np.array(links, np.int64).reshape(-1, 3).T.copy())

    def split(self, candidate: int) -> tuple[int, tuple[int, ...]]:
        """The feature, and the codes that go left."""
        k = int(np.searchsorted(firsts := self.first_links, candidate, "right")) - 1
        return int(self.features[k]), self.each[k].left_codes(candidate - firsts[k])

    def of_feature(self, feature: int) -> FeatureSplits:
        return self.each[self.features.tolist().index(feature)]
