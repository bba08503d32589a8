"""What each parameter may be and what it means. The command line and Spark ML read this too."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from rattus_dist import limits
from rattus_dist.errors import ParameterError, warn


@dataclass(frozen=True)
class Allowed:
    text: str
    test: Callable[[Any], bool]

    def __or__(self, other: "Allowed") -> "Allowed":
        return Allowed(f"{self.text}, or {other.text}", lambda v: self.test(v) or other.test(v))


def _is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def whole(least: int, most: float = math.inf) -> Allowed:
    text = f"a whole number from {least}" + (
        f" to the limit of {most:,}" if most < math.inf else ""
    )
    return Allowed(text, lambda value: _is_number(value, Integral) and least <= value <= most)


def _between(text: str, test: Callable[[Any], bool]) -> Allowed:
    return Allowed(f"a number {text}", lambda value: _is_number(value, Real) and test(value))


def _one_of(*choices: str) -> Allowed:
    text = " or ".join(map(repr, choices))
    return Allowed(text, lambda value: isinstance(value, str) and value in choices)


_NONE = Allowed("None", lambda value: value is None)
FLAG = Allowed("True or False", lambda value: isinstance(value, bool | np.bool_))
_SHARE = _between("between 0 and 1", lambda value: 0 < value < 1)
UP_TO_ONE = _between("above 0 and at most 1", lambda value: 0 < value <= 1)
_LIST = Allowed("a list", lambda value: hasattr(value, "__iter__") and not isinstance(value, str))
_LABEL = Allowed("an arm's label", lambda value: isinstance(value, str | Real | np.bool_))
_REGRESSOR = Allowed(
    "a scikit-learn regressor",
    lambda value: (
        all(hasattr(value, name) for name in ("fit", "predict", "get_params"))
        and not isinstance(value, type)
    ),
)
_JOBS = Allowed(
    "a whole number other than 0", lambda value: _is_number(value, Integral) and value != 0
)
_GENERATOR = Allowed(
    "a NumPy generator",
    lambda value: isinstance(value, np.random.RandomState | np.random.Generator),
)

_TIME = Allowed(
    "a number or a duration above 0",
    lambda value: (
        (isinstance(value, timedelta | np.timedelta64) or _is_number(value, Real))
        and 0 < in_days(value) < math.inf
    ),
)

INTERVAL_KINDS = ("little_bags", "monte_carlo")
_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_SIGN = Allowed(
    "1 or -1", lambda value: isinstance(value, Integral | np.bool_) and value in (-1, 0, 1)
)

PARAMETERS: dict[str, tuple[Allowed, str]] = {
    "n_estimators": (whole(1, limits.MAX_TREES), "Number of trees."),
    "max_depth": (whole(0, limits.MAX_DEPTH) | _NONE, "Most splits between the root and a leaf."),
    "min_samples_leaf": (whole(1), "Training rows that each arm needs on each side of a split."),
    "min_samples_leaf_est": (
        whole(1),
        "Estimation rows that each arm needs; else the effect is NaN.",
    ),
    "alpha": (UP_TO_ONE, "A split needs a p-value below this; 1 leaves it to pruning."),
    "split_search": (
        _one_of("greedy", "gi"),
        "Try every feature, or choose one by GUIDE's test first.",
    ),
    "use_honest_cv": (FLAG, "Prune by cross-validation on the training half."),
    "cv_folds": (whole(2, 100), "Folds for pruning."),
    "train_frac": (_SHARE, "Share of the rows that grows the tree; the rest estimates its leaves."),
    "use_welch": (FLAG, "Give each cell its own variance in the split statistic."),
    "max_features": (
        whole(1) | UP_TO_ONE | _one_of("sqrt", "log2", "all") | _NONE,
        "Features drawn for each node: a count, a share or a rule.",
    ),
    "max_candidates": (whole(1) | _NONE, "Thresholds tried per feature and node; None tries all."),
    "max_bins": (whole(2, 255), "Bins per feature."),
    "categorical_features": (_LIST | _NONE, "Numeric features to use as categories."),
    "min_samples_category": (
        whole(1),
        "Rows that a level needs in each arm to be placed by its effect.",
    ),
    "control": (_LABEL | _NONE, "The control arm; by default 0 or False."),
    "pruning": (_one_of("fixed", "refit"), "The paper's pruning, or one that removes noise."),
    "adjust": (
        _one_of("auto") | _REGRESSOR | _NONE,
        "Subtract a fitted baseline from the outcome.",
    ),
    "n_jobs": (_JOBS | _NONE, "Threads of the local engine; -1 uses all cores."),
    "random_state": (whole(0, 2**63 - 1) | _GENERATOR | _NONE, "The seed; None draws one."),
    "bootstrap": (FLAG, "Count each row a Poisson(1) number of times; else subsample."),
    "subsample_fraction": (_SHARE, "Share of the rows per tree without the bootstrap."),
    "trees_per_bag": (
        whole(1),
        "Trees that share one resample; 2 or more gives confidence intervals.",
    ),
    "schedule": (_one_of("auto", "trees", "levels"), "How work is spread; the model is the same."),
    "compute_gram": (FLAG, "Keep the Gram matrix that the jackknife needs."),
    "estimate_propensity": (
        _one_of("auto") | FLAG,
        "Learn who was likely to be treated; auto does if the features predict that.",
    ),
    "monotone": (
        _one_of(*_DIRECTIONS) | _SIGN | _NONE,
        "Let the outcome only rise, or only fall, with the dose.",
    ),
    "link": (
        _one_of("auto", "identity", "log", "logit"),
        "The scale on which the outcome is modelled; auto lets the rows choose.",
    ),
    "horizon": (_TIME | _NONE, "Up to when a censored time counts. Durations count in days."),
    "estimand": (
        _one_of("time", "survival"),
        "Of a censored time: its mean up to the horizon, or the chance of lasting beyond that.",
    ),
    "propensity_trim": (
        _between("from 0 to below 0.5", lambda value: 0 <= value < 0.5) | _NONE,
        "Drop rows where an arm's chance is below this, times 2 / arms. None is 0.05 for an "
        "estimated chance, and 0 for a known one.",
    ),
    "target": (
        _one_of("all", "treated"),
        "Whom trimming and average effects are about, if the chance of treatment varied.",
    ),
    "contrast": (
        _one_of("dummy", "sequential"),
        "Compare each arm with control, or with the last.",
    ),
    "norm_type": (_one_of("l2", "invariant"), "How pruning and score measure several effects."),
    "K": (whole(2, limits.MAX_ARMS) | _NONE, "The number of arms to insist on."),
    "min_samples_for_gi": (whole(1), 'Rows that an arm needs in a node to count for "gi".'),
    "min_arms_required": (whole(1), 'Arms that must have those rows for "gi" to split a node.'),
}


Documented = TypeVar("Documented", bound=type)


def with_parameter_docs(estimator: Documented) -> Documented:
    lines = [inspect.cleandoc(estimator.__doc__ or ""), "", "Parameters", "----------"]
    for name, parameter in inspect.signature(estimator).parameters.items():
        allowed, meaning = PARAMETERS[name]
        lines += [f"{name} : {allowed.text}; default {parameter.default!r}", f"    {meaning}"]
    estimator.__doc__ = "\n".join(lines)
    return estimator


def check(name: str, value: Any, allowed: Allowed) -> None:
    if not allowed.test(value):
        raise ParameterError(f"{name} must be {allowed.text}; got {value!r}.")


def check_parameters(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        check(name, value, PARAMETERS[name][0])
    n_trees, per_bag = values.get("n_estimators", 1), values.get("trees_per_bag", 1)
    if per_bag > 1 and (n_trees % per_bag or n_trees == per_bag):
        raise ParameterError(
            f"n_estimators ({n_trees}) must make two or more whole bags of "
            f"trees_per_bag ({per_bag})."
        )
    if values.get("compute_gram") and n_trees > limits.MAX_GRAM_TREES:
        raise ParameterError(
            f"The Gram matrix has a limit of {limits.MAX_GRAM_TREES:,} trees; "
            f"set compute_gram=False for {n_trees:,}."
        )


def check_interval_kind(kind: Any, trees_per_bag: int) -> None:
    if kind not in INTERVAL_KINDS:
        raise ParameterError(
            "A forest has no interval for the true effect; the ensemble has. For another, name its "
            'kind: "little_bags" for what such forests give on average over samples, or '
            '"monte_carlo" for how far another seed would move this one.'
        )
    if kind == "little_bags" and trees_per_bag < 2:
        raise ParameterError(
            'kind="little_bags" needs trees_per_bag of 2 or more, as recommended() has.'
        )


def warn_about_parameters(values: Mapping[str, Any]) -> None:
    if values.get("alpha", 1) < 1 and values["use_honest_cv"]:
        warn(
            "alpha < 1 stops growth before cross-validation can judge the splits; "
            "set alpha=1.0, or use_honest_cv=False."
        )
    if values.get("pruning") == "refit" and not values["use_honest_cv"]:
        warn('pruning="refit" has no effect with use_honest_cv=False.')
    if values["estimate_propensity"] not in ("auto", False) and not isinstance(
        values.get("adjust"), str | None
    ):
        warn("With estimate_propensity the model fits its own baseline, so adjust is not used.")


def features_per_node(max_features: Any, n_features: int) -> int:
    rules = {"sqrt": math.isqrt(n_features), "log2": n_features.bit_length() - 1}
    if max_features is None or isinstance(max_features, str):
        return max(1, rules.get(str(max_features), n_features))
    if isinstance(max_features, Integral):
        return min(int(max_features), n_features)
    return max(1, int(max_features * n_features))


def in_days(time: Any) -> float:
    """A number stays as it is."""
    if isinstance(time, timedelta):
        return time / timedelta(days=1)
    return float(time / np.timedelta64(1, "D") if isinstance(time, np.timedelta64) else time)


def direction_of(monotone: Any) -> int:
    return _DIRECTIONS.get(monotone) or int(monotone or 0)


def seed_from(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    return int.from_bytes((random_state or np.random).bytes(4), "little") >> 1
