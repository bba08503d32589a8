"""The paper's honest -EMSE on new rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from rattus_dist.engines.base import Table
from rattus_dist.evaluation.ranks import cut_scores, quantile_starts
from rattus_dist.evaluation.rows import Columns, codes_of, first_scan, ranked
from rattus_dist.growing.leaves import LeafCells
from rattus_dist.growing.pruning import emse_terms
from rattus_dist.inference.totals import Cells
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Lanes, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import everything
from rattus_dist.models.base import Model
from rattus_dist.models.forest import ForestModel
from rattus_dist.parameters import check, whole
from rattus_dist.reading.roles import Roles


def _emse(model: Model, cells: Array, units: Lanes, n_estimation: float) -> float:
    groups, all_rows = summarise(cells, units), summarise(cells.sum(axis=0), units)
    return float(emse_terms(groups, all_rows, n_estimation, model.contrasts).sum())


def trees_emse(model: ForestModel, table: Table, roles: Roles) -> float:
    encode, trees = partial(model.binning.encode, names=roles.features), model.trees
    codes = Columns({"codes": model.binning.width}, encode, itemsize=1)
    with first_scan(table, roles) as scan:
        rows = scan.rows(model.arms, [codes], needs_keys=False)
        leaves = LeafCells(trees, everything(len(trees)), (1, 0), len(model.arms), rows.units)
        by_tree = np.split(rows.blocks.total(leaves, "Scoring")[:, 0], trees.starts[1:-1])
    pairs = zip(by_tree, model.estimation_rows)
    return float(np.mean([_emse(model, cells, rows.units, n) for cells, n in pairs]))


def _magnitude(model: Model, names: tuple[str, ...], batch: pa.RecordBatch) -> Array:
    effects = model.predict(model.binning.encode(batch, names)).T
    return effects if len(effects) == 1 else np.sqrt(sum(effect**2 for effect in effects))[None]


def _by_rank_and_arm(n_arms: int, block: Block) -> Iterator[tuple[Array, Array, Array]]:
    yield block.values[0].astype(np.int64) * n_arms + block.arm, block.outcome, block.weight


def binned_emse(
    model: Model, table: Table, roles: Roles, n_bins: int, n_estimation: float
) -> float:
    check("n_bins", n_bins, whole(1))
    magnitude, n_arms = partial(_magnitude, model, roles.features), len(model.arms)
    with first_scan(table, roles, magnitude) as scan:
        cuts = cut_scores(scan.profile)
        columns = [Columns({"ranks": 1}, partial(ranked, magnitude, cuts), itemsize=4)]
        if roles.is_censored:
            columns.append(codes_of(model, roles.features))
        rows = scan.rows(model.arms, columns, needs_keys=roles.is_censored, coder=model)
        cells = Cells((len(cuts[0][1]), n_arms), rows.units, partial(_by_rank_and_arm, n_arms))
        by_rank = cells.shaped(rows.blocks.total(cells, "Scoring"))
    starts = quantile_starts(summarise(by_rank, rows.units).n.sum(axis=1), n_bins)
    return _emse(model, np.add.reduceat(by_rank, starts), rows.units, n_estimation)
