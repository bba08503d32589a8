"""The model file: plain data, never a pickle.

rattus-dist-model <format version> <SHA-256 of all that follows this line>
<one line of JSON: see _Header>
<the arrays of _layout, little-endian, back to back>
"""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, fields
from math import prod
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rattus_dist import limits
from rattus_dist.errors import ModelFileError
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.trees import LEAF, Trees
from rattus_dist.models.base import Model
from rattus_dist.models.forest import ForestModel
from rattus_dist.reading.arms import Arm, Arms
from rattus_dist.reading.binning import Binning, Feature
from rattus_dist.reading.columns import LABEL_KINDS, Kind
from rattus_dist.reading.roles import Roles

FORMAT_VERSION = 1
_MAGIC = b"rattus-dist-model"


class _FeatureHeader(BaseModel):
    kind: Kind
    n_edges: int = Field(ge=0, le=254)
    levels: tuple[str, ...] = Field(max_length=254)
    has_missing: bool


class _Header(BaseModel):
    model_config = ConfigDict(extra="forbid")

    parameters: dict[str, Any]
    roles: Roles
    has_names: bool
    features: list[_FeatureHeader] = Field(min_length=1, max_length=limits.MAX_FEATURES)
    arms: tuple[Arm, ...] = Field(min_length=2, max_length=limits.MAX_ARMS)
    contrast: Literal["dummy", "sequential"]
    norm_type: Literal["l2", "invariant"]
    resampling: Resampling
    n_nodes: int = Field(ge=1)
    has_gram: bool
    n_trimmed: int = Field(ge=0)


def _layout(header: _Header) -> dict[str, tuple[str, tuple[int, ...]]]:
    n_trees, n_nodes, n_arms = header.resampling.n_trees, header.n_nodes, len(header.arms)
    layout: dict[str, tuple[str, tuple[int, ...]]] = {
        "edges": ("<f8", (sum(feature.n_edges for feature in header.features),)),
        "sizes": ("<i8", (n_trees,)),
        "feature": ("<i4", (n_nodes,)),
        "left": ("<i4", (n_nodes,)),
        "left_codes": ("<u8", (n_nodes, 4)),
        "statistic": ("<f8", (n_nodes,)),
    }
    for prefix, length in (("", n_nodes), ("average_", 1)):
        for name in Estimates._fields:
            width = n_arms if name in ("n", "arm_variance") else n_arms - 1
            layout[prefix + name] = ("<i8" if name == "n" else "<f8", (length, width))
    return layout | ({"gram": ("<f8", (n_trees, n_trees))} if header.has_gram else {})


def serialise(model: Model, parameters: Mapping[str, Any]) -> bytes:
    assert isinstance(model, ForestModel)
    features = model.binning.features
    header = _Header(
        parameters=dict(parameters),
        roles=model.roles,
        has_names=model.has_names,
        features=[_FeatureHeader(n_edges=len(one.edges), **asdict(one)) for one in features],
        arms=model.arms.values,
        contrast=model.contrasts.contrast,  # type: ignore[arg-type]
        norm_type=model.contrasts.norm_type,  # type: ignore[arg-type]
        resampling=model.resampling,
        n_nodes=len(model.trees.feature),
        has_gram=model.gram is not None,
        n_trimmed=model.n_trimmed,
    )
    arrays = {
        "edges": np.concatenate([feature.edges for feature in features]),
        "gram": model.gram,
        **{field.name: getattr(model.trees, field.name) for field in fields(Trees)},
        **model.estimates._asdict(),
        **{f"average_{name}": array for name, array in model.average._asdict().items()},
    }
    parts = [_stored(arrays[name], dtype) for name, (dtype, _) in _layout(header).items()]
    body = b"".join([header.model_dump_json().encode(), b"\n", *parts])
    return b"%s %d %s\n" % (_MAGIC, FORMAT_VERSION, _checksum(body)) + body


