"""The nuisances of a dose: the rule that chose it, the baseline, and the curves' shapes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rattus_dist.engines.base import Partitions
from rattus_dist.ensemble.curve_shapes import likely_shapes
from rattus_dist.ensemble.dose_propensity import (
    fit_rule,
    fit_support,
    require_chance,
    require_variation,
)
from rattus_dist.ensemble.encoding import BASELINE, N_EXTRA, TREATMENT, with_codes
from rattus_dist.ensemble.missed_confounding import missed_confounding, neighbours
from rattus_dist.ensemble.nuisances import (
    Nuisances,
    OutcomeFit,
    counted,
    encoded,
    fit_outcome,
    within_strata,
)
from rattus_dist.inference import links
from rattus_dist.inference.dose_basis import DoseBasis, mixed
from rattus_dist.inference.stratum_means import stratum_means
from rattus_dist.inference.treatment import ContinuousTreatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import folds_of
from rattus_dist.kernels.products import Factor
from rattus_dist.models.dose import dose_inputs
from rattus_dist.models.dose_rule import DoseRule, Support
from rattus_dist.models.nuisances import Confounding
from rattus_dist.models.stages import Grid
from rattus_dist.reading.assignment import Assignment
from rattus_dist.reading.binning import Binning, Bins, cut_numbers
from rattus_dist.reading.columns import numbers
from rattus_dist.reading.doses import Doses, thirds_of
from rattus_dist.reading.profile import Profile
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.problem import Problem, rounded
from rattus_dist.regression.rows import Rows, by_group
from rattus_dist.regression.terms import Term


@dataclass(frozen=True)
class Centring:
    """Functions of each row's dose, less what was expected of them."""

    functions: Array
    """By the dose's code."""
    rule: DoseRule | None
    follows_rule: bool
    """Whether what the rule expects is taken off."""
    width: int
    """Of the features' codes."""
    fold_seed: np.uint64
    by_stratum: Array | None = None
    """(functions, strata): the means that are then taken off too."""

    def by_row(self, block: Block) -> Array:
        centred = self.functions[:, block.values[TREATMENT]]
        if self.rule is not None and self.follows_rule:
            folds = folds_of(block.key, self.fold_seed)
            centred = centred - self.rule.expected(block.values[: self.width], folds)
        return centred if self.by_stratum is None else centred - self.by_stratum[:, block.stratum]

    def within(self, rows: Rows, n_strata: int) -> "Centring":
        """One pass."""
        plain = replace(self, by_stratum=None)
        return replace(
            self,
            by_stratum=stratum_means(rows.everything, n_strata, plain.by_row, len(self.functions)),
        )

    def rotated(self, rotation: Array) -> "Centring":
        rule = self.rule and replace(self.rule, rotation=rotation)
        by_stratum = None if self.by_stratum is None else mixed(rotation, self.by_stratum)
        return replace(
            self, functions=mixed(rotation, self.functions), rule=rule, by_stratum=by_stratum
        )

    def written(self, grids: list[Grid], block: Block) -> Block:
        values = block.values.copy()
        for at, (grid, centred) in enumerate(zip(grids, self.by_row(block)), BASELINE - len(grids)):
            values[at] = grid.codes(centred)
        return replace(block, values=values)


@dataclass(frozen=True)
class DoseNuisances(Nuisances):
    basis: DoseBasis
    centring: Centring
    """These two are rotated, so that the first function has the average curve's shape."""
    rotation: Array
    support: Support
    band_rows: Array
    confounding: Confounding
    """In the outcome's unit. The residuals are already less its bias."""

    @property
    def modifiers(self) -> list[Factor]:
        """For chosen doses: their score, and what an effect would follow of the baseline."""
        if (rule := self.centring.rule) is None:
            return []
        link, linear = self.outcome.link, self.fitted.as_input.grid.values
        slopes = links.derivative(link, links.inverse(link, linear))
        tables = {
            self.centring.width: rule.indexes[0].values,
            BASELINE: linear if link == "identity" else slopes,
        }
        sample, modifiers = self.residuals.sample, []
        for at, table in tables.items():
            table = table - np.average(table.take(sample.values[at]), weights=sample.weights)
            modifiers.append((at, rounded(table / max(table.take(sample.values[at]).std(), 1e-6))))
        return modifiers


def _encode(
    binning: Binning, column: str, edges: Array, width: int, batch: pa.RecordBatch
) -> Array:
    codes = np.zeros((width, len(batch)), np.uint8)
    codes[: binning.width] = binning.encode(batch, is_new=False)
    codes[TREATMENT] = np.searchsorted(edges, numbers(batch[column], column).astype(float))
    return codes


def _by_thirds(thirds: Array, block: Block) -> Block:
    return replace(block, arm=thirds.take(block.arm))


def _binned_basis(profile: Profile) -> tuple[DoseBasis, Array, Array]:
    """Then the edges of the dose's bins, and the functions by their codes."""
    (seen, counts), ends = profile.doses.levels, profile.doses.ends()
    edges, means = cut_numbers(seen := seen.clip(*ends), counts, 255)
    # The mean of one level is that very level, whatever the rounding.
    firsts = np.searchsorted(seen, [-np.inf, *edges, np.inf], "right")
    means = means.clip(seen[firsts[:-1]], seen[firsts[1:] - 1])
    basis = DoseBasis.from_doses(means, np.add.reduceat(counts, firsts[:-1]), ends, profile.n_rows)
    return basis, edges, np.pad(basis.at(means), ((0, 0), (0, 256 - len(means))))


