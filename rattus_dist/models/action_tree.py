"""A fitted policy tree as plain data: a few splits, and an action for each leaf."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.recognition import TrainingRows


@dataclass(frozen=True)
class Split:
    feature: int
    left_codes: tuple[int, ...]
    left: "Split | int"
    right: "Split | int"

    @property
    def is_left(self) -> Array:
        """By code."""
        return np.isin(np.arange(256), self.left_codes)


Node = Split | int
"""A leaf is the position of the arm that it gets."""
Path = dict[int, Array]
"""By feature, a mask of the codes that lead to a node."""


def splits_of(node: Node) -> list[Split]:
    if not isinstance(node, Split):
        return []
    return [node, *splits_of(node.left), *splits_of(node.right)]


def sides_of(split: Split, path: Path) -> list[tuple[Node, Path]]:
    before = path.get(split.feature, True)
    pairs = (split.left, split.is_left), (split.right, ~split.is_left)
    return [(node, path | {split.feature: mask & before}) for node, mask in pairs]


def leaves_of(node: Node, path: Path) -> Iterator[tuple[int, Path]]:
    """From left to right."""
    if isinstance(node, Split):
        for side in sides_of(node, path):
            yield from leaves_of(*side)
    else:
        yield node, path


def are_on(path: Path, codes: Array) -> Array:
    is_on = np.ones(codes.shape[1], bool)
    for feature, mask in path.items():
        is_on &= mask.take(codes[feature])
    return is_on


def actions_under(node: Node, codes: Array) -> Array:
    if not isinstance(node, Split):
        return np.full(codes.shape[1], node)
    sides = (actions_under(child, codes) for child in (node.left, node.right))
    return np.where(node.is_left.take(codes[node.feature]), *sides)


class Leaf(NamedTuple):
    rows: float
    cost: float
    """These two are of the list."""
    gain: float
    se: float
    """These two are per row, from the rows that did not choose the tree."""


@dataclass(frozen=True, eq=False)
class ActionTree:
    model: Model
    root: Node
    leaves: tuple[Leaf, ...]
    gains: Array
    """Per row, on the same rows: its own and the model's."""
    covariance: Array
    n_groups: int
    """Of the half-samples behind those."""
    training_rows: TrainingRows
    n_trimmed: int
