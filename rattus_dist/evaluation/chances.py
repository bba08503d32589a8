"""How the arms were drawn in the rows that a model is judged on. It need not be as in its fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from rattus_dist.engines.base import RowFunction, Table
from rattus_dist.engines.threads import thread_count
from rattus_dist.engines.views import Widened
from rattus_dist.ensemble.nuisances import encoded_arms
from rattus_dist.ensemble.propensity import fit_propensity, fit_within_strata, tilted
from rattus_dist.errors import DataError
from rattus_dist.evaluation.dose_checks import require_like_doses
from rattus_dist.evaluation.holding_out import seen_share
from rattus_dist.evaluation.rows import Scan, Values, first_scan
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.dose import DoseModel
from rattus_dist.models.nuisances import Propensity
from rattus_dist.reading.arms import require_same_arms
from rattus_dist.reading.assignment import (
    assignments_of,
    disagrees,
    has_mixed_strata,
    imbalance_text,
    implied_strata,
    require_agreement,
    warn_of_imbalance,
)
from rattus_dist.reading.binning import Binning, fit_binning
from rattus_dist.reading.encoding import probability_columns
from rattus_dist.reading.long_categories import with_rare_levels
from rattus_dist.reading.profile import Profile, feature_sample_size
from rattus_dist.reading.profiling import profile_table
from rattus_dist.reading.roles import Roles, estimated_name
from rattus_dist.reading.rows import probabilities_of
from rattus_dist.reading.unused_columns import require_no_hidden_strata, unused_columns
from rattus_dist.tables.scoring import row_function_on, with_chances, with_strata

# In nats. With less against it, a model keeps a propensity that is nearly the same for all.
_LEAST_EVIDENCE = 3.0
_NO_COMMON_ROWS = (
    "An arm has no rows among those that had a fair chance of every arm, so the arms cannot be "
    "judged together. metrics.effect_by measures each apart. Or fit each with control alone."
)


@contextmanager
def scan_with_chances(
    model: Model,
    table: Table,
    roles: Roles,
    scores: Values | None,
    asked: Any,
    by_arm: bool,
    looks_further: bool,
) -> Iterator[tuple[Table, Scan]]:
    """The first scan. It is made again if the rows show that they need other chances.

    `asked` is as `estimate_propensity`. With `by_arm`, the scan trims no row. If it
    `looks_further`, the table's unused columns may be strata.
    """
    while True:
        roles = replace(roles, trims_by_arm=by_arm and bool(roles.propensity))
        unused = unused_columns(table, roles) if looks_further and asked == "auto" else []
        with first_scan(table, roles, scores, unused) as scan:
            _require_same_treatment(model, scan.profile)
            if (better := _with_better_chances(model, table, scan, asked)) is None:
                profile = scan.profile
                require_no_hidden_strata(
                    profile.unused_columns, roles.is_dose, profile.rows_per_key
                )
                yield table, scan
                return
        table, roles = better[0], replace(better[1], unit="")


def _require_same_treatment(model: Model, profile: Profile) -> None:
    if isinstance(model, DoseModel):
        require_like_doses(model, profile)
    elif profile.n_trimmed and len(profile.arms) < len(model.arms):
        raise DataError(_NO_COMMON_ROWS)
    else:
        require_same_arms(profile.arms, model.arms, str(profile.roles.treatment))


def _with_better_chances(
    model: Model, table: Table, scan: Scan, asked: Any
) -> tuple[Table, Roles] | None:
    profile, roles = scan.profile, scan.profile.roles
    rows = assignments_of(profile, model.arms)
    imbalance, first = rows.imbalance(), roles.propensity[:1]
    if first == (estimated_name(0),):  # The model's own.
        if seen_share(model, profile) > 0.5:
            return None
        if roles.is_dose:
            is_wrong = imbalance is None
        else:
            columns = probability_columns(roles, model.arms)
            is_wrong = disagrees(imbalance) or rows.log_likelihood_ratio() < -_LEAST_EVIDENCE
            is_wrong |= bool(
                profile.chances.disagreement(model.arms, columns, profile.rows_per_key)
            )
        return (
            (table, replace(roles, propensity=(), rarities=(), target="all")) if is_wrong else None
        )
    if first and not roles.has_stratum_chances:
        require_agreement(imbalance, roles)
        return None
    if not asked:
        if imbalance is not None:
            warn_of_imbalance(imbalance, roles)
        return None
    if not roles.strata and (strata := implied_strata(profile, model.arms)):
        stratified = replace(roles, strata=strata, unit="")
        if has_mixed_strata(
            profile_table(scan.batches, stratified, 1), None if roles.is_dose else model.arms
        ):
            return with_strata(model, table, stratified)
    if imbalance is None and (asked == "auto" or roles.strata or roles.is_dose):
        return None
    if imbalance is not None and roles.is_dose:
        raise DataError(
            f"{imbalance_text(imbalance, roles)}, and not as in the model's training rows. Judge "
            "it on rows whose doses were random, or pass as strata the groups within which they "
            "were."
        )
    return _estimated_anew(model, table, roles)


def _scores(model: Model, codes: Array) -> Array:
    return model.effects_for_scores(codes).T


def _estimated_anew(model: Model, table: Table, roles: Roles) -> tuple[Table, Roles]:
    """From the features and from the model's scores, since the rows may have followed its list."""
    names = tuple(f"<the model's score for {arm}>" for arm in model.arms.values[1:])
    table = Widened(table, row_function_on(model, roles.features, partial(_scores, model), names))
    labels = [
        name
        for name, feature in zip(roles.features, model.binning.features)
        if feature.is_categorical
    ]
    fit_roles = replace(
        roles, features=(*roles.features, *names), categorical=tuple(labels), propensity=(), unit=""
    )
    fit_roles = replace(fit_roles, trims_by_arm=bool(roles.strata), target=model.roles.target)
    with threadpool_limits(1, "blas"), table.scan(fit_roles.columns) as batches:
        profile = profile_table(batches, fit_roles, feature_sample_size(len(fit_roles.features)))
        profile.read_dates()
        profile.find_units()
        binning, centres = fit_binning(profile, 255)
        binning = with_rare_levels(batches, profile, binning)
        problem = encoded_arms(
            batches, profile, model.arms, (binning, centres), model.seed, thread_count(-1)
        )[0]
        fit = (
            fit_within_strata
            if roles.strata
            else partial(fit_propensity, trimming=fit_roles.trimming)
        )
        weighting = fit(problem, binning, model.arms)[0]
    assert weighting.propensity is not None
    names = tuple(estimated_name(k, is_own=False) for k in range(len(model.arms)))
    chances = partial(_chances, binning, weighting.propensity, roles)
    function = RowFunction(
        (*fit_roles.features, *map(str, roles.propensity)), names, "float64", chances
    )
    if roles.strata:  # The shares are known, however small.
        roles = replace(roles, trim=roles.trimming.trim)
    return with_chances(
        model, table, replace(roles, rarities=weighting.trimming.rarities), function
    )


def _chances(
    binning: Binning, propensity: Propensity, roles: Roles, batch: pa.RecordBatch
) -> Array:
    chances = propensity.by_arm(binning.encode(batch, is_new=False))
    shares = probabilities_of(batch, roles)
    return np.asarray((chances if shares is None else tilted(shares.T, chances)).T)