def _with_score(rule: DoseRule, at: int, fold_seed: np.uint64, block: Block) -> Block:
    return with_codes(block, at, rule.score_codes(block.values, folds_of(block.key, fold_seed)))


def _reading_score(problem: Problem, rule: DoseRule, at: int) -> Problem:
    """What steered the doses often bears on the outcome and the effect, so it is an input."""
    rows = problem.rows.mapped(partial(_with_score, rule, at, problem.fold_seed))
    score = Input(at, shares_of(rows.sample.values[at]), rule.indexes[0].values)
    return replace(problem, rows=rows, inputs=[*problem.inputs, score])


def _less_effects(treatment: ContinuousTreatment, effects: Array, block: Block) -> Block:
    contribution = treatment.contribution(effects[:, None], block.values)
    return replace(block, outcome=block.outcome - contribution)


def _as_inputs(
    fit: OutcomeFit, centring: Centring, rotation: Array, centred: Array
) -> tuple[OutcomeFit, ContinuousTreatment]:
    """The rotated functions, and the line, since curves may differ in slope alone."""
    with_line = np.vstack([rotation, np.eye(len(rotation))[0]])
    mixes, centring = with_line @ rotation.T, centring.rotated(with_line)
    if centring.rule is None:
        return fit, ContinuousTreatment.on_code(centring.functions, mixes)
    grids = list(map(Grid.spanning, with_line @ centred))
    functions = [(at, grid.values) for at, grid in enumerate(grids, BASELINE - len(grids))]
    return fit.mapped(partial(centring.written, grids)), ContinuousTreatment(functions, mixes)


def fit_dose_nuisances(
    batches: Partitions,
    assignment: Assignment,
    doses: Doses,
    bins: Bins,
    seed: int,
    threads: int,
    link: str,
) -> DoseNuisances:
    profile, has_strata = assignment.profile, bool(assignment.profile.roles.strata)
    # With strata too, the rule tells which doses a new row has support for.
    is_chosen = assignment.is_estimated or has_strata
    follows_rule = assignment.is_estimated and (assignment.imbalance is not None or not has_strata)
    binning, column = bins[0], str(profile.roles.treatment)
    basis, edges, functions = _binned_basis(profile)
    width = binning.width + dose_inputs(len(basis), is_chosen) + N_EXTRA
    values = partial(_encode, binning, column, edges, width)
    problem, scale = encoded(batches, profile, doses, bins, values, width, by_group, seed, threads)
    sample, census = problem.rows.sample, counted(problem, scale, profile, len(doses))

    rule, hints, expected = None, list[Term](), np.zeros((1, len(sample)))
    if is_chosen:
        rule, hints = fit_rule(census.weighted(problem), functions, binning)
        expected = rule.unrotated(sample.values[: binning.width])
        problem = _reading_score(problem, rule, binning.width)
    centring = Centring(functions, rule, follows_rule, binning.width, problem.fold_seed)
    if has_strata:
        centring = centring.within(problem.rows, len(profile.strata()))
    centred, line = centring.by_row(sample), functions[0, sample.values[TREATMENT]]
    if rule is not None:
        grain = np.diff(functions[0, : len(edges) + 1]) * (
            len(profile.doses.levels[0]) > len(edges) + 1
        )
        rounding = (
            np.mean(np.pad(grain, (0, 256 - len(grain)), "edge")[sample.values[TREATMENT]] ** 2)
            / 12
        )
    if rule is not None and follows_rule:
        whole = (
            replace(centring, follows_rule=False)
            .within(problem.rows, len(profile.strata()))
            .by_row(sample)[0]
            if has_strata
            else line
        )
        require_chance(rule, binning, problem.rows.fewer, centred[0].var() / whole.var(), column)
    if rule is not None:
        require_variation(centred[0].var(), rounding, line.var(), column)
    seen = profile.doses.levels[0].clip(*basis.knots[[0, -1]])
    support = fit_support(expected, line, sample.arm, doses, basis.at(doses.numbers)[0], seen)

    known = ContinuousTreatment.on_code(functions[: 0 if is_chosen else None])
    fit = fit_outcome(problem, census, profile, known, link, hints)
    residuals, missed = fit.subtracted(fit.rows.sample), Confounding(*np.zeros((2, len(basis))))
    if follows_rule and not has_strata:
        terms = [*hints, *fit.fitted.terms]
        pairs = neighbours(binning, residuals, problem.inputs[:-1], terms, seed)
        missed = missed_confounding(pairs, residuals, centred, expected)
        residuals = replace(residuals, outcome=residuals.outcome - missed.bias @ centred)
    large_strata = profile.large_strata
    residuals = within_strata(Rows(residuals, None, threads), large_strata)[0].sample
    rotation = likely_shapes(centred, residuals, fit.fitted)
    fit, treatment = _as_inputs(fit, centring, rotation, centred)
    missed = Confounding._make(rounded(rotation @ field) for field in missed)
    if missed.bias.any():
        fit = fit.mapped(partial(_less_effects, treatment, missed.bias))
    fit = fit.mapped(partial(_by_thirds, thirds_of(census.arm_rows)))
    return DoseNuisances(
        **fit.nuisances(treatment, scale, large_strata),
        basis=basis.rotated(rotation),
        centring=centring.rotated(rotation),
        rotation=rotation,
        support=support,
        band_rows=census.arm_rows,
        confounding=missed,
    )
