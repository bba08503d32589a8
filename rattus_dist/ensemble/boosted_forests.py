"""The last stage: honest significance forests, each grown on the residuals of those before."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.residuals import Residuals
from rattus_dist.ensemble.stacking import Stacker, StackingWeights
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.schedules import fit_trees
from rattus_dist.growing.splitting import SplitRule
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.models.stages import Grid, ResidualForest
from rattus_dist.settings import settings

# The fewest that give little bags' variances.
_TREES_PER_BAG = 2


@dataclass(frozen=True)
class Stack:
    tried: tuple[ResidualForest, ...]
    stacking: StackingWeights

    @property
    def kept(self) -> list[tuple[float, ResidualForest]]:
        pairs = zip(self.stacking.weights[1:], self.tried)
        return [(weight, forest) for weight, forest in pairs if weight]


def boost_forests(residuals: Residuals, grids: Sequence[Grid], seed: int) -> Stack:
    """`grids` are those of the terms' predictions."""
    rows, stacker = residuals.rows, Stacker(residuals, grids)
    n_arms, is_weighted = len(grids) + 1, len(rows.sample.weight) > 0
    n_drawn, n_forests = draws_and_forests(len(residuals.coarse.numbers), n_arms, is_weighted)
    plan = _plan(residuals, stacker.bound, n_arms, n_drawn)
    tried: list[ResidualForest] = []
    explained, gain = Products.of([]), 0.0
    for own_seed in (seeds(seed, Stream.ROUNDS, np.arange(n_forests)) >> np.uint64(1)).tolist():
        plan = replace(plan, resampling=replace(plan.resampling, seed=own_seed))
        left = rows.mapped(partial(_less, explained, stacker.bound))
        grown = fit_trees(left.everything, plan, "levels" if rows.rest else "auto", [])[0]
        forest = ResidualForest(plan.resampling, grown.trees, np.nan_to_num(grown.estimates.effect))
        tried.append(replace(forest, trees=residuals.coarse.on_inputs(forest.trees)))

        own = [Grid.spanning(one) for one in forest.out_of_bag(rows.sample.values, rows.sample.key)]
        rows = rows.mapped(partial(_with_predictions, forest, own))
        stacking, explained = stacker.weigh(rows.everything, own)
        if stacking.gain - gain < tuning.LEAST_FOREST_GAIN + tuning.LEAST_FOREST_GROWTH * gain:
            break
        gain = stacking.gain
    return Stack(tuple(tried), stacking)


def draws_and_forests(n_inputs: int, n_arms: int, is_weighted: bool) -> tuple[int, int]:
    """How many inputs each node draws, and the most forests that are grown."""
    most_draws = tuning.MOST_DRAWS // (n_arms * (2 if is_weighted else 1))
    n_drawn = max(1, min(round(tuning.SHARE_DRAWN * n_inputs), most_draws))
    return n_drawn, max(1, min(most_draws // n_drawn, tuning.MOST_FORESTS))


def _with_predictions(forest: ResidualForest, grids: Sequence[Grid], block: Block) -> Block:
    found = forest.out_of_bag(block.values, block.key)
    codes = [grid.codes(one) for grid, one in zip(grids, found)]
    return replace(block, values=np.vstack([block.values, *codes]))


def _less(function: Products, bound: float, block: Block) -> Block:
    residual = block.outcome - sum_of_products(function, block.values)
    return replace(block, outcome=residual.clip(-bound, bound))


def _plan(residuals: Residuals, bound: float, n_arms: int, n_drawn: int) -> Plan:
    """For a forest whose residuals lie within `bound`."""
    rows = residuals.rows
    n, w = rows.n_rows, residuals.largest_weight
    bounds = (n * w * bound, n * (w * bound) ** 2, n * w, n * w**2, n * w**2 * bound)
    units = Scale(n, bounds, False, len(rows.sample.weight) > 0).units(precise=False)
    affordable = 0 if rows.rest else tuning.TREE_ROWS // n
    n_trees = int(np.clip(affordable, tuning.FEWEST_TREES, tuning.MOST_TREES))
    n_trees -= n_trees % _TREES_PER_BAG
    smallest_arm = n * np.bincount(rows.sample.arm, minlength=n_arms).min() / len(rows.sample)
    rule = SplitRule(
        units=units,
        is_categorical=residuals.coarse.is_categorical,
        centres=np.empty((0, 0)),
        n_drawn=n_drawn,
        n_codes=tuning.FOREST_BINS,
        n_arms=n_arms,
        min_samples_leaf=max(10, int(smallest_arm * tuning.LEAST_LEAF_SHARE)),
        min_samples_category=5,
        max_candidates=255,
        use_welch=False,
        min_samples_for_gi=1,
        min_arms_required=1,
    )
    return Plan(
        resampling=Resampling(0, n_trees, "subsample", 0.5, _TREES_PER_BAG),
        rule=rule,
        contrasts=Contrasts(n_arms),
        max_depth=tuning.FOREST_DEPTH,
        alpha=1.0,
        train_frac=0.5,
        n_folds=1,
        pruning=None,
        min_samples_leaf_est=3,
        precise_units=units,
        cluster_robust=False,
        histogram_bytes=settings().histogram_bytes,
    )
