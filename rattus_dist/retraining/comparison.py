"""Judging a new model beside the store's current and best versions, on the held-out rows.

Each has trained on those rows, so it is their stand-ins that are compared.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import msgspec
import numpy as np

from rattus_dist.deciding.holdout import Sides
from rattus_dist.deciding.trial import Trial
from rattus_dist.errors import listing
from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.model_rows import model_rows
from rattus_dist.evaluation.policy import Policy, prices_of, undrawn
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.r_loss import RLoss
from rattus_dist.evaluation.rows import EvaluationRows, share_text
from rattus_dist.evaluation.valuation import value_model
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.dose import DoseModel
from rattus_dist.models.model_file import deserialise
from rattus_dist.models.store import Entry, Store
from rattus_dist.reading.meanings import is_convertible
from rattus_dist.reporting.content import ALPHA
from rattus_dist.retraining.config import Config
from rattus_dist.retraining.drift import Summary, drift, summaries_of
from rattus_dist.retraining.promotion import Lead, Measure, promotes
from rattus_dist.retraining.signal import Signal, corruption, signal_of
from rattus_dist.tables.scoring import comparable

# In standard errors. With less, chance would hand the title to slowly worsening versions.
_TO_BECOME_BEST = 1.0


@dataclass(frozen=True)
class Verdict:
    event: Literal["promoted", "rejected", "held"]
    reason: str
    cautions: list[str]
    judges_current: bool
    """Whether these rows can be trusted to judge the current model."""
    rival: Model | None
    """The stand-in that it was first compared with."""
    leads: dict[str, Lead]
    record: dict[str, Any]
    """What the run's entry keeps."""


def best_version(entries: list[Entry]) -> int | None:
    """A rollback makes its version the best, as the user has judged it so."""
    last = next(
        (entry for entry in reversed(entries) if entry.event not in ("released", "decided")), None
    )
    return None if last is None else last.run.get("best", last.current)


def rivals_in(store: Store, entries: list[Entry]) -> dict[int, Model]:
    """By version, the stand-ins of the current model, and of the best if that is another."""
    versions = [entries[-1].current] if entries else []
    if (best := best_version(entries)) is not None and store.has(store.entry(best)):
        versions.append(best)
    return {
        version: deserialise(store.stand_in_bytes(version), f"Version {version}")[0]
        for version in dict.fromkeys(versions)
    }


def _why_not_comparable(rival: Model, model: Model, sides: Sides) -> str | None:
    if (
        isinstance(rival, DoseModel)
        and isinstance(model, DoseModel)
        and (gap := rival.gap_to(model.arms))
    ):
        return gap
    comparable(model, rival)
    if gone := [name for name in rival.binning.names if not sides.held.has(name)]:
        return f"it needs {listing(gone)}, which the table no longer has"
    kinds = {feature.name: feature.kind for feature in model.binning.features}
    for feature in (feature for feature in rival.binning.features if feature.kind != "empty"):
        kind = kinds.get(feature.name, feature.kind)
        is_text_now = kind == "text" and feature.kind not in ("text", "boolean")
        if is_text_now or not is_convertible(feature.kind_for(kind), kind):
            return f"{feature.name!r} was of kind {feature.kind}, and now is {kind}"
    if rival.training_rows and (
        seen := rival.training_rows.share_of(sides.held.profile.outcome.marks)
    ):
        return (
            f"it was trained on {share_text(seen)} of the held-out rows, so the ids in "
            f"{model.roles.key_column!r} seem to have been renumbered. Keep each row's id the same"
        )
    return None


class _Standing:
    """Each version's results on the same rows. Version 0 is no model, which treats no one."""

    def __init__(
        self, rows: EvaluationRows, versions: list[int], prices: Prices | None, n_listed: float
    ) -> None:
        self._uncertainty = rows.uncertainty(ALPHA)
        self._accuracy = dict(zip(versions, RLoss(rows).error_removed))
        self._accuracy[0] = nothing = np.zeros(len(self._accuracy[versions[0]]))
        self._gain: dict[int, Array] = {}
        if prices is not None:
            self._gain[0], scale = nothing, n_listed / rows.profile.n_rows
            for place, version in enumerate(versions):
                audience = Audience.from_rows(rows, place).scaled(scale)
                self._gain[version] = value_model(rows, audience, prices).policy.total

    def _measure(self, replicated: Array) -> Measure:
        bounds = self._uncertainty.bounds(replicated)
        return Measure(float(bounds["value"]), float(bounds["se"]))

    def lead(self, version: int, over: int) -> Lead:
        gain = self._measure(self._gain[version] - self._gain[over]) if self._gain else None
        return Lead(self._measure(self._accuracy[version] - self._accuracy[over]), gain)


