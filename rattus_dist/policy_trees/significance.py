"""Whether a split stands: the advantage of one side's actions over the other's must differ by side.

For two leaves this is the paper's test of an interaction. It is made on the rows that chose the
split, so it allows for the number of splits that were tried.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.totals import Summands, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, draw_groups
from rattus_dist.models.action_tree import Node, Path, Split, actions_under, are_on, sides_of
from rattus_dist.policy_trees.candidates import Candidates
from rattus_dist.policy_trees.gains import RowGains


def _placed(node: Node, path: Path) -> list[tuple[Split, Path]]:
    if not isinstance(node, Split):
        return []
    return [(node, path), *(placed for side in sides_of(node, path) for placed in _placed(*side))]


def _summands(gains: RowGains, tests: Sequence[tuple[Split, Path]], block: Block) -> Summands:
    codes, weight = gains.fields.codes(block), gains.fields.sample_weights(block)
    by_action = np.pad(gains.weighted(block), ((1, 0), (0, 0)))
    groups = draw_groups(block.key, gains.seed + np.uint64(1), CLUSTER_GROUPS)
    for k, (split, path) in enumerate(tests):
        left, right = (actions_under(child, codes) for child in (split.left, split.right))
        rows = np.arange(len(block))
        cells = (k * CLUSTER_GROUPS + groups) * 2 + ~split.is_left.take(codes[split.feature])
        advantage = by_action[left, rows] - by_action[right, rows]
        yield np.where((left != right) & are_on(path, codes), cells, -1), [weight, advantage]


@np.errstate(all="ignore")
def _p_values(sums: Array) -> tuple[float, float]:
    """From (groups, sides, 2): that the sides differ, and that both favour the same actions."""
    weights, totals = np.moveaxis(sums, 2, 0)
    weight, df = weights.sum(axis=0), max(int(weights.any(axis=1).sum()) - 2, 1)
    means = totals.sum(axis=0) / weight
    errors = totals - weights * means
    noise = (errors**2).sum()
    # A side without a buyer shows no noise, so the pooled variance is a floor.
    variance = max(
        (((errors / weight) @ [1, -1]) ** 2).sum(), noise / weight.sum() * (1 / weight).sum()
    )
    common = totals.sum() / np.sqrt((errors.sum(axis=1) ** 2).sum()) * (means.prod() > 0)
    t = np.nan_to_num([(means[0] - means[1]) / np.sqrt(variance), common], nan=0.0)
    first, second = (2 * special.stdtr(df, -np.abs(t))).tolist()
    return first, second


def failing_splits(
    rows: EvaluationRows,
    gains: RowGains,
    path: Path,
    trees: Sequence[Node],
    candidates: Candidates,
    alpha: float,
) -> list[list[Split]]:
    """For each tree, in one pass."""
    by_tree = [_placed(tree, {}) for tree in trees]
    tests = [test for placed in by_tree for test in placed]
    if alpha == 1 or not tests:
        return [[] for _ in trees]
    totals = Totals((len(tests), CLUSTER_GROUPS, 2, 2), partial(_summands, gains, tests))
    sums = iter(totals.floats(rows.blocks.total(gains.on(path, totals), "Testing the splits")))
    n_features, failing = sum(bool(feature.links) for feature in candidates.each), []
    for splits in ([split for split, _ in placed] for placed in by_tree):
        tries = np.array(
            [n_features * candidates.of_feature(split.feature).n_tries for split in splits]
        )
        differs, pays = np.array([_p_values(next(sums)) for _ in splits]).reshape(-1, 2).T
        fails = differs * tries >= alpha
        # Each of two splits was free to help the other, unless one is beyond doubt.
        if len(splits) > 1 and (differs * tries).min() * tries.min() >= alpha:
            fails[:] = True
        # One split may stay because the budget cannot pay for both of its sides.
        if gains.prices.budget is not None and fails.sum() == 1 and pays[fails] < alpha:
            fails[:] = False
        failing.append([split for split, has_failed in zip(splits, fails) if has_failed])
    return failing
