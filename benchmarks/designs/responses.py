"""Censored times, take-up and several outcomes, planted in the real tables of `planted`.

Each design's outcome and hidden column give two real surfaces: a level, and the effect's shape.
Rows are drawn with replacement where a table has too few.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from benchmarks.designs.planted import Planted, standard
from benchmarks.designs.uniform import Array

HORIZON = 365.0


def drawn_rows(
    design: Planted, n_rows: int, seed: int
) -> tuple[pd.DataFrame, Array, Array, Array, np.random.Generator]:
    """The features, the level, the shape, and the real outcome's residual."""
    X, y, expected, shape = design.surfaces()
    random = np.random.default_rng([seed, 41])
    at = random.choice(len(X), n_rows, replace=n_rows > len(X))
    level = standard(pd.Series(expected).rank().to_numpy())[at]
    residual = random.permutation(standard(y - expected)[at])
    return X.iloc[at].reset_index(drop=True), level, shape.clip(-3, 3)[at], residual, random


def censored(design: Planted, n_rows: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Weibull times. About half are censored, sooner at a high level and in control."""
    X, level, shape, _, random = drawn_rows(design, n_rows, seed)
    arm, power = random.integers(0, 2, n_rows), 0.8
    scales = 350 * np.exp(0.5 * level + np.outer([0, 1], 0.25 + 0.3 * shape))
    stay = scales[arm, np.arange(n_rows)] * random.weibull(power, n_rows)
    followed = random.exponential(450 * np.exp(0.3 * arm - 0.3 * level))
    times = (np.arange(200) + 0.5) * HORIZON / 200
    means = sum(np.exp(-((time / scales) ** power)) for time in times) * HORIZON / 200
    columns = {"y": np.minimum(stay, followed), "event": 1 * (stay <= followed)}
    return X, pd.DataFrame({"arm": arm, **columns, "truth": means[1] - means[0], "move": 1.0})


def offered(design: Planted, n_rows: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The offer moves 10% to 85%, by the level. The keen would do better in any case."""
    X, level, shape, residual, random = drawn_rows(design, n_rows, seed)
    arm, keenness = random.integers(0, 2, n_rows), random.normal(size=n_rows)
    move, truth = 0.95 * expit(1.2 * level), 0.3 + 0.4 * shape
    used = 1 * (ndtr(keenness) > 0.95 - arm * move)
    y = 0.7 * level + 0.5 * keenness + 0.7 * residual + used * truth
    return X, pd.DataFrame({"arm": arm, "y": y, "used": used, "truth": truth, "move": move})


def shopping(
    design: Planted, n_rows: int, seed: int, is_alike: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A seventh visit, and one in sixteen of those buys, as in Hillstrom's table.

    Where the effects are not alike, the treatment moves buying by another shape than visiting.
    """
    X, level, shape, _, random = drawn_rows(design, n_rows, seed)
    arm, base = random.integers(0, 2, n_rows), logit(0.11) + 0.4 * level
    visits = expit(base + np.outer([0, 1], 0.5 + 0.4 * shape))
    buys = visits / 16
    if not is_alike:
        other = standard(np.abs(level) - np.polyval(np.polyfit(shape, np.abs(level), 1), shape))
        buys[1] = buys[0] + (buys[1] - buys[0]).mean() * (1 + 0.8 * other).clip(0)
    draws, own = random.random(n_rows), (arm, np.arange(n_rows))
    leaves = expit(logit(0.04) - 0.3 * level + np.outer([0, 1], 0.3 - 0.2 * level))
    outcomes = {
        "spend": (draws < buys[own]) * random.lognormal(np.log(100) - 0.32, 0.8, n_rows),
        "visit": 1 * (draws < visits[own]),
        "left": 1 * (random.random(n_rows) < leaves[own]),
    }
    truths = {"spend": 100 * buys, "visit": visits, "left": leaves}
    effects = {f"truth_{name}": means[1] - means[0] for name, means in truths.items()}
    return X, pd.DataFrame({"arm": arm, **outcomes, **effects})
