"""Empirical Bayes: a term's prior is learnt from the posteriors of the others in its family.

So many small effects are kept together, while a lone weak one is dropped. The slabs are a fixed
grid with learnt weights, as in Stephens (2017), "False discovery rates: a new deal".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array, inner
from rattus_dist.regression.terms import Family, Term

SLAB_VARIANCES = 3.0 ** np.arange(24)
"""Over that of the narrowest."""


def default_slab_weights() -> Array:
    weights = tuning.SLAB_DECAY ** np.arange(len(SLAB_VARIANCES))
    weights[0] /= 2
    return weights / weights.sum()


class SlabPrior(NamedTuple):
    """As kernels read it."""

    pseudo_terms: float
    pseudo_counts: Array
    counts: Array
    """(families, slabs): the expected number of each family's terms in each. The last is empty."""


def slab_prior(terms: Sequence[Term]) -> tuple[SlabPrior, dict[Family, int]]:
    """Also gives the families' numbers."""
    numbers: dict[Family, int] = {}
    families = [numbers.setdefault(term.family, len(numbers)) for term in terms]
    counts = np.zeros((len(numbers) + 1, len(SLAB_VARIANCES)))
    for family, term in zip(families, terms):
        counts[family] += term.slab_probabilities
    pseudo_counts = tuning.PSEUDO_TERMS_FOR_SLABS * default_slab_weights()
    return SlabPrior(float(tuning.PSEUDO_TERMS_FOR_INCLUSION), pseudo_counts, counts), numbers


@inner
def fill_prior_odds(prior: SlabPrior, family: int, penalty: float, odds: Array) -> None:
    """Of each slab against the spike. The counts must be of the family's other terms."""
    n_present, total = 0.0, 0.0
    for slab in range(len(odds)):
        count = prior.counts[family, slab]
        odds[slab] = prior.pseudo_counts[slab] + (count if count > 0 else 0.0)
        n_present, total = n_present + count, total + odds[slab]
    n_alike = np.exp(penalty if penalty < 200 else 200.0)
    inclusion = (prior.pseudo_terms + n_present) / (prior.pseudo_terms + n_alike)
    inclusion = inclusion if inclusion < 0.9 else 0.9
    for slab in range(len(odds)):
        odds[slab] *= inclusion / (1 - inclusion) / total
