"""What a treatment is, to the code that estimates its effects."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rattus_dist import tuning
from rattus_dist.inference.aipw import AipwScores
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import Factor

TREATMENT = -2
"""The place of the treatment's code among a fit's inputs."""


class Treatment(ABC):
    """The outcome is the baseline, plus each effect times its function of the centred basis.

    A function is a table by the codes of one input. That is counted from the end of a block's.
    """

    @property
    @abstractmethod
    def centred_basis(self) -> list[Factor]:
        """One for each effect, with a mean of 0 over like rows."""

    @property
    @abstractmethod
    def pooled_basis(self) -> list[Factor]:
        """More such functions, for what several effects may have in common."""

    @property
    @abstractmethod
    def orthogonal_basis(self) -> list[Factor]:
        """Mixes that are uncorrelated over the rows. As many leading effects may vary."""

    @property
    @abstractmethod
    def first_contrast(self) -> int:
        """The place of the first of those in the centred and the pooled basis."""

    @property
    def penalties(self) -> list[float]:
        """For each effect, the negative log prior odds that it has a part which all rows share."""
        return [-np.inf] * len(self.centred_basis)

    @property
    def missed_shares(self) -> Array:
        """For each effect, a factor on the variance of what was too weak to find."""
        return np.ones(len(self.centred_basis))

    @abstractmethod
    def loadings(self, function: Factor) -> Array:
        """(effects,): what a multiple of one of those functions adds to each effect."""

    def centred(self, inputs: Array) -> Array:
        """(effects, rows)."""
        return np.array([table.take(inputs[at]) for at, table in self.centred_basis])

    def contribution(self, effects: Array, inputs: Array) -> Array:
        """What each row's own treatment adds to its baseline, given its (effects, rows)."""
        return np.asarray(sum(self.centred(inputs) * effects))


def _on_code(tables: Array) -> list[Factor]:
    return [(TREATMENT, table) for table in tables]


@dataclass(frozen=True, eq=False)
class DiscreteTreatment(Treatment):
    """A control and some treated arms. Each effect is that of one arm against control.

    A row's code is its arm, plus the number of arms for each place of its menu.
    """

    shares: Array
    """Of the arms, in the mix whose mean is the baseline."""
    menus: Sequence[Array] = ()
    """The same shares, for kinds of rows to which only some arms were open. Places start at 1."""
    moves: Array = field(default_factory=lambda: np.empty((0, 0)))
    """(kinds of row, treated arms): how far the arms move the take-up, if the effects are of that.

    Each kind's codes follow the plain ones, and its functions are theirs times its moves.
    """

    @property
    def _n_plain_codes(self) -> int:
        return len(self.shares) * (1 + len(self.menus))

    @property
    def room_for_moves(self) -> int:
        return 256 // self._n_plain_codes - 1

    def with_move(self, codes: Array, kinds: Array) -> Array:
        return codes + self._n_plain_codes * (1 + kinds)

    def moves_of(self, codes: Array) -> Array:
        """(treated arms, rows)."""
        return self.moves[codes // self._n_plain_codes - 1].T

    @cached_property
    def _tables(self) -> Array:
        given = np.eye(len(self.shares))[1:]
        centred = np.hstack([given - shares[1:, None] for shares in (self.shares, *self.menus)])
        centred = np.hstack([centred, *(centred * moves[:, None] for moves in self.moves)])
        return np.pad(centred, ((0, 0), (0, 256 - centred.shape[1])))

    @property
    def centred_basis(self) -> list[Factor]:
        return _on_code(self._tables)

    @property
    def pooled_basis(self) -> list[Factor]:
        """Whether a row is treated at all, if there are several ways."""
        return _on_code(self._tables.sum(axis=0, keepdims=True)[: int(len(self.shares) > 2)])

    @property
    def orthogonal_basis(self) -> list[Factor]:
        """Helmert's contrasts: the treated against control, then each arm against later ones."""
        shares, arms = self.shares, np.arange(len(self.shares))
        contrasts = [
            (arms > k) * shares[k] - (arms == k) * shares[k + 1 :].sum() for k in arms[:-1]
        ]
        scaled = np.array(contrasts) / np.cumsum(shares[::-1])[:0:-1, None]
        if len(self.menus) or len(self.moves):
            return _on_code(np.array(list(map(self.loadings, _on_code(scaled)))) @ self._tables)
        return _on_code(np.pad(scaled, ((0, 0), (0, 256 - len(shares)))))

    @property
    def first_contrast(self) -> int:
        return -1

    def loadings(self, function: Factor) -> Array:
        return function[1][1 : len(self.shares)] - function[1][0]

    def of_arms(self, effects: Array, arms: Array) -> Array:
        """`contribution`, as if all arms had been open."""
        return np.asarray(
            sum(table.take(arms) * effect for table, effect in zip(self._tables, effects))
        )

    def scores(self, block: Block, sample_weight: Array, effects: Array) -> AipwScores:
        """From a block that holds what the baseline left, with weights over the propensity."""
        residual = block.outcome - self.of_arms(effects, block.arm)
        return AipwScores(block.arm, sample_weight, block.weights, residual, effects)


@dataclass(frozen=True, eq=False)
class ContinuousTreatment(Treatment):
    """A dose. Each effect is the coefficient of one of its functions."""

    functions: Sequence[Factor]
    """One for each effect, and then the line."""
    mixes: Array
    """(functions, effects)."""

    @classmethod
    def on_code(cls, tables: Array, mixes: Array | None = None) -> "ContinuousTreatment":
        """For doses that were drawn alike for all rows."""
        return cls(_on_code(tables), np.eye(len(tables)) if mixes is None else mixes)

    @property
    def centred_basis(self) -> list[Factor]:
        return list(self.functions[: self.mixes.shape[1]])

    @property
    def pooled_basis(self) -> list[Factor]:
        is_new = abs(self.mixes[-1, 0]) < tuning.MOST_LIKENESS_TO_A_LINE
        return list(self.functions[self.mixes.shape[1] :]) * bool(is_new)

    @property
    def orthogonal_basis(self) -> list[Factor]:
        return self.centred_basis[: tuning.VARYING_FUNCTIONS]

    @property
    def first_contrast(self) -> int:
        return 0

    @property
    def penalties(self) -> list[float]:
        n_bends = len(self.centred_basis) - 1
        return [tuning.PENALTY_FOR_A_SLOPE, *[tuning.PENALTY_FOR_A_BEND] * n_bends]

    @property
    def missed_shares(self) -> Array:
        places = np.arange(len(self.centred_basis))
        return np.array(tuning.MISSED_BY_FUNCTION).take(places, mode="clip")

    def loadings(self, function: Factor) -> Array:
        at, table = function
        on_input = [k for k, (place, _) in enumerate(self.functions) if place == at]
        tables = np.array([self.functions[k][1] for k in on_input])
        lengths = np.linalg.norm(tables, axis=1).clip(1e-300)
        best = int(np.float32(tables @ table / lengths).argmax())
        return self.mixes[on_input[best]] * np.abs(table).max() / np.abs(tables[best]).max()
