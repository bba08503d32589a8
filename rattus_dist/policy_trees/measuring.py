"""What a tree gives the list, and what it gains on the rows that did not choose it."""

from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, Uncertainty
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.evaluation.valuation import measure_all, model_choice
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
    codes, amounts = fields.codes(block), fields.part("prices", block)
    cells = sum(k * are_on(path, codes) for k, (_, path) in enumerate(leaves_of(root, {})))
    yield cells, [np.ones(len(block)), prices.paid(amounts, actions_under(root, codes))]


def listed_by_leaf(root: Node, audience: Audience, prices: Prices) -> Array:
    """(leaves, 2): the rows and their cost."""
    n_leaves = len(list(leaves_of(root, {})))
    totals = Totals((n_leaves, 2), partial(_by_leaf, root, audience.fields, prices))
    return summed(audience.blocks, [totals], "Counting")[0] * audience.scale


def _with_held_out_scores(fields: Fields, block: Block) -> Block:
    values = block.values.copy()
    values[fields.places["scores"]] = fields.part("expected", block)[1:]
    return replace(block, values=values)


def held_out_scores(rows: EvaluationRows) -> EvaluationRows:
    """On its training rows, the model then chooses by the parts that lacked each row."""
    if not rows.is_held_out:
        return rows
    return replace(rows, blocks=rows.blocks.mapped(partial(_with_held_out_scores, rows.fields)))


def _not_choosing(gains: RowGains, block: Block) -> Block:
    return block.take(np.flatnonzero(~gains.are_choosing(block)))


def measured_tree(
    root: Node, listed: Array, rows: EvaluationRows, audience: Audience, gains: RowGains
) -> ActionTree:
    leaves, rows = list(leaves_of(root, {})), held_out_scores(rows)
    treated = [k for k, (action, _) in enumerate(leaves) if action]
    by_leaf, whole = np.zeros((N_GROUPS, len(leaves))), np.full((N_GROUPS, 2), np.nan)
    by_leaf[:, treated] = np.nan
    if gains.train_frac < 1:
        choices = [partial(_leaf_actions, *leaves[k], rows.fields) for k in treated]
        of_model = model_choice(rows, audience, gains.prices)[0]
        others = rows.blocks.thinned(partial(_not_choosing, gains), "Holding out")
        try:
            *own, model = measure_all(
                replace(rows, blocks=others), gains.prices, 0, [*choices, of_model]
            )[: len(choices) + 1]
        finally:
            others.partitions.release()
        with np.errstate(all="ignore"):
            for k, one in zip(treated, own):
                by_leaf[:, k] = one.gain / one.treated
        whole = np.column_stack([sum((one.gain for one in own), np.zeros(N_GROUPS)), model.gain])
    uncertainty = Uncertainty(0.1, rows.n_groups)
    figures = np.column_stack([listed, by_leaf[0], uncertainty.of(by_leaf)["se"]])
    return ActionTree(
        rows.models[0],
        root,
        tuple(Leaf(*one) for one in figures.tolist()),
        whole[0],
        uncertainty.covariance(whole),
        rows.n_groups,
        TrainingRows.of(rows.profile.marks, 0),
    )
