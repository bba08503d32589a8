"""Dask graphs of many tasks, built in time that grows only with their number.

`dask.delayed` gives every task a graph of its own, which holds all those of its inputs. Here the
tasks of one operation share one.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from inspect import signature
from itertools import count
from typing import Any

import dask
from dask.delayed import Delayed
from dask.task_spec import Alias, List, Task, TaskRef

from rattus_dist.engines.shipping import pack, unpacker

# Dask warns about a graph over 10 MB, so a larger function is sent ahead in pieces of this size.
_PIECE_BYTES = 4 * 2**20
# Dask starts a task beside its inputs, so all that need only the shipped function would queue on
# one worker. It spreads those with this mark, which its own readers carry. The mark is private, so
# a later Dask may lack it.
_AS_READER = {name: True for name in ["_data_producer"] if name in signature(Task).parameters}


def current_client() -> Any:
    """The client that `compute` would use."""
    return getattr(dask.base.get_scheduler(), "__self__", None)


class Graph:
    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self._merged: dict[int, Any] = {id(self.tasks): self.tasks}
        self._token, self._numbers = uuid.uuid4().hex, count()

    def reference(self, value: Any) -> Any:
        if isinstance(value, Delayed):
            if id(value.dask) not in self._merged:
                self._merged[id(value.dask)] = value.dask
                self.tasks.update(value.dask)
            return TaskRef(value.key)
        if _has_lazy_member(value):
            return List(*map(self.reference, value))
        return value

    def keys(self, parts: Iterable[Delayed]) -> list[Any]:
        """Makes these part of the graph."""
        return [self.reference(part).key for part in parts]

    def add(self, name: str, function: Callable[..., Any], *inputs: Any, **marks: bool) -> Delayed:
        """Inputs may be lazy, or lists with lazy members."""
        task = self.task(name, function, *map(self.reference, inputs), **marks)
        return Delayed(task.key, self.tasks)

    def task(self, name: str, function: Callable[..., Any], *inputs: Any, **marks: bool) -> TaskRef:
        """A quicker `add`, for a task that only this graph reads, and whose inputs are in it."""
        key = (f"rattus-{name}-{self._token}", next(self._numbers))
        self.tasks[key] = Task(key, function, *inputs, **marks)
        return TaskRef(key)

    def shipped(self, function: Callable[..., Any]) -> tuple[Callable[..., Any], Delayed]:
        """A caller and its first argument, which together call `function` on a worker."""
        payload, client, unpack = pack(function), current_client(), unpacker()
        pieces: list[Any] = [payload]
        if client is not None and len(payload) > _PIECE_BYTES:
            pieces = [
                client.submit(bytes, payload[at : at + _PIECE_BYTES], pure=False)
                for at in range(0, len(payload), _PIECE_BYTES)
            ]

        def call(packed: bytes, *inputs: Any) -> Any:
            return unpack(packed)(*inputs)

        return call, self.add("function", b"".join, pieces)

    def mapped(
        self, name: str, function: Callable[..., Any], inputs: Iterable[Sequence[Any]]
    ) -> list[Delayed]:
        """A task that calls `function` for each of the inputs' rows."""
        call, packed = self.shipped(function)
        return [
            self.add(name, call, packed, *arguments, **_marks(arguments)) for arguments in inputs
        ]


def _is_lazy(value: Any) -> bool:
    return isinstance(value, Delayed | TaskRef)


def _has_lazy_member(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(map(_is_lazy, value))


def _marks(inputs: Sequence[Any]) -> dict[str, bool]:
    needs_others = any(_is_lazy(argument) or _has_lazy_member(argument) for argument in inputs)
    return {} if needs_others else _AS_READER


def standalone_tasks(parts: Sequence[Delayed]) -> list[Callable[[], Any]] | None:
    """The parts as plain functions, if none needs another task, as when each reads a file."""
    graph = Graph()
    tasks = [graph.tasks[key] for key in graph.keys(parts)]
    stand_alone = all(callable(task) and not getattr(task, "dependencies", True) for task in tasks)
    return tasks if stand_alone else None


def as_layer(parts: Sequence[Any], n_axes: int = 1) -> tuple[dict[Any, Any], str, list[Any]]:
    """A graph in which the parts have the keys of a collection's, its name, and those keys."""
    graph, name = Graph(), f"rattus-scores-{uuid.uuid4().hex}"
    keys = [(name, number, *[0] * (n_axes - 1)) for number in range(len(parts))]
    graph.tasks.update(zip(keys, map(Alias, keys, graph.keys(parts))))
    return graph.tasks, name, keys
