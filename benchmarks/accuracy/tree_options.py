"""What the trees' and forests' options achieve. Arguments name some of PARTS."""

import sys
from functools import partial
from typing import Any

import numpy as np

from benchmarks.accuracy import tree_simulations as simulations
from benchmarks.designs.uniform import OTHERS, PAPER, SLOPE, STEP
from benchmarks.harness import show
from rattus_dist import HonestSignificanceForest

# The recommended settings were chosen on seeds below this.
FRESH_SEEDS = 100


def _bags(X: Any, y: Any, w: Any, seed: int) -> Any:
    forest = HonestSignificanceForest(200, None, trees_per_bag=4, random_state=seed).fit(X, y, w)
    return partial(forest.predict_interval, kind="little_bags")


def _econml(X: Any, y: Any, w: Any, seed: int) -> Any:
    from econml.grf import CausalForest

    model = CausalForest(random_state=seed).fit(X, w, y)
    return lambda Z: np.hstack(model.predict_interval(Z, alpha=0.1))


def intervals() -> None:
    fits = {
        "recommended()": simulations.recommended_interval,
        "200 trees, 4 per bag, all features": _bags,
        "EconML CausalForest": _econml,
    }
    rows = []
    for name, fit in fits.items():
        repeats = 6 if fit is _econml else 40
        found = {
            shape: simulations.forest_coverage(design, repeats, fit)
            for shape, design in (("Step", STEP), ("Slope", SLOPE))
        }
        rows.append(
            {"Forest": name, "Repeats": repeats}
            | {f"{shape}: coverage, width": f"{c:.3f}, {w:.3f}" for shape, (c, w) in found.items()}
        )
    show("90% forest intervals at 20,000 rows", rows)


def trees() -> None:
    options = {
        "defaults": {},
        'pruning="refit"': {"pruning": "refit"},
        'adjust="auto"': {"adjust": "auto"},
    }
    rows = []
    for name, params in options.items():
        found = {
            design: simulations.tree_study(PAPER[design], 200, **params).mean() for design in PAPER
        }
        rows.append(
            {"Tree": name}
            | {
                design: f"{one.mse:.4f}, {one.coverage:.3f}, {one.width:.3f}"
                for design, one in found.items()
            }
        )
    show("MSE, 90% leaf coverage and width; 1,000 rows, 200 replications", rows)
    found = {pruning: simulations.root_only_share(200, pruning) for pruning in ("fixed", "refit")}
    show(
        "No heterogeneity, 200 runs",
        [
            {"pruning": name, "Root only": f"{a:.1%}", "Leaves": f"{b:.1f}"}
            for name, (a, b) in found.items()
        ],
    )
    found = {search: simulations.chosen_without_signal(1000, search) for search in ("greedy", "gi")}
    show(
        "The feature chosen without signal, 1,000 runs",
        [{"split_search": name} | one for name, one in found.items()],
    )


def assignment() -> None:
    studies = {
        "Two regions, propensity": simulations.two_regions,
        "200 customers, cluster": simulations.customers,
    }
    rows = [
        {"Design, option": name, "Given": is_given}
        | {key: f"{value:.3f}" for key, value in study(400, is_given).items()}
        for name, study in studies.items()
        for is_given in (False, True)
    ]
    for is_given in (False, True):
        coverage = simulations.customers_forest_coverage(40, is_given)
        rows.append(
            {
                "Design, option": "200 customers, cluster, recommended forest",
                "Given": is_given,
                "coverage": f"{coverage:.3f}",
            }
        )
    show("No true effect; 400 trees, 40 forests", rows)


def accuracy() -> None:
    from econml.dml import CausalForestDML
    from econml.grf import CausalForest

    fits = {
        "Paper's defaults": lambda X, y, w, s: (
            HonestSignificanceForest(random_state=s).fit(X, y, w).predict
        ),
        "recommended()": lambda X, y, w, s: (
            HonestSignificanceForest.recommended(random_state=s).fit(X, y, w).predict
        ),
        "CausalForest": lambda X, y, w, s: CausalForest(random_state=s).fit(X, w, y).predict,
        "CausalForestDML": lambda X, y, w, s: (
            CausalForestDML(discrete_treatment=True, random_state=s).fit(y, w, X=X).effect
        ),
    }
    errors = {}
    for name, design in (PAPER | OTHERS).items():
        seeds = range(FRESH_SEEDS, FRESH_SEEDS + (6 if name in PAPER else 1))
        errors[name] = [
            np.mean([design.error(fit(*design.sample(5000, s), s), s) for s in seeds])
            for fit in fits.values()
        ]
    for name, designs in (
        ("Geometric mean, designs 1 to 3", PAPER),
        ("Geometric mean, the others", OTHERS),
    ):
        errors[name] = np.exp(np.log([errors[one] for one in designs]).mean(axis=0))
    rows = [
        {"Design": name} | {model: f"{1000 * one:.2f}" for model, one in zip(fits, found)}
        for name, found in errors.items()
    ]
    show("1,000 x MSE at 5,000 rows; 6 replications of the paper's designs, 1 of the others", rows)


PARTS = {one.__name__: one for one in (intervals, trees, assignment, accuracy)}


def main() -> None:
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
