"""What a formula may hold when it comes from a file, whose author must not be able to run code."""

import ast
import re

import numpy as np

from mixarray.core.errors import MixarrayError
from mixarray.estimation.regression.formula.formulaic_adapter import FUNCTIONS
from mixarray.estimation.regression.formula.formulas import parse_formula

_MATHEMATICS = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "floor", "ceil")
_NUMPY = (*_MATHEMATICS, "sin", "cos", "arcsinh", "sign", "square", "power", "minimum", "maximum")
_CODINGS = {
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_TRANSFORMS = {"I", "C", "offset", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
# The arguments that each takes. NumPy would write its result into a further one.
_ARGUMENT_COUNTS = {
    **dict.fromkeys((*_MATHEMATICS, "exp10", "asinh", "round"), 1),
    **{f"np.{name}": getattr(np, name).nin for name in _NUMPY},
    "np.where": 3,
}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.Invert, ast.USub, ast.UAdd),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Load),
)
_LARGEST_EXPONENT = 100


def check_whitelisted(formula: str) -> None:
    """Refuse all but variables, constants, arithmetic, comparisons and the listed functions.

    Nothing in the formula is evaluated here.
    """
    for code in parse_formula(formula, None, ["`others`"]).codes:
        if not _is_allowed(code.tree, in_coding=False):
            raise MixarrayError(
                f"{code.text!r} is not allowed in a plan. A formula there may hold variables, "
                "numbers, text, arithmetic, comparisons and the functions I, C, center, scale, "
                "poly, bs, cr, log, exp, sqrt and their like. Put a name with a dot in backticks, "
                "and compute anything else under [derive]."
            )


def _is_allowed(node: ast.AST, in_coding: bool) -> bool:
    parts = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(func, arguments, keywords):
            name = ast.unparse(func)
            if name in _ARGUMENT_COUNTS:
                fits = len(arguments) == _ARGUMENT_COUNTS[name] and not keywords
            else:
                fits = name in _TRANSFORMS | _CODINGS
            parts, in_coding = [*arguments, *keywords], in_coding or name == "C"
        case ast.keyword(name):
            fits = name is not None and not name.startswith("_")
        case ast.Attribute():
            return ast.unparse(node) in _CODINGS
        case ast.Name(name):
            # A column may be called `scale`, but no module may be passed around.
            fits = name not in FUNCTIONS or name in {*_TRANSFORMS, *_CODINGS, *_ARGUMENT_COUNTS}
        case ast.Constant(str(text)):
            fits = _is_plain_text(text, in_coding)
        case ast.Constant(value):
            fits = isinstance(value, int | float | None)
        case ast.BinOp():
            fits = _is_bounded(node)
        case _:
            fits = isinstance(node, (ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, *_OPERATORS))
    return fits and all(_is_allowed(part, in_coding) for part in parts)


def _is_plain_text(text: str, in_coding: bool) -> bool:
    """formulaic looks for backticks, and in C() for brackets, without regard to quotes."""
    if not text.isprintable() or set(text) & set("`\\") or set("'\"") <= set(text):
        return False
    removed = in_coding
    while removed:
        text, count = re.subn(r"\([^][()]*\)|\[[^][()]*\]", "", text)
        removed = count > 0
    return not (in_coding and set(text) & set("()[]{}"))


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
