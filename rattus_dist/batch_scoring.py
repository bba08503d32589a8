"""Scoring files into files, for the `score` command and the scheduled job."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from rattus_dist.engines.base import Table
from rattus_dist.evaluation.assigning import Targeting, assignment, id_for_lots, tally_actions
from rattus_dist.evaluation.decision import actions_of
from rattus_dist.files.opening import ReadOptions
from rattus_dist.files.source import Needs, as_written, is_as_written
from rattus_dist.list_columns import ACTION
from rattus_dist.models.base import Model
from rattus_dist.tables.dispatch import as_table
from rattus_dist.tables.opening import open_on
from rattus_dist.tables.output import Output, Tally
from rattus_dist.tables.scoring import (
    explanation_names,
    explanations,
    feature_columns,
    frame_columns,
    row_function,
)


class Written(NamedTuple):
    n_rows: int
    actions: list[dict[str, Any]] | None
    """Under a policy, each one's count and cost."""


def open_to_score(
    model: Model,
    engine: str,
    path: str,
    options: ReadOptions,
    id_col: str | None,
    prices: Collection[str] = (),
) -> tuple[Table, str | None]:
    """The table, and its id column: the one given, or the model's if the table has it."""
    ids = [
        id_col or model.roles.id_col,
        model.roles.cluster,
        model.decision and model.decision.id_col,
    ]
    needs = Needs.to_score(model.binning.features, id_col=list(filter(None, ids)), prices=prices)
    table = as_table(open_on(engine, path, options, replace(needs, keeps_writing=True))[0])
    id_col = id_col or id_for_lots(model, table)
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
    targeting: Targeting | None,
    explain: bool = False,
) -> Written:
    """Write the id, the columns to `keep` (all if None), the scores and a policy's actions."""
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
    if targeting is None:
        function, tally = row_function(model, table, *frame_columns(model, interval)), None
    else:
        function = assignment(targeting, model, table, interval)
        prices = targeting.prices
        needs = list(dict.fromkeys([ACTION, *prices.needs, *features * prices.has_outlays]))
        tally = Tally(needs, partial(tally_actions, model, features, prices))
    if explain:
        names = tuple(f"contribution_{name}" for name in explanation_names(model))
        function = function.beside(row_function(model, table, partial(explanations, model), names))
    columns = {as_written(name) if table.has(as_written(name)) else name: name for name in kept}
    columns |= {name: name for name in function.names}
    n_rows, totals = output.write(table.extended(function), columns, ids, tally)
    return Written(n_rows, None if tally is None else actions_of(model.arms, *totals))
