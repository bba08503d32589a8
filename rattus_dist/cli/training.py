"""The commands that fit a model, and judge it on rows that they hold out."""

import logging
from typing import TYPE_CHECKING, Any

import click

from rattus_dist.cli import options
from rattus_dist.cli.options import emit, names_in
from rattus_dist.errors import ParameterError

if TYPE_CHECKING:
    from rattus_dist.estimators.base import HonestEstimator
    from rattus_dist.evaluation.targeting import Policy
    from rattus_dist.reporting.wording import Wording
    from rattus_dist.retraining.holdout import Sides

log = logging.getLogger("rattus_dist")
_OF_ENSEMBLE = (
    "categorical_features",
    "estimate_propensity",
    "propensity_trim",
    "target",
    "link",
    "monotone",
    "n_jobs",
)
_SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)


@click.command()
@options.experiment_options
@click.option("--output", required=True, help="A folder for the model, the report and the list.")
@options.overwrite
@click.option("--score", help="Other customers to write the list for.  [default: DATA's]")
@click.option("--keep", help="Columns to list beside the id, with commas between.  [default: all]")
@click.option(
    "--holdout", type=_SHARE, help="Judge on this share.  [default: all, or 0.2 if large]"
)
@options.policy_options
@options.wording_options
@options.reading_options
@options.as_json
@options.parameter_options(_OF_ENSEMBLE)
def decide(
    data: str,
    control: str | None,
    features: str | None,
    seed: int,
    output: str,
    overwrite: bool,
    score: str | None,
    keep: str | None,
    holdout: float | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """From the experiment in DATA, decide whom to treat, and write the report and the list."""
    from rattus_dist.deciding.run import Request, run_decide
    from rattus_dist.estimators.presets import build_estimator, kind_for
    from rattus_dist.reporting.wording import Wording

    parameters = options.take_parameters(flags) | {"control": control, "random_state": seed}
    treatment, is_dose = options.take_treatment(flags)
    model = build_estimator(kind_for("ensemble", is_dose), None, parameters)
    policy = options.take_policy(flags)
    roles = {role: flags.pop(role) for role in ("outcome", "baseline")} | {"treatment": treatment}
    roles |= options.take_columns(flags)
    wording, names = Wording(flags.pop("currency"), flags.pop("noun")), names_in(features)
    request = Request(
        data, roles, names, policy, output, score, names_in(keep), holdout, wording, overwrite
    )
    with options.reading(**flags) as (engine, how):
        facts, text = run_decide(model, request, engine, how)
    _remind_of_features(names)
    emit(as_json, facts, text)


def _remind_of_features(names: list[str] | None) -> None:
    if names is None:
        log.info(
            "Every other column is a feature; make sure that none was measured after the treatment."
        )


@click.command()
@options.experiment_options
@click.option("--model", "model_path", required=True, help="Where to write the model.")
@click.option(
    "--estimator",
    type=click.Choice(["ensemble", "forest", "tree"]),
    help="The ensemble is the most accurate, and a tree can be read as rules.  [default: ensemble, "
    "or forest if a preset or a parameter of trees is given]",
)
@click.option(
    "--preset",
    type=click.Choice(["recommended", "paper"]),
    help="For a forest or a tree.  [default: recommended]",
)
@click.option(
    "--holdout", type=float, help="Keep this share of the rows back, and judge the model on it."
)
@click.option("--report", help="Write an HTML report on the held-out rows here.")
@options.policy_options
@options.wording_options
@options.reading_options
@options.as_json
@options.parameter_options()
def train(
    data: str,
    outcome: str,
    control: str | None,
    features: str | None,
    model_path: str,
    estimator: str | None,
    preset: str | None,
    seed: int,
    baseline: str | None,
    holdout: float | None,
    report: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Fit a model to DATA: Parquet, Delta or CSV, at a path or a URL."""
    from rattus_dist.display.summary import as_summary, describe
    from rattus_dist.estimators.presets import build_estimator, kind_for
    from rattus_dist.evaluation.targeting import columns_of, require_estimator_for
    from rattus_dist.files.inputs import require_writable
    from rattus_dist.files.source import Needs
    from rattus_dist.files.storage import Location
    from rattus_dist.reporting.report import source_of
    from rattus_dist.reporting.wording import Wording
    from rattus_dist.retraining.holdout import bound, split_for
    from rattus_dist.tables.opening import open_on

    parameters = options.take_parameters(flags) | {"control": control, "random_state": seed}
    treatment, is_dose = options.take_treatment(flags)
    kind = kind_for(estimator, is_dose, preset, parameters)
    model = build_estimator(kind, preset, parameters)
    policy = options.take_policy(flags)
    require_estimator_for(policy, kind)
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
    needs = Needs.to_fit(names, categorical, is_dose, prices=columns_of(policy), **roles)
    facts: dict[str, Any] = {}
    text, page, wording = "", "", Wording(flags.pop("currency"), flags.pop("noun"))
    with options.reading(**flags) as (engine, how):
        table = open_on(engine, data, how, needs)[0]
        source = source_of("Data", data, how.filters)
        if holdout is None:
            model.fit(table, outcome, treatment, features=names, **columns)
        else:
            with split_for(
                *bound(model, table, names, roles), holdout, columns_of(policy)
            ) as sides:
                model.fit(sides.training, outcome, treatment, features=names, **columns)
                facts, text, page = _judge(model, sides, policy, source, wording, bool(report))
    _remind_of_features(names)
    model.save(model_path)
    log.info("Wrote %s", model_path)
    if report:
        Location.from_url(report).write(page.encode())
        log.info("Wrote %s", report)
    emit(as_json, describe(model) | facts, as_summary(model) + text)


def _judge(
    model: "HonestEstimator",
    sides: "Sides",
    policy: "Policy | None",
    source: dict[str, str],
    wording: "Wording",
    reports: bool,
) -> tuple[dict[str, Any], str, str]:
    """The facts, their text, and any page. The budget is for the whole table."""
    from rattus_dist.display.summary import policy_text
    from rattus_dist.formatting import records
    from rattus_dist.metrics import evaluate
    from rattus_dist.models.holder import model_of
    from rattus_dist.reporting.report import report_on

    if not (reports or policy):
        evaluation = evaluate(model, sides.held)
        return {"evaluation": evaluation.to_dict()}, f"\n\nHeld out: {evaluation!r}", ""
    source = source | {"Held out": f"{sides.held.profile.n_rows:,}"}
    segments, arms = sides.segments(model), model_of(model).arms
    found, gains, page = report_on(
        model, sides.held, policy, source, scale=sides.scale, segments=segments, wording=wording
    )
    facts: dict[str, Any] = {"evaluation": found.evaluation.to_dict()}
    text = f"\n\nHeld out: {found.evaluation!r}"
    if gains is not None:
        facts |= {"policy": records(gains.reset_index()), "decision": found.decision.facts(arms)}
        text += (
            f"\n\nOn those rows, with their share of any budget:\n{policy_text(facts['policy'])}"
            f"\n\nFor the whole table: {wording.summary(found.decision, arms, True)}"
        )
    return facts, text, page
