"""The nuisances, which precede any effect: the propensity, if it is estimated, and the baseline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from rattus_dist import tuning
from rattus_dist.engines.base import Partitions
from rattus_dist.engines.layout import Work
from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.baseline import FittedBaseline, fit_baseline, rough_errors
from rattus_dist.ensemble.encoding import N_EXTRA, TREATMENT, encode, with_codes
from rattus_dist.ensemble.outcome import Outcome, choose_outcome
from rattus_dist.ensemble.overlap_weights import OverlapWeights, by_overlap
from rattus_dist.ensemble.sampling import sample_rows
from rattus_dist.inference.estimation import ArmCells
from rattus_dist.inference.resampling import KeySum
from rattus_dist.inference.stratum_means import less_offsets, stratum_means
from rattus_dist.inference.treatment import Treatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Moments, Scale, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.limits import MIN_ROWS_TO_SHOW
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.binning import Binning, Bins
from rattus_dist.reading.encoding import encode_table
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.recognition import TrainingRows
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.problem import Problem, rounded
from rattus_dist.regression.rows import Rows, by_group
from rattus_dist.regression.target_encoding import LongCategory
from rattus_dist.regression.terms import Term, selected
from rattus_dist.settings import settings

# At 100 features. Both figures shrink with the table's width.
WORK = Work(nbytes=200 * 10**6, additions_per_row=4000)


@dataclass(frozen=True)
class Nuisances:
    problem: Problem
    """The baseline's. Only the sample of its rows is still held."""
    sample: Block
    """As in `residuals`, before the baseline was subtracted."""
    residuals: Rows
    """What the baseline left, in the outcome's `unit`, with weights over the propensity."""
    scale: Scale
    """Of those, in the user's units."""
    outcome: Outcome
    treatment: Treatment
    weights: OverlapWeights
    fitted: FittedBaseline
    training_rows: TrainingRows
    large_strata: Array | None
    """If there are strata: those whose own means were taken off the residuals."""

    @property
    def unscaled_residuals(self) -> Blocks:
        """In the user's units."""
        return self.residuals.everything.mapped(partial(_times, self.outcome.unit))

    def backfitted(self, effects: Array, hints: list[Term]) -> Self:
        """With a new baseline, from the sample less its `effects`, which were noise to the first.

        A large table can bear that noise.
        """
        rows = self.residuals
        if rows.rest is not None or self.outcome.link == "logit":
            return self
        contribution = self.treatment.contribution(effects, rows.sample.values)
        sample = self.problem.rows.sample
        less = replace(rows, sample=replace(sample, outcome=sample.outcome - contribution))
        problem = replace(self.problem, rows=less, hints=[*self.fitted.terms, *hints])
        fitted = fit_baseline(problem, self.outcome, self.treatment, tuning.SECOND_BASELINE_EFFORT)
        residuals = replace(rows, sample=fitted.subtracted(problem.fold_seed, self.sample))
        residuals, largest = within_strata(residuals, self.large_strata)
        scale = self.scale.widened(fitted.baseline.largest + abs(self.outcome.unit) * largest)
        return replace(self, residuals=residuals, scale=scale, fitted=fitted)


def encoded(
    batches: Partitions,
    profile: Profile,
    arms: Arms,
    bins: Bins,
    values: Callable[[pa.RecordBatch], Array],
    n_inputs: int,
    prepared: Callable[[np.uint64, Block], Block],
    seed: int,
    threads: int,
) -> tuple[Problem, Scale]:
    """The second scan and the sample, as the propensity's problem."""
    prepare = partial(prepared, seeds(seed, Stream.FOLDS)[0])
    blocks, scale = encode_table(batches, profile, arms, values, n_inputs, prepared=prepare)
    return problem_on(blocks, scale, profile, bins, n_inputs, seed, threads), scale


def problem_on(
    blocks: Blocks,
    scale: Scale,
    profile: Profile,
    bins: Bins,
    n_inputs: int,
    seed: int,
    threads: int,
) -> Problem:
    binning, fold_seed = bins[0], seeds(seed, Stream.FOLDS)[0]
    rows = sample_rows(
        blocks.for_work(WORK), n_inputs, profile.roles.is_weighted, fold_seed, threads
    )
    return Problem(
        label="the propensity",
        rows=rows,
        link="logit",
        largest_weight=scale.heaviest,
        least_sd=0.0,
        fold_seed=fold_seed,
        n_independent=profile.n_rows / profile.rows_per_key / _design_effect(rows.sample.weights),
        inputs=_inputs(rows.sample, *bins),
        long_categories=[
            LongCategory(j, at, binning.features[j].n_values) for j, at in binning.long.items()
        ],
    )


@dataclass(frozen=True)
class Census:
    """What one pass counts of all rows."""

    weights: OverlapWeights
    outcome: Moments
    arm_rows: Array
    training_rows: TrainingRows

    def weighted(self, problem: Problem) -> Problem:
        rows = problem.rows.mapped(self.weights.applied)
        return replace(problem, rows=rows, largest_weight=self.weights.largest)


