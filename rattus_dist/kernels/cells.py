"""Cells: the sums for one arm of one set of rows, from which every statistic follows.

Float sums depend on their order, so a cell holds fixed-point integers, in lanes:

    lanes   rows             holds
    1       0/1 outcome      n in the low half, sum y in the high half
    3       unweighted       n, sum y, sum y^2
    6       weighted         n, sum wy, sum w^2 y^2, sum w, sum w^2, sum w^2 y
    5, 11   as 3 and 6       and, for each sum, a second lane for what rounding lost

Each sum's unit is the smallest power of two with which its total cannot overflow. Splits are
chosen from the short forms; estimates come from the long ones.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import CHUNK, Array, in_place, inlined, inner
from rattus_dist.kernels.hashing import U64
from rattus_dist.kernels.vectors import add_term

MAX_COUNT = 12
"""The most times that a tree counts one row."""
Lanes = tuple[float, ...]
"""The value of 1 in each lane. A tuple's length is part of its type, so kernels are compiled for
just the lanes in use, with their loops unrolled."""
N_SUMS = 5
# numba compiles a function anew for each of Python's own integers that it is given.
_WY, _WWYY, _W, _WW, _WWY = np.arange(1, N_SUMS + 1)
_N_EXPONENTS = 2048


@inlined
def _sums_of_row(y: float, w: float) -> tuple[float, float, float, float, float]:
    wy = w * y
    return wy, wy * wy, w, w * w, w * wy


@in_place
def add_magnitudes(outcome: Array, weight: Array, magnitudes: Array) -> None:
    """Count each sum's terms by binary exponent: a bound on its total that ignores row order."""
    for i in range(len(outcome)):
        terms = _sums_of_row(np.float64(outcome[i]), weight[i] if len(weight) else 1.0)
        for lane in range(N_SUMS if len(weight) else 2):
            bits = np.float64(terms[lane]).view(np.uint64)
            magnitudes[lane, (bits >> U64(52)) & U64(_N_EXPONENTS - 1)] += 1


def no_magnitudes() -> Array:
    return np.zeros((N_SUMS, _N_EXPONENTS), np.int64)


@dataclass(frozen=True)
class Scale:
    """What a table's cells must be able to hold."""

    n_rows: int
    bounds: tuple[float, ...]
    is_binary: bool
    is_weighted: bool
    heaviest: float = 1.0
    """No row's weight is above this."""

    @classmethod
    def from_magnitudes(
        cls, magnitudes: Array, n_rows: int, is_binary: bool, is_weighted: bool
    ) -> "Scale":
        tops = np.ldexp(1.0, np.arange(_N_EXPONENTS).clip(max=2000) - 1022)
        bounds = [math.fsum(counts * tops) for counts in magnitudes]
        if not is_weighted:
            bounds[2:4] = n_rows, n_rows
        heaviest = tops[magnitudes[2] > 0].max() if magnitudes[2].any() else 1.0
        return cls(n_rows, tuple(bounds), is_binary, is_weighted, float(heaviest))

    def widened(self, shift: float) -> "Scale":
        """The scale after every outcome has moved by at most `shift`."""
        wy, wwyy, w, ww, wwy = self.bounds
        bounds = (wy + shift * w, 2 * (wwyy + shift**2 * ww), w, ww, wwy + shift * ww)
        return replace(self, bounds=bounds, is_binary=False)

    def units(self, precise: bool) -> Lanes:
        most_rows = self.n_rows * MAX_COUNT
        if self.is_binary and not self.is_weighted and most_rows < 2**32:
            return (1.0,)
        bounds = self.bounds[: N_SUMS if self.is_weighted else 2]
        powers = [max(math.frexp(bound * MAX_COUNT)[1] - 62, -900) for bound in bounds]
        if precise:
            powers += [power - (62 - most_rows.bit_length()) for power in powers]
        return tuple(math.ldexp(1.0, power) for power in (0, *powers))


@inlined
def is_weighted(n_lanes: int) -> bool:
    return n_lanes > 5


@inlined
def _n_sums(n_lanes: int) -> int:
    return N_SUMS if is_weighted(n_lanes) else 2


@inner
def fill_terms(
    outcome: Array, weight: Array, rows: Array, counts: Array, units: Lanes, terms: Array
) -> None:
    """Write to `terms`, flat (rows, lanes), what each of `rows` adds to its cell."""
    n_lanes, n_sums = len(units), _n_sums(len(units))
    for j in range(len(rows)):
        row, at = rows[j], U64(j * n_lanes)
        count = np.int64(counts[row])
        if n_lanes == 1:
            terms[at] = count * (1 + (np.int64(outcome[row]) << 32))
            continue
        sums = _sums_of_row(np.float64(outcome[row]), weight[row] if is_weighted(n_lanes) else 1.0)
        terms[at] = count
        for lane in range(1, n_sums + 1):
            whole = np.rint(sums[lane - 1] * (1 / units[lane]))
            terms[at + U64(lane)] = count * np.int64(whole)
            if n_lanes > n_sums + 1:
                lost = (sums[lane - 1] - whole * units[lane]) * (1 / units[lane + n_sums])
                terms[at + U64(lane + n_sums)] = count * np.int64(np.rint(lost))


