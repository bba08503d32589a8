"""The nuisances, which precede any effect: the propensity, if it is estimated, and the baseline."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.base import Partitions
from rattus_dist.engines.layout import Work
from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.baseline import FittedBaseline, fit_baseline, rough_errors
from rattus_dist.ensemble.encoding import N_EXTRA, TREATMENT, encode, with_codes
from rattus_dist.ensemble.outcome import Outcome, choose_outcome
from rattus_dist.ensemble.overlap_weights import OverlapWeights, by_overlap
from rattus_dist.ensemble.propensity import fit_propensity
from rattus_dist.ensemble.sampling import sample_rows
from rattus_dist.ensemble.weighting import InverseWeighting
from rattus_dist.errors import DataError
from rattus_dist.inference.average_effect import AverageEffect
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import ArmCells, Estimates
from rattus_dist.inference.resampling import KeySum
from rattus_dist.inference.totals import measured
from rattus_dist.inference.treatment import DiscreteTreatment, Treatment
from rattus_dist.kernels.blocks import NO_CHANCES, Block, OfBlock
from rattus_dist.kernels.cells import Scale, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.models.nuisances import Propensity
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.encoding import encode_table
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.recognition import TrainingRows
from rattus_dist.reading.roles import Roles
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.rows import Rows, by_group
from rattus_dist.regression.target_encoding import LongCategory
from rattus_dist.regression.terms import Term

LEAST_ROWS_PER_ARM = 10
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
    weighting: InverseWeighting | None
    overlap_shares: Array
    average_effect: AverageEffect
    training_rows: TrainingRows

    @property
    def propensity(self) -> Propensity | None:
        return None if self.weighting is None else self.weighting.propensity

    def fitted_roles(self, roles: Roles) -> Roles:
        if self.weighting is None:
            return roles
        return replace(roles, rarities=self.weighting.trimming.rarities)

    @property
    def unscaled_residuals(self) -> Blocks:
        """In the user's units."""
        return self.residuals.everything.mapped(partial(_times, self.outcome.unit))

    def backfitted(self, effects: Array, hints: list[Term]) -> "Nuisances":
        """With a new baseline, from the sample less its `effects`, which were noise to the first.

        A large table can bear that noise.
        """
        rows = self.residuals
        if rows.rest is not None or self.outcome.link == "logit":
            return self
        own = self.treatment.contribution(effects, rows.sample.values[TREATMENT])
        sample = self.problem.rows.sample
        less = replace(rows, sample=replace(sample, outcome=sample.outcome - own))
        problem = replace(self.problem, rows=less, hints=[*self.fitted.terms, *hints])
        fitted = fit_baseline(problem, self.outcome, self.treatment, tuning.SECOND_BASELINE_EFFORT)
        return replace(
            self,
            residuals=replace(rows, sample=fitted.subtracted(problem.fold_seed, self.sample)),
            scale=self.scale.widened(fitted.baseline.largest),
            fitted=fitted,
        )

    def average(
        self,
        contrasts: Contrasts,
        effects: OfBlock,
        largest: float | None = None,
        by_arm: bool = False,
    ) -> Estimates:
        """`effects` gives each row's held-out effects against control, in the user's units."""
        blocks = self.unscaled_residuals
        return self.average_effect.of(blocks, self.scale, contrasts, effects, largest, by_arm)


