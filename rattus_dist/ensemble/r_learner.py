"""The effect's terms, by the R-learner: the residuals regressed on the centred treatment.

Nie and Wager (2021), "Quasi-oracle estimation of heterogeneous treatment effects". Each function of
the treatment is a root, and the terms under it add up to its coefficient, the effect.
"""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from rattus_dist import tuning
from rattus_dist.ensemble.baseline import of_treatment
from rattus_dist.ensemble.encoding import BASELINE
from rattus_dist.ensemble.heteroscedasticity import fit_variance
from rattus_dist.ensemble.nuisances import Nuisances
from rattus_dist.inference import links
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import N_FOLDS, Stream, folds_of, small_seed
from rattus_dist.models.stages import EffectTerms, Grid
from rattus_dist.regression.basis import CONSTANT, Basis, Place
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.mars import TermSearch, growth
from rattus_dist.regression.model_averaging import Averaged, averaged, search_df
from rattus_dist.regression.problem import Fit
from rattus_dist.regression.soft_forest import soft_forest
from rattus_dist.regression.terms import Root, Term

Own = TypeVar("Own", bound=Nuisances)


class RLearner(Generic[Own]):
    """A search for the effect's terms, which has had its rounds on the sample."""

    def __init__(self, nuisances: Own, effects: Array | None = None) -> None:
        """`effects` are an earlier fit's of the sample, which are kept out of the variance."""
        self.nuisances, fitted, treatment = nuisances, nuisances.fitted, nuisances.treatment
        rows = nuisances.residuals.mapped(nuisances.weights.applied)
        sample, as_input, link = rows.sample, fitted.as_input, fitted.baseline.link
        at = len(sample.values) + BASELINE
        baseline = Input(at, shares_of(sample.values[at]), as_input.grid.values)
        problem = replace(
            nuisances.problem,
            label="the effect",
            rows=rows,
            link="identity",
            least_sd=nuisances.outcome.sd if nuisances.problem.least_sd else 0.0,
            inputs=[*nuisances.problem.inputs, baseline],
            hints=fitted.terms,
            n_crossed=0,
        )
        contribution = 0.0 if effects is None else treatment.contribution(effects, sample.values)
        variance = fit_variance(problem, link, as_input.relative_variance, contribution)

        bases = of_treatment(treatment.centred_basis, sample)
        pairs, contrasts = zip(bases, treatment.penalties), treatment.orthogonal_basis
        self.intercepts = [
            Term((basis,), (CONSTANT,), penalty, stays=True) for basis, penalty in pairs
        ]
        bases = bases[: len(contrasts)] + of_treatment(treatment.pooled_basis, sample)
        roots: list[Root] = [(basis,) for basis in bases]
        if link != "identity":
            # An effect that is constant in the linear predictor moves the mean by the derivative.
            means = links.inverse(link, as_input.grid.values)
            derivative = Basis.from_tables(Place(at, "line"), links.derivative(link, means))
            multiplied: list[Root] = [(basis, derivative) for basis in bases]
            roots, penalty = roots + multiplied, tuning.PENALTY_FOR_MULTIPLYING
            self.intercepts += [Term(root, (CONSTANT,), penalty, stays=True) for root in multiplied]
        orthogonal = [bases[treatment.first_contrast], *of_treatment(contrasts[1:], sample)]
        self.variance, self.rows = variance, rows
        """The rows are as yet neither weighted by their variance nor winsorised."""
        self.problem = replace(
            problem,
            rows=rows.mapped(variance.applied),
            largest_weight=problem.largest_weight / variance.least,
            roots=roots,
            usual_size=tuning.USUAL_EFFECT
            * max(float(np.float32(sample.outcome.std())), problem.least_sd, 1e-7),
            level_roots=[(basis,) for basis in orthogonal],
            projected=nuisances.problem.inputs[: nuisances.problem.n_crossed],
        )
        self.search = TermSearch(self.problem, self.intercepts, tuning.EFFECT_EFFORT).on_sample()

    def loadings(self, root: Root) -> Array:
        at = root[0].input - len(self.rows.sample.values)
        return self.nuisances.treatment.loadings((at, root[0].tables[0].astype(float)))

    def without_loud_effect(self) -> "RLearner[Own]":
        """Begun anew, if the effect varies so much that the nuisances took it for noise."""
        nuisances, sample = self.nuisances, self.nuisances.residuals.sample
        if self.problem.least_sd or nuisances.outcome.link == "logit":
            return self
        fitted, centred = self.search.fitted(), nuisances.treatment.centred(sample.values)
        centred -= centred.mean(axis=1, keepdims=True)
        varying = fitted - np.linalg.pinv(centred @ centred.T) @ (centred @ fitted) @ centred
        noise = (sample.outcome - fitted).var()
        is_loud = varying.var() > tuning.LOUD_EFFECT * noise
        is_audible = varying.var() > tuning.AUDIBLE_EFFECT * noise
        if not (is_loud or (is_audible and self.variance.log_factor is not None)):
            return self
        fit, folds = self.search.finish(), folds_of(sample.key, self.problem.fold_seed)
        effects = fit.solution(self.loadings).predictor.values(sample.values, folds)
        return RLearner(nuisances.backfitted(effects, fit.terms) if is_loud else nuisances, effects)

    def with_soft_forest(self, fit: Fit, seed: int) -> Averaged:
        """On a large table it is tried only if the search found faint terms, as it then costs."""
        problem = self.search.problem
        inputs, rows = [input for input in problem.inputs if input.varies], problem.rows
        is_simple = rows.rest is not None and search_df(fit.terms) < tuning.LEAST_SEARCH_DF
        if is_simple or problem.least_sd or not inputs:
            return Averaged(fit)
        n_splits = min(
            rows.n_rows / tuning.ROWS_PER_SOFT_SPLIT, tuning.MOST_SOFT_SPLITS * growth(rows.n_rows)
        )
        # The first contrast is what all treatments have in common.
        shares = {
            (*root, *more): 1 / k
            for k, root in enumerate(problem.level_roots, 1)
            for more in dict.fromkeys(other[1:] for other in problem.roots)
        }
        counts = {
            root: int(n_splits * share / sum(shares.values())) for root, share in shares.items()
        }
        soft = soft_forest(inputs, fit.terms, counts, small_seed(seed, Stream.SOFT_FOREST))
        return averaged(problem, fit, soft) if soft else Averaged(fit)

    def effect_terms(self, fit: Fit) -> EffectTerms:
        effects, sample = fit.solution(self.loadings).predictor, self.rows.sample.values
        values, few = effects.values(sample), self.rows.fewer
        # The folds differ little, so few rows can tell by how much.
        means = np.array([effects.without_fold(k, few).mean(axis=1) for k in range(-1, N_FOLDS)])
        means += values.mean(axis=1) - means[0]
        grids = tuple(map(Grid.spanning, values - means[0][:, None]))
        ends = np.column_stack([values.min(axis=1), values.max(axis=1)])
        beyond = tuning.MOST_BEYOND[self.nuisances.outcome.link == "log"]
        limits = ends + beyond * np.diff(ends) * [-1, 1]
        return EffectTerms(effects, means, grids, limits)

    def average_variances(self, fit: Fit) -> Array:
        """Of each effect, were it constant. That is the variance of a term whose t^2 is 1."""
        n_effects = len(self.nuisances.treatment.centred_basis)
        loadings = np.array(
            [self.loadings(intercept.root) for intercept in self.intercepts[:n_effects]]
        )
        covariance = np.linalg.pinv(fit.information[:n_effects, :n_effects])
        return np.einsum("ik,ij,jk->k", loadings, covariance, loadings)
