"""A model as an ONNX graph of standard operators, in doubles.

ONNX's own tree operators are left aside: the older ones round to floats, and runtimes differ in
their support of the newer.
"""

import json
from typing import Any

import numpy as np

from rattus_dist.errors import ParameterError
from rattus_dist.exporting.onnx_codes import codes_of
from rattus_dist.exporting.onnx_graph import Graph, Name
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import NO_FACTOR, Products
from rattus_dist.kernels.trees import Trees
from rattus_dist.models.base import Model
from rattus_dist.models.dose import require_arms
from rattus_dist.models.ensemble import WEAK_MOVE, EnsembleModel
from rattus_dist.models.forest import ForestModel
from rattus_dist.models.stages import Grid
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.target_encoding import Crossing
from rattus_dist.version import __version__

_OPSETS, _IR_VERSION = {"": 17, "ai.onnx.ml": 2}, 8
_MOST_BYTES = 2**31 - 2**20


def onnx_model(model: Model, missing_text: str) -> Any:
    require_arms(model, "ONNX")
    names = model.binning.names
    if "" in names:
        raise ParameterError("An ONNX input needs a name, and one feature has none.")
    graph, output = Graph(names), "uplift"
    while output in names:
        output += "_"
    codes, levels = codes_of(graph, model.binning, missing_text)
    if isinstance(model, EnsembleModel):
        effects = graph.joined(
            *(_of_ensemble(graph, own, codes, levels) for own in (model, *model.others))
        )
    else:
        assert isinstance(model, ForestModel)
        effects = _mean_of_trees(graph, model.trees, model.estimates.effect, codes)
    shape = [size for size in (len(model.outputs), model.n_contrasts) if size > 1]
    graph.add("Reshape", effects, [-1, *shape], name=output)
    if sum(constant.ByteSize() for constant in graph.constants) > _MOST_BYTES:
        raise ParameterError(
            "This model would pass ONNX's limit of 2 GB; fit fewer or smaller trees."
        )

    helper, types = graph.onnx.helper, graph.onnx.TensorProto
    inputs = [
        helper.make_tensor_value_info(
            feature.name, types.STRING if feature.kind == "text" else types.DOUBLE, ["rows"]
        )
        for feature in model.binning.features
    ]
    outputs = [helper.make_tensor_value_info(output, types.DOUBLE, ["rows", *shape])]
    exported = helper.make_model(
        helper.make_graph(
            graph.nodes, f"rattus_dist_{model.kind}", inputs, outputs, graph.constants
        ),
        opset_imports=[helper.make_opsetid(*pair) for pair in _OPSETS.items()],
        ir_version=_IR_VERSION,
        producer_name="rattus_dist",
        producer_version=__version__,
    )
    facts = {
        "arms": model.arms.values,
        "contrast": model.contrasts.contrast,
        "kinds": {feature.name: feature.kind for feature in model.binning.features},
        "missing_text": missing_text,
    } | ({"outcomes": [own.label for own in model.outputs]} if model.outputs[1:] else {})
    helper.set_model_props(exported, {name: json.dumps(fact) for name, fact in facts.items()})
    return exported


def _mean_of_trees(graph: Graph, trees: Trees, effects: Array, codes: Name) -> Name:
    """(rows, effects), over the trees whose leaf has one. All trees go down together."""
    words, which = np.unique(trees.left_codes, axis=0, return_inverse=True)
    goes_right = np.unpackbits(words.astype("<u8").view(np.uint8), bitorder="little") == 0
    tables = (trees.feature.clip(0), trees.root_of + trees.left, 256 * which.ravel(), goes_right)
    feature, left, start, is_right = (graph.add("Identity", table) for table in tables)
    nodes = graph.add("Add", graph.zeros(codes, len(trees)), trees.starts[:-1])
    for _ in range(trees.depth.max()):
        code = graph.add("GatherElements", codes, graph.add("Gather", feature, nodes), axis=1)
        side = graph.add(
            "Gather", is_right, graph.add("Add", graph.add("Gather", start, nodes), code)
        )
        nodes = graph.add("Add", graph.add("Gather", left, nodes), graph.whole(side))
    sums = (np.nan_to_num(effects), 1.0 * ~np.isnan(effects))
    return graph.add(
        "Div", *(graph.total(graph.add("Gather", by_node, nodes), keepdims=0) for by_node in sums)
    )


