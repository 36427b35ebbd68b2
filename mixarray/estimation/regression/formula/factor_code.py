"""The factors of a formula, evaluated so that a row's value is the same in any block."""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.core.categories import ORDERED, categories_of, is_missing, is_text, plain_variable
from mixarray.core.errors import MixarrayError, unknown, warn
from mixarray.core.expressions import MAX_DEPTH
from mixarray.core.names import resolve_name
from mixarray.estimation.regression.formula.formula_whitelist import (
    LISTED_FUNCTIONS,
    compute_whitelisted,
    is_whitelisted,
)
from mixarray.estimation.regression.formula.formulaic_adapter import (
    FUNCTIONS,
    TransformStates,
    code_levels,
    keeps_state,
    run_python,
)

_PROBE = np.array([3, 1, 4, 2, 7, 5])
_QUOTED = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]+)`""")


@dataclass(frozen=True)
class FactorCode:
    """A factor's Python, in which the variable `names[k]` is called `_k`."""

    text: str
    tree: ast.expr
    names: tuple[str, ...]
    states: TransformStates = field(default_factory=dict)
    orders: Mapping[str, list[object]] = field(default_factory=dict)
    """The levels of the variables that are ordered categories."""

    @classmethod
    def variable(cls, name: str) -> "FactorCode":
        return cls(name, ast.Name("_0"), (name,))

    @classmethod
    def parse(cls, text: str, known: Collection[str] | None = None) -> "FactorCode":
        """All Python in a formula comes through here, and none of it runs before.

        Without the `known` variables, any name that is not a function is taken for one.
        """
        source = _QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
        tree, renamer = ast.parse(source, mode="eval").body, _VariableRenamer(text, known)
        if _depth(tree) > MAX_DEPTH:
            raise too_deep()
        return cls(text, renamer.visit(tree), tuple(renamer.names))

    @property
    def is_variable(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def has_options(self) -> bool:
        """Whether it is a call with more than its variable, as C(x, Treatment(2)) is."""
        return isinstance(self.tree, ast.Call) and len(self.tree.args + self.tree.keywords) > 1

    @property
    def learning(self) -> list[str]:
        """The transforms in it that take a centre, a scale or knots from the data."""
        return [_called(node) for node in ast.walk(self.tree) if _learns(node)]

    def calls(self, function: str) -> bool:
        return _called(self.tree) == function

    def argument(self) -> "FactorCode":
        """What a call such as C(x, ...) is applied to."""
        if not (isinstance(self.tree, ast.Call) and self.tree.args):
            raise MixarrayError(f"{self.text!r} needs a variable as its first argument.")
        return replace(self, tree=self.tree.args[0])

    def inputs(self, data: xr.Dataset) -> list[xr.Variable]:
        return [plain_variable(data[name].variable) for name in self.names]

    def prepared(
        self, data: xr.Dataset, whole: type[np.number] = np.float64
    ) -> tuple["FactorCode", Any]:
        """The code with its state learned from all implicates, and its value on a few rows."""
        inputs = self.inputs(data)
        orders = {
            name: categories_of(each.attrs) or []
            for name, each in zip(self.names, inputs, strict=True)
            if each.attrs.get(ORDERED) and is_text(each.dtype)
        }
        code = replace(self, states={}, orders=orders)
        if any(keeps_state(_called(node)) for node in ast.walk(self.tree)):
            sizes = {dim: size for each in inputs for dim, size in each.sizes.items()}
            rows = _complete([each.set_dims(sizes).values for each in inputs])[1]
            if not len(rows[0]):
                raise MixarrayError(f"{self.text!r} is missing everywhere. Take it out.")
            code.run(rows, whole)
            rows = [each[:: len(each) // len(_PROBE) + 1] for each in rows]
        else:
            rows = [_probe(each) for each in inputs]
        value = code.run(rows, whole)
        alone = [code.run([each[[k]] for each in rows], whole) for k in range(len(rows[0]))]
        if not _same(_as_matrix(value), [_as_matrix(each) for each in alone]):
            raise MixarrayError(
                f"A row's value of {self.text!r} depends on the other rows, so it would differ "
                "between implicates and chunks. Use center(x) or scale(x), or compute it as a "
                "variable of the data."
            )
        if code._adds_conditions(rows):
            warn(
                f"{self.text!r} adds conditions, which gives whether either holds. Write | for "
                "that, or count them with 1 * (a > 0) + (b > 0)."
            )
        return code, value

    def _adds_conditions(self, rows: list[np.ndarray]) -> bool:
        """Whether NumPy's True + True = True is at work. A long sum is judged by its first pair."""
        sums = (node for node in ast.walk(self.tree) if _is_sum(node) and not _is_sum(node.left))
        pairs = (replace(self, tree=node).run(rows) for node in sums)
        return is_whitelisted(self.tree) and any(np.asarray(each).dtype == bool for each in pairs)

    def run(self, rows: list[np.ndarray], whole: type[np.number] = np.float64) -> Any:
        """The value on flat arrays. Integers become `whole`, so that their powers cannot wrap."""
        values = {}
        for k, (name, array) in enumerate(zip(self.names, rows, strict=True)):
            dtype = {"i": whole, "u": whole, "f": np.float64}.get(array.dtype.kind)
            if name in self.orders:
                dtype = pd.CategoricalDtype(self.orders[name], ordered=True)
            values[f"_{k}"] = pd.Series(array, dtype=dtype, copy=False)
        try:
            with np.errstate(all="ignore"):
                return self._value(values)
        except Exception as error:
            raise MixarrayError(f"Cannot evaluate {self.text!r} in the formula: {error}") from error

    def _value(self, variables: Mapping[str, pd.Series]) -> Any:
        if is_whitelisted(self.tree):
            return compute_whitelisted(self.tree, variables, self.states)
        return run_python(ast.unparse(self.tree), variables, self.states)

    def numbers(self, arrays: Mapping[str, np.ndarray], width: int) -> list[np.ndarray]:
        """The factor's columns over a block, NaN wherever one of its variables is missing."""
        if self.is_variable:
            return [np.asarray(arrays[self.names[0]], np.float64)]
        present, rows = _complete([arrays[name] for name in self.names])
        found = _as_matrix(self.run(rows)).T if len(rows[0]) else np.empty((width, 0))
        if len(rows[0]) == present.size:
            return [np.asarray(each, np.float64).reshape(present.shape) for each in found]
        columns = np.full((width, *present.shape), np.nan)
        columns[:, present] = found
        return list(columns)

    def levels_variable(self, data: xr.Dataset, dtype: np.dtype) -> xr.Variable:
        """The values of a categorical factor, lazy if its variables are."""
        if self.is_variable:
            return self.inputs(data)[0]
        dtype = np.dtype(float if dtype.kind in "biuf" else object)

        def on_block(*arrays: np.ndarray) -> np.ndarray:
            present, rows = _complete(list(arrays))
            values = np.full(present.shape, np.nan, dtype)
            if len(rows[0]):
                values[present] = np.asarray(self.run(rows, np.int64))
            return values

        return xr.apply_ufunc(
            on_block,
            *self.inputs(data),
            dask="parallelized",
            output_dtypes=[dtype],
            keep_attrs=False,
        )

    def contrasts(self, levels: list[object], reduced: bool) -> tuple[list[str], np.ndarray]:
        """The names of a categorical factor's columns, and their values at each level."""
        if not (isinstance(self.tree, ast.Call) and self.calls("C") and self.has_options):
            names = [f"{self.text}[{'T.' if reduced else ''}{level}]" for level in levels]
            return names[reduced:], np.eye(len(levels))[:, reduced:]
        arguments = [ast.Name("_levels"), *self.tree.args[1:]]
        call = replace(self, tree=ast.Call(self.tree.func, arguments, self.tree.keywords))
        try:
            marked = call._value({"_levels": pd.Series(pd.Categorical(levels, levels))})
            endings, values = code_levels(marked, len(levels), reduced)
        except Exception as error:
            raise MixarrayError(f"Cannot code {self.text!r} in the formula: {error}") from error
        return [self.text + ending for ending in endings], values


class _VariableRenamer(ast.NodeTransformer):
    def __init__(self, text: str, known: Collection[str] | None) -> None:
        self.text, self.known = text, known
        self.names: dict[str, int] = {}

    def _variable(self, name: str) -> ast.Name:
        if self.known is not None:
            name = resolve_name(name, self.known, "variable", "the data")
        return ast.Name(f"_{self.names.setdefault(name, len(self.names))}")

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None)
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._variable(str(node.args[0].value))
        if name in ("factor", "relevel"):
            raise MixarrayError(
                f"{self.text!r} is written for R. Write C(k) for factor(k), and "
                "C(k, Treatment(3)) to choose its reference level."
            )
        if name is None and ast.unparse(node.func) not in LISTED_FUNCTIONS:
            node.func = self.visit(node.func)
        elif name and name not in FUNCTIONS and name != "offset":
            raise unknown("function", name, FUNCTIONS, repr(self.text))
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in (self.known or ()):
            return self._variable(dotted)
        # A column may be called `np` or `contr`.
        return node if dotted in LISTED_FUNCTIONS else self.generic_visit(node)

    def visit_BitXor(self, node: ast.BitXor) -> ast.AST:
        raise MixarrayError(f"^ is not a power in {self.text!r}. Write **, as in I(x**2).")

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_function = node.id in FUNCTIONS and node.id not in (self.known or ())
        return node if is_function else self._variable(node.id)


def too_deep() -> MixarrayError:
    return MixarrayError(
        f"A term of the formula has more than {MAX_DEPTH} operations inside one another. "
        "Compute it as a variable of the data."
    )


def _depth(tree: ast.AST) -> int:
    depth, nodes = 0, [tree]
    while nodes:
        depth, nodes = depth + 1, [child for node in nodes for child in ast.iter_child_nodes(node)]
    return depth


def _called(node: ast.AST) -> str:
    """The name of the function that the node calls, if it is a call."""
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def _is_sum(node: ast.AST) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)


def _learns(node: ast.AST) -> bool:
    name = _called(node)
    if not (isinstance(node, ast.Call) and keeps_state(name)):
        return False
    options = {each.arg: ast.unparse(each.value) for each in node.keywords}
    if name in ("scale", "standardize"):
        given = [*map(ast.unparse, node.args[1:3])]
        given += [options[key] for key in ("center", "scale", "rescale") if key in options]
        return len(given) < 2 or "True" in given
    return "knots" not in options and options.get("raw") != "True"


def _complete(arrays: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Where all the arrays have a value, and those values."""
    present = np.ones((), bool)
    for array in arrays:
        present = present & ~is_missing(array)
    spread = [np.broadcast_to(array, present.shape) for array in arrays]
    whole = present.all()
    return present, [each.reshape(-1) if whole else each[present] for each in spread]


def _probe(variable: xr.Variable) -> np.ndarray:
    """Values of the variable's type, which stand in for data that may be costly to read."""
    if declared := categories_of(variable.attrs):
        levels = np.array(declared, object if is_text(variable.dtype) else None)
        return levels[_PROBE % len(levels)]
    if is_text(variable.dtype):
        return _PROBE.astype(str).astype(object)
    return (_PROBE % 2 if variable.dtype == bool else _PROBE).astype(variable.dtype)


def _as_matrix(value: Any) -> np.ndarray:
    if isinstance(value, dict):
        return np.array([np.asarray(column) for column in value.values()]).T
    array = np.asarray(value)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _same(together: np.ndarray, alone: list[np.ndarray]) -> bool:
    if len(together) != len(alone) or any(each.shape != together[:1].shape for each in alone):
        return False
    apart = np.concatenate(alone)
    if together.dtype.kind == apart.dtype.kind == "f":
        return np.allclose(together, apart, rtol=1e-9, atol=1e-12, equal_nan=True)
    return np.array_equal(together.astype(str), apart.astype(str))
