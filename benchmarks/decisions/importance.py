"""Importances and explanations. The argument "ranking" or "speed" runs one."""

import sys
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.designs.workload import campaign
from benchmarks.harness import race, show
from rattus_dist import HonestSignificanceEnsemble, HonestSignificanceForest, metrics
from rattus_dist.display.summary import describe
from rattus_dist.kernels.trees import LEAF

N_RUNS, N_ROWS, ROWS_EXPLAINED = 60, 30_000, 4000


def _flag_and_noise(seed: int) -> pd.DataFrame:
    random = np.random.default_rng([seed, 15])
    rows = pd.DataFrame(random.random((N_ROWS, 4)), columns=[f"noise{j}" for j in range(4)])
    rows[["flag", "arm"]] = random.integers(0, 2, (N_ROWS, 2))
    return rows.assign(y=1 * (random.random(N_ROWS) < 0.1 + 0.07 * rows.arm * rows.flag))


def ranking() -> None:
    """A flag decides an effect of 0.07 on a rate of 0.1, beside four columns of noise."""
    kinds = {
        "recommended(), 48 trees": partial(HonestSignificanceForest.recommended, n_estimators=48),
        "Ensemble": HonestSignificanceEnsemble,
    }
    rows = []
    for name, kind in kinds.items():
        runs = []
        for seed in range(N_RUNS):
            model = kind(random_state=seed).fit(_flag_and_noise(seed), "y", "arm")
            found = metrics.importance(model, _flag_and_noise(N_RUNS + seed))
            noise = found.drop("flag")
            runs.append(
                {
                    "metrics.importance": found.index[0] == "flag",
                    "show": describe(model)["features"][0]["name"] == "flag",
                    "feature_importances_": model.feature_importances_.argmax() == 4,
                    "Noise's intervals hold 0": ((noise.lower <= 0) & (noise.upper >= 0)).mean(),
                }
            )
        rows.append({"Model": name} | pd.DataFrame(runs).mean().map("{:.0%}".format).to_dict())
    show(f"How often the flag ranks first, in {N_RUNS} runs", rows)


def _for_shap(forest: HonestSignificanceForest) -> dict[str, list[dict[str, np.ndarray]]]:
    """The very same trees. With no value missing, a split is a threshold on the codes."""
    model, found = forest._model, []
    for number in range(len(model.trees)):
        tree = model.trees.select(number, number + 1)
        estimates = model.estimates.select(slice(*model.trees.starts[number : number + 2]))
        is_leaf = tree.feature == LEAF
        last = [np.flatnonzero(tree.codes_going_left(k))[-1] for k in range(len(is_leaf))]
        found.append(
            {
                "children_left": np.where(is_leaf, -1, tree.left),
                "children_right": np.where(is_leaf, -1, tree.left + 1),
                "children_default": np.where(is_leaf, -1, tree.left),
                "features": tree.feature,
                "thresholds": np.array(last) + 0.5,
                "values": estimates.effect / len(model.trees),
                "node_sample_weight": estimates.n.sum(axis=1).astype(float),
            }
        )
    return {"trees": found}


def speed() -> None:
    import shap

    X, y, w = campaign(200_000)
    forest = HonestSignificanceForest.recommended(random_state=0, min_samples_leaf=60, n_jobs=1)
    forest.fit(X, y, w)
    X = X[:ROWS_EXPLAINED]
    codes, peer = forest._model.binning.encode_matrix(X).T, shap.TreeExplainer(_for_shap(forest))
    forest.explain(X[:10])
    runs = {"ours": partial(forest.explain, X), "shap": partial(peer.shap_values, codes)}
    seconds, found = race(runs, 3)
    row = {name: f"{1e6 * one / len(X):.0f}" for name, one in seconds.items()}
    row["Ratio"] = f"{seconds['shap'] / seconds['ours']:.1f}x faster"
    row["Largest difference"] = (
        f"{np.abs(found['ours'].iloc[:, 1:] - found['shap']).max(axis=None):.0e}"
    )
    show(
        f"Microseconds a row for 200 trees of depth 5, on one thread; shap {shap.__version__}",
        [row],
    )


def main() -> None:
    for part in sys.argv[1:] or ["ranking", "speed"]:
        {"ranking": ranking, "speed": speed}[part]()
