"""A soft forest: many random, smooth splits of one to three inputs, to be fitted together.

The splits are those of Linero and Yang (2018), "Bayesian regression tree ensembles that adapt to
smoothness and sparsity". Here they are drawn and not searched for, as in Rahimi and Recht (2007),
"Random features for large-scale kernel machines". So they suit a function with much faint detail,
of which a search would find nothing.
"""

from bisect import bisect
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from scipy import special

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.levels import MISSING
from rattus_dist.regression.basis import Basis, Place
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.terms import Root, Term

_SPLITS_OF_A_NUMBER, _SPLITS_OF_A_CATEGORY = 12, 32


def draw_probabilities(inputs: Sequence[Input], terms: Sequence[Term]) -> Array:
    """Higher for the inputs of strong terms."""
    t2 = dict.fromkeys((input.number for input in inputs), 0.0)
    for term in terms:
        for j in {basis.input for basis in term.bases if basis.kind != "constant"} & t2.keys():
            t2[j] += term.inclusion_probability * term.t2
    roots, evenly = np.sqrt(list(t2.values())) + 1e-9, tuning.DRAWN_EVENLY
    return (1 - evenly) * roots / roots.sum() + evenly / len(roots)


def soft_splits(input: Input, random: np.random.RandomState) -> Array:
    """(splits, 256), from -1 to 1."""
    n_codes = int(np.count_nonzero(input.shares))
    if input.values is None or n_codes == 2:
        count = 1 if n_codes == 2 else min(n_codes, _SPLITS_OF_A_CATEGORY)
        sides = np.where(np.arange(256) == input.shares.argmax(), 1.0, -1.0)[None]
        tables = sides if n_codes == 2 else np.tanh(random.normal(size=(count, 256)))
        return (tables * (input.shares > 0))[:, input.pooled] if input.values is None else tables
    count, shares = min(n_codes, _SPLITS_OF_A_NUMBER), np.append(0, input.shares[1:])
    ranks = (np.cumsum(shares) - shares / 2) / shares.sum()
    scores = special.ndtri(ranks.clip(*ranks[np.flatnonzero(shares)[[0, -1]]]))
    cuts = special.ndtri((np.arange(count) + random.uniform(size=count)) / count)
    slopes = tuning.SOFT_SLOPE * random.lognormal(0, tuning.SOFT_SLOPE_SD, count)
    tables = np.tanh(slopes[:, None] * (scores - cuts[:, None]))
    tables[:, MISSING] = random.uniform(-1, 1, count) if input.shares[MISSING] else tables @ shares
    return tables


def soft_forest(
    inputs: Sequence[Input], terms: Sequence[Term], counts: Mapping[Root, int], seed: int
) -> list[Term]:
    """For each root about so many terms of one column: a split, on one side of up to two others."""
    random = np.random.RandomState(seed)
    cumulative = np.cumsum(draw_probabilities(inputs, terms))[:-1].tolist()

    @cache
    def splits(k: int) -> Array:
        return soft_splits(inputs[k], random)

    @cache
    def basis(k: int, which: int, side: int) -> Basis:
        """Side 0 is the difference between the two sides."""
        table = splits(k)[which]
        table = (1 + side * table) / 1.3 if side else table - inputs[k].shares @ table
        return Basis.from_tables(Place(inputs[k].number, "curve"), table)

    def drawn(side: int) -> Basis:
        k = bisect(cumulative, random.random_sample())
        return basis(k, random.randint(len(splits(k))), side)

    distinct: dict[tuple[Root, tuple[Basis, ...]], None] = {}
    for root, count in counts.items():
        for n_gates, share in enumerate(tuning.SOFT_ORDERS):
            for _ in range(round(share * count / tuning.SPLITS_PER_NODE)):
                gates = [drawn(2 * random.randint(2) - 1) for _ in range(n_gates)]
                distinct |= {
                    (root, (*gates, drawn(0))): None for _ in range(tuning.SPLITS_PER_NODE)
                }
    return [Term(root, bases) for root, bases in distinct]
