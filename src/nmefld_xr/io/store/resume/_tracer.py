"""Walk a dask graph back from a few of its blocks. The tasks of other blocks are never built."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import dask.array as da
from dask.blockwise import Blockwise
from dask.core import flatten, istask
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef

Key = Any


def name_of(data: da.Array) -> str:
    """The first part of the keys of an array's blocks, which query planning may rename."""
    return data.name if hasattr(data.dask, "layers") else next(flatten(data.__dask_keys__()))[0]


def _gather(kind: type, *items: Any) -> Any:
    return kind(items)


def _keywords(names: tuple[str, ...], *values: Any) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))


class Tracer:
    """The tasks of several arrays."""

    def __init__(self, arrays: Iterable[da.Array]) -> None:
        self.layers: dict[Any, Mapping[Key, Any]] = {}
        for data in arrays:
            graph = data.__dask_graph__()
            self.layers |= getattr(graph, "layers", None) or {name_of(data): graph}
        self._plain = [each for each in self.layers.values() if not isinstance(each, Blockwise)]
        #: Where keys were last found that do not have their layer's name.
        self._homes: dict[str, Mapping[Key, Any]] = {}

    def _layer(self, key: Key) -> Mapping[Key, Any] | None:
        name = key[0] if isinstance(key, tuple) and key else key
        if not isinstance(name, str):
            return None
        if isinstance(own := self.layers.get(name), Blockwise):
            return own if isinstance(key, tuple) else None
        for layer in (own, self._homes.get(name), *(() if own and key in own else self._plain)):
            if layer is not None and key in layer:
                self._homes[name] = layer
                return layer
        return None

    def _is_key(self, thing: Any) -> bool:
        try:
            return self._layer(thing) is not None
        except TypeError:  # a tuple that holds a list or a slice
            return False

    def _modern(self, raw: Any, key: Key = None) -> Any:
        """Some of dask's layers still hold tuples for tasks, and do not mark their references."""
        if isinstance(raw, GraphNode | TaskRef):
            return raw
        if istask(raw):
            return Task(key, raw[0], *map(self._modern, raw[1:]))
        if self._is_key(raw):
            return TaskRef(raw)
        if type(raw) in (list, tuple):
            items, build = list(map(self._modern, raw)), partial(_gather, type(raw))
        elif type(raw) is dict:
            items, build = list(raw.values()), partial(_keywords, tuple(raw))
        else:
            return raw
        nested = any(isinstance(each, GraphNode | TaskRef) for each in items)
        return Task(key, build, *items) if nested else raw

    def nodes(self, keys: Iterable[Key]) -> dict[Key, Any]:
        """The task of each key."""
        blocks, found = defaultdict(set), {}
        for key in keys:
            layer = self._layer(key)
            if isinstance(layer, Blockwise):
                blocks[key[0]].add(key)
            else:
                found[key] = (layer or {})[key]
        for name, wanted in blocks.items():
            # Indexing the layer itself would build all its tasks, and keep them.
            few = self.layers[name].cull(wanted, ())[0]  # type: ignore[attr-defined]
            found |= {key: few[key] for key in wanted}
        for key, raw in found.items():
            node = self._modern(raw, key)
            if isinstance(node, TaskRef):
                # With its own key, it is the future of a persisted block.
                found[key] = node if node.key == key else Alias(key, node.key)
            else:
                found[key] = node if isinstance(node, GraphNode) else DataNode(key, node)
        return found

    def resolved(self, keys: list[Key]) -> list[Key]:
        """The keys of the tasks behind `keys`, which may be aliases."""
        while True:
            nodes = self.nodes(k for k in keys if not isinstance(self._layer(k), Blockwise))
            aliases = {key: node.target for key, node in nodes.items() if isinstance(node, Alias)}
            if not aliases:
                return keys
            keys = [aliases.get(key, key) for key in keys]
