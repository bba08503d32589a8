"""What each action would gain on each row that chooses the tree, and the sums of that."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from rattus_dist.engines.layout import Work
from rattus_dist.engines.summations import Summation
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.aipw import N_PARTS, weighted_scores
from rattus_dist.inference.totals import Summands, Through, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, draw_groups, seeds
from rattus_dist.models.action_tree import Path, are_on
from rattus_dist.policy_trees.kernels import add_pairs, add_singles

_PARTS = 10_000


@dataclass(frozen=True)
class RowGains:
    fields: Fields
    prices: Prices
    centre: float
    seed: np.uint64
    train_frac: float
    units: tuple[float, float] = (1.0, 1.0)
    """Of the gains and of the costs, as integers."""

    @classmethod
    def from_rows(cls, rows: EvaluationRows, prices: Prices, train_frac: float) -> "RowGains":
        """One pass."""
        seed = seeds(rows.models[0].seed, Stream.POLICY_TREE)[0]
        unscaled = cls(rows.fields, prices, rows.profile.outcome.centre, seed, train_frac)
        totals = Totals((1, 2), unscaled._magnitudes)
        sums = totals.floats(rows.blocks.total(unscaled.on({}, totals), "Scaling the gains"))[0]
        first, second = np.ldexp(1.0, np.frexp(sums)[1] - 59).tolist()
        return replace(unscaled, units=(first, second))

    def _magnitudes(self, block: Block) -> Summands:
        yield (
            0,
            [np.abs(amounts).max(axis=0) for amounts in (self.weighted(block), self._costs(block))],
        )

    def are_choosing(self, block: Block) -> Array:
        return draw_groups(block.key, self.seed, _PARTS) < round(self.train_frac * _PARTS)

    def _rows_on(self, path: Path, block: Block) -> Block:
        is_on = are_on(path, self.fields.codes(block)) if path else True
        return block.take(np.flatnonzero(self.are_choosing(block) & is_on))

    def on(self, path: Path, summation: Summation) -> Summation:
        return Through(partial(self._rows_on, path), summation)

    def _costs(self, block: Block) -> Array:
        return self.prices.costs_by_row(self.fields.amounts(block))

    def weighted(self, block: Block) -> Array:
        """(treated arms, rows): the AIPW score of the net gain, times the row's weight."""
        aipw = self.fields.aipw(block)
        amounts = self.fields.amounts(block)
        table = self.fields.totals
        assert table is not None
        by_arm = []
        for arm, cost in enumerate(self._costs(block), 1):
            actions = np.full(len(block), arm)
            brought = self.prices.brought(self.fields, block, aipw, amounts, actions, self.centre)
            weights, worth = np.split(brought, [N_PARTS])
            totals = np.append(table.ipw[[0, arm]], table.sample_weight.sum())
            by_arm.append(
                weighted_scores(weights, worth, totals, np.zeros(2)) - cost * aipw.sample_weight
            )
        return np.array(by_arm)

    @property
    def _sums_costs(self) -> bool:
        """Otherwise the count tells them."""
        return self.prices.costs_vary and self.prices.budget is not None

    @property
    def n_lanes(self) -> int:
        return 1 + len(self.prices.costs) * (1 + self._sums_costs)

    def lanes(self, block: Block) -> Array:
        """(rows, lanes): a count, each treated arm's gain, and perhaps each one's cost."""
        parts = [np.ones(len(block)), *self.weighted(block) / self.units[0]]
        parts += list(self._costs(block) / self.units[1]) if self._sums_costs else []
        return np.rint(np.column_stack(parts)).astype(np.int64)

    def cost_lanes(self) -> tuple[Array, Array]:
        """By action, the lane that tells its cost, and what a unit of that costs."""
        n_treated = len(self.prices.costs)
        if self._sums_costs:
            return np.arange(n_treated, self.n_lanes), np.append(0, [self.units[1]] * n_treated)
        known = [0.0 if isinstance(cost, str) else cost for cost in self.prices.costs]
        return np.zeros(1 + n_treated, np.int64), np.array([0.0, *known])


class _ByCode(Summation):
    def __init__(self, gains: RowGains, features: Array) -> None:
        self._gains, self._features = gains, features
        self.shape = (len(features), 256, gains.n_lanes)

    def add(self, block: Block, total: Array) -> None:
        add_singles(
            self._gains.fields.codes(block)[self._features], self._gains.lanes(block), total
        )


class _ByPair(Summation):
    def __init__(self, gains: RowGains, features: Array, groups: Array, firsts: Array) -> None:
        self._gains, self._features, self._groups, self._firsts = gains, features, groups, firsts
        self.shape = (int(np.diff(firsts) @ (firsts[-1] - firsts[:-1])), gains.n_lanes)

    def add(self, block: Block, total: Array) -> None:
        codes, cells = self._gains.fields.codes(block), np.empty(len(block), np.int64)
        groups = np.array([group.take(codes[j]) for j, group in zip(self._features, self._groups)])
        add_pairs(groups, self._firsts, self._gains.lanes(block), cells, total.reshape(-1))


def by_code(rows: EvaluationRows, gains: RowGains, path: Path, features: Array) -> Array:
    """(features, codes, lanes)."""
    return rows.blocks.total(gains.on(path, _ByCode(gains, features)), "Summing the gains")


def by_pair(
    rows: EvaluationRows, gains: RowGains, path: Path, features: Array, groups: Array, firsts: Array
) -> Array:
    """(groups, groups, lanes), given each feature's group of each code, and its first among all."""
    summation = _ByPair(gains, features, groups, firsts)
    work = Work(summation.nbytes, len(features) * (len(features) + 1) / 2 * gains.n_lanes)
    cells = rows.blocks.for_work(work).total(gains.on(path, summation), "Summing pairs of features")
    sums = np.empty((firsts[-1], firsts[-1], gains.n_lanes), np.int64)
    for first, stop in pairwise(firsts):
        strip, cells = np.split(cells, [(stop - first) * (firsts[-1] - first)])
        sums[first:stop, first:] = strip = strip.reshape(stop - first, -1, gains.n_lanes)
        sums[first:, first:stop] = strip.swapaxes(0, 1)
    return sums
