"""A hash table from the nodes of an unbounded lattice to the rows of a table.

A node's key packs its index along each mode into `key_bits` bits. The directory has the shape
(slot, 2), holds a key and its row's offset in each slot,
and is never more than half full.
"""

from numba.extending import register_jitable

from nmefld_xr.dynamics.kernel._work import STATUS
from nmefld_xr.schema import Array

EMPTY = -1
MOST_MODES = 6


@register_jitable
def key_bits(modes: int) -> int:
    return min(20, 62 // modes)


@register_jitable
def slot_of(directory: Array, key: int) -> int:
    """The slot that holds `key`, or the empty one where it belongs."""
    mask = len(directory) - 1
    slot = ((key % 2147483629) * 2654435761 >> 16) & mask
    while directory[slot, 0] != key and directory[slot, 0] != EMPTY:
        slot = (slot + 1) & mask
    return slot


@register_jitable
def find_rows(directory: Array, cells: Array, words: Array) -> bool:
    """Write the offsets of the corners of each running trajectory's cell, if all are there."""
    modes = 1
    while modes + (1 << modes) < cells.shape[1]:
        modes += 1
    for block in range(cells.shape[0]):
        for lane in range(cells.shape[2]):
            for corner in range(1 << modes):
                row = 0
                if words[block, STATUS, lane] == 0:
                    key = 0
                    for mode in range(modes):
                        index = cells[block, mode, lane] + ((corner >> (modes - 1 - mode)) & 1)
                        key = (key << key_bits(modes)) | index
                    slot = slot_of(directory, key)
                    if directory[slot, 0] == EMPTY:
                        return False
                    row = directory[slot, 1]
                cells[block, modes + corner, lane] = row
    return True
