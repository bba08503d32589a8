"""The dose-response ensemble's fit: the ensemble's, with functions of the dose for the arms.

Each row's curve is a sum of those functions, and each one's coefficient is an effect. The first few
follow the features.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rattus_dist import tuning
from rattus_dist.engines.base import Table
from rattus_dist.engines.threads import thread_count
from rattus_dist.ensemble.describing import described, with_ranges_weighed
from rattus_dist.ensemble.dose_nuisances import DoseNuisances, fit_dose_nuisances
from rattus_dist.ensemble.effects import begin_searches, fit_effects
from rattus_dist.ensemble.fitting import binned, is_cross_fitted
from rattus_dist.ensemble.r_learner import RLearner
from rattus_dist.ensemble.stand_ins import fit_fold_effects
from rattus_dist.errors import DataError, warn
from rattus_dist.inference.average_curve import average_curve
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import Stream, seeds
from rattus_dist.models.dose import DoseModel
from rattus_dist.models.nuisances import Confounding
from rattus_dist.parameters import direction_of
from rattus_dist.reading.binning import Bins
from rattus_dist.reading.roles import Roles

# Of all pairs of a row and a dose.
_FEW_UNSUPPORTED = 0.02


def fit_dose_model(table: Table, roles: Roles, params: Mapping[str, Any], seed: int) -> DoseModel:
    with binned(table, roles, params) as (batches, assignment, bins_of):
        profile, roles = assignment.profile, assignment.profile.roles
        doses, threads = profile.doses.choices(str(roles.treatment)), thread_count(params["n_jobs"])

        def learners_of(bins: Bins) -> list[RLearner[DoseNuisances]]:
            shared = batches, assignment, doses, bins, seed, threads
            return [RLearner(fit_dose_nuisances(*shared, params["link"]))]

        (learner,), binning = begin_searches(learners_of, bins_of())
        effects = fit_effects(learner, binning, seed)
        nuisances = effects.nuisances
        curve = average_curve(
            nuisances.unscaled_residuals,
            nuisances.residuals.sample,
            nuisances.centring.by_row,
            effects.held_out,
            nuisances.modifiers,
            nuisances.rotation,
            seeds(seed, Stream.GROUPS)[0],
        )
        confounding = Confounding._make(nuisances.outcome.unit * np.array(nuisances.confounding))
        curve = curve.widened(confounding.error)
        # A function that the correction left out is known no better than the first.
        se = np.sqrt(curve.covariance.diagonal().clip(curve.covariance[0, 0]))
        average = Estimates(*(field[None] for field in (se, se, curve.coefficients, se, se)))
        fields = effects.fields(profile, average)
        if nuisances.centring.follows_rule:
            missed = tuning.MISSED_IF_CHOSEN * fields["components"].missed
            missed += nuisances.confounding.error**2
            fields["components"] = fields["components"]._replace(missed=missed)
        if is_cross_fitted(profile, params):
            fields["fold_effects"] = fit_fold_effects(nuisances, seed, average)
    model = DoseModel(
        roles,
        table.has_names,
        binning,
        doses,
        Contrasts(len(doses)),
        n_trimmed=0,
        **fields,
        basis=nuisances.basis,
        curve=curve,
        rule=nuisances.centring.rule,
        confounding=confounding,
        support=nuisances.support,
        direction=direction_of(params["monotone"]),
    ).with_bands(nuisances.band_rows)
    _check_direction(model)
    _check_support(model, nuisances.residuals.few[: binning.width])
    return with_ranges_weighed(described(model, nuisances.residuals), nuisances.residuals)


def _check_direction(model: DoseModel) -> None:
    functions = model.basis.at(model.arms.numbers).T
    first, second = np.triu_indices(len(functions), 1)
    effects, se = model.curve.along(functions[second] - functions[first])
    against = -model.direction * effects - tuning.Z_AGAINST_MONOTONE * se
    if against[worst := against.argmax()] > 0:
        low, high = (model.arms.values[indices[worst]] for indices in (first, second))
        raise DataError(
            f"The mean outcome clearly {'falls' if model.direction > 0 else 'rises'} from a dose "
            f"of {low} to one of {high}, which monotone forbids. Leave monotone out."
        )


def _check_support(model: DoseModel, codes: Array) -> None:
    is_open = model.open_bands(codes)
    if (share := 1 - is_open[is_open.any(axis=1)].mean()) > _FEW_UNSUPPORTED:
        warn(
            f"On average {share:.0%} of the doses were seldom or never given to rows like a given "
            "one. There its curve is carried over from other rows and doses. predict_support says "
            "where, and a Policy gives no such dose."
        )
