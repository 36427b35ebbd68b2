"""Small expressions over variables: parsed against a whitelist, never given to `eval`."""

import ast
import itertools
import keyword
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.call_text import CallText, replace_calls
from mixarray.core.categories import is_text, plain_variable
from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.names import find_name, resolve_name
from mixarray.core.operations import ARITHMETIC, COMPARISONS, FUNCTIONS, NTILE, Evaluator

MAX_LENGTH = 10_000
MAX_DEPTH = 200
MISSING = "NA"

_TOKEN = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | `(?P<quoted>[^`]+)`
      | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | (?P<name>\.?[^\W\d][\w.]*)(?P<call>\s*\()?
      | (?P<sign>&&?|\|\|?|!=|[!~^\n\r\#])""",
    re.VERBOSE,
)
# R's and Stata's spellings. `&` and `|` bind looser than comparisons, as they do there.
_SIGNS = {"&": " and ", "|": " or ", "!": " not ", "~": " not ", "^": "**", "#": "?"}
_WORDS = {"and", "or", "not", "in", "True", "False"}
_CONSTANTS = int | float | str | None
_SYNTAX = (
    *ARITHMETIC,
    *COMPARISONS,
    *(ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Name, ast.Constant),
    *(ast.And, ast.Or, ast.Not, ast.USub, ast.UAdd, ast.In, ast.NotIn, ast.Load),
    *(ast.List, ast.Tuple),
)


@dataclass(frozen=True)
class Expression:
    """A parsed expression. A comparison with a missing value is itself missing."""

    text: str
    names: tuple[str, ...]
    tree: ast.expr = field(compare=False, repr=False)

    @property
    def bare_name(self) -> str | None:
        """The variable's name, if the expression is nothing more."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    @property
    def is_condition(self) -> bool:
        tree = self.tree
        if isinstance(tree, ast.Call):
            return getattr(tree.func, "id", "") == "missing"
        negation = isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
        return negation or isinstance(tree, ast.Compare | ast.BoolOp)

    def evaluate(
        self, arrays: Mapping[str, Any], attrs: Mapping[str, Mapping[Any, Any]] | None = None
    ) -> np.ndarray:
        """The value on NumPy arrays that broadcast; `attrs` holds each variable's categories."""
        if self.bare_name:
            return np.asarray(arrays[self.bare_name])
        with np.errstate(all="ignore"):
            return np.asarray(Evaluator(self.text, arrays, attrs or {}).value(self.tree))

    def inputs(self, data: xr.Dataset) -> dict[str, xr.Variable]:
        spelt = {n: n if n in data.dims else resolve_name(n, data.variables) for n in self.names}
        # A dim without labels is no variable, and a DataArray is slow to make.
        stored = data.variables
        found = {
            n: stored[own] if own in stored else data[own].variable for n, own in spelt.items()
        }
        return {name: plain_variable(variable) for name, variable in found.items()}

    def dtype(self, data: xr.Dataset) -> np.dtype:
        """The type of the value, found without reading data. A misuse of types is raised here."""
        inputs = self.inputs(data)
        if self.bare_name:
            return inputs[self.bare_name].dtype
        empty = {name: np.empty(0, variable.dtype) for name, variable in inputs.items()}
        dtype = self.evaluate(empty, {name: v.attrs for name, v in inputs.items()}).dtype
        return np.dtype(object) if is_text(dtype) else dtype

    def on(self, data: xr.Dataset) -> xr.Variable:
        """The value over a Dataset, lazy if the variables are."""
        inputs = self.inputs(data)
        if self.bare_name:
            return inputs[self.bare_name]
        if not inputs:
            return xr.Variable((), self.evaluate({}))
        attrs = {name: variable.attrs for name, variable in inputs.items()}
        dtype = self.dtype(data)

        def on_block(*arrays: np.ndarray) -> np.ndarray:
            value = self.evaluate(dict(zip(self.names, arrays, strict=True)), attrs)
            return value.astype(dtype, copy=False)

        value = xr.apply_ufunc(
            on_block, *inputs.values(), dask="parallelized", output_dtypes=[dtype], keep_attrs=False
        )
        value.attrs = Evaluator(self.text, {}, attrs).attrs_of(self.tree)
        return value


def parse(text: str, known: Collection[Hashable] = ()) -> Expression:
    """Parse `text`. If it is one of the `known` names, it is that variable, whatever it holds.

    The expression's `names` are spelt as the `known` ones are, where only letter case differs.
    A call of `ntile` is a variable too, once one that is named by its text is known.
    """
    if not isinstance(text, str):
        raise MixarrayError(
            f"Expected a variable name or an expression as text, not {type(text).__name__}."
        )
    if (whole := find_name(text, known)) is not None:
        return Expression(text, (whole,), ast.Name(whole))
    if len(text) > MAX_LENGTH:
        raise MixarrayError(
            f"An expression of {len(text):,} characters is over the limit of {MAX_LENGTH:,}. "
            "Compute it as a variable of the data."
        )
    source, names = _to_python(text, known)
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError):
        depths = itertools.accumulate((sign in "([") - (sign in ")]") for sign in source)
        too_deep = max(depths, default=0) > MAX_DEPTH
        raise (_too_deep() if too_deep else _unreadable(text)) from None
    _check(tree, text, names)
    return Expression(text.strip(), tuple(names.values()), tree)


def quote(name: str) -> str:
    """The name as it is written inside an expression."""
    return name if name.isidentifier() and name not in (*_WORDS, MISSING) else f"`{name}`"


def _to_python(text: str, known: Collection[Hashable]) -> tuple[str, dict[str, str]]:
    """Python source with a placeholder for each variable, and the names behind them."""
    placeholders: dict[str, str] = {}
    # The text of a call may hold backticks, so it cannot itself stand between them.
    calls: dict[str, str] = {}

    def ranked(call: CallText) -> str:
        if call.text in known:
            stand_in = f"{NTILE} #{len(calls)}"
            calls[stand_in] = call.text
            return f"`{stand_in}`"
        arguments = [*call.arguments, *(value for _, value in call.keywords)]
        return f"{NTILE}({', '.join(replace_calls(a, [NTILE], ranked) for a in arguments)})"

    def rewrite(token: re.Match[str]) -> str:
        if sign := token["sign"]:
            return sign if sign == "!=" else _SIGNS.get(sign[0], " ")
        name = token["quoted"] or token["name"]
        if name is None or token["name"] in _WORDS:
            return token[0]
        if token["call"]:
            if name not in FUNCTIONS or keyword.iskeyword(name):
                raise unknown("function", name, FUNCTIONS, repr(text))
            return token[0]
        if token["name"] == MISSING and MISSING not in known:
            return " None "
        name = calls.get(name) or find_name(name, known) or name
        return f" {placeholders.setdefault(name, f'v{len(placeholders)}')} "

    source = _TOKEN.sub(rewrite, replace_calls(text, [NTILE], ranked))
    return source, {placeholder: name for name, placeholder in placeholders.items()}


def _check(tree: ast.expr, text: str, names: Mapping[str, str]) -> None:
    """Refuse anything off the whitelist, and put the variables' names back."""
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise _too_deep()
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            if getattr(node.func, "id", None) not in FUNCTIONS:
                raise _unreadable(text)
            children.remove(node.func)
        elif isinstance(node, ast.Name):
            if node.id not in names:
                raise _unreadable(text)
            node.id = names[node.id]
        elif isinstance(node, ast.Constant) and not isinstance(node.value, _CONSTANTS):
            raise _unreadable(text)
        if not isinstance(node, _SYNTAX):
            raise _unreadable(text)
        pending.extend((child, depth + 1) for child in children)


def _too_deep() -> MixarrayError:
    return MixarrayError(
        f"An expression is nested more than {MAX_DEPTH} deep. Compute it as a variable of the data."
    )


def _unreadable(text: str) -> MixarrayError:
    lone_equals = re.search(r"(?<![=<>!])=(?!=)", text)
    return MixarrayError(
        f"Cannot read the expression {text!r}. "
        + ("Write == to compare. " if lone_equals else "")
        + "It may hold variables, numbers, quoted text, arithmetic, comparisons, and, or, not, "
        "`x in [1, 2]` and functions such as log(x). Put a name with spaces or signs in backticks."
    )
