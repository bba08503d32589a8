"""From an ONNX model's inputs to bin codes."""

import numpy as np

from rattus_dist.errors import ParameterError
from rattus_dist.exporting.onnx_graph import Graph, Name
from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.binning import Binning, Feature
from rattus_dist.reading.levels import FIRST_RARE_LEVEL, MISSING, OTHER
from rattus_dist.reading.meanings import DAY


def codes_of(graph: Graph, binning: Binning, missing_text: str) -> tuple[Name, dict[int, Name]]:
    """(rows, width), with 0 after the features' own codes, and each category's level numbers."""
    numbers = [feature for feature in binning.features if not feature.is_categorical]
    levels = {
        j: _of_text(graph, feature, missing_text)
        if feature.kind == "text"
        else _of_codes(graph, feature)
        for j, feature in enumerate(binning.features)
        if feature.is_categorical
    }
    parts = [_of_numbers(graph, numbers)] if numbers else []
    for level in levels.values():
        parts.append(graph.add("Where", graph.add("Less", level, FIRST_RARE_LEVEL), level, OTHER))
    order = [*(number.name for number in numbers), *(binning.names[j] for j in levels)]
    places = [*map(order.index, binning.names), *[len(order)] * (binning.width - len(order))]
    return graph.add(
        "Gather", graph.joined(*parts, graph.zeros(parts[0], 1)), places, axis=1
    ), levels


def _levels(feature: Feature) -> dict[str, int]:
    return {text: int(number) for text, number in feature.known.own.items()}


def _search(graph: Graph, values: Name, edges: Array) -> Name:
    """By binary search, how many of its edges lie below each column. Each has a power of 2."""
    flat, width = graph.add("Identity", edges.ravel()), edges.shape[1]
    at = starts = graph.add("Identity", width * np.arange(len(edges)))
    for jump in 2 ** np.arange(width.bit_length() - 1)[::-1]:
        is_below = graph.add(
            "Less", graph.add("Gather", flat, graph.add("Add", at, jump - 1)), values
        )
        at = graph.add("Add", at, graph.add("Mul", graph.whole(is_below), jump))
    return graph.add("Sub", at, starts)


def _quantities(graph: Graph, feature: Feature) -> Name:
    if feature.kind != "date":
        return feature.name
    return graph.add("Mul", graph.add("Floor", graph.add("Div", feature.name, DAY)), DAY)


def _of_numbers(graph: Graph, features: list[Feature]) -> Name:
    values = graph.joined(*(graph.column(_quantities(graph, feature)) for feature in features))
    n_below = _search(graph, values, np.array([feature.search_edges for feature in features]))
    is_missing = graph.add("Not", graph.add("Equal", values, values))
    is_missing = graph.add("Or", is_missing, [feature.kind == "empty" for feature in features])
    return graph.add("Where", is_missing, MISSING, graph.add("Add", n_below, 1))


def _of_text(graph: Graph, feature: Feature, missing_text: str) -> Name:
    if missing_text in (levels := _levels(feature)):
        raise ParameterError(
            f"ONNX has no null, so {missing_text!r} stands for missing text, but it is a level of "
            f"{feature.name!r}. Choose another missing_text."
        )
    levels |= feature.known.synonyms | {missing_text: feature.known.of_null}
    encoded = graph.add(
        "LabelEncoder",
        feature.name,
        domain="ai.onnx.ml",
        keys_strings=list(levels),
        values_int64s=list(levels.values()),
        default_int64=OTHER,
    )
    return graph.column(encoded)


def _of_codes(graph: Graph, feature: Feature) -> Name:
    known_numbers = (
        feature.known.by_number
        if feature.kind == "code"
        else {int(text == "True"): number for text, number in _levels(feature).items()}
    )
    levels = list(map(float, known_numbers))
    if any(2**53 <= abs(level) < np.inf for level in levels):
        raise ParameterError(
            f"The categories of {feature.name!r} are numbers too large for a double to tell "
            "apart. Fit with that column as text."
        )
    order, padding = np.argsort(levels), (0, 2 ** (len(levels) + 1).bit_length() - len(levels))
    known = np.pad(np.array(levels, float)[order], padding, constant_values=np.inf)
    numbers = np.pad(
        np.array([*known_numbers.values()], int)[order], padding, constant_values=OTHER
    )
    at = _search(graph, values := graph.column(feature.name), known[None])
    is_level = graph.add("Equal", graph.add("Gather", known, at), values)
    codes = graph.add("Where", is_level, graph.add("Gather", numbers, at), OTHER)
    return graph.add("Where", graph.add("Equal", values, values), codes, MISSING)
