"""Formulas in text. They are interpreted node by node, and never executed as Python."""

import ast
import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from nmefld_xr.errors import InputError, suggestion

CONSTANTS = {"pi": math.pi, "inf": math.inf}

_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in [
        "sqrt",
        "exp",
        "expm1",
        "log",
        "log1p",
        "sin",
        "cos",
        "tan",
        "arcsin",
        "arccos",
        "arctan",
        "sinh",
        "cosh",
        "tanh",
        "abs",
        "conj",
        "hypot",
        "minimum",
        "maximum",
    ]
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LONGEST = 2000
_DEEPEST = 100

_Evaluator = Callable[[Mapping[str, Any]], Any]


def _build(node: ast.expr, names: set[str], depth: int = 0) -> _Evaluator:
    """Turn a node into a function of the names' values, and collect those names."""
    if depth > _DEEPEST:
        raise InputError("It is nested too deeply.")

    def apply(function: np.ufunc, *operands: ast.expr) -> _Evaluator:
        parts = [_build(operand, names, depth + 1) for operand in operands]
        return lambda values: function(*[part(values) for part in parts])

    match node:
        case ast.Constant(int() | float() | complex() as value) if not isinstance(value, bool):
            number = value * 1.0  # integer powers could grow without bound
            return lambda _: number
        case ast.Name(name) if name in CONSTANTS:
            return lambda _: CONSTANTS[name]
        case ast.Name(name):
            names.add(name)
            return lambda values: values[name]
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return apply(_OPERATORS[type(operator)], operand)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return apply(_OPERATORS[type(operator)], left, right)
        case ast.Call(ast.Name(name), arguments, []):
            if name not in _FUNCTIONS:
                raise InputError(f"There is no function {name!r}. {suggestion(name, _FUNCTIONS)}")
            if len(arguments) != _FUNCTIONS[name].nin:
                raise InputError(f"{name} takes {_FUNCTIONS[name].nin} argument(s).")
            return apply(_FUNCTIONS[name], *arguments)
    raise InputError(
        f"{ast.unparse(node)!r} is not allowed. Use numbers, names, + - * / ** and "
        f"the functions {', '.join(_FUNCTIONS)}."
    )


@lru_cache(maxsize=1024)
def parse(text: str) -> tuple[_Evaluator, frozenset[str]]:
    """A formula's function and the names in it. Text that is no expression is a SyntaxError."""
    if len(text) > _LONGEST:
        raise InputError(f"It is longer than {_LONGEST} characters.")
    source = " ".join(text.replace("^", "**").replace("−", "-").split())
    names: set[str] = set()
    try:
        return _build(ast.parse(source, mode="eval").body, names), frozenset(names)
    except (RecursionError, MemoryError, OverflowError):
        raise InputError("It is too large to read.") from None
