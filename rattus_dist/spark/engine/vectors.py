"""What Spark ML's metadata says of a vector's elements."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Element(NamedTuple):
    name: str | None
    labels: tuple[str, ...] | None
    """If it is a position among unordered categories: their labels, as far as they are known."""


def labels_in(attribute: Mapping[str, Any]) -> tuple[str, ...] | None:
    if attribute.get("ord"):
        return None
    return tuple(attribute.get("vals") or map(str, range(attribute.get("num_vals", 0)))) or None


def elements_in(metadata: Mapping[str, Any]) -> dict[int, Element]:
    by_type = metadata.get("ml_attr", {}).get("attrs", {})
    return {
        attribute["idx"]: Element(
            attribute.get("name"), labels_in(attribute) if kind == "nominal" else None
        )
        for kind, attributes in by_type.items()
        for attribute in attributes
    }
