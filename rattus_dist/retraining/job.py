"""One scheduled run: read, hold out, fit, compare, promote or reject, and score."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import msgspec

from rattus_dist.batch_scoring import Written, write_scores
from rattus_dist.deciding.holdout import HoldoutRule, Sides, split
from rattus_dist.deciding.pipeline import Decided, conclude
from rattus_dist.deciding.trial import Experiment, Trial, held_out_trial
from rattus_dist.errors import ParameterError, listing, warn, without_secrets
from rattus_dist.estimators.base import needs_to_fit
from rattus_dist.estimators.loading import from_bytes
from rattus_dist.evaluation.policy import columns_of
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import Location
from rattus_dist.models.base import Model
from rattus_dist.models.holder import file_of, model_of, plain_parameters, set_decision
from rattus_dist.models.model_file import serialise
from rattus_dist.models.store import REPORT_NAME, Conflict, Entry, Store
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.strata import LARGE_STRATUM
from rattus_dist.retraining.comparison import Verdict, best_version, compare, rivals_in
from rattus_dist.retraining.config import Config, Score
from rattus_dist.retraining.decisions import (
    audience_of,
    decide_for_current,
    decision_on_record,
    decision_record,
    is_for_policy,
    open_list,
    targeting_on_record,
    with_rounds,
)
from rattus_dist.retraining.tracking import publish
from rattus_dist.settings import configure
from rattus_dist.tables.connecting import connect
from rattus_dist.tables.opening import open_on, places_of
from rattus_dist.tables.output import Output

log = logging.getLogger("rattus_dist")
_OPERATIONAL = ("n_jobs", "schedule")


@dataclass(frozen=True)
class Outcome:
    entry: Entry
    is_new: bool
    """False if the store already had this run."""
    current: int
    report: str
    written: Written | None
    cautions: list[str]
    decision: dict[str, Any] | None
    """The current version's, which the list follows."""


def retrain(config: Config) -> Outcome:
    as_written, config = config, config.dated()
    store = Store(Location.from_url(config.store.path, config.store.storage_options))
    _require_safe_holdout(entries := store.log(), config)
    _require_same_outcome(entries, config)
    score, output = config.score, None
    require_apart(config.store.path, [config.data.path])
    store.require_commits()
    engine_settings = config.engine.values("staging_dir", "cores", "worker_bytes")
    with (
        connect(config.engine.name, config.engine.address),
        configure(**{name: value for name, value in engine_settings.items() if value is not None}),
    ):
        if score is not None:
            output = _checked_output(config, score)
        log.info("Reading %s", config.data.path)
        with _read(config, entries, list(rivals_in(store, entries).values())) as read:
            experiment, sides, run = read
            if config.data.filters != as_written.data.filters:
                run["data"]["filters_as_written"] = as_written.data.filters
                log.info("Today the filters mean: %s", "; ".join(config.data.filters))
            run |= {"score_filters": config.score.filters} if config.score else {}
            entry, is_new = _earlier(store.log(), run, config), False
            if entry is None:
                entry, is_new = _train_and_record(config, store, experiment, sides, run)
        current, written = store.log()[-1].current, None
        # After a rollback, an earlier run's cautions are about another model.
        cautions = entry.run.get("cautions", []) if entry.current == current else []
        for caution in cautions:
            log.warning("Warning: %s", caution)
        if config.store.keep is not None:
            store.keep_only(config.store.keep, [best_version(store.log())])
        try:
            if output is not None:
                written = _score(config, store, current, output)
        finally:  # After scoring, which a slow registry then cannot delay.
            if config.mlflow is not None:
                publish(config.mlflow, store, entry)
    report = store.file(entry, REPORT_NAME)
    decision = decision_on_record(store.log(), current, config)
    return Outcome(
        entry, is_new, current, without_secrets(str(report)), written, cautions, decision
    )


def _checked_output(config: Config, score: Score) -> Output:
    engine, inputs = config.engine.name, [config.store.path]
    for table in (config.data, score):
        inputs += places_of(engine, table.path, table.options)
    output = Output.at(score.output, score.output_format, score.storage_options, score.overwrite)
    output.check(engine, inputs)
    return output


