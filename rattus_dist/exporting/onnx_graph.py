"""An ONNX graph, built a node at a time."""

from collections.abc import Collection
from itertools import count
from typing import Any

import numpy as np

from rattus_dist.extras import require

Name = str
"""Of a tensor."""


class Graph:
    def __init__(self, taken: Collection[str]) -> None:
        """No tensor that it makes gets one of the names that are `taken`."""
        self.onnx = require("onnx", "onnx")
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._names = (name for k in count() if (name := f"t{k}") not in taken)

    def add(self, operator: str, *inputs: Any, **attributes: Any) -> Name:
        """Inputs that are not names become constants: int64 or float64, as NumPy takes them."""
        names = [
            operand if isinstance(operand, str) else self._constant(operand) for operand in inputs
        ]
        result = attributes.pop("name", None) or next(self._names)
        self.nodes.append(self.onnx.helper.make_node(operator, names, [result], **attributes))
        return result

    def _constant(self, value: Any) -> Name:
        array = np.asarray(value)
        array = array.astype({"f": np.float64, "b": bool}.get(array.dtype.kind, np.int64))
        self.constants.append(self.onnx.numpy_helper.from_array(array, next(self._names)))
        return self.constants[-1].name

    def whole(self, values: Name) -> Name:
        return self.add("Cast", values, to=self.onnx.TensorProto.INT64)

    def column(self, values: Name) -> Name:
        return self.add("Unsqueeze", values, [1])

    def joined(self, *columns: Name) -> Name:
        return self.add("Concat", *columns, axis=1)

    def total(self, values: Name, keepdims: int = 1) -> Name:
        return self.add("ReduceSum", values, [1], keepdims=keepdims)

    def clipped(self, values: Name, low: Any, high: Any) -> Name:
        return self.add("Min", self.add("Max", values, low), high)

    def zeros(self, like: Name, width: int) -> Name:
        """Integers, with the rows of the integers `like`."""
        return self.add("Mul", self.add("Gather", like, [0], axis=1), np.zeros(width, int))
