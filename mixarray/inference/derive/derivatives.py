"""Exact first derivatives of a user's expression or function, carried along with its value."""

import ast
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mixarray.core.errors import MixarrayError, listing
from mixarray.core.expressions import parse
from mixarray.core.operations import ARITHMETIC
from mixarray.inference.pool.estimate_labels import DimLabels

Number: TypeAlias = np.ndarray | np.float64 | float

_ROOT_TWO_PI = np.sqrt(2 * np.pi)
# By the name of a ufunc: its slope in each argument, from its value f and the arguments.
_SLOPES: dict[str, Callable[..., tuple[Number, ...]]] = {
    "add": lambda f, x, y: (1.0, 1.0),
    "subtract": lambda f, x, y: (1.0, -1.0),
    "multiply": lambda f, x, y: (y, x),
    "divide": lambda f, x, y: (1 / y, -f / y),
    "power": lambda f, x, y: (y * x ** (y - 1), f * np.log(x)),
    "negative": lambda f, x: (-1.0,),
    "positive": lambda f, x: (1.0,),
    "absolute": lambda f, x: (np.copysign(1.0, x),),
    "square": lambda f, x: (2 * x,),
    "sqrt": lambda f, x: (0.5 / f,),
    "exp": lambda f, x: (f,),
    "expm1": lambda f, x: (f + 1,),
    "log": lambda f, x: (1 / x,),
    "log2": lambda f, x: (1 / (x * np.log(2)),),
    "log10": lambda f, x: (1 / (x * np.log(10)),),
    "log1p": lambda f, x: (1 / (1 + x),),
    "sin": lambda f, x: (np.cos(x),),
    "cos": lambda f, x: (-np.sin(x),),
    "arcsin": lambda f, x: (1 / np.sqrt(1 - x * x),),
    "arctan": lambda f, x: (1 / (1 + x * x),),
    "tanh": lambda f, x: (np.cosh(x) ** -2.0,),
    "arctanh": lambda f, x: (1 / (1 - x * x),),
    "arcsinh": lambda f, x: (1 / np.hypot(1, x),),
    "expit": lambda f, x: (f / (1 + np.exp(x)),),
    "logit": lambda f, x: (1 / (x * (1 - x)),),
    "ndtr": lambda f, x: (np.exp(-x * x / 2) / _ROOT_TWO_PI,),
    "ndtri": lambda f, x: (np.exp(f * f / 2) * _ROOT_TWO_PI,),
}
_IN_EXPRESSIONS = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "log1p")}
_IN_EXPRESSIONS |= {"abs": np.absolute, "asinh": np.arcsinh}
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


class DualNumber(NDArrayOperatorsMixin):
    """A value, and its slope in each estimate that it depends on, by position."""

    def __init__(self, value: Number, slopes: dict[int, Number]) -> None:
        self.value, self.slopes = value, slopes

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: "DualNumber | float", **options: object
    ) -> "DualNumber":
        if ufunc.__name__ not in _SLOPES or method != "__call__":
            raise _not_smooth(ufunc.__name__)
        values = [
            each.value if isinstance(each, DualNumber) else np.float64(each) for each in inputs
        ]
        value = ufunc(*values)
        slopes: dict[int, Number] = {}
        for each, outer in zip(inputs, _SLOPES[ufunc.__name__](value, *values), strict=True):
            for at, inner in getattr(each, "slopes", {}).items():
                slopes[at] = slopes.get(at, 0.0) + outer * inner
        return DualNumber(value, slopes)

    def __float__(self) -> float:
        raise _not_smooth("a function of plain numbers, such as those of `math`")

    def __bool__(self) -> bool:
        raise _not_smooth("a condition")


def _not_smooth(what: str) -> MixarrayError:
    return MixarrayError(
        f"The delta method has no derivative for {what}. An expression may use + - * / ** and "
        f"{listing(_IN_EXPRESSIONS)}; a Python function also NumPy's and SciPy's "
        f"{listing(list(_SLOPES)[-9:], 9)}."
    )


@dataclass(frozen=True)
class EstimatesByLabel(Mapping[Hashable, DualNumber]):
    """What a user's function receives: the estimates by label."""

    labels: DimLabels
    column: Callable[[int], np.ndarray]

    def __getitem__(self, name: object) -> DualNumber:
        at = self.labels.position(name)
        return DualNumber(self.column(at), {at: 1.0})

    def __contains__(self, name: object) -> bool:
        return self.labels.find(name) is not None

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels.values)

    def __len__(self) -> int:
        return len(self.labels.values)


class LabelExpression:
    """An expression over labels, as a function of `EstimatesByLabel`."""

    def __init__(self, text: str, labels: DimLabels) -> None:
        self._spelled = {}
        written = [each for each in labels.values if isinstance(each, str) and _is_call(each)]
        written.sort(key=len, reverse=True)
        if labels.find(text) is not None:
            self._spelled["_0"], text = text, "_0"
        elif written:
            # Labels such as mean(x) need no backticks. A name that has them is skipped whole.
            pattern = "|".join(f"({_however_spaced(label)})" for label in written)
            pattern = rf"`[^`]*`|(?<![\w.])(?:{pattern})(?![\w\[:])"
            text = re.sub(pattern, partial(self._hold, written), text)
        try:
            self._tree = parse(text).tree
        except MixarrayError as error:
            message = str(error)
            for holder, label in self._spelled.items():
                message = message.replace(f"`{holder}`", label)
            raise MixarrayError(f"{message} The labels are {listing(labels.values)}.") from None

    def _hold(self, written: list[str], match: re.Match[str]) -> str:
        if match.lastindex is None:
            return match[0]
        holder = f"_{len(self._spelled)}"
        self._spelled[holder] = match[0] if match[0] in written else written[match.lastindex - 1]
        return f"`{holder}`"

    def __call__(self, values: EstimatesByLabel) -> DualNumber:
        value = self._value(self._tree, values)
        return value if isinstance(value, DualNumber) else DualNumber(value, {})

    def _value(self, node: ast.expr, values: EstimatesByLabel) -> DualNumber | Number:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return values[self._spelled.get(name, name)]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self._value(operand, values) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=sign, right=right):
                return ARITHMETIC[type(sign)](self._value(left, values), self._value(right, values))
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _IN_EXPRESSIONS:
                return _IN_EXPRESSIONS[name](self._value(argument, values))
        raise _not_smooth("rounding, choices, comparisons or text")


def _is_call(label: str) -> bool:
    """Whether a label is like mean(x) or x:g[T.b], which no arithmetic can be mistaken for."""
    outline, count = label, 1
    while count:
        outline, count = _BRACKETS.subn("@", outline)
    return bool(re.fullmatch(r"[^\W\d][\w.@:]*", outline)) and not outline.isidentifier()


def _however_spaced(label: str) -> str:
    """A pattern for the label with or without its spaces, which formulaic adds to I(x**2)."""
    return " ?".join(map(re.escape, label.split(" ")))
