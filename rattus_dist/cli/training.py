"""The commands that fit a model, and judge it on rows that they hold out."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from rattus_dist.cli import options
from rattus_dist.cli.options import emit, names_in
from rattus_dist.errors import ParameterError

if TYPE_CHECKING:
    from rattus_dist.deciding.trial import Trial
    from rattus_dist.estimators.base import HonestEstimator
    from rattus_dist.evaluation.policy import Policy
    from rattus_dist.reporting.wording import Wording

log = logging.getLogger("rattus_dist")
_OF_ENSEMBLE = (
    "categorical_features",
    "estimate_propensity",
    "propensity_trim",
    "target",
    "link",
    "horizon",
    "estimand",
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
    from rattus_dist.deciding.folder import Request, run_decide
    from rattus_dist.estimators.presets import build_estimator, kind_for
    from rattus_dist.reporting.wording import Wording

    parameters = options.take_parameters(flags) | {"control": control, "random_state": seed}
    treatment, is_dose = options.take_treatment(flags)
    model = build_estimator(kind_for("ensemble", is_dose), None, parameters)
    policy = options.take_policy(flags, seed)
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
    outcome: str | list[str],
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
    from rattus_dist.estimators.base import needs_to_fit
    from rattus_dist.estimators.presets import build_estimator, kind_for
    from rattus_dist.evaluation.policy import columns_of, require_estimator_for
    from rattus_dist.files.inputs import require_writable
    from rattus_dist.files.storage import Location
    from rattus_dist.reporting.report import source_of
    from rattus_dist.reporting.wording import Wording
    from rattus_dist.tables.opening import open_on

    parameters = options.take_parameters(flags) | {"control": control, "random_state": seed}
    treatment, is_dose = options.take_treatment(flags)
    kind = kind_for(estimator, is_dose, preset, parameters)
    model = build_estimator(kind, preset, parameters)
    policy = options.take_policy(flags, seed)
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
    needs = needs_to_fit(model, names, roles, columns_of(policy))
    facts: dict[str, Any] = {}
    text, page, wording = "", "", Wording(flags.pop("currency"), flags.pop("noun"))
    with options.reading(**flags) as (engine, how):
        table = open_on(engine, data, how, needs)[0]
        source = source_of("Data", data, how.filters)
        if holdout is None:
            model.fit(table, outcome, treatment, features=names, **columns)
        else:
            with _trial(model, table, names, roles, holdout, policy) as trial:
                facts, text, page = _judged(trial, policy, wording, source if report else None)
    _remind_of_features(names)
    model.save(model_path)
    log.info("Wrote %s", model_path)
    if report:
        Location.from_url(report).write(page.encode())
        log.info("Wrote %s", report)
    emit(as_json, describe(model) | facts, as_summary(model) + text)


@contextmanager
def _trial(
    model: "HonestEstimator",
    table: Any,
    features: list[str] | None,
    roles: dict[str, Any],
    holdout: float,
    policy: "Policy | None",
) -> Iterator["Trial"]:
    from rattus_dist.deciding.holdout import split_for
    from rattus_dist.deciding.trial import Experiment, held_out_trial
    from rattus_dist.evaluation.policy import columns_of

    experiment = Experiment.for_estimator(model, table, features, roles)
    with split_for(experiment.table, experiment.roles, holdout, columns_of(policy)) as sides:
        yield held_out_trial(model, experiment, sides, uses_all_rows=False)


def _judged(
    trial: "Trial",
    policy: "Policy | None",
    wording: "Wording",
    source: dict[str, str] | None,
) -> tuple[dict[str, Any], str, str]:
    """The facts, their text, and a page if there is a `source` to name on it."""
    from rattus_dist.deciding.pipeline import decide_by_trial
    from rattus_dist.display.summary import policy_text
    from rattus_dist.metrics import evaluate

    if policy is None and source is None:
        evaluation = evaluate(trial.estimator, trial.table)
        return {"evaluation": evaluation.to_dict()}, f"\n\nHeld out: {evaluation!r}", ""
    decided = decide_by_trial(
        trial, policy, trial.whole if policy else None, is_kept=policy is not None
    )
    facts: dict[str, Any] = {"evaluation": decided.evaluation.to_dict()}
    text = f"\n\nHeld out: {decided.evaluation!r}"
    if (gains := decided.held_out_gains) is not None:
        facts |= {"policy": gains, "decision": decided.to_dict()}
        text += (
            f"\n\nOn those rows, with their share of any budget:\n{policy_text(gains)}"
            f"\n\nFor the whole table: {decided.summary(wording)}"
        )
    return facts, text, "" if source is None else decided.page(source, wording)
