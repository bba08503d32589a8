"""What a tree gives the list, and what it gains on the rows that did not choose it."""

from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist.errors import warn
from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, Uncertainty
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.evaluation.valuation import measure_all, model_choice
from rattus_dist.formatting import significant
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.action_tree import (
    ActionTree,
    Leaf,
    Node,
    Path,
    actions_under,
    are_on,
    leaves_of,
)
from rattus_dist.policy_trees.gains import RowGains
from rattus_dist.reading.recognition import TrainingRows


def tree_actions(root: Node, fields: Fields, block: Block) -> Array:
    return actions_under(root, fields.codes(block))


def _leaf_actions(action: int, path: Path, fields: Fields, block: Block) -> Array:
    return action * are_on(path, fields.codes(block))


def _by_leaf(root: Node, fields: Fields, prices: Prices, block: Block) -> Summands:
    codes, amounts = fields.codes(block), fields.amounts(block)
    cells = sum(k * are_on(path, codes) for k, (_, path) in enumerate(leaves_of(root, {})))
    yield cells, [np.ones(len(block)), prices.paid(amounts, actions_under(root, codes))]


def listed_by_leaf(root: Node, audience: Audience, prices: Prices) -> Array:
    """(leaves, 2): the rows and their cost."""
    n_leaves = len(list(leaves_of(root, {})))
    totals = Totals((n_leaves, 2), partial(_by_leaf, root, audience.fields, prices))
    return summed(audience.blocks, [totals], "Counting")[0] * audience.scale


def warn_of_unmeasured(
    root: Node, rows: EvaluationRows, audience: Audience, prices: Prices
) -> None:
    """The audience is the rows' own table, with those that were trimmed."""
    if not rows.profile.n_trimmed:
        return
    listed, measured = (
        population.allocations(prices, [partial(tree_actions, root, population.fields)])[0]
        for population in (audience, Audience.from_rows(rows))
    )
    gain = listed.predicted.sum() - listed.cost - measured.predicted.sum() + measured.cost
    if n_treated := round(listed.n_treated - measured.n_treated):
        warn(
            f"The rule treats {n_treated:,} rows that were trimmed, which neither chose it nor "
            f"count in its gains. The model expects a net {significant(gain, signed=True)} of "
            "them. If that is a loss, leave them off the list."
        )


def _not_choosing(gains: RowGains, block: Block) -> Block:
    return block.take(np.flatnonzero(~gains.are_choosing(block)))


def _are_measuring(gains: RowGains, block: Block) -> Summands:
    yield 0, [~gains.are_choosing(block)]


def _n_measuring(rows: EvaluationRows, gains: RowGains) -> float:
    """A few clusters may all have been drawn to choose."""
    return float(
        summed(rows.blocks, [Totals((1, 1), partial(_are_measuring, gains))], "Counting")[0].item()
    )


def measured_tree(
    root: Node, listed: Array, rows: EvaluationRows, audience: Audience, gains: RowGains
) -> ActionTree:
    leaves = list(leaves_of(root, {}))
    treated = [k for k, (action, _) in enumerate(leaves) if action]
    by_leaf, whole = np.zeros((N_GROUPS, len(leaves))), np.full((N_GROUPS, 2), np.nan)
    by_leaf[:, treated] = np.nan
    if gains.train_frac < 1 and _n_measuring(rows, gains):
        choices = [partial(_leaf_actions, *leaves[k], rows.fields) for k in treated]
        of_model = model_choice(rows, audience, gains.prices)[0]
        others = rows.blocks.thinned(partial(_not_choosing, gains), "Holding out")
        try:
            *of_leaves, model = measure_all(
                replace(rows, blocks=others), gains.prices, 0, [*choices, of_model]
            )[: len(choices) + 1]
        finally:
            others.partitions.release()
        with np.errstate(all="ignore"):
            for k, leaf in zip(treated, of_leaves):
                by_leaf[:, k] = leaf.gain / leaf.treated
        whole = np.column_stack(
            [sum((leaf.gain for leaf in of_leaves), np.zeros(N_GROUPS)), model.gain]
        )
    uncertainty = Uncertainty(0.1, rows.n_groups)
    figures = np.column_stack([listed, by_leaf[0], uncertainty.bounds(by_leaf)["se"]])
    return ActionTree(
        rows.models[0],
        root,
        tuple(Leaf(*row) for row in figures.tolist()),
        whole[0],
        uncertainty.covariance(whole),
        rows.n_groups,
        TrainingRows.from_marks(rows.profile.outcome.marks, 0),
        rows.profile.n_trimmed,
    )
