"""One scheduled run: read, hold out, fit, compare, promote or reject, and score."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

from rattus_dist.batch_scoring import Written, write_scores
from rattus_dist.errors import ParameterError, listing, warn, without_secrets
from rattus_dist.estimators.loading import from_bytes
from rattus_dist.evaluation.targeting import columns_of
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import Location
from rattus_dist.models.base import Model
from rattus_dist.models.holder import file_of, model_of
from rattus_dist.models.store import REPORT_NAME, Conflict, Entry, Store
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.strata import LARGE_STRATUM
from rattus_dist.reporting.report import Framing, render_report
from rattus_dist.retraining.comparison import Verdict, best_version, compare, rivals_in
from rattus_dist.retraining.config import Config, Score
from rattus_dist.retraining.decisions import (
    choice_on_record,
    decision_on_record,
    is_for_policy,
    open_list,
)
from rattus_dist.retraining.holdout import Rule, Sides, bound, split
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
    own = config.engine.values("staging_dir", "cores", "worker_bytes")
    with (
        connect(config.engine.name, config.engine.address),
        configure(**{name: value for name, value in own.items() if value is not None}),
    ):
        if score is not None:
            output = _checked_output(config, score)
        log.info("Reading %s", config.data.path)
        with _read(config, entries, list(rivals_in(store, entries).values())) as (sides, run):
            if config.data.filters != as_written.data.filters:
                run["data"]["filters_as_written"] = as_written.data.filters
                log.info("Today the filters mean: %s", "; ".join(config.data.filters))
            run |= {"score_filters": config.score.filters} if config.score else {}
            entry, is_new = _earlier(store.log(), run, config), False
            if entry is None:
                entry, is_new = _train_and_record(config, store, sides, run)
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
    report, decision = (
        store.file(entry, REPORT_NAME),
        decision_on_record(store.log(), current, config),
    )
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
    score, policy = config.score, config.targeting()
    assert score is not None
    model = model_of(from_bytes(store.model_bytes(version), f"Version {version}"))
    interval = score.interval
    if model.kind == "forest":
        model = model.with_interval_kind(score.kind)
        if interval and not score.kind:  # The store began before the ensemble was the default.
            warn(f"Version {version} is a forest, so the list has no intervals.")
            interval = None
    rows, id_col = open_list(config, model)
    return write_scores(
        model,
        rows,
        output,
        id_col=id_col,
        policy=policy,
        choice=choice_on_record(store.log(), version, config),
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
    now = config.data.outcome
    for entry in (one for one in entries if one.number == entries[-1].current):
        if (then := entry.run.get("columns", {}).get("outcome", now)) != now:
            raise ParameterError(
                f"The current model predicts the outcome {then!r}, so it cannot be compared with "
                f"one of {now!r}, or be scored at its value. Start a new store for {now!r}."
            )


@contextmanager
def _read(
    config: Config, entries: list[Entry], rivals: list[Model]
) -> Iterator[tuple[Sides, dict[str, Any]]]:
    """The table, and what identifies this run: its settings and a checksum of the rows."""
    data, model = config.data, config.estimator()
    parameters = model.get_params(deep=False)
    given = data.columns | {
        "outcome": data.outcome,
        "treatment": data.given,
        "baseline": data.baseline,
    }
    prices = columns_of(config.targeting())
    categorical = parameters["categorical_features"]
    needs = Needs.to_fit(data.features, categorical, bool(data.dose), prices=prices, **given)
    theirs = Needs.to_score(
        [feature for rival in rivals for feature in rival.binning.features]
    ).columns
    needs = replace(needs, columns={**theirs, **needs.columns})
    opened, version = open_on(config.engine.name, data.path, data.options, needs)
    table, roles = bound(model, opened, data.features, given)
    table.require(prices)
    as_written = any("ids" not in entry.run.get("holdout", ["ids"]) for entry in entries)
    run = {
        "columns": given | {"features": data.features},
        "parameters": {name: one for name, one in parameters.items() if name not in _OPERATIONAL},
        "holdout": _holdout(config) | ({} if as_written else {"ids": "by value"}),
        "promotion": config.promotion.values(),
    }
    source = {"path": without_secrets(data.path), "version": version, "filters": data.filters}
    rule = Rule(**_holdout(config), as_written=as_written)
    with split(table, roles, rule, [*prices, *filter(table.has, theirs)]) as sides:
        if roles.strata and not roles.cluster and _are_mostly_small(sides.whole):
            raise ParameterError(
                f"The strata {listing(roles.strata)} are small, so holding out single rows would "
                "break them up. Name their column as the cluster too."
            )
        run["rows"] = {"count": sides.whole.n_rows, "checksum": f"{sides.whole.checksum:016x}"}
        digest = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()
        yield sides, {"id": digest[:16], "data": source, "engine": config.engine.name} | run


def _are_mostly_small(profile: Profile) -> bool:
    strata = profile.strata()
    return strata.share_of(strata.n_rows < LARGE_STRATUM) > 0.5


def _earlier(entries: list[Entry], run: dict[str, Any], config: Config) -> Entry | None:
    """A run is made again for another policy, or once a hold that kept it back is released."""
    alike = (entry for entry in reversed(entries) if entry.run.get("id") == run["id"])
    same = takewhile(lambda entry: is_for_policy(entry.run, config), alike)
    return next((one for one in same if one.event != "held" or entries[-1].on_hold), None)


def _train_and_record(
    config: Config, store: Store, sides: Sides, run: dict[str, Any]
) -> tuple[Entry, bool]:
    data = config.data
    log.info("Fitting")
    model = config.estimator().fit(
        sides.training,
        data.outcome,
        data.given,
        features=data.features,
        baseline=data.baseline,
        **data.columns,
    )
    segments = sides.segments(model)
    while True:
        entries = store.log()
        if (same := _earlier(entries, run, config)) is not None:
            return same, False
        _require_safe_holdout(entries, config)
        _require_same_outcome(entries, config)
        log.info("Evaluating")
        verdict = compare(config, store, entries, model_of(model), sides)
        report = render_report(model, verdict.content, segments, _framing(config, run, verdict))
        with suppress(Conflict):
            return store.add_version(
                entries, verdict.event, verdict.reason, file_of(model), report, run | verdict.record
            ), True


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


def _framing(config: Config, run: dict[str, Any], verdict: Verdict) -> Framing:
    note, list_name = verdict.reason, None
    if verdict.event != "promoted":
        note += (
            f" So the decision above is for version {verdict.record['decision']['version']}, the "
            "current model. The ranking, the features and the predictions below are this one's."
        )
    if config.score is not None and config.policy is not None:
        list_name = without_secrets(config.score.output).rstrip("/").rpartition("/")[2]
    provenance, is_priced = _provenance(config, run), config.policy is not None
    return Framing(provenance, is_priced, config.wording, note, verdict.cautions, list_name)
