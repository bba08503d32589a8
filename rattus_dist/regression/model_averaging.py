"""An average of two unlike fits: the terms that were searched for, and a soft forest.

The soft forest is a ridge regression, whose variances maximise the evidence: MacKay (1992),
"Bayesian interpolation". Its weight minimises an estimate of the average's error, as in Hansen
(2007), "Least squares model averaging". That charges the terms for their search, which no fold
would, since the search saw all folds. All comes from one pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.kernels.compiled import Array
from rattus_dist.regression.normal_equations import Equations, normal_equations
from rattus_dist.regression.problem import Fit, Problem, rounded
from rattus_dist.regression.screening import are_dense, lines_among
from rattus_dist.regression.spike_and_slab import covariance_of
from rattus_dist.regression.terms import Term, columns_of, selected

_EVIDENCE_STEPS, _FIRST_T2 = 5, 30.0
# Fainter terms stay as they are, which keeps the pass narrow.
_LEAST_INCLUSION = 0.05


@dataclass(frozen=True)
class Averaged:
    fit: Fit
    """The soft forest's terms follow the others, unless its weight is 0."""
    n_splits: int = 0
    weight: float = 0.0
    """Of the soft forest."""
    gain: float = 0.0
    """The t^2 by which the average is thought to beat the terms."""


def search_df(terms: Sequence[Term]) -> float:
    """What choosing them cost. A strong term would have been chosen on any rows."""
    weak = (term for term in selected(terms) if not term.stays and term.t2 < tuning.STRONG_T2)
    penalties = sum(term.inclusion_probability * term.penalty for term in weak)
    return tuning.DF_PER_PENALTY * penalties


def averaged(problem: Problem, fit: Fit, soft: list[Term]) -> Averaged:
    """The link must be the identity. Intercepts and strong terms belong to both fits."""
    has_dense_lines = are_dense(lines_among(fit.terms))

    def is_shared(term: Term) -> bool:
        is_broad = term.stays and (has_dense_lines or term.is_intercept or term.penalty == -np.inf)
        return is_broad or term.t2 >= tuning.STRONG_T2

    def by_column(terms: Sequence[Term], values: Sequence[float]) -> Array:
        return np.repeat(values, [len(term.coefficients) for term in terms])

    moves = [is_shared(term) or term.inclusion_probability > _LEAST_INCLUSION for term in fit.terms]
    terms = [term for term, is_moving in zip(fit.terms, moves) if is_moving]
    old = np.pad(fit.coefficients, ((0, 0), (0, len(soft))))
    moving = np.append(by_column(fit.terms, moves), np.ones(len(soft), bool))
    start, every = old[0, moving], [*terms, *soft]
    is_soft = np.arange(len(start)) >= len(start) - len(soft)
    equations = normal_equations(
        problem.rows.everything,
        columns_of(every),
        problem.residuals(fit.terms, problem.rows.everything),
        problem.fold_seed,
        f"Fitting a soft forest to {problem.label}",
        problem.stride(tuning.ROWS_FOR_SOFT_GRAM),
        is_broad=is_soft,
        pools_folds=True,
    )
    information, scores = equations.whole
    scales = np.concatenate([term.bases[-1].prior_scales for term in terms])
    variances = by_column(terms, [term.prior_variance for term in terms]) * scales**2
    searched = _Ridge(equations, ~is_soft, variances)

    is_free = is_soft | by_column(every, list(map(is_shared, every)))
    around = equations.around(start)
    ridge = _by_evidence(around, is_free, variances[is_free[~is_soft]], soft)
    change = ridge.coefficients - start
    disagreement = float(change @ information @ change)
    merit = change @ scores + searched.df.sum() + search_df(fit.terms) - ridge.df.sum()
    prior, evidence = tuning.SOFT_WEIGHT_PRIOR
    weight = np.clip((merit + prior * evidence) / (disagreement + evidence), 0, 1)
    soft_df = ridge.df[-len(soft) :].sum()
    weight = float(np.float32(weight * soft_df**2 / (soft_df**2 + tuning.SOFT_DF_BY_CHANCE**2)))
    gain = max(weight * (2 * merit - weight * disagreement), 0)
    unmixed = Averaged(fit, len(soft), 0.0, float(np.float32(gain)))
    if weight < tuning.LEAST_SOFT_WEIGHT:
        return unmixed
    old[:, moving] += weight * (ridge.with_folds() - old[:, moving])
    fit = replace(fit, terms=[*fit.terms, *soft], coefficients=rounded(old))
    return replace(unmixed, fit=fit, weight=weight)


class _Ridge:
    """The columns that are free have normal priors with these variances. The others are 0."""

    def __init__(self, equations: Equations, is_free: Array, variances: Array) -> None:
        self._equations, self._is_free, self._sd = equations, is_free, np.sqrt(variances)
        information, scores = equations.whole
        # In units of the prior's standard deviations, where the matrix is well conditioned.
        self._information = information[np.ix_(is_free, is_free)] * self._sd * self._sd[:, None]
        covariance = self._inverse(1.0)
        noise = equations.noise[is_free] * self._sd[:, None]
        standard, moved = covariance @ (scores[is_free] * self._sd), covariance @ noise
        self.coefficients = np.zeros(len(scores))
        self.coefficients[is_free] = standard * self._sd
        self.determined = 1 - covariance.diagonal()
        """By free column, the share of its coefficient that the rows decide."""
        self.df = (moved * noise).sum(axis=1)
        """The same by the sandwich, and so more among clusters."""
        expected = covariance.diagonal() - (covariance**2).sum(axis=1)
        self.squares = (standard**2 - (moved**2).sum(axis=1) + expected) * variances
        """Of the coefficients, less any noise beyond the dispersion's."""

    def _inverse(self, share: float) -> Array:
        return covariance_of(share * self._information, np.ones(len(self._sd)))

    def with_folds(self) -> Array:
        """(1 + folds, columns). The folds' information was pooled, so one inverse serves all."""
        by_fold = self._equations.scores
        scores = (by_fold.sum(axis=0) - by_fold)[:, self._is_free] * self._sd
        coefficients = np.zeros(by_fold.shape)
        coefficients[:, self._is_free] = scores @ self._inverse(1 - 1 / len(by_fold)) * self._sd
        return np.vstack([self.coefficients, coefficients])


def _by_evidence(equations: Equations, is_free: Array, known: Array, soft: list[Term]) -> _Ridge:
    """With a variance for each root and order of `soft`, whose columns follow the `known` ones."""
    numbers: dict[object, int] = {}
    family = np.array([numbers.setdefault(split.family, len(numbers)) for split in soft])
    units = (
        np.array([np.prod([basis.prior_scales for basis in split.bases]) for split in soft]) ** 2
    )
    information = equations.whole[0].diagonal()[-len(soft) :]
    units /= np.bincount(family, units * information).clip(1e-12)[family]
    t2, of_soft = np.full(len(numbers), _FIRST_T2), slice(len(known), None)
    for _ in range(_EVIDENCE_STEPS):
        ridge = _Ridge(equations, is_free, np.append(known, t2[family] * units))
        squares = np.bincount(family, ridge.squares[of_soft] / units).clip(0)
        t2 = (squares + 1) / (np.bincount(family, ridge.determined[of_soft]) + 1)
    return ridge
