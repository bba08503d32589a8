"""The job's decisions: made for the model that will score, and kept in the store's log."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from rattus_dist.batch_scoring import id_in, open_to_score
from rattus_dist.engines.base import Table
from rattus_dist.errors import RattusError
from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.decision import Decision
from rattus_dist.evaluation.prices import Choice, Prices
from rattus_dist.evaluation.targeting import audience_in
from rattus_dist.models.base import Model
from rattus_dist.models.store import Entry
from rattus_dist.retraining.config import Config
from rattus_dist.retraining.holdout import Sides


def policy_record(config: Config) -> dict[str, Any] | None:
    return None if config.policy is None else config.policy.values()


def decision_record(config: Config, model: Model, version: int, made: Decision) -> dict[str, Any]:
    own: dict[str, Any] = {
        "version": version,
        "choice": made.chosen.choice,
        "policy": policy_record(config),
    }
    own["text"] = config.wording.summary(made, model.arms, config.policy is not None)
    return made.facts(model.arms) | own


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
    engine, policy = config.engine.name, config.targeting()
    table, _ = open_to_score(model, engine, score.path, score.options, None, policy)
    table.require([id_col := id_in(table, data.id_col, data.cluster) or data.id_col])
    return table, id_col


@contextmanager
def audience_of(config: Config, model: Model, prices: Prices, sides: Sides) -> Iterator[Audience]:
    """The table that gets the list, or else the held-out rows, standing for the whole table."""
    score, id_col, policy = config.score, config.data.id_col, config.targeting()
    with ExitStack() as stack:
        audience = None
        # If that table fails, the version is still worth keeping. Scoring then gives the error.
        with suppress(RattusError, OSError):
            if score is not None and policy is not None:
                table, listed_id = open_list(config, model)
                audience = stack.enter_context(audience_in(model, table, prices, listed_id, True))
        if audience is None:
            held = stack.enter_context(audience_in(model, sides.held, prices, id_col, True))
            audience = held.scaled(sides.scale)
        yield audience
