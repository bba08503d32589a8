"""The paper's tables beside ours."""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import wilcoxon
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.accuracy.campaigns import PEERS
from benchmarks.accuracy.tree_simulations import tree_study
from benchmarks.designs import public
from benchmarks.designs.public import Experiment
from benchmarks.designs.uniform import PAPER
from benchmarks.harness import show
from rattus_dist import HonestSignificanceEnsemble, HonestSignificanceForest, HonestSignificanceTree
from rattus_dist.metrics import qini_auc_score

# From the paper: (MSE, coverage); mean Qini by model; -EMSE of the tree and the forest.
SYNTHETIC = {"Design 1": (0.0037, 0.903), "Design 2": (0.0372, 0.894), "Design 3": (0.0573, 0.900)}
MODELS = ["Tree", "Forest", "S-learner", "T-learner", "EconML CausalForest"]
QINI = {
    "Hillstrom": [0.0298, 0.0346, 0.0267, 0.0192, 0.0214],
    "Starbucks": [0.1954, 0.2141, 0.2070, 0.1940, 0.2112],
    "Criteo": [0.0814, 0.0887, 0.0877, 0.0806, 0.0859],
}
EMSE = {"Hillstrom": [3.5e-3, 3.1e-3], "Starbucks": [1.4e-4, 1.0e-4], "Criteo": [5.3e-4, 4.9e-4]}


def synthetic() -> None:
    rows = []
    for name, design in PAPER.items():
        found = tree_study(design, 200)
        rows.append(
            {
                "Design": name,
                "MSE (sd)": f"{found.mse.mean():.4f} ({found.mse.std():.4f})",
                "Paper's MSE": f"{SYNTHETIC[name][0]:.4f}",
                "90% coverage (sd)": f"{found.coverage.mean():.3f} ({found.coverage.std():.3f})",
                "Paper's coverage": f"{SYNTHETIC[name][1]:.3f}",
            }
        )
    show("The three designs, 200 replications", rows)


def baseline_scores(train: Experiment, new: pd.DataFrame, seed: int) -> dict[str, Any]:
    from econml.grf import CausalForest

    both = pd.get_dummies(pd.concat([train[0], new]), dtype=float).to_numpy(float)
    (X, Z), y, w = np.split(both, [len(train[0])]), train[1].to_numpy(), train[2].to_numpy()

    def regress(X: Any, y: Any) -> Any:
        return HistGradientBoostingRegressor(random_state=seed).fit(X, y).predict

    single = regress(np.column_stack([X, w]), y)
    treated, control = (single(np.column_stack([Z, np.full(len(Z), arm)])) for arm in (1, 0))
    return {
        "S-learner": treated - control,
        "T-learner": regress(X[w == 1], y[w == 1])(Z) - regress(X[w == 0], y[w == 0])(Z),
        "EconML CausalForest": CausalForest(52, max_depth=6, random_state=seed)
        .fit(X, w, y)
        .predict(Z)[:, 0],
    }


def _typed(X: pd.DataFrame) -> pd.DataFrame:
    return X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))


def real(name: str, experiment: Experiment, n_splits: int) -> None:
    qinis, emses = [], []
    for seed in range(n_splits):
        train, (X, y, w) = public.halves(experiment, seed)
        tree, forest = (
            kind(random_state=seed).fit(*train)
            for kind in (HonestSignificanceTree, HonestSignificanceForest)
        )
        best = HonestSignificanceForest.recommended(random_state=seed).fit(*train)
        scores = {
            "Tree": tree.predict(X),
            "Forest": forest.predict(X),
            **baseline_scores(train, X, seed),
        }
        scores["Forest, recommended()"] = best.predict(X)
        scores["Ensemble"] = HonestSignificanceEnsemble(random_state=seed).fit(*train).predict(X)
        for peer in ("R-learner", "S-learner", "UTBoost"):
            label = peer if peer == "UTBoost" else f"LightGBM {peer}"
            scores[label] = PEERS[peer](_typed(train[0]), *map(np.asarray, train[1:]))(_typed(X))[
                :, 0
            ]
        qinis.append({model: qini_auc_score(y, uplift, w) for model, uplift in scores.items()})
        emses.append({"Tree": tree.score(X, y, w), "Forest": forest.score(X, y, w)})
    qini, emse = pd.DataFrame(qinis), pd.DataFrame(emses).mean()
    papers, paper_emse = dict(zip(MODELS, QINI[name])), dict(zip(MODELS, EMSE[name]))
    rows = [
        {
            "Model": model,
            "Qini (se)": f"{values.mean():.4f} ({values.sem():.4f})",
            "Paper's": f"{papers[model]:.4f}" if model in papers else "",
            "Ensemble less this": ""
            if model == "Ensemble"
            else f"{(qini['Ensemble'] - values).mean():+.4f}",
            "Wilcoxon p": ""
            if model == "Ensemble"
            else f"{wilcoxon(qini['Ensemble'], values).pvalue:.2g}",
            "-EMSE (paper's)": f"{emse[model]:.1e} ({paper_emse[model]:.1e})"
            if model in emse
            else "",
        }
        for model, values in qini.items()
    ]
    show(f"{name}, {n_splits} splits", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--criteo", help="the full Criteo uplift file, as CSV")
    parser.add_argument("--splits", type=int, default=36)
    arguments = parser.parse_args()
    synthetic()
    for name, experiment in public.experiments(arguments.criteo).items():
        real(name, experiment, arguments.splits)