def counted(problem: Problem, scale: Scale, profile: Profile, n_arms: int) -> Census:
    # In the lanes of the later passes, so that the kernels are compiled once.
    units, rows = replace(scale, is_binary=False).units(precise=True), problem.rows
    counts = [ArmCells(1, problem.fold_seed, n_arms, units), KeySum()]
    overlapping = rows.everything.mapped(by_overlap)
    (cells,), (key_sum,) = map(np.concatenate, overlapping.run(counts, "Counting"))
    by_arm, whole = summarise(cells, units), summarise(cells.sum(axis=0), units)
    weights = OverlapWeights.from_sample(rows.sample, by_arm.weight, by_arm.n, scale.heaviest)
    return Census(
        weights, whole, by_arm.n, TrainingRows.from_marks(profile.outcome.marks, int(key_sum))
    )


@dataclass(frozen=True)
class OutcomeFit:
    """The baseline, before it is taken off all rows."""

    problem: Problem
    rows: Rows
    """Without the overlap weights."""
    outcome: Outcome
    fitted: FittedBaseline
    census: Census

    def mapped(self, function: Callable[[Block], Block]) -> "OutcomeFit":
        problem = replace(self.problem, rows=self.problem.rows.mapped(function))
        return replace(self, problem=problem, rows=self.rows.mapped(function))

    def subtracted(self, block: Block) -> Block:
        return self.fitted.subtracted(self.problem.fold_seed, block)

    def nuisances(
        self, treatment: Treatment, scale: Scale, large_strata: Array | None
    ) -> dict[str, Any]:
        """The fields of `Nuisances`. One pass, and one more with strata."""
        subtracted = partial(self.fitted.subtracted, self.problem.fold_seed)
        residuals = self.rows.mapped(subtracted)
        if (
            settings().staging_dir is None
        ):  # On disk, a second and wider copy costs more than it saves.
            residuals = residuals.kept("Subtracting the baseline")
        residuals, largest = within_strata(residuals, large_strata)
        largest = abs(self.outcome.unit) * largest + self.fitted.baseline.largest
        return {
            "problem": self.problem,
            "sample": self.rows.sample,
            "residuals": residuals,
            "large_strata": large_strata,
            "scale": scale.widened(abs(self.outcome.origin) + largest),
            "outcome": self.outcome,
            "treatment": treatment,
            "weights": self.census.weights,
            "fitted": self.fitted,
            "training_rows": self.census.training_rows,
        }


def fit_outcome(
    problem: Problem,
    census: Census,
    profile: Profile,
    treatment: Treatment,
    link: str,
    hints: list[Term],
) -> OutcomeFit:
    n_independent, rows = float(census.outcome.effective_n) / profile.rows_per_key, problem.rows
    problem = replace(problem, n_independent=n_independent, hints=hints)
    errors_of = partial(rough_errors, census.weighted(problem), treatment)
    outcome = choose_outcome(link, census.outcome, rows, profile, errors_of)
    rows = rows.mapped(outcome.scaled)
    problem = replace(
        census.weighted(replace(problem, rows=rows)),
        n_crossed=len(profile.roles.features),
        least_sd=0.0 if rows.is_telling else outcome.sd,
    )
    effort = tuning.UNBIASING_EFFORT if selected(hints) else tuning.BASELINE_EFFORT
    fitted = fit_baseline(problem, outcome, treatment, effort)
    return OutcomeFit(problem, rows, outcome, fitted, census)


def encoded_arms(
    batches: Partitions,
    profile: Profile,
    arms: Arms,
    bins: Bins,
    seed: int,
    threads: int,
) -> tuple[Problem, Scale]:
    values = partial(encode, bins[0], profile.roles), bins[0].width + N_EXTRA
    return encoded(batches, profile, arms, bins, *values, _prepared, seed, threads)


def within_strata(residuals: Rows, are_large: Array | None) -> tuple[Rows, float]:
    """Less each large stratum's mean; and the largest of those.

    The arms' own means stay, or a stratum that treated more rows would seem to have a higher level.
    """
    if are_large is None or not are_large.any():
        return residuals, 0.0
    sample = residuals.sample
    by_arm: Array = np.zeros(256)
    if len(sample.chances):
        by_arm = np.bincount(sample.arm, sample.weights * sample.outcome, 256)
        by_arm = rounded(by_arm / np.bincount(sample.arm, sample.weights, 256).clip(1e-300))
    offsets = stratum_means(residuals.everything, len(are_large), partial(_less_arms, by_arm))[0]
    offsets = rounded(offsets * are_large)
    return residuals.mapped(partial(less_offsets, offsets)), float(np.abs(offsets).max())


def _less_arms(by_arm: Array, block: Block) -> Array:
    return np.asarray(block.outcome - by_arm[block.arm])


def _design_effect(weights: Array) -> float:
    return float(np.mean(weights**2) / np.mean(weights) ** 2)


def _inputs(sample: Block, binning: Binning, centres: Array) -> list[Input]:
    flat_end = min(tuning.FLAT_END_ROWS / len(sample), 0.01)
    return [
        Input(
            j,
            shares_of(sample.values[j]),
            None if feature.is_categorical else centres[j],
            flat_end,
            j in binning.long,
            (MIN_ROWS_TO_SHOW - 0.5) / len(sample),
        )
        for j, feature in enumerate(binning.features)
    ]


def _prepared(fold_seed: np.uint64, block: Block) -> Block:
    return by_group(fold_seed, with_codes(block, TREATMENT, block.arm))


def _times(unit: float, block: Block) -> Block:
    return replace(block, outcome=block.outcome * unit)
