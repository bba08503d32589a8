"""A fitted ensemble: a baseline, and terms for the effect. Files of formats 2 and 4 add forests."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rattus_dist.errors import ModelFileError
from rattus_dist.inference.estimation import Estimates, critical_value
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.shapley import Paths
from rattus_dist.models.base import Model, OfCodes, with_margins
from rattus_dist.models.explaining import MergedProducts, by_feature, of_leaves, paths_by_codes
from rattus_dist.models.nuisances import Baseline
from rattus_dist.models.stages import (
    BaselineInput,
    EffectTerms,
    FoldEffects,
    ResidualForest,
    TermsVariance,
    VarianceComponents,
    contrasted,
)
from rattus_dist.models.term_summary import TermSummary
from rattus_dist.reading.binning import Binning
from rattus_dist.regression.derived import Projection
from rattus_dist.regression.inputs import shares_of

INTERCEPT = "level"
"""The public name of the stage that is one effect for all rows."""
ROWS_AT_ONCE = 4096
# Of the usual move in the take-up. There a row's effect is halfway to the average, and under the
# second its variance stops growing. Both are from the tuning tables of `accuracy.responses`.
WEAK_MOVE, _LEAST_MOVE = 0.1, 0.5


class Stage(NamedTuple):
    """A row of `stages_`, whose names are public."""

    stage: str
    size: int
    """Its terms or trees."""
    step: float
    """Its stacking weight."""
    t2: float


class Loan(NamedTuple):
    """A multiple of how another outcome's effect varies."""

    lender: "EnsembleModel"
    weight: float
    variance: float
    """Of that weight."""


class TakeUp(NamedTuple):
    """Of an offer, where the effects are those of taking it up."""

    model: "EnsembleModel"
    scale: float
    """How far the offer usually moves it. The terms are the effects of such a move."""
    average: Estimates
    """The effect of a unit of it, on those whom the offer moved."""

    def moves(self, codes: Array, folds: Array | None = None) -> Array:
        """(effects, rows), over the usual."""
        return self.model.effects(codes, folds) * (self.model.unit / self.scale)


def _trust(moves: Array) -> Array:
    return moves**2 / (moves**2 + WEAK_MOVE**2)


