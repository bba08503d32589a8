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
from rattus_dist.kernels.compiled import Array, in_place, inner
from rattus_dist.regression.basis import Basis
from rattus_dist.regression.empirical_bayes import (
    SLAB_VARIANCES,
    SlabPrior,
    fill_prior_odds,
    slab_prior,
)
from rattus_dist.regression.terms import Term

# Without it, a term that no row informs could be of any magnitude.
_LEAST_INFORMATION = 0.01
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-5, 1e11
# A smaller change of a term's prior variance is not passed on to the others.
_LEAST_CHANGE = 0.02


def narrowest_slab(basis: Basis, is_alone: bool) -> float:
    """As the t^2 that the term would add, were it alone in the model."""
    if basis.kind in ("line", "constant") and is_alone:
        return tuning.NARROWEST_FOR_LINES
    df = len(basis.tables) if basis.kind == "levels" else min(len(basis.tables), 3)
    return tuning.NARROWEST_FOR_OTHERS * df**0.5


@inner
def fill_slab_probabilities(
    prior: SlabPrior,
    family: int,
    penalty: float,
    information: Array,
    scores: Array,
    odds: Array,
    spread: Array,
) -> float:
    """Of a term of uncorrelated columns, to `odds`. Gives the likeliest slab's log odds."""
    fill_prior_odds(prior, family, penalty, spread)
    for slab in range(len(odds)):
        odds[slab], spread[slab] = 0.0, 1 / (spread[slab] * spread[slab])
    for column in range(len(scores)):
        for slab in range(len(odds)):
            ratio = 1 + information[column] * SLAB_VARIANCES[slab]
            odds[slab] += scores[column] * scores[column] * SLAB_VARIANCES[slab] / ratio
            spread[slab] *= ratio
        # A logarithm for many columns at once, but before their product can overflow.
        if spread[-1] > 1e200 or column == len(scores) - 1:
            for slab in range(len(odds)):
                odds[slab], spread[slab] = odds[slab] - np.log(spread[slab]), 1.0
    best = -np.inf
    for slab in range(len(odds)):
        best = odds[slab] / 2 if odds[slab] / 2 > best else best
    top = best if best > 0 or penalty == -np.inf else 0.0
    total = 0.0 if penalty == -np.inf else np.exp(-top)
    for slab in range(len(odds)):
        odds[slab] = np.exp(odds[slab] / 2 - top)
        total += odds[slab]
    for slab in range(len(odds)):
        odds[slab] /= total
    return best


@dataclass(frozen=True)
class Posterior:
    coefficients: Array
    prior_variances: Array
    slab_probabilities: Array
    t2: Array
    """These three are by term."""
    _information: Array
    _widened: Array
    _units: Array

    def by_term(self, k: int) -> tuple[float, Array, float]:
        return self.prior_variances[k], self.slab_probabilities[k], self.t2[k]

    @property
    def covariance(self) -> Array:
        """It allows for design effects, and for doubt about which terms are present."""
        return covariance_of(self._information, self._widened) * self._units * self._units[:, None]


def posterior_of(
    terms: Sequence[Term],
    information: Array,
    scores: Array,
    design_effects: Array,
    n_sweeps: int | None = None,
) -> Posterior:
    """From the normal equations, and each column's design effect."""
    widths = np.array([len(term.coefficients) for term in terms])
    owner = np.repeat(np.arange(len(terms)), widths)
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
    (prior, numbers), penalties = slab_prior(terms), np.array([one.penalty for one in terms], float)
    families = np.array([numbers[one.family] for one in terms])
    t2, disagreement = np.zeros((2, len(terms)))
    state = (prior, families, penalties, powers, variances, slabs, t2, disagreement)

    for _ in range(n_sweeps or tuning.SWEEPS):
        covariance = covariance_of(information, variances[owner])
        means = covariance @ scores
        strength = np.bincount(owner, means**2 / covariance.diagonal())
        order = np.argsort(strength / 2 - penalties.clip(0), kind="stable")
        columns = np.argsort(np.argsort(order)[owner], kind="stable")
        rows = np.column_stack([covariance, means])[columns].take([*columns, -1], axis=1)
        _sweep(order, np.append(0, np.cumsum(widths[order])), rows, state)

    factor = _cholesky(information, variances[owner])
    coefficients = linalg.cho_solve((factor, True), scores, check_finite=False)
    widened = variances / powers + tuning.MIXTURE_VARIANCE_FACTOR * disagreement.clip(0)
    information *= np.outer(*[np.sqrt(powers[owner])] * 2)
    of_terms = variances / by_term, slabs, t2
    return Posterior(coefficients * units, *of_terms, information, widened[owner], units)


