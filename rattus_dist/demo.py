"""A simulated campaign whose true effects are known."""

import numpy as np
import pandas as pd


def make_campaign(n_rows: int = 200_000, seed: int = 0, first_id: int = 0) -> pd.DataFrame:
    """Customers, half of them sent an e-mail at random, and whether each then bought.

    The e-mail helps recent customers, most of all in the app, and puts off those who already get
    many. `true_uplift` is the answer, so leave it out of the features.
    """
    random = np.random.default_rng(seed)
    days = random.integers(1, 366, n_rows)
    spend = np.round(random.lognormal(4.5, 0.9, n_rows), 2)
    emails = random.poisson(3.5, n_rows)
    channel = random.choice(["app", "store", "web"], n_rows, p=[0.3, 0.25, 0.45])
    age = np.where(random.random(n_rows) < 0.1, np.nan, random.integers(18, 80, n_rows))
    uplift = np.where(emails > 5, -0.05, (days <= 120) * np.where(channel == "app", 0.16, 0.08))
    is_treated = random.random(n_rows) < 0.5
    chance = 0.08 + 0.1 * spend / (spend + 150) + is_treated * uplift
    return pd.DataFrame(
        {
            "customer_id": np.arange(first_id, first_id + n_rows),
            "days_since_purchase": days,
            "spend_last_year": spend,
            "emails_last_month": emails,
            "channel": channel,
            "age": age,
            "group": np.where(is_treated, "email", "control"),
            "bought": (random.random(n_rows) < chance).astype(np.int8),
            "true_uplift": uplift,
        }
    )


FEATURES = ["days_since_purchase", "spend_last_year", "emails_last_month", "channel", "age"]
