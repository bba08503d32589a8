"""The manual's examples run as written. Blocks marked `sh` or `python` are run, page by page."""

import inspect
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rattus_dist
from benchmarks.designs import public
from rattus_dist import load, metrics, mlflow, plots
from rattus_dist.estimators.loading import KINDS
from rattus_dist.retraining import config
from tests.helpers import succeed
from tests.spark_support import ROOT, spark_submit

PAGES = {
    path.name: path.read_text()
    for path in [Path(ROOT, "README.md"), *sorted(Path(ROOT, "docs").glob("*.md"))]
}
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.M | re.S)


def mailing(n=20_000):
    """Hillstrom's table, or else one with its columns."""
    if public.folder() is not None:
        return pd.read_csv(public.folder() / "hillstrom.csv")
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(0, 2, (n, 3)), columns=["mens", "womens", "newbie"])
    rows["recency"], rows["history"] = random.integers(1, 13, n), random.gamma(1, 240, n).round(2)
    rows["zip_code"], rows["channel"] = random.choice(["Rural", "Urban"], n), "Web"
    rows["segment"] = random.choice(["No E-Mail", "Mens E-Mail", "Womens E-Mail"], n)
    effect = np.where(rows.segment == "Womens E-Mail", rows.womens, rows.segment != "No E-Mail")
    rows["visit"] = 1 * (random.random(n) < 0.15 - 0.007 * rows.recency + 0.08 * effect)
    return rows.assign(spend=rows.visit * (random.random(n) < 0.06) * random.gamma(2, 60, n))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            name,
            marks=pytest.mark.spark
            if "pyspark" in "".join(code for _, code in BLOCK.findall(text))
            else (),
        )
        for name, text in PAGES.items()
        if BLOCK.search(text)
    ],
)
def test_a_pages_examples_run(page, tmp_path):
    shutil.copytree(Path(ROOT, "jobs"), tmp_path / "jobs")
    mailing().to_csv(tmp_path / "hillstrom.csv", index=False)
    steps = (
        code if kind == "python" else f"subprocess.run(['bash', '-ec', {code!r}], check=True)\n"
        for kind, code in BLOCK.findall(PAGES[page])
    )
    (tmp_path / "page.py").write_text("import subprocess\n" + "".join(steps))
    succeed([sys.executable, "page.py"], tmp_path)


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = Path(ROOT, "" if name == "README.md" else "docs")
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            assert (folder / target).exists(), f"{name}: {target}"
            headings = re.findall(r"^#+ (.*)", PAGES.get(Path(target).name or name, ""), re.M)
            anchors = {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}
            assert not anchor or anchor in anchors, f"{name}: {anchor}"


def test_the_reference_names_everything_public():
    estimators = KINDS.values()
    names = {*rattus_dist.__all__, *metrics.__all__, *plots.__all__, *mlflow.__all__}
    for estimator in estimators:
        own = (vars(one) for one in estimator.__mro__ if one.__module__.startswith("rattus_dist"))
        names |= {*inspect.signature(estimator).parameters, *(name for one in own for name in one)}
    names = {name for name in names if not name.startswith(("_", "set_"))}
    assert not {name for name in names if not re.search(rf"\b{name}\b", PAGES["reference.md"])}
    keys = {
        name
        for section in (*config.Section.__subclasses__(), config.Data, config.Score)
        for name in section.__struct_fields__
    }
    assert not {key for key in keys if not re.search(rf"[`\[.]{key}[`\]]", PAGES["retraining.md"])}


@pytest.mark.dask
def test_the_dask_notebook_runs(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(Path(ROOT, "examples", "dask.ipynb"), 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=400)
    outputs = nbformat.writes(notebook)
    assert all(
        expected in outputs for expected in ("Honest significance forest", "image/png", "4000")
    )
    assert "large graph" not in outputs


@pytest.mark.spark
def test_the_spark_script_runs(tmp_path):
    assert "Qini by depth" in spark_submit(tmp_path, f"{ROOT}/examples/spark_pipeline.py", tmp_path)
    assert load(tmp_path / "model.rattus").max_depth == 3
