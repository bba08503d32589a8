"""The small fits of `rattus-dist compile`, which between them call the usual kernels."""

import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from typing import Any

import numpy as np

from rattus_dist import metrics
from rattus_dist.demo import FEATURES, make_campaign
from rattus_dist.engines.threads import thread_count
from rattus_dist.estimators.ensemble import HonestSignificanceEnsemble
from rattus_dist.estimators.forest import HonestSignificanceForest
from rattus_dist.estimators.policy_tree import PolicyTree
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.evaluation.policy import Policy
from rattus_dist.kernels.packing import Sums
from rattus_dist.settings import configure

_BUILDERS: dict[str, Callable[..., Any]] = {
    "ensemble": HonestSignificanceEnsemble,
    "recommended": HonestSignificanceForest.recommended,
    "forest": HonestSignificanceForest,
    "tree": partial(HonestSignificanceTree, pruning="refit"),  # As in a report.
}
# Each process needs half a gigabyte, and more of them would only wait for the same kernels.
_MOST_PROCESSES = 4


def compile_kernels() -> None:
    n_processes = min(thread_count(-1), _MOST_PROCESSES)
    with ProcessPoolExecutor(n_processes, get_context("spawn")) as pool:
        list(pool.map(_exercise, *zip(*product([False, True], _BUILDERS))))


def _exercise(is_weighted: bool, kind: str) -> None:
    """Weights, and a 0/1 outcome, give the cells other lanes, and so need kernels of their own."""
    warnings.simplefilter("ignore")
    configure(progress=False)
    table = make_campaign(6000).astype({"spend_last_year": np.float32})
    table["weight"] = 1.0 + table.emails_last_month
    table["spent"] = table.bought * table.spend_last_year
    training, new = table[:4000], table[4000:]
    for outcome, id_col in (("bought", "customer_id"), ("spent", None)):
        model = _BUILDERS[kind](control="control", random_state=0)
        columns = {"id_col": id_col, "sample_weight": "weight" if is_weighted else None}
        model.fit(training, outcome, "group", features=FEATURES, **columns)
        interval_kind = "little_bags" if kind == "recommended" else None
        model.predict_frame(new, None if kind == "forest" else 0.9, kind=interval_kind)
        metrics.evaluate(model, new)
        Policy(40, 0.5, budget=100).assign(model, new, id_col="customer_id")
        if kind == "ensemble":
            PolicyTree(Policy(40, 0.5)).fit(model, new)
        if kind == "recommended":  # As the ensemble's last stage does.
            model.predict_oob(training, outcome, "group", **columns)
    pickle.loads(pickle.dumps(Sums(np.ones((1, 1), np.int64)))).array()  # As a cluster does.
