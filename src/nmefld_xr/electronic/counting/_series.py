"""Power series in the counting field s, whose coefficients are arrays. NumPy only."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

#: Coefficients of s⁰, s¹, ... One that vanishes may be None.
Series = Sequence[Any]


def term(a: Series, b: Series, order: int, times: Callable[..., Any] = operator.matmul) -> Any:
    """One coefficient of a product, or None. What a series does not list counts as zero."""
    parts = [
        times(a[i], b[order - i])
        for i in range(max(0, order + 1 - len(b)), min(order + 1, len(a)))
        if a[i] is not None and b[order - i] is not None
    ]
    return sum(parts[1:], parts[0]) if parts else None


def product(
    a: Series, b: Series, orders: int, times: Callable[..., Any] = operator.matmul
) -> Series:
    """The first `orders` coefficients of a product."""
    return [term(a, b, order, times) for order in range(orders)]
