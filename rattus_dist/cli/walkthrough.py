"""The steps of `rattus-dist demo`."""

import logging
import shlex
from dataclasses import replace
from typing import Any

from rattus_dist.deciding.run import Request, run_decide
from rattus_dist.demo import FEATURES, make_campaign
from rattus_dist.estimators.ensemble import HonestSignificanceEnsemble
from rattus_dist.evaluation.targeting import Policy
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.storage import Location
from rattus_dist.formatting import records
from rattus_dist.reporting.wording import Wording
from rattus_dist.tables.opening import read_table

log = logging.getLogger("rattus_dist")
_ROLES = {"outcome": "bought", "treatment": "group", "id_col": "customer_id"}


def run_demo(engine: str, output: str, n_rows: int) -> tuple[dict[str, Any], str]:
    folder, policy = Location.of(output), Policy(value=40, costs=0.5)
    log.info("Simulating an e-mail campaign with %s customers", f"{n_rows:,}")
    tables = {"campaign": make_campaign(n_rows), "holdout": make_campaign(n_rows // 2, 1, n_rows)}
    for name, table in tables.items():
        (folder / f"{name}.csv").write(
            table.drop(columns="true_uplift").to_csv(index=False).encode()
        )
    campaign, others = (f"{output}/{name}.csv" for name in tables)
    command = (
        f"rattus-dist decide {shlex.quote(campaign)} --outcome bought --treatment group "
        "--control control --id-col customer_id --value 40 --cost 0.5 --currency '$' "
        f"--score {shlex.quote(others)} --keep '' --output {shlex.quote(output)}"
    )
    log.info("Running: %s\nThe first run on a machine also compiles the kernels", command)
    model = HonestSignificanceEnsemble(control="control", random_state=0)
    request = Request(campaign, _ROLES, FEATURES, policy, output, others, [], None, Wording("$"))
    facts, text = run_decide(model, replace(request, is_csv=True), engine, ReadOptions())
    gains = policy.evaluate(model, read_table(others, engine))
    return facts | {
        "policy": records(gains.reset_index()),
        "report": facts["files"]["report"],
    }, text
