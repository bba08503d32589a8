"""The steps of `rattus-dist decide`."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rattus_dist.batch_scoring import open_to_score, write_scores
from rattus_dist.deciding.trial import trial_of
from rattus_dist.display.action_views import action_text, is_worth_showing
from rattus_dist.display.summary import describe, trimming_text
from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, RattusWarning, listing, without_secrets
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.dose import DoseResponseEnsemble
from rattus_dist.estimators.policy_tree import PolicyTree, rule_facts, with_tree
from rattus_dist.evaluation.targeting import (
    ACTION_COLUMNS,
    Policy,
    audience_in,
    columns_of,
    is_priced,
    prices_of,
)
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.publishing import SharedFolder
from rattus_dist.files.source import Needs, as_written
from rattus_dist.files.storage import Location
from rattus_dist.models.holder import file_of, model_of
from rattus_dist.models.store import MODEL_NAME, REPORT_NAME
from rattus_dist.reporting.content import gather
from rattus_dist.reporting.report import Framing, find_segments, render_report, source_of
from rattus_dist.reporting.wording import Wording
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.opening import open_on, places_of
from rattus_dist.tables.output import Output

log = logging.getLogger("rattus_dist")
CSV_NAME, PARQUET_NAME, RULE_NAME = "scores.csv", "scores.parquet", "rule.rattus"
_NAMES = (MODEL_NAME, RULE_NAME, CSV_NAME, PARQUET_NAME, REPORT_NAME)
_MOST_HELD_BYTES = 2**30
_MOST_CSV_ROWS = 1_000_000  # A spreadsheet holds little more.


@dataclass(frozen=True)
class Request:
    data: str
    roles: Mapping[str, Any]
    """As `fit` takes them, but with `outcome` for its `y`."""
    features: Sequence[str] | None
    policy: Policy | None
    output: str
    score: str | None = None
    keep: Sequence[str] | None = None
    holdout: float | None = None
    wording: Wording = field(default_factory=Wording)
    overwrite: bool = False
    is_csv: bool = False
    """Whether the list is a CSV file on any engine, and at any size."""

    def place(self, name: str) -> str:
        return f"{self.output.rstrip('/')}/{name}"

    @property
    def folder(self) -> SharedFolder:
        return SharedFolder(Location.from_url(self.output).resolved(), _NAMES, self.overwrite)


def _check_output(request: Request, engine: str, how: ReadOptions) -> None:
    """Before the work, and not after it."""
    inputs = places_of(engine, request.data, how)
    if request.score is not None:
        inputs += places_of(engine, request.score, _for_others(how))
    for name in _NAMES:
        require_apart(request.place(name), inputs)
    request.folder.require_ours()


def _for_others(how: ReadOptions) -> ReadOptions:
    """The filters and the version are of the experiment alone."""
    is_named = how.format in ("table", "iceberg")
    return replace(how, format=how.format if is_named else None, filters=None, version=None)


def _require_listable(request: Request, columns: Sequence[str]) -> None:
    if taken := [column for column in columns if column in (*ACTION_COLUMNS, "uplift")]:
        raise DataError(f"The list gets a column {listing(taken)}; rename the table's own.")
    if missing := [one for one in request.keep or () if one not in columns]:
        raise DataError(f"--keep names {listing(missing)}; the table has {listing(columns, 20)}.")


def _require_one_row_each(request: Request, has_repeated_ids: bool = False) -> None:
    """The experiment's own rows get the list only if each is known to be another customer."""
    cluster, id_col = request.roles.get("cluster"), request.roles.get("id_col")
    if request.score is None and (has_repeated_ids or (cluster and not id_col)):
        raise DataError(
            f"Rows share a {id_col or cluster!r}, so the list could treat one customer twice. Pass "
            "as --score a table with one row for each. If this table is one, pass it again there."
        )


def _read(
    request: Request, engine: str, how: ReadOptions, needs: Needs
) -> tuple[Any, Table | None, int | None]:
    """The table to fit, the one to list if it is held here too, and their version."""
    if engine != "local":
        table, version = open_on(engine, request.data, how, needs)
        return table, None, version
    is_listed = request.score is None
    inputs = {*(request.features or ()), *columns_of(request.policy)}
    needs = replace(needs, keeps_writing=is_listed, only_listed=needs.columns.keys() - inputs)
    source, version = open_on(engine, request.data, how, needs)
    names, id_col = source.schema.names, request.roles.get("id_col")
    if request.keep is not None or not is_listed:
        kept = [*filter(None, [id_col]), *(request.keep or ())] * is_listed
        wanted = {*needs.columns, *kept, *map(as_written, kept)}
        names = [name for name in names if name in wanted]
    source = source.held(names, _MOST_HELD_BYTES)
    return source.without_writing(), as_table(source) if is_listed else None, version


