"""What the files of all kinds of model hold alike: the features, the arms, the average, trees."""

from dataclasses import fields
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
from msgspec import Meta, Struct

from rattus_dist import limits
from rattus_dist.inference.balance import Where
from rattus_dist.inference.estimation import Estimates
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.trees import LEAF, Trees
from rattus_dist.models.base import Model
from rattus_dist.models.file_layout import Arrays, Layout, require
from rattus_dist.models.linear_file import LinearHeader, linear_content
from rattus_dist.models.nuisances import Confounding, Propensity
from rattus_dist.models.saved_decision import SavedDecision
from rattus_dist.models.training_rows_file import RowHashes, RowSums
from rattus_dist.reading.arms import Arm, Arms
from rattus_dist.reading.binning import Binning, Feature
from rattus_dist.reading.columns import LABEL_KINDS, Kind
from rattus_dist.reading.ranges import Ranges
from rattus_dist.reading.recognition import TrainingRows
from rattus_dist.reading.roles import Roles


class _PropensityHeader(Struct, omit_defaults=True):
    odds: list[LinearHeader]
    kept: Where | None
    has_confounding: bool = False


class _FeatureHeader(Struct, omit_defaults=True):
    kind: Kind
    n_edges: Annotated[int, Meta(ge=0, le=254)]
    levels: Annotated[tuple[str, ...], Meta(max_length=254)]
    has_missing: bool
    is_flag: bool = False
    rare_levels: Annotated[tuple[str, ...], Meta(max_length=limits.MAX_LEVELS)] = ()
    is_duration: bool | None = None
    """Of a number, if that is known. Earlier releases have no such kind, and pass over this."""
    is_long: bool = False
    """It may be so with no rare level that has a name."""
    unnamed_share: Annotated[float, Meta(ge=0, le=1)] | None = None

    @classmethod
    def from_feature(cls, feature: Feature) -> "_FeatureHeader":
        rare = () if feature.rare_levels is None else tuple(feature.rare_levels.to_pylist())
        header = cls(
            feature.kind,
            len(feature.edges),
            feature.levels,
            feature.has_missing,
            feature.is_flag,
            rare,
        )
        header.is_long = feature.rare_levels is not None
        header.unnamed_share = feature.unnamed_share
        if feature.kind == "duration" or (feature.kind == "number" and not feature.may_be_duration):
            header.kind, header.is_duration = "number", feature.kind == "duration"
        return header

    @property
    def has_level_numbers(self) -> bool:
        return self.is_long or bool(self.rare_levels)

    def feature(self, name: str, edges: Array) -> Feature:
        require(self.kind == "number" or not self.is_duration, "a feature has two kinds")
        kind: Kind = "duration" if self.is_duration else self.kind
        rare = pa.array(self.rare_levels, pa.large_string()) if self.has_level_numbers else None
        facts = self.has_missing, self.is_flag, rare, self.is_duration is None, self.unnamed_share
        return Feature(name, kind, edges, self.levels, *facts)


class Header(Struct, forbid_unknown_fields=True, omit_defaults=True, kw_only=True):
    parameters: dict[str, Any]
    roles: Roles
    has_names: bool
    features: Annotated[list[_FeatureHeader], Meta(max_length=limits.MAX_FEATURES)]
    arms: Annotated[tuple[Arm, ...], Meta(min_length=2, max_length=limits.MAX_ARMS)]
    training_rows: RowHashes | None = None
    row_sums: RowSums | None = None
    propensity: _PropensityHeader | None = None
    has_ranges: bool = False
    decision: SavedDecision | None = None

    def layout(self) -> Layout:
        layout: Layout = {"edges": ("<f8", (sum(feature.n_edges for feature in self.features),))}
        if self.training_rows is not None:
            shape = (self.training_rows.n_hashes,)
            layout |= {"row_hashes": ("<u8", shape), "row_responses": ("<u4", shape)}
        for k, header in enumerate(self.propensity.odds if self.propensity else []):
            layout |= header.layout(f"odds{k}_", 1)
        if self.propensity and self.propensity.has_confounding:
            layout["confounding"] = ("<f8", (2, len(self.arms) - 1))
        return layout | ({"ranges": ("<f8", (3, len(self.features)))} if self.has_ranges else {})

    def model(self, arrays: Arrays) -> Model:
        """Raises a ValueError if it would be unsafe to score with."""
        raise NotImplementedError

    def binning(self, arrays: Arrays) -> Binning:
        names = self.roles.features
        require(len(set(names)) == len(names) == len(self.features), "its feature names are wrong")
        all_edges = np.split(
            arrays["edges"], np.cumsum([feature.n_edges for feature in self.features])
        )
        features = []
        for name, header, edges in zip(names, self.features, all_edges):
            has_both = (
                header.n_edges
                if header.kind in LABEL_KINDS
                else header.levels or header.has_level_numbers
            )
            require(not has_both, "a feature has two kinds")
            is_sorted = np.isfinite(edges).all() and (edges[1:] >= edges[:-1]).all()
            require(is_sorted, "edges are unsorted")
            all_levels = (*header.levels, *header.rare_levels)
            require(len(set(all_levels)) == len(all_levels), "a level is repeated")
            features.append(header.feature(name, edges))
        if not self.has_ranges:
            return Binning(tuple(features))
        require(np.isfinite(arrays["ranges"]) & (arrays["ranges"][2] >= 0), "its ranges are wrong")
        return Binning(tuple(features), Ranges(*arrays["ranges"]))

    def shared_fields(self, arrays: Arrays, binning: Binning) -> dict[str, Any]:
        roles = self.roles
        is_known = roles.target in ("all", "treated") and len(roles.rarities) in (0, len(self.arms))
        require(is_known and roles.unit in ("", "id", "stratum"), "its trimming is wrong")
        horizon, is_named = roles.horizon, roles.outcome in roles.all_outcomes
        is_timed = (
            horizon is not None and horizon.time > 0 and horizon.estimand in ("time", "survival")
        )
        require(is_named and is_timed == (roles.event is not None), "its outcome is wrong")
        choice = self.decision and self.decision.choice
        require((choice or 0) < len(self.arms), "its decision is for another model")
        return {
            "decision": self.decision,
            "roles": roles,
            "has_names": self.has_names,
            "binning": binning,
            "arms": Arms(self.arms),
            "average": Estimates(*(arrays[f"average_{name}"] for name in Estimates._fields)),
            "training_rows": self._training_rows(arrays),
            "propensity": self._propensity(arrays, binning),
        }

    def _training_rows(self, arrays: Arrays) -> TrainingRows | None:
        if self.training_rows is not None:
            return self.training_rows.rows(arrays["row_hashes"], arrays["row_responses"])
        return None if self.row_sums is None else self.row_sums.rows()

    def _propensity(self, arrays: Arrays, binning: Binning) -> Propensity | None:
        if (header := self.propensity) is None:
            return None
        n_features, n_odds = len(self.features), len(self.arms) - 1
        is_known = header.kept is None or 0 <= header.kept.feature < n_features
        require(is_known and len(header.odds) == n_odds, "its propensity is wrong")
        odds = (
            of_arm.linear(f"odds{k}_", arrays, binning, n_features)
            for k, of_arm in enumerate(header.odds)
        )
        confounding = Confounding(*arrays["confounding"]) if header.has_confounding else None
        require(confounding is None or np.isfinite(confounding), "its confounding is wrong")
        return Propensity(tuple(odds), header.kept, confounding)


