"""The last stage: an honest significance forest, grown on the residuals of those before."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.missed_variance import RandomLeafSums
from rattus_dist.ensemble.residuals import N_COARSE_CODES, Residuals
from rattus_dist.ensemble.stacking import Stacker, StackingWeights
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.schedules import fit_trees
from rattus_dist.growing.splitting import SplitRule
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.models.stages import Grid, ResidualForest
from rattus_dist.settings import settings

# The fewest that give little bags' variances.
_TREES_PER_BAG, _FEWEST_TREES = 2, 24
# The inputs that a node draws, times the arms; half as many with weights. It bounds the bytes.
_MOST_DRAWS = 96


@dataclass(frozen=True)
class Stack:
    tried: tuple[ResidualForest, ...]
    """One or none."""
    stacking: StackingWeights
    residual_t2: float
    """What random trees saw of the effect that the terms missed."""

    @property
    def kept(self) -> list[tuple[float, ResidualForest]]:
        pairs = zip(self.stacking.weights[1:], self.tried)
        return [(weight, forest) for weight, forest in pairs if weight]


def stacked(
    residuals: Residuals, grids: Sequence[Grid], missed: RandomLeafSums, seed: int, may_grow: bool
) -> Stack:
    """`grids` are those of the terms' predictions. A forest is grown if enough was `missed`."""
    stacker = Stacker(residuals, grids)
    totals = residuals.rows.everything.run([missed, stacker.summation], "Measuring what was missed")
    by_leaf, sums = map(np.concatenate, totals)
    if (left := missed.t2(by_leaf)) < tuning.LEAST_T2_FOR_A_FOREST or not may_grow:
        return Stack((), stacker.weigh(sums), left)
    rows = residuals.rows.kept("Subtracting the terms")
    own_seed = int(seeds(seed, Stream.ROUNDS)[0]) >> 1
    plan = _plan(residuals, stacker.bound, len(grids) + 1, own_seed)
    winsorised = rows.mapped(partial(_winsorised, stacker.bound))
    grown = fit_trees(winsorised.everything, plan, "levels" if rows.rest else "auto", [])[0]
    forest = ResidualForest(plan.resampling, grown.trees, np.nan_to_num(grown.estimates.effect))
    own = [Grid.spanning(one) for one in forest.out_of_bag(rows.sample.values, rows.sample.key)]
    stacker.add_forest(own)
    predicted = rows.everything.mapped(partial(_with_predictions, forest, own))
    stacking = stacker.weigh(predicted.total(stacker.summation, "Weighing the stages"))
    return Stack((replace(forest, trees=residuals.coarse.on_inputs(forest.trees)),), stacking, left)


def _with_predictions(forest: ResidualForest, grids: Sequence[Grid], block: Block) -> Block:
    found = forest.out_of_bag(block.values, block.key)
    codes = [grid.codes(one) for grid, one in zip(grids, found)]
    return replace(block, values=np.vstack([block.values, *codes]))


def _winsorised(bound: float, block: Block) -> Block:
    return replace(block, outcome=block.outcome.clip(-bound, bound))


def _plan(residuals: Residuals, bound: float, n_arms: int, seed: int) -> Plan:
    """For a forest whose residuals lie within `bound`."""
    rows = residuals.rows
    n, w = rows.n_rows, residuals.largest_weight
    bounds = (n * w * bound, n * (w * bound) ** 2, n * w, n * w**2, n * w**2 * bound)
    units = Scale(n, bounds, False, len(rows.sample.weight) > 0).units(precise=False)
    affordable = 0 if rows.rest else tuning.TREE_ROWS // n
    n_trees = int(np.clip(affordable, _FEWEST_TREES, tuning.MOST_TREES))
    n_trees -= n_trees % _TREES_PER_BAG
    most_draws = _MOST_DRAWS // (n_arms * (2 if len(rows.sample.weight) else 1))
    rule = SplitRule(
        units=units,
        is_categorical=residuals.coarse.is_categorical,
        centres=np.empty((0, 0)),
        n_drawn=max(1, min(len(residuals.coarse.numbers), most_draws)),
        n_codes=N_COARSE_CODES,
        n_arms=n_arms,
        min_samples_leaf=10,
        min_samples_category=5,
        max_candidates=255,
        use_welch=False,
        min_samples_for_gi=1,
        min_arms_required=1,
    )
    return Plan(
        resampling=Resampling(seed, n_trees, "subsample", 0.5, _TREES_PER_BAG),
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
