"""The shapes that a function of one input can take, as tables by code."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from rattus_dist.kernels.compiled import Array, kernel
from rattus_dist.kernels.quantiles import even_cuts
from rattus_dist.reading.binning import FIRST_LEVEL, MISSING, OTHER

Kind = Literal["constant", "line", "curve", "levels", "step"]
_MOST_BENDS, _MOST_LEVELS = 12, 48
_MOST_DEVIATIONS = 5.0
_SKEWED = 0.8
# A step may fall inside a bin if bins are quantiles, as they are when there are this many.
_MANY_BINS = 100
_DECAY = 1.5
# In t^2. A step that was fitted to fewer rows may fit these a little better by chance.
_SLACK = 3.0


@dataclass(frozen=True, eq=False)
class Shape:
    input: int
    kind: Kind
    name: str
    """Equal for shapes of one input that are the same, or all but the same."""
    tables: Array
    """(columns, 256), from -1 to 1."""
    spreads: Array
    """How large each column's coefficient is expected to be, relative to the others'."""
    charge: float = 0.0
    """The log of how far its evidence is flattered, if the outcome had a say in its tables."""

    @cached_property
    def place(self) -> str:
        """The name, but the same for both sides of a step."""
        return self.name.removeprefix("fitted ").removeprefix("not ")

    @cached_property
    def scaled(self) -> Array:
        return self.tables * self.spreads[:, None]

    @classmethod
    def of(cls, input: int, kind: Kind, name: str, tables: Array, charge: float = 0.0) -> "Shape":
        tables = np.atleast_2d(tables)
        largest = np.abs(tables).max(axis=1).clip(1e-300) if kind != "step" else np.ones(1)
        return cls(
            input, kind, name, (tables / largest[:, None]).astype(np.float32), largest, charge
        )

    def combined(self, coefficients: Array) -> "Shape":
        """One column: the shape as it was fitted."""
        n_free = len(coefficients) if self.kind == "levels" else min(len(coefficients), 6)
        table = coefficients @ self.tables
        return Shape.of(self.input, self.kind, f"fitted {self.name}", table, n_free / 2)


def shares_of(codes: Array) -> Array:
    return np.bincount(codes, minlength=256) / len(codes)


CONSTANT = Shape.of(0, "constant", "", np.ones(256))


@dataclass(frozen=True, eq=False)
class Input:
    number: int
    shares: Array
    """Of the sampled rows, by code."""
    values: Array | None
    """A typical value for each code, or None for a category."""
    few_rows: float = 0.001
    """As a share."""

    @cached_property
    def shapes(self) -> list[Shape]:
        """All but the steps, which are made from the outcome."""
        codes = np.flatnonzero(self.shares)
        if len(codes) < 2:
            return []
        if self.values is None and len(codes) > 2:
            flags = np.eye(256)[codes[np.argsort(-self.shares[codes], kind="stable")]]
            parts = enumerate(np.array_split(flags, -(-len(codes) // _MOST_LEVELS)))
            return [Shape.of(self.number, "levels", f"levels {k}", some) for k, some in parts]
        if self.values is None:
            return [self._flag(codes[-1], "line")]
        missing = [self._flag(MISSING, "missing")] if self.shares[MISSING] else []
        return (
            self._smooth(self.values) if self.shares[1:].max() < self.shares[1:].sum() else []
        ) + missing

    @property
    def varies(self) -> bool:
        return bool(np.count_nonzero(self.shares) > 1)

    @property
    def lines(self) -> list[Shape]:
        return [shape for shape in self.shapes if shape.kind == "line"]

    def reach(self, shape: Shape) -> float:
        """The share of the rows where a shape of one column is not 0."""
        return float(self.shares @ (shape.tables[0] != 0))

    def coarse(self, n_codes: int) -> Array:
        """For each code, one of fewer: neighbours are joined, or the rarer levels."""
        if self.values is None:
            table = np.full(256, OTHER)
            frequent = (
                FIRST_LEVEL + np.argsort(-self.shares[FIRST_LEVEL:], kind="stable")[: n_codes - 2]
            )
            table[frequent] = FIRST_LEVEL + np.arange(len(frequent))
        else:
            codes, cuts = 1 + np.flatnonzero(self.shares[1:]), np.empty(256, np.int64)
            cuts = cuts[: even_cuts(self.shares[codes], n_codes - 2, cuts)]
            table = 1 + np.searchsorted(codes[cuts], np.arange(256))
        table[MISSING] = MISSING
        return table.astype(np.uint8)

    def promise(self, scores: Array, sizes: Array) -> float:
        """The log evidence that the histograms show anything at all."""
        return self._best_step(scores, sizes)[1] if sizes.sum() > 0 else -np.inf

    def _flag(self, code: int, name: str) -> Shape:
        return Shape.of(self.number, "line", name, np.eye(256)[code] - self.shares[code])

    def _smooth(self, values: Array) -> list[Shape]:
        shares = np.append(0, self.shares[1:] / self.shares[1:].sum())
        codes = np.flatnonzero(shares)
        nearest = np.arange(256).clip(codes[0], codes[-1])
        is_present = np.arange(256) != MISSING

        def standard(table: Array) -> Array:
            table = table[nearest] - shares @ table[nearest]
            table = table / np.abs(table).max().clip(1e-300)
            return is_present * table / np.sqrt(shares @ table**2).clip(1e-300)

        rank = np.cumsum(shares) - shares / 2
        axis = standard(standard(values).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS))
        lines = {"line": axis}
        if len(codes) > 3 and abs(shares @ axis**3) > _SKEWED:
            # For an amount, the normal scores of the ranks are much like its logarithm.
            lines["rank"] = axis = standard(special.ndtri(rank[nearest]))
        shapes = [Shape.of(self.number, "line", name, one) for name, one in lines.items()]
        if len(codes) > 2:
            position = 0.7 * (axis - axis.min()) / np.ptp(axis).clip(1e-300) + 0.3 * rank[nearest]
            # A curve is level over the last few rows, or it would bend to each of them.
            ends = np.searchsorted(np.cumsum(shares), [self.few_rows, 1 - self.few_rows])
            if ends[0] < ends[1] and len(codes) > _MOST_BENDS:
                position = np.interp(position, position[ends], [0, 1])
            orders = np.arange(1, min(_MOST_BENDS, len(codes) - 2) + 1)
            waves = np.sin(np.pi * orders[:, None] * position)
            waves = is_present * (waves - (waves @ shares)[:, None])
            bends = waves - np.outer(waves @ (shares * axis), axis)
            bends /= orders[:, None] ** _DECAY
            # Its principal components vary apart, so they can be tested one by one.
            sizes, turn = np.linalg.eigh((bends * shares) @ bends.T)
            components = (turn.T @ bends)[sizes > 1e-7 * sizes[-1]][::-1]
            shapes.append(Shape.of(self.number, "curve", "curve", components))
        return shapes

    def other_side(self, step: Shape) -> Shape:
        name = step.place if step.name != step.place else f"not {step.place}"
        return Shape.of(self.number, "step", name, 1 - step.tables, step.charge)

    def steps(self, scores: Array, sizes: Array, least: float) -> list[Shape]:
        """The step that these histograms suggest, if it has a size of `least` on each side."""
        table, evidence = self._best_step(scores, sizes)
        smaller = min(sizes @ table, sizes @ (1 - table))
        if not (np.isfinite(evidence) and _spread(table, sizes) > 0 and smaller >= least):
            return []
        charge = max(_t2(table, scores, sizes) / 2 - evidence, 0)
        return [Shape.of(self.number, "step", f"step {self.shares @ table:.1f}", table, charge)]

    def moved(self, step: Shape, scores: Array, sizes: Array, least: float) -> Shape:
        """The step where these histograms put it, unless that is another step or a worse one."""
        old = step.tables[0]
        for found in self.steps(scores, sizes, least):
            new = min(
                found, self.other_side(found), key=lambda one: sizes @ (one.tables[0] - old) ** 2
            )
            is_near = sizes @ (new.tables[0] - old) ** 2 < _spread(old, sizes) / 2
            if is_near and _t2(new.tables[0], scores, sizes) > _t2(old, scores, sizes) - _SLACK:
                return new
        return step

    def _best_step(self, scores: Array, sizes: Array) -> tuple[Array, float]:
        """The chance that each code is on one side of a step, and the log evidence for a step.

        `scores` and `sizes` are by code, in units in which a score's variance is its size.
        """
        if self.values is not None:
            n_places = 3 if np.count_nonzero(self.shares) > _MANY_BINS else 1
            mass = self.shares + np.append(self.shares[1:], 0)
            prior = np.log((mass / 2).clip(1e-9) / n_places)
            return _averaged_step(scores, sizes, prior, n_places)
        codes = np.flatnonzero(sizes > 0)
        if len(codes) < 2:
            return np.zeros(256), -np.inf
        effects = (scores - sizes * scores.sum() / sizes.sum()) / (sizes + sizes[codes].mean() / 4)
        order = np.append(
            codes[np.argsort(effects[codes], kind="stable")], np.flatnonzero(sizes <= 0)
        )
        # The levels were sorted by their outcomes, so a cut is one of all the subsets of its size.
        n_levels, n_left = len(codes), np.arange(1, 257).clip(max=len(codes))
        prior = special.betaln(n_left + 1, n_levels - n_left + 1) + np.log(2)
        ordered, evidence = _averaged_step(
            *(np.append(0, one[order][:-1]) for one in (scores, sizes)), np.append(0, prior[:-1]), 1
        )
        table = np.full(
            256, ordered[1 : n_levels + 1] @ sizes[order][:n_levels][:255] / sizes.sum()
        )
        table[order[:n_levels][:255]] = ordered[1 : n_levels + 1]
        return table, evidence


def _spread(table: Array, sizes: Array) -> float:
    return float(sizes @ (table - sizes @ table / sizes.sum()) ** 2)


def _t2(table: Array, scores: Array, sizes: Array) -> float:
    return float(scores @ (table - sizes @ table / sizes.sum())) ** 2 / _spread(table, sizes)


@kernel
def _averaged_step(scores: Array, sizes: Array, prior: Array, n_places: int) -> tuple[Array, float]:
    """Weighs every cut, with code 0 on either side, by its log `prior` and its t^2.

    A cut at place k of a code leaves k / `n_places` of it on the low side.
    """
    total, whole = scores.sum(), sizes.sum()
    n_sides = 2 if sizes[0] > 0 else 1
    evidence = np.full((n_sides, 256, n_places), -np.inf)
    for side in range(n_sides):
        score, size = side * scores[0], side * sizes[0]
        for code in range(1, 256):
            for place in range(n_places if sizes[code] > 0 else 0):
                part = (place + 1) / n_places
                share = (size + part * sizes[code]) / whole
                variance = size + part**2 * sizes[code] - share**2 * whole
                if variance > 1e-4 * whole:
                    t2 = (score + part * scores[code] - share * total) ** 2 / variance
                    evidence[side, code, place] = prior[code] + t2 / 2
            score, size = score + scores[code], size + sizes[code]
    best, table, below = evidence.max(), np.zeros(256), 0.0
    if best == -np.inf:
        return table, best
    for code in range(255, 0, -1):
        table[code] = below
        for side in range(n_sides):
            for place in range(n_places):
                if evidence[side, code, place] > best - 12:
                    chance = np.exp(evidence[side, code, place] - best)
                    table[code] += chance * (place + 1) / n_places
                    table[0] += chance * side
                    below += chance
    if n_sides == 1:  # With no missing row to go by, one is like any other.
        table[0] = (table * sizes).sum() / whole
    # Rounding leaves exact zeros, whose rows later passes skip.
    return np.rint(table / below * 256) / 256, best + np.log(below / n_sides)
