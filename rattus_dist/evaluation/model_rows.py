"""Evaluation rows that carry all that is needed to evaluate fitted models."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError, listing
from rattus_dist.evaluation.chances import scan_with_chances
from rattus_dist.evaluation.dose_checks import check_rule, surprise_of
from rattus_dist.evaluation.fields import Fields, packed_codes, packed_width
from rattus_dist.evaluation.folds import Folds
from rattus_dist.evaluation.half_samples import N_GROUPS, count_groups, groups_of
from rattus_dist.evaluation.holding_out import (
    is_keyed_alike,
    require_held_out,
    seen_share,
    with_held_out,
    with_held_out_scores,
)
from rattus_dist.evaluation.outlook import outlook_of
from rattus_dist.evaluation.ranks import Cuts, cut_scores, ranks_of
from rattus_dist.evaluation.rows import Columns, EvaluationRows, codes_of
from rattus_dist.inference.aipw import ArmTotals
from rattus_dist.inference.stratum_means import stratum_means
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.inference.treatment import DiscreteTreatment
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.list_columns import CHANCE, EXPECTED_GAIN, LIST_ID
from rattus_dist.models.base import Model
from rattus_dist.models.dose import DoseModel, require_arms
from rattus_dist.models.holder import model_of
from rattus_dist.models.wrapped import inner_model, unwrapped, with_own_columns
from rattus_dist.parameters import PARAMETERS, check
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.columns import numbers
from rattus_dist.reading.doses import Doses, doses_in
from rattus_dist.reading.encoding import probability_columns
from rattus_dist.reading.profiling import ProfiledTable
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.rows import probabilities_of
from rattus_dist.tables.scoring import comparable, feature_columns, held_out

# A baseline that adds more noise than this is of another outcome, or is out of date.
_MOST_ADDED_NOISE = 1.05
_MOST_RANKED_MODELS = 2


def model_scores(
    models: Sequence[Model], names: Sequence[Sequence[str]], batch: pa.RecordBatch
) -> Array:
    """Each model's effect of each arm against control. `names` are its features in the batch."""
    pairs = zip(models, names)
    return np.vstack(
        [
            model.predict_versus_control(model.binning.encode(batch, features)).T
            for model, features in pairs
        ]
    )


@dataclass(frozen=True)
class Predictions:
    """All that the models say of a row, from one encoding of it by each."""

    models: Sequence[Model]
    names: Sequence[Sequence[str]]
    cuts: Cuts
    has_codes: bool
    has_expected: bool
    folds: Folds | None = None
    has_untreated: bool = False
    dose: str | None = None
    """Its column, if the expected outcome is to be that at each row's own."""
    has_outlook: bool = False
    is_measured: bool = True
    """Whether the rows have outcomes."""

    @property
    def outlook_width(self) -> int:
        return self.has_outlook * len(self.models[0].by_outcome) * len(self.models[0].arms)

    def _outlooks(self, batch: pa.RecordBatch, codes: Array, effects: Array) -> Array:
        """A rival with other outcomes can only be ranked, and gets none."""
        first, with_levels = self.models[0], self.is_measured or self.has_untreated
        outlooks = np.zeros((len(self.models), self.outlook_width, len(batch)))
        outlooks[0] = (
            self.folds.outlook(batch)
            if self.folds
            else outlook_of(first, codes, with_levels, [effects])
        )
        for outlook, rival, names in zip(outlooks[1:], self.models[1:], self.names[1:]):
            if len(rival.by_outcome) == len(first.by_outcome):
                outlook[:] = outlook_of(rival, rival.binning.encode(batch, names), with_levels)
        return outlooks.reshape(len(outlooks) * self.outlook_width, len(batch))

    @property
    def columns(self) -> Columns:
        model = self.models[0]
        widths = {"scores": len(self.models) * model.n_contrasts, "ranks": len(self.cuts)}
        widths |= {"untreated": len(self.models)} if self.has_untreated else {}
        widths |= {"codes": packed_width(model.binning.width)} if self.has_codes else {}
        widths |= {"expected": len(model.arms)} if self.has_expected else {}
        widths |= {"outlook": len(self.models) * self.outlook_width} if self.has_outlook else {}
        widths |= {"support": 1} if model.has_support else {}
        return Columns(widths, self._values)

    def scores(self, batch: pa.RecordBatch) -> Array:
        if self.folds is not None:
            others = (
                [model_scores(self.models[1:], self.names[1:], batch)] if self.names[1:] else []
            )
            return np.vstack([self.folds.expected(batch)[1:], *others])
        return model_scores(self.models, self.names, batch)

    def _values(self, batch: pa.RecordBatch) -> Array:
        model = self.models[0]
        codes = model.binning.encode(batch, self.names[0])
        expected = None if self.folds is None else self.folds.expected(batch, self.dose)
        effects = model.predict_versus_control(codes).T if expected is None else expected[1:]
        scores = effects
        if len(self.models) > 1:
            scores = np.vstack([effects, model_scores(self.models[1:], self.names[1:], batch)])
        parts = [scores, *ranks_of(scores, self.cuts)]
        if self.has_untreated:
            others = (
                rival.binning.encode(batch, name)
                for rival, name in zip(self.models[1:], self.names[1:])
            )
            each = zip(self.models, [codes, *others], np.split(scores, len(self.models)))
            parts += [fitted.untreated(encoded, effects) for fitted, encoded, effects in each]
        if self.has_codes:
            parts.append(packed_codes(codes))
        outlooks = [self._outlooks(batch, codes, effects)] if self.has_outlook else []
        if expected is not None and self.has_expected:
            parts.append(expected)
        elif self.has_expected:
            average = model.contrasts.versus_control(model.average.effect).T
            effects = np.where(np.isnan(effects), average, effects)
            parts += [model.baseline_for(codes, effects, doses_in(batch, self.dose)), effects]
        parts += outlooks
        if model.has_support:
            parts.append(model.support_mask(codes))
        return np.vstack(parts)


