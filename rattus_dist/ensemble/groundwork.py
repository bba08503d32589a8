"""What precedes any effect: the propensity, if it is to be estimated, and the baseline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist.engines.base import Partitions
from rattus_dist.engines.layout import Work
from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.baseline import SECOND_EFFORT, Outcome, fit_baseline, less_baseline
from rattus_dist.ensemble.problem import Problem
from rattus_dist.ensemble.propensity import Weighing, fit_propensity
from rattus_dist.ensemble.rows import Rows, sample_rows
from rattus_dist.ensemble.shapes import Input, shares_of
from rattus_dist.ensemble.terms import Term
from rattus_dist.ensemble.weights import ARM, N_EXTRA, Weights, encode
from rattus_dist.errors import DataError
from rattus_dist.inference.averaging import Averaging, own_effects
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import ArmCells, Estimates
from rattus_dist.inference.resampling import KeySum
from rattus_dist.inference.totals import measured, weights_of
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.models.nuisances import Propensity
from rattus_dist.models.parts import Baseline
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.encoding import encode_table
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.recognition import TrainingRows

LEAST_ROWS_PER_ARM = _FEW_ROWS = 10
ROWS_FOR_GRAM, _MOST_STRIDE = 160_000, 24
# Of the noise's variance.
_LOUD_EFFECT = 0.35
# At 100 features. Both figures shrink with the table's width.
WORK = Work(nbytes=300 * 10**6, additions_per_row=4000)


@dataclass(frozen=True)
class Groundwork:
    problem: Problem
    """The baseline's. Only the sample of its rows is still held."""
    sample: Block
    """As in `left`, before the baseline was subtracted."""
    left: Rows
    """What the baseline left, in the outcome's `unit`, with weights over the propensity."""
    scale: Scale
    """Of that, in the user's units."""
    outcome: Outcome
    weights: Weights
    baseline: Baseline
    terms: list[Term]
    weighing: Weighing | None
    averaging: Averaging
    training_rows: TrainingRows

    @property
    def propensity(self) -> Propensity | None:
        return None if self.weighing is None else self.weighing.propensity

    @property
    def residuals(self) -> Blocks:
        """`left` in the user's units."""
        return self.left.everything.mapped(partial(_times, self.outcome.unit))

    def refitted(self, effects: Array, hints: list[Term]) -> "Groundwork | None":
        """With a new baseline, if the effects vary so much that they were noise to the first.

        `effects` are held out, for the sample of `left`. On a large table that noise is slight.
        """
        rows, shares = self.left, self.weights.shares
        if rows.rest is not None or self.outcome.link == "logit":
            return None
        varying = own_effects(
            effects - effects.mean(axis=1, keepdims=True), shares, rows.sample.arm
        )
        own = own_effects(effects, shares, rows.sample.arm)
        is_loud = varying.var() > _LOUD_EFFECT * (rows.sample.outcome - own).var()
        if not is_loud:
            return None
        sample = self.problem.rows.sample
        less = replace(rows, sample=replace(sample, outcome=sample.outcome - own))
        problem = replace(self.problem, rows=less, hints=[*self.terms, *hints])
        baseline, terms = fit_baseline(problem, self.outcome, self.weights, SECOND_EFFORT)
        return replace(
            self,
            left=replace(rows, sample=less_baseline(baseline, problem.seed, self.sample)),
            scale=self.scale.widened(self.outcome.unit * baseline.largest),
            baseline=baseline,
            terms=terms,
        )

    def average(self, contrasts: Contrasts, effects: Callable[[Block], Array] | None) -> Estimates:
        """`effects` gives each row's held-out effects against control, in the user's units."""
        return self.averaging.average(self.residuals, self.scale, contrasts, effects)


