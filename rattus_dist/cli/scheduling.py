"""The commands for the scheduled job and its store."""

from functools import partial
from typing import TYPE_CHECKING, Any

import click
from msgspec.structs import asdict, replace

from rattus_dist.cli import options
from rattus_dist.cli.options import emit
from rattus_dist.errors import without_secrets

if TYPE_CHECKING:
    from rattus_dist.models.store import Entry

EXIT_REJECTED = 3


@click.command()
@click.argument("config")
@options.overwrite
@options.engine_options
@options.as_json
def retrain(config: str, overwrite: bool, as_json: bool, engine: str | None, **flags: Any) -> None:
    """Retrain as the TOML file CONFIG says, and promote the model if that is safe.

    Exits with 0 if it was promoted, 3 if it was rejected or held back, and 1 if the run failed.
    """
    from rattus_dist.retraining import job
    from rattus_dist.retraining.config import read_config

    settings = read_config(config)
    if overwrite and settings.score is not None:
        settings = replace(settings, score=replace(settings.score, overwrite=True))
    overrides = {name: value for name, value in flags.items() if value is not None}
    if engine not in (None, settings.engine.name):
        overrides = {"name": engine, "address": None} | overrides
    outcome = job.retrain(replace(settings, engine=replace(settings.engine, **overrides)))
    entry = outcome.entry
    origin = "" if outcome.is_new else ", from an earlier, equal run"
    event, reason = entry.event, entry.reason
    if event == "promoted" and outcome.current != entry.number:
        event, reason = "superseded", f"It was once current, but version {outcome.current} now is."  # type: ignore[assignment]
    lines = [
        f"Version {entry.number}{origin}. {reason}",
        *(f"WARNING: {caution}" for caution in outcome.cautions),
        f"Current version: {outcome.current}",
        f"Report: {outcome.report}",
    ]
    lines += filter(None, [settings.wording.earnings(entry.run.get("earned", [])[-1:])])
    if outcome.is_new and outcome.decision and settings.policy is not None:
        lines.append(outcome.decision["text"])
    if settings.score is not None and (written := outcome.written) is not None:
        lines.append(
            f"Scored {written.n_rows:,} rows into {without_secrets(settings.score.output)}"
        )
        lines += [settings.wording.actions(written.actions)] if written.actions else []
    facts: dict[str, Any] = {
        "version": entry.number,
        "event": event,
        "reason": reason,
        "cautions": outcome.cautions,
    }
    facts |= {name: getattr(outcome, name) for name in ("is_new", "current", "report")}
    facts["n_scored"], facts["actions"] = outcome.written or (None, None)
    facts["decision"], facts["earned"] = outcome.decision, entry.run.get("earned", [])
    emit(as_json, facts | {"metrics": entry.run["metrics"]}, "\n".join(lines))
    if event in ("rejected", "held"):
        raise SystemExit(EXIT_REJECTED)


@click.command()
@click.argument("store")
@options.as_json
def versions(store: str, as_json: bool) -> None:
    """List what has happened in the model store STORE. A star marks the current version."""
    from rattus_dist.files.storage import Location
    from rattus_dist.models.store import Store

    log = Store(Location.from_url(store)).require_log()
    lines = [
        f"{'*' if entry.number == log[-1].current else ' '} "
        f"{entry.number if entry.folder else '':>4}  {entry.time}  {entry.reason}"
        for entry in log
    ]
    emit(
        as_json,
        {"current": log[-1].current, "log": [asdict(entry) for entry in log]},
        "\n".join(lines),
    )


@click.command()
@click.argument("store")
@click.option(
    "--to", "version", type=int, help="[default: the version that the current one replaced]"
)
@click.option("--hold", is_flag=True, help="Keep it current, whatever runs find, until `release`.")
@click.option("--config", help="The job's TOML file, for its MLflow.  [default: the last run's]")
@click.option("--no-mlflow", is_flag=True, help="Leave MLflow's alias where it is.")
@options.as_json
def rollback(
    store: str, version: int | None, hold: bool, config: str | None, no_mlflow: bool, as_json: bool
) -> None:
    """Make another version of the model store STORE the current one, in MLflow too."""
    from rattus_dist.files.storage import Location
    from rattus_dist.models.store import Store
    from rattus_dist.retraining.config import read_config
    from rattus_dist.retraining.tracking import move_alias, tracking_of

    opened, tracking = Store(Location.from_url(store)), None
    opened.require_log()
    opened.require_commits()
    if not no_mlflow:
        tracking = (read_config(config).mlflow if config else None) or tracking_of(opened)
    announce = partial(move_alias, tracking, opened) if tracking else None
    _emit_current(as_json, opened.roll_back(version, hold, announce))


@click.command()
@click.argument("store")
@options.as_json
def release(store: str, as_json: bool) -> None:
    """End the hold on the model store STORE, so that runs can promote again."""
    from rattus_dist.files.storage import Location
    from rattus_dist.models.store import Store

    _emit_current(as_json, Store(Location.from_url(store)).release())


def _emit_current(as_json: bool, entry: "Entry") -> None:
    text = f"Current version: {entry.current}{', on hold' * entry.on_hold}"
    emit(as_json, {"current": entry.current} | ({"on_hold": True} if entry.on_hold else {}), text)