def _score(config: Config, store: Store, version: int, output: Output) -> Written:
    log.info("Scoring with version %d", version)
    score = config.score
    assert score is not None
    model = model_of(from_bytes(store.model_bytes(version), f"Version {version}"))
    interval = score.interval
    if model.kind == "forest":
        model = model.with_interval_kind(score.kind)
        if interval and not score.kind:  # The store began before the ensemble was the default.
            warn(f"Version {version} is a forest, so the list has no intervals.")
            interval = None
    rows, id_col = open_list(config, model)
    targeting = targeting_on_record(config, store, version, model, rows, id_col)
    return write_scores(
        model,
        rows,
        output,
        id_col=id_col,
        targeting=targeting,
        interval=interval,
        **score.values("keep", "explain"),
    )


def _holdout(config: Config) -> dict[str, Any]:
    return {"key": config.data.cluster or config.data.id_col, "fraction": config.holdout.fraction}


def _require_safe_holdout(entries: list[Entry], config: Config) -> None:
    now = _holdout(config)
    for entry in entries:
        then = entry.run.get("holdout", now)
        if then["key"] != now["key"] or then["fraction"] < now["fraction"]:
            raise ParameterError(
                f"Version {entry.number} held out {then['fraction']:g} of the rows by "
                f"{then['key']!r}, so it has trained on rows that {now['fraction']:g} by "
                f"{now['key']!r} would hold out. Keep that column and at most that fraction, "
                "or start a new store."
            )


def _require_same_outcome(entries: list[Entry], config: Config) -> None:
    now = _outcome(config.data.values(), config.estimator().get_params(deep=False))
    for entry in (entry for entry in entries if entry.number == entries[-1].current):
        columns = entry.run.get("columns", {})
        if "outcome" in columns and (then := _outcome(columns, entry.run["parameters"])) != now:
            raise ParameterError(
                f"The current model predicts the outcome {then}, so it cannot be compared with "
                f"one of {now}, or be scored at its value. Start a new store for {now}."
            )


def _outcome(columns: dict[str, Any], parameters: dict[str, Any]) -> str:
    text = repr(columns["outcome"])
    if columns.get("event") and parameters.get("horizon"):
        text += f" (its {parameters['estimand']} up to {parameters['horizon']:g})"
    return text + f" (of taking up {columns.get('received')!r})" * bool(columns.get("received"))


@contextmanager
def _read(
    config: Config, entries: list[Entry], rivals: list[Model]
) -> Iterator[tuple[Experiment, Sides, dict[str, Any]]]:
    """The table, and what identifies this run: its settings and a checksum of the rows."""
    data, model = config.data, config.estimator()
    parameters = model.get_params(deep=False)
    given = data.columns | {
        "outcome": data.outcome,
        "treatment": data.given,
        "baseline": data.baseline,
    }
    prices = columns_of(config.targeting())
    needs = needs_to_fit(model, data.features, given, prices)
    theirs = Needs.to_score(
        [feature for rival in rivals for feature in rival.binning.features]
    ).columns
    needs = replace(needs, columns={**theirs, **needs.columns})
    opened, version = open_on(config.engine.name, data.path, data.options, needs)
    experiment = Experiment.for_estimator(model, opened, data.features, given)
    table, roles = experiment.table, experiment.roles
    table.require(prices)
    as_written = any("ids" not in entry.run.get("holdout", ["ids"]) for entry in entries)
    run = {
        "columns": given | {"features": data.features},
        "parameters": {
            name: value for name, value in parameters.items() if name not in _OPERATIONAL
        },
        "holdout": _holdout(config) | ({} if as_written else {"ids": "by value"}),
        "promotion": config.promotion.values(),
    }
    source = {"path": without_secrets(data.path), "version": version, "filters": data.filters}
    rule = HoldoutRule(**_holdout(config), as_written=as_written)
    with split(table, roles, rule, [*prices, *filter(table.has, theirs)]) as sides:
        if roles.strata and not roles.cluster and _are_mostly_small(sides.whole):
            raise ParameterError(
                f"The strata {listing(roles.strata)} are small, so holding out single rows would "
                "break them up. Name their column as the cluster too."
            )
        run["rows"] = {"count": sides.whole.n_rows, "checksum": f"{sides.whole.checksum:016x}"}
        digest = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()
        name = {"id": digest[:16], "data": source, "engine": config.engine.name}
        yield experiment, sides, name | run