def _stored(array: Array, dtype: str) -> bytes:
    # Processors differ in the sign of the NaN that they compute.
    return (
        (np.where(np.isnan(array), np.nan, array) if dtype == "<f8" else array)
        .astype(dtype)
        .tobytes()
    )


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def deserialise(content: bytes, name: str) -> tuple[Model, dict[str, Any]]:
    first_line, _, body = content.partition(b"\n")
    words = first_line.split(b" ")
    if words[0] != _MAGIC or len(words) < 2 or not words[1][:9].isdigit():
        raise ModelFileError(
            f"{name} is not a rattus_dist model file. Pickles, such as rattus saves, "
            "are never opened; fit the model again."
        )
    if int(words[1][:9]) > FORMAT_VERSION:
        raise ModelFileError(
            f"{name} has format version {int(words[1][:9])}, newer than this release's "
            f"{FORMAT_VERSION}; upgrade rattus_dist."
        )
    if words[1:] != [b"%d" % FORMAT_VERSION, _checksum(body)]:
        raise ModelFileError(f"{name} is truncated or has been changed: its checksum is wrong.")
    try:
        text, _, data = body.partition(b"\n")
        header = _Header.model_validate_json(text)
        _check_header(header)
        return _model(header, _arrays(header, data)), header.parameters
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise ModelFileError(f"{name} is damaged: {place}: {problem['msg']}.") from None
    except ValueError as error:
        raise ModelFileError(f"{name} is damaged: {error}.") from None


def _require(holds: Any, problem: str) -> None:
    if not np.all(holds):
        raise ValueError(problem)


def _check_header(header: _Header) -> None:
    resampling, names = header.resampling, header.roles.features
    _require(len(set(names)) == len(names) == len(header.features), "its feature names are wrong")
    _require(
        1 <= resampling.trees_per_bag <= resampling.n_trees <= limits.MAX_TREES
        and resampling.n_trees % resampling.trees_per_bag == 0
        and (resampling.method != "none" or resampling.n_trees == 1)
        and 0 < resampling.fraction <= 1
        and 0 <= resampling.seed < 2**63,
        "its resampling is impossible",
    )
    for one in header.features:
        _require(
            not (one.n_edges if one.kind in LABEL_KINDS else one.levels), "a feature has two kinds"
        )


def _arrays(header: _Header, data: bytes) -> dict[str, Array]:
    layout = _layout(header)
    sizes = [np.dtype(dtype).itemsize * prod(shape) for dtype, shape in layout.values()]
    _require(sum(sizes) == len(data), "its arrays have the wrong length")
    return {
        name: np.frombuffer(data, dtype, prod(shape), start).reshape(shape).astype(dtype[1:])
        for (name, (dtype, shape)), start in zip(layout.items(), np.cumsum([0, *sizes]))
    }


def _check_trees(trees: Trees, n_features: int) -> None:
    """The kernels do not check bounds, so every index that they follow is checked here."""
    n_nodes = len(trees.feature)
    _require((trees.sizes >= 1) & (trees.sizes <= n_nodes), "a tree's size is impossible")
    _require(trees.sizes.sum() == n_nodes, "the trees' sizes do not add up")
    _require((trees.feature >= LEAF) & (trees.feature < n_features), "a split has no feature")
    own, is_leaf = np.arange(n_nodes) - trees.starts[trees.tree_of], trees.feature == LEAF
    in_tree = (own < trees.left) & (trees.left < trees.sizes[trees.tree_of] - 1)
    _require(np.where(is_leaf, trees.left == own, in_tree), "a child lies outside its tree")
    _require(~trees.left_codes[is_leaf] == 0, "a leaf has a split")
    _require(trees.left_codes.any(axis=1), "a split sends nothing left")
    reached = np.concatenate([trees.starts[:-1], trees.left_children, trees.left_children + 1])
    _require(np.bincount(reached, minlength=n_nodes) == 1, "a node has no parent, or two")
    _require(trees.depth <= limits.MAX_DEPTH, "a tree is too deep")


def _model(header: _Header, arrays: dict[str, Array]) -> Model:
    trees = Trees(*(arrays[field.name] for field in fields(Trees)))
    _check_trees(trees, len(header.features))
    all_edges = np.split(arrays["edges"], np.cumsum([one.n_edges for one in header.features]))
    features = []
    for name, one, edges in zip(header.roles.features, header.features, all_edges):
        _require(np.isfinite(edges).all() and (edges[1:] >= edges[:-1]).all(), "edges are unsorted")
        features.append(Feature(name, one.kind, edges, one.levels, one.has_missing))
    return ForestModel(
        header.roles,
        header.has_names,
        Binning(tuple(features)),
        Arms(header.arms),
        Contrasts(len(header.arms), header.contrast, header.norm_type),
        Estimates(*(arrays[f"average_{name}"] for name in Estimates._fields)),
        header.n_trimmed,
        header.resampling,
        trees,
        Estimates(*(arrays[name] for name in Estimates._fields)),
        arrays.get("gram"),
    )