def _sum_of_products(graph: Graph, products: Products, inputs: Name) -> Name:
    """(rows, 1)."""
    factors = products.factors[:, (products.factors != NO_FACTOR).any(axis=0)]
    # After the products' own tables come one of zeros, for a sum of none, and NO_FACTOR's of ones.
    tables = np.vstack([products.tables, np.zeros(256), np.ones(256)])
    factors = factors if len(factors) else np.array([[len(products.tables)]])
    used, places = np.unique(factors, return_inverse=True)
    codes = graph.add("Gather", inputs, np.append(products.inputs, [0, 0])[used], axis=1)
    values = graph.add(
        "Gather", tables[used].ravel(), graph.add("Add", codes, 256 * np.arange(len(used)))
    )
    product, *others = (
        graph.add("Gather", values, place, axis=1) for place in places.reshape(factors.shape).T
    )
    for factor in others:
        product = graph.add("Mul", product, factor)
    return graph.total(product)


def _on_grids(graph: Graph, grids: tuple[Grid, ...], values: Name) -> Name:
    bins = graph.add("Sub", values, [grid.low for grid in grids])
    bins = graph.clipped(graph.add("Div", bins, [grid.width for grid in grids]), 0.0, 254.0)
    return graph.whole(graph.add("Add", bins, 1.0))


def _of_linear(graph: Graph, linear: CrossFitted, inputs: Name, levels: dict[int, Name]) -> Name:
    """(rows, outputs)."""
    derived = []
    for encoding in linear.encodings:
        if isinstance(category := encoding.category, Crossing):
            pair = graph.add("Gather", inputs, list(category), axis=1)
            numbers = graph.total(graph.add("Mul", pair, [1, 256]))
        else:
            numbers = levels[category.feature]
        derived.append(graph.add("Gather", encoding.codes[0], numbers))
    for projection in linear.projections:
        sums = graph.add("Add", _sum_of_products(graph, projection.products, inputs), 128.5)
        derived.append(graph.whole(graph.clipped(sums, 1.0, 255.0)))
    inputs, sums_of_products = graph.joined(inputs, *derived), []
    for products in linear.sums[0]:
        # Counted from the end, where the derived inputs now are.
        is_derived = bool(derived) & (products.inputs >= linear.first_derived)
        places = products.inputs - is_derived * (linear.first_derived + len(derived))
        sums_of_products.append(_sum_of_products(graph, products._replace(inputs=places), inputs))
    return graph.joined(*sums_of_products)


def _of_ensemble(graph: Graph, model: EnsembleModel, codes: Name, levels: dict[int, Name]) -> Name:
    as_input, terms, weights = model.baseline_input, model.terms, model.stacking_weights
    linear = _of_linear(graph, model.baseline.predictor, codes, levels)
    inputs = graph.joined(codes, baseline := _on_grids(graph, (as_input.grid,), linear))
    effects = graph.clipped(_of_linear(graph, terms.effects, inputs, levels), *terms.limits.T)
    deviations = graph.add("Sub", effects, terms.means[0])
    effects = graph.add("Add", effects, graph.add("Mul", deviations, weights[0] - 1))
    for weight, forest in zip(weights[1:], model.forests):
        all_inputs = graph.joined(inputs, _on_grids(graph, terms.grids, deviations))
        residual_effects = _mean_of_trees(graph, forest.trees, forest.effects, all_inputs)
        scale = graph.add("Gather", weight * np.sqrt(as_input.relative_variance), baseline)
        effects = graph.add("Add", effects, graph.add("Mul", scale, residual_effects))
    if model.loan is not None:
        lender, weight, _ = model.loan
        lent = graph.add("Mul", _of_ensemble(graph, lender, codes, levels), weight / lender.unit)
        effects = graph.add("Add", effects, graph.add("Sub", lent, weight * lender.terms.means[0]))
    if (take_up := model.take_up) is not None:
        moves, average = (
            _of_ensemble(graph, take_up.model, codes, levels),
            take_up.average.effect[0] / model.unit,
        )
        squares = graph.add("Mul", moves, moves)
        trust = graph.add(
            "Div", squares, graph.add("Add", squares, (WEAK_MOVE * take_up.scale) ** 2)
        )
        effects = graph.add(
            "Add", graph.add("Mul", trust, graph.add("Sub", effects, average)), average
        )
    effects = graph.clipped(effects, -model.largest_effect, model.largest_effect)
    return graph.add("Mul", effects, model.unit)
