"""Coefficients for the terms, each shrunk as far as its evidence is weak.

Before the data a term is either absent or of one of a ladder of sizes. How likely each is, is
learnt from the other terms of its family. Each term in turn is tested with all others in the
model, and gets the ridge penalty that shrinks it as the average over those cases would.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rattus_dist.ensemble.shapes import Shape
from rattus_dist.ensemble.terms import Family, Term, spans_of
from rattus_dist.kernels.compiled import Array

# The ladder: the t^2 that a term would add, were it alone in the model.
SIZES = 3.0 ** np.arange(24)
_DECAY = 0.75
# How many terms' worth the usual chance and the usual sizes are, against what a family shows.
_USUAL_TERMS, _USUAL_SIZES = 0.5, 3.0
_LEAST_LINE, _LEAST_OTHER = 1.5, 5.0
# Without it, a term that no row informs would be expected to be of any size.
_LEAST_INFORMATION = 0.01
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-5, 1e11


def usual_sizes() -> Array:
    weights = _DECAY ** np.arange(len(SIZES))
    weights[0] /= 2
    return weights / weights.sum()


def least_size(shape: Shape, is_alone: bool) -> float:
    """The t^2 at the foot of the ladder. Any less could not be told from absence."""
    if shape.kind in ("line", "constant") and is_alone:
        return _LEAST_LINE
    n_free = len(shape.tables) if shape.kind == "levels" else min(len(shape.tables), 3)
    return _LEAST_OTHER * n_free**0.5


def log_prior(cost: Array | float, others: Array) -> Array:
    """The log odds of each size against absence. `others` sums the family's `chances`."""
    n_like = np.exp(np.minimum(cost, 200))
    chance = np.minimum((_USUAL_TERMS + others.sum(axis=-1)) / (_USUAL_TERMS + n_like), 0.9)
    sizes = _USUAL_SIZES * usual_sizes() + others.clip(0)
    return np.log((chance / (1 - chance))[..., None] * sizes / sizes.sum(axis=-1, keepdims=True))


def log_evidence(information: Array, score: Array) -> Array:
    """(columns, sizes): the log Bayes factor against absence, for uncorrelated columns."""
    signal = information[:, None] * SIZES
    return (score[:, None] ** 2 * SIZES / (1 + signal) - np.log1p(signal)) / 2


def chances_from(log_odds: Array) -> Array:
    top = log_odds.max(axis=-1, keepdims=True).clip(0)
    odds = np.exp(log_odds - top)
    return odds / (np.exp(-top) + odds.sum(axis=-1, keepdims=True))


def family_chances(terms: Sequence[Term]) -> dict[Family, Array]:
    totals: dict[Family, Array] = defaultdict(lambda: np.zeros(len(SIZES)))
    for term in terms:
        totals[term.family] += term.chances
    return totals


@dataclass(frozen=True)
class Posterior:
    coefficients: Array
    covariance: Array
    variances: Array
    chances: Array
    t2: Array
    """The last three are by term."""

    def by_term(self, k: int) -> tuple[float, Array, float]:
        return self.variances[k], self.chances[k], self.t2[k]


def shrink(
    terms: Sequence[Term], precision: Array, scores: Array, inflation: Array, n_sweeps: int = 4
) -> Posterior:
    """`precision` and `scores` are the normal equations over the noise's variance.

    `inflation` says, by column, how many times noisier its own rows are than that.
    """
    spans = spans_of(terms)
    owner = np.repeat(np.arange(len(terms)), [len(term.coefficients) for term in terms])
    spreads = np.concatenate([term.shapes[-1].spreads for term in terms])
    own = spreads**2 * precision.diagonal()
    information: Array = np.bincount(owner, own + _LEAST_INFORMATION * spreads**2)
    trust = 1 / (np.bincount(owner, own * inflation) / information).clip(1)
    least = np.array([least_size(one.shapes[-1], len(one.shapes) == 1) for one in terms])
    information = information * trust / least
    units = spreads / np.sqrt(information[owner])
    precision, scores = precision * units * units[:, None], scores * units
    # New terms start as if they were real, so that they can displace older, worse ones.
    alone = np.bincount(owner, scores**2) + 10
    variances = np.array([term.variance for term in terms]) * information
    variances = np.where(np.isfinite(variances), variances, alone).clip(
        _LEAST_VARIANCE, _MOST_VARIANCE
    )
    chances = np.array([term.chances + np.zeros(len(SIZES)) for term in terms])
    families = family_chances(terms)
    t2, doubts = np.zeros(len(terms)), np.zeros(len(terms))

    for _ in range(n_sweeps):
        covariance = _inverse(precision, variances[owner])
        strength = np.bincount(owner, (covariance @ scores) ** 2 / covariance.diagonal())
        costs = np.array([max(term.cost, 0) for term in terms])
        for k in np.argsort(strength / 2 - costs, kind="stable"):
            term, span = terms[k], spans[k]
            linked = covariance[span].copy()
            if len(linked) == 1:
                spread, turn = linked[0, span], np.ones((1, 1))
            else:
                spread, turn = np.linalg.eigh(linked[:, span])
                linked = turn.T @ linked
            spread = spread.clip(1e-30)
            # What the data say of this term, given all the others and not its own prior.
            info = (1 / spread - 1 / variances[k]).clip(1e-13)
            score = linked @ scores / spread
            families[term.family] -= chances[k]
            odds = log_evidence(info * trust[k], score * trust[k]).sum(axis=0)
            odds += log_prior(term.cost, families[term.family])
            chances[k] = chances_from(odds + (1e3 if term.cost == -np.inf else 0))
            families[term.family] += chances[k]
            t2[k] = trust[k] * (score**2 * spread).sum()
            variance, doubts[k] = _like_the_mixture(chances[k], info, score, trust[k])
            if abs(variance / variances[k] - 1) > 0.02:
                change = (1 / (info + 1 / variance) - spread) / spread**2
                covariance += (linked.T * change) @ linked
                variances[k] = variance

    covariance = _inverse(precision, variances[owner])
    coefficients = covariance @ scores
    trusted = precision * np.sqrt(trust[owner] * trust[owner, None])
    wide = _inverse(trusted, (variances / trust + 2 * doubts.clip(0))[owner])
    return Posterior(
        coefficients * units, wide * units * units[:, None], variances / information, chances, t2
    )


def _like_the_mixture(
    chances: Array, info: Array, score: Array, trust: float
) -> tuple[float, float]:
    """The prior variance that shrinks a term as its cases do on average, and how they disagree."""
    most = info.argmax()
    lost = 1 / (1 + SIZES * trust * info[most])
    kept, dropped = chances @ (1 - lost), max(1 - chances.sum(), 0) + chances @ lost
    variance = min(max(kept / dropped / info[most], _LEAST_VARIANCE), _MOST_VARIANCE)
    return variance, (chances @ (1 - lost) ** 2 - kept**2) * (score[most] / info[most]) ** 2


def _inverse(precision: Array, variances: Array) -> Array:
    factor = linalg.cho_factor(precision + np.diag(1 / variances), lower=True, check_finite=False)
    return linalg.cho_solve(factor, np.eye(len(variances)), check_finite=False)