@contextmanager
def model_rows(
    models: Sequence[Model],
    data: Any,
    n_jobs: int | None,
    given: Mapping[str, Any],
    columns: Sequence[Columns] = (),
    *,
    ranks: bool = False,
    codes: bool = False,
    holds_out: bool = False,
    judges: bool = False,
    by_arm: bool = False,
    by_action: bool = False,
    needs_keys: bool = True,
    folds: Folds | None = None,
    takes_doses: bool = False,
    log: bool = False,
) -> Iterator[EvaluationRows]:
    """Two scans and a pass. The first model gives the roles, the baseline and any propensity.

    With `ranks` the rows carry those of the first two models, and with `codes` the first one's.
    With `holds_out`, that model's own training rows get the predictions of parts that lacked them.
    With `judges`, those also take the place of each model's scores, or it is an error.
    With `by_arm` no row is trimmed, and effects are to be measured by `Fields.towards`. With
    `by_action` the same holds if the chances are known, and each action's gain needs only its rows.
    With `log`, they carry what their lists logged.
    """
    if not takes_doses:
        require_arms(models[0], "This measure")
    models = [models[0], *(comparable(models[0], rival) for rival in models[1:])]
    ranks &= not models[0].roles.is_dose
    if folds is not None:
        columns = [*columns, Columns(folds.widths, folds.values, folds.needs)]
    model, extra = models[0], {k: v for column in columns for k, v in column.needs.items()}
    table, roles = held_out(models, data, n_jobs, extra, **given)
    if any(column.needs_outcomes for column in columns) and not roles.outcomes:
        raise DataError(
            "The gain is of several outcomes, so these rows need all of "
            f"{listing(model.roles.responses)}."
        )
    besides = [*roles.other_columns, *roles.extra]
    if log and roles.logged:
        roles = roles.reading(list(filter(table.has, (LIST_ID, EXPECTED_GAIN))))
        columns = [
            *columns,
            Columns({"log": 3 + len(model.arms)}, partial(_log, roles, model.arms)),
        ]
    names = [roles.features, *(feature_columns(rival, table, besides) for rival in models[1:])]
    is_known = not (roles.strata or roles.trimming.trim) and roles.target == "all"
    asked = given.get("estimate_propensity", "auto") if "propensity" not in given else False
    check("estimate_propensity", asked, PARAMETERS["estimate_propensity"][0])
    looks_further = folds is None and not isinstance(table, ProfiledTable)
    how = asked, by_arm or (by_action and is_known), looks_further
    roles = roles.reading([name for features in names for name in features])
    ranked = Predictions(models[:_MOST_RANKED_MODELS], names, [], False, False, folds)
    with scan_with_chances(model, table, roles, ranked.scores if ranks else None, *how) as (
        table,
        scan,
    ):
        roles = scan.profile.roles
        shares = [seen_share(fitted, scan.profile) if folds is None else 0.0 for fitted in models]
        judged = {place: fitted for place, fitted in enumerate(models) if judges and shares[place]}
        for place, fitted in judged.items():
            require_held_out(fitted, roles, shares[place])
        # A row's key is known only after the scans.
        by_key = (holds_out or judges) and shares[0] > 0 and is_keyed_alike(model.roles, roles)
        cuts, has_baseline = cut_scores(scan.profile) if ranks else [], model.baseline is not None
        has_codes = codes or by_key or roles.is_censored
        has_expected = has_baseline and (roles.is_dose or not by_key)
        predictions = Predictions(models, names, cuts, has_codes, has_expected, folds)
        predictions = replace(
            predictions,
            has_untreated=any(column.needs_untreated for column in columns),
            has_outlook=any(column.needs_outlook for column in columns),
        )
        predictions = replace(predictions, dose=roles.treatment if roles.is_dose else None)
        carried = [*columns, predictions.columns]
        if 1 in judged:
            carried.append(codes_of(models[1], names[1], "rival codes"))
        if roles.propensity and not roles.trims_by_arm:
            propensities = partial(_propensities, roles, probability_columns(roles, model.arms))
            carried.append(Columns({"propensities": len(model.arms)}, propensities))
        rows = scan.rows(model.arms, carried, needs_keys or roles.is_censored, model)
        treatment = DiscreteTreatment(model.arm_shares) if has_baseline else None
        fields = replace(rows.fields, width=model.binning.width, treatment=treatment)
        fields = replace(fields, outlook_width=predictions.outlook_width)
        if (confounding := model.confounding_in(roles)) is not None:
            bias, errors = ((0.0, *by_arm.tolist()) for by_arm in confounding)
            fields = replace(fields, confounding=bias, confounding_errors=errors)
        elif isinstance(model, DoseModel):
            fields = replace(fields, confounding_errors=tuple(model.confounding_errors))
        rows = replace(
            rows, fields=fields, cuts=cuts, models=models, seen=shares[0], table=table, folds=folds
        )
        rows = with_held_out(rows) if by_key else rows
        rows = _within_strata(rows)
        rows = _with_other_outcomes(rows) if roles.outcomes and predictions.has_outlook else rows
        yield _with_arm_totals(with_held_out_scores(rows, judged) if judged else rows)


