"""The coefficients' posterior under a spike-and-slab prior.

Mitchell and Beauchamp (1988), "Bayesian variable selection in linear regression". A term is either
absent (the spike) or normal with one of several variances (the slabs). The posterior is
approximated by sweeps: each term in turn is tested with all others in the model, and gets the one
normal prior that shrinks it as the mixture would.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.basis import Basis
from rattus_dist.regression.empirical_bayes import SLAB_VARIANCES, family_counts, log_prior_odds
from rattus_dist.regression.terms import Term, spans_of

# Without it, a term that no row informs could be of any magnitude.
_LEAST_INFORMATION = 0.01
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-5, 1e11


def narrowest_slab(basis: Basis, is_alone: bool) -> float:
    """As the t^2 that the term would add, were it alone in the model."""
    if basis.kind in ("line", "constant") and is_alone:
        return tuning.NARROWEST_FOR_LINES
    df = len(basis.tables) if basis.kind == "levels" else min(len(basis.tables), 3)
    return tuning.NARROWEST_FOR_OTHERS * df**0.5


def log_bayes_factors(information: Array, score: Array) -> Array:
    """(columns, slabs): against the spike, for uncorrelated columns."""
    signal = information[:, None] * SLAB_VARIANCES
    return (score[:, None] ** 2 * SLAB_VARIANCES / (1 + signal) - np.log1p(signal)) / 2


def slab_probabilities(log_odds: Array) -> Array:
    top = log_odds.max(axis=-1, keepdims=True).clip(0)
    odds = np.exp(log_odds - top)
    return odds / (np.exp(-top) + odds.sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Posterior:
    coefficients: Array
    covariance: Array
    prior_variances: Array
    slab_probabilities: Array
    t2: Array
    """The last three are by term."""

    def by_term(self, k: int) -> tuple[float, Array, float]:
        return self.prior_variances[k], self.slab_probabilities[k], self.t2[k]


def posterior_of(
    terms: Sequence[Term],
    information: Array,
    scores: Array,
    design_effects: Array,
    n_sweeps: int | None = None,
) -> Posterior:
    """From the normal equations, and each column's design effect."""
    spans = spans_of(terms)
    owner = np.repeat(np.arange(len(terms)), [len(term.coefficients) for term in terms])
    scales = np.concatenate([term.bases[-1].prior_scales for term in terms])
    own = scales**2 * information.diagonal()
    by_term: Array = np.bincount(owner, own + _LEAST_INFORMATION * scales**2)
    # A term's likelihood is raised to this power, one over its design effect.
    powers = 1 / (
        np.bincount(owner, own * design_effects) / np.bincount(owner, own).clip(1e-300)
    ).clip(1)
    narrowest = np.array([narrowest_slab(one.bases[-1], len(one.bases) == 1) for one in terms])
    by_term = by_term * powers / narrowest
    # From here on, each term's narrowest slab has the variance 1.
    units = scales / np.sqrt(by_term[owner])
    information, scores = information * units * units[:, None], scores * units
    # New terms start as if they were present, so that they can displace older, worse ones.
    alone = np.bincount(owner, scores**2) + 10
    variances = np.array([term.prior_variance for term in terms]) * by_term
    variances = np.where(np.isfinite(variances), variances, alone).clip(
        _LEAST_VARIANCE, _MOST_VARIANCE
    )
    slabs = np.array([term.slab_probabilities + np.zeros(len(SLAB_VARIANCES)) for term in terms])
    families, penalties = family_counts(terms), np.array([max(one.penalty, 0) for one in terms])
    t2, disagreement = np.zeros(len(terms)), np.zeros(len(terms))

    for _ in range(n_sweeps or tuning.SWEEPS):
        covariance = _covariance(information, variances[owner])
        strength = np.bincount(owner, (covariance @ scores) ** 2 / covariance.diagonal())
        for k in np.argsort(strength / 2 - penalties, kind="stable"):
            term, power = terms[k], powers[k]
            marginal, rows = _principal_axes(covariance, spans[k])
            # What the data say of this term, given all the others and not its own prior.
            info, score = (1 / marginal - 1 / variances[k]).clip(1e-13), rows @ scores / marginal
            families[term.family] -= slabs[k]
            odds = log_bayes_factors(info * power, score * power).sum(axis=0)
            odds += log_prior_odds(term.penalty, families[term.family])
            slabs[k] = slab_probabilities(odds + (1e3 if term.penalty == -np.inf else 0))
            families[term.family] += slabs[k]
            t2[k] = power * (score**2 * marginal).sum()
            variance, disagreement[k] = _like_the_mixture(slabs[k], info, score, power)
            if abs(variance / variances[k] - 1) > 0.02:
                change = (1 / (info + 1 / variance) - marginal) / marginal**2
                covariance += (rows.T * change) @ rows
                variances[k] = variance

    coefficients = _covariance(information, variances[owner]) @ scores
    widened = variances / powers + tuning.MIXTURE_VARIANCE_FACTOR * disagreement.clip(0)
    wide = _covariance(information * np.sqrt(powers[owner] * powers[owner, None]), widened[owner])
    return Posterior(
        coefficients * units, wide * units * units[:, None], variances / by_term, slabs, t2
    )


def _principal_axes(covariance: Array, span: slice) -> tuple[Array, Array]:
    """Of one term's coefficients: their variances, and their covariances with all."""
    rows = covariance[span].copy()
    if len(rows) == 1:
        return rows[0, span].clip(1e-30), rows
    variances, rotation = np.linalg.eigh(rows[:, span])
    return variances.clip(1e-30), rotation.T @ rows


def _like_the_mixture(slabs: Array, info: Array, score: Array, power: float) -> tuple[float, float]:
    """The prior variance that shrinks a term as its cases do on average, and how they disagree."""
    most = info.argmax()
    lost = 1 / (1 + SLAB_VARIANCES * power * info[most])
    kept, dropped = slabs @ (1 - lost), max(1 - slabs.sum(), 0) + slabs @ lost
    variance = min(max(kept / dropped / info[most], _LEAST_VARIANCE), _MOST_VARIANCE)
    return variance, (slabs @ (1 - lost) ** 2 - kept**2) * (score[most] / info[most]) ** 2


def _covariance(information: Array, prior_variances: Array) -> Array:
    precision = information + np.diag(1 / prior_variances)
    factor = linalg.cho_factor(precision, lower=True, check_finite=False)
    return linalg.cho_solve(factor, np.eye(len(precision)), check_finite=False)
