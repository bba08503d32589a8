"""The ensemble's fit, on any engine.

    table -> profile -> bin and key -> baseline -> terms -> rounds of forests -> model

Each stage fits what the earlier ones left, as seen from rows that they did not fit. The outcome
less the baseline is the effect times the centred treatment, plus noise.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rattus_dist import progress
from rattus_dist.engines.base import Table
from rattus_dist.engines.layout import Work
from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.baseline import Outcome, fit_baseline, less_baseline
from rattus_dist.ensemble.effect import fit_effect
from rattus_dist.ensemble.findings import baseline_t2, check_balance, feature_shares, stages_of
from rattus_dist.ensemble.forests import grow_rounds
from rattus_dist.ensemble.leftovers import leftovers_of
from rattus_dist.ensemble.problem import Problem
from rattus_dist.ensemble.rows import sample_rows
from rattus_dist.ensemble.shapes import Input, shares_of
from rattus_dist.ensemble.weights import ARM, N_EXTRA, Weights, encode
from rattus_dist.errors import DataError
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import ArmCells, Estimates, estimate
from rattus_dist.inference.resampling import KeySum
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, Stream, seeds
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.reading.binning import Binning, fit_binning
from rattus_dist.reading.encoding import encode_table
from rattus_dist.reading.profile import Profile, profiled
from rattus_dist.reading.roles import Roles

LEAST_ROWS_PER_ARM = _FEW_ROWS = 10
ROWS_FOR_GRAM, _MOST_STRIDE = 160_000, 24
# At 100 features. Both figures shrink with the table's width.
WORK = Work(nbytes=300 * 10**6, additions_per_row=4000)


def fit_ensemble(
    table: Table, roles: Roles, control: Any, seed: int, threads: int
) -> EnsembleModel:
    n_features, fold_seed = len(roles.features), seeds(seed, Stream.FOLDS)[0]
    # BLAS's own threads would compete with ours, and their number changes its last digits.
    with progress.job(), profiled(table, roles) as (batches, profile), threadpool_limits(1, "blas"):
        arms = profile.found_arms(control)
        _check_size(profile)
        profile.warn()
        binning, centres = fit_binning(profile, 255)
        codes = partial(encode, binning, roles)
        blocks, scale = encode_table(batches, profile, arms, codes, n_features + N_EXTRA)
        blocks, units = blocks.for_work(WORK).mapped(_with_arm), scale.units(precise=True)
        counts = [ArmCells(1, fold_seed, len(arms), units), KeySum()]
        (cells,), (key_sum,) = map(np.concatenate, blocks.run(counts, "Counting"))
        by_arm, whole = summarise(cells, units), summarise(cells.sum(axis=0), units)
        rows = sample_rows(blocks, n_features + N_EXTRA, roles.is_weighted, fold_seed, threads)
        outcome = Outcome.of(whole, rows.sample.outcome, profile.is_binary, profile.centre != 0)
        weights = Weights.of(rows.sample, by_arm.weight, by_arm.n, scale.heaviest)
        rows = rows.mapped(outcome.scaled)

        inputs = _inputs(rows.sample, binning, centres)
        n_independent = whole.effective_n / profile.rows_per_key
        problem = Problem(
            label="the baseline",
            rows=rows.mapped(weights.applied),
            link=outcome.link,
            largest_weight=weights.largest,
            least_spread=0.0 if rows.is_telling else max(outcome.spread, outcome.link == "logit"),
            seed=fold_seed,
            stride=int(np.clip(n_independent / ROWS_FOR_GRAM, 1, _MOST_STRIDE)),
            inputs=inputs,
        )
        baseline, hints = fit_baseline(problem, outcome, weights)
        left = rows.mapped(partial(less_baseline, baseline, fold_seed)).kept(
            "Subtracting the baseline"
        )
        shift = abs(outcome.centre) + outcome.unit * baseline.largest
        average = _average(
            left.everything, scale.widened(shift), outcome.unit, roles, len(arms), seed
        )

        problem = replace(
            problem,
            label="the effect",
            rows=left.mapped(weights.applied),
            least_spread=0.0 if rows.is_telling else outcome.spread,
            hints=hints,
        )
        terms, fitted = fit_effect(problem, baseline, weights, (average.se[0] / outcome.unit) ** 2)
        stack = grow_rounds(
            leftovers_of(problem, baseline, terms, fitted, weights), terms.grids, seed
        )

    if not roles.propensity:
        check_balance(problem.rows.sample, inputs, binning.names, len(arms), profile.rows_per_key)
    t2 = baseline_t2(rows.sample, left.sample, rows.n_rows)
    model = EnsembleModel(
        roles,
        table.has_names,
        binning,
        arms,
        Contrasts(len(arms)),
        average,
        profile.n_trimmed,
        seed,
        outcome.unit,
        baseline,
        terms,
        tuple(forest for _, forest in stack.kept),
        np.array([stack.steps.sizes[0], *(step for step, _ in stack.kept)]),
        stages_of(hints, t2, average, fitted.terms, stack),
        np.zeros(n_features),
        int(key_sum),
    )
    return replace(model, shares=feature_shares(model, rows.few[:n_features]))


def _check_size(profile: Profile) -> None:
    arm, n_rows = min(profile.arms.items(), key=lambda pair: (pair[1], str(pair[0])))
    if n_rows < LEAST_ROWS_PER_ARM:
        raise DataError(
            f"The ensemble needs {LEAST_ROWS_PER_ARM} rows in each arm, but {arm!r} has {n_rows}."
        )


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


def _times(unit: float, block: Block) -> Block:
    return replace(block, outcome=block.outcome * unit)


def _average(
    left: Blocks, scale: Scale, unit: float, roles: Roles, n_arms: int, seed: int
) -> Estimates:
    """The arms' means of what the baseline left, with the user's weights and no others."""
    units, n_groups = scale.units(precise=True), CLUSTER_GROUPS if roles.cluster else 1
    cells = ArmCells(n_groups, seeds(seed, Stream.GROUPS)[0], n_arms, units)
    total = left.mapped(partial(_times, unit)).total(cells, "Averaging")
    average = estimate(total[None], units, Contrasts(n_arms), least=1)
    if np.isnan(average.se).any():
        raise DataError(f"The ensemble needs several clusters of {roles.cluster!r} in each arm.")
    return average
