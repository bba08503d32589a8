"""The ensemble's fit, on any engine.

    table -> profile -> bin and key -> baseline -> terms -> rounds of forests -> model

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
from rattus_dist.ensemble.effect import fit_effect
from rattus_dist.ensemble.findings import baseline_t2, check_balance, feature_shares, stages_of
from rattus_dist.ensemble.forests import grow_rounds
from rattus_dist.ensemble.groundwork import Groundwork, lay_groundwork
from rattus_dist.ensemble.leftovers import leftovers_of
from rattus_dist.ensemble.problem import Fitted, Problem
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.parts import Terms
from rattus_dist.reading.binning import fit_binning
from rattus_dist.reading.profile import profiled
from rattus_dist.reading.roles import Roles


def fit_ensemble(table: Table, roles: Roles, params: Mapping[str, Any], seed: int) -> EnsembleModel:
    # BLAS's own threads would compete with ours, and their number changes its last digits.
    with progress.job(), profiled(table, roles) as (batches, profile), threadpool_limits(1, "blas"):
        arms = profile.found_arms(params["control"])
        profile.warn()
        binning, centres = fit_binning(profile, 255)
        ground = lay_groundwork(
            batches,
            profile,
            arms,
            (binning, centres),
            seed=seed,
            threads=thread_count(params["n_jobs"]),
            estimates_propensity=bool(params["estimate_propensity"]),
        )
        contrasts, unit = Contrasts(len(arms)), ground.outcome.unit
        problem, terms, fitted = _fit_terms(ground, contrasts)
        effects = _held_out(terms, 1.0, problem.seed, ground.left.sample)
        if (better := ground.refitted(effects, fitted.terms)) is not None:
            ground, (problem, terms, fitted) = better, _fit_terms(better, contrasts)
        baseline, weights = ground.baseline, ground.weights
        average = ground.average(contrasts, partial(_held_out, terms, unit, problem.seed))
        stack = grow_rounds(
            leftovers_of(problem, baseline, terms, fitted, weights), terms.grids, seed
        )
        if ground.weighing is None:
            check_balance(problem, binning, len(arms), profile)

    t2 = baseline_t2(ground.problem.rows.sample, problem.rows.sample, profile.n_rows)
    model = EnsembleModel(
        roles,
        table.has_names,
        binning,
        arms,
        contrasts,
        average,
        profile.n_trimmed + profile.n_rows - int(average.n.sum()),
        seed,
        unit,
        baseline,
        terms,
        tuple(forest for _, forest in stack.kept),
        np.array([stack.steps.sizes[0], *(step for step, _ in stack.kept)]),
        stages_of(ground.terms, t2, average, fitted.terms, stack),
        np.zeros(len(roles.features)),
        training_rows=ground.training_rows,
        propensity=ground.propensity,
    )
    codes, few = (
        one[: len(roles.features)] for one in (ground.left.sample.values, ground.left.few)
    )
    return replace(model, shares=feature_shares(model, few), code_shares=model.shares_of(codes))


def _fit_terms(ground: Groundwork, contrasts: Contrasts) -> tuple[Problem, Terms, Fitted]:
    problem = replace(
        ground.problem,
        label="the effect",
        rows=ground.left.mapped(ground.weights.applied),
        least_spread=ground.outcome.spread if ground.problem.least_spread else 0.0,
        hints=ground.terms,
    )
    noise = (ground.average(contrasts, None).se[0] / ground.outcome.unit) ** 2
    return problem, *fit_effect(problem, ground.baseline, ground.weights, noise)


def _held_out(terms: Terms, unit: float, seed: np.uint64, block: Block) -> Array:
    return unit * terms.values(block.values, folds_of(block.key, seed))
