"""Passes over Dask collections, on a `distributed` client if there is one and else on threads."""

import asyncio
import pickle
import sys
import uuid
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cloudpickle

from retire import checks
from retire.design.sums import total
from retire.parallel import progress

_BRANCHING = 4  # answers that one task adds up
_FEW = 16  # partitions, whose progress is shown one by one
_REFRESH = 0.25  # seconds between looks at a cluster's progress

Graph = dict[Hashable, Any]


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__") and type(value).__module__.startswith("dask")


def dask_module(name: str = "") -> Any:
    return checks.optional_module(f"dask.{name}".rstrip("."), "dask")


def fresh_name(label: str) -> str:
    return f"retire-{label}-{uuid.uuid4().hex}"


def _nothing(answer: Any) -> None:
    """A task that shows another to be done, without keeping its answer alive."""


def _together(*pieces: Any) -> tuple[Any, ...]:
    return pieces


class _Job:
    """What a pass does to each partition. It is pickled once, though sent with every task."""

    def __init__(self, leaf: Callable[..., Any] | bytes) -> None:
        self._leaf = leaf

    @cached_property
    def _packed(self) -> bytes:
        if isinstance(self._leaf, bytes):
            return self._leaf
        return bytes(cloudpickle.dumps(self._leaf))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, (self._packed,)

    def __call__(self, number: int, pieces: Sequence[Any]) -> Any:
        leaf = pickle.loads(self._leaf) if isinstance(self._leaf, bytes) else self._leaf
        return leaf(number, *pieces)


def _delayed(collection: Any) -> Sequence[Any]:
    if not hasattr(collection, "simplify"):
        return collection.to_delayed().ravel()
    # Full optimisation merges the files of a narrow read, so partitions would not line up.
    return collection.simplify().to_delayed(optimize_graph=False)


@dataclass(frozen=True)
class Partitions:
    """Collections with the same rows. A partition has a piece of each."""

    collections: tuple[Any, ...]

    @classmethod
    def of(cls, collection: Any) -> "Partitions":
        return cls((collection,))

    def beside(self, name: str, *others: Any) -> "Partitions":
        count = self.collections[0].npartitions
        for other in others:
            if other.npartitions != count:
                raise ValueError(
                    f"{name} has {other.npartitions} partitions, but the data has {count}. "
                    "Partition them alike, or take both from one Dask frame."
                )
        return Partitions((*self.collections, *others))

    def __len__(self) -> int:
        return len(self._tasks[1])

    def delayed(self) -> list[tuple[Any, ...]]:
        return list(zip(*map(_delayed, self.collections), strict=True))

    @cached_property
    def client(self) -> Any:
        """The cluster that holds persisted data, which need not be the default one."""
        distributed = sys.modules.get("distributed")
        futures = distributed.futures_of(list(self.collections)) if distributed else []
        return futures[0].client if futures else None

    @cached_property
    def _tasks(self) -> tuple[Graph, list[Hashable]]:
        """A graph, and the key in it of each partition's tuple of pieces."""
        if all(hasattr(each, "simplify") for each in self.collections):
            # As one expression, since two runs of a shuffle may order the rows differently.
            joint = dask_module("dataframe").map_partitions(
                _together, *self.collections, meta=(None, object), enforce_metadata=False
            )
            pieces = _delayed(joint)
            return dict(pieces[0].__dask_graph__()), [piece.key for piece in pieces]
        name, lines = fresh_name("pieces"), list(map(_delayed, self.collections))
        tasks: Graph = {
            (name, k): (_together, *(piece.key for piece in pieces))
            for k, pieces in enumerate(zip(*lines, strict=True))
        }
        graph = {key: task for line in lines for key, task in line[0].__dask_graph__().items()}
        return graph | tasks, list(tasks)

    def mapped(
        self, leaf: Callable[..., Any], numbers: Sequence[int] | None = None
    ) -> tuple[Graph, list[Hashable]]:
        """A task for each partition, of `leaf(number, *its pieces)`."""
        name, chosen = fresh_name("pass"), range(len(self)) if numbers is None else numbers
        (graph, keys), job = self._tasks, _Job(leaf)
        tasks: Graph = {(name, k): (partial(job, k), keys[k]) for k in chosen}
        return graph | tasks, list(tasks)

    def reduce(
        self,
        leaf: Callable[..., Any],
        numbers: Sequence[int] | None = None,
        merge: Callable[..., Any] = total,
    ) -> Any:
        graph, leaves = fused(*self.mapped(leaf, numbers))
        watched = leaves if len(leaves) <= _FEW else _add_level(graph, leaves, merge)
        return run(graph, add_tree(graph, watched, merge), watched, self.client)


def fused(graph: Graph, leaves: list[Hashable]) -> tuple[Graph, list[Hashable]]:
    """One task from a file to its leaf, since each costs the scheduler milliseconds."""
    graph = dict(dask_module("array").optimize(graph, leaves))
    return graph, [getattr(graph[key], "target", key) for key in leaves]  # past an alias


def _add_level(graph: Graph, keys: list[Hashable], merge: Callable[..., Any]) -> list[Hashable]:
    name, starts = fresh_name("sum"), range(0, len(keys), _BRANCHING)
    level = {(name, k): (merge, *keys[k : k + _BRANCHING]) for k in starts}
    graph.update(level)
    return list(level)


def add_tree(graph: Graph, keys: list[Hashable], merge: Callable[..., Any]) -> Hashable:
    """Its shape is fixed, so that no digit depends on which worker did what, or did it again."""
    while len(keys) > 1:
        keys = _add_level(graph, keys, merge)
    return keys[0]


def run(graph: Graph, root: Hashable, watched: Sequence[Hashable], client: Any) -> Any:
    """The root's value. Progress counts `watched` tasks, and an interruption cancels the rest."""
    name = fresh_name("done")
    ticks: Graph = {(name, k): (_nothing, key) for k, key in enumerate(watched)}
    wanted = [root, *ticks]
    graph = dask_module("optimization").cull({**graph, **ticks}, wanted)[0]
    get = dask_module("base").get_scheduler() or dask_module("threaded").get
    client = client or getattr(get, "__self__", None)
    with progress(len(ticks), "Pass") as report:
        if not hasattr(client, "cancel"):
            done: list[Hashable] = []

            def count(key: Hashable, *details: Any) -> None:
                done.extend([key] * (key in ticks))
                report(len(done))

            return get(graph, wanted, callbacks=[(None, None, None, count, None)])[0]
        assert client is not None
        # As one layer, since a plain dictionary is pickled and hashed task by task.
        layers = dask_module("highlevelgraph").HighLevelGraph.from_collections(name, graph)
        futures = client.get(layers, wanted, sync=False)
        try:
            return _awaited(futures[0], futures[1:], report)
        except BaseException:
            client.cancel(futures)
            raise
        finally:
            for future in futures:
                future.release()


def _awaited(answer: Any, ticks: list[Any], report: Callable[[int], object]) -> Any:
    waiting = ticks
    while not answer.done():
        with suppress(asyncio.TimeoutError):
            answer.exception(timeout=_REFRESH)  # which waits on its own client, default or not
        done = {tick for tick in waiting if tick.done()}
        for tick in done:
            tick.release()  # or losing its worker would repeat the work behind it
        waiting = [tick for tick in waiting if tick not in done]
        report(len(ticks) - len(waiting))
    return answer.result()
