"""The last step of a fit: what its model says of itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rattus_dist.ensemble.diagnostics import feature_shares
from rattus_dist.ensemble.effects import FittedEffects
from rattus_dist.ensemble.level_checks import check_nesting
from rattus_dist.ensemble.term_summaries import summarise_terms
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.regression.rows import Rows
from rattus_dist.regression.terms import Term

Ensemble = TypeVar("Ensemble", bound=EnsembleModel)


def described(model: Ensemble, rows: Rows) -> Ensemble:
    """With each feature's share in the predictions."""
    return replace(
        model, shares=feature_shares(model, rows.fewer[: model.binning.width], rows.threads)
    )


def with_terms(
    model: EnsembleModel, effects: FittedEffects, lent: Sequence[Term] = ()
) -> EnsembleModel:
    """`described`, and summarised by its own terms and by any that it was `lent`."""
    n_features, model = len(model.binning.features), described(model, effects.nuisances.residuals)
    lent = [term for term in lent if all(basis.input < n_features for basis in term.bases)]
    terms = [*effects.searched, *(term for term in lent if not term.is_intercept)]
    return replace(model, term_summaries=summarise_terms(model, effects.learner, terms))


def with_ranges_weighed(model: Ensemble, rows: Rows) -> Ensemble:
    """By the features' shares, and after any warnings of its levels."""
    if model.roles.cluster and not model.roles.strata:
        check_nesting(model, rows.sample)
    assert model.binning.ranges is not None
    shares = np.mean([model.shares, *(other.shares for other in model.others)], axis=0)
    return model.with_binning(replace(model.binning, ranges=model.binning.ranges.weighed(shares)))