def _within_strata(rows: EvaluationRows) -> EvaluationRows:
    """The expected outcomes, plus what they miss of each large stratum."""
    are_large, fields = rows.profile.large_strata, rows.fields
    if are_large is None or not (fields.is_adjusted and are_large.any()):
        return rows
    unit = float(np.ptp(rows.profile.outcome.range)) or 1.0
    means = stratum_means(rows.blocks, len(are_large), partial(_residuals, fields), unit=unit)[0]
    offsets = (means - np.average(means, weights=rows.profile.strata().n_rows)) * are_large
    return replace(rows, blocks=rows.blocks.mapped(partial(_with_offsets, fields, offsets)))


def _observed(fields: Fields, block: Block) -> Summands:
    yield (
        block.arm,
        fields.aipw(block).ipw * ~np.isnan(np.vstack([block.outcome, *block.responses.T])),
    )


def _with_other_outcomes(rows: EvaluationRows) -> EvaluationRows:
    fields, roles = rows.fields, rows.profile.roles
    totals = Totals((fields.n_arms, 1 + len(roles.outcomes)), partial(_observed, fields))
    whole, *observed = summed(rows.blocks, [totals], "Counting the outcomes")[0].T
    by_outcome = np.zeros((len(observed), 2, fields.n_arms))
    by_outcome[:, 0] = np.where(np.array(observed) > 0, observed / whole.clip(1e-300), 1)
    for figures, name, model in zip(by_outcome, roles.outcomes, rows.models[0].by_outcome):
        if (confounding := model.confounding_in(replace(roles, outcome=name))) is not None:
            figures[1, 1:] = confounding.bias
    return replace(rows, fields=replace(fields, by_outcome=by_outcome))


