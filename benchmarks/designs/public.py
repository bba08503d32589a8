"""The paper's public experiments, from the folder that RATTUS_DIST_DATA names.

Hillstrom: Kevin Hillstrom, MineThatData E-Mail Analytics and Data Mining Challenge, 2008.
Starbucks: Starbucks, through Udacity's Data Scientist Nanodegree, which says that it is simulated.
Criteo: Criteo AI Lab (Diemert et al., 2018), CC BY-NC-SA 4.0.
"""

import os
from pathlib import Path

import pandas as pd
from sklearn.model_selection import train_test_split

HILLSTROM_FEATURES = [
    "recency",
    "history",
    "history_segment",
    "mens",
    "womens",
    "zip_code",
    "newbie",
    "channel",
]
Experiment = tuple[pd.DataFrame, pd.Series, pd.Series]


def folder() -> Path | None:
    path = os.environ.get("RATTUS_DIST_DATA")
    return Path(path) if path and Path(path, "hillstrom.csv").exists() else None


def experiments(criteo: str | None = None) -> dict[str, Experiment]:
    found = {}
    if (root := folder()) is None:
        print("Skipping Hillstrom and Starbucks: RATTUS_DIST_DATA does not name their folder.")
    else:
        rows = pd.read_csv(root / "hillstrom.csv")
        any_mail = (rows["segment"] != "No E-Mail").astype(int)
        found["Hillstrom"] = rows[HILLSTROM_FEATURES], rows["visit"], any_mail
        rows = pd.concat(
            pd.read_csv(root / "starbucks" / name) for name in ("training.csv", "Test.csv")
        )
        promoted = (rows["Promotion"] == "Yes").astype(int)
        found["Starbucks"] = rows[[f"V{j}" for j in range(1, 8)]], rows["purchase"], promoted
    if criteo is not None:
        rows = pd.read_csv(criteo, engine="pyarrow")
        found["Criteo"] = rows[[f"f{j}" for j in range(12)]], rows["visit"], rows["treatment"]
    return found


def halves(experiment: Experiment, seed: int) -> tuple[Experiment, Experiment]:
    """The paper's protocol: a random 50/50 split, stratified by treatment."""
    parts = train_test_split(*experiment, test_size=0.5, stratify=experiment[2], random_state=seed)
    return (parts[0], parts[2], parts[4]), (parts[1], parts[3], parts[5])