def _sweep(order: Array, starts: Array, rows: Array, state: tuple[object, ...]) -> None:
    """`rows` is the covariance in the terms' `order`, with the means as a last column.

    A term is not visited again, so its rows are brought up to date only when its turn comes.
    """
    marginals, changes = np.zeros((2, len(rows)))
    work, turn = np.empty((4, max(len(rows), len(SLAB_VARIANCES)))), 0
    while (turn := _take_turns(turn, order, starts, rows, marginals, changes, work, *state)) >= 0:
        span = slice(starts[turn], starts[turn + 1])
        variances, rotation = np.linalg.eigh(rows[span, span])
        marginals[span] = variances.clip(1e-30)
        rows[span, span.stop :] = rotation.T @ rows[span, span.stop :]


@in_place
def _take_turns(
    first_turn: int,
    order: Array,
    starts: Array,
    rows: Array,
    marginals: Array,
    changes: Array,
    work: Array,
    prior: SlabPrior,
    families: Array,
    penalties: Array,
    powers: Array,
    variances: Array,
    slabs: Array,
    t2: Array,
    disagreement: Array,
) -> int:
    """Gives -1 at the end, or the turn of a term whose rows must first go to principal axes."""
    n_slabs = slabs.shape[1]
    for turn in range(first_turn, len(order)):
        k, begin, end = order[turn], starts[turn], starts[turn + 1]
        if marginals[begin] == 0:
            _catch_up(rows, changes, begin, end)
            if end - begin > 1:
                return turn
            marginals[begin] = rows[begin, begin] if rows[begin, begin] > 1e-30 else 1e-30
        # What the data say of this term, given all the others and not its own prior.
        info, score, power, most, t2[k] = work[2, : end - begin], work[3], powers[k], 0, 0.0
        for j in range(end - begin):
            own = 1 / marginals[begin + j] - 1 / variances[k]
            info[j] = power * (own if own > 1e-13 else 1e-13)
            score[j] = power * rows[begin + j, -1] / marginals[begin + j]
            t2[k] += score[j] * rows[begin + j, -1]
            most = j if info[j] > info[most] else most
        for slab in range(n_slabs):
            prior.counts[families[k], slab] -= slabs[k, slab]
        fill_slab_probabilities(
            prior,
            families[k],
            penalties[k],
            info,
            score[: end - begin],
            work[0, :n_slabs],
            work[1, :n_slabs],
        )
        # The prior variance that shrinks the term as its cases do on average.
        present, kept, dropped, kept_squared = 0.0, 0.0, 0.0, 0.0
        for slab in range(n_slabs):
            slabs[k, slab] = chance = work[0, slab]
            prior.counts[families[k], slab] += chance
            lost = 1 / (1 + SLAB_VARIANCES[slab] * info[most])
            present, dropped = present + chance, dropped + chance * lost
            kept += chance * (1 - lost)
            kept_squared += chance * (1 - lost) * (1 - lost)
        estimate = score[most] / info[most]
        disagreement[k] = (kept_squared - kept * kept) * estimate * estimate
        variance = kept / (dropped + (1 - present if present < 1 else 0.0)) * power / info[most]
        variance = variance if variance > _LEAST_VARIANCE else _LEAST_VARIANCE
        variance = variance if variance < _MOST_VARIANCE else _MOST_VARIANCE
        if abs(variance / variances[k] - 1) > _LEAST_CHANGE:
            variances[k] = variance
            for j in range(begin, end):
                new = 1 / (info[j - begin] / power + 1 / variance)
                changes[j] = (new - marginals[j]) / (marginals[j] * marginals[j])
    return -1


@inner
def _catch_up(rows: Array, changes: Array, begin: int, end: int) -> None:
    """Each earlier column's change of prior adds a matrix of rank one to the covariance."""
    for earlier in range(begin):
        source = rows[earlier, begin:]
        for j in range(end - begin if changes[earlier] else 0):
            target, factor = rows[begin + j, begin:], changes[earlier] * source[j]
            for i in range(len(source)):
                target[i] += factor * source[i]


def _cholesky(information: Array, prior_variances: Array) -> Array:
    precision = information.copy()
    precision.flat[:: len(precision) + 1] += 1 / prior_variances
    return np.asarray(linalg.cholesky(precision.T, True, overwrite_a=True, check_finite=False))


def covariance_of(information: Array, prior_variances: Array) -> Array:
    lower = linalg.lapack.dpotri(_cholesky(information, prior_variances), True, True)[0]
    covariance = lower + lower.T
    np.fill_diagonal(covariance, lower.diagonal())
    return np.asarray(covariance)