@dataclass(frozen=True, eq=False)
class EnsembleModel(Model):
    SHARES: ClassVar = {"evidence": "Share of variation"}

    random_seed: int
    baseline: Baseline = field(kw_only=True)
    """All stages work in its unit."""
    baseline_input: BaselineInput
    terms: EffectTerms
    components: VarianceComponents
    forests: tuple[ResidualForest, ...]
    stacking_weights: Array
    """For the terms' deviations from their mean, then for each forest."""
    stages: tuple[Stage, ...]
    shares: Array
    """Of each feature, in how much the predictions vary."""
    code_shares: Array | None = None
    """(inputs, the derived ones too, 256): how common each code was in training."""
    largest_effect: float = np.inf
    """It is 1 for a 0/1 outcome."""
    term_summaries: tuple[TermSummary, ...] | None = None
    """From format 4 on."""
    residual_variance: float = 1.0
    """Where the link's own is 1, and in the baseline's unit. It is known from format 8 on."""
    fold_effects: tuple[FoldEffects, ...] = ()
    """No file keeps these."""
    others: tuple["EnsembleModel", ...] = ()
    """Of the other outcomes of its fit. All the models that it holds read the same codes."""
    loan: Loan | None = None
    take_up: TakeUp | None = None

    @property
    def by_outcome(self) -> Sequence[Model]:
        return (self, *self.others)

    @property
    def unit(self) -> float:
        """Of the effects, as the stages have them."""
        return self.baseline.unit / (self.take_up.scale if self.take_up else 1)

    def with_take_up(self, take_up: TakeUp) -> Self:
        is_bounded = take_up.model.baseline.link == "logit"
        largest = self.largest_effect * take_up.scale / abs(take_up.model.unit)
        return replace(self, take_up=take_up, largest_effect=largest if is_bounded else np.inf)

    def with_binning(self, binning: Binning) -> Self:
        loan, take_up = self.loan, self.take_up
        return replace(
            self,
            binning=binning,
            others=tuple(other.with_binning(binning) for other in self.others),
            loan=loan and loan._replace(lender=loan.lender.with_binning(binning)),
            take_up=take_up and take_up._replace(model=take_up.model.with_binning(binning)),
        )

    @property
    def stand_ins(self) -> Sequence[Self]:
        others, take_up = [other.stand_ins for other in self.others], self.take_up
        if not (self.fold_effects and all(others)):
            return []
        return [
            replace(
                self,
                baseline=replace(self.baseline, predictor=self.baseline.predictor.lacking(fold)),
                terms=terms,
                stacking_weights=np.array([weight]),
                fold_effects=(),
                others=tuple(stand_ins[fold] for stand_ins in others),
                loan=loan,
                take_up=take_up and take_up._replace(model=take_up.model.stand_ins[fold]),
            )
            for fold, (terms, weight, loan) in enumerate(self.fold_effects)
        ]

    @property
    def kind(self) -> str:
        return "ensemble"

    @property
    def seed(self) -> int:
        return self.random_seed

    @property
    def contents(self) -> str:
        n_terms, n_trees = self.facts()["n_terms"], self.facts()["n_trees"]
        return f"{n_terms} term{'s' * (n_terms != 1)}" + f" and {n_trees} trees" * bool(n_trees)

    def facts(self) -> dict[str, Any]:
        return {
            "n_terms": sum(
                stage.size for stage in self.stages if stage.stage in (INTERCEPT, "terms")
            ),
            "n_trees": sum(len(forest.trees) for forest in self.forests),
            "link": self.baseline.link,
            "stages": [stage._asdict() for stage in self.stages],
        } | ({"borrows_from": self.loan.lender.label} if self.loan else {})

    def feature_facts(self) -> dict[str, Array]:
        return {"evidence": self.shares}

    @property
    def baseline_at(self) -> int:
        """Its place among the inputs."""
        return self.binning.width

    def _inputs(self, codes: Array, folds: Array | None) -> Array:
        at = self.baseline_at
        inputs = np.zeros((at + 1 + len(self.terms.grids), codes.shape[1]), np.uint8)
        inputs[: len(codes)] = codes
        inputs[at] = self.baseline_input.grid.codes(self.baseline.linear(inputs, folds))
        return inputs

    def _effects(
        self, inputs: Array, folds: Array | None = None, keys: Array | None = None
    ) -> Array:
        """(effects, rows), in the `unit`. Fills the inputs that the forests read."""
        at = self.baseline_at
        effects = self.terms.values(inputs, folds)
        deviations = self.terms.deviations(effects, folds)
        effects += (self.stacking_weights[0] - 1) * deviations
        inputs[at + 1 :] = self.terms.codes(deviations) if self.forests else 0
        for weight, forest in zip(self.stacking_weights[1:], self.forests):
            residual = forest.values(inputs) if keys is None else forest.out_of_bag(inputs, keys)
            effects += (
                weight * np.sqrt(self.baseline_input.relative_variance)[inputs[at]] * residual
            )
        if self.loan is not None:
            effects += self.loan.weight * self.loan.lender.deviations(inputs[:at], folds)
        if self.take_up is not None:
            average = self.take_up.average.effect.T / self.unit
            effects = average + _trust(self.take_up.moves(inputs[:at], folds)) * (effects - average)
        return effects.clip(-self.largest_effect, self.largest_effect, effects)

    def effects(self, codes: Array, folds: Array | None = None) -> Array:
        """(effects, rows), in the `unit`. Given their folds, training rows are held out."""
        return self._effects(self._inputs(codes, folds), folds)

    def deviations(self, codes: Array, folds: Array | None = None) -> Array:
        """Of those, from their means."""
        return self.terms.deviations(self.effects(codes, folds), folds)

    def predict(self, codes: Array) -> Array:
        return np.ascontiguousarray(self.effects(codes).T * self.unit)

    def out_of_bag(self, codes: Array, keys: Array, is_used: Array) -> Array:
        folds = self.folds_of(keys)
        effects = self._effects(self._inputs(codes, folds), folds, keys).T * self.unit
        if not is_used.all():
            unused = np.ascontiguousarray(codes[:, ~is_used])
            effects[~is_used] = EnsembleModel.predict(self, unused)
        return effects

    def noise(self, codes: Array) -> Array:
        if self.baseline.link == "logit" and self.levels is not None:
            rise = self.untreated(codes, self.predict_versus_control(codes).T) - self.levels.origin
            return np.abs(rise * (self.baseline.unit - rise))
        relative = self.baseline_input.relative_variance[
            self._inputs(codes, None)[self.baseline_at]
        ]
        return np.asarray(relative * self.residual_variance * self.baseline.unit**2)

    def inputs_and_effects(self, codes: Array) -> tuple[Array, Array]:
        """The codes with the baseline's after them, and (effects, rows)."""
        effects = self._effects(inputs := self._inputs(codes, None))
        return inputs, effects * self.unit

    @property
    def players(self) -> tuple[str, ...]:
        return (*self.binning.names, "baseline")

    def code_shares_of(self, codes: Array) -> Array:
        """The `code_shares` of these rows."""
        inputs = self._inputs(codes, None)
        if self.forests:
            self._effects(inputs)
        derived = [
            derived_input.codes_of(inputs, -1) for derived_input in self.terms.effects.derived
        ]
        return np.array(list(map(shares_of, [*inputs, *derived])), np.float32)

    @cached_property
    def _explainers(self) -> tuple[list[MergedProducts], list[Paths]]:
        if self.code_shares is None:
            raise ModelFileError("This model's file lacks what explain needs; fit it again.")
        shares, at = self.code_shares.astype(float), self.binning.width
        shares /= shares.sum(axis=1, keepdims=True)
        scales, effects = np.sqrt(self.baseline_input.relative_variance), self.terms.effects
        underived, derived = np.split(shares, [len(shares) - len(effects.derived)])
        widened = np.vstack(
            [np.resize(underived, (effects.first_derived or len(underived), 256)), derived]
        )
        return (
            [MergedProducts.from_products(products, widened) for products in effects.sums[0]],
            [
                paths_by_codes(forest.trees, forest.effects, shares, at, scales)
                for forest in self.forests
            ],
        )

    def _by_player(self, by_input: Array) -> Array:
        return by_input[:, [*range(len(self.players)), 1 + self.binning.width]]

    def explain(self, codes: Array) -> Array:
        inputs, (sums, forests) = self._inputs(codes, None), self._explainers
        effects, linear = self._effects(inputs), self.terms.effects
        widened = linear.widened(inputs)
        by_input = np.array([products.explain(widened) for products in sums])
        of_terms = self._by_player(by_input)
        for at, derived in enumerate(linear.derived, linear.first_derived):
            if isinstance(derived, Projection):
                of_terms[:, 1 + derived.inputs] += by_feature(
                    linear, at, widened, by_input[:, 1 + at]
                )
            else:
                of_terms[:, 1 + derived.category.feature] += by_input[:, 1 + at]
        contributions = self.stacking_weights[0] * of_terms
        contributions[:, 0] += (1 - self.stacking_weights[0]) * self.terms.means[0, :, None]
        for weight, paths, forest in zip(self.stacking_weights[1:], forests, self.forests):
            shares = np.full((len(forest.trees), *effects.shape), weight / len(forest.trees))
            contributions += self._by_player(of_leaves(paths, inputs, shares))
        if self.loan is not None:
            lender, weight, _ = self.loan
            contributions += weight / lender.unit * lender.explain(codes)
            contributions[:, 0] -= weight * lender.terms.means[0, :, None]
        # The forests also read the terms' sum, an extreme sum is clipped, and weak take-up shrinks
        # it. Those parts go to the players that made that sum, by the magnitude of their own in it.
        magnitudes = np.abs(of_terms[:, 1:])
        magnitudes[:, -1] += sum(magnitudes.swapaxes(0, 1)) == 0
        rest = (effects - sum(contributions.swapaxes(0, 1))) / sum(magnitudes.swapaxes(0, 1))
        contributions[:, 1:] += magnitudes * rest[:, None]
        return contributions * self.unit

    @cached_property
    def _terms_variance(self) -> TermsVariance:
        return TermsVariance(self.terms.effects, self.components)

    def _variances(self, inputs: Array, contrast: Array | None, terms: TermsVariance) -> Array:
        """Of each effect, or of the `contrast` of them that `terms` is for."""
        at, baseline = self.baseline_at, self.baseline_input
        baseline_codes, relative = inputs[at].copy(), baseline.relative_variance[inputs[at]]
        variances = terms.by_row(inputs, relative)
        for weight, forest in zip(self.stacking_weights[1:], self.forests):
            variances += weight**2 * relative * forest.variances(inputs, contrast)
        # How far the effect moves if the baseline is off by its typical error.
        shift, moved = np.ceil(baseline.se / baseline.grid.width), []
        for sign in (-1, 1):
            inputs[at] = (baseline_codes + sign * shift).clip(1, 255)
            moved.append(contrasted(self.terms.values(inputs), contrast))
        slope = (moved[1] - moved[0]) / (2 * max(shift, 1) * baseline.grid.width)
        variances += (slope * baseline.se) ** 2
        # For each range of a feature that a row lies beyond, its effect may move by its own range.
        spans = np.array([[250 * grid.width] for grid in self.terms.grids])
        spans = contrasted(spans, None if contrast is None else np.abs(contrast))
        variances += self.binning.distances(inputs) ** 2 * (spans**2 + 16 * variances)
        if self.loan is not None:
            lender, weight, doubt = self.loan
            variances += weight**2 * lender.variances(inputs[:at], contrast)
            variances += doubt * contrasted(lender.deviations(inputs[:at]), contrast) ** 2
        if self.take_up is not None:
            moves = np.abs(self.take_up.moves(inputs[:at]))
            moves = moves if contrast is None else moves[contrast != 0].min(axis=0)
            # A row that the offer does not move could have any other's effect.
            variances = (
                variances / moves.clip(_LEAST_MOVE, 1) ** 2 + (1 - _trust(moves)) * spans**2 / 12
            )
        return variances

    def variances(self, codes: Array, contrast: Array | None) -> Array:
        terms = self._terms_variance if contrast is None else self._terms_variance.between(contrast)
        return self._variances(self._inputs(codes, None), contrast, terms)

    def _bounds(
        self, critical: Array, contrast: Array | None, terms: TermsVariance | None, codes: Array
    ) -> Array:
        width = self.n_contrasts if contrast is None else 1
        effects, variances = np.empty((2, codes.shape[1], width))
        for first in range(0, len(effects), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            inputs = self._inputs(codes[:, rows], None)
            effects[rows] = contrasted(self._effects(inputs), contrast).T * self.unit
            variances[rows] = self._variances(inputs, contrast, terms or self._terms_variance).T
        unit = abs(self.unit)
        bounds = with_margins(effects, variances, critical * unit)
        return bounds.clip(-self.largest_effect * unit, self.largest_effect * unit)

    def with_bounds(self, alpha: float, method: str = "pointwise") -> OfCodes:
        critical = critical_value(alpha, np.inf, method, self.n_contrasts)
        return partial(self._bounds, critical, None, None)

    def bounds_between(self, reference: int, treated: int, alpha: float) -> OfCodes:
        contrast = np.diff(np.eye(len(self.arms))[[reference, treated], 1:], axis=0)[0]
        terms = self._terms_variance.between(contrast)
        return partial(self._bounds, critical_value(alpha), contrast, terms)
