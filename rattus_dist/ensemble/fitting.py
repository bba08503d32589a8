"""The ensemble's fit, on any engine.

    table -> profile -> bin and key -> nuisances -> terms -> soft forest -> forest -> model

Each stage fits what the earlier ones left, as seen from rows that they did not fit. The outcome
less the baseline is the effect times the centred treatment, plus noise.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from rattus_dist import progress, tuning
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.engines.threads import thread_count
from rattus_dist.ensemble.arm_confounding import warn_of_correction, with_confounding
from rattus_dist.ensemble.diagnostics import baseline_t2, check_balance, feature_shares, stages_of
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.level_checks import check_nesting
from rattus_dist.ensemble.missed_variance import random_trees
from rattus_dist.ensemble.nuisances import fit_nuisances
from rattus_dist.ensemble.outcome_correction import fit_correction
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.ensemble.residual_forest import stacked
from rattus_dist.ensemble.residuals import residuals_of
from rattus_dist.ensemble.term_summaries import summarise_terms
from rattus_dist.ensemble.variance_components import variance_components
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.blocks import Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.nuisances import Confounding, OutcomeLevels
from rattus_dist.models.stages import EffectTerms
from rattus_dist.reading.binning import Binning, fit_binning, with_ranges
from rattus_dist.reading.long_categories import with_rare_levels
from rattus_dist.reading.profile import Profile, profiled
from rattus_dist.reading.roles import Roles
from rattus_dist.regression.problem import Fit, rounded
from rattus_dist.regression.rows import Rows

Ensemble = TypeVar("Ensemble", bound=EnsembleModel)


@contextmanager
def binned(
    table: Table, roles: Roles, estimates_propensity: bool
) -> Iterator[tuple[Partitions, Profile, Callable[[], tuple[Binning, Array]]]]:
    """The first scan, and what bins the features once the treatment has been checked."""
    scan = profiled(table, roles, estimates_propensity)
    # BLAS's own threads would compete with ours, and their number changes its last digits.
    with progress.job(), scan as (batches, profile), threadpool_limits(1, "blas"):
        yield batches, profile, partial(_bins, batches, profile)


def _bins(batches: Partitions, profile: Profile) -> tuple[Binning, Array]:
    profile.warn()
    binning, centres = fit_binning(profile, 255)
    return with_ranges(profile, with_rare_levels(batches, profile, binning)), centres


def fit_ensemble(table: Table, roles: Roles, params: Mapping[str, Any], seed: int) -> EnsembleModel:
    with binned(table, roles, bool(params["estimate_propensity"])) as (batches, profile, bins_of):
        arms, bins = profile.found_arms(params["control"]), bins_of()
        nuisances = fit_nuisances(
            batches,
            profile,
            arms,
            bins,
            seed=seed,
            threads=thread_count(params["n_jobs"]),
            estimates_propensity=bool(params["estimate_propensity"]),
            link=params["link"],
        )
        learner = RLearner(nuisances).without_loud_effect()
        nuisances, contrasts = learner.nuisances, Contrasts(len(arms))
        terms = learner.effect_terms(fit := learner.search.on_all_rows().finish())
        held_out, unit = held_out_effects(learner, terms), nuisances.outcome.unit
        by_arm = nuisances.weighting is not None and (len(arms) > 2 or roles.target == "treated")
        average = nuisances.average(contrasts, held_out, np.abs(unit * terms.limits).max(), by_arm)
        correction = fit_correction(nuisances, held_out)
        propensity = with_confounding(bins[0], nuisances, held_out, seed)
        confounding = propensity.confounding if propensity else None
        average = average if confounding is None else average.less(*confounding)
        fields = later_stages(
            learner, fit, terms, average, profile, seed, grows_forest=True, confounding=confounding
        )
        if propensity is None:
            check_balance(learner.problem, bins[0], len(arms), profile)
    model = EnsembleModel(
        nuisances.fitted_roles(roles),
        table.has_names,
        bins[0],
        arms,
        contrasts,
        average,
        n_trimmed=profile.n_trimmed + profile.n_rows - int(average.n.sum()),
        **fields,
        largest_effect=1.0 if nuisances.outcome.link == "logit" else np.inf,
        propensity=propensity,
        outcome_correction=correction,
        overlap_shares=tuple(nuisances.overlap_shares.tolist()) if by_arm else (),
    )
    code_shares = model.code_shares_of(nuisances.residuals.sample.values[: bins[0].width])
    model = described(replace(model, code_shares=code_shares), nuisances.residuals)
    warn_of_correction(model)
    with threadpool_limits(1, "blas"):
        return replace(model, term_summaries=summarise_terms(model, learner, fit.terms))


def held_out_effects(learner: RLearner, terms: EffectTerms) -> OfBlock:
    """In the user's units."""
    return partial(_held_out, terms, learner.nuisances.outcome.unit, learner.problem.fold_seed)


