"""The ensemble's fit, on any engine.

    table -> profile -> bin and key -> nuisances -> terms -> forests -> model

Each stage fits what the earlier ones left, as seen from rows that they did not fit. The outcome
less the baseline is the effect times the centred treatment, plus noise.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rattus_dist import progress
from rattus_dist.engines.base import Table
from rattus_dist.engines.threads import thread_count
from rattus_dist.ensemble.boosted_forests import boost_forests
from rattus_dist.ensemble.diagnostics import baseline_t2, check_balance, feature_shares, stages_of
from rattus_dist.ensemble.nuisances import Nuisances, fit_nuisances
from rattus_dist.ensemble.r_learner import fit_effect
from rattus_dist.ensemble.residuals import residuals_of
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.stages import EffectTerms
from rattus_dist.reading.binning import fit_binning
from rattus_dist.reading.profile import profiled
from rattus_dist.reading.roles import Roles
from rattus_dist.regression.problem import Fit, Problem


def fit_ensemble(table: Table, roles: Roles, params: Mapping[str, Any], seed: int) -> EnsembleModel:
    # BLAS's own threads would compete with ours, and their number changes its last digits.
    with progress.job(), profiled(table, roles) as (batches, profile), threadpool_limits(1, "blas"):
        arms = profile.found_arms(params["control"])
        profile.warn()
        binning, centres = fit_binning(profile, 255)
        nuisances = fit_nuisances(
            batches,
            profile,
            arms,
            (binning, centres),
            seed=seed,
            threads=thread_count(params["n_jobs"]),
            estimates_propensity=bool(params["estimate_propensity"]),
        )
        contrasts, unit = Contrasts(len(arms)), nuisances.outcome.unit
        problem, terms, fit = _fit_terms(nuisances, contrasts)
        effects = _held_out(terms, 1.0, problem.fold_seed, nuisances.residuals.sample)
        if (better := nuisances.backfitted(effects, fit.terms)) is not None:
            nuisances, (problem, terms, fit) = better, _fit_terms(better, contrasts)
        average = nuisances.average(contrasts, partial(_held_out, terms, unit, problem.fold_seed))
        fitted = nuisances.fitted
        residuals = residuals_of(problem, fitted.as_input, nuisances.treatment, terms, fit)
        stack = boost_forests(residuals, terms.grids, seed)
        if nuisances.weighting is None:
            check_balance(problem, binning, len(arms), profile)

    t2 = baseline_t2(nuisances.problem.rows.sample, problem.rows.sample, profile.n_rows)
    model = EnsembleModel(
        roles,
        table.has_names,
        binning,
        arms,
        contrasts,
        average,
        n_trimmed=profile.n_trimmed + profile.n_rows - int(average.n.sum()),
        random_seed=seed,
        baseline=fitted.baseline,
        baseline_input=fitted.as_input,
        terms=terms,
        forests=tuple(forest for _, forest in stack.kept),
        stacking_weights=np.array([stack.stacking.weights[0], *(one for one, _ in stack.kept)]),
        stages=stages_of(fitted.terms, t2, average, fit.terms, stack),
        shares=np.zeros(len(roles.features)),
        training_rows=nuisances.training_rows,
        propensity=nuisances.propensity,
    )
    rows = nuisances.residuals
    codes, few = (one[: len(roles.features)] for one in (rows.sample.values, rows.few))
    code_shares = model.code_shares_of(codes)
    return replace(model, shares=feature_shares(model, few), code_shares=code_shares)


def _fit_terms(nuisances: Nuisances, contrasts: Contrasts) -> tuple[Problem, EffectTerms, Fit]:
    problem = replace(
        nuisances.problem,
        label="the effect",
        rows=nuisances.residuals.mapped(nuisances.weights.applied),
        least_sd=nuisances.outcome.sd if nuisances.problem.least_sd else 0.0,
        hints=nuisances.fitted.terms,
    )
    variances = (nuisances.average(contrasts, None).se[0] / nuisances.outcome.unit) ** 2
    return problem, *fit_effect(problem, nuisances.fitted, nuisances.treatment, variances)


def _held_out(terms: EffectTerms, unit: float, fold_seed: np.uint64, block: Block) -> Array:
    return unit * terms.values(block.values, folds_of(block.key, fold_seed))
