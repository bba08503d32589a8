"""A policy tree's file. It holds the model's, whose baseline and propensity judge new rows.

rattus-dist-rule <format version> <SHA-256 of all that follows this line>
<one line of JSON>
<the model file>
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct

from rattus_dist.errors import ModelFileError
from rattus_dist.formatting import json_of
from rattus_dist.models.action_tree import ActionTree, Leaf, Node, Split, leaves_of, splits_of
from rattus_dist.models.file_layout import require
from rattus_dist.models.model_file import (
    DAMAGE,
    RULE_MAGIC,
    checksum,
    deserialise,
    sealed,
    serialise,
)
from rattus_dist.models.training_rows_file import RowHashes, RowSums
from rattus_dist.reading.recognition import TrainingRows

_VERSION = 2
_Figures = list[float | None]
_Word = Annotated[int, Meta(ge=0)]


class _Header(Struct, forbid_unknown_fields=True, omit_defaults=True):
    parameters: dict[str, Any]
    root: Split | int
    leaves: list[tuple[float, float, float | None, float | None]]
    gains: Annotated[_Figures, Meta(min_length=2, max_length=2)]
    covariance: Annotated[_Figures, Meta(min_length=4, max_length=4)]
    n_groups: _Word
    n_trimmed: _Word
    row_sums: RowSums | None = None
    # Format 1 has these instead.
    row_sum: _Word = 0
    limit: _Word = 0
    hashes: list[_Word] = []
    responses: list[_Word] = []

    def training_rows(self) -> TrainingRows:
        if self.row_sums is not None:
            return self.row_sums.rows()
        sample = np.array(self.hashes, np.uint64), np.array(self.responses, np.uint32)
        return RowHashes(0, self.row_sum, self.limit, len(self.hashes)).rows(*sample)


def serialise_tree(tree: ActionTree, parameters: Mapping[str, Any], model_file: bytes) -> bytes:
    header = _Header(
        dict(parameters),
        tree.root,
        list(tree.leaves),
        tree.gains.tolist(),
        tree.covariance.ravel().tolist(),
        tree.n_groups,
        tree.n_trimmed,
        RowSums.from_rows(tree.training_rows),
    )
    return sealed(RULE_MAGIC, _VERSION, json_of(header) + b"\n" + model_file)


def deserialise_tree(content: bytes, name: str) -> tuple[ActionTree, dict[str, Any], bytes]:
    """The tree, its parameters, and its model's file."""
    if not (start := re.match(RULE_MAGIC + rb" (\d{1,9}) (\w{64})\n", content)):
        raise ModelFileError(f"{name} is not the file of a PolicyTree.")
    if int(start[1]) > _VERSION:
        raise ModelFileError(
            f"{name} is of a newer format than this release's; upgrade rattus_dist."
        )
    if checksum(body := content[start.end() :]) != start[2]:
        raise ModelFileError(f"{name} is truncated or has been changed: its checksum is wrong.")
    text, _, model_file = body.partition(b"\n")
    model, parameters = deserialise(model_file, name)
    try:
        header = msgspec.json.decode(text, type=_Header)
        _check(header.root, len(model.binning.features), len(model.arms), len(header.leaves))
        rows = header.training_rows()
    except DAMAGE as error:
        raise ModelFileError(f"{name} is damaged: {error}.") from None
    leaves = tuple(Leaf(*row) for row in np.array(header.leaves, float).tolist())
    figures = np.array(header.gains, float), np.array(header.covariance, float).reshape(2, 2)
    return (
        ActionTree(model, header.root, leaves, *figures, header.n_groups, rows, header.n_trimmed),
        header.parameters,
        serialise(model, parameters),
    )


def _check(root: Node, n_features: int, n_arms: int, n_leaves: int) -> None:
    require(
        all(0 <= split.feature < n_features for split in splits_of(root)), "a split has no feature"
    )
    actions = [action for action, _ in leaves_of(root, {})]
    require(
        len(actions) == n_leaves and all(0 <= action < n_arms for action in actions),
        "a leaf is wrong",
    )
