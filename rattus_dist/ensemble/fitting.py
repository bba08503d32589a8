"""The ensemble's fit, on any engine.

    table -> profile -> bin and key -> nuisances -> effects -> their average -> model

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
from rattus_dist.ensemble.arm_confounding import with_confounding
from rattus_dist.ensemble.diagnostics import feature_shares
from rattus_dist.ensemble.effects import fit_effects
from rattus_dist.ensemble.level_checks import check_nesting
from rattus_dist.ensemble.nuisances import ArmNuisances, fit_nuisances
from rattus_dist.ensemble.outcome_correction import fit_correction
from rattus_dist.ensemble.stand_ins import fit_fold_effects
from rattus_dist.ensemble.term_summaries import summarise_terms
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.reading.assignment import Assignment, profiled
from rattus_dist.reading.binning import Bins, fit_binning, with_ranges
from rattus_dist.reading.long_categories import with_rare_levels
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.roles import Roles
from rattus_dist.regression.rows import Rows

Ensemble = TypeVar("Ensemble", bound=EnsembleModel)


@contextmanager
def binned(
    table: Table, roles: Roles, params: Mapping[str, Any]
) -> Iterator[tuple[Partitions, Assignment, Callable[[], Bins]]]:
    """The first scan, and what bins the features once the treatment has been checked."""
    # BLAS's own threads would compete with ours, and their number changes its last digits.
    with progress.job(), threadpool_limits(1, "blas"), profiled(table, roles, params) as scan:
        batches, assignment = scan
        if assignment.profile.n_rows >= tuning.ROWS_FOR_FINER_BINS:  # They may be binned again.
            batches = batches.lent()
        yield batches, assignment, partial(_bins, batches, assignment.profile)


def _bins(batches: Partitions, profile: Profile) -> Bins:
    profile.warn()
    binning, centres = fit_binning(profile, 255)
    return with_ranges(profile, with_rare_levels(batches, profile, binning)), centres


def is_cross_fitted(profile: Profile, params: Mapping[str, Any]) -> bool:
    return bool(profile.n_rows + profile.n_trimmed <= params["most_cross_fitted_rows"])


def fit_ensemble(table: Table, roles: Roles, params: Mapping[str, Any], seed: int) -> EnsembleModel:
    with binned(table, roles, params) as (batches, assignment, bins_of):
        profile, roles = assignment.profile, assignment.profile.roles
        arms, threads = profile.found_arms(params["control"]), thread_count(params["n_jobs"])

        def nuisances_of(bins: Bins) -> ArmNuisances:
            return fit_nuisances(batches, assignment, arms, bins, seed, threads, params["link"])

        effects, binning = fit_effects(nuisances_of, bins_of(), seed)
        contrasts = Contrasts(len(arms))
        nuisances, held_out = effects.nuisances, effects.held_out
        by_arm = nuisances.weighting is not None and (len(arms) > 2 or roles.target == "treated")
        average = nuisances.average(contrasts, held_out, effects.largest, by_arm)
        correction = fit_correction(nuisances, held_out)
        propensity = with_confounding(binning, nuisances, held_out, seed)
        confounding = propensity.confounding if propensity else None
        average = average if confounding is None else average.less(*confounding)
        by_fold = is_cross_fitted(profile, params)
        fold_effects = fit_fold_effects(nuisances, seed, average, confounding) if by_fold else ()
    model = EnsembleModel(
        nuisances.fitted_roles(roles),
        table.has_names,
        binning,
        arms,
        contrasts,
        n_trimmed=profile.n_trimmed + profile.n_rows - int(average.n.sum()),
        **effects.fields(profile, average, confounding),
        largest_effect=1.0 if nuisances.outcome.link == "logit" else np.inf,
        propensity=propensity,
        fold_effects=fold_effects,
        outcome_correction=correction,
        overlap_shares=tuple(nuisances.overlap_shares.tolist()) if by_arm else (),
    )
    code_shares = model.code_shares_of(nuisances.residuals.sample.values[: binning.width])
    model = described(replace(model, code_shares=code_shares), nuisances.residuals)
    with threadpool_limits(1, "blas"):
        return replace(
            model, term_summaries=summarise_terms(model, effects.learner, effects.searched)
        )


def described(model: Ensemble, rows: Rows) -> Ensemble:
    """With each feature's share in the predictions, and after any warnings of its levels."""
    if model.roles.cluster and not model.roles.strata:
        check_nesting(model, rows.sample)
    shares = feature_shares(model, rows.fewer[: model.binning.width], rows.threads)
    assert model.binning.ranges is not None
    binning = replace(model.binning, ranges=model.binning.ranges.weighed(shares))
    return replace(model, binning=binning, shares=shares)
