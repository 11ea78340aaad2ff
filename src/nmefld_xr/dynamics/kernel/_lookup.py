"""Multilinear interpolation of a table's rows, for 16 trajectories at once.

Gather instructions fetch one number at a time, and are slow. Here each trajectory's row is read
contiguously, a tile of 4 or 8 columns at a time, and the tile is transposed in registers.
"""

from collections.abc import Callable, Sequence

from nmefld_xr.dynamics.kernel._simd import LANES, Memory, Value, dot

#: A matrix that `apply_map` reads has its columns padded to whole multiples of this.
MAP_TILE = 8


def tile_of(modes: int) -> int:
    """The number of columns that is fastest to read at a time. A row holds whole tiles."""
    return 4 if modes == 1 else 8


def _joined(first: Value, second: Value) -> Value:
    return first.shuffle(second, range(2 * first.llvm.type.count))


def _transposed_fours(a: Value, b: Value, c: Value, d: Value) -> list[Value]:
    """Transpose each 4 × 4 tile, with the patterns that x86 and ARM do in one instruction."""
    n, result = a.llvm.type.count, []

    def within_fours(a: Value, b: Value, pattern: tuple[int, ...]) -> Value:
        return a.shuffle(b, [first + lane for first in range(0, n, 4) for lane in pattern])

    for pairs in ((0, n, 1, n + 1), (2, n + 2, 3, n + 3)):
        ab, cd = within_fours(a, b, pairs), within_fours(c, d, pairs)
        result += [within_fours(ab, cd, (i, i + 1, n + i, n + i + 1)) for i in (0, 2)]
    return result


def transpose(vectors: Sequence[Value]) -> list[Value]:
    """Transpose each square tile, of which the vectors hold several side by side."""
    n, fours = LANES, range(0, len(vectors), 4)
    result = [each for first in fours for each in _transposed_fours(*vectors[first : first + 4])]
    if len(vectors) == 4:
        return result
    lower = [lane + (n - 4 if lane & 4 else 0) for lane in range(LANES)]
    return [
        result[column].shuffle(result[column + 4], [lane + half for lane in lower])
        for half in (0, 4)
        for column in range(4)
    ]


def corner_weights(fractions: Sequence[Value]) -> list[Value]:
    """The weights of a cell's corners, with the last mode running fastest."""
    weights = [1 - fractions[0], fractions[0]]
    for fraction in fractions[1:]:
        weights = [weight * factor for weight in weights for factor in (1 - fraction, fraction)]
    return weights


def _store_quarter(vectors: Sequence[Value], quarter: Value | int, out: Memory) -> None:
    """Turn four trajectories' vectors of 8 numbers into their lanes of 8 vectors."""
    for column, pair in enumerate(_transposed_fours(*vectors)):
        for half in (0, 4):
            (out + (column + half)).by(4)[quarter] = pair.shuffle(pair, range(half, half + 4))


def _interpolate_wide(
    corners: Sequence[Sequence[Memory]], weights: Sequence[Value], tiles: Value | int, out: Memory
) -> None:
    """Four trajectories and 8 columns at a time. Fewer rows at once hide more of a cache miss."""
    for quarter in range(LANES // 4):
        lanes = range(4 * quarter, 4 * quarter + 4)
        spread = [[weight.shuffle(weight, [lane] * 8) for weight in weights] for lane in lanes]
        with out.code.loop(tiles) as index:
            blended = [
                dot(factors, [row[lane].by(8)[index] for row in corners])
                for lane, factors in zip(lanes, spread, strict=True)
            ]
            _store_quarter(blended, quarter, out + index * 8)


def interpolate(
    corners: Sequence[Sequence[Memory]],
    weights: Sequence[Value],
    tile: int,
    tiles: Value | int,
    out: Memory,
) -> None:
    """Write Σ weight·row, one vector a column. ``corners[corner][lane]`` is a row of the table."""
    if tile == 8 and len(corners) > 2:
        return _interpolate_wide(corners, weights, tiles, out)
    # Eight trajectories at a time, so that their weights and addresses stay in registers.
    for half in range(LANES // 8):
        pairs = [(lane, lane + 4) for lane in range(8 * half, 8 * half + 4)]
        spread = [[w.shuffle(w, [a] * 4 + [b] * 4) for w in weights] for a, b in pairs]
        with out.code.loop(tiles * (tile // 4)) as index:
            blended = (
                dot(factors, [_joined(row[a].by(4)[index], row[b].by(4)[index]) for row in corners])
                for (a, b), factors in zip(pairs, spread, strict=True)
            )
            for column, vector in enumerate(_transposed_fours(*blended)):
                (out + (index * 4 + column)).by(8)[half] = vector


def apply_map(
    rows: Callable[[Value], Sequence[Memory]],
    weights: Sequence[Value],
    vector: Memory,
    shape: tuple[int, int],
    out: Memory,
) -> None:
    """Write Σ weight·matrix·`vector`, where ``rows(lane)`` start with the corners' matrices.

    They have the `shape`, and are stored column by column. Only the product is transposed, which
    costs far less than to transpose the matrix.
    """
    code, tiles = out.code, -(-shape[0] // MAP_TILE)
    stored = code.variables(weights)

    def everywhere(memory: Memory, lane: Value) -> Value:
        return memory.by(1)[lane].spread(MAP_TILE)

    def product(lane: Value, tile: Value) -> Value:
        factors = [everywhere(vector + column, lane) for column in range(shape[1])]
        matrices = [row.by(MAP_TILE) + tile for row in rows(lane)]
        return dot(
            [everywhere(stored + corner, lane) for corner in range(len(weights))],
            [dot([each[j * tiles] for j in range(shape[1])], factors) for each in matrices],
        )

    with code.loop(LANES // 4) as quarter, code.loop(tiles) as tile:
        products = [product(quarter * 4 + lane, tile) for lane in range(4)]
        _store_quarter(products, quarter, out + tile * MAP_TILE)
