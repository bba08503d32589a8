"""Keeping a rule from giving an arm to rows that had no chance of it.

Those rows cannot be compared, so they had no say in the search, and its leaves may take them in.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.prices import open_arms
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.action_tree import Node, Path, Split, are_on, sides_of

# Of a leaf's rows. The edge of the closed ones is itself an estimate.
_MOST_CLOSED = 0.02


def _by_code(fields: Fields, n_features: int, path: Path, arm: int, block: Block) -> Summands:
    codes = fields.codes(block)
    is_open = open_arms(fields.part("support", block)[0], fields.n_arms)[arm]
    is_on = are_on(path, codes)
    for j in range(n_features):
        yield np.where(is_on, 256 * j + codes[j].astype(np.int64), -1), [~is_open, is_open]


def _open_side(merits: Array, is_categorical: bool) -> Array:
    """The codes of one side of a split, with the largest sum of merits."""
    if is_categorical:
        return merits > 0
    below = np.cumsum([0, *merits[1:]])
    is_low = below.max() >= below[-1] - below.min()
    side = np.arange(256) <= below.argmax() if is_low else np.arange(256) > below.argmin()
    side[0] = merits[0] > 0
    return side


def within_support(node: Node, path: Path, depth: int, audience: Audience, allowed: Array) -> Node:
    """A leaf with such rows is split, if `depth` leaves room, and otherwise treats no one."""
    if isinstance(node, Split):
        left, right = (
            within_support(*side, depth - 1, audience, allowed) for side in sides_of(node, path)
        )
        return left if left == right else replace(node, left=left, right=right)
    if not node or "support" not in audience.fields.places:
        return node
    features = audience.model.binning.features
    totals = Totals(
        (len(features), 256, 2), partial(_by_code, audience.fields, len(features), path, node)
    )
    closed, opened = np.moveaxis(summed(audience.blocks, [totals], "Counting")[0], 2, 0)
    if closed[0].sum() <= _MOST_CLOSED * (closed[0] + opened[0]).sum():
        return node
    merits = opened - closed / np.sqrt(_MOST_CLOSED)
    sides = [_open_side(merit, feature.is_categorical) for merit, feature in zip(merits, features)]
    j = int(max(allowed, key=lambda j: merits[j] @ sides[j]))
    if not depth or merits[j] @ sides[j] <= 0 or not closed[j] @ ~sides[j]:
        return 0
    is_left = sides[j][1]
    codes = np.flatnonzero((sides[j] == is_left)[: features[j].n_codes])
    split = Split(j, tuple(codes.tolist()), *((node, 0) if is_left else (0, node)))
    return within_support(split, path, depth, audience, allowed)
