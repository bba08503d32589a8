"""The nuisances of a dose: the rule that chose it, the baseline, and the likely shape of a curve."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rattus_dist import tuning
from rattus_dist.engines.base import Partitions
from rattus_dist.ensemble.dose_propensity import fit_rule, fit_support, require_chance
from rattus_dist.ensemble.encoding import N_EXTRA, TREATMENT
from rattus_dist.ensemble.nuisances import Nuisances, counted, encoded, fit_outcome
from rattus_dist.inference.dose_basis import DoseBasis, mixed
from rattus_dist.inference.treatment import ContinuousTreatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.models.dose import centred_width
from rattus_dist.models.dose_rule import DoseRule, Support
from rattus_dist.models.stages import Grid
from rattus_dist.reading.binning import Binning, cut_numbers
from rattus_dist.reading.columns import numbers
from rattus_dist.reading.doses import Doses
from rattus_dist.reading.profile import Profile
from rattus_dist.regression.problem import rounded
from rattus_dist.regression.rows import by_group
from rattus_dist.regression.terms import Term

N_LEVELS = 3
"""In a fit a block's arm says if the dose is low, middling or high, for checks that need groups."""


@dataclass(frozen=True)
class Centring:
    """Functions of each row's dose, less what was expected of them."""

    functions: Array
    """By the dose's code."""
    rule: DoseRule | None
    width: int
    """Of the features' codes."""
    fold_seed: np.uint64

    def of(self, block: Block) -> Array:
        own = self.functions[:, block.values[TREATMENT]]
        if self.rule is None:
            return own
        folds = folds_of(block.key, self.fold_seed)
        return np.asarray(own - self.rule.expected(block.values[: self.width], folds))

    def rotated(self, rotation: Array) -> "Centring":
        rule = self.rule and replace(self.rule, rotation=rotation)
        return replace(self, functions=mixed(rotation, self.functions), rule=rule)

    def written(self, grids: list[Grid], block: Block) -> Block:
        values = block.values.copy()
        for at, (grid, one) in enumerate(zip(grids, self.of(block)), self.width):
            values[at] = grid.codes(one)
        return replace(block, values=values)


@dataclass(frozen=True)
class DoseNuisances(Nuisances):
    basis: DoseBasis
    centring: Centring
    """These two are rotated, so that the first function has the average curve's shape."""
    rotation: Array
    support: Support
    band_rows: Array


def _encode(
    binning: Binning, column: str, edges: Array, width: int, batch: pa.RecordBatch
) -> Array:
    codes = np.zeros((width, len(batch)), np.uint8)
    codes[: binning.width] = binning.encode(batch, is_new=False)
    codes[TREATMENT] = np.searchsorted(edges, numbers(batch[column], column).astype(float))
    return codes


def _with_levels(levels: Array, block: Block) -> Block:
    return replace(block, arm=levels.take(block.arm))


def _rotation(centred: Array, sample: Block) -> Array:
    """The principal components of a prior on how curves differ.

    Most of it is the average curve, taller or lower, as far as the sample shows one. The rest
    prefers functions with few bends.
    """
    outcome, weights = sample.outcome - sample.outcome.mean(), sample.weights
    most = max(tuning.LEAST_OUTLIER * outcome.std(), np.quantile(np.abs(outcome), 0.999))
    inverse = np.linalg.pinv((centred * weights) @ centred.T, 1e-8)
    pulls = inverse @ (centred * weights * outcome.clip(-most, most))
    means, variances = pulls.sum(axis=1), (pulls**2).sum(axis=1).clip(1e-300)
    evidence = (means**2 / variances / tuning.T2_OF_A_BEND) ** 3
    average = means * evidence / (1 + evidence) / np.sqrt(variances[0])
    prior = np.outer(average, average) + np.diag(tuning.BEND_DECAY ** np.arange(len(means)))
    vectors = np.linalg.eigh(prior)[1].T[::-1]
    return rounded(vectors * np.sign([one[np.abs(one).argmax()] for one in vectors])[:, None])


def fit_dose_nuisances(
    batches: Partitions,
    profile: Profile,
    doses: Doses,
    bins: tuple[Binning, Array],
    *,
    seed: int,
    threads: int,
    is_chosen: bool,
    link: str,
) -> DoseNuisances:
    binning, column, ends = bins[0], str(profile.roles.treatment), profile.doses.fences()
    seen, counts = profile.doses.levels
    edges, means = cut_numbers(seen := seen.clip(*ends), counts, 255)
    bin_of, bins_in_use = np.searchsorted(edges, seen), np.arange(len(means))
    # The mean of one level is that very level, whatever the rounding.
    first, last = (np.searchsorted(bin_of, bins_in_use, side) for side in ("left", "right"))
    means = means.clip(seen[first], seen[last - 1])
    basis = DoseBasis.of(means, np.bincount(bin_of, counts), ends, profile.n_rows)
    functions = np.pad(basis.at(means), ((0, 0), (0, 256 - len(means))))
    width = binning.width + centred_width(len(basis), is_chosen) + N_EXTRA
    values = partial(_encode, binning, column, edges, width)
    problem, scale = encoded(batches, profile, doses, bins, values, width, by_group, seed, threads)
    sample, census = problem.rows.sample, counted(problem, scale, profile, len(doses))

    rule, hints, expected = None, list[Term](), np.zeros((1, len(sample)))
    if is_chosen:
        rule, hints = fit_rule(census.weighted(problem), functions, binning)
        expected = rule.unrotated(sample.values[: binning.width])
    centring, line = Centring(functions, rule, binning.width, problem.fold_seed), functions[0]
    centred, line = centring.of(sample), line[sample.values[TREATMENT]]
    if rule is not None:
        require_chance(rule, hints, binning, centred[0].var() / line.var(), column)
    support = fit_support(expected, line, sample.arm, doses, basis.at(doses.numbers)[0], seen)

    known = ContinuousTreatment.on_code(functions[: 0 if is_chosen else None])
    fit = fit_outcome(problem, census, profile, known, link, hints)
    rotation = _rotation(centred, fit.subtracted(fit.rows.sample))
    # The line is searched too, as curves may differ in slope alone.
    with_line = np.vstack([rotation, np.eye(len(rotation))[0]])
    loadings, written = with_line @ rotation.T, centring.rotated(with_line)
    treatment = ContinuousTreatment.on_code(written.functions, loadings)
    if is_chosen:
        grids = list(map(Grid.spanning, with_line @ centred))
        own = [(binning.width - width + k, grid.values) for k, grid in enumerate(grids)]
        treatment, fit = (
            ContinuousTreatment(own, loadings),
            fit.mapped(partial(written.written, grids)),
        )
    middles = np.cumsum(census.arm_rows) - census.arm_rows / 2
    levels = np.unique((N_LEVELS * middles / profile.n_rows).astype(int), return_inverse=True)[1]
    fit = fit.mapped(partial(_with_levels, levels.astype(np.uint8)))
    return DoseNuisances(
        **fit.nuisances(treatment, scale),
        basis=basis.rotated(rotation),
        centring=centring.rotated(rotation),
        rotation=rotation,
        support=support,
        band_rows=census.arm_rows,
    )
