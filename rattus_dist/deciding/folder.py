"""What `rattus-dist decide` reads, and the folder that it writes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rattus_dist.batch_scoring import open_to_score, write_scores
from rattus_dist.deciding.pipeline import Decided, fit_and_decide
from rattus_dist.deciding.trial import Experiment
from rattus_dist.display.action_views import action_text
from rattus_dist.display.summary import describe
from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, listing, without_secrets
from rattus_dist.estimators.base import HonestEstimator, needs_to_fit
from rattus_dist.estimators.policy_tree import rule_facts
from rattus_dist.evaluation.assigning import id_for_lots, saved_targeting
from rattus_dist.evaluation.policy import Policy, columns_of
from rattus_dist.files.inputs import require_apart
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.publishing import SharedFolder
from rattus_dist.files.source import Needs, as_written
from rattus_dist.files.storage import Location
from rattus_dist.list_columns import ACTION, EXPECTED_GAIN
from rattus_dist.models.base import Model
from rattus_dist.models.holder import file_of, model_of
from rattus_dist.models.store import MODEL_NAME, REPORT_NAME
from rattus_dist.reporting.report import source_of
from rattus_dist.reporting.wording import Wording
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.opening import open_on, places_of
from rattus_dist.tables.output import Output

CSV_NAME, PARQUET_NAME, RULE_NAME = "scores.csv", "scores.parquet", "rule.rattus"
_NAMES = (MODEL_NAME, RULE_NAME, CSV_NAME, PARQUET_NAME, REPORT_NAME)
_ADDED_COLUMNS = (ACTION, EXPECTED_GAIN, "uplift", "uplift_lower", "uplift_upper")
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
    kept = columns if request.keep is None else request.keep
    if taken := [name for name in kept if name in _ADDED_COLUMNS]:
        raise DataError(
            f"The list gets a column {listing(taken)}. Rename the table's own, or name the columns "
            "to --keep."
        )
    if missing := [name for name in request.keep or () if name not in columns]:
        raise DataError(f"--keep names {listing(missing)}; the table has {listing(columns, 20)}.")


def _read(
    request: Request, engine: str, how: ReadOptions, needs: Needs
) -> tuple[Any, Table | None, int | None]:
    """The table to fit, the one to list if it is in memory too, and their version."""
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


def run_decide(
    estimator: HonestEstimator, request: Request, engine: str, how: ReadOptions
) -> tuple[dict[str, Any], str]:
    """The facts, and their text."""
    _check_output(request, engine, how)
    features, roles, prices = request.features, request.roles, columns_of(request.policy)
    needs = needs_to_fit(estimator, features, roles, prices)
    table, in_memory, version = _read(request, engine, how, needs)
    path, list_options, any_types = request.data, replace(how, version=version), table
    if request.score is not None:
        path, list_options = request.score, _for_others(how)
        any_types = open_on(engine, path, list_options, Needs({}, "id"))[0]
    _require_listable(request, as_table(any_types).columns)

    def open_list(model: Model) -> Table:
        """Only the model can say how to read a CSV file's columns."""
        return in_memory or open_to_score(model, engine, path, list_options, None, prices)[0]

    experiment = Experiment.for_estimator(estimator, table, features, roles)
    is_other, policy, holdout = request.score is not None, request.policy, request.holdout
    decided, listed = fit_and_decide(estimator, experiment, policy, holdout, open_list, is_other)
    provenance = source_of("Data", request.data, how.filters) | source_of("Listed", path, None)
    return _written(decided, request, listed, engine, provenance)


def _written(
    decided: Decided, request: Request, listed: Table, engine: str, provenance: Mapping[str, Any]
) -> tuple[dict[str, Any], str]:
    model, rule, wording = model_of(decided.model), decided.rule, request.wording
    n_rows = decided.decision.chosen.listed.rows.sum()
    is_csv = request.is_csv or (engine == "local" and n_rows <= _MOST_CSV_ROWS)
    name, targeting = CSV_NAME if is_csv else PARQUET_NAME, saved_targeting(model)
    assert targeting is not None
    page = decided.page(provenance, wording, list_name=name, rule_name=RULE_NAME)
    with request.folder.replacing() as draft:
        written = write_scores(
            model,
            listed,
            Output(str(draft / name), "csv" if is_csv else "folder", {}),
            id_col=id_for_lots(model, listed),
            keep=request.keep,
            interval=None if model.roles.is_dose else 0.9,  # So many columns would bury the action.
            targeting=replace(targeting, keeps_budget=False),  # Its cutoff is this table's.
        )
        (draft / MODEL_NAME).write(file_of(decided.model))
        if rule is not None:
            rule.save(str(draft / RULE_NAME))
        (draft / REPORT_NAME).write(page.encode())

    names = {"model": MODEL_NAME, "rule": rule and RULE_NAME, "list": name, "report": REPORT_NAME}
    files = {what: without_secrets(request.place(file)) for what, file in names.items() if file}
    facts = {
        "decision": decided.to_dict(),
        "model": describe(decided.model),
        "rule": None if rule is None else rule_facts(rule),
        "evaluation": decided.evaluation.to_dict(),
        "n_scored": written.n_rows,
        "files": files,
    }
    sections = [
        decided.summary(wording),
        *filter(None, [wording.earnings(decided.content.earned)]),
        wording.actions(written.actions or []),
        *(
            [f"A short rule instead:\n{action_text(tree)}"]
            if rule and (tree := decided.content.rule)
            else []
        ),
        "\n".join(f"The {what + ':':<7} {place}" for what, place in files.items()),
    ]
    return facts, "\n\n".join(sections)
