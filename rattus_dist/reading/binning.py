"""One byte per feature value.

Code 0 is missing. A number's code is 1 plus the count of edges below it. For a category, code 1
is shared by rare and unseen levels, and the others start at 2.

A *long* category also knows its rare levels. A row's *level number* is its code or, for a rare
level, 256 or more. That number follows all features' codes, in three more bytes.

An ensemble's codes end in one more byte: how far the row lies beyond the training `ranges`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist.kernels.compiled import CHUNK, Array, in_place, kernel, read_only
from rattus_dist.kernels.quantiles import even_cuts
from rattus_dist.limits import MIN_ROWS_TO_SHOW
from rattus_dist.pickling import FieldsOnly
from rattus_dist.reading.columns import LABEL_KINDS, Kind, has_values, kind_of
from rattus_dist.reading.disguises import require_categories, warn_of_twins
from rattus_dist.reading.levels import FIRST_RARE_LEVEL, MISSING, OTHER, Levels
from rattus_dist.reading.meanings import as_quantities, other_kind
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.ranges import CODES_PER_RANGE, Ranges, distance_codes

LEVEL_BYTES = 3
_UNNAMED_IF_FULL = 0.4
_POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(-22, 23)])


@dataclass(frozen=True, eq=False)
class Feature(FieldsOnly):
    name: str
    kind: Kind
    edges: Array = field(default_factory=lambda: np.empty(0))
    levels: tuple[str, ...] = ()
    has_missing: bool = False
    """In the sample. It only spares descriptions an "or missing" that would concern no row."""
    is_flag: bool = False
    """Whether the sample's numbers were all 0 or 1. This too is only for descriptions."""
    rare_levels: pa.Array | None = None
    """Of a long category."""
    may_be_duration: bool = True
    """Before release 0.3.0, a duration's kind was "number"."""
    unnamed_share: float | None = None
    """Of the training rows, those whose level it does not name. Files up to format 6 lack it."""
    n_small_levels: int = 0
    """During a fit, the last of the rare levels, which have too few rows for a model to name."""

    @property
    def is_categorical(self) -> bool:
        return self.kind in LABEL_KINDS

    @property
    def n_codes(self) -> int:
        return 2 + len(self.edges) + len(self.levels)

    @property
    def n_values(self) -> int:
        """Above any code or level number."""
        return FIRST_RARE_LEVEL + (0 if self.rare_levels is None else len(self.rare_levels))

    @cached_property
    def search_edges(self) -> Array:
        return np.concatenate([self.edges, np.full(256 - len(self.edges), np.inf)])

    @cached_property
    def known(self) -> Levels:
        unnamed = self.unnamed_share
        if unnamed is None:
            unnamed = _UNNAMED_IF_FULL * (len(self.levels) == 254)
        return Levels(
            self.name, self.kind, self.levels, self.rare_levels, self.has_missing, unnamed
        )

    def kind_for(self, given: Kind) -> Kind:
        """Its kind, as far as a column of the kind `found` settles that."""
        if not (given == "duration" and self.kind == "number" and self.may_be_duration):
            return self.kind
        could_be_microseconds = not len(self.edges) or np.abs(self.edges).max() >= 1000
        return "duration" if could_be_microseconds else self.kind

    def encode(self, array: pa.Array, codes: Array, is_new: bool) -> Array | None:
        """Gives the numbers that it binned. For a long category it writes level numbers."""
        if self.kind == "empty" or pa.types.is_null(array.type) or not _may_have_values(array):
            codes[:] = self.known.of_null if self.is_categorical and is_new else MISSING
            return None
        if self.is_categorical:
            codes[:] = self.known.numbers_of(array, is_new)
            return None
        given = kind_of(array, self.name)
        if given == "boolean" and (len(self.edges) > 1 or (self.edges // 1).any()):
            raise other_kind(self.name, self.kind, given)
        values = as_quantities(array, self.name, self.kind_for(given))
        _bin_numbers(values, self.search_edges, codes)
        return values


def _may_have_values(array: pa.Array) -> bool:
    """An array of no rows stands for a lazy table's, whose type is checked before it runs."""
    return not len(array) or has_values(array)


@dataclass(frozen=True, eq=False)
class Binning:
    features: tuple[Feature, ...]
    ranges: Ranges | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features)

    @cached_property
    def n_codes(self) -> int:
        return max(feature.n_codes for feature in self.features)

    @cached_property
    def is_categorical(self) -> Array:
        return np.array([feature.is_categorical for feature in self.features])

    @cached_property
    def long(self) -> dict[int, int]:
        """By long category, the first row of its level numbers."""
        long = (j for j, feature in enumerate(self.features) if feature.rare_levels is not None)
        return {j: len(self.features) + k * LEVEL_BYTES for k, j in enumerate(long)}

    @property
    def width(self) -> int:
        """The bytes of a row."""
        return len(self.features) + LEVEL_BYTES * len(self.long) + (self.ranges is not None)

    @property
    def middles(self) -> Array:
        """As `Bins` has typical values, where the sample that gave those is gone."""
        middles = np.zeros((len(self.features), 256))
        for row, edges in zip(middles, (feature.edges for feature in self.features)):
            if len(edges):
                step = np.ptp(edges) / len(edges) or 1.0
                row[1:] = edges[-1] + step
                row[1 : len(edges) + 1] = [edges[0] - step, *(edges[1:] / 2 + edges[:-1] / 2)]
        return middles

    def distances(self, codes: Array) -> Array:
        """Of the rows from the training ranges, in lengths of those."""
        return codes[self.width - 1] * ((self.ranges is not None) / CODES_PER_RANGE)

    def values_of(self, codes: Array, feature: int) -> Array:
        """A copy of one feature's codes, or of its level numbers."""
        is_long = feature in self.long
        return level_numbers(codes, self.long[feature]) if is_long else codes[feature].copy()

    def set_values(self, codes: Array, feature: int, values: Array) -> None:
        codes[feature] = np.where(values < FIRST_RARE_LEVEL, values, OTHER)
        for k in range(LEVEL_BYTES * (feature in self.long)):
            codes[self.long[feature] + k] = (values >> 8 * k) & 255

    def encode(
        self, batch: pa.RecordBatch, names: Sequence[str] | None = None, is_new: bool = True
    ) -> Array:
        """(width, rows) codes. `names` are the batch's, if they are not the features' own.

        Rows that are new to the model draw a warning for levels and numbers that it has not seen.
        """
        codes, squares = np.empty((self.width, len(batch)), np.uint8), np.zeros(len(batch))
        for j, (feature, name) in enumerate(zip(self.features, names or self.names)):
            if j in self.long:
                feature.encode(batch[name], values := np.empty(len(batch), np.int64), is_new)
                self.set_values(codes, j, values)
                continue
            binned = feature.encode(batch[name], codes[j], is_new)
            if is_new and binned is not None and self.ranges is not None:
                self.ranges.add(self.names, j, binned[None], squares)
        if self.ranges is not None:
            codes[-1] = distance_codes(squares)
        return codes

    @cached_property
    def _edge_matrix(self) -> Array | None:
        if any(feature.kind != "number" for feature in self.features):
            return None
        return np.array([feature.search_edges for feature in self.features])

    def encode_matrix(self, matrix: Array) -> Array | None:
        """Codes of a numeric matrix without Arrow's overhead; None if a feature needs Arrow."""
        if self._edge_matrix is None:
            return None
        columns = read_only(np.array(matrix.T, float, order="C"))
        codes = _bin_columns(columns, self._edge_matrix)
        if self.ranges is None:
            return codes
        self.ranges.add(self.names, 0, columns, squares := np.zeros(len(matrix)))
        return np.concatenate([codes, distance_codes(squares)[None]])


Bins = tuple[Binning, Array]
"""With (features, 256) typical values of the codes of numeric features."""


def level_numbers(codes: Array, at: int) -> Array:
    return np.asarray(sum(codes[at + k].astype(np.int64) << 8 * k for k in range(LEVEL_BYTES)))


def cut_numbers(values: Array, counts: Array, max_bins: int) -> tuple[Array, Array]:
    """Edges for a weighted sample, and the mean of each bin between them."""
    present = ~np.isnan(values)
    if not present.any():
        return np.empty(0), np.zeros(1)
    # Sorting values is several times quicker than sorting positions, and most counts are 1.
    distinct, totals = np.unique(values[present] + 0.0, return_counts=True)
    repeated = np.flatnonzero(present & (counts > 1))
    places = np.searchsorted(distinct, values[repeated])
    totals = totals + np.bincount(places, counts[repeated] - 1.0, len(distinct)).astype(float)
    cuts = np.empty(max_bins, np.int64)
    cuts = cuts[: even_cuts(totals, max_bins - 1, cuts)]

    finite = distinct[np.abs(distinct) < 1e150]
    bounded = distinct.clip(finite[0], finite[-1]) if len(finite) else np.sign(distinct)
    firsts = np.concatenate([[0], cuts + 1])
    means = np.add.reduceat(bounded * totals, firsts) / np.add.reduceat(totals, firsts)
    return _short_between(distinct[cuts], distinct[cuts + 1]), means


def _short_between(lower: Array, upper: Array) -> Array:
    """A number of few digits near the middle of each gap, so that rules read well."""
    with np.errstate(all="ignore"):
        middle = lower / 2 + upper / 2
        at = np.searchsorted(_POWERS_OF_TEN, (upper - lower) / 2, "right").clip(1) - 1
        unit, inverse = _POWERS_OF_TEN[at], _POWERS_OF_TEN[-1 - at]
        short = np.where(
            unit < 1, np.rint(middle * inverse) / inverse, np.rint(middle / unit) * unit
        )
    finite_end = np.where(np.isfinite(lower), lower, np.nextafter(upper, -np.inf))
    return np.where((lower < short) & (short < upper), short, finite_end) + 0.0


def _totals(values: Array, counts: Array) -> pd.Series:
    """By level, in order."""
    indices, levels = pd.factorize(values, sort=True)
    return pd.Series(
        np.bincount(indices + 1, counts, len(levels) + 1)[1:], pd.Index(levels, object)
    )


def rows_by_level(profile: Profile, name: str) -> pd.Series:
    """In the table or, where there are too many levels to count, in its sample."""
    if (counted := profile.levels.by_column.get(name)) is not None:
        return pd.Series(list(counted.values()), pd.Index(list(counted), object)).sort_index()
    sample = profile.features
    return _totals(sample.columns[profile.roles.features.index(name)], sample.counts)


def unnamed_share(n_rows: pd.Series, named: Sequence[str]) -> float:
    """To two digits."""
    return float(f"{n_rows[~n_rows.index.isin(named)].sum() / max(n_rows.sum(), 1):.2g}")


def _category(profile: Profile, feature: Feature, sampled: pd.Series, most: int) -> Feature:
    """With the commonest levels of the sample, of those that have enough rows to be named."""
    name, n_rows = feature.name, rows_by_level(profile, feature.name)
    if feature.kind == "text" and name not in profile.called_categories:
        require_categories(name, n_rows.index.tolist())
    shown = n_rows.index[(n_rows >= MIN_ROWS_TO_SHOW) | (feature.kind == "boolean")]
    commonest = np.argsort(-sampled.reindex(shown, fill_value=0).to_numpy(), kind="stable")[:most]
    levels = tuple(shown[np.sort(commonest)])
    warn_of_twins(levels if feature.kind == "text" else (), name)
    share = unnamed_share(n_rows, levels)
    if not (profile.features.is_complete or profile.levels.by_column.get(name)):
        share = max(share, 1 / profile.features.size)
    return replace(feature, levels=levels, unnamed_share=share)


def with_ranges(profile: Profile, binning: Binning) -> Binning:
    pairs = zip(binning.features, profile.features.columns)
    numeric = [None if feature.is_categorical else values for feature, values in pairs]
    return replace(binning, ranges=Ranges.from_columns(numeric))


def fit_binning(profile: Profile, max_bins: int) -> Bins:
    roles = profile.roles
    columns, counts = profile.by_arm.beside(profile.features, profile.arm_rows)
    features, centres = [], np.zeros((len(roles.features), 256))
    for name, values, row in zip(roles.features, columns, centres):
        kind, has_missing = profile.kinds.get(name, "empty"), bool(pd.isna(values).any())
        if kind in LABEL_KINDS:
            feature = Feature(name, kind, has_missing=has_missing)
            features.append(_category(profile, feature, _totals(values, counts), max_bins - 1))
        else:
            # Edges between so few values would all but show them.
            is_shown = (
                not profile.features.is_complete
                or counts[~pd.isna(values)].sum() >= MIN_ROWS_TO_SHOW
            )
            edges, means = cut_numbers(values.astype(float), counts, max_bins if is_shown else 1)
            row[1 : len(means) + 1] = means
            is_flag = len(edges) == 1 and bool((np.isin(values, (0, 1)) | pd.isna(values)).all())
            features.append(Feature(name, kind, edges, (), has_missing, is_flag, None, False))
    return Binning(tuple(features)), centres


@in_place
def _bin_numbers(values: Array, edges: Array, codes: Array) -> None:
    """A binary search of 256 padded edges, a halving at a time for many rows so that none waits."""
    for first in range(0, len(values), CHUNK):
        part, bins = values[first : first + CHUNK], codes[first : first + CHUNK]
        for i in range(len(part)):
            # The first four halvings as comparisons, which vectorise.
            below = np.uint8(0)
            for edge in range(15, 255, 16):
                below = np.uint8(below + (edges[edge] < part[i]))
            bins[i] = below << 4
        for jump in (8, 4, 2, 1):
            for i in range(len(part)):
                bins[i] += (edges[np.uint8(bins[i] + jump - 1)] < part[i]) * jump
        for i in range(len(part)):
            bins[i] = bins[i] + 1 if part[i] == part[i] else MISSING


@kernel
def _bin_columns(columns: Array, edges: Array) -> Array:
    codes = np.empty(columns.shape, np.uint8)
    for j in range(len(columns)):
        _bin_numbers(columns[j], edges[j], codes[j])
    return codes
