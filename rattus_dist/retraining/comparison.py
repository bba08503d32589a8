"""Judging a new model beside the store's current and best versions, on the held-out rows."""

from dataclasses import dataclass
from typing import Any, Literal

import msgspec
import numpy as np

from rattus_dist.errors import listing
from rattus_dist.evaluation.model_rows import model_rows
from rattus_dist.evaluation.r_loss import error_removed
from rattus_dist.evaluation.rows import EvaluationRows, share_text
from rattus_dist.evaluation.targeting import Policy, prices_of
from rattus_dist.formatting import records
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.model_file import deserialise
from rattus_dist.models.store import Entry, Store
from rattus_dist.reading.columns import TIME_KINDS
from rattus_dist.reporting.content import ReportContent, gather
from rattus_dist.retraining.config import Config
from rattus_dist.retraining.drift import Summary, drift, summaries_of
from rattus_dist.retraining.holdout import Sides
from rattus_dist.retraining.promotion import Lead, Measure, decide
from rattus_dist.retraining.signal import Signal, corruption, signal_of
from rattus_dist.tables.scoring import require_comparable

_ALPHA, _TOP = 0.10, 0.3
# In standard errors. With less, chance would hand the title to slowly worsening versions.
_TO_BECOME_BEST = 1.0


@dataclass(frozen=True)
class Verdict:
    event: Literal["promoted", "rejected", "held"]
    reason: str
    cautions: list[str]
    content: ReportContent
    record: dict[str, Any]
    """What the run's entry keeps."""


def best_version(entries: list[Entry]) -> int | None:
    """A rollback makes its version the best, as the user has judged it so."""
    last = next((entry for entry in reversed(entries) if entry.event != "released"), None)
    return None if last is None else last.run.get("best", last.current)


def rivals_in(store: Store, entries: list[Entry]) -> dict[int, Model]:
    """By version: the current model, and the best if that is another."""
    versions = [entries[-1].current] if entries else []
    if (best := best_version(entries)) is not None and store.has(store.entry(best)):
        versions.append(best)
    return {
        version: deserialise(store.model_bytes(version), f"Version {version}")[0]
        for version in dict.fromkeys(versions)
    }


def _why_not_comparable(rival: Model, model: Model, sides: Sides) -> str | None:
    require_comparable(model, rival)
    if gone := [name for name in rival.binning.names if not sides.held.has(name)]:
        return f"it needs {listing(gone)}, which the table no longer has"
    kinds = {one.name: one.kind for one in model.binning.features}
    for feature in (one for one in rival.binning.features if one.kind != "empty"):
        kind = kinds.get(feature.name, feature.kind)
        is_text_now = kind == "text" and feature.kind in ("number", "code")
        if is_text_now or (
            kind != "empty" and (kind in TIME_KINDS) != (feature.kind in TIME_KINDS)
        ):
            return f"{feature.name!r} was of kind {feature.kind}, and now is {kind}"
    if rival.training_rows and (seen := rival.training_rows.share_of(sides.held.profile.marks)):
        return (
            f"it was trained on {share_text(seen)} of the held-out rows, so the ids in "
            f"{model.roles.key_column!r} seem to have been renumbered. Keep each row's id the same"
        )
    return None


class _Standing:
    """Each version's results on the same rows. Version 0 is no model, which treats no one."""

    def __init__(
        self, rows: EvaluationRows, found: ReportContent, versions: list[int], is_priced: bool
    ) -> None:
        self._uncertainty, self._is_priced = rows.uncertainty(_ALPHA), is_priced
        self._accuracy = dict(zip(versions, error_removed(rows)))
        totals = (one.policy.gain * rows.total_weight * found.scale for one in found.valuations)
        self._gain = dict(zip(versions, totals))
        self._accuracy[0] = self._gain[0] = np.zeros(len(self._gain[versions[0]]))

    def _measure(self, replicated: Array) -> Measure:
        found = self._uncertainty.of(replicated)
        return Measure(float(found["value"]), float(found["se"]))

    def lead(self, version: int, over: int) -> Lead:
        gain = self._measure(self._gain[version] - self._gain[over]) if self._is_priced else None
        return Lead(self._measure(self._accuracy[version] - self._accuracy[over]), gain)


def compare(
    config: Config, store: Store, entries: list[Entry], model: Model, sides: Sides, audience: int
) -> Verdict:
    rule, policy = config.promotion, config.targeting()
    new, current = (entries[-1].number + 1, entries[-1].current) if entries else (1, 0)
    known, rivals, cautions = rivals_in(store, entries), {}, []
    for version, rival in known.items():
        if (problem := _why_not_comparable(rival, model, sides)) is None:
            rivals[version] = rival
        elif version == current:
            cautions.append(f"The current model, version {version}, cannot be compared: {problem}.")

    prices, models = prices_of(policy or Policy(), model), [model, *rivals.values()]
    given, asked = {"outcome": None, "treatment": None}, [prices.columns]
    with model_rows(models, sides.held, -1, given, asked, ranks=True, codes=True) as rows:
        found = gather(rows, prices, _TOP, _ALPHA, audience)
        standing = _Standing(rows, found, [new, *rivals], policy is not None)

    signal, summaries = (
        signal_of(sides.sample, model.arms),
        summaries_of(sides.sample, model.binning.names),
    )
    names = {version: f"version {version}, the best so far" for version in rivals}
    names |= {current: "the current model"} if current in rivals else {0: "having no model"}
    leads = {
        names[one]: standing.lead(new, one)
        for one in sorted(names, key=lambda v: v not in (current, 0))
    }
    passes, why, doubt, changes = True, "It is the first model.", None, []
    if entries:
        then = store.entry(current).run
        # Without a feature that predicted the outcome, the rows would seem scrambled.
        has_all = set(known[current].binning.names) <= set(model.binning.names)
        old_signal = msgspec.convert(then.get("signal") if has_all else None, Signal | None)
        was_blank = next(one.run for one in reversed(entries) if one.folder).get("is_blank", False)
        doubt = corruption(signal, old_signal, rule.evidence, was_blank)
        passes, why = decide(rule, leads, doubt)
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
    for version in (one for one in dict.fromkeys([current, stays]) if one in (new, *rivals)):
        losses = _losses(standing.lead(version, 0), version, version == stays, rule.tolerance)
        cautions += [one + " That is, if these rows are right." * bool(doubt) for one in losses]
    cautions += [f"Drift since version {current}: {change}" for change in changes]

    metrics = found.evaluation.to_dict() | {"leads": msgspec.to_builtins(leads)}
    metrics |= {} if policy is None else {"policy": records(found.gains.reset_index())}
    record: dict[str, Any] = {
        "metrics": metrics,
        "best": best,
        "cautions": cautions,
        "is_blank": signal.is_blank,
    }
    record |= {"signal": signal, "features": summaries}
    return Verdict(event, reason, cautions, found, msgspec.json.decode(msgspec.json.encode(record)))


def _losses(lead: Lead, version: int, stays: bool, tolerance: float) -> list[str]:
    who = f"The current model, version {version}, IS" if stays else f"Version {version} WAS"
    if lead.gain is not None and lead.gain.falls_below(tolerance):
        return [f"{who} LOSING MONEY: its policy gains {lead.gain} over treating no one."]
    if lead.gain is None and lead.accuracy.falls_below(tolerance):
        return [f"{who} WRONG: it is further from the true effects than 0 would be."]
    return []
