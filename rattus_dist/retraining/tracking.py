"""Showing the store in MLflow. The store stays the record, and the alias follows it."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
from msgspec.structs import replace

from rattus_dist.errors import HIDDEN, EngineError, ParameterError, without_secrets
from rattus_dist.estimators.loading import from_bytes
from rattus_dist.extras import require
from rattus_dist.mlflow import save_model
from rattus_dist.models.holder import model_of
from rattus_dist.models.store import REPORT_NAME, Entry, Store
from rattus_dist.retraining.config import Tracking

# By default MLflow tries a server that is down for minutes.
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2", "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "0"}
_TAG, _RECORD, _SQLITE = "rattus_dist_version", "mlflow.json", "sqlite:///"


@contextmanager
def _impatient() -> Iterator[None]:
    added = {name: value for name, value in _IMPATIENT.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


@contextmanager
def _connected(settings: Tracking, consequence: str) -> Iterator[Any]:
    try:
        with _impatient():
            mlflow = require("mlflow", "mlflow")
            yield mlflow.MlflowClient(settings.tracking_uri, settings.registry_uri)
    except Exception as error:  # Each of its stores and servers fails in its own way.
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise EngineError(
            f"Cannot set MLflow's alias {settings.name}@{settings.alias}: {cause}. {consequence}"
        ) from None


def _experiment(client: Any, settings: Tracking) -> str:
    known = client.get_experiment_by_name(name := settings.experiment or settings.name)
    return str(known.experiment_id if known else client.create_experiment(name))


def publish(settings: Tracking, store: Store, entry: Entry) -> None:
    """Log the entry's run, and point the alias at the current version."""
    consequence = "The store is up to date. Run the job again once MLflow answers."
    with _connected(settings, consequence) as client:
        _record(settings, store)
        experiment = _experiment(client, settings)
        _logged(client, settings, experiment, store, entry)
        current = store.entry(store.log()[-1].current)
        _point_alias(client, settings, _logged(client, settings, experiment, store, current))


def _record(settings: Tracking, store: Store) -> None:
    """For `rollback`, which may run from another folder, and with other defaults."""
    mlflow = require("mlflow", "mlflow")
    tracking = settings.tracking_uri or mlflow.get_tracking_uri()
    registry = settings.registry_uri or mlflow.get_registry_uri()
    if not settings.registry_uri and registry == mlflow.get_tracking_uri():
        registry = tracking
    shown = replace(settings, tracking_uri=_recorded(tracking), registry_uri=_recorded(registry))
    (store.location / _RECORD).write(msgspec.json.encode(shown))


def _recorded(uri: str) -> str:
    if uri.startswith(_SQLITE):
        uri = _SQLITE + os.path.abspath(uri.removeprefix(_SQLITE))
    return without_secrets(uri)


def tracking_of(store: Store) -> Tracking | None:
    """The settings with which a run last published the store."""
    if not (record := store.location / _RECORD).exists():
        return None
    settings = msgspec.json.decode(record.read(), type=Tracking)
    if HIDDEN in f"{settings.tracking_uri}{settings.registry_uri}":
        raise ParameterError(
            "The address of this store's MLflow has a secret, which the store does not keep. "
            "Pass the job's configuration as --config."
        )
    return settings


def move_alias(settings: Tracking, store: Store, version: Entry) -> None:
    consequence = "Nothing was rolled back. --no-mlflow rolls back the store alone."
    with _connected(settings, consequence) as client:
        run = _logged(client, settings, _experiment(client, settings), store, version)
        _point_alias(client, settings, run)


def _metrics(entry: Entry) -> dict[str, float]:
    recorded = entry.run["metrics"]
    metrics = {row["metric"]: row["value"] for row in recorded["overall"]}
    metrics |= {"held_out_rows": recorded["n_rows"]}
    for row in recorded.get("policy", [])[:1]:
        metrics |= {"net_gain_per_row": row["gain"], "share_treated": 1 - row["share"]}
    for lead in list(recorded.get("leads", {}).values())[:1]:
        metrics |= {f"{name}_lead": measure["value"] for name, measure in lead.items() if measure}
    return {name: value for name, value in metrics.items() if value is not None}


def _logged(client: Any, settings: Tracking, experiment: str, store: Store, entry: Entry) -> Any:
    """The finished run of the entry's model and its last decision. It is made if there is none."""
    model = from_bytes(store.decided_bytes(entry.number), f"Version {entry.number}")
    tag = entry.folder
    if settings.actions and (decision := model_of(model).decision) is not None:
        tag = f"{tag}-{hashlib.sha256(msgspec.json.encode(decision)).hexdigest()[:8]}"
    wanted = f"tags.{_TAG} = '{tag}' and attributes.status = 'FINISHED'"
    if runs := client.search_runs([experiment], wanted, max_results=1):
        return runs[0]
    tags = {_TAG: tag, "event": entry.event, "mlflow.note.content": entry.reason}
    run = client.create_run(experiment, tags=tags, run_name=f"version {entry.number}")
    entities, run_id = require("mlflow.entities", "mlflow"), run.info.run_id
    parameters = entry.run["parameters"] | {"data_version": entry.run["data"]["version"]}
    now = run.info.start_time
    client.log_batch(
        run_id,
        [entities.Metric(name, value, now, 0) for name, value in _metrics(entry).items()],
        [entities.Param(name, str(value)) for name, value in parameters.items()],
    )
    with TemporaryDirectory() as folder:
        save_model(model, Path(folder, "model"), actions=settings.actions)
        Path(folder, REPORT_NAME).write_bytes(store.file(entry, REPORT_NAME).read())
        client.log_artifacts(run_id, folder)
    client.set_terminated(run_id)
    return run


def _point_alias(client: Any, settings: Tracking, run: Any) -> None:
    try:
        client.create_registered_model(settings.name)
    except require("mlflow.exceptions", "mlflow").MlflowException as error:
        if error.error_code not in ("RESOURCE_ALREADY_EXISTS", "ALREADY_EXISTS"):
            raise
    versions = client.search_model_versions(f"name = '{settings.name}'")
    version = next((version for version in versions if version.run_id == run.info.run_id), None)
    source = f"{run.info.artifact_uri}/model"
    version = version or client.create_model_version(settings.name, source, run.info.run_id)
    client.set_registered_model_alias(settings.name, settings.alias, version.version)
