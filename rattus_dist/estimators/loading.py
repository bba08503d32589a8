"""Opening a saved model as the estimator of its kind."""

from collections.abc import Mapping
from typing import IO, Any

from rattus_dist.estimators.base import HonestEstimator, restored
from rattus_dist.estimators.dose import DoseResponseEnsemble
from rattus_dist.estimators.ensemble import HonestSignificanceEnsemble
from rattus_dist.estimators.forest import HonestSignificanceForest
from rattus_dist.estimators.policy_tree import rule_from
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.files.storage import PathLike
from rattus_dist.models.model_file import RULE_MAGIC, deserialise
from rattus_dist.models.opening import saved_content

KINDS: dict[str, type[HonestEstimator]] = {
    "ensemble": HonestSignificanceEnsemble,
    "dose": DoseResponseEnsemble,
    "forest": HonestSignificanceForest,
    "tree": HonestSignificanceTree,
}


def load(path: PathLike | IO[bytes], storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open a model, a store's current one or a PolicyTree, from a path, a URL or a binary file."""
    content, name = saved_content(path, storage_options)
    return (rule_from if content.startswith(RULE_MAGIC) else from_bytes)(content, name)


def from_bytes(content: bytes, name: str) -> HonestEstimator:
    model, parameters = deserialise(content, name)
    return restored(KINDS[model.kind], model, parameters, name)
