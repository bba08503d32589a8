"""The nuisances of arms: what all outcomes share, and then each one's own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist.engines.base import Partitions
from rattus_dist.ensemble.hazards import Hazards, fit_hazards, uncensored
from rattus_dist.ensemble.nuisances import Nuisances, counted, encoded_arms, fit_outcome
from rattus_dist.ensemble.propensity import fit_chances
from rattus_dist.ensemble.responses import of_outcome, require_missing_alike, with_outcome
from rattus_dist.ensemble.sampling import sample_rows
from rattus_dist.ensemble.weighting import InverseWeighting
from rattus_dist.errors import DataError
from rattus_dist.inference.average_effect import AverageEffect
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.inference.totals import measured
from rattus_dist.inference.treatment import DiscreteTreatment
from rattus_dist.kernels.blocks import NO_CHANCES, Block, OfBlock
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.models.nuisances import Propensity
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.assignment import Assignment
from rattus_dist.reading.binning import Bins
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.roles import Roles
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.rows import Rows
from rattus_dist.regression.terms import Term

LEAST_ROWS_PER_ARM = 10


@dataclass(frozen=True)
class ArmNuisances(Nuisances):
    treatment: DiscreteTreatment
    profile: Profile
    """That of its own outcome."""
    weighting: InverseWeighting | None
    propensity: Propensity | None
    """Given the features alone. With strata or known chances, the weights do not use it."""
    overlap_shares: Array
    average_effect: AverageEffect

    @property
    def roles(self) -> Roles:
        if self.weighting is None:
            return self.profile.roles
        return replace(self.profile.roles, rarities=self.weighting.trimming.rarities)

    def average(
        self,
        contrasts: Contrasts,
        effects: OfBlock,
        largest: float | None = None,
        by_arm: bool = False,
    ) -> Estimates:
        """`effects` gives each row's held-out effects against control, in the user's units."""
        blocks = self.unscaled_residuals
        return self.average_effect.estimate(blocks, self.scale, contrasts, effects, largest, by_arm)


@dataclass(frozen=True)
class Weighed:
    """The binned rows, with their weights over the propensity and without any censoring."""

    problem: Problem
    scale: Scale
    profile: Profile
    arms: Arms
    weighting: InverseWeighting | None
    propensity: Propensity | None
    hints: list[Term]
    seed: int

    def _rows_of(self, profile: Profile) -> Rows:
        rows, keeps_others = self.problem.rows, profile.roles.received is not None
        require_missing_alike(rows.sample, profile)
        sample = with_outcome(profile, keeps_others)(rows.sample)
        if (rest := rows.rest) is None:
            return Rows(sample, None, rows.threads)
        if profile.roles.outcomes:  # The other outcomes need these blocks too.
            rest = replace(rest, partitions=rest.partitions.lent())
        rest = of_outcome(rest, profile, keeps_others)
        if len(sample) == len(rows.sample):
            return Rows(sample, rest, rows.threads)
        is_weighted, fold_seed = bool(len(sample.weight)), self.problem.fold_seed
        return sample_rows(rest, len(sample.values), is_weighted, fold_seed, rows.threads)

    def nuisances(self, outcome: str | None, link: str = "auto") -> ArmNuisances:
        problem, scale, weighting = self.problem, self.scale, self.weighting
        if (profile := self.profile.of_outcome(outcome)).roles.responses:
            _require_rows(profile, f" with {outcome!r}")
            problem = replace(problem, rows=self._rows_of(profile))
            scale = replace(scale, n_rows=profile.n_rows, is_binary=profile.outcome.is_binary)
        if profile.roles.responses or weighting is not None:
            scale = measured(problem.rows.everything, scale)
        census, menus = (
            counted(problem, scale, profile, len(self.arms)),
            weighting and weighting.menus,
        )
        treatment = DiscreteTreatment(
            census.weights.shares, menus.shares(census.weights.factors[:, 0]) if menus else ()
        )
        fit, sample = (
            fit_outcome(problem, census, profile, treatment, link, self.hints),
            problem.rows.sample,
        )
        return ArmNuisances(
            **fit.nuisances(treatment, scale, profile.large_strata),
            profile=profile,
            weighting=weighting,
            propensity=self.propensity,
            overlap_shares=np.empty(0) if weighting is None else weighting.overlap_shares(sample),
            average_effect=_average_effect(profile, treatment, weighting, self.seed),
        )


def weighed(
    batches: Partitions, assignment: Assignment, arms: Arms, bins: Bins, seed: int, threads: int
) -> Weighed:
    _require_rows(profile := assignment.profile)
    problem, scale = encoded_arms(batches, profile, arms, bins, seed, threads)
    if profile.roles.event is not None:
        hazards = fit_hazards(problem, profile.roles, arms, bins[0].width)
        rows = problem.rows.mapped(partial(_with_scores, hazards)).kept("Scoring the times")
        problem = replace(problem, rows=rows)
    problem, weighting, propensity, hints = fit_chances(problem, assignment, bins[0], arms)
    if weighting is not None:
        rows = problem.rows.mapped(weighting.applied).kept("Weighing the rows")
        problem, scale = replace(problem, rows=rows), replace(scale, is_weighted=True)
    return Weighed(problem, scale, profile, arms, weighting, propensity, hints, seed)


def _with_scores(hazards: Hazards, block: Block) -> Block:
    return uncensored(block, hazards.scores(block))


def _average_effect(
    profile: Profile, treatment: DiscreteTreatment, weighting: InverseWeighting | None, seed: int
) -> AverageEffect:
    roles, group_seed = profile.roles, seeds(seed, Stream.GROUPS)[0]
    clusters = (
        "strata"
        if roles.unit == "stratum"
        else f"clusters of {roles.key_column!r}" * roles.is_clustered
    )
    weights_of = (
        weighting.undone if weighting else partial(_trimmed_weights, bool(roles.sample_weight))
    )
    return AverageEffect(treatment, clusters, group_seed, weights_of, (weighting or roles).trimming)


def _require_rows(profile: Profile, which: str = "") -> None:
    arm, n_rows = min(profile.arms.items(), key=lambda pair: (pair[1], str(pair[0])))
    if n_rows < LEAST_ROWS_PER_ARM:
        raise DataError(
            f"This model needs {LEAST_ROWS_PER_ARM} rows{which} in each arm, but {arm!r} has "
            f"{n_rows}."
        )


def _trimmed_weights(are_given: bool, block: Block) -> tuple[Array, Array]:
    """These blocks do not hold their propensity, so with the user's weights it stays in them."""
    return block.weights if are_given else np.ones(len(block)), NO_CHANCES
