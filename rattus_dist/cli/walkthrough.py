"""The steps of `rattus-dist demo`."""

import logging
from typing import Any

from rattus_dist.batch_scoring import open_to_score, write_scores
from rattus_dist.demo import FEATURES, make_campaign
from rattus_dist.display.summary import as_summary, describe, policy_text
from rattus_dist.estimators.ensemble import HonestSignificanceEnsemble
from rattus_dist.evaluation.targeting import Policy
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.storage import Location
from rattus_dist.formatting import records
from rattus_dist.models.holder import model_of
from rattus_dist.reporting.report import find_segments, report_on
from rattus_dist.tables.opening import read_table
from rattus_dist.tables.output import Output

log = logging.getLogger("rattus_dist")


def run_demo(engine: str, output: str, n_rows: int) -> tuple[dict[str, Any], str]:
    folder, policy = Location.of(output), Policy(value=40, costs=0.5)
    log.info("Simulating an e-mail campaign with %s customers", f"{n_rows:,}")
    tables = {"campaign": make_campaign(n_rows), "holdout": make_campaign(n_rows // 2, 1, n_rows)}
    for name, table in tables.items():
        (folder / f"{name}.csv").write(
            table.drop(columns="true_uplift").to_csv(index=False).encode()
        )
    campaign, holdout = (read_table(str(folder / f"{name}.csv"), engine) for name in tables)

    log.info("Training. The first run on a machine also compiles the kernels")
    model = HonestSignificanceEnsemble(control="control", random_state=0)
    model.fit(campaign, "bought", "group", features=FEATURES, id_col="customer_id")
    model.save(str(folder / "model.rattus"))
    segments = find_segments(model, campaign)

    log.info("Scoring and evaluating other customers")
    fitted = model_of(model)
    rows, id_col = open_to_score(fitted, engine, str(folder / "holdout.csv"), ReadOptions(), None)
    scores = Output.at(str(folder / "scores.csv"), None, {})
    write_scores(fitted, rows, scores, id_col=id_col, keep=[], interval=0.9, policy=policy)
    source = {"Data": "a simulated campaign"}
    found, page = report_on(model, holdout, policy, source, segments=segments)
    evaluation, gains = found.evaluation, found.gains
    (folder / "report.html").write(page.encode())

    facts: dict[str, Any] = {
        "model": describe(model),
        "evaluation": evaluation.to_dict(),
        "policy": records(gains.reset_index()),
        "report": f"{output}/report.html",
    }
    sections = [
        as_summary(model),
        f"Segments, from one small tree. {segments.to_text(ci_level=0.9)}",
        f"On other customers: {evaluation!r}",
        f"If a purchase is worth {policy.value} and an e-mail costs {policy.costs}:\n"
        f"{policy_text(facts['policy'])}",
        f"Whom to treat: {output}/scores.csv\nThe report:    {facts['report']}",
    ]
    return facts, "\n\n".join(sections)