def _residuals(fields: Fields, block: Block) -> Array:
    return fields.aipw(block).residual


def _with_offsets(fields: Fields, offsets: Array, block: Block) -> Block:
    values = block.values.copy()
    values[fields.places["expected"].start] += offsets[block.stratum]
    return replace(block, values=values)


def estimator_rows(
    estimator: Any,
    against: Any,
    data: Any,
    given: Mapping[str, Any],
    columns: Sequence[Columns] = (),
    **options: Any,
) -> AbstractContextManager[EvaluationRows]:
    """`model_rows` for an estimator or a pipeline, and perhaps a second estimator."""
    models = [model_of(holder) for holder in (estimator, against) if holder is not None]
    if against is not None and (inner_model(estimator)[1] or inner_model(against)[1]):
        raise ParameterError(
            "Pipelines with steps cannot be compared; pass their models and input."
        )
    if models[0].roles.is_dose and "dose" in given and given["treatment"] is None:
        given = {k: column for k, column in given.items() if k != "dose"} | {
            "treatment": given["dose"]
        }
    inner, rows, roles = unwrapped(estimator, data, given)
    if rows is not data and (names := [name for column in columns for name in column.needs]):
        rows = with_own_columns(rows, data, names)
    return model_rows(models, rows, inner.n_jobs, roles, columns, **options)


def _log(roles: Roles, arms: Arms, batch: pa.RecordBatch) -> Array:
    """The list's id, its expected gain, the user's weight, and each arm's or band's chance."""

    def column(name: str | None, otherwise: float = 0.0) -> Array:
        if name is None or name not in batch.schema.names:
            return np.full(len(batch), otherwise)
        return np.nan_to_num(numbers(batch[name], name).astype(float))

    chances = np.zeros((len(arms), len(batch)))
    for name in roles.logged:
        label = name.removeprefix(CHANCE)
        at = arms.bands(np.array(float(label))) if isinstance(arms, Doses) else arms.position(label)
        chances[at] += column(name)
    return np.vstack(
        [column(LIST_ID), column(EXPECTED_GAIN), column(roles.sample_weight, 1), chances]
    )


def _propensities(roles: Roles, order: Array, batch: pa.RecordBatch) -> Array:
    return np.asarray(probabilities_of(batch, roles)).T[order]


def _by_arm(fields: Fields, block: Block) -> Summands:
    scores, outcome = fields.aipw(block), block.outcome.astype(float)
    squares = (outcome**2, scores.residual**2) if fields.is_adjusted else (0, 0)
    powers = [block.weights * power for power in (1, outcome, scores.residual, *squares)]
    yield groups_of(block.key) * fields.n_arms + block.arm, [scores.sample_weight, *powers]


def _with_arm_totals(rows: EvaluationRows) -> EvaluationRows:
    """It also drops the model's predictions from the AIPW scores, where they only add noise."""
    fields = rows.fields
    totals = Totals((N_GROUPS, fields.n_arms, 6), partial(_by_arm, fields))
    is_dose = rows.profile.roles.is_dose
    checks = [surprise_of(fields)] if is_dose and fields.has_propensity else []
    by_group, *surprises = summed(rows.blocks, [totals, *checks], "Weighing the arms")
    for surprise in surprises:
        check_rule(surprise)
    sample_weight, ipw, *sums = by_group.sum(axis=0).T
    outcome, residual, outcome_squares, residual_squares = sums / np.where(ipw > 0, ipw, 1)
    # A band of doses may be thin or empty, so each counts by its rows.
    counts = sample_weight if is_dose else np.ones(len(ipw))
    noise = counts @ (outcome_squares - outcome**2)
    noise_left = counts @ (residual_squares - residual**2)
    if not (fields.is_adjusted and noise_left <= _MOST_ADDED_NOISE * noise):
        fields, residual = replace(fields, treatment=None), outcome
    centre = float(np.average(residual, weights=sample_weight))
    fields = replace(fields, centre=centre, totals=ArmTotals(sample_weight, ipw, residual - centre))
    is_filled = by_group[..., 0] > 0
    n_groups = count_groups(is_filled.max(axis=1)[:, None] if is_dose else is_filled)
    return replace(rows, fields=fields, outcome_means=outcome, n_groups=n_groups)
