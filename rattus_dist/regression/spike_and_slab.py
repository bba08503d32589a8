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
from rattus_dist.kernels.compiled import Array, in_place, inner, pasted
from rattus_dist.kernels.lapack import eigen, eigen_work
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
# A slab's prior odds fall with this power of its variance, once that is above the usual.
_TAIL_POWER = 4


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
    usual: float,
    information: Array,
    scores: Array,
    odds: Array,
    spread: Array,
) -> float:
    """Of a term of uncorrelated columns, to `odds`. Gives the likeliest slab's log odds.

    `usual` is the variance beyond which slabs are improbable.
    """
    fill_prior_odds(prior, family, penalty, spread)
    for slab in range(len(odds)):
        excess = 1 + SLAB_VARIANCES[slab] / usual
        odds[slab], spread[slab] = 0.0, (excess**_TAIL_POWER / spread[slab]) ** 2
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

    @property
    def covariance(self) -> Array:
        """It allows for design effects, and for doubt about which terms are present."""
        return covariance_of(self._information, self._widened) * self._units * self._units[:, None]


def posterior_of(
    terms: Sequence[Term],
    information: Array,
    scores: Array,
    design_effects: Array,
    n_sweeps: int,
) -> Posterior:
    """From the normal equations, and each column's design effect."""
    widths = np.array([len(term.coefficients) for term in terms])
    owner = np.repeat(np.arange(len(terms)), widths)
    scales = np.concatenate([term.bases[-1].prior_scales for term in terms])
    by_column = scales**2 * information.diagonal()
    by_term: Array = np.bincount(owner, by_column + _LEAST_INFORMATION * scales**2)
    # A term's likelihood is raised to this power, one over its design effect.
    powers = 1 / (
        np.bincount(owner, by_column * design_effects) / np.bincount(owner, by_column).clip(1e-300)
    ).clip(1)
    narrowest = np.array([narrowest_slab(term.bases[-1], len(term.bases) == 1) for term in terms])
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
    prior, numbers = slab_prior(terms)
    penalties = np.array([term.penalty for term in terms], float)
    families = np.array([numbers[term.family] for term in terms])
    t2, disagreement = np.zeros((2, len(terms)))
    usual = np.array([term.usual_variance for term in terms]) * by_term
    state = (prior, families, penalties, usual, powers, variances, slabs, t2, disagreement)

    for _ in range(n_sweeps):
        covariance = covariance_of(information, variances[owner])
        means = covariance @ scores
        strength = np.bincount(owner, means**2 / covariance.diagonal())
        order = np.argsort(strength / 2 - penalties.clip(0), kind="stable")
        columns = np.argsort(np.argsort(order)[owner], kind="stable")
        rows = np.column_stack([covariance, means])[columns].take([*columns, -1], axis=1)
        work = np.zeros((6, len(rows) + len(SLAB_VARIANCES)))
        rotation, for_eigen = np.empty(2 * widths.max() * (len(rows) + 1)), eigen_work(widths.max())
        _sweep(
            order, np.append(0, np.cumsum(widths[order])), rows, *state, work, rotation, for_eigen
        )

    factor = _cholesky(information, variances[owner])
    coefficients = linalg.cho_solve((factor, True), scores, check_finite=False)
    widened = variances / powers + disagreement.clip(0)
    information *= np.outer(*[np.sqrt(powers[owner])] * 2)
    of_terms = variances / by_term, slabs, t2
    return Posterior(coefficients * units, *of_terms, information, widened[owner], units)


@in_place
def _sweep(
    order: Array,
    starts: Array,
    rows: Array,
    prior: SlabPrior,
    families: Array,
    penalties: Array,
    usual: Array,
    powers: Array,
    variances: Array,
    slabs: Array,
    t2: Array,
    disagreement: Array,
    work: Array,
    rotation: Array,
    for_eigen: tuple[Array, Array, Array],
) -> None:
    """`rows` is the covariance in the terms' `order`, with the means as a last column.

    A term is not visited again, so its rows are brought up to date only when its turn comes.
    """
    n_slabs, marginals, changes = slabs.shape[1], work[4], work[5]
    for turn in range(len(order)):
        k, begin, end = order[turn], starts[turn], starts[turn + 1]
        _catch_up(rows, changes, begin, end)
        _to_principal_axes(rows, begin, end, marginals, rotation, for_eigen)
        # What the data say of this term, given all the others and not its own prior.
        info, score, power, most, t2[k] = work[2, : end - begin], work[3], powers[k], 0, 0.0
        for j in range(end - begin):
            from_data = 1 / marginals[begin + j] - 1 / variances[k]
            info[j] = power * (from_data if from_data > 1e-13 else 1e-13)
            score[j] = power * rows[begin + j, -1] / marginals[begin + j]
            t2[k] += score[j] * rows[begin + j, -1]
            most = j if info[j] > info[most] else most
        for slab in range(n_slabs):
            prior.counts[families[k], slab] -= slabs[k, slab]
        fill_slab_probabilities(
            prior,
            families[k],
            penalties[k],
            usual[k],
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


@pasted
def _catch_up(rows: Array, changes: Array, begin: int, end: int) -> None:
    """Each earlier column's change of prior adds a matrix of rank one to the covariance."""
    for earlier in range(begin):
        source = rows[earlier, begin:]
        for j in range(end - begin if changes[earlier] else 0):
            target, factor = rows[begin + j, begin:], changes[earlier] * source[j]
            for i in range(len(source)):
                target[i] += factor * source[i]


@pasted
def _to_principal_axes(
    rows: Array, begin: int, end: int, marginals: Array, space: Array, for_eigen: tuple[Array, ...]
) -> None:
    """Rotate a term's rows, so that its columns are uncorrelated and have those variances."""
    marginals[begin], size, n_later = rows[begin, begin], end - begin, rows.shape[1] - end
    if size > 1:
        before = space[size * size :]
        for j in range(size):
            for k in range(size):
                space[j * size + k] = rows[begin + j, begin + k]
            for i in range(n_later):
                before[j * n_later + i], rows[begin + j, end + i] = rows[begin + j, end + i], 0.0
        eigen(space, size, marginals[begin:], for_eigen)
        for j in range(size):
            for k in range(size):
                target, source, factor = (
                    rows[begin + j, end:],
                    before[k * n_later :],
                    space[j * size + k],
                )
                for i in range(n_later):
                    target[i] += factor * source[i]
    for j in range(begin, end):
        marginals[j] = marginals[j] if marginals[j] > 1e-30 else 1e-30


def _cholesky(information: Array, prior_variances: Array) -> Array:
    precision = information.copy()
    precision.flat[:: len(precision) + 1] += 1 / prior_variances
    return np.asarray(linalg.cholesky(precision.T, True, overwrite_a=True, check_finite=False))


def covariance_of(information: Array, prior_variances: Array) -> Array:
    lower = linalg.lapack.dpotri(_cholesky(information, prior_variances), True, True)[0]
    covariance = lower + lower.T
    np.fill_diagonal(covariance, lower.diagonal())
    return np.asarray(covariance)
