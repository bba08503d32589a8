"""Scoring files into files, for the `score` command and the scheduled job."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from rattus_dist.engines.base import Table
from rattus_dist.evaluation.targeting import Policy, assignment, columns_of
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.source import Needs, as_written, is_as_written
from rattus_dist.models.base import Model
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.opening import open_on
from rattus_dist.tables.output import Output
from rattus_dist.tables.scoring import (
    explanation_names,
    explanations,
    feature_columns,
    frame_columns,
    row_function,
)


def open_to_score(
    model: Model,
    engine: str,
    path: str,
    options: ReadOptions,
    id_col: str | None,
    policy: Policy | None = None,
) -> tuple[Table, str | None]:
    """The table, and its id column: the one given, or the model's if the table has it."""
    needs = Needs.to_score(
        model.binning.features, id_col=id_col or model.roles.id_col, prices=columns_of(policy)
    )
    table = as_table(open_on(engine, path, options, replace(needs, keeps_writing=True))[0])
    if id_col is None and table.has(model.roles.id_col or ""):
        id_col = model.roles.id_col
    table.require([id_col] if id_col else [])
    return table, id_col


def write_scores(
    model: Model,
    table: Table,
    output: Output,
    *,
    id_col: str | None,
    keep: Sequence[str] | None,
    interval: float | None,
    policy: Policy | None,
    explain: bool = False,
) -> int:
    """Write the id, the columns to `keep` (all if None) and the scores. Returns the row count."""
    ids = [id_col] if id_col else []
    kept = (
        [name for name in table.columns if not is_as_written(name)]
        if keep is None
        else [*ids, *keep]
    )
    table.require(kept)
    features = feature_columns(model, table)
    for batch in table.preview(features):
        model.binning.encode(batch, features)
    if policy is None:
        function = row_function(model, table, *frame_columns(model, interval))
    else:
        function = assignment(policy, model, table, id_col, interval)
    if explain:
        names = tuple(f"contribution_{name}" for name in explanation_names(model))
        function = function.beside(row_function(model, table, partial(explanations, model), names))
    columns = {as_written(name) if table.has(as_written(name)) else name: name for name in kept}
    return output.write(
        table.extended(function), columns | {name: name for name in function.names}, ids
    )
