"""A shuffle as a butterfly. Each round splits a few ways, so tasks grow as n log n, not as n^2."""

from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed

from rattus_dist.dask.graphs import Graph
from rattus_dist.engines.base import even_groups

_FAN = 8


def route(
    graph: Graph, parts: Sequence[Delayed], count: int, merge: Callable[..., list[Any]]
) -> list[Delayed]:
    """For each destination, `merge` of the lists of items whose first member names it."""
    call, packed = graph.shipped(merge)
    function = graph.reference(packed)

    def merged(lists: Sequence[Any]) -> list[Any]:
        groups = even_groups(lists, -(-len(lists) // _FAN))
        return [graph.task("merge", call, function, *group) for group in groups]

    def among(lists: Sequence[Any], destinations: range) -> list[Any]:
        if len(destinations) == 1:
            fewer = merged(lists)
            return fewer if len(fewer) == 1 else among(fewer, destinations)
        routed = []
        for share in even_groups(destinations, _FAN):
            pieces = [graph.task("piece", _bound_for, share, sent) for sent in lists]
            routed += among(merged(pieces) if len(share) > 1 else pieces, share)
        return routed

    ends = among(list(map(graph.reference, parts)), range(count))
    return [Delayed(end.key, graph.tasks) for end in ends]


def _bound_for(destinations: range, items: list[Any]) -> list[Any]:
    return [item for item in items if item[0] in destinations]
