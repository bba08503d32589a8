"""Exact Shapley values of a sum of products, such as a tree's leaves or an ensemble's terms.

The values are TreeSHAP's: Lundberg et al. (2020), "From local explanations to global understanding
with explainable AI for trees".

In a product each player has one factor: its row's own value o if it is present, and its average z
if not. Its Shapley value is (o - z) times the integral, for t from 0 to 1, of the others' factors
at z + t (o - z). That is a polynomial, which a few Gauss-Legendre points integrate exactly.
"""

from typing import NamedTuple

import numpy as np

from rattus_dist.kernels.compiled import Array, inner, kernel
from rattus_dist.kernels.hashing import U64

_ROWS, _MOST_PLAYERS = 256, 32


def _quadratures() -> Array:
    """By the number of points, their places and weights."""
    rules = np.zeros((_MOST_PLAYERS // 2 + 1, 2, _MOST_PLAYERS // 2))
    for count in range(1, len(rules)):
        places, weights = np.polynomial.legendre.leggauss(count)
        rules[count, :, :count] = (places + 1) / 2, weights / 2
    return rules


class Game(NamedTuple):
    """One product for a few rows, and room to work in."""

    players: Array
    present: Array
    absent: Array
    before: Array
    integrals: Array
    after: Array
    rules: Array


_RULES = _quadratures()


def new_game() -> Game:
    present, before, integrals = np.empty((3, _MOST_PLAYERS + 1, _ROWS))
    players, absent = np.empty(_MOST_PLAYERS, np.int64), np.empty(_MOST_PLAYERS)
    return Game(players, present, absent, before, integrals, np.empty(_ROWS), _RULES)


@inner
def _credit(game: Game, n_players: int, n_rows: int) -> float:
    """Leaves the players' values in `integrals`, and gives the product with none present."""
    present, before, integrals, after = game.present, game.before, game.integrals, game.after
    n_points, empty = (n_players + 1) // 2, 1.0
    for k in range(n_players):
        empty *= game.absent[k]
        for i in range(n_rows):
            present[k, i] -= game.absent[k]
            integrals[k, i] = 0.0
    for point in range(n_points):
        t, weight = game.rules[n_points, 0, point], game.rules[n_points, 1, point]
        for i in range(n_rows):
            before[0, i], after[i] = weight, 1.0
        for k in range(n_players - 1):
            z, source, target, gap = game.absent[k], before[k], before[k + 1], present[k]
            for i in range(n_rows):
                target[i] = source[i] * (z + t * gap[i])
        for k in range(n_players - 1, -1, -1):
            z, source, target, gap = game.absent[k], before[k], integrals[k], present[k]
            for i in range(n_rows):
                target[i] += source[i] * after[i] * gap[i]
                after[i] *= z + t * gap[i]
    return empty


@kernel
def explain_products(
    players: Array, tables: Array, means: Array, codes: Array, game: Game, credits: Array
) -> None:
    """Add to `credits`, (1 + inputs, rows). A product's `players` are distinct, then -1."""
    for first in range(0, codes.shape[1], _ROWS):
        n_rows = min(_ROWS, codes.shape[1] - first)
        for product in range(len(players)):
            n_players = np.int64((players[product] >= 0).sum())
            for k in range(n_players):
                game.absent[k], player_codes = means[product, k], codes[players[product, k], first:]
                for i in range(n_rows):
                    game.present[k, i] = tables[product, k, player_codes[i]]
            credits[0, first : first + n_rows] += _credit(game, n_players, n_rows)
            for k in range(n_players):
                target = credits[1 + players[product, k], first:]
                for i in range(n_rows):
                    target[i] += game.integrals[k, i]


class Paths(NamedTuple):
    """For each leaf, the players on its path. Those of leaf j lie from `starts[j]` to the next."""

    starts: Array
    tree: Array
    values: Array
    """(leaves, effects)."""
    players: Array
    allowed: Array
    """(players, 4) words, with a bit for each code that stays on the path."""
    absent: Array
    scaled_player: int
    scales: Array
    """By its code, what the factor of `scaled_player` is multiplied by."""


@kernel
def explain_leaves(paths: Paths, codes: Array, shares: Array, game: Game, credits: Array) -> None:
    """Add each tree times its (effects, rows) `shares` to (effects, 1 + inputs, rows) `credits`."""
    for first in range(0, codes.shape[1], _ROWS):
        n_rows = min(_ROWS, codes.shape[1] - first)
        for leaf in range(len(paths.tree)):
            start, n_players = paths.starts[leaf], paths.starts[leaf + 1] - paths.starts[leaf]
            for k in range(n_players):
                game.absent[k], words = paths.absent[start + k], paths.allowed[start + k]
                player_codes, target = codes[paths.players[start + k], first:], game.present[k]
                for i in range(n_rows):
                    word = words[U64(player_codes[i]) >> U64(6)] >> (U64(player_codes[i]) & U64(63))
                    target[i] = np.int32(word & U64(1))
                for i in range(n_rows if paths.players[start + k] == paths.scaled_player else 0):
                    target[i] *= paths.scales[player_codes[i]]
            empty = _credit(game, n_players, n_rows)
            for effect in range(len(credits)):
                value, share = paths.values[leaf, effect], shares[paths.tree[leaf], effect, first:]
                target = credits[effect, 0, first:]
                for i in range(n_rows):
                    target[i] += value * share[i] * empty
                for k in range(n_players):
                    target = credits[effect, 1 + paths.players[start + k], first:]
                    source = game.integrals[k]
                    for i in range(n_rows):
                        target[i] += value * share[i] * source[i]
