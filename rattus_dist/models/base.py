"""What every fitted model offers. Code outside the estimators needs to know no more than this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from rattus_dist.errors import ParameterError, listing
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, folds_of, seeds
from rattus_dist.models.nuisances import Baseline, Confounding, OutcomeLevels, Propensity
from rattus_dist.models.saved_decision import SavedDecision
from rattus_dist.pickling import FieldsOnly
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.recognition import TrainingRows
from rattus_dist.reading.roles import Roles, estimated_name, outcome_label
from rattus_dist.regression.cross_fitting import CrossFitted

# An arm counts as closed to a row whose chance of it is under this part of its usual share.
CLOSED = 0.02

OfCodes = Callable[[Array], Array]
"""Gives (rows, columns) for the (features, rows) codes that `binning` makes of a batch."""


@dataclass(frozen=True, eq=False)
class Model(FieldsOnly, ABC):
    SHARES: ClassVar[Mapping[str, str]]
    """The titles of those `feature_facts` that are shares. The first is "evidence"."""

    roles: Roles
    has_names: bool
    binning: Binning
    arms: Arms
    contrasts: Contrasts
    average: Estimates
    """Of all rows, as one node."""
    n_trimmed: int
    training_rows: TrainingRows | None = field(default=None, kw_only=True)
    propensity: Propensity | None = field(default=None, kw_only=True)
    """If it was estimated."""
    baseline: Baseline | None = field(default=None, kw_only=True)
    """An ensemble keeps one, and so does any model that estimated its propensity."""
    levels: OutcomeLevels | None = field(default=None, kw_only=True)
    """An ensemble's, from format 4 on."""
    outcome_correction: CrossFitted | None = field(default=None, kw_only=True)
    """Added to the baseline for `outcomes`, if that was fitted mostly on the rows that overlap."""
    overlap_shares: tuple[float, ...] = field(default=(), kw_only=True)
    """If each treated arm was trimmed apart: the share of its target that its average is of."""
    decision: SavedDecision | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def kind(self) -> str:
        """As `--estimator` names it."""

    @property
    @abstractmethod
    def contents(self) -> str:
        """In a few words, for a headline."""

    @property
    @abstractmethod
    def seed(self) -> int: ...

    @property
    def has_intervals(self) -> bool:
        return True

    def with_interval_kind(self, kind: str | None) -> Self:
        if kind is not None:
            raise ParameterError("Only a forest's intervals have a kind; leave it out.")
        return self

    @abstractmethod
    def predict(self, codes: Array) -> Array:
        """(rows, contrasts)."""

    @abstractmethod
    def out_of_bag(self, codes: Array, keys: Array, is_used: Array) -> Array:
        """`predict` for training rows, by the parts that did not see each one."""

    @abstractmethod
    def with_bounds(self, alpha: float, method: str = "pointwise") -> OfCodes:
        """For each contrast three columns: the effect, and its lower and upper bounds."""

    @abstractmethod
    def bounds_between(self, reference: int, treated: int, alpha: float) -> OfCodes:
        """The three columns of `with_bounds`, for two arms that no contrast compares."""

    @abstractmethod
    def explain(self, codes: Array) -> Array:
        """(contrasts, 1 + players, rows): the average, then what each of `players` adds."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """What a description says of this kind alone, as plain data."""

    @abstractmethod
    def feature_facts(self) -> dict[str, Array]:
        """Figures by feature."""

    @property
    def stand_ins(self) -> Sequence["Model"]:
        """For each of `folds_of`, one that never saw it; if the fit was asked for them."""
        return ()

    @property
    def by_outcome(self) -> Sequence["Model"]:
        """Itself, and then the models of the arms' effects on any other outcomes of its fit."""
        return (self,)

    @property
    def outputs(self) -> Sequence["Model"]:
        """Those whose effects it gives its user."""
        return self.by_outcome

    @property
    def label(self) -> str:
        """Its outcome's."""
        return outcome_label(self.roles.outcome)

    def outcome_place(self, name: str) -> int:
        """In `by_outcome`."""
        if name not in (labels := [model.label for model in self.by_outcome]):
            raise ParameterError(f"The model has no outcome {name!r}; it has {listing(labels)}.")
        return labels.index(name)

    @property
    def class_name(self) -> str:
        """Of its estimator."""
        return f"HonestSignificance{self.kind.title()}"

    @property
    def players(self) -> tuple[str, ...]:
        return self.binning.names

    @property
    def estimated_chances(self) -> OfCodes | None:
        """Gives (rows, arms), if the model estimated who got what."""
        return None if self.propensity is None else self.propensity.by_row

    @property
    def rests_on_features(self) -> bool:
        """Whether its effects are right only if the features record all that chose the arms."""
        return self.estimated_chances is not None and not (
            self.roles.propensity or self.roles.strata
        )

    @property
    def has_support(self) -> bool:
        """Whether it knows of rows to which some arm was closed, or could."""
        return self.propensity is not None

    def support_mask(self, codes: Array) -> Array:
        """For each row, a number with a bit for each arm that like rows had a chance of."""
        assert self.propensity is not None
        are_open = self.propensity.by_arm(codes) >= self.least_chances[:, None]
        return np.asarray(2.0 ** np.arange(len(self.arms)) @ are_open)

    @property
    def least_chances(self) -> Array:
        """By arm, for it to be open."""
        return np.asarray(CLOSED * np.minimum(self.arm_shares, 1 / len(self.arms)))

    @property
    def confounding_by_contrast(self) -> Confounding | None:
        """What was taken off each of this model's effects, if it estimated its propensity."""
        if self.propensity is None or self.propensity.confounding is None:
            return None
        bias, error = np.pad(self.propensity.confounding, ((0, 0), (1, 0)))
        contrasts = self.contrasts
        return Confounding(
            contrasts.effects(bias), np.hypot(error[contrasts.treated], error[contrasts.reference])
        )

    def confounding_in(self, roles: Roles) -> Confounding | None:
        """Against control, in rows of these roles: only its own outcome and propensity have it."""
        is_own = bool(roles.propensity) and roles.propensity[0] == estimated_name(0)
        if self.propensity is None or not is_own or roles.has_other_outcome(self.roles):
            return None
        return self.propensity.confounding

    def folds_of(self, keys: Array) -> Array:
        return folds_of(keys, seeds(self.seed, Stream.FOLDS)[0])

    @property
    def n_rows(self) -> int:
        return int(self.average.n.sum())

    @property
    def arm_shares(self) -> Array:
        """In the mix whose mean is the baseline."""
        return np.array(self.levels.shares) if self.levels else self.average.n[0] / self.n_rows

    @property
    def n_contrasts(self) -> int:
        return len(self.arms) - 1

    def predict_versus_control(self, codes: Array) -> Array:
        return self.contrasts.versus_control(self.predict(codes))

    def pair_bounds(self, reference: int, treated: int, alpha: float) -> OfCodes:
        """Two columns: the bounds of one arm's effect against another's."""
        pairs = list(zip(self.contrasts.reference.tolist(), self.contrasts.treated.tolist()))
        first, second = sorted([reference, treated])
        if first != second and (first, second) not in pairs:
            bounds, at = self.bounds_between(first, second, alpha), 0
        else:
            bounds, at = self.with_bounds(alpha), 3 * max(second - 1, 0)
        return partial(_signed_bounds, bounds, at, int(np.sign(treated - reference)))

    def require_outcomes(self, needer: str) -> None:
        if self.kind in ("tree", "forest"):
            problem = f"a {self.kind} knows only the effects. Fit a HonestSignificanceEnsemble"
        elif self.roles.baseline is not None:
            problem = "this model was fitted on the outcome less a baseline. Make that a feature"
        elif self.levels is None:
            problem = "this model's file is from a release that did not keep it. Fit it again"
        else:
            return
        raise ParameterError(f"{needer} needs each row's expected outcome, and {problem}.")

    def outcomes(self, codes: Array, effects: Array | None = None) -> Array:
        """(rows, arms). The `effects`, (treated arms, rows), save predicting them again."""
        assert self.levels is not None and self.baseline is not None
        effects = self.predict_versus_control(codes).T if effects is None else effects
        baseline, correction = self.baseline.values(codes), self.outcome_correction
        baseline = baseline if correction is None else baseline + correction.values(codes)[0]
        return self.levels.by_arm(baseline, effects).T

    def noise(self, codes: Array) -> Array:
        """The variance of each row's outcome under control, around what is expected of it."""
        return np.full(codes.shape[1], self.average.arm_variance[0, 0] * self.average.n[0, 0])

    def untreated(self, codes: Array, effects: Array) -> Array:
        """The expected outcome that these effects add to."""
        return self.outcomes(codes, effects)[:, 0]

    def baseline_for(self, codes: Array, effects: Array, doses: Array | None) -> Array:
        """What the AIPW scores take off the outcome, beside these effects of each row's arm."""
        assert self.baseline is not None
        return self.baseline.values(codes)

    def effects_for_scores(self, codes: Array, keys: Array | None = None) -> Array:
        """(treated arms, rows), never unknown. Given their keys, training rows are held out."""
        if keys is None or self.kind == "tree":
            effects = self.predict(codes)
        else:
            effects = self.out_of_bag(codes, keys, np.ones(len(keys), bool))
        effects = np.where(np.isnan(effects), np.nan_to_num(self.average.effect), effects)
        return self.contrasts.versus_control(effects).T

    def average_effect(self, alpha: float) -> pd.DataFrame:
        average = self.average
        lower, upper = average.interval(alpha)[0].T
        columns = {"effect": average.effect[0], "se": average.se[0], "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(self.arms.values[1:], name="arm"))


def _signed_bounds(with_bounds: OfCodes, at: int, sign: int, codes: Array) -> Array:
    return np.sort(sign * with_bounds(codes)[:, at + 1 : at + 3], axis=1)


def with_margins(effects: Array, variances: Array, critical: Array) -> Array:
    """The columns of `Model.with_bounds`, from (rows, contrasts)."""
    margin = critical * np.sqrt(variances)
    return np.dstack([effects, effects - margin, effects + margin]).reshape(
        -1, 3 * effects.shape[1]
    )
