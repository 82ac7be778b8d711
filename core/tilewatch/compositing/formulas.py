"""A user's own index. Its formula is parsed, and only its arithmetic is followed: it is never run as code."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.compositing.variables import VARIABLES, Variable
from tilewatch.errors import InputError

_LONGEST = 300  # characters: several times the longest index in use, which also bounds the nesting
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {"sqrt": np.sqrt, "abs": np.abs}


@dataclass(frozen=True)
class Formula:
    """It takes an array for each of the `names`, and gives NaN where the arithmetic has no answer."""

    text: str
    names: tuple[str, ...]

    def __str__(self) -> str:
        return self.text

    def __call__(self, *bands: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = _value(_parsed(self.text), dict(zip(self.names, bands, strict=True)))
        return np.where(np.isfinite(values), values, np.nan)


def own_index(name: str, text: str) -> Variable:
    """From arithmetic on bands and built-in indices. A normalised difference is kept from -1 to 1.

    >>> index = own_index("ratio", "NIR / red")
    >>> index.of({"nir": np.array([0.5, 0.5]), "red": np.array([0.25, 0])}).tolist()
    [2.0, nan]
    """
    if len(text) > _LONGEST:
        raise InputError(f"the formula has {len(text):,} characters: shorten it to {_LONGEST}")
    try:
        tree = _parsed(" ".join(text.lower().split()))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f'{text!r} is no formula: write it like "(nir - swir1) / (nir + swir1)"') from None
    names = tuple(sorted({e.id for e in ast.walk(tree) if isinstance(e, ast.Name)} & VARIABLES.keys()))
    formula = Formula(ast.unparse(tree), names)
    formula(*np.ones((len(names), 1)))  # which refuses all that is no arithmetic
    if not names:
        raise InputError(f"the formula names no band: use some of {', '.join(VARIABLES)}")
    normalised = any(
        formula.text in (f"({a} - {b}) / ({a} + {b})", f"({a} - {b}) / ({b} + {a})")
        for a, b in ((names[0], names[-1]), (names[-1], names[0]))
    )
    limits = (-1, 1) if normalised else (-np.inf, np.inf)
    return Variable(name, name.upper(), limits=limits, bands=names, formula=formula)


@cache
def _parsed(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def _value(node: ast.expr, bands: Mapping[str, Floats]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.float32(number)
        case ast.Name(id=name) if name in bands:
            return bands[name]
        case ast.Name(id=name):
            raise InputError(f'"{name}" is no band: use some of {", ".join(VARIABLES)}')
        case ast.UnaryOp(op=sign, operand=inner) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(inner, bands))
        case ast.BinOp(op=sign, left=left, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left, bands), _value(right, bands))
        case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(inner, bands))
    allowed = "bands, numbers, brackets, + - * /, ** for a power, sqrt() and abs()"
    raise InputError(f"{ast.unparse(node)!r} is not allowed: a formula may have {allowed}")
