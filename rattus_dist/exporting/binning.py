"""From an ONNX model's inputs to bin codes."""

import numpy as np

from rattus_dist.errors import ParameterError
from rattus_dist.exporting.graph import Graph, Name
from rattus_dist.reading.binning import FIRST_LEVEL, MISSING, OTHER, Binning, Feature


def codes_of(graph: Graph, binning: Binning, missing_text: str) -> Name:
    """(rows, features)."""
    numbers = [one for one in binning.features if not one.is_categorical]
    others = [one for one in binning.features if one.is_categorical]
    parts = [_of_numbers(graph, numbers)] if numbers else []
    for one in others:
        parts.append(
            _of_text(graph, one, missing_text) if one.kind == "text" else _of_codes(graph, one)
        )
    order = [one.name for one in (*numbers, *others)]
    return graph.add("Gather", graph.joined(*parts), list(map(order.index, binning.names)), axis=1)


def _of_numbers(graph: Graph, features: list[Feature]) -> Name:
    """A binary search of each feature's padded edges."""
    values = graph.joined(*(graph.column(one.name) for one in features))
    edges = graph.add("Identity", np.concatenate([one.search_edges for one in features]))
    at = starts = graph.add("Identity", 256 * np.arange(len(features)))
    for jump in 2 ** np.arange(8)[::-1]:
        is_below = graph.add(
            "Less", graph.add("Gather", edges, graph.add("Add", at, jump - 1)), values
        )
        at = graph.add("Add", at, graph.add("Mul", graph.whole(is_below), jump))
    is_missing = graph.add("Not", graph.add("Equal", values, values))
    is_missing = graph.add("Or", is_missing, [one.kind == "empty" for one in features])
    return graph.add(
        "Where", is_missing, MISSING, graph.add("Add", graph.add("Sub", at, starts), 1)
    )


def _of_text(graph: Graph, feature: Feature, missing_text: str) -> Name:
    if missing_text in feature.levels:
        raise ParameterError(
            f"ONNX has no null, so {missing_text!r} stands for missing text, but it is a level of "
            f"{feature.name!r}. Choose another missing_text."
        )
    found = graph.add(
        "LabelEncoder",
        feature.name,
        domain="ai.onnx.ml",
        keys_strings=[missing_text, *feature.levels],
        values_int64s=[MISSING, *range(FIRST_LEVEL, feature.n_codes)],
        default_int64=OTHER,
    )
    return graph.column(found)


def _of_codes(graph: Graph, feature: Feature) -> Name:
    levels = [float({"True": 1, "False": 0}.get(one, one)) for one in feature.levels]
    if any(2**53 <= abs(one) < np.inf for one in levels):
        raise ParameterError(
            f"The categories of {feature.name!r} are numbers too large for a double to tell "
            "apart. Fit with that column as text."
        )
    values = graph.column(feature.name)
    is_level = graph.whole(graph.add("Equal", values, np.array(levels, float)))
    above_other = graph.add("Mul", is_level, np.arange(FIRST_LEVEL, feature.n_codes) - OTHER)
    codes = graph.add("Add", graph.total(above_other), OTHER)
    return graph.add("Where", graph.add("Equal", values, values), codes, MISSING)
