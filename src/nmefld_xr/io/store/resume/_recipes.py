"""A digest of how each block is computed: its task, and the digests of that task's inputs.

Blocks with one recipe are the same, whatever their keys and whatever else their datasets hold. An
edit to one sweep point, or one more point, leaves the recipes of the others as they were.
"""

import hashlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Alias, DataNode, Task, TaskRef

from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.resume._tracer import Key, Tracer, name_of
from nmefld_xr.models import Digests, Model, Unknowable
from nmefld_xr.schema import Layout

#: A block that is read from a file has no recipe but its values. So many bytes are read for that.
_READ_BYTES = 2**28
#: How the keys begin of the tasks by which `load` and xarray read files.
_READS = ("load-", "open_dataset-")
_AT_ONCE = 4096


class _Digests(Digests):
    def parts(self, thing: Any) -> tuple[bytes | None, Iterable[Any]]:
        # A task is given its own point's parameters. The rest of the sweep has no part in it.
        if isinstance(thing, Model):
            state = vars(thing)
            return None, [state | {"_parameters": tuple(state["_parameters"])}]
        if isinstance(thing, Layout):
            return None, [{**vars(thing), "sweep": tuple(thing.sweep)}]
        if isinstance(thing, xr.Dataset | xr.DataArray):
            whole = thing.to_dataset(name="") if isinstance(thing, xr.DataArray) else thing
            return None, [dict(whole.variables), thing.attrs]
        if isinstance(thing, xr.Variable) and thing.chunks is None:
            return None, [thing.dims, thing.values, thing.attrs]
        if isinstance(thing, Folder) or dask.is_dask_collection(thing):
            raise Unknowable
        return super().parts(thing)


class Recipes:
    """The recipes of the blocks of several arrays."""

    def __init__(self, arrays: Iterable[da.Array]) -> None:
        self._tracer, self._digest = Tracer(arrays), _Digests()
        self._known: dict[Key, bytes | None] = {}
        self._unread = _READ_BYTES

    def _parts(self, node: Any) -> Iterator[bytes]:
        if isinstance(node, TaskRef | Alias):
            recipe = self._known.get(node.key if isinstance(node, TaskRef) else node.target)
            if recipe is None:
                raise Unknowable
            yield recipe
        elif isinstance(node, Task):
            yield b"(" + self._digest(node.func)
            for argument in (*node.args, *itertools.chain(*sorted(node.kwargs.items()))):
                yield from self._parts(argument)
            yield b")"
        else:
            yield self._digest(node.value if isinstance(node, DataNode) else node)

    def _read(self, key: Key, nodes: Mapping[Key, Any]) -> bytes | None:
        """The digest of a block's values, if it comes straight from a file."""
        if self._unread <= 0 or not (isinstance(key, tuple) and key[0].startswith(_READS)):
            return None
        sources = self._tracer.nodes(getattr(nodes[key], "dependencies", ()))
        if not callable(nodes[key]) or not all(isinstance(n, DataNode) for n in sources.values()):
            return None
        values = np.asarray(nodes[key]({each: node.value for each, node in sources.items()}))
        self._unread -= values.nbytes
        return Digests()(values)

    def _work_out(self, keys: list[Key]) -> None:
        nodes: dict[Key, Any] = {}
        wanted = {key for key in keys if key not in self._known}
        while wanted:
            nodes |= (found := self._tracer.nodes(wanted))
            inputs = (k for node in found.values() for k in getattr(node, "dependencies", ()))
            wanted = {key for key in inputs if key not in nodes and key not in self._known}
        stack = list(reversed(keys))  # a chain of time is too long for recursion
        while stack:
            if (key := stack[-1]) in self._known:
                stack.pop()
            elif first := [
                k for k in getattr(nodes[key], "dependencies", ()) if k not in self._known
            ]:
                stack += first
            else:
                try:
                    parts = list(self._parts(nodes[key]))
                    joined = (
                        parts[0] if len(parts) == 1 else hashlib.sha256(b"".join(parts)).digest()
                    )
                    self._known[key] = joined
                except (Unknowable, RecursionError):
                    self._known[key] = self._read(key, nodes)

    def of(self, data: da.Array) -> list[str | None]:
        """The recipe of each block, in C order. It is None where nothing can be proved."""
        name, indices = name_of(data), itertools.product(*map(range, data.numblocks))
        recipes: list[str | None] = []
        while keys := [(name, *index) for index in itertools.islice(indices, _AT_ONCE)]:
            self._work_out(keys)
            recipes += [each and each.hex()[:32] for each in map(self._known.get, keys)]  # type: ignore[misc]
        return recipes
