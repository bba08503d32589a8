"""How well `decide` decides, and whether its headline is true of its list.

Each run is added to a ledger. Seeds below 100 are for trying other constants in the rule.
"""

import argparse
import contextlib
import io
import json
import re
import tempfile
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.designs.offers import COMPLICATIONS, COST, VALUE, WORLDS, Offers
from benchmarks.harness import recorded, show
from rattus_dist import Policy, load
from rattus_dist.cli.main import run
from rattus_dist.reporting import pictures


def decided(design: Offers, holdout: bool, folder: Path) -> dict[str, Any]:
    design.table().to_parquet(folder / "rows.parquet")
    command = ["decide", str(folder / "rows.parquet"), "--output", str(folder), *design.flags()]
    command += ["--n-jobs", "1", "--json", *["--holdout", "0.2"] * holdout]
    with (
        mock.patch.object(pictures, "find_spec", lambda _: None),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        if run(command):
            raise RuntimeError(said.getvalue())
    return json.loads(printed.getvalue())["decision"]


def agrees(page: str, actions: np.ndarray) -> bool:
    """Whether the headline and its tiles give the list's own counts and cost."""
    advice, n_treated = re.findall(r'class="do">(.*?)</p>', page)[0], np.count_nonzero(actions)
    said = re.findall(r"treatment ?(\d*) to ([\d,]+)", advice)
    counts = {int(arm or 1): int(n.replace(",", "")) for arm, n in said}
    if advice.startswith("Give everyone"):
        counts = {int("".join(re.findall(r"\d", advice)) or 1): len(actions)}
    cost = float(re.findall(r"<div>Cost<b>(.*?)<", page)[0].replace(",", ""))
    return bool(
        counts == pd.Series(actions[actions > 0]).value_counts().to_dict()
        and f"Treated<b>{n_treated:,}<" in page
        and abs(cost - COST * n_treated) <= 0.5
    )


def measure(holdout: bool, **named: Any) -> dict[str, Any]:
    design = Offers(**named)
    with tempfile.TemporaryDirectory() as folder:
        decision = decided(design, holdout, Path(folder))
        rows, page = pd.read_csv(f"{folder}/scores.csv"), Path(folder, "report.html").read_text()
        model, policy = load(f"{folder}/model.rattus"), Policy(VALUE, COST, design.budget)
    own = policy.assign(model, rows[["id", *model.feature_names_in_]], id_col="id").action
    decision["measured"] = decision["gain"]["value"] + decision["luck"]
    simple = max(
        (one for one in (decision, *decision["others"]) if one["kind"] != "model"),
        key=lambda one: one.get("measured", one["gain"]["value"] or 0),
    )
    share = 1 - simple["actions"][0]["rows"] / len(rows)
    return {
        "kind": decision["kind"],
        **decision["gain"],
        "agrees": agrees(page, rows.action.to_numpy()),
        "list": design.true_gain(rows, rows.action.to_numpy()),
        "model": design.true_gain(rows, own.to_numpy()),
        "simple": share * design.true_gain(rows, np.full(len(rows), simple["arm"] or 0)),
    }


def summary(name: object, runs: pd.DataFrame) -> dict[str, Any]:
    treating, empty = runs[runs.kind != "no one"], runs[runs.world == "none"]
    with_effect = treating[treating.world != "none"]
    holds = (with_effect.lower <= with_effect.list) & (with_effect.list <= with_effect.upper)
    leads = {other: runs.list - runs[other] for other in ("model", "simple")}
    return {
        "": name,
        "Runs": len(runs),
        "Agree": runs.agrees.sum(),
        "Treat": len(treating),
        "Range holds": f"{holds.mean():.1%} of {len(holds)}" if len(holds) else "",
        "False claims": f"{(empty.lower > 0).mean():.1%}" if len(empty) else "",
        "Claimed": round(runs.value.mean()),
        "True gain": round(runs.list.mean()),
        **{f"Over {k}": f"{one.mean():+.0f} ± {one.sem():.0f}" for k, one in leads.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ledger", type=Path, default=Path("deciding-ledger.jsonl"))
    parser.add_argument("--seeds", nargs=2, type=int, default=[100, 110], metavar=("FROM", "TO"))
    parser.add_argument("--holdout", action="store_true", help="as on a large table")
    asked = parser.parse_args()
    names = ("seed", "world", "n_arms", "complication", "holdout")
    axes = range(*asked.seeds), WORLDS, (2, 6), COMPLICATIONS, [asked.holdout]
    found = recorded(asked.ledger, (dict(zip(names, one)) for one in product(*axes)), measure)
    found = found[found.holdout == asked.holdout]
    parts = [one for by in names[1:4] for one in found.groupby(by, sort=False)]
    show("Decisions", [summary("All", found), *(summary(*one) for one in parts)])
