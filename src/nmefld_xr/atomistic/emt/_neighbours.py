"""Lists of the pairs within a radius, for any cell, at a cost linear in the number of atoms."""

import math

import numpy as np

from nmefld_xr.core import compiled
from nmefld_xr.schema import Array, FloatArray

#: A pair's key holds its second atom, and then this many values for the image along each vector.
IMAGES = 64
_MIDDLE = IMAGES // 2


@compiled
def find_pairs(
    positions: FloatArray,
    cell: FloatArray,
    inverse: FloatArray,
    periodic: Array,
    first: Array,
    second: Array,
    same: bool,
    radius: float,
) -> tuple[Array, Array, FloatArray]:
    """The pairs within `radius`: where those of each first atom start, their second atoms, and the
    lattice vectors (3, pair) that are added to these.

    If `first` and `second` are the `same`, each pair comes once. Pairs are sorted by their atoms
    and image, so sums over them have the same bits whenever the list was made.
    """
    scaled, wraps = np.empty((len(positions), 3)), np.zeros((len(positions), 3))
    bins, reach = np.ones(3, np.int64), np.ones(3, np.int64)
    low, extent, depth = np.zeros(3), np.ones(3), np.empty(3)
    for k in range(3):
        for atom in range(len(positions)):
            x, y, z = positions[atom, 0], positions[atom, 1], positions[atom, 2]
            value = x * inverse[0, k] + y * inverse[1, k] + z * inverse[2, k]
            wraps[atom, k] = np.floor(value) if periodic[k] else 0.0
            scaled[atom, k] = value - wraps[atom, k]
        depth[k] = radius * math.sqrt(inverse[0, k] ** 2 + inverse[1, k] ** 2 + inverse[2, k] ** 2)
        if not periodic[k] and len(second):
            low[k] = high = scaled[second[0], k]
            for atom in second:
                low[k], high = min(low[k], scaled[atom, k]), max(high, scaled[atom, k])
            extent[k] = max(high - low[k], depth[k])
        bins[k] = max(1, int(min(extent[k] / depth[k], 1e4)))
    while bins[0] * bins[1] * bins[2] > 8 * len(second) + 8:  # a large, nearly empty box
        largest = 0 if bins[0] >= max(bins[1], bins[2]) else 1 if bins[1] >= bins[2] else 2
        bins[largest] //= 2
    place = np.empty((len(positions), 3), np.int64)
    for k in range(3):
        reach[k] = math.ceil(depth[k] * bins[k] / extent[k])
        for atom in range(len(positions)):
            place[atom, k] = min(
                max((scaled[atom, k] - low[k]) / extent[k] * bins[k], 0), bins[k] - 1
            )

    boxes = bins[0] * bins[1] * bins[2]
    ends, order = np.zeros(boxes + 2, np.int64), np.empty(len(second), np.int64)
    for atom in second:
        ends[(place[atom, 0] * bins[1] + place[atom, 1]) * bins[2] + place[atom, 2] + 2] += 1
    fullest = 0
    for box in range(boxes):
        fullest = max(fullest, ends[box + 2])
        ends[box + 2] += ends[box + 1]
    for atom in second:  # leaves the atoms of a box at order[ends[box] : ends[box + 1]]
        box = (place[atom, 0] * bins[1] + place[atom, 1]) * bins[2] + place[atom, 2]
        order[ends[box + 1]] = atom
        ends[box + 1] += 1
    inside = np.empty((len(positions), 3))
    for atom in range(len(positions)):
        u, v, w = scaled[atom, 0], scaled[atom, 1], scaled[atom, 2]
        for k in range(3):
            inside[atom, k] = u * cell[0, k] + v * cell[1, k] + w * cell[2, k]

    unshifted = (_MIDDLE * IMAGES + _MIDDLE) * IMAGES + _MIDDLE
    most = fullest * (2 * reach[0] + 1) * (2 * reach[1] + 1) * (2 * reach[2] + 1)
    starts, keys, count = np.zeros(len(first) + 1, np.uint32), np.empty(most + 1, np.int64), 0
    for index, i in enumerate(first):
        if count + most >= len(keys):
            keys = np.concatenate((keys, keys))
        start = count
        for a in range(place[i, 0] - reach[0], place[i, 0] + reach[0] + 1):
            na, a = divmod(a, bins[0])
            for b in range(place[i, 1] - reach[1], place[i, 1] + reach[1] + 1):
                nb, b = divmod(b, bins[1])
                for c in range(place[i, 2] - reach[2], place[i, 2] + reach[2] + 1):
                    nc, c = divmod(c, bins[2])
                    if (na and not periodic[0]) or (nb and not periodic[1]):
                        continue
                    if nc and not periodic[2]:
                        continue
                    image = unshifted + (na * IMAGES + nb) * IMAGES + nc
                    least = i + (image <= unshifted) if same else 0
                    x = inside[i, 0] - na * cell[0, 0] - nb * cell[1, 0] - nc * cell[2, 0]
                    y = inside[i, 1] - na * cell[0, 1] - nb * cell[1, 1] - nc * cell[2, 1]
                    z = inside[i, 2] - na * cell[0, 2] - nb * cell[1, 2] - nc * cell[2, 2]
                    box = (a * bins[1] + b) * bins[2] + c
                    for slot in range(ends[box], ends[box + 1]):
                        j = order[slot]
                        dx, dy, dz = inside[j, 0] - x, inside[j, 1] - y, inside[j, 2] - z
                        keys[count] = j * IMAGES**3 + image  # kept only if the count moves on
                        count += (j >= least) & (dx * dx + dy * dy + dz * dz < radius * radius)
        for slot in range(start + 1, count):
            key = keys[slot]
            while slot > start and keys[slot - 1] > key:
                keys[slot] = keys[slot - 1]
                slot -= 1
            keys[slot] = key
        starts[index + 1] = count

    partners, shifts = np.empty(count, np.uint32), np.empty((3, count))
    for index, i in enumerate(first):
        for pair in range(starts[index], starts[index + 1]):
            key = keys[pair]
            partners[pair] = j = key // IMAGES**3
            u = key // IMAGES**2 % IMAGES - _MIDDLE + wraps[i, 0] - wraps[j, 0]
            v = key // IMAGES % IMAGES - _MIDDLE + wraps[i, 1] - wraps[j, 1]
            w = key % IMAGES - _MIDDLE + wraps[i, 2] - wraps[j, 2]
            for k in range(3):
                shifts[k, pair] = u * cell[0, k] + v * cell[1, k] + w * cell[2, k]
    return starts, partners, shifts