def _fit(estimator: HonestEstimator, table: Any, request: Request) -> list[str]:
    """Gives its warnings, which the report repeats. Of trimming it speaks in its own words."""
    roles = dict(request.roles)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RattusWarning)
        estimator.fit(table, roles.pop("outcome"), features=request.features, **roles)
    for one in caught:
        warnings.warn(one.message, stacklevel=1)
    said = dict.fromkeys(
        str(warning.message) for warning in caught if warning.category is RattusWarning
    )
    return [one for one in said if one != trimming_text(model_of(estimator))]


def run_decide(
    estimator: HonestEstimator, request: Request, engine: str, how: ReadOptions
) -> tuple[dict[str, Any], str]:
    """The facts, and their text."""
    _check_output(request, engine, how)
    _require_one_row_each(request)
    policy, categorical = request.policy or Policy(), estimator.get_params()["categorical_features"]
    is_dose = isinstance(estimator, DoseResponseEnsemble)
    needs = Needs.to_fit(
        request.features, categorical, is_dose, prices=columns_of(policy), **request.roles
    )
    table, to_list, version = _read(request, engine, how, needs)
    path, listed_how = request.data, replace(how, version=version)
    if request.score is not None:
        path, listed_how = request.score, _for_others(how)
    as_table(table).require(columns_of(policy))
    lists = (
        table if request.score is None else open_on(engine, path, listed_how, Needs({}, "id"))[0]
    )
    _require_listable(request, as_table(lists).columns)

    log.info("Fitting the ensemble")
    cautions, model = _fit(estimator, table, request), model_of(estimator)
    _require_one_row_each(request, has_repeated_ids=model.roles.unit == "id")
    prices = prices_of(policy, model)
    if to_list is None:
        listed, id_col = open_to_score(model, engine, path, listed_how, None, policy)
    else:
        listed, id_col = to_list, model.roles.id_col
    if lacking := [one for one in (*model.binning.names, *prices.names) if not listed.has(one)]:
        raise DataError(f"{path} gets the list, but has no column {listing(lacking)}.")
    with (
        audience_in(model, listed, prices, id_col, codes=True) as audience,
        trial_of(estimator, table, prices, request.holdout) as trial,
    ):
        found = gather(trial.rows, audience, prices)
        segments = find_segments(estimator, trial.table)

    is_csv = request.is_csv or (engine == "local" and audience.n_rows <= _MOST_CSV_ROWS)
    name = CSV_NAME if is_csv else PARQUET_NAME
    provenance = source_of("Data", request.data, how.filters) | source_of("Listed", path, None)
    provenance["Judged on"] = trial.method
    is_money, decision, wording = is_priced(request.policy), found.decision, request.wording
    framing = Framing(
        provenance, is_money, wording, cautions=cautions, list_name=name, rule_name=RULE_NAME
    )
    page = render_report(estimator, found, segments, framing)

    rule, rule_texts, model_file = None, [], file_of(estimator)
    if found.rule is not None and is_worth_showing(found.rule):
        rule = with_tree(PolicyTree(policy), found.rule, model_file)
        rule_texts.append(f"A short rule instead:\n{action_text(found.rule)}")
    with request.folder.replacing() as draft:
        written = write_scores(
            model,
            listed,
            Output(str(draft / name), "csv" if is_csv else "folder", {}),
            id_col=id_col,
            keep=request.keep,
            interval=None if is_dose else 0.9,  # Its many columns would bury the action.
            policy=policy,
            choice=decision.chosen.choice,
            cutoff=decision.cutoff,
        )
        (draft / MODEL_NAME).write(model_file)
        if rule is not None:
            rule.save(str(draft / RULE_NAME))
        (draft / REPORT_NAME).write(page.encode())

    files = {"model": MODEL_NAME, **({"rule": RULE_NAME} if rule_texts else {})}
    files |= {"list": name, "report": REPORT_NAME}
    files = {what: without_secrets(request.place(own)) for what, own in files.items()}
    facts = {
        "decision": decision.facts(model.arms),
        "model": describe(estimator),
        "rule": None if rule is None else rule_facts(rule),
        "evaluation": found.evaluation.to_dict(),
        "n_scored": written.n_rows,
        "files": files,
    }
    sections = [
        wording.summary(decision, model.arms, is_money, prices.lower_is_better),
        wording.actions(written.actions or []),
        *rule_texts,
        "\n".join(f"The {what + ':':<7} {place}" for what, place in files.items()),
    ]
    return facts, "\n\n".join(sections)