def fit_nuisances(
    batches: Partitions,
    profile: Profile,
    arms: Arms,
    bins: tuple[Binning, Array],
    *,
    seed: int,
    threads: int,
    estimates_propensity: bool,
    link: str = "auto",
) -> Nuisances:
    _require_rows(profile)
    roles, binning, fold_seed = profile.roles, bins[0], seeds(seed, Stream.FOLDS)[0]
    n_inputs = binning.width + N_EXTRA
    values, prepared = partial(encode, binning, roles), partial(_prepared, fold_seed)
    blocks, scale = encode_table(batches, profile, arms, values, n_inputs, prepared=prepared)
    rows = sample_rows(blocks.for_work(WORK), n_inputs, roles.is_weighted, fold_seed, threads)
    problem = Problem(
        label="the propensity",
        rows=rows,
        link="logit",
        largest_weight=scale.heaviest,
        least_sd=0.0,
        fold_seed=fold_seed,
        stride=_stride(profile.n_rows / profile.rows_per_key / _design_effect(rows.sample.weights)),
        inputs=_inputs(rows.sample, *bins),
        long_categories=[
            LongCategory(j, at, binning.features[j].n_values) for j, at in binning.long.items()
        ],
    )
    weighting, hints = None, list[Term]()
    if estimates_propensity:
        weighting, hints = fit_propensity(problem, binning, arms, roles.trimming)
    elif roles.trims_by_arm:
        weighting = InverseWeighting.of(rows.sample, roles.trimming, None, fold_seed)
        weighting.require_overlap(rows.sample, arms)
    overlap_shares = np.empty(0) if weighting is None else weighting.overlap_shares(rows.sample)
    if weighting is not None:
        rows = rows.mapped(weighting.applied).kept("Weighing the rows")
        scale = measured(rows.everything, replace(scale, is_weighted=True))

    # In the lanes of the later passes, so that the kernels are compiled once.
    units = replace(scale, is_binary=False).units(precise=True)
    counts = [ArmCells(1, fold_seed, len(arms), units), KeySum()]
    overlapping = rows.everything.mapped(by_overlap)
    (cells,), (key_sum,) = map(np.concatenate, overlapping.run(counts, "Counting"))
    by_arm, whole = summarise(cells, units), summarise(cells.sum(axis=0), units)
    weights = OverlapWeights.of(rows.sample, by_arm.weight, by_arm.n, scale.heaviest)
    menus = weighting.menus if weighting else None
    treatment = DiscreteTreatment(
        weights.shares, menus.shares(weights.factors[:, 0]) if menus else ()
    )
    problem = replace(
        problem,
        label="the baseline",
        rows=rows.mapped(weights.applied),
        largest_weight=weights.largest,
        stride=_stride(whole.effective_n / profile.rows_per_key),
        hints=hints,
    )
    outcome = choose_outcome(link, whole, rows, profile, partial(rough_errors, problem, treatment))
    rows = rows.mapped(outcome.scaled)
    problem = replace(
        problem,
        rows=rows.mapped(weights.applied),
        link=outcome.link,
        n_crossed=len(binning.features),
        least_sd=0.0 if rows.is_telling else max(outcome.sd, outcome.link == "logit"),
    )
    fitted = fit_baseline(problem, outcome, treatment, tuning.BASELINE_EFFORT)
    return Nuisances(
        problem,
        rows.sample,
        rows.mapped(partial(fitted.subtracted, fold_seed)).kept("Subtracting the baseline"),
        scale.widened(abs(outcome.origin) + fitted.baseline.largest),
        outcome,
        treatment,
        weights,
        fitted,
        weighting,
        overlap_shares,
        _average_effect(profile, treatment, weighting, seed),
        TrainingRows.of(profile.marks, int(key_sum)),
    )


def _average_effect(
    profile: Profile, treatment: Treatment, weighting: InverseWeighting | None, seed: int
) -> AverageEffect:
    roles, group_seed = profile.roles, seeds(seed, Stream.GROUPS)[0]
    own = weighting.undone if weighting else partial(_trimmed_weights, bool(roles.sample_weight))
    return AverageEffect(treatment, roles.cluster, group_seed, own, (weighting or roles).trimming)


def _require_rows(profile: Profile) -> None:
    arm, n_rows = min(profile.arms.items(), key=lambda pair: (pair[1], str(pair[0])))
    if n_rows < LEAST_ROWS_PER_ARM:
        raise DataError(
            f"This model needs {LEAST_ROWS_PER_ARM} rows in each arm, but {arm!r} has {n_rows}."
        )


def _stride(n_independent: Array | float) -> int:
    return int(np.clip(n_independent / tuning.ROWS_FOR_GRAM, 1, tuning.MOST_STRIDE))


def _design_effect(weights: Array) -> float:
    return float(np.mean(weights**2) / np.mean(weights) ** 2)


def _inputs(sample: Block, binning: Binning, centres: Array) -> list[Input]:
    flat_end = min(tuning.FLAT_END_ROWS / len(sample), 0.01)
    return [
        Input(
            j,
            shares_of(sample.values[j]),
            None if one.is_categorical else centres[j],
            flat_end,
            j in binning.long,
        )
        for j, one in enumerate(binning.features)
    ]


def _prepared(fold_seed: np.uint64, block: Block) -> Block:
    return by_group(fold_seed, with_codes(block, TREATMENT, block.arm))


def _trimmed_weights(are_given: bool, block: Block) -> tuple[Array, Array]:
    """These blocks do not hold their propensity, so with the user's weights it stays in them."""
    return block.weights if are_given else np.ones(len(block)), NO_CHANCES


def _times(unit: float, block: Block) -> Block:
    return replace(block, outcome=block.outcome * unit)