def add_rows(outcome: Array, weight: Array, cell_of: Array, units: Lanes, cells: Array) -> None:
    """Add each row once to the flat `cells`, at its position in `cell_of`."""
    rows, once = np.arange(CHUNK, dtype=np.uint16), np.ones(CHUNK, np.uint8)
    terms, outcome = np.empty(CHUNK * len(units), np.int64), np.asarray(outcome, float)
    _add_rows(outcome, weight, cell_of, units, cells, rows, once, terms)


@in_place
def _add_rows(
    outcome: Array,
    weight: Array,
    cell_of: Array,
    units: Lanes,
    cells: Array,
    rows: Array,
    once: Array,
    terms: Array,
) -> None:
    for first in range(0, len(cell_of), CHUNK):
        n_rows = min(len(cell_of) - first, CHUNK)
        fill_terms(outcome[first:], weight[first:], rows[:n_rows], once, units, terms)
        for j in range(n_rows):
            add_term(cells, (U64(cell_of[first + j]),), terms, j, units)


@inlined
def size_of(first_lane: int, n_lanes: int) -> int:
    return first_lane & 0xFFFFFFFF if n_lanes == 1 else first_lane


@inlined
def _sum(cells: Array, at: int, lane: int, units: Lanes) -> float:
    total, n_sums = cells[at + lane] * units[lane], _n_sums(len(units))
    if len(units) > n_sums + 1:
        total += cells[at + lane + n_sums] * units[lane + n_sums]
    return total


@inlined
def moments(cells: Array, at: int, units: Lanes) -> tuple[float, float, float, float, float, float]:
    """Of the cell that starts at `at` in flat `cells`: the fields of `Moments`, then the noise.

    The noise is how far rounding may have moved the squared error. Below it, that counts as 0.
    """
    n_lanes = len(units)
    n = np.float64(size_of(cells[at], n_lanes))
    if n_lanes == 1:
        ones = np.float64(U64(cells[at]) >> U64(32))
        error = ones * (n - ones) / n
        return n, n, ones / n, n, error, 1e-14 * ones
    wy, wwyy = _sum(cells, at, _WY, units), _sum(cells, at, _WWYY, units)
    w, ww, wwy = n, n, wy
    if is_weighted(n_lanes):
        w, ww = _sum(cells, at, _W, units), _sum(cells, at, _WW, units)
        wwy = _sum(cells, at, _WWY, units)
    mean, finest = wy / w, n_lanes - 1 - _n_sums(n_lanes)
    squares = wwyy - 2 * mean * wwy + mean * mean * ww
    noise = 1e-14 * wwyy + n * (units[finest + 2] + 2 * abs(mean) * units[finest + 1])
    return n, w, mean, w * w / ww, (squares if squares > noise else 0.0) * n / ww, noise * n / ww


@inlined
def variance_of_mean(n: float, effective: float, error: float, n_lanes: int) -> float:
    """s^2 / n, or for weighted rows the sandwich: sum w^2 (y - mean)^2 / (sum w)^2."""
    if n < 2:
        return np.nan
    return error / (n * effective) if is_weighted(n_lanes) else error / (n * (n - 1))


class Moments(NamedTuple):
    n: Array
    weight: Array
    mean: Array
    effective_n: Array
    """(sum w)^2 / sum w^2."""
    squared_error: Array
    """The sum of squares around the mean, with the squared weights scaled to average 1."""
    variance: Array
    """Of the mean."""

    def select(self, cells: slice | Array) -> "Moments":
        return Moments(*(field[cells] for field in self))

    @property
    def total(self) -> Array:
        """The weighted sum of the outcome, which is 0 in an empty cell."""
        return np.where(self.weight > 0, self.mean * self.weight, 0.0)


@in_place
def _fill_moments(cells: Array, units: Lanes, fields: Array) -> None:
    for i in range(fields.shape[1]):
        n, w, mean, effective, error, _ = moments(cells, i * len(units), units)
        fields[0, i], fields[1, i], fields[2, i] = n, w, mean
        fields[3, i], fields[4, i] = effective, error
        fields[5, i] = variance_of_mean(n, effective, error, len(units))


def summarise(cells: Array, units: Lanes) -> Moments:
    """Moments in the shape of `cells` less its last axis, the lanes."""
    fields = np.empty((6, cells.size // len(units)))
    _fill_moments(np.require(cells, requirements=["C", "W"]).reshape(-1), units, fields)
    return Moments(*fields.reshape(6, *cells.shape[:-1]))
