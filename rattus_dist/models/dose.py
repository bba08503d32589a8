"""A fitted dose-response ensemble. Its effects are the coefficients of functions of the dose."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.errors import ParameterError, listing
from rattus_dist.inference.average_curve import AverageCurve
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.dose_basis import DoseBasis, mixed
from rattus_dist.inference.estimation import Estimates, critical_value
from rattus_dist.inference.treatment import DiscreteTreatment
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model, OfCodes, with_margins
from rattus_dist.models.curves import Curves
from rattus_dist.models.dose_rule import DoseRule, Support
from rattus_dist.models.ensemble import ROWS_AT_ONCE, EnsembleModel
from rattus_dist.models.nuisances import Confounding
from rattus_dist.models.stages import TermsVariance
from rattus_dist.reading.doses import Doses

# Of the range of the training doses: how far beyond it a curve may be read.
_MOST_BEYOND = 0.05


@dataclass(frozen=True, eq=False)
class DoseModel(EnsembleModel):
    """To the code that knows only arms, it has one for each of a few doses."""

    arms: Doses
    basis: DoseBasis = field(kw_only=True)
    curve: AverageCurve = field(kw_only=True)
    """In the user's units."""
    rule: DoseRule | None = field(kw_only=True)
    """If the doses were chosen."""
    confounding: Confounding = field(kw_only=True)
    """In the user's units, and 0 unless they were."""
    support: Support = field(kw_only=True)
    direction: int = field(kw_only=True)
    """1 if the curves may only rise, -1 if they may only fall, and else 0."""

    @property
    def kind(self) -> str:
        return "dose"

    @property
    def class_name(self) -> str:
        return "DoseResponseEnsemble"

    @property
    def baseline_at(self) -> int:
        return self.binning.width + dose_inputs(len(self.basis), self.rule is not None)

    def _with_score(self, codes: Array, folds: Array | None = None) -> Array:
        if self.rule is None:
            return codes
        return np.vstack([codes, self.rule.score_codes(codes, folds)])

    def _inputs(self, codes: Array, folds: Array | None) -> Array:
        return super()._inputs(self._with_score(codes, folds), folds)

    def at_doses(self, doses: Doses) -> "DoseModel":
        """For comparing with a model that has those. Its support is then not to be read."""
        band_rows = np.bincount(doses.bands(self.arms.numbers), self.average.n[0], len(doses))
        return replace(self, arms=doses, contrasts=Contrasts(len(doses))).with_bands(band_rows)

    def gap_to(self, doses: Doses) -> str | None:
        """Why its curves cannot be read at those, if they cannot."""
        if self.covers(doses.numbers).all():
            return None
        low, high = self.basis.knots[[0, -1]]
        wanted = f"{doses.values[0]} to {doses.values[-1]}"
        return f"its doses ran from {low:.4g} to {high:.4g}, and not from {wanted}"

    def checked(self, doses: Any, name: str) -> Array:
        try:
            numbers = np.asarray(doses, float)
        except (TypeError, ValueError):
            raise ParameterError(f"{name} must be numbers; got {doses!r:.60}.") from None
        if len(outside := numbers[~self.covers(numbers)]):
            low, high = self.basis.knots[[0, -1]]
            raise ParameterError(
                f"{name} has {listing(np.unique(outside).tolist(), 3)}, but the training doses ran "
                f"from {low:.4g} to {high:.4g}, and the rows say nothing of others."
            )
        return numbers

    def covers(self, doses: Array) -> Array:
        low, high = self.basis.knots[[0, -1]]
        return np.asarray(np.abs(doses - doses.clip(low, high)) <= _MOST_BEYOND * (high - low))

    def _contrasts(self, references: Array, doses: Array) -> Array:
        """(any, functions)."""
        return (self.basis.at(doses) - self.basis.at(references)).T

    def _curves(
        self, codes: Array, coefficients: Array | None = None, whole: bool = False
    ) -> Curves:
        """If `whole` they are of the outcome less its origin. So are a rate's, to stay in range."""
        coefficients = super().predict(codes).T if coefficients is None else coefficients
        curves = Curves(self.basis, self.direction, coefficients)
        is_rate = self.baseline.link == "logit"
        if not (whole or is_rate):
            return curves
        assert self.levels is not None
        heights = self.baseline.values(self._with_score(codes))
        heights -= sum(coefficients * self.rule.expected(codes)) if self.rule else 0
        ends = self.levels.low - self.levels.origin, self.levels.high - self.levels.origin
        return replace(curves, heights=heights, ends=ends if is_rate else curves.ends)

    @property
    def _least(self) -> Array:
        return self.arms.numbers[:1, None]

    @property
    def _largest_difference(self) -> float:
        return abs(self.baseline.unit) if self.baseline.link == "logit" else np.inf

    def between(self, references: Array, doses: Array, codes: Array) -> Array:
        """(rows, any), from doses of the shape (any, 1 or rows)."""
        return np.ascontiguousarray(self._curves(codes).between(references, doses).T)

    def curves(self, doses: Array, codes: Array) -> Array:
        """(rows, doses), against the least."""
        return self.between(self._least, doses[:, None], codes)

    def predict(self, codes: Array) -> Array:
        return self.curves(self.arms.numbers[1:], codes)

    def out_of_bag(self, codes: Array, keys: Array, is_used: Array) -> Array:
        curves = self._curves(codes, super().out_of_bag(codes, keys, is_used).T)
        return curves.between(self._least, self.arms.numbers[1:, None]).T

    def explain(self, codes: Array) -> Array:
        raise not_for_doses("explain")

    def bounds_of(self, references: Array, doses: Array, critical: Array) -> OfCodes:
        """The columns of `with_bounds`, for doses as `between` takes them."""
        references, doses = np.broadcast_arrays(references, doses)
        contrasts = self._contrasts(references.ravel(), doses.ravel())
        directions = contrasts if doses.shape[1] == 1 else _probes(len(self.basis))
        return partial(
            self._bounded,
            references,
            doses,
            critical,
            directions,
            self._terms_variance.along(directions),
        )

    def _bounded(
        self,
        references: Array,
        doses: Array,
        critical: Array,
        contrasts: Array,
        terms: TermsVariance,
        codes: Array,
    ) -> Array:
        coefficients = np.empty((len(self.basis), codes.shape[1]))
        variances = np.empty((len(contrasts), codes.shape[1]))
        for first in range(0, codes.shape[1], ROWS_AT_ONCE):
            inputs = self._inputs(codes[:, (rows := slice(first, first + ROWS_AT_ONCE))], None)
            coefficients[:, rows] = self._effects(inputs) * self.baseline.unit
            variances[:, rows] = self._variances(inputs, contrasts, terms)
        if doses.shape[1] != 1:
            variances = _from_probes(variances, self._contrasts(references[0], doses[0]).T)[None]
        effects = self._curves(codes, coefficients).between(references, doses)
        return self._within(references, doses, effects, variances * self.baseline.unit**2, critical)

    def _within(
        self, references: Array, doses: Array, effects: Array, variances: Array, critical: Array
    ) -> Array:
        """`with_margins`, less any part that is impossible."""
        signs = np.repeat(self.direction * np.sign(doses - references).T, 3, axis=1)
        most, bounds = self._largest_difference, with_margins(effects.T, variances.T, critical)
        return bounds.clip(np.where(signs > 0, 0, -most), np.where(signs < 0, 0, most))

    def with_bounds(self, alpha: float, method: str = "pointwise") -> OfCodes:
        least, others = np.split(self.arms.numbers[:, None], [1])
        return self.bounds_of(least, others, critical_value(alpha, np.inf, method, len(others)))

    def bounds_between(self, reference: int, treated: int, alpha: float) -> OfCodes:
        pair = self.arms.numbers[[reference, treated], None, None]
        return self.bounds_of(pair[0], pair[1], critical_value(alpha))

    def _average_at(self, reference: Array, doses: Array) -> tuple[Array, Array]:
        """The mean effects against one dose, and their standard errors."""
        curves = Curves(self.basis, self.direction, self.curve.coefficients[:, None])
        effects = curves.between(reference[:, None], doses[:, None])[:, 0]
        se = self.curve.along(self._contrasts(reference, doses))[1]
        return effects.clip(-self._largest_difference, self._largest_difference), se

    def average_curve(self, reference: Array, doses: Array, alpha: float) -> pd.DataFrame:
        effect, se = self._average_at(reference, doses)
        critical = critical_value(alpha, self.curve.df)
        columns = (column[:, None] for column in (reference, doses, effect, se**2))
        _, lower, upper = self._within(*columns, critical).reshape(-1, 3).T  # type: ignore[call-arg]
        return pd.DataFrame(
            {"dose": doses, "effect": effect, "se": se, "lower": lower, "upper": upper}
        )

    def with_bands(self, band_rows: Array) -> "DoseModel":
        """With what a model of arms knows of each. The mix of them is the least dose alone."""
        assert self.levels is not None
        levels = replace(self.levels, shares=(1.0, *[0.0] * self.n_contrasts))
        effect, se = self._average_at(self.arms.numbers[:1], self.arms.numbers[1:])
        df, unknown = np.full(len(se), self.curve.df), np.full(len(band_rows), np.nan)
        parts = (band_rows.astype(np.int64), unknown, effect, se, df)
        return replace(self, average=Estimates(*(part[None] for part in parts)), levels=levels)

    def _expected_functions(self, codes: Array) -> Array:
        if self.rule is None:
            return np.zeros((1, codes.shape[1]))
        return self.rule.unrotated(codes)

    def open_bands(self, codes: Array) -> Array:
        """(bands, rows): where each row's curve has support."""
        return self.support.mask_of(self._expected_functions(codes))

    def support_mask(self, codes: Array) -> Array:
        """`open_bands`, as the bits of one number for each row."""
        return np.asarray(2.0 ** np.arange(len(self.arms)) @ self.open_bands(codes))

    def supported_range(self, codes: Array) -> Array:
        """(rows, 2): the least and the largest of `arms` that have support."""
        is_open, doses = self.open_bands(codes), self.arms.numbers
        return np.column_stack([doses[is_open.argmax(0)], doses[::-1][is_open[::-1].argmax(0)]])

    @property
    def has_support(self) -> bool:
        return True

    def are_supported(self, doses: Array, codes: Array) -> Array:
        """(rows, doses)."""
        low, high = self.support.spans[bands := self.arms.bands(doses)].T
        return np.asarray(self.open_bands(codes)[bands].T & (low <= doses) & (doses <= high))

    @property
    def estimated_chances(self) -> OfCodes | None:
        return None if self.rule is None else self._chances

    def _chances(self, codes: Array) -> Array:
        return self.support.chances[self.support.strata.stratum_of(self._expected_functions(codes))]

    def untreated(self, codes: Array, effects: Array) -> Array:
        assert self.levels is not None
        return self.levels.origin + self.baseline_for(codes, effects, None)

    def outcomes(self, codes: Array, effects: Array | None = None) -> Array:
        """Each is kept in range by itself, so that a dose in a thin tail moves no other."""
        assert self.levels is not None
        outcomes = self.levels.origin + self._curves(codes, whole=True).at(
            self.arms.numbers[:, None]
        )
        return outcomes.clip(self.levels.low, self.levels.high).T

    def baseline_for(self, codes: Array, effects: Array, doses: Array | None) -> Array:
        """The outcome at the least dose, plus the gap between each row's own and its band's."""
        curves = self._curves(codes, whole=True)
        if doses is None:
            return curves.at(self._least)[0]
        of_band = DiscreteTreatment(self.arm_shares).of_arms(effects, self.arms.bands(doses))
        at_dose = curves.at((doses := doses.clip(*self.basis.knots[[0, -1]]))[None])[0]
        if self.rule and self.confounding.bias.any():  # Or the scores would put it back.
            centred = self.basis.at(doses) - self.rule.expected(codes)
            at_dose += mixed(self.confounding.bias[None], centred)[0]
        return np.asarray(at_dose - of_band)

    @property
    def confounding_errors(self) -> Array:
        """Of the outcome at each of `arms`, up to a constant. Held-out rows do not show them."""
        return mixed(self.confounding.error[None], self.basis.at(self.arms.numbers))[0]


def dose_inputs(n_functions: int, is_chosen: bool) -> int:
    """Between the features and the baseline: the score, and in a fit the functions and the line."""
    return (n_functions + 2) * is_chosen


def not_for_doses(what: str) -> ParameterError:
    return ParameterError(
        f"{what} is for arms, and this model is of a dose; see docs/reference.md."
    )


def require_arms(model: Model, what: str) -> None:
    if isinstance(model, DoseModel):
        raise not_for_doses(what)


def _probes(size: int) -> Array:
    """Each function, and each sum of two. Their variances give that of any contrast."""
    pairs = combinations_with_replacement(np.eye(size), 2)
    return np.array([np.maximum(first, second) for first, second in pairs])


def _from_probes(variances: Array, contrasts: Array) -> Array:
    by_pair = dict(zip(combinations_with_replacement(range(len(contrasts)), 2), variances))
    parts = (
        contrasts[j] * contrasts[k] * (variance - (j != k) * (by_pair[j, j] + by_pair[k, k]))
        for (j, k), variance in by_pair.items()
    )
    return np.clip(sum(parts), 0, None)