def later_stages(
    learner: RLearner,
    fit: Fit,
    terms: EffectTerms,
    average: Estimates,
    profile: Profile,
    seed: int,
    grows_forest: bool,
    confounding: Confounding | None = None,
) -> dict[str, Any]:
    """From the soft forest on. Gives the fields that every `EnsembleModel` has.

    Any `confounding` is still in the rows, and in the user's units.
    """
    nuisances, problem, fitted = learner.nuisances, learner.problem, learner.nuisances.fitted
    averaged = learner.with_soft_forest(fit, seed)
    if averaged.weight:
        terms = learner.effect_terms(averaged.fit)
    residuals = residuals_of(learner, terms, fit)
    missed = random_trees(residuals, problem.inputs, fit.terms, seed)
    stack = stacked(residuals, terms.grids, missed, seed, grows_forest)
    components = variance_components(learner, averaged, stack.stacking, stack.residual_t2)
    bias, error = np.divide(confounding or np.zeros((2, 1)), nuisances.outcome.unit)
    components = components._replace(missed=rounded(components.missed + error**2))
    t2 = baseline_t2(nuisances.problem.rows.sample, problem.rows.sample, profile.n_rows)
    return {
        "random_seed": seed,
        "baseline": fitted.baseline,
        "baseline_input": fitted.as_input,
        "terms": _with_intercepts(terms, stack.stacking.intercepts, bias, average, learner),
        "components": components._replace(is_threshold=np.append(components.is_threshold, False)),
        "forests": tuple(forest for _, forest in stack.kept),
        "stacking_weights": np.array([stack.stacking.weights[0], *(one for one, _ in stack.kept)]),
        "stages": stages_of(fitted.terms, t2, average, fit.terms, averaged, stack),
        "shares": np.zeros(len(profile.roles.features)),
        "training_rows": nuisances.training_rows,
        "levels": OutcomeLevels(
            profile.centre + nuisances.outcome.origin,
            tuple(nuisances.weights.shares.tolist()),
            *profile.outcome_range,
        ),
    }


def described(model: Ensemble, rows: Rows) -> Ensemble:
    """With each feature's share in the predictions, and after any warnings of its levels."""
    if model.roles.cluster:
        check_nesting(model, rows.sample)
    shares = feature_shares(model, rows.few[: model.binning.width], rows.threads)
    assert model.binning.ranges is not None
    binning = replace(model.binning, ranges=model.binning.ranges.weighed(shares))
    return replace(model, binning=binning, shares=shares)


def _with_intercepts(
    terms: EffectTerms, intercepts: Array, bias: Array, average: Estimates, learner: RLearner
) -> EffectTerms:
    """The terms were fitted to winsorised residuals, which hid part of a skewed outcome's mean.

    The `bias` comes off in the same way, in proportion to each row's noise.
    """
    squares = average.effect[0] ** 2
    intercepts = (
        intercepts * squares / (squares + tuning.T2_TO_RESTORE * average.se[0] ** 2).clip(1e-300)
    )
    sd = np.sqrt(learner.nuisances.fitted.as_input.relative_variance)
    sample = learner.rows.sample.values
    mean_sd = sd.take(sample[BASELINE]).mean()
    intercepts = intercepts - bias / mean_sd
    means = intercepts * mean_sd
    return replace(
        terms,
        effects=terms.effects.plus((len(sample) + BASELINE, sd), intercepts),
        means=terms.means + means,
        limits=terms.limits + means[:, None],
    )


def _held_out(terms: EffectTerms, unit: float, fold_seed: np.uint64, block: Block) -> Array:
    return unit * terms.values(block.values, folds_of(block.key, fold_seed))
