"""Effects that are searched for anew without each fold, so that the fold can judge them.

The fit's own held-out predictions cannot: its search saw every fold. The bins and the nuisances are
shared. They never see how the outcome goes with the treatment, and so cannot flatter an effect.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist.engines.passes import resident_blocks
from rattus_dist.engines.threads import run_all
from rattus_dist.ensemble.effects import with_intercepts
from rattus_dist.ensemble.nuisances import Nuisances
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.ensemble.stacking import stacked
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.blocks import Block, concatenated
from rattus_dist.kernels.draws import N_FOLDS, folds_of
from rattus_dist.models.nuisances import Confounding
from rattus_dist.models.stages import FoldEffects
from rattus_dist.regression.rows import Rows, by_group


def fit_fold_effects(
    nuisances: Nuisances, seed: int, average: Estimates, confounding: Confounding | None = None
) -> tuple[FoldEffects, ...]:
    """The driver holds all rows for this. Each fold gets a thread."""
    rows, fold_seed = nuisances.residuals, nuisances.problem.fold_seed
    whole = rows.rest and by_group(
        fold_seed, concatenated(rows.rest.partitions.collect("Collecting"))
    )

    def without(fold: int, block: Block) -> Block:
        return block.take(np.flatnonzero(folds_of(block.key, fold_seed) != fold))

    def fit(fold: int) -> FoldEffects:
        rest = resident_blocks(without(fold, whole), 1) if whole else None
        n_independent = nuisances.problem.n_independent * (1 - 1 / N_FOLDS)
        learner = RLearner(
            replace(
                nuisances,
                residuals=Rows(without(fold, rows.sample), rest, 1),
                problem=replace(nuisances.problem, n_independent=n_independent),
            )
        )
        averaged = learner.with_soft_forest(learner.search.on_all_rows().finish(), seed)
        stacking = stacked(learner, terms := learner.effect_terms(averaged.fit))
        terms = with_intercepts(learner, terms, stacking, average, confounding)
        return FoldEffects(terms, stacking.weight)

    fits = [partial(fit, fold) for fold in range(N_FOLDS)]
    return tuple(run_all(fits, rows.threads, "Fitting without each fold"))
