"""What a treatment is, to the code that estimates its effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rattus_dist.inference.aipw import AipwScores
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array


class Treatment(Protocol):
    """The outcome is the baseline, plus each effect times its function of the centred basis."""

    @property
    def centred_basis(self) -> Array:
        """(effects, 256): functions of the treatment's code, with a mean of 0 over the rows."""

    @property
    def pooled_basis(self) -> Array:
        """(any, 256): more such functions, for what several effects may have in common."""

    @property
    def orthogonal_basis(self) -> Array:
        """Mixes of the centred basis that are uncorrelated over the rows."""

    def loadings(self, function: Array) -> Array:
        """(effects,): what a function of the treatment's code adds to each effect."""

    def contribution(self, effects: Array, codes: Array) -> Array:
        """What each row's own treatment adds to its baseline, given its (effects, rows)."""

    def scores(self, block: Block, sample_weight: Array, effects: Array) -> AipwScores:
        """From a block that holds what the baseline left, with weights over the propensity."""


@dataclass(frozen=True, eq=False)
class DiscreteTreatment:
    """A control and some treated arms. Each effect is that of one arm against control.

    A row's code is its arm, plus the number of arms for each place of its menu.
    """

    shares: Array
    """Of the arms, in the mix whose mean is the baseline."""
    menus: Sequence[Array] = ()
    """The same shares, for kinds of rows to which only some arms were open. Places start at 1."""

    @cached_property
    def centred_basis(self) -> Array:
        given = np.eye(len(self.shares))[1:]
        centred = np.hstack([given - one[1:, None] for one in (self.shares, *self.menus)])
        return np.pad(centred, ((0, 0), (0, 256 - centred.shape[1])))

    @property
    def pooled_basis(self) -> Array:
        """Whether a row is treated at all, if there are several ways."""
        return self.centred_basis.sum(axis=0, keepdims=True)[: int(len(self.shares) > 2)]

    @cached_property
    def orthogonal_basis(self) -> Array:
        """Helmert's contrasts: the treated against control, then each arm against later ones."""
        shares, arms = self.shares, np.arange(len(self.shares))
        contrasts = [
            (arms > k) * shares[k] - (arms == k) * shares[k + 1 :].sum() for k in arms[:-1]
        ]
        scaled = np.array(contrasts) / np.cumsum(shares[::-1])[:0:-1, None]
        if len(self.menus):
            return np.array([self.loadings(one) for one in scaled]) @ self.centred_basis
        return np.pad(scaled, ((0, 0), (0, 256 - len(shares))))

    def loadings(self, function: Array) -> Array:
        return function[1 : len(self.shares)] - function[0]

    def contribution(self, effects: Array, codes: Array) -> Array:
        pairs = zip(self.centred_basis, effects)
        return np.asarray(sum(function.take(codes) * effect for function, effect in pairs))

    def scores(self, block: Block, sample_weight: Array, effects: Array) -> AipwScores:
        residual = block.outcome - self.contribution(effects, block.arm)
        return AipwScores(block.arm, sample_weight, block.weights, residual, effects)
