"""`decide` and `retrain`, killed at random moments. The argument is how many; 20 by default.

Writing takes a small part of a run, so every other kill is timed from the first sign of it.
"""

import hashlib
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import show
from rattus_dist import load, make_campaign, read_table
from rattus_dist.demo import FEATURES

CONFIG = f"""
data = {{ path = "rows.parquet", outcome = "bought", treatment = "group", control = "control", \
id_col = "customer_id", features = {FEATURES} }}
store.path = "out/store"
promotion.tolerance = 100.0
policy = {{ value = 40, costs = 0.5 }}
score = {{ path = "rows.parquet", output = "out/list" }}
"""
DECIDE = "decide rows.parquet --outcome bought --treatment group --control control --holdout 0.3 "
DECIDE += "--id-col customer_id --value 40 --cost 0.5 --output out"


def _start(command: str, folder: Path) -> subprocess.Popen:
    arguments = [sys.executable, "-m", "rattus_dist", *command.split()]
    return subprocess.Popen(
        arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def _decided(out: Path) -> tuple:
    files = sorted(path for path in out.glob("[!.]*") if path.is_file())
    return (tuple((path.name, hashlib.sha256(path.read_bytes()).digest()) for path in files),)


def _retrained(out: Path) -> tuple:
    """The store and the list. Each must be one run's, and the list never ahead of the store."""
    listed = read_table(out / "list").to_arrow()
    return tuple(load(out / "store").average_effect().effect), listed["uplift"].to_numpy().tobytes()


def _wait_for_writing(run: subprocess.Popen, out: Path) -> None:
    def drafts() -> list[Path]:
        return [*out.glob(".*.tmp"), *out.glob("store/versions/000002*")]

    while run.poll() is None and not drafts():
        time.sleep(0.001)


def _kills(command: str, state_of, n_kills: int) -> dict:
    random, found = (
        np.random.default_rng(0),
        dict.fromkeys(("Earlier", "Later", "Mixed", "Reruns that finish"), 0),
    )
    with TemporaryDirectory() as name:
        folder, out, states = Path(name), Path(name, "out"), []
        (folder / "job.toml").write_text(CONFIG)
        for seed in (0, 1):
            rows = make_campaign(10_000, seed, 10_000 * seed).drop(columns="true_uplift")
            rows.to_parquet(folder / "rows.parquet")
            begun, run = time.monotonic(), _start(command, folder)
            _wait_for_writing(run, out)
            writing_from = time.monotonic()
            assert run.wait() == 0
            seconds = time.monotonic() - begun, time.monotonic() - writing_from
            states.append(state_of(out))
            if seed == 0:
                shutil.copytree(out, folder / "first")
        whole = {states[0]: "Earlier", states[1]: "Later", states[1][:1] + states[0][1:]: "Later"}
        for number in range(n_kills):
            shutil.rmtree(out)
            shutil.copytree(folder / "first", out)
            run = _start(command, folder)
            if number % 2:
                _wait_for_writing(run, out)
            # Ending the process takes most of the time after the writing has begun.
            time.sleep(
                random.uniform(0, seconds[0])
                if number % 2 == 0
                else seconds[1] * random.random() ** 3
            )
            run.kill()
            run.wait()
            found[whole.get(state_of(out), "Mixed")] += 1
            found["Reruns that finish"] += (
                _start(command, folder).wait() == 0 and state_of(out) == states[1]
            )
    return {"Command": command.split()[0], **found}


def main() -> None:
    n_kills = int("".join(sys.argv[1:]) or 20)
    runs = (DECIDE, _decided), ("retrain job.toml", _retrained)
    show("Whose files a kill leaves", [_kills(*run, n_kills) for run in runs])
