"""Simulated campaigns with several outcomes, censored times or take-up, and their truths."""

from functools import cache

import numpy as np
import pandas as pd

from tests.helpers import ensemble

ROLES = {"features": ["x", "z", "tier", "region"], "id_col": "id"}
OUTCOMES = ["spend", "refund", "left"]
WORTH, COSTS = {"spend": 0.5, "refund": -1}, {"mail": 0.1, "call": 0.5}
HORIZON = 365


def customers(n, seed):
    random = np.random.default_rng([seed, 0])
    x, z = random.normal(size=(2, n))
    region = random.choice(list("nesw"), n, p=[0.5, 0.3, 0.19, 0.01])
    columns = {"x": x, "z": z, "tier": random.integers(0, 3, n), "region": region}
    return pd.DataFrame({"id": np.arange(n), **columns})


def rises(rows, arm):
    """The true effects, by outcome."""
    mail, call = 1.0 * (np.asarray(arm) == "mail"), 1.0 * (np.asarray(arm) == "call")
    return {
        "spend": mail * (2 + 1.5 * rows.x) + call * (4 + 2 * rows.z),
        "refund": (mail + call) * (0.2 + 0.2 * rows.tier),
        "left": mail * 0.06 * (rows.z > 0) + call * 0.03,
    }


def campaign(n=12_000, seed=0, chances=None):
    rows, random = customers(n, seed), np.random.default_rng([seed, 1])
    draws = random.random(n) if chances is None else random.random(n) ** chances(rows)
    true = rises(rows, arm := np.array(["none", "mail", "call"])[(3 * draws).astype(int)])
    return rows.assign(
        arm=arm,
        spend=20 + 2 * rows.x + true["spend"] + 4 * random.normal(size=n),
        refund=2.0 * (random.random(n) < true["refund"] / 2),
        left=1 * (random.random(n) < 0.05 + true["left"]),
    )


@cache
def campaign_model(is_coarse=False):
    """A coarse one has a fifth of the SQL."""
    rows = campaign(3000).round({"x": 0, "z": 0}) if is_coarse else campaign()
    return ensemble(control="none").fit(rows, OUTCOMES, "arm", **ROLES)


def _rate(rows, arm):
    return np.exp(0.5 * rows.z - arm * (0.3 + 0.4 * (rows.x > 0))) / 300


def days_gained(rows, estimand="time", arm=1):
    def mean(rate):
        lasting = np.exp(-rate * HORIZON)
        return (1 - lasting) / rate if estimand == "time" else lasting

    return mean(_rate(rows, arm)) - mean(_rate(rows, 0))


def retention(n=12_000, seed=0, n_arms=2):
    """Those who would leave soon are followed for less time, and so is the control."""
    rows, random = customers(n, seed), np.random.default_rng([seed, 2])
    arm = random.integers(0, n_arms, n)
    stay = random.exponential(1 / _rate(rows, arm))
    followed = random.exponential(400 * np.exp(0.5 * (arm > 0) - 0.5 * rows.z))
    return rows.assign(arm=arm, days=np.minimum(stay, followed), ended=1 * (stay <= followed))


def use_effect(rows):
    return 1 + 0.8 * rows.x


def move(rows):
    """How far the offer moves the take-up. It does not reach the lowest tier."""
    return np.array([0, 0.4, 0.7])[rows.tier]


def offers(n=12_000, seed=0, n_arms=2, always=0.1):
    """The keen take it up, and would have done better in any case."""
    rows, random = customers(n, seed), np.random.default_rng([seed, 3])
    arm, keenness = random.integers(0, n_arms, n), random.random(n)
    used = 1 * (keenness > 1 - always - (arm > 0) * move(rows) / arm.clip(1))
    y = rows.z + 2 * keenness + used * use_effect(rows) + random.normal(size=n)
    return rows.assign(arm=arm, used=used, y=y)
