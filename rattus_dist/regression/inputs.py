"""An input, and its fixed bases: lines, a smooth curve, and indicators of levels."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.levels import MISSING, OTHER
from rattus_dist.regression.basis import Basis, Place

_IS_PRESENT = np.arange(256) != MISSING


def shares_of(codes: Array) -> Array:
    return np.bincount(codes, minlength=256) / len(codes)


@dataclass(frozen=True, eq=False)
class Input:
    number: int
    shares: Array
    """Of the sampled rows, by code."""
    values: Array | None
    """A typical value for each code, or None for a category."""
    flat_end: float = 0.001
    """The share of the rows at each end over which a curve is flat."""
    is_long: bool = False
    """Whether it is a long category, whose small levels are left to its target encoding."""
    least_share: float = 0.0
    """For the missing rows, or those with no named level, to get a value of their own."""

    @cached_property
    def pooled(self) -> Array:
        """For each code, the one that stands for it.

        A term that told a small level apart would learn each fold's mean from that encoding.
        """
        codes = np.arange(256)
        is_small = self.is_long & (self.shares < tuning.LEAST_SHARE_OF_A_LEVEL) & (codes != MISSING)
        pooled = np.where(is_small, OTHER, codes)
        shares = np.bincount(pooled, self.shares, 256)
        is_unnamed = codes <= (OTHER if self.values is None else MISSING)
        is_few = (shares > 0) & (shares < self.least_share) & is_unnamed
        return np.where(is_few[pooled], shares.argmax(), pooled)

    @cached_property
    def bases(self) -> list[Basis]:
        """All but the thresholds, which are made from the outcome."""
        codes, line = np.unique(self.pooled[self.shares > 0]), Place(self.number, "line")
        if len(codes) < 2:
            return []
        if self.values is None:
            return self._levels(codes) if len(codes) > 2 else [self._indicator(line, codes[-1])]
        has_values = self.shares[1:].max() < self.shares[1:].sum()
        missing = [self._indicator(line._replace(axis="missing"), MISSING)]
        smooth = self._smooth(self.values) if has_values else []
        return smooth + (missing if MISSING in codes else [])

    @property
    def varies(self) -> bool:
        return len(np.unique(self.pooled[self.shares > 0])) > 1

    @property
    def lines(self) -> list[Basis]:
        return [basis for basis in self.bases if basis.kind == "line"]

    def support(self, basis: Basis) -> float:
        """The share of the rows where a basis of one column is not 0."""
        return float(self.shares @ (basis.tables[0] != 0))

    def size(self, basis: Basis) -> float:
        """How large its values are on the rows where it matters: 1 for a flag, however rare."""
        if basis not in self._sizes:
            squares = basis.scaled**2
            ratios = squares**2 @ self.shares / (squares @ self.shares).clip(1e-300)
            self._sizes[basis] = float(np.sqrt(ratios.max()))
        return self._sizes[basis]

    @cached_property
    def _sizes(self) -> WeakKeyDictionary[Basis, float]:
        return WeakKeyDictionary()

    def _indicator(self, place: Place, code: int) -> Basis:
        return Basis.from_tables(place, (is_own := self.pooled == code) - self.shares @ is_own)

    def _levels(self, codes: Array) -> list[Basis]:
        indicators = np.eye(256)[codes[np.argsort(-self.shares[codes], kind="stable")]]
        groups = enumerate(np.array_split(indicators, -(-len(codes) // tuning.LEVELS_PER_BASIS)))
        return [
            Basis.from_tables(Place(self.number, "levels", position=k), some[:, self.pooled])
            for k, some in groups
        ]

    def _smooth(self, values: Array) -> list[Basis]:
        shares = np.append(0, self.shares[1:] / self.shares[1:].sum())
        codes, line = np.flatnonzero(shares), Place(self.number, "line")
        nearest = np.arange(256).clip(codes[0], codes[-1])

        def standard(table: Array) -> Array:
            table = table[nearest] - shares @ table[nearest]
            table = table / np.abs(table).max().clip(1e-300)
            return _IS_PRESENT * table / np.sqrt(shares @ table**2).clip(1e-300)

        rank = (np.cumsum(shares) - shares / 2)[nearest]
        axis = standard(standard(values).clip(-tuning.MOST_DEVIATIONS, tuning.MOST_DEVIATIONS))
        bases = [Basis.from_tables(line, axis)]
        if len(codes) > 3 and abs(shares @ axis**3) > tuning.SKEWED_INPUT:
            axis = standard(special.ndtri(rank))
            bases.append(Basis.from_tables(line._replace(axis="rank"), axis))
        return [*bases, *self._curves(shares, axis, rank)] if len(codes) > 2 else bases

    def _curves(self, shares: Array, axis: Array, rank: Array) -> list[Basis]:
        """A penalised sine series, less its part along the line `axis`: coarse, and then fine."""
        n_codes, of_rank = int(np.count_nonzero(shares)), tuning.RANK_SHARE
        position = (1 - of_rank) * (axis - axis.min()) / np.ptp(axis).clip(1e-300) + of_rank * rank
        ends = np.searchsorted(np.cumsum(shares), [self.flat_end, 1 - self.flat_end]).clip(max=255)
        if ends[0] < ends[1] and n_codes > tuning.MOST_SINES:
            position = np.interp(position, position[ends], [0, 1])
        orders = np.arange(1, min(tuning.MOST_SINES, n_codes - 2) + 1)
        sines = np.sin(np.pi * orders[:, None] * position)
        sines = _IS_PRESENT * (sines - (sines @ shares)[:, None])
        bends = sines - np.outer(sines @ (shares * axis), axis)
        bends /= orders[:, None] ** tuning.SINE_DECAY
        # Its principal components are uncorrelated, so they can be tested one by one.
        variances, rotation = np.linalg.eigh((bends * shares) @ bends.T)
        components = (rotation.T @ bends)[variances > 1e-7 * variances[-1]][::-1]
        sizes = sorted({min(tuning.COARSE_SINES, len(components)), len(components)})
        places = (Place(self.number, "curve", position=k) for k in range(2))
        return [Basis.from_tables(place, components[:size]) for place, size in zip(places, sizes)]
