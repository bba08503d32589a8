"""A row's menu: the arms that were open to it, where an arm went only to some kinds of rows.

Its arm is compared with the others on its menu. Were it compared with all, a closed arm's effect
would make up for that arm's absence, and could take any value.
"""

from dataclasses import dataclass

import numpy as np

from rattus_dist.kernels.compiled import Array

# Where fewer of the rows lack an arm, they only get a low weight, as they would with two arms.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Menus:
    limits: Array
    """By arm, the chance under which it is closed."""
    known: Array
    """(menus, arms). The first has every arm, and stands for the rare ones too."""

    @classmethod
    def from_chances(cls, chances: Array, limits: Array) -> "Menus | None":
        """From a sample's (arms, rows). With its arm, a row's menu must fit in a byte."""
        n_arms = len(chances)
        menus, counts = np.unique(limits <= chances.T, axis=0, return_counts=True)
        counts *= (menus.sum(axis=1) > 1) & ~menus.all(axis=1)
        common = np.argsort(-counts, kind="stable")[: min(256 // n_arms - 2, (counts > 0).sum())]
        if counts[common].sum() < _LEAST_SHARE * chances.shape[1]:
            return None
        return cls(limits, np.vstack([np.ones(n_arms, bool), menus[common]]))

    def positions(self, chances: Array) -> Array:
        """Of each row's menu among the known ones."""
        bits = 1 << np.arange(len(chances))
        menus, known = bits @ (chances >= self.limits[:, None]), self.known @ bits
        order = np.argsort(known)
        positions = order[np.searchsorted(known[order], menus)]
        return np.where(known[positions] == menus, positions, 0)

    def shares(self, weights: Array) -> list[Array]:
        """Of the arms on each menu, given the weight that each has wherever it is open."""
        return [is_open * weights / (is_open @ weights) for is_open in self.known]
