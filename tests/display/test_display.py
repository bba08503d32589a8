"""Text, pictures and the report. Users' text must stay text in each."""

import re
import shutil
from html import unescape

import pytest

from rattus_dist import HonestSignificanceTree, Policy, make_campaign, metrics, plots, write_report
from rattus_dist.demo import FEATURES
from rattus_dist.formatting import significant
from rattus_dist.reporting import pictures
from tests.helpers import fit, mixed_table, small_forest

HOSTILE = '<script>alert("x")</script> $\\frac$ &amp; \\N'


@pytest.fixture(scope="module")
def hostile():
    frame = mixed_table(arms=3).rename(columns={"x": HOSTILE}).replace({"colour": {"red": HOSTILE}})
    frame["arm"] = frame.arm.map({0: "none", 1: "_mail", 2: HOSTILE})
    return fit(
        HonestSignificanceTree(2, control="none", random_state=0),
        frame,
        features=[HOSTILE, "colour"],
    ), frame


@pytest.fixture(scope="module")
def campaign_tree():
    tree = HonestSignificanceTree(
        pruning="refit", max_candidates=None, control="control", random_state=0
    )
    return tree.fit(make_campaign(), "bought", "group", features=FEATURES)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.012345, "0.0123"), (-12345.6, "-12,346"), (0, "0"), (1e-9, "1e-09"), (float("nan"), "n/a")],
)
def test_numbers_keep_three_digits(value, text):
    assert significant(value) == text


def test_text_has_a_line_per_node_and_descriptions_merge_bounds(campaign_tree):
    text, leaves = campaign_tree.to_text(), campaign_tree.leaf_table()
    assert text.count("|-- ") == 2 * len(leaves) - 2
    assert all(significant(effect, signed=True) in text for effect in leaves.effect)
    frame = mixed_table().assign(y=lambda rows: 5.0 * rows.arm * rows["count"].between(2, 3))
    found = fit(HonestSignificanceTree(random_state=0), frame, features=["count"]).leaf_table()
    assert found.description.tolist() == ["count <= 1.5", "1.5 < count <= 3.5", "count > 3.5"]


def test_graphviz_shows_text_as_it_is(hostile):
    graph = hostile[0].to_graphviz()
    assert graph.source.count("->") == 2 * len(hostile[0].leaf_table()) - 2
    if not shutil.which("dot"):
        pytest.skip("Graphviz's dot is not installed")
    drawn = graph.pipe("svg", encoding="utf-8")
    assert "<script" not in drawn
    assert any(unescape(text).startswith(HOSTILE) for text in re.findall(">([^<]+)</text>", drawn))


def test_every_plot_draws_its_data(hostile):
    tree, frame = hostile
    evaluation = metrics.evaluate(tree, frame.assign(y=frame.y + 1e-6))
    drawn = {
        "qini": plots.plot_qini(evaluation),
        "gain": plots.plot_gain(evaluation),
        "calibration": plots.plot_calibration(evaluation),
        "leaves": plots.plot_leaf_effects(tree),
        "importances": plots.plot_importances(tree),
    }
    for ax in drawn.values():
        ax.figure.canvas.draw()
    first = evaluation.curves[evaluation.curves.arm == tree.arms_[1]]
    assert drawn["qini"].lines[0].get_ydata().tolist() == first.qini.tolist()
    assert len(drawn["qini"].get_legend().get_texts()) == 3
    assert len(drawn["leaves"].get_yticks()) == len(tree.leaf_table())
    assert sum(bar.get_width() for bar in drawn["importances"].patches) == pytest.approx(100)


def test_the_notebook_view_and_the_report_escape_text(hostile, tmp_path):
    tree, frame = hostile
    write_report(
        tree,
        frame.assign(y=frame.y + 1e-6),
        tmp_path / "report.html",
        source=HOSTILE,
        policy=Policy(1, {"_mail": 1, HOSTILE: 2}),
    )
    for page in (
        tree._repr_html_(),
        tree._repr_mimebundle_()["text/html"],
        (tmp_path / "report.html").read_text(),
    ):
        assert "<script" not in page
        assert HOSTILE in unescape(page)


def test_the_report_is_whole_and_self_contained(campaign_tree, tmp_path):
    found = write_report(
        campaign_tree, make_campaign(50_000, 1), tmp_path / "report.html", policy=Policy(40, 0.5)
    )
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(?!#)(.{10})', page) == ["data:image"] * 3
    assert (
        f"<b>{significant(100 * found.summary.value['email', 'average_effect'], 2)} points</b>"
        in page
    )
    assert "can tell who responds: in the 30%" in page
    assert re.search(r"Harmed:</span> where [^<]*emails_last_month &gt; 5.5", page)
    assert all(rule in unescape(page) for rule in campaign_tree.leaf_table().rule)
    assert "no more than chance" in page


def test_the_report_opens_with_the_best_choice_and_names_a_numbered_arm(tmp_path):
    def advice(policy, **change):
        write_report(model, mixed_table(seed=1).assign(**change), tmp_path / "page", policy=policy)
        return re.search(r'class="do">\s*(.*?)\s*</p>', (tmp_path / "page").read_text(), re.S)[1]

    model = fit(small_forest(), mixed_table())
    assert (
        advice(Policy(1, 0.5, 100)) == "Give the treatment to 200 customers, as the model chooses."
    )
    assert advice(Policy(1, 50)) == "Treat no one."
    assert (
        advice(Policy(1, 0.5), y=lambda rows: 3 * rows.arm + rows.x)
        == "Give everyone the treatment."
    )


def test_the_report_says_when_nothing_is_found_and_works_without_matplotlib(tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "find_spec", lambda _: None)
    noise = mixed_table(seed=1).assign(y=mixed_table(seed=2).y)
    write_report(fit(small_forest(), mixed_table()), noise, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "do not show that the model can tell" in page
    assert "No division into segments" in page
    assert "<img" not in page
