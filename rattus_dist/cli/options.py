"""Options that several commands share."""

import ast
import csv
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from rattus_dist.errors import ParameterError
from rattus_dist.parameters import PARAMETERS
from rattus_dist.settings import configure

if TYPE_CHECKING:
    from rattus_dist.evaluation.policy import Policy
    from rattus_dist.files.opening import ReadOptions
    from rattus_dist.models.saved_decision import Limit

log = logging.getLogger("rattus_dist")
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_NOT_FLAGS = ("control", "random_state")

_BARE: dict[str, dict[str, Any]] = {"estimate_propensity": {"is_flag": False, "flag_value": "true"}}


def together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def names_in(text: str | None) -> list[str] | None:
    if text is None:
        return None
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(
            text.capitalize() if text.lower() in ("none", "true", "false") else text
        )
    except (ValueError, SyntaxError):
        return text


def _one_or_several(context: Any, option: Any, names: Sequence[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else list(names)


as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

overwrite = click.option(
    "--overwrite",
    is_flag=True,
    help="Replace what the output holds, though rattus_dist cannot prove that it wrote that.",
)

engine_options = together(
    click.option(
        "--engine",
        type=click.Choice(["local", "dask", "spark"]),
        help="Where to compute.  [default: local]",
    ),
    click.option(
        "--address",
        help="Of a Dask scheduler, Spark master or Connect server.  [default: start one here]",
    ),
    click.option(
        "--cores", type=int, help="Plan for so many, on a cluster that has yet to scale up."
    ),
    click.option(
        "--staging-dir", help="Keep the binned table here, not in Spark's cache or local memory."
    ),
    click.option(
        "--worker-bytes", type=int, help="The most memory for a Python worker: 800000000 or more."
    ),
)

reading_options = together(
    engine_options,
    click.option(
        "--format",
        help="parquet, delta, csv or iceberg; on Spark also table. By default the files say.",
    ),
    click.option(
        "--filter",
        "filters",
        multiple=True,
        help='Keep rows such as "day >= 2026-01-01" or "day >= today - 30". May be repeated.',
    ),
    click.option(
        "--data-version",
        "version",
        type=int,
        help="A Delta table's version, or an Iceberg snapshot's id.",
    ),
    click.option("--encoding", help="Of a CSV file that is not Unicode, such as cp1252."),
    click.option("--delimiter", help="Of a CSV file, if it is not found."),
    click.option("--decimal", help="The decimal mark of a CSV file, if it is ambiguous."),
)

column_options = together(
    click.option(
        "--id-col",
        "--id",
        "id_col",
        help="An id per row. It saves a shuffle, and breaks a budget's ties.",
    ),
    click.option("--cluster", help="The customer or household, where it has several rows."),
    click.option(
        "--strata",
        help="Columns, such as the wave, within whose values the arms were drawn at random. "
        "With commas between, or '' for none.",
    ),
    click.option("--event", help="If the outcome is a censored time: 1 where it ended, else 0."),
    click.option("--sample-weight", help="A weight per row."),
    click.option(
        "--propensity",
        help="The probability of treatment; for more arms, ARM=COLUMN,ARM=COLUMN,...",
    ),
)

policy_options = together(
    click.option(
        "--value",
        multiple=True,
        help="What one unit of the outcome is worth: a number or a column, or ARM=VALUE for each "
        "arm and control. Turns on targeting.",
    ),
    click.option(
        "--cost",
        "costs",
        multiple=True,
        help="Of treating a row, or of one unit of a dose: a number or a column. Or ARM=COST for "
        "each arm, or DOSE=COST for some doses.",
    ),
    click.option(
        "--worth",
        multiple=True,
        help="In the place of --value: OUTCOME=WORTH, for each outcome that counts.",
    ),
    click.option(
        "--limit",
        "limits",
        multiple=True,
        help="Such as 400,outcome=left or 1000,arm=call,by=region. GROUP=MOST,... may take the "
        "place of the number. May be repeated.",
    ),
    click.option("--budget", type=float, help="The most to spend on these rows."),
    click.option(
        "--explore",
        type=float,
        help="The share of the actions to draw otherwise, so that the list is the next experiment.",
    ),
    click.option("--control-group", type=float, help="The share of the ids that is never treated."),
    click.option(
        "--minimise",
        "--minimize",
        "minimise",
        is_flag=True,
        help="Less of the outcome is better, as with churn. --value is then of one less.",
    ),
)

wording_options = together(
    click.option("--currency", default="", help="For the report, such as $ or EUR."),
    click.option(
        "--noun", default="customers", show_default=True, help="What the report calls the rows."
    ),
)

experiment_options = together(
    click.argument("data"),
    click.option(
        "--outcome",
        required=True,
        multiple=True,
        callback=_one_or_several,
        help="The column to move. May be repeated.",
    ),
    click.option("--treatment", help="The column with each row's arm."),
    click.option("--dose", help="In its place, a column with an amount, such as a discount."),
    click.option("--control", help="The control arm, unless it is 0 or false."),
    click.option("--features", help="Columns to use, with commas between.  [default: all others]"),
    click.option("--seed", type=int, default=0, show_default=True),
    column_options,
    click.option("--received", help="Who took up the offer, or how much. The effect is of that."),
    click.option("--baseline", help="A prediction of the control outcome, to subtract."),
)


def parameter_options(names: Iterable[str] = PARAMETERS) -> Decorator:
    return together(
        *(
            click.option(
                f"--{name.replace('_', '-').lower()}",
                name,
                metavar="VALUE",
                help=PARAMETERS[name][1],
                **_BARE.get(name, {}),
            )
            for name in names
            if name not in _NOT_FLAGS
        )
    )


def take_parameters(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: flags.pop(name, None) for name in PARAMETERS if name not in _NOT_FLAGS}
    return {
        name: names_in(text) if name == "categorical_features" else _literal(text)
        for name, text in given.items()
        if text is not None
    }


def take_treatment(flags: dict[str, Any]) -> tuple[str, bool]:
    """Its column, and whether that is a dose."""
    treatment, dose = flags.pop("treatment"), flags.pop("dose")
    if (treatment is None) == (dose is None):
        raise click.UsageError("Give one of --treatment and --dose.")
    return (treatment, False) if dose is None else (dose, True)


def take_columns(flags: dict[str, Any]) -> dict[str, Any]:
    """The roles that were given."""
    columns = {
        role: flags.pop(role, None)
        for role in ("id_col", "cluster", "sample_weight", "propensity", "event", "received")
    }
    columns["strata"] = names_in(flags.pop("strata"))
    if parts := names_in(columns["propensity"]):
        pairs = [part.rpartition("=") for part in parts]
        values = [
            _literal(text) if isinstance(_literal(text), float) else text for _, _, text in pairs
        ]
        is_by_arm = all(arm for arm, _, _ in pairs)
        columns["propensity"] = (
            dict(zip((arm for arm, _, _ in pairs), values)) if is_by_arm else values
        )
    given = {role: value for role, value in columns.items() if value is not None}
    return given | {"event": None} if columns["event"] == "" else given


def amount_in(text: str) -> float | str:
    """A number, or else a column's name."""
    try:
        return float(text)
    except ValueError:
        return text


def _by_arm(flag: str, texts: Sequence[str]) -> Any:
    """A lone value may be a column with = in its name, since values by arm are never one."""
    if flag == "--value" and len(texts) == 1:
        return amount_in(texts[0])
    by_arm = {arm: amount_in(amount) for arm, _, amount in (text.rpartition("=") for text in texts)}
    if len(by_arm) > 1 if "" in by_arm else len(by_arm) < len(texts):
        raise ParameterError(f"Give {flag} once for all arms, or once for each as ARM=AMOUNT.")
    return by_arm.get("", 0.0) if by_arm.keys() <= {""} else by_arm


def negated(value: Any) -> Any:
    if isinstance(value, dict):
        return {arm: negated(amount) for arm, amount in value.items()}
    if isinstance(value, str) or value < 0:
        raise ParameterError(
            f"With --minimise, --value must be a number above 0; got {value!r}. For a column, "
            "make its values negative and leave out --minimise."
        )
    return -value


def take_drawing(flags: dict[str, Any]) -> dict[str, Any]:
    """Those that were given."""
    given = {name: flags.pop(name, None) for name in ("explore", "control_group", "seed")}
    return {name: value for name, value in given.items() if value is not None}


def _limit(text: str) -> "Limit":
    from rattus_dist.models.saved_decision import Limit

    pairs = {
        key: value for key, _, value in (part.rpartition("=") for part in names_in(text) or ())
    }
    named: Any = {key: pairs.pop(key) for key in ("outcome", "arm", "by") if key in pairs}
    most: Any = {group: amount_in(amount) for group, amount in pairs.items()}
    if not most or ("" in most and len(most) > 1):
        raise ParameterError(f"--limit needs one number, or GROUP=MOST for each; got {text!r}.")
    return Limit(most.get("", most), **named)


def _worth(texts: Sequence[str], minimise: bool, has_value: bool) -> dict[str, Any] | None:
    worth = {
        name: amount_in(amount) for name, _, amount in (text.rpartition("=") for text in texts)
    }
    if texts and ("" in worth or len(worth) < len(texts) or minimise or has_value):
        raise ParameterError(
            "Give --worth as OUTCOME=WORTH, once for each, and without --value or --minimise. "
            "Where less is better, the worth is negative."
        )
    return worth or None


def take_policy(flags: dict[str, Any], seed: int = 0) -> "Policy | None":
    from rattus_dist.evaluation.policy import Policy

    drawing = take_drawing(flags)
    texts, costs, budget, minimise = map(flags.pop, ("value", "costs", "budget", "minimise"))
    worth, limits = _worth(flags.pop("worth"), minimise, bool(texts)), flags.pop("limits")
    if not (texts or worth) and (costs or limits or budget is not None):
        raise ParameterError(
            "--limit, --cost and --budget need --value, the worth of one unit of the outcome."
        )
    if not (texts or worth or minimise):
        if drawing:
            raise ParameterError("--explore and --control-group need --value.")
        return None
    value = _by_arm("--value", texts) if texts else 1.0
    drawing |= {"seed": seed} if drawing else {}
    drawing |= {"worth": worth, "limits": list(map(_limit, limits))}
    return Policy(
        negated(value) if minimise else value, _by_arm("--cost", costs), budget, **drawing
    )


@contextmanager
def reading(
    engine: str | None,
    address: str | None,
    staging_dir: str | None,
    cores: int | None,
    worker_bytes: int | None,
    **flags: Any,
) -> Iterator[tuple[str, "ReadOptions"]]:
    """Connect as `reading_options` ask. Gives the engine's name and how to read."""
    from rattus_dist.files.conditions import with_dates
    from rattus_dist.files.opening import ReadOptions
    from rattus_dist.tables.connecting import connect

    written = flags.get("filters", ())
    flags["filters"] = with_dates(written)
    for before, after in zip(written, flags["filters"]):
        if before != after:
            log.info('"%s" means "%s"', before, after)
    with (
        configure(staging_dir=staging_dir, cores=cores, worker_bytes=worker_bytes),
        connect(engine or "local", address),
    ):
        yield engine or "local", ReadOptions(**flags)


def emit(as_json: bool, facts: Any, text: str) -> None:
    click.echo(json.dumps(facts, indent=2, allow_nan=False) if as_json else text)