def shared_content(model: Model) -> tuple[dict[str, Any], Arrays]:
    """The header's fields and the arrays that every model has."""
    features = model.binning.features
    header: dict[str, Any] = {
        "roles": {role.name: getattr(model.roles, role.name) for role in fields(Roles)},
        "has_names": model.has_names,
        "features": list(map(_FeatureHeader.from_feature, features)),
        "arms": model.arms.values,
        "n_trimmed": model.n_trimmed,
        "decision": model.decision,
    }
    arrays = {f"average_{name}": array for name, array in model.average._asdict().items()}
    if (rows := model.training_rows) is not None:
        header["row_sums"] = RowSums.from_rows(rows)
    if (ranges := model.binning.ranges) is not None:
        header["has_ranges"] = True
        arrays["ranges"] = np.array([ranges.lows, ranges.highs, ranges.weights])
    if (propensity := model.propensity) is not None:
        headers = list(map(LinearHeader.from_linear, propensity.log_odds))
        header["propensity"] = _PropensityHeader(
            headers, propensity.kept, propensity.confounding is not None
        )
        if propensity.confounding is not None:
            arrays["confounding"] = np.array(propensity.confounding)
        for k, odds in enumerate(propensity.log_odds):
            arrays |= linear_content(f"odds{k}_", odds)
    return header, arrays | {
        "edges": np.concatenate([[], *(feature.edges for feature in features)])
    }


def estimates_layout(prefix: str, n_nodes: int, n_arms: int) -> Layout:
    widths = {name: n_arms - (name not in ("n", "arm_variance")) for name in Estimates._fields}
    return {
        prefix + name: ("<i8" if name == "n" else "<f8", (n_nodes, width))
        for name, width in widths.items()
    }


def trees_layout(prefix: str, resampling: Resampling, n_nodes: int) -> Layout:
    require(
        1 <= resampling.trees_per_bag <= resampling.n_trees <= limits.MAX_TREES
        and resampling.n_trees % resampling.trees_per_bag == 0
        and (resampling.method != "none" or resampling.n_trees == 1)
        and 0 < resampling.fraction <= 1
        and 0 <= resampling.seed < 2**63,
        "its resampling is impossible",
    )
    return {
        f"{prefix}sizes": ("<i8", (resampling.n_trees,)),
        f"{prefix}feature": ("<i4", (n_nodes,)),
        f"{prefix}left": ("<i4", (n_nodes,)),
        f"{prefix}left_codes": ("<u8", (n_nodes, 4)),
        f"{prefix}statistic": ("<f8", (n_nodes,)),
    }


def trees_content(prefix: str, trees: Trees) -> Arrays:
    return {prefix + field.name: getattr(trees, field.name) for field in fields(Trees)}


def trees_from(prefix: str, arrays: Arrays, n_features: int) -> Trees:
    """The kernels do not check bounds, so every index that they follow is checked here."""
    trees = Trees(*(arrays[prefix + field.name] for field in fields(Trees)))
    n_nodes = len(trees.feature)
    require((trees.sizes >= 1) & (trees.sizes <= n_nodes), "a tree's size is impossible")
    require(trees.sizes.sum() == n_nodes, "the trees' sizes do not add up")
    require((trees.feature >= LEAF) & (trees.feature < n_features), "a split has no feature")
    position, is_leaf = np.arange(n_nodes) - trees.starts[trees.tree_of], trees.feature == LEAF
    in_tree = (position < trees.left) & (trees.left < trees.sizes[trees.tree_of] - 1)
    require(np.where(is_leaf, trees.left == position, in_tree), "a child lies outside its tree")
    require(~trees.left_codes[is_leaf] == 0, "a leaf has a split")
    require(trees.left_codes.any(axis=1), "a split sends nothing left")
    reached = np.concatenate([trees.starts[:-1], trees.left_children, trees.left_children + 1])
    require(np.bincount(reached, minlength=n_nodes) == 1, "a node has no parent, or two")
    require(trees.depth <= limits.MAX_DEPTH, "a tree is too deep")
    return trees
