"""The ensemble's fit, on any engine.

    table -> profile -> bin and key -> nuisances -> effects -> their average -> model

Several outcomes share all up to the propensity. Each stage fits what the earlier ones left, as
seen from rows that they did not fit. The outcome less the baseline is the effect times the centred
treatment, plus noise.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

from threadpoolctl import threadpool_limits

from rattus_dist import progress, tuning
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.engines.threads import run_all, thread_count
from rattus_dist.ensemble.arm_nuisances import ArmNuisances, Weighed, weighed
from rattus_dist.ensemble.assembling import Assembly
from rattus_dist.ensemble.borrowing import with_loan
from rattus_dist.ensemble.compliers import fit_compliers
from rattus_dist.ensemble.describing import with_ranges_weighed, with_terms
from rattus_dist.ensemble.effects import FittedEffects, begin_searches, fit_effects
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.reading.assignment import Assignment, profiled
from rattus_dist.reading.binning import Bins, fit_binning, with_ranges
from rattus_dist.reading.long_categories import with_rare_levels
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.roles import Roles

Fitted = tuple[EnsembleModel, FittedEffects[ArmNuisances]]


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


def _for_each(function: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """The outcomes are fitted side by side, so that one's passes fill another's serial steps."""
    tasks = [partial(function, item) for item in items]
    return run_all(tasks, len(tasks) if threads > 1 else 1, "Fitting the outcomes")


def _learner(rows: Weighed, link: str, outcome: str | None) -> RLearner[ArmNuisances]:
    """A link that was asked for is the first outcome's."""
    return RLearner(
        rows.nuisances(outcome, link if outcome == rows.profile.roles.outcome else "auto")
    )


def _fitted(assembly: Assembly, learner: RLearner[ArmNuisances]) -> Fitted:
    effects = fit_effects(learner, assembly.binning, assembly.seed)
    return assembly.model_of(effects), effects


def _finished(fits: Sequence[Fitted], own: Fitted) -> EnsembleModel:
    model, lent = with_loan(*own, [fit for fit in fits if fit is not own])
    return with_terms(model, own[1], lent)


def fit_ensemble(table: Table, roles: Roles, params: Mapping[str, Any], seed: int) -> EnsembleModel:
    with binned(table, roles, params) as (batches, assignment, bins_of):
        profile, roles = assignment.profile, assignment.profile.roles
        arms, threads = profile.found_arms(params["control"]), thread_count(params["n_jobs"])
        side_by_side = threads if batches.in_process else 1
        if side_by_side > 1 and roles.received is None:  # More threads would wait for the GIL.
            threads = max(threads // len(roles.all_outcomes), 1)
        weigh = partial(weighed, batches, assignment, arms, seed=seed, threads=threads)
        for_each = partial(_for_each, threads=side_by_side)
        assemble = partial(
            Assembly,
            arms=arms,
            has_names=table.has_names,
            seed=seed,
            by_fold=is_cross_fitted(profile, params),
        )
        if roles.received is not None:
            rows, assembly = weigh(bins := bins_of()), assemble(bins[0])
            steps = [
                lambda: _finished([], _fitted(assembly, _learner(rows, "auto", roles.received))),
                partial(rows.nuisances, roles.outcome, params["link"]),
            ]
            take_up, nuisances = for_each(call, steps)
            return with_ranges_weighed(
                fit_compliers(assembly, nuisances, take_up), nuisances.residuals
            )

        def learners_of(bins: Bins) -> list[RLearner[ArmNuisances]]:
            return for_each(partial(_learner, weigh(bins), params["link"]), roles.all_outcomes)

        learners, binning = begin_searches(learners_of, bins_of())
        fits = for_each(partial(_fitted, assemble(binning)), learners)
        first, *others = for_each(partial(_finished, fits), fits)
    return with_ranges_weighed(replace(first, others=tuple(others)), fits[0][1].nuisances.residuals)
