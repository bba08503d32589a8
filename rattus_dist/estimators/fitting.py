"""A whole fit, on any engine.

    table -> profile -> bin and key -> grow, depth by depth -> prune, estimate -> model
             (1 scan)   (1 scan)       (1 pass a depth)        (1 pass)

The driver runs this function and holds the trees. Workers hold the rows and return integer sums.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rattus_dist import limits, progress
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.engines.passes import Blocks
from rattus_dist.engines.threads import thread_count
from rattus_dist.ensemble.arm_confounding import with_confounding
from rattus_dist.ensemble.arm_nuisances import ArmNuisances, weighed
from rattus_dist.ensemble.weighting import InverseWeighting
from rattus_dist.errors import DataError, ParameterError, listing, warn
from rattus_dist.growing.baseline import adjusted
from rattus_dist.growing.leaves import HonestTrees
from rattus_dist.growing.plan import Plan
from rattus_dist.growing.schedules import fit_trees
from rattus_dist.growing.splitting import SplitRule
from rattus_dist.inference.balance import is_unbalanced
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import ArmCells, estimate
from rattus_dist.inference.resampling import CountProducts, KeySum, Resampling
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import CLUSTER_GROUPS, Stream, seeds
from rattus_dist.kernels.trees import LEAF
from rattus_dist.models.forest import ForestModel
from rattus_dist.parameters import features_per_node
from rattus_dist.reading.arms import Arms
from rattus_dist.reading.assignment import Assignment, profiled
from rattus_dist.reading.binning import Bins, fit_binning
from rattus_dist.reading.encoding import encode_table
from rattus_dist.reading.long_categories import warn_of_merged_levels, with_rare_levels
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.recognition import TrainingRows
from rattus_dist.reading.roles import Roles
from rattus_dist.settings import settings


def fit_model(
    table: Table, roles: Roles, params: Mapping[str, Any], resampling: Resampling
) -> ForestModel:
    if not roles.features:
        raise DataError(
            "There are no feature columns for a tree to split. For one effect on all rows, fit a "
            "HonestSignificanceEnsemble."
        )
    with progress.job(), profiled(table, roles, params) as (batches, assignment):
        profile, roles = assignment.profile, assignment.profile.roles
        arms = _arms(profile, params)
        _check_node_count(profile, params, resampling)
        profile.warn()
        bins = fit_binning(profile, params["max_bins"])
        warn_of_merged_levels(profile, bins[0])
        plan_for = partial(_plan, params, resampling, roles, bins, len(arms))
        nuisances = None
        if assignment.is_estimated or roles.trims_by_arm or roles.responses:
            bins = with_rare_levels(batches, profile, bins[0]), bins[1]
            nuisances, blocks = _weighed(batches, assignment, arms, bins, params, resampling.seed)
            scale = nuisances.scale
        else:
            blocks, scale = _encoded(batches, profile, arms, bins, params["adjust"], plan_for)

        plan, n_groups = plan_for(scale), CLUSTER_GROUPS if roles.is_clustered else 1
        group_seed = seeds(resampling.seed, Stream.GROUPS)[0]
        products = CountProducts(resampling)
        extras = [ArmCells(n_groups, group_seed, len(arms), plan.precise_units), KeySum()]
        extras += [products] if params.get("compute_gram") else []
        fitted, totals = fit_trees(blocks, plan, params.get("schedule", "auto"), extras)
        model = ForestModel(
            roles,
            table.has_names,
            bins[0],
            arms,
            plan.contrasts,
            estimate(totals[0][None], plan.precise_units, plan.contrasts, least=1),
            profile.n_trimmed + profile.n_rows - blocks.fingerprint.n_rows,
            resampling,
            fitted.trees,
            fitted.estimates,
            products.gram(totals[2]) if params.get("compute_gram") else None,
            training_rows=TrainingRows.from_marks(profile.outcome.marks, int(totals[1][0])),
        )
        if nuisances is not None:
            model = _with_nuisances(model, nuisances)

    inflation = resampling.repeats * profile.rows_per_key
    is_plain = nuisances is None and assignment.imbalance is None and not roles.propensity
    if is_plain and is_unbalanced(fitted.imbalance, inflation):
        # The trees found a mix of features that predicts the arm.
        if params["estimate_propensity"] == "auto":
            return fit_model(
                table, replace(roles, unit=""), {**params, "estimate_propensity": True}, resampling
            )
        warn(
            "The arms' shares differ across leaves by more than chance, so the effects may be "
            'biased. Leave estimate_propensity at "auto".'
        )
    _warn_about_result(fitted, profile, plan)
    return model


def _encoded(
    batches: Partitions,
    profile: Profile,
    arms: Arms,
    bins: Bins,
    adjust: Any,
    plan_for: Callable[[Scale], Plan],
) -> tuple[Blocks, Scale]:
    encode, n_features = partial(bins[0].encode, is_new=False), len(bins[0].features)
    blocks, scale = encode_table(batches, profile, arms, encode, n_features, centred=adjust is None)
    if adjust is not None:
        plan = plan_for(scale)
        halves = plan.draws(range(1)) if plan.resampling.method == "none" else None
        blocks, scale = adjusted(blocks, scale, profile, bins, adjust, plan.resampling.seed, halves)
    return blocks, scale


def _weighed(
    batches: Partitions,
    assignment: Assignment,
    arms: Arms,
    bins: Bins,
    params: Mapping[str, Any],
    seed: int,
) -> tuple[ArmNuisances, Blocks]:
    """The rows that overlap, less the ensemble's baseline and weighted by its propensity."""
    threads = thread_count(params["n_jobs"])
    with threadpool_limits(1, "blas"):
        rows = weighed(batches, assignment, arms, bins, seed, threads)
        nuisances = rows.nuisances(assignment.profile.roles.outcome)
    return nuisances, nuisances.unscaled_residuals.thinned(
        partial(_for_trees, nuisances.weighting, len(bins[0].features)), "Trimming"
    )


