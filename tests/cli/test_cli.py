import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from benchmarks.designs.public import HILLSTROM_FEATURES
from rattus_dist import HonestSignificanceForest, configure, load, progress
from tests.helpers import (
    FEATURES,
    bits,
    cli,
    ensemble,
    expects,
    fit,
    mixed_table,
    small_forest,
    succeed,
)

ROLES = ["--outcome", "y", "--treatment", "arm", "--features", ",".join(FEATURES)]


@pytest.fixture
def data(tmp_path):
    mixed_table(arms=3).to_parquet(tmp_path / "data.parquet")
    return tmp_path / "data.parquet"


def test_train_show_score_and_evaluate(data, tmp_path, capsys):
    model, frame = tmp_path / "model", mixed_table(arms=3)
    code, trained, _ = cli(
        capsys, "train", data, *ROLES, "--model", model, "--n-estimators", 12, "--seed", 5, "--json"
    )
    expected = fit(HonestSignificanceForest.recommended(n_estimators=12, random_state=5), frame)
    assert (code, trained["n_rows"], bits(load(model))) == (0, 3000, bits(expected))
    assert cli(capsys, "show", model, "--json")[1] == trained
    assert "12 trees, fitted on 3,000 rows" in cli(capsys, "show", model)[1]

    policy = ["--value", 10, "--cost", "1=1", "--cost", "2=5", "--budget", 300]
    assert (
        cli(
            capsys,
            "score",
            data,
            "--model",
            model,
            "--output",
            tmp_path / "out.parquet",
            *policy,
            "--kind",
            "little_bags",
        )[0]
        == 0
    )
    scored = pd.read_parquet(tmp_path / "out.parquet")
    assert_array_equal(
        scored.filter(like="uplift"),
        expected.predict_frame(frame, 0.9, kind="little_bags").filter(like="uplift"),
    )
    assert 295 <= scored.action.map({0: 0, 1: 1, 2: 5}).sum() <= 300

    flags = ["--model", model, "--against", model, "--report", tmp_path / "report.html", *policy]
    found = cli(capsys, "evaluate", data, *flags, "--json")[1]
    assert (len(found["calibration"]), len(found["policy"]), found["overall"][2]["value"]) == (
        20,
        3,
        0,
    )
    assert "2 against 0\n  Average effect" in cli(capsys, "evaluate", data, "--model", model)[1]
    assert "data.parquet" in (tmp_path / "report.html").read_text()


def test_the_ensemble_is_trained_shown_and_scored(data, tmp_path, capsys):
    model, flags = tmp_path / "model", ["--model", tmp_path / "model", "--estimator", "ensemble"]
    code, out, err = cli(capsys, "train", data, *ROLES, *flags, "--seed", 1)
    assert (code, bits(load(model))) == (0, bits(fit(ensemble(), mixed_table(arms=3))))
    assert "Held-out t^2" in out and "--estimator" not in err
    assert cli(capsys, "show", model, "--json")[1]["stages"][0]["stage"] == "baseline"
    cli(capsys, "score", data, "--model", model, "--output", tmp_path / "out.csv")
    assert "uplift_2_upper" in pd.read_csv(tmp_path / "out.csv")
    assert (
        "has no parameter 'max_depth'"
        in cli(capsys, "train", data, *ROLES, *flags, "--max-depth", 3)[2]
    )
    assert (
        "not for the ensemble" in cli(capsys, "train", data, *ROLES, *flags, "--preset", "paper")[2]
    )


@pytest.mark.parametrize(
    ("flags", "kind"),
    [
        ([], "ensemble"),
        (["--propensity-trim", 0.1, "--n-jobs", 1], "ensemble"),
        (["--n-estimators", 8], "forest"),
        (["--preset", "paper"], "forest"),
    ],
)
def test_the_default_is_the_ensemble_and_a_forest_scores_without_intervals(
    data, tmp_path, capsys, flags, kind
):
    model, output = tmp_path / "model", tmp_path / "out.csv"
    assert cli(capsys, "train", data, *ROLES, "--model", model, *flags)[0] == 0
    assert cli(capsys, "score", data, "--model", model, "--output", output)[0] == 0
    has_bounds = "uplift_1_lower" in pd.read_csv(output)
    assert (load(model)._model.kind, has_bounds) == (kind, kind == "ensemble")


