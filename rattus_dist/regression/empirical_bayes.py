"""Empirical Bayes: a term's prior is learnt from the posteriors of the others in its family.

So many small effects are kept together, while a lone weak one is dropped. The slabs are a fixed
grid with learnt weights, as in Stephens (2017), "False discovery rates: a new deal".
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.terms import Family, Term

SLAB_VARIANCES = 3.0 ** np.arange(24)
"""Over that of the narrowest."""


def default_slab_weights() -> Array:
    weights = tuning.SLAB_DECAY ** np.arange(len(SLAB_VARIANCES))
    weights[0] /= 2
    return weights / weights.sum()


def family_counts(terms: Sequence[Term]) -> dict[Family, Array]:
    """The expected number of each family's terms in each slab."""
    counts: dict[Family, Array] = defaultdict(lambda: np.zeros(len(SLAB_VARIANCES)))
    for term in terms:
        counts[term.family] += term.slab_probabilities
    return counts


def log_prior_odds(penalty: Array | float, counts: Array) -> Array:
    """Of each slab against the spike. `counts` are of the family's other terms."""
    n_alike, pseudo = np.exp(np.minimum(penalty, 200)), tuning.PSEUDO_TERMS_FOR_INCLUSION
    inclusion = np.minimum((pseudo + counts.sum(axis=-1)) / (pseudo + n_alike), 0.9)
    weights = tuning.PSEUDO_TERMS_FOR_SLABS * default_slab_weights() + counts.clip(0)
    odds = (inclusion / (1 - inclusion))[..., None]
    return np.log(odds * weights / weights.sum(axis=-1, keepdims=True))
