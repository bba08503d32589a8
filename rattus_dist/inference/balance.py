"""A check that treatment was assigned alike everywhere."""

import numpy as np
from scipy import special

from rattus_dist.kernels.cells import Moments
from rattus_dist.kernels.compiled import Array

FALSE_ALARM_RATE = 1e-4


def imbalance(nodes: Moments, is_leaf: Array) -> tuple[float, int]:
    """Pearson's chi-square for arm by leaf, and its df, from one tree's (nodes, arms) cells."""
    with np.errstate(all="ignore"):
        size = nodes.weight.sum(axis=1)
        effective = size**2 / np.nansum(nodes.weight**2 / nodes.effective_n, axis=1)
        shares = nodes.weight / size[:, None]
        # The chi-square approximation needs a few expected rows in every cell.
        counted = is_leaf & (effective * shares[0].min() >= 5)
        terms = effective[:, None] * (shares - shares[0]) ** 2 / shares[0]
    return float(terms[counted].sum()), max(int(counted.sum()) - 1, 0) * (shares.shape[1] - 1)


def is_unbalanced(imbalances: Array, inflation: float) -> bool:
    """`inflation` is how much repeated and clustered rows raise a chi-square by chance."""
    chi_square, df = imbalances[imbalances[:, 1] > 0].T
    p_values = special.chdtrc(df, chi_square / inflation)
    return bool((p_values * len(p_values) < FALSE_ALARM_RATE).any())


def shares_differ(counts: Array) -> bool:
    """The same check for (groups, arms) counts of independent rows without weights."""
    counts = np.vstack([counts.sum(axis=0), counts]).astype(float)
    cells = Moments(counts, counts, counts, counts, counts, counts)
    return is_unbalanced(np.array([imbalance(cells, np.arange(len(counts)) > 0)]), 1.0)
