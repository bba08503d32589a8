"""Error against time, for the ensemble, a careful R-learner and grf's causal forest.

Each is fitted on more and more of a table's rows. grf needs `Rscript` on the path, as from
conda-forge's r-grf. Each fit is added to a ledger.
"""

import argparse
import time
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy.trials import rms
from benchmarks.designs import irregular, planted
from benchmarks.harness import recorded, show
from benchmarks.peers.grf import CAUSAL, grf
from benchmarks.peers.learners import careful_r_learner
from rattus_dist import HonestSignificanceEnsemble

REAL = ("Bank: duration", "Orange juice: logmove", "Voters: age", "Counties: murdrate")
IRREGULAR = ("A small neural network", "A tree of depth 7")
OURS, R_LEARNER, GRF = "rattus_dist", "LightGBM R-learner", "grf"
_SHARES = {OURS: 2.0 ** np.arange(-6, 1), R_LEARNER: 4.0 ** np.arange(-2, 1), GRF: [1 / 8, 1]}
_NEW_ROWS = 5000


@lru_cache(1)
def table(design: str, most_rows: int) -> tuple[Any, ...]:
    """The rows to fit, and then new ones with their true effects."""
    if design in IRREGULAR:
        simulated = irregular.REPORTED[design]
        return *simulated.sample(most_rows, 0), *simulated.rows(_NEW_ROWS, 1)
    X, y, arm, truth = planted.REPORTED[design].sample(0)
    new, rows = np.split(np.random.default_rng(0).permutation(len(y)), [_NEW_ROWS])
    return X.iloc[rows], y[rows], arm[rows], X.iloc[new], truth[new]


def measure(design: str, model: str, rows: int, most_rows: int) -> dict[str, float]:
    *fitted, new, truth = table(design, most_rows)
    X, y, arm = (part[:rows] for part in fitted)
    if model == GRF:
        seconds, effects = grf(CAUSAL, X, new, y=y, arm=arm)
        return {"seconds": seconds, "rmse": rms(effects - truth)}
    begun = time.perf_counter()
    if model == OURS:
        predict = HonestSignificanceEnsemble(random_state=0).fit(X, y, arm).predict
    else:
        predict = careful_r_learner(X, y, arm)
    return {"seconds": time.perf_counter() - begun, "rmse": rms(predict(new).ravel() - truth)}


def against(design: str, runs: pd.DataFrame) -> dict[str, Any]:
    """Each peer's least error, and the time of our quickest fit that has no more."""
    ours, line = runs[runs.model == OURS], {"Table": design}
    for peer in (R_LEARNER, GRF):
        best = runs[runs.model == peer].sort_values("rmse").iloc[0]
        ratio = ours.seconds[ours.rmse <= best.rmse].min() / best.seconds
        line |= {peer: f"{best.rmse:.3f} in {best.seconds:.0f} s", f"Over {peer}'s": f"{ratio:.3f}"}
    last = ours.sort_values("rows").iloc[-1]
    return line | {"Ours, on all rows": f"{last.rmse:.3f} in {last.seconds:.1f} s"}


def plot(runs: pd.DataFrame, path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    figure = Figure((9, 5.4), layout="constrained")
    for ax, (design, of_design) in zip(
        figure.subplots(2, 3).flat, runs.groupby("design", sort=False)
    ):
        for model, fits in of_design.sort_values("rows").groupby("model"):
            ax.semilogx(fits.seconds, fits.rmse, "o-", ms=4, label=model)
        ax.set(title=design, ylim=0)
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    figure.supxlabel("Seconds to fit, on more and more rows")
    figure.supylabel("RMSE of the effect")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "rattus"}):
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("frontier-ledger.jsonl"))
    parser.add_argument("--plot", type=Path, default=Path("frontier.svg"))
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the simulated tables")
    parser.add_argument("--grf-rows", type=int, default=100_000, help="the most that grf gets")
    asked = parser.parse_args()

    def runs() -> Any:
        for design in (*REAL, *IRREGULAR):
            measure(design, OURS, 2000, asked.rows)  # Loads the kernels.
            for model, shares in _SHARES.items():
                n_rows = len(table(design, asked.rows)[0])
                n_rows = min(n_rows, asked.grf_rows) if model == GRF else n_rows
                sizes = (int(share * n_rows) for share in shares if share * n_rows >= 1000)
                yield from ({"design": design, "model": model, "rows": rows} for rows in sizes)

    fits = recorded(asked.ledger, runs(), lambda **run: measure(**run, most_rows=asked.rows))
    show("At equal error", [against(*pair) for pair in fits.groupby("design", sort=False)])
    plot(fits, asked.plot)