def _are_mostly_small(profile: Profile) -> bool:
    strata = profile.strata()
    return strata.share_of(strata.n_rows < LARGE_STRATUM) > 0.5


def _earlier(entries: list[Entry], run: dict[str, Any], config: Config) -> Entry | None:
    """A run is made again for another policy, or once a hold that kept it back is released."""
    alike = (entry for entry in reversed(entries) if entry.run.get("id") == run["id"])
    same = takewhile(lambda entry: is_for_policy(entry.run, config), alike)
    return next((entry for entry in same if entry.event != "held" or entries[-1].on_hold), None)


def _train_and_record(
    config: Config, store: Store, experiment: Experiment, sides: Sides, run: dict[str, Any]
) -> tuple[Entry, bool]:
    trial = held_out_trial(config.estimator(), experiment, sides, uses_all_rows=True)
    stand_in = serialise(trial.stand_ins[0], plain_parameters(trial.estimator))
    while True:
        entries = store.log()
        if (same := _earlier(entries, run, config)) is not None:
            return same, False
        _require_safe_holdout(entries, config)
        _require_same_outcome(entries, config)
        log.info("Evaluating")
        verdict, decided, record = _judged(config, store, entries, trial)
        is_promoted = verdict.event == "promoted"
        set_decision(trial.estimator, record["decision"]["saved"] if is_promoted else None)
        files = file_of(trial.estimator), stand_in
        plain = run | msgspec.json.decode(msgspec.json.encode(record))
        report = _report(config, plain, verdict, decided)
        with suppress(Conflict):
            entry = store.add_version(entries, verdict.event, verdict.reason, *files, report, plain)
            return entry, True


def _judged(
    config: Config, store: Store, entries: list[Entry], trial: Trial
) -> tuple[Verdict, Decided, dict[str, Any]]:
    """The decision is for the model that will be current. Last comes what the entry keeps."""
    model, version = trial.model, entries[-1].number + 1 if entries else 1
    with audience_of(config, trial, model) as audience:
        verdict = compare(config, store, entries, trial, audience.n_rows)
        trial = replace(trial, against=verdict.rival)
        if verdict.event == "promoted":
            decided = conclude(trial, audience, config.targeting(version))
    if verdict.event != "promoted":
        version = entries[-1].current
        model, decided = decide_for_current(config, store, entries, trial, verdict.judges_current)
    metrics = decided.evaluation.to_dict() | {"leads": verdict.leads}
    metrics |= {} if decided.held_out_gains is None else {"policy": decided.held_out_gains}
    decision = decision_record(config, model, version, decided)
    record: dict[str, Any] = {
        "metrics": metrics,
        "cautions": verdict.cautions,
        "decision": decision,
    }
    measured, decided = (
        {line["list_id"] for line in decided.content.earned},
        with_rounds(decided, entries),
    )
    if measured:
        record["earned"] = [line for line in decided.content.earned if line["list_id"] in measured]
    return verdict, decided, record | verdict.record


def _provenance(config: Config, run: dict[str, Any]) -> dict[str, Any]:
    provenance = {
        "Data": run["data"]["path"],
        "Data version": run["data"]["version"],
        "Filters": "; ".join(config.data.filters) or None,
        "Size": f"{run['rows']['count']:,}, checksum {run['rows']['checksum']}",
        "Held out": f"{config.holdout.fraction:.0%}, by a hash of {run['holdout']['key']}",
        "Engine": config.engine.name,
    }
    return {name: value for name, value in provenance.items() if value is not None}


def _report(config: Config, run: dict[str, Any], verdict: Verdict, decided: Decided) -> str:
    note, list_name = verdict.reason, None
    if verdict.event != "promoted":
        note += (
            f" So the decision above is for version {run['decision']['version']}, the "
            "current model. The ranking, the features and the predictions below are this one's."
        )
    if config.score is not None and config.policy is not None:
        list_name = without_secrets(config.score.output).rstrip("/").rpartition("/")[2]
    framing = {"note": note, "cautions": verdict.cautions, "list_name": list_name}
    return decided.page(_provenance(config, run), config.wording, **framing)
