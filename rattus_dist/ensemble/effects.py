"""The effects of arms or of a dose, from what the nuisances left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.diagnostics import baseline_t2, stages_of
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.finer_bins import finer_bins
from rattus_dist.ensemble.r_learner import Own, RLearner
from rattus_dist.ensemble.stacking import Stacking, stacked
from rattus_dist.ensemble.variance_components import variance_components
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.nuisances import Confounding, OutcomeLevels
from rattus_dist.models.stages import EffectTerms, VarianceComponents
from rattus_dist.reading.binning import Binning, Bins
from rattus_dist.reading.profile import Profile
from rattus_dist.regression.model_averaging import Averaged
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.terms import Term


def begin_searches(
    learners_of: Callable[[Bins], Sequence[RLearner[Own]]], bins: Bins
) -> tuple[Sequence[RLearner[Own]], Binning]:
    """One for each outcome; and the binning, which may have become finer."""
    learners = learners_of(bins)
    if finer := next(filter(None, (finer_bins(learner, bins) for learner in learners)), None):
        for learner in learners:
            learner.nuisances.residuals.everything.partitions.release()
        learners = learners_of(bins := finer)
    return learners, bins[0]


def fit_effects(learner: RLearner[Own], binning: Binning, seed: int) -> "FittedEffects[Own]":
    learner = learner.without_loud_effect()
    searched = learner.search.on_all_rows().finish()
    averaged = learner.with_soft_forest(searched, seed)
    terms = learner.effect_terms(averaged.fit)
    stacking = stacked(learner, terms)
    components = variance_components(learner, averaged.fit, stacking, binning, seed)
    return FittedEffects(learner, searched.terms, averaged, terms, stacking, components, seed)


@dataclass(frozen=True)
class FittedEffects(Generic[Own]):
    learner: RLearner[Own]
    searched: Sequence[Term]
    averaged: Averaged
    terms: EffectTerms
    stacking: Stacking
    components: VarianceComponents
    seed: int

    @property
    def nuisances(self) -> Own:
        """Their baseline may have been fitted again."""
        return self.learner.nuisances

    @property
    def held_out(self) -> OfBlock:
        """In the user's units."""
        unit, fold_seed = self.nuisances.outcome.unit, self.learner.problem.fold_seed
        return partial(_held_out, self.terms, unit, fold_seed)

    @property
    def largest(self) -> float:
        return float(np.abs(self.nuisances.outcome.unit * self.terms.limits).max())

    def fields(
        self, profile: Profile, average: Estimates, confounding: Confounding | None = None
    ) -> dict[str, Any]:
        """Those of every `EnsembleModel`. Any `confounding` is in the user's units."""
        nuisances, fitted, components = self.nuisances, self.nuisances.fitted, self.components
        error = 0.0 if confounding is None else confounding.error / nuisances.outcome.unit
        t2 = baseline_t2(
            nuisances.problem.rows.sample, self.learner.problem.rows.sample, profile.n_rows
        )
        sample = nuisances.residuals.sample
        relative = fitted.as_input.relative_variance.take(sample.values[BASELINE])
        return {
            "residual_variance": float(np.float32(np.sum(sample.outcome**2) / relative.sum())),
            "average": average,
            "random_seed": self.seed,
            "baseline": fitted.baseline,
            "baseline_input": fitted.as_input,
            "terms": with_intercepts(self.learner, self.terms, self.stacking, average, confounding),
            "components": components._replace(
                missed=rounded(components.missed + error**2),
                is_threshold=np.append(components.is_threshold, False),
            ),
            "forests": (),
            "stacking_weights": np.array([self.stacking.weight]),
            "stages": stages_of(
                fitted.terms, t2, average, self.searched, self.averaged, self.stacking
            ),
            "shares": np.zeros(len(profile.roles.features)),
            "training_rows": nuisances.training_rows,
            "levels": OutcomeLevels(
                profile.outcome.centre + nuisances.outcome.origin,
                tuple(nuisances.weights.shares.tolist()),
                *profile.outcome.range,
            ),
        }


def with_intercepts(
    learner: RLearner,
    terms: EffectTerms,
    stacking: Stacking,
    average: Estimates,
    confounding: Confounding | None,
) -> EffectTerms:
    """The terms were fitted to winsorised residuals, which hid part of a skewed outcome's mean.

    The confounding's bias comes off in the same way, in proportion to each row's noise.
    """
    nuisances, squares = learner.nuisances, average.effect[0] ** 2
    bias = 0.0 if confounding is None else confounding.bias / nuisances.outcome.unit
    kept = squares / (squares + tuning.T2_TO_RESTORE * average.se[0] ** 2).clip(1e-300)
    sd, sample = np.sqrt(nuisances.fitted.as_input.relative_variance), learner.rows.sample.values
    mean_sd = sd.take(sample[BASELINE]).mean()
    intercepts = stacking.intercepts * kept - bias / mean_sd
    means = intercepts * mean_sd
    return replace(
        terms,
        effects=terms.effects.plus((len(sample) + BASELINE, sd), intercepts),
        means=terms.means + means,
        limits=terms.limits + means[:, None],
    )


def _held_out(terms: EffectTerms, unit: float, fold_seed: np.uint64, block: Block) -> Array:
    return unit * terms.values(block.values, folds_of(block.key, fold_seed))
