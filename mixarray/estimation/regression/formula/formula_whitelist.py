"""The factors that are computed from their syntax tree, so that their text never runs as Python.

They hold variables, constants, arithmetic, comparisons and the functions that are listed here.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mixarray.core.operations import COMPARISONS
from mixarray.estimation.regression.formula.formulaic_adapter import (
    FUNCTIONS,
    TransformStates,
    keeps_state,
)

_MATHEMATICS = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "floor", "ceil")
_NUMPY = (*_MATHEMATICS, "sin", "cos", "arcsinh", "sign", "square", "power", "minimum", "maximum")
_TRANSFORMS = ("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_CODINGS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
)
# NumPy would write its result into a further argument.
_ARGUMENT_COUNTS = {
    **dict.fromkeys((*_MATHEMATICS, "exp10", "asinh", "round"), 1),
    **{f"np.{name}": getattr(np, name).nin for name in _NUMPY},
    "np.where": 3,
}
LISTED_FUNCTIONS = {
    name: reduce(getattr, name.split(".")[1:], FUNCTIONS[name.split(".")[0]])
    for name in (*_ARGUMENT_COUNTS, *_TRANSFORMS, *_CODINGS)
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    **COMPARISONS,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LARGEST_EXPONENT = 100


def is_whitelisted(node: ast.AST) -> bool:
    parts = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(function, arguments, keywords):
            name, parts = ast.unparse(function), [*arguments, *keywords]
            fits = name in LISTED_FUNCTIONS
            if name in _ARGUMENT_COUNTS:
                fits = len(arguments) == _ARGUMENT_COUNTS[name] and not keywords
        case ast.keyword(name):
            fits = name is not None and not name.startswith("_")
        case ast.Attribute():
            return ast.unparse(node) in _CODINGS
        case ast.Name(name):
            # A column may be called `scale`, but no module may be passed around.
            return name in LISTED_FUNCTIONS or name not in FUNCTIONS
        case ast.Constant(value):
            return isinstance(value, str | int | float | None)
        case ast.BinOp():
            fits = _is_bounded(node)
        case _:
            fits = isinstance(node, ast.UnaryOp | ast.Compare | ast.List | ast.Tuple | ast.Load)
    return (fits or type(node) in _OPERATORS) and all(map(is_whitelisted, parts))


def _is_bounded(node: ast.BinOp) -> bool:
    """Python would repeat a text or list, or raise an integer to a power, without limit."""
    for side in (node.left, node.right):
        while isinstance(side, ast.Call) and ast.unparse(side.func) in ("I", "C") and side.args:
            side = side.args[0]
        if isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str):
            return False
    names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
    if not isinstance(node.op, ast.Pow) or any(name not in FUNCTIONS for name in names):
        return True
    exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    size = getattr(exponent, "value", None)
    is_small = isinstance(size, int | float) and size <= _LARGEST_EXPONENT
    return is_small and isinstance(node.left, ast.Constant | ast.Name)


def compute_whitelisted(
    node: ast.expr, variables: Mapping[str, pd.Series], states: TransformStates
) -> Any:
    """The value of a tree that `is_whitelisted`. The arguments are those of `run_python`."""
    value = partial(compute_whitelisted, variables=variables, states=states)
    match node:
        case ast.Constant(constant):
            return constant
        case ast.Name(name) if name in variables:
            return variables[name]
        case ast.List(items):
            return list(map(value, items))
        case ast.Tuple(items):
            return tuple(map(value, items))
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](value(operand))
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](value(left), value(right))
        case ast.Compare(left, signs, others):
            pairs = zip(signs, pairwise(map(value, [left, *others])), strict=True)
            return reduce(operator.and_, (_OPERATORS[type(sign)](*pair) for sign, pair in pairs))
        case ast.Call(function, arguments, keywords):
            options = {str(each.arg): value(each.value) for each in keywords}
            if keeps_state(name := ast.unparse(function)):
                options["_state"] = states.setdefault(ast.unparse(node), {})
            return LISTED_FUNCTIONS[name](*map(value, arguments), **options)
    return LISTED_FUNCTIONS[ast.unparse(node)]
