"""What a pass adds up: integer arrays, which no order or partitioning can change."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from math import prod
from typing import Any

import numpy as np

from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array


class Summation(ABC):
    shape: tuple[int, ...]
    cached_labels: Sequence[int] = ()
    """For each entry of the first axis, if any, the label of an array from an earlier pass."""

    @abstractmethod
    def add(self, block: Block, total: Array) -> None: ...

    def shares(self, count: int) -> Sequence["Summation"]:
        """At most `count` summations of this shape that together add what this one adds."""
        return [self]

    def cut_points(self) -> Array:
        """Where the first axis may be cut, both ends included, to be finished in parts."""
        return np.arange(self.shape[0] + 1)

    def finish(self, first: int, total: Array) -> Any:
        """The result for the part of the total that starts at `first`, not sharing its memory."""
        return total.copy()

    def settle(
        self, first: int, total: Array, cached: Sequence[Array]
    ) -> tuple[Any, dict[int, Array]]:
        """`finish`, given these entries' cached arrays. Also gives new ones, by label."""
        return self.finish(first, total), {}

    @property
    def nbytes(self) -> int:
        return 8 * prod(self.shape)


class TreeSummation(Summation):
    """Its `add` goes through `_trees`, each of which has cells of its own."""

    _trees: Array

    def shares(self, count: int) -> Sequence[Summation]:
        shares = []
        for trees in np.array_split(self._trees, min(count, len(self._trees))):
            shares.append(copy(self))
            shares[-1]._trees = trees
        return shares