@expects("propensity disagrees")
def test_the_paper_preset_and_the_estimators_parameters(data, tmp_path, capsys):
    flags = [
        "--preset",
        "paper",
        "--n-estimators",
        6,
        "--max-depth",
        3,
        "--seed",
        1,
        "--use-welch",
        "true",
        "--max-candidates",
        "none",
    ]
    assert (
        cli(
            capsys,
            "train",
            data,
            *ROLES,
            "--model",
            tmp_path / "model",
            *flags,
            "--propensity",
            "0=.3,1=.3,2=.4",
        )[0]
        == 0
    )
    expected = fit(
        small_forest(use_welch=True, max_candidates=None),
        mixed_table(arms=3),
        propensity={0: 0.3, 1: 0.3, 2: 0.4},
    )
    assert bits(load(tmp_path / "model")) == bits(expected)
    assert (
        "|-- "
        in cli(capsys, "train", data, *ROLES, "--model", tmp_path / "model", "--estimator", "tree")[
            1
        ]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--outcome", "nope"], "no column 'nope'"),
        (["--control", "nope"], "no arm 'nope'"),
        (["--max-depth", "deep"], "max_depth must be"),
        (["--estimator", "tree", "--n-estimators", "3"], "no parameter 'n_estimators'"),
        (["--engine", "ray"], "'ray' is not one of"),
        (["--address", "127.0.0.1:1"], "needs the engine"),
        (["--data-version", "3"], "Only Delta tables"),
        (["--model", "."], "is a folder"),
        (["--max-dept", "3"], "No such option"),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(data, tmp_path, capsys, flags, message):
    code, out, err = cli(capsys, "train", data, *ROLES, "--model", tmp_path / "model", *flags)
    assert (code in (1, 2), out, err.count("\n")) == (True, "", 1)
    assert message in err
    assert list(tmp_path.iterdir()) == [data]


def test_long_work_shows_progress_on_standard_error(capsys, monkeypatch):
    with configure(progress=True):
        fit(small_forest(), mixed_table())
        monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
        capsys.readouterr()
        fit(small_forest(), mixed_table())
    out, err = capsys.readouterr()
    assert (out, "Profiling" in err) == ("", True)


def test_the_demo_finds_the_true_effects(tmp_path, capsys):
    from rattus_dist import make_campaign

    code, out, _ = cli(capsys, "demo", "--output", tmp_path, "--rows", 60_000)
    assert (code, out.splitlines()[-1].split()[-1]) == (0, f"{tmp_path}/report.html")
    truth = make_campaign(30_000, 1).true_uplift
    assert np.corrcoef(pd.read_csv(tmp_path / "scores.csv").uplift, truth)[0, 1] > 0.9


@pytest.mark.parametrize(
    "engine",
    [pytest.param("dask", marks=pytest.mark.dask), pytest.param("spark", marks=pytest.mark.spark)],
)
@pytest.mark.parametrize("source", ["simulated", "hillstrom"])
def test_an_embedded_cluster_trains_and_scores_a_csv_as_the_local_engine_does(
    engine, source, request, tmp_path, capsys
):
    if source == "hillstrom":
        path = request.getfixturevalue("hillstrom_path")
        roles = [
            "--outcome",
            "visit",
            "--treatment",
            "segment",
            "--control",
            "No E-Mail",
            "--features",
            ",".join(HILLSTROM_FEATURES),
        ]
    else:
        path, roles = tmp_path / "data.csv", [*ROLES, "--n-estimators", 8]
        mixed_table().to_csv(path, index=False, sep=";", decimal=",")
    assert cli(capsys, "train", path, *roles, "--model", tmp_path / "local")[0] == 0
    succeed(
        ["rattus-dist", "train", path, *roles, "--model", tmp_path / engine, "--engine", engine],
        tmp_path,
    )
    assert (tmp_path / engine).read_bytes() == (tmp_path / "local").read_bytes()
    if source == "simulated":
        scoring = [
            "score",
            path,
            "--model",
            tmp_path / engine,
            "--value",
            5,
            "--cost",
            1,
            "--budget",
            99,
            "--output",
        ]
        assert cli(capsys, *scoring, tmp_path / "local.csv")[0] == 0
        succeed(["rattus-dist", *scoring, tmp_path / "other.csv", "--engine", engine], tmp_path)
        assert sorted((tmp_path / "other.csv").read_text().splitlines()) == sorted(
            (tmp_path / "local.csv").read_text().splitlines()
        )
