"""One scheduled run: read, hold out, fit, compare, promote or reject, and score."""

import hashlib
import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from rattus_dist.batch_scoring import open_to_score, write_scores
from rattus_dist.errors import ParameterError
from rattus_dist.estimators.loading import from_bytes
from rattus_dist.evaluation.targeting import Policy
from rattus_dist.files.source import Needs
from rattus_dist.files.storage import Location, require_apart
from rattus_dist.formatting import records
from rattus_dist.metrics import evaluate
from rattus_dist.models.base import Model
from rattus_dist.models.holder import file_of, model_of
from rattus_dist.models.store import REPORT_NAME, Conflict, Entry, Store
from rattus_dist.reading.profile import count_rows
from rattus_dist.reading.roles import bind, categorical_names
from rattus_dist.reporting.report import find_segments, render_report
from rattus_dist.retraining.config import Config
from rattus_dist.retraining.holdout import Rule, Sides, split
from rattus_dist.retraining.promotion import decide
from rattus_dist.settings import configure
from rattus_dist.tables.connecting import connect
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.opening import open_on
from rattus_dist.tables.output import Output

log = logging.getLogger("rattus_dist")
_OPERATIONAL = ("n_jobs", "schedule")
# So many held-out rows are enough for the report's small tree, which then needs no scan.
_ROWS_FOR_SEGMENTS = 500_000


@dataclass(frozen=True)
class Outcome:
    entry: Entry
    is_new: bool
    """False if the store already had this run."""
    current: int
    report: str
    n_scored: int | None


def retrain(config: Config) -> Outcome:
    store = Store(Location.of(config.store.path, config.store.storage_options))
    _require_safe_holdout(store.log(), config)
    score = config.score
    output = (
        None
        if score is None
        else Output.at(score.output, score.output_format, score.storage_options)
    )
    if score is not None:
        require_apart(score.output, [score.path, config.data.path, config.store.path])
    store.require_commits()
    own = config.engine.values("staging_dir", "cores")
    with (
        connect(config.engine.name, config.engine.address),
        configure(**{name: value for name, value in own.items() if value is not None}),
    ):
        log.info("Reading %s", _without_password(config.data.path))
        with _read(config, store.log()) as (sides, run):
            entry, is_new = _earlier(store.log(), run), False
            if entry is None:
                entry, is_new = _train_and_record(config, store, sides, run)
        current, n_scored = store.log()[-1].current, None
        if score is not None and output is not None:
            log.info("Scoring with version %d", current)
            model = model_of(from_bytes(store.model_bytes(current), f"Version {current}"))
            rows, id_col = open_to_score(
                model, config.engine.name, score.path, score.options, config.data.id_col
            )
            n_scored = write_scores(
                model,
                rows,
                output,
                id_col=id_col,
                keep=score.keep,
                interval=score.interval,
                policy=config.targeting(),
            )
    return Outcome(entry, is_new, current, str(store.file(entry, REPORT_NAME)), n_scored)


def _without_password(url: str) -> str:
    return re.sub(r"(://[^/:@]*):[^/@]*@", r"\1@", url)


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


@contextmanager
def _read(config: Config, entries: list[Entry]) -> Iterator[tuple[Sides, dict[str, Any]]]:
    """The table, and what identifies this run: its settings and a checksum of the rows."""
    data, parameters = config.data, config.estimator().get_params(deep=False)
    given = data.columns | {
        "outcome": data.outcome,
        "treatment": data.treatment,
        "baseline": data.baseline,
    }
    needs = Needs.to_fit(data.features, parameters["categorical_features"], **given)
    opened, version = open_on(config.engine.name, data.path, data.options, needs)
    table, roles = bind(
        as_table(opened), data.features, trim=parameters["propensity_trim"], **given
    )
    categorical = categorical_names(parameters["categorical_features"], roles.features)
    as_written = any("ids" not in entry.run.get("holdout", ["ids"]) for entry in entries)
    run = {
        "columns": given | {"features": data.features},
        "parameters": {name: one for name, one in parameters.items() if name not in _OPERATIONAL},
        "holdout": _holdout(config) | ({} if as_written else {"ids": "by value"}),
        "promotion": config.promotion.values(),
    }
    source = {"path": _without_password(data.path), "version": version, "filters": data.filters}
    with split(
        table,
        replace(roles, categorical=categorical),
        Rule(**_holdout(config), as_written=as_written),
    ) as sides:
        run["rows"] = {"count": sides.whole.n_rows, "checksum": f"{sides.whole.checksum:016x}"}
        digest = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()
        yield sides, {"id": digest[:16], "data": source, "engine": config.engine.name} | run


def _earlier(entries: list[Entry], run: dict[str, Any]) -> Entry | None:
    return next((entry for entry in entries if entry.run.get("id") == run["id"]), None)


def _train_and_record(
    config: Config, store: Store, sides: Sides, run: dict[str, Any]
) -> tuple[Entry, bool]:
    data = config.data
    training, held = sides.training, sides.held
    log.info("Fitting")
    model = config.estimator().fit(
        training,
        data.outcome,
        data.treatment,
        features=data.features,
        baseline=data.baseline,
        **data.columns,
    )
    segments = find_segments(model, held if held.profile.n_rows >= _ROWS_FOR_SEGMENTS else training)
    policy = _policy_for(config, model_of(model), held.profile.n_rows, run["rows"]["count"])
    gains = None if policy is None else policy.evaluate(model, held)
    while True:
        entries = store.log()
        if (same := _earlier(entries, run)) is not None:
            return same, False
        _require_safe_holdout(entries, config)
        log.info("Evaluating")
        current, when_trained = None, None
        if entries:
            version = entries[-1].current
            current = from_bytes(store.model_bytes(version), f"Version {version}")
            recorded = store.entry(version).run["metrics"]["overall"][0]
            when_trained = {name: recorded[name] or 0.0 for name in ("value", "se")}
        evaluation = evaluate(model, held, against=current)
        promoted, reason = decide(
            config.promotion, evaluation.overall.to_dict("index"), when_trained
        )
        provenance = {
            "Data": run["data"]["path"],
            "Data version": run["data"]["version"],
            "Filters": "; ".join(data.filters) or None,
            "Rows": f"{run['rows']['count']:,}, checksum {run['rows']['checksum']}",
            "Held out": f"{config.holdout.fraction:.0%}, by a hash of {run['holdout']['key']}",
            "Engine": config.engine.name,
        }
        known = {name: value for name, value in provenance.items() if value is not None}
        report = render_report(model, evaluation, segments, known, policy, gains, reason)
        metrics = evaluation.to_dict() | (
            {} if gains is None else {"policy": records(gains.reset_index())}
        )
        with suppress(Conflict):
            return store.add_version(
                entries, promoted, reason, file_of(model), report, run | {"metrics": metrics}
            ), True


def _policy_for(config: Config, model: Model, n_held: int, n_rows: int) -> Policy | None:
    """The policy with as much budget per held-out row as per row that it will be spent on."""
    policy, score, id_col = config.targeting(), config.score, config.data.id_col
    if policy is None or policy.budget is None:
        return policy
    if score is not None:
        n_rows = count_rows(
            open_to_score(model, config.engine.name, score.path, score.options, id_col)[0], id_col
        )
    return replace(policy, budget=policy.budget * n_held / max(n_rows, 1))
