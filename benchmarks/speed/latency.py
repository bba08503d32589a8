"""The time to score one row."""

import http.client
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import onnxruntime
import psutil

import rattus_dist.mlflow
from benchmarks.harness import show
from rattus_dist import (
    HonestSignificanceEnsemble,
    HonestSignificanceForest,
    HonestSignificanceTree,
    make_campaign,
)
from rattus_dist.demo import FEATURES

N_CALLS = 300


def milliseconds(call: Callable[[], Any]) -> str:
    def timed() -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    call()
    return f"{1000 * statistics.median(timed() for _ in range(N_CALLS)):.2g}"


@contextmanager
def served(model: Any) -> Iterator[Callable[[bytes], Any]]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def post(body: bytes) -> Any:
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("POST", "/invocations", body, {"Content-Type": "application/json"})
        return json.load(connection.getresponse())["predictions"]

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "MLFLOW_DISABLE_TELEMETRY": "true"}
    with tempfile.TemporaryDirectory() as folder:
        rattus_dist.mlflow.save_model(model, Path(folder, "model"))
        command = ["mlflow", "models", "serve", "-m", "model", "--env-manager", "local"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        server = psutil.Popen(
            [*command, "-h", "127.0.0.1", "-p", str(port)], cwd=folder, env=env, **quiet
        )
        try:
            while server.poll() is None:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.2)
            yield post
        finally:
            for process in [*server.children(recursive=True), server]:
                process.kill()


def measure(name: str, model: Any) -> dict[str, str]:
    rows = make_campaign(200_000)
    model.set_params(control="control", random_state=0).fit(
        rows, "bought", "group", features=FEATURES
    )
    row = rows[FEATURES][:1]
    session = onnxruntime.InferenceSession(model.to_onnx().SerializeToString())
    inputs = {one: row[one].to_numpy(object if one == "channel" else float) for one in FEATURES}
    found = {
        "Model": name,
        "Native": milliseconds(partial(model.predict, row)),
        "onnxruntime": milliseconds(partial(session.run, None, inputs)),
    }
    body = json.dumps({"dataframe_records": json.loads(row.to_json(orient="records"))}).encode()
    with served(model) as post:
        return found | {"MLflow's server": milliseconds(partial(post, body))}


def main() -> None:
    models = {
        "Tree": HonestSignificanceTree(),
        "Forest, recommended()": HonestSignificanceForest.recommended(),
        "Ensemble": HonestSignificanceEnsemble(),
    }
    show("Milliseconds for one row", [measure(*pair) for pair in models.items()])
