"""The last stage: rounds of honest significance forests on what the terms left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from rattus_dist.ensemble.leftovers import N_CODES, Leftovers
from rattus_dist.ensemble.stacking import Stacker, Steps
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.schedules import fit_trees
from rattus_dist.growing.splitting import SplitRule
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.models.parts import Grid, Round
from rattus_dist.settings import settings

_MOST_ROUNDS, _DEPTH, _TREES_PER_BAG = 3, 4, 2
# A small table can afford more trees: up to so many rows over all of them.
_FEWEST_TREES, _MOST_TREES, _TREE_ROWS = 24, 120, 4_000_000
_SHARE_DRAWN, _LEAST_LEAF_SHARE = 0.7, 1 / 2000
# Of histograms from one task, over all rounds.
_MOST_BYTES = 140 * 10**6
# A round is followed by another if it adds this much t^2, and this share to the earlier ones'.
_LEAST_GAIN, _LEAST_GROWTH = 4.0, 0.1


@dataclass(frozen=True)
class Stack:
    tried: tuple[Round, ...]
    steps: Steps

    @property
    def kept(self) -> list[tuple[float, Round]]:
        return [(step, one) for step, one in zip(self.steps.sizes[1:], self.tried) if step]


def grow_rounds(leftovers: Leftovers, grids: Sequence[Grid], seed: int) -> Stack:
    """`grids` are those of the terms' predictions."""
    rows, stacker = leftovers.rows, Stacker(leftovers, grids)
    plan, most_rounds = _plan(leftovers, stacker.bound)
    tried: list[Round] = []
    explained, gain = Products.of([]), 0.0
    for own_seed in (seeds(seed, Stream.ROUNDS, np.arange(most_rounds)) >> np.uint64(1)).tolist():
        plan = replace(plan, resampling=replace(plan.resampling, seed=own_seed))
        left = rows.mapped(partial(_less, explained, stacker.bound))
        grown = fit_trees(left.everything, plan, "levels" if rows.rest else "auto", [])[0]
        forest = Round(plan.resampling, grown.trees, np.nan_to_num(grown.estimates.effect))
        tried.append(replace(forest, trees=leftovers.coarse.on_inputs(forest.trees)))

        own = [Grid.spanning(one) for one in forest.out_of_bag(rows.sample.values, rows.sample.key)]
        rows = rows.mapped(partial(_with_predictions, forest, own))
        steps, explained = stacker.weigh(rows.everything, own)
        if steps.gain - gain < _LEAST_GAIN + _LEAST_GROWTH * gain:
            break
        gain = steps.gain
    return Stack(tuple(tried), steps)


def _with_predictions(forest: Round, grids: Sequence[Grid], block: Block) -> Block:
    found = forest.out_of_bag(block.values, block.key)
    codes = [grid.codes(one) for grid, one in zip(grids, found)]
    return replace(block, values=np.vstack([block.values, *codes]))


def _less(function: Products, bound: float, block: Block) -> Block:
    left = block.outcome - sum_of_products(function, block.values)
    return replace(block, outcome=left.clip(-bound, bound))


def _plan(leftovers: Leftovers, bound: float) -> tuple[Plan, int]:
    """For a round whose residuals lie within `bound`, and how many rounds the bytes allow."""
    rows, n_arms = leftovers.rows, len(leftovers.contrasts) + 1
    n, w = rows.n_rows, leftovers.largest_weight
    bounds = (n * w * bound, n * (w * bound) ** 2, n * w, n * w**2, n * w**2 * bound)
    units = Scale(n, bounds, False, len(rows.sample.weight) > 0).units(precise=False)
    n_trees = _FEWEST_TREES if rows.rest else np.clip(_TREE_ROWS // n, _FEWEST_TREES, _MOST_TREES)
    n_trees = int(n_trees - n_trees % _TREES_PER_BAG)
    affordable = _MOST_BYTES // prod((_FEWEST_TREES, 2**_DEPTH, N_CODES, n_arms, len(units), 8))
    n_drawn = max(1, min(round(_SHARE_DRAWN * len(leftovers.coarse.numbers)), affordable))
    smallest_arm = n * np.bincount(rows.sample.arm, minlength=n_arms).min() / len(rows.sample)
    rule = SplitRule(
        units=units,
        is_categorical=leftovers.coarse.is_categorical,
        centres=np.empty((0, 0)),
        n_drawn=n_drawn,
        n_codes=N_CODES,
        n_arms=n_arms,
        min_samples_leaf=max(10, int(smallest_arm * _LEAST_LEAF_SHARE)),
        min_samples_category=5,
        max_candidates=255,
        use_welch=False,
        min_samples_for_gi=1,
        min_arms_required=1,
    )
    plan = Plan(
        resampling=Resampling(0, n_trees, "subsample", 0.5, _TREES_PER_BAG),
        rule=rule,
        contrasts=Contrasts(n_arms),
        max_depth=_DEPTH,
        alpha=1.0,
        train_frac=0.5,
        n_folds=1,
        pruning=None,
        min_samples_leaf_est=3,
        precise_units=units,
        cluster_robust=False,
        histogram_bytes=settings().histogram_bytes,
    )
    return plan, max(1, min(affordable // n_drawn, _MOST_ROUNDS))