def _for_trees(weighting: InverseWeighting | None, n_features: int, block: Block) -> Block:
    block = weighting.overlapping(block) if weighting else block
    return replace(block, values=block.values[:n_features])


def _with_nuisances(model: ForestModel, nuisances: ArmNuisances) -> ForestModel:
    held_out = partial(_held_out, model)
    model = replace(
        model,
        roles=nuisances.roles,
        average=nuisances.average(model.contrasts, held_out),
        baseline=nuisances.fitted.baseline,
        training_rows=nuisances.training_rows,
        propensity=with_confounding(model.binning, nuisances, held_out, model.seed),
    )
    confounding = model.confounding_by_contrast
    return model if confounding is None else model.less(confounding)


def _held_out(model: ForestModel, block: Block) -> Array:
    return model.effects_for_scores(block.values, block.key)


def _arms(profile: Profile, params: Mapping[str, Any]) -> Arms:
    arms = profile.found_arms(params["control"])
    if params["K"] not in (None, len(arms)):
        raise DataError(f"K is {params['K']}, but the arms are {listing(arms.values)}.")
    return arms


def _depth(params: Mapping[str, Any]) -> int:
    return limits.MAX_DEPTH if params["max_depth"] is None else int(params["max_depth"])


def _check_node_count(profile: Profile, params: Mapping[str, Any], resampling: Resampling) -> None:
    growing_rows = min(profile.arms.values()) * params["train_frac"] * resampling.fraction
    n_nodes = int(min(2 ** (_depth(params) + 1), 2 + 2 * growing_rows / params["min_samples_leaf"]))
    n_growers = 1 + params["cv_folds"] if params["pruning"] == "refit" else 1
    most = limits.MAX_NODES
    if profile.roles.is_clustered and resampling.method == "none":
        most = limits.MAX_CLUSTERED_NODES
    if (total := n_nodes * n_growers * resampling.n_trees) > most:
        raise ParameterError(
            f"These settings allow {total:,} nodes over all trees; the limit is {most:,}. "
            "Lower max_depth or n_estimators, or raise min_samples_leaf."
        )


def _plan(
    params: Mapping[str, Any],
    resampling: Resampling,
    roles: Roles,
    bins: Bins,
    n_arms: int,
    scale: Scale,
) -> Plan:
    binning, centres = bins
    rule = SplitRule(
        units=scale.units(precise=False),
        is_categorical=binning.is_categorical,
        centres=centres if params["split_search"] == "gi" else np.empty((0, 0)),
        n_drawn=features_per_node(params["max_features"], len(binning.features)),
        n_codes=binning.n_codes,
        n_arms=n_arms,
        min_samples_leaf=int(params["min_samples_leaf"]),
        min_samples_category=int(params["min_samples_category"]),
        max_candidates=int(min(params["max_candidates"] or 255, 255)),
        use_welch=bool(params["use_welch"]),
        min_samples_for_gi=int(params["min_samples_for_gi"]),
        min_arms_required=int(params["min_arms_required"]),
    )
    return Plan(
        resampling=resampling,
        rule=rule,
        contrasts=Contrasts(n_arms, params["contrast"], params["norm_type"]),
        max_depth=_depth(params),
        alpha=float(params["alpha"]),
        train_frac=float(params["train_frac"]),
        n_folds=int(params["cv_folds"]),
        pruning=params["pruning"] if params["use_honest_cv"] else None,
        min_samples_leaf_est=int(params["min_samples_leaf_est"]),
        precise_units=scale.units(precise=True),
        cluster_robust=roles.is_clustered and resampling.method == "none",
        histogram_bytes=settings().histogram_bytes,
    )


def _warn_about_result(fitted: HonestTrees, profile: Profile, plan: Plan) -> None:
    trees = fitted.trees
    if plan.max_depth and not len(trees.splits):
        warn(
            "There is no split, so every row gets the same effect: no difference between groups "
            f"stood out, or {profile.n_rows:,} rows are too few for "
            f"min_samples_leaf={plan.rule.min_samples_leaf} in every arm."
        )
    unknown = np.isnan(fitted.estimates.effect[trees.feature == LEAF]).any(axis=1)
    # A forest averages over its other trees, so a few such leaves do it no harm.
    if unknown.mean() > (0.25 if len(trees) > 1 else 0):
        unit = "clusters" if plan.cluster_robust else "rows"
        warn(
            f"{unknown.sum():,} of {len(unknown):,} leaves have no estimate (NaN), since an arm "
            f"has under min_samples_leaf_est={plan.min_samples_leaf_est} estimation {unit} there."
        )
