"""Whether the average effect's interval holds under default settings, however the arms were drawn.

The seeds go in turn through two and three arms, with and without weights and households.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.designs.drawing import EFFECT, WAYS, Drawing
from benchmarks.harness import show, show_frame
from rattus_dist import (
    DataError,
    DoseResponseEnsemble,
    HonestSignificanceEnsemble,
    HonestSignificanceForest,
    HonestSignificanceTree,
    configure,
)

ESTIMATORS = {
    "Ensemble": HonestSignificanceEnsemble,
    "Forest": partial(HonestSignificanceForest, n_estimators=20),
    "Tree": HonestSignificanceTree,
    "Dose": DoseResponseEnsemble,
}
_VARIANTS = list(product((False, True), (False, True), ("two arms", "three arms")))


def design_of(way: str, estimator: str, seed: int) -> Drawing:
    is_weighted, has_households, arms = _VARIANTS[seed % len(_VARIANTS)]
    return Drawing(way, "dose" if estimator == "Dose" else arms, is_weighted, has_households)


def measure(way: str, estimator: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    configure(progress=False)
    design, model = design_of(way, estimator, seed), ESTIMATORS[estimator](random_state=seed)
    try:
        model.set_params(n_jobs=1).fit(design.table(seed), "y", "given", **design.roles)
    except DataError:
        return {"holds": 0.0, "refused": 1.0}
    found = model.average_curve([2.5], T0=1.5) if estimator == "Dose" else model.average_effect()
    own = found.iloc[0]
    return {
        "holds": own.lower < EFFECT < own.upper,
        "z": (own.effect - EFFECT) / own.se,
        "refused": 0.0,
    }


def is_refused(seed: int) -> bool:
    """A plain experiment with default features, and the same beside some unused columns."""
    warnings.simplefilter("ignore")
    random = np.random.default_rng(seed)
    n = int(random.choice([300, 3000, 20_000]))
    rows = pd.DataFrame(random.normal(size=(n, 6))).add_prefix("x")
    rows["region"] = random.choice(list("abcdefgh"), n)
    rows["store"] = [f"store {one}" for one in random.integers(0, n // 8, n)]
    rows["day"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(0, 200, n), "D")
    rows["arm"] = 1 * (random.random(n) < random.choice([0.5, 0.2, 0.9]))
    rows["y"] = rows.x0 + (rows.region < "d") + 0.3 * rows.arm + random.normal(size=n)
    try:
        for features in (None, ["x0", "x1"]):
            HonestSignificanceTree(1, random_state=seed).fit(rows, "y", "arm", features=features)
    except DataError:
        return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--ways", nargs="*", default=WAYS)
    parser.add_argument("--estimators", nargs="*", default=list(ESTIMATORS))
    asked = parser.parse_args()
    runs = [
        one
        for one in product(asked.ways, asked.estimators, range(asked.seeds))
        if design_of(*one).exists
    ]
    found = Parallel(-1, batch_size=8)(delayed(measure)(*one) for one in runs)
    means = (
        pd.DataFrame(found, pd.MultiIndex.from_tuples(runs), dtype=float)
        .groupby(level=[0, 1])
        .mean()
    )
    for name, title in (
        ("holds", "90% intervals that hold"),
        ("z", "Mean error in standard errors"),
    ):
        show_frame(title, means[name].unstack().loc[list(asked.ways), asked.estimators])
    n_refused = round(means.refused.sum() * asked.seeds)
    plain = sum(map(is_refused, range(asked.seeds)))
    show(
        "Refusals",
        [{f"Of those {len(runs):,} fits": n_refused, f"Of {asked.seeds} plain experiments": plain}],
    )
