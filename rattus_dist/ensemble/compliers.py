"""The effect of taking up an offer, for each row: the offer is an instrument.

Syrgkanis et al. (2019), "Machine learning estimation of heterogeneous treatment effects with
instruments". The offer's effect is that of taking it up, times how far it moves the take-up. So the
R-learner gets the centred offer times that move as its treatment, and nothing is divided: a row
that the offer hardly moves just tells little. The outcome loses what the take-up's surprise was
worth on average, so an error in the predicted move does not pass for an effect.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from rattus_dist.ensemble.arm_nuisances import ArmNuisances
from rattus_dist.ensemble.assembling import Assembly
from rattus_dist.ensemble.describing import with_terms
from rattus_dist.ensemble.effects import fit_effects
from rattus_dist.ensemble.encoding import TREATMENT, with_codes
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.errors import DataError
from rattus_dist.inference.treatment import DiscreteTreatment
from rattus_dist.kernels.blocks import NO_CHANCES, Block, OfBlock
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.ensemble import EnsembleModel, TakeUp
from rattus_dist.models.nuisances import Confounding
from rattus_dist.models.offer import OfferModel, of_offer
from rattus_dist.regression.problem import rounded

_MOST_MOVES, _LLOYD_STEPS = 24, 4
# The usual bar for an instrument, of Staiger and Stock (1997).
_LEAST_T2 = 10.0


@dataclass(frozen=True)
class _Instrument:
    take_up: EnsembleModel
    scale: float
    """The root mean square of the moves, over which the treatment holds them."""
    treatment: DiscreteTreatment
    worths: Array
    """By arm, of a unit of take-up on average, in the outcome's unit."""
    centre: float
    """That of the take-up, as the blocks carry it."""

    def applied(self, block: Block) -> Block:
        take_up, treatment = self.take_up, self.treatment
        codes, folds = block.values[: take_up.binning.width], take_up.folds_of(block.key)
        moves = take_up.effects_for_scores(codes, block.key) / self.scale
        nearest = cdist(moves.T, treatment.moves, "sqeuclidean").argmin(axis=1)
        block = with_codes(block, TREATMENT, treatment.with_move(block.values[TREATMENT], nearest))
        surprise = block.responses[:, 1] - self.centre - take_up.baseline.values(codes, folds)
        surprise -= self.scale * treatment.centred(block.values).sum(axis=0)
        outcome = block.outcome - self.worths[block.arm] * surprise
        return replace(block, outcome=outcome, responses=NO_CHANCES)


def _typical(moves: Array, count: int) -> Array:
    """(count, treated arms): k-means of (rows, treated arms), from the quantiles of their sums."""
    ranges = np.array_split(
        moves[np.argsort(moves.sum(axis=1), kind="stable")], min(count, len(moves))
    )
    centres = np.array([some.mean(axis=0) for some in ranges])
    for _ in range(_LLOYD_STEPS):
        nearest = cdist(moves, centres, "sqeuclidean").argmin(axis=1)
        centres = np.array([moves[nearest == k].mean(axis=0) for k in np.unique(nearest)])
    return rounded(centres)


def _require_take_up(take_up: EnsembleModel) -> None:
    for arm, move, se in zip(
        take_up.arms.values[1:], take_up.average.effect[0], take_up.average.se[0]
    ):
        if not move**2 > _LEAST_T2 * se**2:
            raise DataError(
                f"The offer {arm!r} did not clearly move {take_up.label!r}: by {move:.2g}, with a "
                f"standard error of {se:.2g}. So the effect of taking it up is unknown. Leave out "
                "received, for the effect of the offer itself."
            )


def _nothing(n_effects: int, block: Block) -> Array:
    return np.zeros((n_effects, len(block)))


def _of_offer(treatment: DiscreteTreatment, effects: OfBlock, less: Array, block: Block) -> Array:
    return np.asarray(
        (effects(block) - less[:, None]) * treatment.moves_of(block.values[TREATMENT])
    )


def _less(treatment: DiscreteTreatment, effects: Array, block: Block) -> Block:
    return replace(
        block, outcome=block.outcome - treatment.contribution(effects[:, None], block.values)
    )


def _instrumented(
    nuisances: ArmNuisances, take_up: EnsembleModel, averages: Array
) -> tuple[ArmNuisances, float]:
    """And the scale of the moves. `averages` are the effects of a unit of take-up."""
    residuals, problem, treatment = nuisances.residuals, nuisances.problem, nuisances.treatment
    if not treatment.room_for_moves:
        raise DataError("Too many mixes of these arms were open. Fit each with control alone.")
    moves = take_up.predict(residuals.few[: take_up.binning.width])
    scale = float(np.float32(np.sqrt(np.mean(moves**2))))
    treatment = replace(
        treatment, moves=_typical(moves / scale, min(_MOST_MOVES, treatment.room_for_moves))
    )
    worths = rounded(np.append(averages.mean(), averages) / nuisances.outcome.unit)
    assert take_up.levels is not None
    applied = _Instrument(take_up, scale, treatment, worths, take_up.levels.origin).applied
    rows = residuals.mapped(applied).kept("Applying the instrument")
    # These hold the same rows in the same order, and are for fitting the baseline again.
    change, codes = rows.sample.outcome - residuals.sample.outcome, rows.sample.values[TREATMENT]
    before, weighted = (
        replace(with_codes(block, TREATMENT, codes), outcome=block.outcome + change)
        for block in (nuisances.sample, problem.rows.sample)
    )
    problem = replace(problem, rows=replace(problem.rows, sample=weighted))
    return replace(
        nuisances, residuals=rows, sample=before, problem=problem, treatment=treatment
    ), scale


def fit_compliers(
    assembly: Assembly, nuisances: ArmNuisances, take_up: EnsembleModel
) -> OfferModel:
    _require_take_up(take_up)
    moves, unit = take_up.average.effect[0], nuisances.outcome.unit
    offered, propensity = assembly.corrected_average(nuisances, partial(_nothing, len(moves)), 0.0)
    first = offered.effect[0] / moves
    nuisances, scale = _instrumented(nuisances, take_up, first)
    effects = fit_effects(RLearner(nuisances), assembly.binning, assembly.seed)

    # What the first averages leave of the offer's effect corrects them, and gives their errors.
    treatment, nuisances = nuisances.treatment, effects.nuisances
    left = nuisances.residuals.mapped(partial(_less, treatment, first * scale / unit))
    beyond = partial(_of_offer, treatment, effects.held_out, first * scale)
    rest, confounding = assembly.average(replace(nuisances, residuals=left), beyond), None
    if propensity and propensity.confounding and (of_take_up := take_up.confounding_by_contrast):
        bias = propensity.confounding.bias - first * of_take_up.bias
        rest = rest.less(bias, propensity.confounding.error)
        confounding = Confounding(
            bias * scale / moves, propensity.confounding.error * scale / moves
        )
    average = rest._replace(effect=first + rest.effect / moves, se=rest.se / np.abs(moves))

    of_arms = partial(_of_offer, treatment, effects.held_out, 0 * first)
    model = assembly.model(effects, of_arms, average, propensity, confounding)
    model = with_terms(model.with_take_up(TakeUp(take_up, scale, average)), effects)
    return of_offer(model, offered._replace(effect=average.effect * moves))
