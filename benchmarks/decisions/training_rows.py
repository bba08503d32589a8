"""How often a model knows its training rows, and how it is judged on them."""

import numpy as np
import pandas as pd

from benchmarks.harness import show
from rattus_dist import HonestSignificanceEnsemble, HonestSignificanceForest, metrics

N_RUNS = 40


def _campaign(seed: int, n_rows: int, rate: float, customers: int | None = None) -> pd.DataFrame:
    """The treatment does nothing. The same `customers` give the same features."""
    features = np.random.default_rng([seed if customers is None else customers, 0])
    rows = pd.DataFrame(features.normal(size=(n_rows, 4)), columns=list("abcd"))
    random = np.random.default_rng([seed, 1])
    chance = rate * (1 + 0.8 * np.tanh(rows.a))
    return rows.assign(arm=random.integers(0, 2, n_rows), y=random.random(n_rows) < chance)


def _recognised(n_rows: int, rate: float) -> dict:
    found = []
    for seed in range(N_RUNS):
        own, new = _campaign(seed, n_rows, rate), _campaign(N_RUNS + seed, n_rows, rate)
        again = _campaign(N_RUNS + seed, n_rows, rate, customers=seed)
        model = HonestSignificanceForest(4, max_depth=1, random_state=seed).fit(own, "y", "arm")
        tables = {
            "All": own,
            "And a quarter more": pd.concat([own, new[: n_rows // 4]]),
            "A half": own[: n_rows // 2],
            "A tenth": own[: n_rows // 10],
            "New rows": new,
            "Same customers": again,
            "And the same arms": again.assign(arm=own.arm),
        }
        found.append(
            {k: metrics.evaluate(model, one).training_share > 0 for k, one in tables.items()}
        )
    return {"Rows": f"{n_rows:,}", "Buy": f"{rate:.0%}", **pd.DataFrame(found).sum().to_dict()}


def _on_noise(name: str, build) -> dict:
    p_values = []
    for seed in range(N_RUNS):
        rows = _campaign(seed, 5000, 0.3)
        model = build(random_state=seed).fit(rows, "y", "arm")
        in_sample = metrics.evaluate_scores(rows.y, model.predict(rows), rows.arm)
        p_values.append(
            [one.heterogeneity_p.min() for one in (metrics.evaluate(model, rows), in_sample)]
        )
    return {
        "Model": name,
        **dict(zip(("Held out", "In sample"), (np.array(p_values) < 0.05).sum(axis=0))),
    }


def main() -> None:
    sizes = [(n_rows, rate) for n_rows in (3000, 30_000) for rate in (0.4, 0.03)]
    show(f"Of {N_RUNS} runs, those that found training rows", [_recognised(*one) for one in sizes])
    builders = {
        "Ensemble": HonestSignificanceEnsemble,
        "Forest": HonestSignificanceForest.recommended,
    }
    show(
        f"Of {N_RUNS} runs on noise, those with p < 0.05",
        [_on_noise(*one) for one in builders.items()],
    )
