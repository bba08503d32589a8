"""The path to a node as a condition: exact in Spark SQL, or short in words."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rattus_dist.errors import listing
from rattus_dist.inference.balance import Where
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.trees import LEAF
from rattus_dist.models.forest import ForestModel
from rattus_dist.reading.binning import Binning, Feature
from rattus_dist.reading.columns import TIME_KINDS
from rattus_dist.reading.levels import FIRST_LEVEL, MISSING, OTHER


@dataclass(frozen=True)
class Condition:
    feature: Feature
    allowed: Array
    """A mask of the feature's codes."""

    def _bounds(self) -> tuple[float | None, float | None]:
        """A number must be above the first and at most the second."""
        bins, edges = np.flatnonzero(self.allowed[MISSING + 1 :]), self.feature.edges
        return (
            edges[bins[0] - 1] if bins[0] > 0 else None,
            edges[bins[-1]] if bins[-1] < len(edges) else None,
        )

    def _listed(self) -> list[str]:
        """The levels that are allowed or, if unseen ones are, those that are not."""
        pairs = zip(self.feature.levels, self.allowed[FIRST_LEVEL:])
        return [level for level, is_allowed in pairs if is_allowed != self.allowed[OTHER]]

    def sql(self) -> str:
        name, kind = "`" + self.feature.name.replace("`", "``") + "`", self.feature.kind
        if "${" in name:  # Only a string can hold an escape.
            name = f"IDENTIFIER({_sql_level(name, 'text')})"
        may_be_nan = kind in ("number", "code")
        is_missing = f"{name} IS NULL" + (f" OR isnan({name})" if may_be_nan else "")
        if not self.allowed[MISSING + 1 :].any():
            return f"({is_missing})"
        if self.feature.is_categorical:
            levels = ", ".join(_sql_level(level, kind) for level in self._listed())
            tests = [f"{name} {'NOT IN' if self.allowed[OTHER] else 'IN'} ({levels})"] * bool(
                levels
            )
            passes_nan = self.allowed[OTHER]
        else:
            bounds = zip((">", "<="), self._bounds())
            tests = [
                f"{name} {op} {_sql_edge(edge, kind)}" for op, edge in bounds if edge is not None
            ]
            passes_nan = self._bounds()[1] is None  # To Spark, NaN is the largest number.
        tests = tests or [f"{name} IS NOT NULL"]
        if self.allowed[MISSING]:
            return f"({' AND '.join(tests)} OR {is_missing})"
        return " AND ".join(tests + [f"NOT isnan({name})"] * bool(may_be_nan and passes_nan))

    def words(self, name: str | None = None) -> str:
        name = name or self.feature.name
        if not self.allowed[MISSING + 1 :].any():
            return f"{name} is missing"
        text = self._levels_in_words(name) if self.feature.is_categorical else self._range(name)
        if text is None:
            return f"{name} is not missing"
        return text + (
            " (or missing)" if self.allowed[MISSING] and self.feature.has_missing else ""
        )

    def _levels_in_words(self, name: str) -> str | None:
        if not (listed := self._listed()):
            return None
        kind, negated = self.feature.kind, self.allowed[OTHER]
        if kind == "boolean" and len(listed) == 1:
            return f"{name} is {(listed[0] == 'True') != negated}"
        shown = listing(listed) if kind == "text" else listing(listed).replace("'", "")
        return f"{name} is {'not ' * negated.item()}{'one of ' * (len(listed) > 1)}{shown}"

    def _range(self, name: str) -> str | None:
        low, high = (
            None if edge is None else _edge_text(edge, self.feature.kind) for edge in self._bounds()
        )
        if self.feature.is_flag and (low is None) != (high is None):
            return f"{name} is {int(high is None)}"
        if high is None:
            return None if low is None else f"{name} > {low}"
        return f"{name} <= {high}" if low is None else f"{low} < {name} <= {high}"


def path_sql(conditions: Iterable[Condition]) -> str:
    return " AND ".join(condition.sql() for condition in conditions) or "TRUE"


def path_words(conditions: Iterable[Condition]) -> str:
    return " and ".join(condition.words() for condition in conditions) or "everyone"


def in_words(binning: Binning, where: Where) -> str:
    feature = binning.features[where.feature]
    return Condition(feature, np.isin(np.arange(feature.n_codes), where.codes)).words()


def _edge_text(edge: float, kind: str) -> str:
    if kind == "duration" and abs(edge) < 2**53:
        return str(pd.Timedelta(microseconds=math.floor(edge))).removesuffix(" 00:00:00")
    if kind not in TIME_KINDS:
        return repr(float(edge)).removesuffix(".0")
    moment = np.datetime64(math.floor(edge), "us")
    text = str(moment.astype("datetime64[D]") if kind == "date" else moment)
    return text.replace("T", " ").removesuffix(".000000") + ("+00:00" if kind == "instant" else "")


def _sql_edge(edge: float, kind: str) -> str:
    if kind in TIME_KINDS:
        keyword = {"date": "DATE", "timestamp": "TIMESTAMP_NTZ", "instant": "TIMESTAMP"}[kind]
        return f"{keyword} '{_edge_text(edge, kind)}'"
    # With an exponent the literal is a double, so large integers are rounded as the model does.
    return f"{edge:.16e}" if abs(edge) >= 2**53 else _edge_text(edge, "number")


def _sql_level(level: str, kind: str) -> str:
    if kind == "boolean":
        return "TRUE" if level == "True" else "FALSE"
    if kind == "code" and re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", level):
        return level
    # Spark substitutes ${...} before it parses, even inside quotes.
    escaped = re.sub(r"['\\]", r"\\\g<0>", level)
    escaped = re.sub(r"[\x00-\x1f]|\$(?=\{)", lambda match: f"\\u{ord(match[0]):04x}", escaped)
    return f"'{escaped}'"


@dataclass(frozen=True)
class Visit:
    node: int
    parent: int | None
    depth: int
    is_leaf: bool
    last: Condition | None
    """The one that leads from the parent."""
    path: dict[int, Condition]
    """All conditions from the root, merged by feature."""

    def sql(self) -> str:
        return path_sql(self.path.values())

    def words(self) -> str:
        return path_words(self.path.values())


def visits(model: ForestModel) -> Iterator[Visit]:
    """The nodes of the first tree, depth first and from left to right."""
    trees = model.trees
    waiting = [Visit(0, None, 0, trees.feature[0] == LEAF, None, {})]
    while waiting:
        yield (visit := waiting.pop())
        if visit.is_leaf:
            continue
        number = int(trees.feature[visit.node])
        feature = model.binning.features[number]
        goes_left = trees.codes_going_left(visit.node)[: feature.n_codes]
        before = visit.path[number].allowed if number in visit.path else True
        for side, allowed in ((1, ~goes_left), (0, goes_left)):
            child = int(trees.left[visit.node]) + side
            path = visit.path | {number: Condition(feature, allowed & before)}
            condition, is_leaf = Condition(feature, allowed), trees.feature[child] == LEAF
            waiting.append(Visit(child, visit.node, visit.depth + 1, is_leaf, condition, path))


def leaves_in_order(model: ForestModel) -> list[int]:
    return [visit.node for visit in visits(model) if visit.is_leaf]
