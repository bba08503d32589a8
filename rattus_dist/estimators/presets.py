"""An estimator from a preset's name and a few parameters, for commands and configurations."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from rattus_dist.errors import ParameterError, listing
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.forest import HonestSignificanceForest
from rattus_dist.estimators.loading import KINDS
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.parameters import check_parameters

# A single tree is read as segments, so it should keep only splits that are real.
_RECOMMENDED_TREE = {"pruning": "refit", "max_candidates": None, "adjust": "auto"}
_NAMES = {"ensemble": "An ensemble", "dose": "A model of a dose"}


def kind_for(
    estimator: str | None, is_dose: bool, preset: str | None = None, parameters: Iterable[str] = ()
) -> str:
    """The ensemble, unless another is named, or a preset or a parameter that only trees have."""
    if is_dose and estimator not in (None, "ensemble"):
        raise ParameterError(f"A dose is fitted by the ensemble, and not by a {estimator}.")
    forests, ensembles = (
        inspect.signature(KINDS[kind]).parameters for kind in ("forest", "ensemble")
    )
    is_of_trees = preset or any(name in forests and name not in ensembles for name in parameters)
    return "dose" if is_dose else estimator or ("forest" if is_of_trees else "ensemble")


def build_estimator(
    estimator: str, preset: str | None, parameters: Mapping[str, Any]
) -> HonestEstimator:
    kind, is_ensemble = KINDS[estimator], estimator in ("ensemble", "dose")
    if estimator == "dose":
        parameters = {
            k: value for k, value in parameters.items() if (k, value) != ("control", None)
        }
    if unknown := parameters.keys() - inspect.signature(kind).parameters.keys():
        name = _NAMES.get(estimator, f"A {estimator}")
        raise ParameterError(f"{name} has no parameter {listing(sorted(unknown))}.")
    if is_ensemble and preset == "paper":
        raise ParameterError('The preset "paper" is for a tree or a forest, not for the ensemble.')
    built: HonestEstimator
    if preset == "paper" or is_ensemble:
        built = kind(**parameters)
    elif estimator == "tree":
        built = HonestSignificanceTree(**(_RECOMMENDED_TREE | dict(parameters)))  # type: ignore[arg-type]
    else:
        built = HonestSignificanceForest.recommended(**parameters)
        is_count = isinstance(built.n_estimators, int) and built.n_estimators > 0
        if "trees_per_bag" not in parameters and is_count:
            # Any number of trees should work, so the preset's bags shrink until they divide it.
            sizes = range(min(built.trees_per_bag, built.n_estimators // 2), 0, -1)
            built.trees_per_bag = next(
                (size for size in sizes if built.n_estimators % size == 0), 1
            )
    check_parameters(built.get_params(deep=False))
    return built
