"""The job's decisions: made for the model that will score, and kept in the store's log."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import msgspec

from rattus_dist.batch_scoring import open_to_score
from rattus_dist.deciding.pipeline import Decided, audience_for, conclude
from rattus_dist.deciding.trial import Trial
from rattus_dist.engines.base import Table
from rattus_dist.errors import RattusError
from rattus_dist.evaluation.assigning import Targeting, audience_in
from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.decision import kept_decision, make_decision
from rattus_dist.evaluation.earnings import claimed
from rattus_dist.evaluation.policy import Policy, columns_of, prices_of, saved_decision
from rattus_dist.evaluation.prices import Choice
from rattus_dist.models.base import Model
from rattus_dist.models.model_file import deserialise
from rattus_dist.models.saved_decision import Claim, SavedDecision
from rattus_dist.models.store import Entry, Store
from rattus_dist.reporting.content import ALPHA
from rattus_dist.retraining.config import Config
from rattus_dist.tables.scoring import id_in


def policy_record(config: Config) -> dict[str, Any] | None:
    if config.policy is None:
        return None
    optional = config.policy.values("explore", "control_group", "seed", "worth", "limits")
    given = {name: value for name, value in optional.items() if value}
    return msgspec.json.decode(
        msgspec.json.encode(config.policy.values("value", "costs", "budget") | given)
    )


def decision_record(config: Config, model: Model, version: int, decided: Decided) -> dict[str, Any]:
    saved = decided.policy and saved_decision(decided.policy, model, decided.decision)
    return decided.decision.facts(decided.content.arms) | {
        "version": version,
        "choice": decided.decision.chosen.choice,
        "policy": policy_record(config),
        "text": decided.summary(config.wording),
        "saved": saved,
    }


def is_for_policy(run: Mapping[str, Any], config: Config) -> bool:
    """Runs of release 0.2.0 recorded none."""
    return "decision" not in run or run["decision"]["policy"] == policy_record(config)


def decision_on_record(entries: list[Entry], version: int, config: Config) -> dict[str, Any] | None:
    """This version's last, under today's policy if there is one."""
    runs = [
        entry.run for entry in entries if entry.run.get("decision", {}).get("version") == version
    ]
    runs.sort(key=lambda run: is_for_policy(run, config))
    return runs[-1]["decision"] if runs else None


def choice_on_record(entries: list[Entry], version: int, config: Config) -> Choice:
    """With no decision, the model's own."""
    return (decision_on_record(entries, version, config) or {}).get("choice")


def open_list(config: Config, model: Model) -> tuple[Table, str]:
    """The table that gets the list, and its id. A log of sends has a list of their customers."""
    score, data = config.score, config.data
    assert score is not None
    engine, prices = config.engine.name, columns_of(config.targeting())
    table, _ = open_to_score(model, engine, score.path, score.options, None, prices)
    table.require([id_col := id_in(table, data.id_col, data.cluster) or data.id_col])
    return table, id_col


def targeting_on_record(
    config: Config, store: Store, version: int, model: Model, table: Table, id_col: str
) -> Targeting | None:
    """The recorded choice, fitted to this table. If that is another, it is a new list to log."""
    if (policy := config.targeting()) is None:
        return None
    record = decision_on_record(entries := store.log(), version, config) or {}
    saved = msgspec.convert(record.get("saved"), SavedDecision | None)
    prices = prices_of(replace(policy, seed=saved.seed) if saved else policy, model)
    unfitted = Targeting(prices, record.get("choice"), id_col=id_col, keeps_budget=False)
    if not unfitted.draws_lots:
        return unfitted
    with audience_in(model, table, prices, id_col) as audience:
        fitted = unfitted.fitted_to(audience)
        if saved is None or _as_saved(saved, fitted) == saved:
            return fitted
        if prices.draws:
            prices = prices_of(config.targeting(entries[-1].number + 1) or policy, model)
            fitted = replace(unfitted, prices=prices).fitted_to(audience)
    store.add_decision(
        record | {"saved": msgspec.structs.replace(_as_saved(saved, fitted), claim=None)}
    )
    return fitted


def _as_saved(saved: SavedDecision, targeting: Targeting) -> SavedDecision:
    fitted = {name: getattr(targeting, name) for name in ("cutoff", "id_col", "rates")}
    explore, control_group, seed, _ = targeting.prices.exploration
    return msgspec.structs.replace(
        saved, **fitted, explore=explore, control_group=control_group, seed=seed
    )


def with_rounds(decided: Decided, entries: list[Entry]) -> Decided:
    """With the lists that earlier runs measured, and what was claimed for each, in their order."""
    lines = {line["list_id"]: line for entry in entries for line in entry.run.get("earned", [])}
    lines |= {line["list_id"]: line for line in decided.content.earned}
    for entry in entries:
        claim = ((entry.run.get("decision") or {}).get("saved") or {}).get("claim")
        if claim and (line := lines.pop(claim["list_id"], None)):
            gain = claimed(Claim(**claim), line["list_id"], line["rows"])
            made = f"Run {entry.number}, {entry.time[:10]}"
            lines[claim["list_id"]] = line | {
                "claimed": gain if gain == gain else None,
                "made": made,
            }
    return replace(decided, content=replace(decided.content, earned=list(lines.values())))


@contextmanager
def audience_of(config: Config, trial: Trial, model: Model) -> Iterator[Audience]:
    policy = config.targeting()
    prices = prices_of(policy or Policy(), model)
    with ExitStack() as stack:
        audience = None
        # If that table fails, the version is still worth keeping. Scoring then gives the error.
        with suppress(RattusError, OSError):
            if config.score is not None and policy is not None:
                listed = open_list(config, model)[0]
                audience = stack.enter_context(audience_for(trial, model, prices, listed))
        yield audience or stack.enter_context(audience_for(trial, model, prices))


def decide_for_current(
    config: Config, store: Store, entries: list[Entry], trial: Trial, is_judged: bool
) -> tuple[Model, Decided]:
    """Beside the trial's own evidence. If the rows cannot judge that model, its choice is kept."""
    version, policy = entries[-1].current, config.targeting(entries[-1].number + 1)
    current, stand_in = (
        deserialise(content, f"Version {version}")[0]
        for content in (store.model_bytes(version), store.stand_in_bytes(version))
    )
    prices = prices_of(policy or Policy(), current)
    with audience_of(config, trial, current) as audience:
        if is_judged:
            with trial.rows(prices, (current, stand_in)) as rows:
                decision = make_decision(rows, audience, prices, ALPHA)
        else:
            decision = kept_decision(audience, prices, choice_on_record(entries, version, config))
        return current, conclude(trial, audience, policy, decision)
