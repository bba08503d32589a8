"""The one learner. The propensity, the baseline, the noise and the effect are its responses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rattus_dist import tuning
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.regression.basis import CONSTANT
from rattus_dist.regression.mars import TermSearch
from rattus_dist.regression.problem import Fit, Problem, rounded
from rattus_dist.regression.terms import Root, Term


@dataclass(frozen=True)
class Response:
    name: str
    link: links.Link
    """It gives the loss: squared error, or the deviance of a 0/1 outcome or of an amount."""
    effort: tuning.Effort
    written: Callable[[Block], Block] | None = None
    """Puts it in the outcome's place, if it is not there already."""
    controls: Sequence[Root] = ()
    """Functions that are fitted beside it to remove noise, and are no part of its predictions."""


def learn(problem: Problem, response: Response) -> Fit:
    """Its `predictor` is for new rows and, given their folds, for the training rows."""
    rows = problem.rows.mapped(response.written) if response.written else problem.rows
    problem = replace(problem, label=response.name, rows=rows, link=response.link)
    intercept = Term((), (CONSTANT,), -np.inf, stays=True)
    if response.link == "logit":
        weights, outcome = rows.sample.weights, rows.sample.outcome
        ones, zeros = (
            max(weights @ indicator / weights.mean(), 0) + 0.5
            for indicator in (outcome, 1 - outcome)
        )
        intercept.coefficients = rounded(np.log([ones / zeros]))
        problem = replace(problem, least_sd=0.0 if rows.is_telling else 1.0)
    controls = (Term(root, (CONSTANT,), stays=True) for root in response.controls)
    search = TermSearch(problem, [intercept, *controls], response.effort)
    return search.on_sample().on_all_rows().finish()
