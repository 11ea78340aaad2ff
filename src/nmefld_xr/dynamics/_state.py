"""The whole state of a chunk of trajectories, and its form as a checkpoint."""

from dataclasses import dataclass

import numpy as np

from nmefld_xr.dynamics.kernel import LANES, STATUS, STOP_MODE, aligned
from nmefld_xr.schema import Array, Status

_WORDS = STOP_MODE + 1


def checkpoint_words(modes: int, auxiliaries: int, double: bool) -> int:
    """The length of a checkpoint with room for the given number of auxiliary variables."""
    return 2 * (2 * modes + 1) + _WORDS + (2 * modes + 1 + auxiliaries) * (2 if double else 1)


def generator_words(modes: int) -> slice:
    """Where a checkpoint holds the state of the random generator."""
    return slice(2 * (2 * modes + 1), 2 * (2 * modes + 1) + STATUS)


def friction_states(checkpoint: Array, modes: int, double: bool) -> Array:
    """A checkpoint's auxiliary variables as (trajectory, row), from those of the friction on."""
    words = checkpoint.reshape(-1, checkpoint.shape[-1])
    state = State.of_checkpoint(words, modes, np.float64 if double else np.float32)
    return state.auxiliary[:, 2 * modes + 1 :].astype(float)


@dataclass(frozen=True)
class State:
    """The arrays of `Work` with these names, as (trajectory, row)."""

    phase: Array
    words: Array
    auxiliary: Array

    @classmethod
    def of_checkpoint(cls, checkpoint: Array, modes: int, real: type = np.uint32) -> "State":
        """Read a checkpoint. Its auxiliary variables may be followed by padding."""
        start = generator_words(modes).start
        parts = np.split(checkpoint, [start, start + _WORDS], axis=-1)
        types = np.float64, np.int32, real
        return cls(*(part.copy().view(kind) for part, kind in zip(parts, types, strict=True)))

    def checkpoint(self, length: int) -> Array:
        """The state as (trajectory, word). What an ended trajectory has no use for is zero."""
        ended = self.words[:, [STATUS]] != Status.COMPLETED
        words = np.where(ended & (np.arange(_WORDS) < STATUS), 0, self.words)
        parts = self.phase, words, np.where(ended, 0, self.auxiliary)
        packed = [np.ascontiguousarray(part).view(np.uint32) for part in parts]
        unused = length - sum(part.shape[1] for part in packed)
        return np.hstack([*packed, np.zeros((len(words), unused), np.uint32)])

    def in_blocks(self) -> tuple[Array, Array, Array]:
        """The arrays as (block, row, lane). The lanes that fill the last block count as ended."""
        blocks, arrays = -(-len(self.phase) // LANES), []
        for array in (self.phase, self.words, self.auxiliary):
            padded = np.zeros((blocks * LANES, array.shape[1]), array.dtype)
            padded[: len(array)] = array
            if array is self.words:
                padded[len(array) :, STATUS] = -1
            lanes_last = np.swapaxes(padded.reshape(blocks, LANES, -1), 1, 2)
            arrays.append(aligned(lanes_last.shape, array.dtype.type, lanes_last))
        return arrays[0], arrays[1], arrays[2]


def by_trajectory(blocks: Array, trajectories: int) -> Array:
    """Turn (block, row, lane) into (trajectory, row)."""
    return np.swapaxes(blocks, 1, 2).reshape(-1, blocks.shape[1])[:trajectories]
