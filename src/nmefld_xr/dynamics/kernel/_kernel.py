"""The compiled loops over steps. They hold no GIL, and are compiled once for each variant."""

import hashlib
import inspect
import json
import threading
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import types
from numba.extending import intrinsic

from nmefld_xr.core import compiled
from nmefld_xr.dynamics.kernel._directory import find_rows
from nmefld_xr.dynamics.kernel._ring_step import RingStep
from nmefld_xr.dynamics.kernel._ring_work import RingVariant, RingWork
from nmefld_xr.dynamics.kernel._simd import Code, Memory, Value
from nmefld_xr.dynamics.kernel._step import Step
from nmefld_xr.dynamics.kernel._work import Variant, Work
from nmefld_xr.schema import Array, Status

_lock = threading.Lock()


def _emitter(step_type: type[Step], choices: type, per_block: Collection[str]) -> Any:
    """The intrinsic that emits a step's parts. The arrays `per_block` have the blocks first."""

    @intrinsic(prefer_literal=True)
    def emit(_: Any, part: Any, variant: Any, work: Any, dt: Any, block: Any, where: Any) -> Any:
        """Put the method `part` of the step here, for one block. `where` holds its arguments."""
        if not isinstance(variant, types.StringLiteral):
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            code, arrays = Code(builder), {}
            for index, (name, kind) in enumerate(zip(work.fields, work.types, strict=True)):
                array = context.make_array(kind)(
                    context, builder, builder.extract_value(values[2], index)
                )
                memory = Memory(code, array.data, context.get_data_type(kind.dtype), 1)
                if name in per_block:
                    stride = Value(code, builder.extract_value(array.strides, 0))
                    memory += Value(code, values[4]) * (stride / (kind.dtype.bitwidth // 8))
                arrays[name] = memory.by(Memory.width)
            step = step_type(
                code, choices(*json.loads(variant.literal_value)), arrays, Value(code, values[3])
            )
            arguments = [
                Value(code, builder.extract_value(values[5], i)) for i in range(len(where))
            ]
            result = getattr(step, part.literal_value)(*arguments)
            return context.get_constant(types.boolean, True) if result is None else result.llvm

        return types.boolean(part, variant, work, dt, block, where), generate

    return emit


_emit = _emitter(Step, Variant, ("phase", "auxiliary", "words", "cells", "fractions", "latest"))
_emit_ring = _emitter(RingStep, RingVariant, ("phase", "auxiliary", "words"))


def source_files() -> list[Path]:
    """The files that shape the machine code: this folder, and what it takes from others."""
    borrowed = [Path(inspect.getfile(each)) for each in (compiled, Status)]
    return [*sorted(Path(__file__).parent.rglob("*.py")), *borrowed]


@cache
def _fingerprint() -> str:
    """What the machine code depends on, besides the variant."""
    sources = [path.read_bytes() for path in source_files()]
    settings = vars(numba.config)
    processor = settings["CPU_NAME"], settings["CPU_FEATURES"], llvm.get_host_cpu_name()
    return hashlib.sha256(repr((sources, processor)).encode()).hexdigest()


def _compiled(function: Callable[..., Any], kind: str, variant: str) -> Callable[..., Any]:
    # numba names its cache files after the function, and notices changes to this file only. One
    # name for each machine code also keeps workers that compile at once out of each other's files.
    name = hashlib.sha256((variant + _fingerprint()).encode()).hexdigest()[:16]
    function.__qualname__ = function.__name__ = f"{kind}_{name}"
    return compiled(function)


@cache
def _build(variant: str) -> Callable[..., int]:
    def advance(
        work: Work,
        dt: float,
        first: int,
        last: int,
        origin: int,
        stride: int,
        group: int,
        directory: Array | None,
    ) -> int:
        total = len(work.phase)
        for start in range(0, total, group):
            blocks = range(start, min(start + group, total))
            # The call before has taken the sample at the step where it ended.
            sample = max(0, (first - origin) // stride + 1) if first else 0
            for step in range(first, last + 1):
                if step == origin + sample * stride:
                    for block in blocks:
                        _emit("record", variant, work, dt, block, (step, block, sample))  # type: ignore
                    sample += 1
                if step == last:
                    break
                running = False
                for block in blocks:
                    if _emit("glance", variant, work, dt, block, ()):  # type: ignore
                        running = True
                    else:
                        running |= _emit("locate", variant, work, dt, block, (step,))  # type: ignore
                if not running:
                    break
                if directory is not None:  # noqa: SIM102, as numba compiles this test away
                    if not find_rows(directory, work.cells, work.words):
                        return step
                for block in blocks:
                    _emit("kick", variant, work, dt, block, (step,))  # type: ignore
            for block in blocks:
                _emit("write", variant, work, dt, block, (block, max(sample - 1, 0)))  # type: ignore
        return last

    return _compiled(advance, "advance", variant)


def kernel(variant: Variant) -> Callable[..., int]:
    """``advance(work, dt, first, last, origin, stride, group, directory)``.

    It goes from step `first` to `last`, and samples every `stride` steps from step `origin` on.
    `group` blocks take each step together, which hides the latency of any one. With a `directory`
    of cached nodes, it returns early, with the step at which it needs a node that is not there.
    """
    with _lock:
        return _build(json.dumps(variant))


@cache
def _build_ring(variant: str) -> Callable[..., None]:
    def advance(
        work: RingWork, dt: float, first: int, last: int, origin: int, stride: int, measure: bool
    ) -> None:
        for block in range(len(work.phase)):
            step, sample = first, max(0, -((origin - first) // stride))
            while step < last or step == origin + sample * stride:
                due = step == origin + sample * stride
                if measure or not due:
                    where = step, block, sample if due else -1
                    running = _emit_ring("move", variant, work, dt, block, where)  # type: ignore
                    if not running and not due:
                        step = min(origin + sample * stride, last) - 1
                if due:
                    _emit_ring("note", variant, work, dt, block, (block, sample))  # type: ignore
                    sample += 1
                else:
                    step += 1

    return _compiled(advance, "advance_ring", variant)


def ring_kernel(variant: RingVariant) -> Callable[..., None]:
    """``advance(work, dt, first, last, origin, stride, measure)``.

    It goes from step `first` to `last`, and samples every `stride` steps from step `origin` on.
    A sample holds the centroid's position and momentum. With `measure`, the centroid's force, the
    virial and the sums of the observed columns follow.
    """
    with _lock:
        return _build_ring(json.dumps(variant))
