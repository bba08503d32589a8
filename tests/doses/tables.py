"""A campaign of doses from 0 to about 30, whose curves are known."""

import numpy as np
import pandas as pd
from scipy.special import expit

from rattus_dist import DoseResponseEnsemble

FEATURES = ["x", "z", "colour", "store"]
SHAPES = {
    "straight": lambda at: at,
    "saturating": lambda at: 1 - np.exp(-4 * at),
    "peaked": lambda at: 4 * at * (1 - at),
    "flat": lambda at: 0 * at,
}


def response(rows, doses, shape="saturating"):
    """(rows, any), for doses of the shape (any,) or (rows, any)."""
    height = (1 + 0.8 * np.tanh(rows.x) + 0.5 * (rows.colour == "red")).to_numpy()[:, None]
    base = (rows.z + rows.x / 2).to_numpy()[:, None]
    return base + height * SHAPES[shape](np.asarray(doses) / 30)


def curves(rows, doses, shape="saturating", least=0):
    return response(rows, doses, shape) - response(rows, [least], shape)


def chosen_range(rows):
    """Within which the rule of a "chosen" table draws each dose."""
    return 15 * expit(3 * rows.z.to_numpy())[:, None] + [0, 15]


def dose_table(n=6000, seed=0, doses="even", shape="saturating", n_stores=5):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(n) + seed * 10**6, "household": np.arange(n) // 4})
    rows[["x", "z"]] = random.normal(size=(n, 2))
    rows["colour"] = random.choice(["red", "green", "blue"], n)
    rows["store"] = [f"s{k}" for k in random.integers(0, n_stores, n)]
    rows["weight"], rows["basket"] = random.uniform(0.5, 3, (2, n))
    rows["dose"] = {
        "even": 30 * random.random(n),
        "levels": random.choice([0, 5, 10, 20, 30], n),
        "mass at 0": 30 * random.random(n) * (random.random(n) > 0.3),
        "chosen": random.uniform(*chosen_range(rows).T),
    }[doses]
    return rows.assign(y=response(rows, rows[["dose"]], shape)[:, 0] + random.normal(size=n))


def fitted(rows, chosen=False, monotone=None, **columns):
    model = DoseResponseEnsemble(chosen, monotone, random_state=1)
    return model.fit(rows, "y", "dose", **({"features": FEATURES} | columns))
