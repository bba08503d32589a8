"""The command that fits a model, and judges it on rows that it holds out."""

import logging
import os
from typing import TYPE_CHECKING, Any

import click

from rattus_dist.cli import options
from rattus_dist.cli.options import emit, names_in
from rattus_dist.errors import ParameterError

if TYPE_CHECKING:
    from rattus_dist.estimators.base import HonestEstimator
    from rattus_dist.evaluation.targeting import Policy
    from rattus_dist.retraining.holdout import Sides

log = logging.getLogger("rattus_dist")
_ROWS_FOR_ENSEMBLE = 20_000


@click.command()
@click.argument("data")
@click.option("--outcome", required=True, help="The column to move.")
@click.option("--treatment", required=True, help="The column with each row's arm.")
@click.option("--control", help="The control arm, unless it is 0 or false.")
@click.option("--features", help="Columns to split on, with commas between.  [default: all others]")
@click.option("--model", "model_path", required=True, help="Where to write the model.")
@click.option(
    "--estimator",
    type=click.Choice(["ensemble", "forest", "tree"]),
    default="forest",
    show_default=True,
    help="The ensemble is the most accurate, and a tree can be read as rules.",
)
@click.option(
    "--preset",
    type=click.Choice(["recommended", "paper"]),
    default="recommended",
    show_default=True,
)
@click.option("--seed", type=int, default=0, show_default=True)
@options.column_options
@click.option("--baseline", help="A prediction of the control outcome, to subtract.")
@click.option(
    "--holdout", type=float, help="Keep this share of the rows back, and judge the model on it."
)
@click.option("--report", help="Write an HTML report on the held-out rows here.")
@options.policy_options
@options.reading_options
@options.as_json
@options.parameter_options
def train(
    data: str,
    outcome: str,
    treatment: str,
    control: str | None,
    features: str | None,
    model_path: str,
    estimator: str,
    preset: str,
    seed: int,
    baseline: str | None,
    holdout: float | None,
    report: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Fit a model to DATA: Parquet, Delta or CSV, at a path or a URL."""
    from rattus_dist.display.summary import as_summary, describe
    from rattus_dist.estimators.presets import build_estimator
    from rattus_dist.evaluation.targeting import columns_of
    from rattus_dist.files.source import Needs
    from rattus_dist.files.storage import Location, require_writable
    from rattus_dist.retraining.holdout import split_for
    from rattus_dist.tables.opening import open_on

    parameters = options.take_parameters(flags) | {"control": control, "random_state": seed}
    model = build_estimator(estimator, preset, parameters)
    policy = options.policy_from(flags.pop("value"), flags.pop("costs"), flags.pop("budget"))
    if holdout is None and (report or policy):
        raise ParameterError("--report and --value need rows to judge on; add --holdout 0.2.")
    if holdout is not None and not 0 < holdout < 1:
        raise ParameterError(f"--holdout must lie between 0 and 1; got {holdout}.")
    require_writable(model_path, unless=[data])
    if report:
        require_writable(report, unless=[data, model_path])
    columns, names = options.take_columns(flags) | {"baseline": baseline}, names_in(features)
    roles = {"outcome": outcome, "treatment": treatment} | columns
    categorical = parameters.get("categorical_features")
    needs = Needs.to_fit(names, categorical, prices=columns_of(policy), **roles)
    facts: dict[str, Any] = {}
    text = page = ""
    with options.reading(**flags) as (engine, how):
        table = open_on(engine, data, how, needs)[0]
        if holdout is None:
            model.fit(table, outcome, treatment, features=names, **columns)
        else:
            with split_for(model, table, names, roles, holdout) as sides:
                model.fit(sides.training, outcome, treatment, features=names, **columns)
                facts, text, page = _judge(model, sides, policy, data, bool(report))
    if names is None:
        log.info(
            "Every other column is a feature; make sure that none was measured after the treatment."
        )
    if estimator == "forest" and preset != "paper" and model.n_samples_ >= _ROWS_FOR_ENSEMBLE:
        log.info("With this many rows, --estimator ensemble is usually far more accurate.")
    model.save(model_path)
    log.info("Wrote %s", model_path)
    if report:
        Location.of(report).write(page.encode())
        log.info("Wrote %s", report)
    emit(as_json, describe(model) | facts, as_summary(model) + text)


def _judge(
    model: "HonestEstimator", sides: "Sides", policy: "Policy | None", path: str, reports: bool
) -> tuple[dict[str, Any], str, str]:
    """The facts, their text, and any page. The budget is for the whole table."""
    from rattus_dist.display.summary import policy_text
    from rattus_dist.formatting import records
    from rattus_dist.metrics import evaluate
    from rattus_dist.reporting.report import report_on

    if not (reports or policy):
        evaluation = evaluate(model, sides.held)
        return {"evaluation": evaluation.to_dict()}, f"\n\nHeld out: {evaluation!r}", ""
    source = {
        "Data": os.path.basename(path.rstrip("/")),
        "Held out": f"{sides.held.profile.n_rows:,} rows",
    }
    n_rows, segments = sides.whole.n_rows + sides.whole.n_trimmed, sides.segments(model)
    found, page = report_on(model, sides.held, policy, source, audience=n_rows, segments=segments)
    facts: dict[str, Any] = {"evaluation": found.evaluation.to_dict()}
    text = f"\n\nHeld out: {found.evaluation!r}"
    if policy is not None:
        facts["policy"] = records(found.gains.reset_index())
        text += (
            f"\n\nOn those rows, with their share of any budget:\n{policy_text(facts['policy'])}"
        )
    return facts, text, page
