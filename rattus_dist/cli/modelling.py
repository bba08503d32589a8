"""The commands that fit, score, judge and show one model. Each imports what it needs."""

import logging
import time
from dataclasses import replace
from typing import Any

import click

from rattus_dist.cli import options
from rattus_dist.cli.options import emit, names_in
from rattus_dist.errors import ParameterError, without_secrets
from rattus_dist.parameters import INTERVAL_KINDS

log = logging.getLogger("rattus_dist")
_model_path = click.option(
    "--model", "model_path", required=True, help="A model file, or a store for its current model."
)
_no_actions = click.option(
    "--no-actions", is_flag=True, help="Give the scores alone, though the model has a decision."
)
_seed = click.option("--seed", type=int, help="Of the draws.  [default: the decision's, or 0]")


@click.command()
@click.argument("data")
@_model_path
@click.option(
    "--output",
    required=True,
    help="A .csv, .tsv or .parquet file, or else a folder of Parquet files.",
)
@click.option("--output-format", type=click.Choice(["csv", "parquet", "folder", "delta", "table"]))
@options.overwrite
@click.option(
    "--id-col", "--id", "id_col", help="The id, which is always kept.  [default: the model's]"
)
@click.option("--keep", help="Other columns to keep, with commas between.  [default: all]")
@click.option(
    "--interval",
    type=float,
    is_flag=False,
    flag_value=0.9,
    help="The confidence of the intervals.  [default: 0.9, and none for a forest without --kind]",
)
@click.option(
    "--kind",
    type=click.Choice(INTERVAL_KINDS),
    help="Of a forest's intervals. Neither is an interval for the true effect.",
)
@click.option("--explain", is_flag=True, help="Add what each feature contributes to the uplift.")
@click.option("--no-interval", is_flag=True, help="Write no intervals.")
@_no_actions
@_seed
@options.policy_options
@options.reading_options
@options.as_json
def score(
    data: str,
    model_path: str,
    output: str,
    output_format: str | None,
    overwrite: bool,
    id_col: str | None,
    keep: str | None,
    interval: float | None,
    kind: str | None,
    no_interval: bool,
    no_actions: bool,
    explain: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write DATA with each row's uplift, and its action by the model's decision or by --value."""
    from rattus_dist.batch_scoring import open_to_score, write_scores
    from rattus_dist.estimators.loading import load
    from rattus_dist.evaluation.assigning import require_decision_inputs, saved_targeting
    from rattus_dist.evaluation.policy import targeting_for
    from rattus_dist.models.holder import model_of
    from rattus_dist.reporting.wording import Wording
    from rattus_dist.tables.opening import places_of
    from rattus_dist.tables.output import Output

    drawing, policy = options.take_drawing(flags), options.take_policy(flags)
    model = model_of(load(model_path)).with_interval_kind(kind)
    targeting = None if no_actions else targeting_for(policy, model, **drawing)
    prices = {} if targeting is None else targeting.prices.needs
    is_decided = targeting is not None and targeting == saved_targeting(model, **drawing)
    target = Output.at(output, output_format, {}, overwrite)
    if interval is None and model.has_intervals:
        interval = 0.9
    with options.reading(**flags) as (engine, how):
        target.check(engine, [model_path, *places_of(engine, data, how)])
        table, listed_id = open_to_score(model, engine, data, how, id_col, prices)
        if is_decided and id_col is None:
            require_decision_inputs(model, table)
        elif targeting is not None:
            targeting = replace(targeting, id_col=listed_id)
        n_rows, actions = write_scores(
            model,
            table,
            target,
            id_col=listed_id,
            keep=names_in(keep),
            interval=None if no_interval else interval,
            targeting=targeting,
            explain=explain,
        )
    output = without_secrets(output)
    facts, text = {"n_rows": n_rows, "output": output}, f"Scored {n_rows:,} rows into {output}"
    if actions is not None:
        facts["actions"] = actions
        title = "By the model's decision" if is_decided else "The model's own choices"
        text += f"\n\n{title}:\n{Wording().actions(actions)}"
    emit(as_json, facts, text)


@click.command()
@click.argument("data")
@_model_path
@click.option("--report", help="Also write an HTML report here.")
@click.option("--outcome", help="[default: the model's]")
@click.option("--treatment", "--dose", "treatment", help="[default: the model's]")
@click.option("--against", help="Another model, to compare on the same rows.")
@click.option(
    "--top", type=float, default=0.3, show_default=True, help="The share for uplift at k."
)
@options.column_options
@options.policy_options
@click.option(
    "--action", help="A column of your own choices of arm, to value in the policy's place."
)
@click.option(
    "--outcome-value", help="What a unit of --outcome is worth, if that is not the model's outcome."
)
@options.wording_options
@options.reading_options
@options.as_json
def evaluate(
    data: str,
    model_path: str,
    report: str | None,
    outcome: str | None,
    treatment: str | None,
    against: str | None,
    top: float,
    action: str | None,
    outcome_value: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Judge a model on the experiment in DATA. Rows that trained it get held-out predictions."""
    from rattus_dist import metrics
    from rattus_dist.display.summary import evaluated_text, policy_text
    from rattus_dist.estimators.loading import load
    from rattus_dist.evaluation.policy import Policy, columns_of, is_priced, policy_of
    from rattus_dist.files.inputs import require_writable
    from rattus_dist.files.storage import Location
    from rattus_dist.formatting import records
    from rattus_dist.models.holder import model_of
    from rattus_dist.reporting.report import report_on, source_of
    from rattus_dist.reporting.wording import Wording
    from rattus_dist.tables.opening import open_on
    from rattus_dist.tables.scoring import held_out_needs

    minimise, policy = flags["minimise"], options.take_policy(flags)
    columns = options.take_columns(flags)
    wording = Wording(flags.pop("currency"), flags.pop("noun"))
    model, other = load(model_path), load(against) if against else None
    if report:
        require_writable(report, unless=filter(None, [data, model_path, against]))
    models = [model_of(estimator) for estimator in (model, other) if estimator is not None]
    if policy is None and (action or outcome_value):
        raise ParameterError("--action and --outcome-value need --value.")
    if action and report:
        raise ParameterError("The report is of the model's own choices; pass --action without it.")
    value = None if outcome_value is None else options.amount_in(outcome_value)
    value = options.negated(value) if minimise and value is not None else value
    saved = models[0].decision
    of_lists = policy or (
        policy_of(saved) if saved and outcome in (None, models[0].roles.outcome) else None
    )
    extra = columns_of(of_lists, value) | ({action: "category"} if action else {})
    needs = held_out_needs(models, extra, outcome=outcome, treatment=treatment, **columns)[0]
    given: dict[str, Any] = {"y": outcome, "treatment": treatment} | columns
    with options.reading(**flags) as (engine, how):
        table, gains = open_on(engine, data, how, needs)[0], None
        if report:
            source = source_of("Evaluated on", data, how.filters)
            asked: dict[str, Any] = {"against": other, "k": top, "outcome_value": value} | given
            content, gains, page = report_on(
                model, table, of_lists, source, wording=wording, **asked
            )
            Location.from_url(report).write(page.encode())
            log.info("Wrote %s", report)
            evaluation = content.evaluation
        else:
            evaluation = metrics.evaluate(model, table, against=other, k=top, **given)
        facts, text = evaluation.to_dict(), evaluated_text(models[0], outcome) + repr(evaluation)
        if evaluation.is_logged:
            earned = (of_lists or Policy()).earned(model, table, outcome_value=value, **given)
            facts["earned"] = records(earned.reset_index())
            text = f"{wording.earnings(facts['earned'])}\n\n{text}"
        if policy is not None:
            if gains is None:
                gains = policy.evaluate(model, table, action=action, outcome_value=value, **given)
            facts["policy"] = records(gains.reset_index())
            text += "\n\n" + policy_text(facts["policy"])
        if of_lists is not None and report:
            facts["decision"] = content.decision.facts(arms := models[0].arms)
            advice = wording.summary(
                content.decision, arms, is_priced(of_lists), content.prices.lower_is_better
            )
            text += f"\n\nThe report's advice: {advice}"
    emit(as_json, facts, text)


@click.command()
@click.argument("path")
@options.as_json
def show(path: str, as_json: bool) -> None:
    """Describe the model at PATH, or a store's current one."""
    from rattus_dist.display.summary import as_summary, describe
    from rattus_dist.estimators.loading import load
    from rattus_dist.estimators.policy_tree import PolicyTree, rule_facts

    if isinstance(model := load(path), PolicyTree):
        emit(as_json, rule_facts(model), repr(model))
    else:
        emit(as_json, describe(model), as_summary(model))


@click.command()
@click.argument("model_path", metavar="MODEL")
@click.option("--sql", help="Where to write a query that scores a table.")
@click.option("--dialect", default="spark", show_default=True, help="Or duckdb, or postgres.")
@click.option("--table", default="customers", show_default=True, help="The table that it reads.")
@click.option("--id-col", "--id", "id_col", help="Its id, under a budget.  [default: the model's]")
@_no_actions
@_seed
@click.option("--onnx", help="Where to write it in ONNX.")
@click.option(
    "--missing-text", default="", help="What stands for missing text in ONNX.  [default: nothing]"
)
@options.as_json
def export(
    model_path: str,
    sql: str | None,
    dialect: str,
    table: str,
    id_col: str | None,
    no_actions: bool,
    seed: int | None,
    onnx: str | None,
    missing_text: str,
    as_json: bool,
) -> None:
    """Write MODEL, a store's current one or a rule, for a warehouse or a service to score."""
    from rattus_dist.estimators.loading import load
    from rattus_dist.estimators.policy_tree import PolicyTree
    from rattus_dist.files.inputs import require_writable
    from rattus_dist.files.storage import Location

    if (sql is None) == (onnx is None):
        raise ParameterError("Give one of --sql PATH and --onnx PATH.")
    require_writable(path := str(sql or onnx), unless=[model_path])
    model = load(model_path)
    if sql is not None:
        asked = (
            {}
            if isinstance(model, PolicyTree)
            else {"actions": not no_actions, "id_col": id_col, "seed": seed}
        )
        Location.from_url(path).write(f"{model.to_sql(table, dialect, **asked)}\n".encode())
        facts = {"sql": path, "dialect": dialect, "table": table}
        emit(as_json, facts, f"Wrote {path}, which reads the table {table} in {dialect}")
        return
    if isinstance(model, PolicyTree):
        raise ParameterError("A PolicyTree has no ONNX; use --sql.")
    exported = model.to_onnx(missing_text)
    Location.from_url(path).write(exported.SerializeToString())
    inputs = [tensor.name for tensor in exported.graph.input]
    emit(as_json, {"onnx": path, "inputs": inputs}, f"Wrote {path}, with {len(inputs)} inputs")


@click.command("compile")
def compile_() -> None:
    """Compile the kernels now, so that no later run on this machine or image has to."""
    from rattus_dist.cli.compiling import compile_kernels

    begun = time.monotonic()
    compile_kernels()
    click.echo(f"The kernels are compiled. That took {time.monotonic() - begun:.0f} seconds.")


@click.command()
@click.option("--output", default="demo-output", show_default=True, help="A folder for the files.")
@click.option("--rows", type=int, default=200_000, show_default=True, help="Rows to train on.")
@options.overwrite
@options.engine_options
@options.as_json
def demo(output: str, rows: int, overwrite: bool, as_json: bool, **flags: Any) -> None:
    """Simulate a campaign, and run `decide` on it."""
    from rattus_dist.cli.walkthrough import run_demo

    if rows < 1000:
        raise ParameterError(f"--rows must be at least 1000; got {rows}.")
    with options.reading(**flags) as (engine, _):
        emit(as_json, *run_demo(engine, output, rows, overwrite))
