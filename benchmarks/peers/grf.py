"""R's grf, by the `Rscript` on the path, as from conda-forge's r-grf."""

import subprocess
import tempfile

import numpy as np
import pandas as pd

from benchmarks.designs.uniform import Array

CAUSAL = "causal_forest(X, rows$y, rows$arm, W.hat = mean(rows$arm)"
INSTRUMENTAL = "instrumental_forest(X, rows$y, rows$used, rows$arm, Z.hat = mean(rows$arm)"
# Its guide advises a grid where the times are many.
SURVIVAL = (
    "causal_survival_forest(X, rows$y, rows$arm, rows$event, W.hat = mean(rows$arm), "
    "horizon = 365, failure.times = seq(0, 365, length.out = 50)"
)
_SCRIPT = """
rows <- read.csv("rows.csv"); new <- read.csv("new.csv")
X <- rows[names(new)]; begun <- proc.time()[["elapsed"]]
forest <- grf::{call}, num.trees = 500, ci.group.size = 1, seed = 1)
cat(proc.time()[["elapsed"]] - begun, predict(forest, new)$predictions)
"""


def grf(call: str, X: pd.DataFrame, new: pd.DataFrame, **columns: Array) -> tuple[float, Array]:
    """The seconds of its fit, and its effects for `new` rows.

    It is told the propensity, and grows 500 trees, as only intervals need its default 2,000.
    """
    both = pd.concat([X, new])
    long = [name for name in X.select_dtypes("category") if X[name].nunique() > 20]
    both = pd.get_dummies(both.assign(**{name: both[name].cat.codes for name in long}), dtype=int)
    both.columns = [f"x{j}" for j in range(both.shape[1])]
    with tempfile.TemporaryDirectory() as folder:
        both[: len(X)].assign(**columns).to_csv(f"{folder}/rows.csv", index=False)
        both[len(X) :].to_csv(f"{folder}/new.csv", index=False)
        printed = subprocess.check_output(["Rscript", "-e", _SCRIPT.format(call=call)], cwd=folder)
    seconds, *effects = map(float, printed.split())
    return seconds, np.array(effects)
