"""The steps of `rattus-dist demo`."""

import logging
import shlex
from dataclasses import replace
from typing import Any

from rattus_dist.deciding.folder import Request, run_decide
from rattus_dist.demo import FEATURES, make_campaign
from rattus_dist.estimators.ensemble import HonestSignificanceEnsemble
from rattus_dist.evaluation.policy import Policy
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.publishing import SharedFolder
from rattus_dist.files.storage import Location
from rattus_dist.formatting import records
from rattus_dist.reporting.wording import Wording
from rattus_dist.tables.opening import read_table

log = logging.getLogger("rattus_dist")
_ROLES = {"outcome": "bought", "treatment": "group", "id_col": "customer_id"}


def run_demo(engine: str, output: str, n_rows: int, overwrite: bool) -> tuple[dict[str, Any], str]:
    policy, names = Policy(value=40, costs=0.5), ("campaign.csv", "holdout.csv")
    campaign, others = (f"{output}/{name}" for name in names)
    request = Request(campaign, _ROLES, FEATURES, policy, output, others, [], None, Wording("$"))
    request = replace(request, is_csv=True, overwrite=overwrite)
    request.folder.require_ours()
    log.info("Simulating an e-mail campaign with %s customers", f"{n_rows:,}")
    tables = make_campaign(n_rows), make_campaign(n_rows // 2, 1, n_rows)
    with SharedFolder(Location.from_url(output), names, overwrite).replacing() as draft:
        for name, table in zip(names, tables):
            (draft / name).write(table.drop(columns="true_uplift").to_csv(index=False).encode())
    command = (
        f"rattus-dist decide {shlex.quote(campaign)} --outcome bought --treatment group "
        "--control control --id-col customer_id --value 40 --cost 0.5 --currency '$' "
        f"--score {shlex.quote(others)} --keep '' --output {shlex.quote(output)}"
    )
    log.info("Running: %s\nThe first run on a machine also compiles the kernels", command)
    model = HonestSignificanceEnsemble(control="control", random_state=0)
    facts, text = run_decide(model, request, engine, ReadOptions())
    gains = policy.evaluate(model, read_table(others, engine))
    return facts | {
        "policy": records(gains.reset_index()),
        "report": facts["files"]["report"],
    }, text