def lay_groundwork(
    batches: Partitions,
    profile: Profile,
    arms: Arms,
    bins: tuple[Binning, Array],
    *,
    seed: int,
    threads: int,
    estimates_propensity: bool,
) -> Groundwork:
    _check_size(profile)
    roles, binning, fold_seed = profile.roles, bins[0], seeds(seed, Stream.FOLDS)[0]
    n_inputs = len(roles.features) + N_EXTRA
    blocks, scale = encode_table(batches, profile, arms, partial(encode, binning, roles), n_inputs)
    blocks = blocks.for_work(WORK).mapped(_with_arm)
    rows = sample_rows(blocks, n_inputs, roles.is_weighted, fold_seed, threads)
    problem = Problem(
        label="the propensity",
        rows=rows,
        link="logit",
        largest_weight=scale.heaviest,
        least_spread=0.0,
        seed=fold_seed,
        stride=_stride(profile.n_rows / profile.rows_per_key / _spread_of_weights(rows.sample)),
        inputs=_inputs(rows.sample, *bins),
    )
    weighing, hints = None, list[Term]()
    if estimates_propensity:
        weighing, hints = fit_propensity(problem, binning, len(arms), roles.trim)
        rows = rows.mapped(weighing.applied).kept("Weighing the rows")
        scale = measured(rows.everything, replace(scale, is_weighted=True))

    units = scale.units(precise=True)
    counts = [ArmCells(1, fold_seed, len(arms), units), KeySum()]
    (cells,), (key_sum,) = map(np.concatenate, rows.everything.run(counts, "Counting"))
    by_arm, whole = summarise(cells, units), summarise(cells.sum(axis=0), units)
    outcome = Outcome.of(whole, rows.sample.outcome, profile.is_binary, profile.centre != 0)
    weights = Weights.of(rows.sample, by_arm.weight, by_arm.n, scale.heaviest)
    rows = rows.mapped(outcome.scaled)
    problem = replace(
        problem,
        label="the baseline",
        rows=rows.mapped(weights.applied),
        link=outcome.link,
        largest_weight=weights.largest,
        least_spread=0.0 if rows.is_telling else max(outcome.spread, outcome.link == "logit"),
        stride=_stride(whole.effective_n / profile.rows_per_key),
        hints=hints,
    )
    baseline, terms = fit_baseline(problem, outcome, weights)
    left = rows.mapped(partial(less_baseline, baseline, fold_seed))
    return Groundwork(
        problem,
        rows.sample,
        left.kept("Subtracting the baseline"),
        scale.widened(abs(outcome.centre) + outcome.unit * baseline.largest),
        outcome,
        weights,
        baseline,
        terms,
        weighing,
        _averaging(profile, weights, weighing, seed),
        TrainingRows.of(profile.marks, int(key_sum)),
    )


def _averaging(
    profile: Profile, weights: Weights, weighing: Weighing | None, seed: int
) -> Averaging:
    roles = profile.roles
    # Blocks do not hold a given propensity, so with the user's weights as well it stays in them.
    size_of: Callable[[Block], Array] = weights_of if roles.sample_weight else _ones
    if weighing is not None and roles.sample_weight:
        size_of = weighing.own_weights
    only = None if weighing is None else weighing.overlapping
    return Averaging(weights.shares, roles.cluster, seeds(seed, Stream.GROUPS)[0], size_of, only)


def _check_size(profile: Profile) -> None:
    arm, n_rows = min(profile.arms.items(), key=lambda pair: (pair[1], str(pair[0])))
    if n_rows < LEAST_ROWS_PER_ARM:
        raise DataError(
            f"This model needs {LEAST_ROWS_PER_ARM} rows in each arm, but {arm!r} has {n_rows}."
        )


def _stride(n_independent: Array | float) -> int:
    return int(np.clip(n_independent / ROWS_FOR_GRAM, 1, _MOST_STRIDE))


def _spread_of_weights(sample: Block) -> float:
    return float(np.mean(weights_of(sample) ** 2) / np.mean(weights_of(sample)) ** 2)


def _inputs(sample: Block, binning: Binning, centres: Array) -> list[Input]:
    few = min(_FEW_ROWS / len(sample), 0.01)
    return [
        Input(j, shares_of(sample.values[j]), None if one.is_categorical else centres[j], few)
        for j, one in enumerate(binning.features)
    ]


def _with_arm(block: Block) -> Block:
    values = block.values.copy()
    values[ARM] = block.arm
    return replace(block, values=values)


def _ones(block: Block) -> Array:
    return np.ones(len(block))


def _times(unit: float, block: Block) -> Block:
    return replace(block, outcome=block.outcome * unit)
