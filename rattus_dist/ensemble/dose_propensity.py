"""The nuisance of a dose that an earlier rule chose: its functions' means, given the features."""

from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.encoding import TREATMENT, with_codes
from rattus_dist.ensemble.propensity import deciding_features
from rattus_dist.errors import DataError, listing, warn
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.dose_rule import DoseRule, Strata, Support
from rattus_dist.models.stages import Grid
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.doses import Doses, has_enough
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.problem import Problem, rounded
from rattus_dist.regression.terms import Term

# Of the dose's variance, what the features leave. A fit of a fixed rule leaves some by itself, and
# under the second figure that may be much of it.
_LEAST_LEFT, _LITTLE_LEFT = 0.04, 0.12
_LEAST_OVER_ROUNDING = 10
_ROWS_PER_STRATUM, _MOST_RANGES = 1200, 48
# Of the range of the doses, by which a band's span and a stratum's reach are widened.
_SLACK = 0.02


def _function_as_outcome(table: Array, block: Block) -> Block:
    return replace(block, outcome=table.take(block.values[TREATMENT]))


def fit_rule(problem: Problem, functions: Array, binning: Binning) -> tuple[DoseRule, list[Term]]:
    """`functions` are by the dose's code. Also gives terms, which are hints for the baseline's.

    Only the score is fitted on all rows. The others are mostly curves in it, which a sample shows.
    """
    predictors, indexes, hints = [], dict[int, Grid](), list[Term]()
    problem = replace(problem, n_crossed=len(binning.features))
    for k, table in enumerate([functions[0], *functions]):
        effort = tuning.DOSE_FUNCTION_EFFORT if k else tuning.UNBIASING_EFFORT
        fit = learn(
            problem, Response("the doses", "identity", effort, partial(_function_as_outcome, table))
        )
        predictors.append(fit.predictor)
        if not k:
            hints, rows = fit.terms, problem.rows.thinned(tuning.ROWS_FOR_DOSE_FUNCTIONS)
            problem = replace(problem, rows=rows, long_categories=(), n_crossed=0, hints=hints)
        if k in DoseRule.INDEXED:
            sample, at = problem.rows.sample, binning.width + len(indexes)
            values = predictors[k].values(sample.values, folds_of(sample.key, problem.fold_seed))[0]
            indexes[k] = Grid.spanning(values)
            rows = replace(problem.rows, sample=with_codes(sample, at, indexes[k].codes(values)))
            index = Input(at, shares_of(rows.sample.values[at]), indexes[k].values)
            problem = replace(problem, rows=rows, inputs=[*problem.inputs, index])
    return DoseRule(tuple(predictors), indexes, np.eye(len(functions))), hints


def require_variation(left: float, rounding: float, whole: float, column: str) -> None:
    """These are variances: of the dose among like rows, of its rounding to a bin, and in all."""
    if left < max(_LEAST_OVER_ROUNDING * rounding, 1e-9 * whole):
        raise DataError(
            f"Among like rows the dose {column!r} varies too little for its range. If it was drawn "
            "around a usual amount, pass its difference from that, or its ratio to it, as the dose."
        )


def require_chance(
    rule: DoseRule, binning: Binning, codes: Array, left: float, column: str
) -> None:
    """`left` is the share of the dose's variance that the rule does not explain."""
    if left >= _LITTLE_LEFT:
        return
    names = listing(deciding_features(rule.predictors[:1], binning, codes), 3) or "The features"
    finding = f"{names} explain {1 - left:.0%} of the variance of the dose {column!r}"
    if left < _LEAST_LEFT:
        raise DataError(
            f"The dose was all but decided: {finding}, so like rows got like doses. Leave out a "
            "feature only if it was recorded after the dose was set. Else use rows where chance "
            "had a say, and pass as strata any groups within which it did."
        )
    warn(
        f"{finding}. Each curve rests on a narrow range of doses. If a fixed rule set them, and "
        "chance had no say, the effects are biased."
    )


def _strata(expected: Array) -> Strata:
    """Even ranges, joined until each has enough rows. So unlike segments stay apart."""
    grid, cuts, n_rows = Grid.spanning(expected[0]), list[float](), 0
    least = max(_ROWS_PER_STRATUM, expected.shape[1] / _MOST_RANGES)
    counts = np.bincount(grid.codes(expected[0]) // 4, minlength=64)
    for k, (count, n_left) in enumerate(zip(counts, counts.sum() - np.cumsum(counts))):
        # A gap ends a stratum sooner.
        is_full = (n_rows := n_rows + count) >= (least if count else least / 8)
        if is_full and n_left >= (least / 2 if count else least / 8):
            cuts, n_rows = [*cuts, grid.low + (4 * k + 3) * grid.width], 0
    ranges, halves = np.searchsorted(cuts, expected[0]), []
    for in_range in (expected[:2][-1][ranges == k] for k in range(len(cuts) + 1)):
        n_above = np.count_nonzero(in_range > in_range.mean())
        halves.append(
            in_range.mean() if min(n_above, len(in_range) - n_above) >= least / 8 else 1e30
        )
    return Strata(rounded(np.array(cuts)), rounded(np.array(halves)))


def fit_support(
    expected: Array, line: Array, bands: Array, doses: Doses, band_line: Array, seen: Array
) -> Support:
    """From a sample: `DoseRule.unrotated`, and each row's own line and band. `seen` are doses."""
    strata = _strata(expected)
    stratum, shape = strata.stratum_of(expected), (2 * len(strata.halves), len(doses))
    counts = np.bincount(stratum * len(doses) + bands, minlength=np.prod(shape)).reshape(shape)
    shares = counts.sum(axis=0) / counts.sum()
    chances = (counts + shares) / (counts.sum(axis=1, keepdims=True) + 1)
    is_open = (chances >= tuning.LEAST_RELATIVE_CHANCE * shares) & (counts > 1)
    is_open &= has_enough(counts.sum(axis=0))
    is_open[np.arange(len(chances)), chances.argmax(axis=1)] = True
    # A row's band may lie a little further out than its own dose.
    gaps = np.concatenate([line, band_line[bands]]) - np.tile(expected[0], 2)
    reach = _ranges_by(np.tile(stratum, 2), gaps, shape[0], _SLACK * np.ptp(band_line))
    seen = np.append(seen, doses.numbers)
    spans = _ranges_by(doses.bands(seen), seen, len(doses), _SLACK * np.ptp(doses.numbers))
    # No weight rests on a smaller chance.
    chances = np.maximum(chances, tuning.LEAST_RELATIVE_CHANCE * shares.clip(1e-4))
    chances /= chances.sum(axis=1, keepdims=True)
    return Support(strata, rounded(chances), is_open, rounded(reach), band_line, spans)


def _ranges_by(groups: Array, values: Array, n_groups: int, slack: float) -> Array:
    """(groups, 2)."""
    parts = (values[groups == k] for k in range(n_groups))
    return np.array(
        [(part.min() - slack, part.max() + slack) if len(part) else (0, 0) for part in parts]
    )