def compare(
    config: Config, store: Store, entries: list[Entry], trial: Trial, n_listed: float
) -> Verdict:
    new, current = (entries[-1].number + 1, entries[-1].current) if entries else (1, 0)
    known, rivals, cautions = rivals_in(store, entries), {}, []
    (model,), sides, policy = trial.stand_ins, trial.sides, config.targeting()
    assert sides is not None
    prices = prices_of(undrawn(policy or Policy()), model)
    for version, rival in known.items():
        problem = _why_not_comparable(rival, model, sides)
        if prices.values_differ and (rival.levels is None or rival.roles.baseline):
            problem = "it does not know the expected outcomes, which a value by arm needs"
        if problem is None:
            rivals[version] = rival
        elif version == current:
            cautions.append(f"The current model, version {version}, cannot be compared: {problem}.")
    models, given = [model, *rivals.values()], dict.fromkeys(("outcome", "treatment"))
    with model_rows(models, sides.held, -1, given, [prices.columns], takes_doses=True) as rows:
        standing = _Standing(rows, [new, *rivals], prices if policy else None, n_listed)
    verdict = _ruling(config, store, entries, model, sides, standing, known, rivals)
    return replace(verdict, cautions=cautions + verdict.cautions)


def _ruling(
    config: Config,
    store: Store,
    entries: list[Entry],
    model: Model,
    sides: Sides,
    standing: _Standing,
    known: dict[int, Model],
    rivals: dict[int, Model],
) -> Verdict:
    """`rivals` are those of the `known` versions that can be compared."""
    rule, cautions = config.promotion, []
    new, current = (entries[-1].number + 1, entries[-1].current) if entries else (1, 0)
    signal, summaries = signal_of(sides.sample, model.arms), summaries_of(sides.sample, model)
    names = {version: f"version {version}, the best so far" for version in rivals}
    names |= {current: "the current model"} if current in rivals else {0: "having no model"}
    leads = {
        names[name]: standing.lead(new, name)
        for name in sorted(names, key=lambda v: v not in (current, 0))
    }
    passes, why, doubt, changes = True, "It is the first model.", None, []
    if entries:
        then = store.entry(current).run
        # Without a feature that predicted the outcome, the rows would seem scrambled.
        has_all = set(known[current].binning.names) <= set(model.binning.names)
        old_signal = msgspec.convert(then.get("signal") if has_all else None, Signal | None)
        was_blank = next(entry.run for entry in reversed(entries) if entry.folder).get(
            "is_blank", False
        )
        doubt = corruption(signal, old_signal, rule.evidence, was_blank)
        passes, why = promotes(rule, leads, doubt)
        old_summaries = msgspec.convert(then.get("features", {}), dict[str, Summary])
        changes = drift(known[current], old_summaries, model, summaries, sides.sample)
    elif not standing.lead(new, 0).accuracy.exceeds(rule.evidence):
        why += " These rows do not clearly show that it predicts any effect."

    event: Any = (
        "rejected" if not passes else "held" if entries and entries[-1].on_hold else "promoted"
    )
    reason = f"{event.title()}. {why}"
    if event == "held":
        reason = f"Held back until `rattus-dist release`, though it passed. {why}"
    stays, best = new if event == "promoted" else current, best_version(entries)
    if event == "promoted" and (
        best not in rivals or standing.lead(new, best).is_ahead(_TO_BECOME_BEST)
    ):
        best = new
    for version in (
        number for number in dict.fromkeys([current, stays]) if number in (new, *rivals)
    ):
        losses = _losses(standing.lead(version, 0), version, version == stays, rule.tolerance)
        cautions += [loss + " That is, if these rows are right." * bool(doubt) for loss in losses]
    cautions += [f"Drift since version {current}: {change}" for change in changes]
    record = {"best": best, "is_blank": signal.is_blank, "signal": signal, "features": summaries}
    is_judged, rival = current in rivals and doubt is None, next(iter(rivals.values()), None)
    return Verdict(event, reason, cautions, is_judged, rival, leads, record)


def _losses(lead: Lead, version: int, stays: bool, tolerance: float) -> list[str]:
    who = f"The current model, version {version}, IS" if stays else f"Version {version} WAS"
    if lead.gain is not None and lead.gain.falls_below(tolerance):
        return [f"{who} LOSING MONEY: its policy gains {lead.gain} over treating no one."]
    if lead.gain is None and lead.accuracy.falls_below(tolerance):
        return [f"{who} WRONG: it is further from the true effects than 0 would be."]
    return []
