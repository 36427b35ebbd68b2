"""Arithmetic between estimands, within each implicate.

Replicates work it out again from their own estimates. Other designs use the delta method.
"""

import ast
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from mixarray.core.dims import ESTIMAND, ESTIMAND2, IMPLICATE_DIMS
from mixarray.core.expressions import Expression
from mixarray.core.flags import FLAG_DTYPE, Flag
from mixarray.core.operations import ARITHMETIC, NUMERIC
from mixarray.estimation.sample.cells import CellTable
from mixarray.estimation.sample.sample import Observations, Sample
from mixarray.estimation.variance.covariance import (
    changes_of,
    influence_of,
    srs_variance,
    under_design,
)
from mixarray.estimation.variance.estimator import (
    Estimator,
    Fitted,
    Influence,
    InfluenceValues,
    Traits,
)
from mixarray.estimation.variance.influence import as_dense, without_gradient
from mixarray.estimation.variance.joint import shared_srs_variance, together

# The derivatives of each operation by its operands.
_OPERATORS: dict[type, Callable[..., tuple[np.ndarray | float, ...]]] = {
    ast.Add: lambda a, b: (1.0, 1.0),
    ast.Sub: lambda a, b: (1.0, -1.0),
    ast.Mult: lambda a, b: (b, a),
    ast.Div: lambda a, b: (1 / b, -a / b**2),
    ast.Pow: lambda a, b: (b * a ** (b - 1), a**b * np.log(a)),
}
SMOOTH_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abs": np.sign,
    "sqrt": lambda a: 0.5 / np.sqrt(a),
    "exp": np.exp,
    "log": lambda a: 1 / a,
    "log10": lambda a: 1 / (a * np.log(10)),
    "log1p": lambda a: 1 / (1 + a),
    "asinh": lambda a: 1 / np.hypot(1, a),
}


class EstimandFormula(NamedTuple):
    expression: Expression
    parts: tuple[str, ...]
    """The text of the estimand that each of the expression's names stands for."""


def is_smooth(node: ast.expr) -> bool:
    match node:
        case ast.Name() | ast.Constant(value=int() | float()):
            return True
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            return is_smooth(operand)
        case ast.BinOp(left=left, op=sign, right=right):
            return type(sign) in _OPERATORS and is_smooth(left) and is_smooth(right)
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return name in SMOOTH_FUNCTIONS and is_smooth(argument)
    return False


def _differentiate(
    node: ast.expr, values: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray | float]]:
    """The value of a smooth expression, and its derivative by each name in it."""
    slopes: tuple[np.ndarray | float, ...]
    match node:
        case ast.Name(id=name):
            return values[name], {name: 1.0}
        case ast.UnaryOp(op=sign, operand=operand):
            inner = [_differentiate(operand, values)]
            factor = -1.0 if isinstance(sign, ast.USub) else 1.0
            value, slopes = factor * inner[0][0], (factor,)
        case ast.BinOp(left=left, op=sign, right=right):
            inner = [_differentiate(left, values), _differentiate(right, values)]
            operands = inner[0][0], inner[1][0]
            value, slopes = ARITHMETIC[type(sign)](*operands), _OPERATORS[type(sign)](*operands)
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            inner = [_differentiate(argument, values)]
            value, slopes = NUMERIC[name](inner[0][0]), (SMOOTH_FUNCTIONS[name](inner[0][0]),)
        case _:
            return np.array(ast.literal_eval(node), float), {}
    found: dict[str, np.ndarray | float] = {}
    for (_, derivatives), slope in zip(inner, slopes, strict=True):
        for name, derivative in derivatives.items():
            found[name] = found.get(name, 0.0) + slope * derivative
    return value, found


@dataclass(frozen=True)
class Arithmetic(Estimator):
    """Formulas of other estimands, their `parts`.

    Slot k holds the k-th part of every formula. A formula with fewer parts repeats its first in
    the spare slots, with the derivative 0.
    """

    formulas: Sequence[EstimandFormula]
    parts: Mapping[str, Estimator]
    """An estimator of one estimand under each text."""
    delegates = True

    @classmethod
    def merged(cls, estimators: Sequence["Arithmetic"]) -> "Arithmetic":
        formulas = [formula for each in estimators for formula in each.formulas]
        return cls(formulas, {text: part for e in estimators for text, part in e.parts.items()})

    @cached_property
    def _texts(self) -> list[str]:
        """With estimators of one class side by side, which then share their passes."""
        return sorted(self.parts, key=lambda text: type(self.parts[text]).__name__)

    @cached_property
    def _joint(self) -> Estimator:
        return together([self.parts[text] for text in self._texts])

    @cached_property
    def _slots(self) -> np.ndarray:
        """Over (slot, formula): the position of each part in the joint estimator."""
        places = {text: place for place, text in enumerate(self._texts)}
        width = max(len(each.parts) for each in self.formulas)
        filled = [each.parts + each.parts[:1] * (width - len(each.parts)) for each in self.formulas]
        return np.array([[places[text] for text in texts] for texts in filled]).T

    @property
    def names(self) -> Sequence[str]:
        return self._joint.names

    @property
    def traits(self) -> Sequence[Traits]:
        found = []
        for formula in self.formulas:
            own = [self.parts[text].traits[0] for text in formula.parts]
            additive, is_mean, least_n, is_local = zip(*own, strict=True)
            found.append(Traits(any(additive), all(is_mean), min(least_n), all(is_local)))
        return found

    def fit(self, sample: Sample) -> Fitted:
        fitted = self._joint.fit(sample)
        of_parts = fitted.table["estimate"]
        if copies := [sample.data.sizes[d] for d in sample.observation_dims if d in IMPLICATE_DIMS]:
            # Stacked totals count every unit once for each implicate, and so must the result.
            before, after = (_copied(each, math.prod(copies)) for each in (self._joint, self))
            table, gradient = self._table(fitted.table | {"estimate": of_parts / before})
            table["estimate"] = table["estimate"] * after
        else:
            table, gradient = self._table(fitted.table)

        def changes() -> xr.Variable:
            estimate = table["estimate"].where(abs(table["estimate"]) < np.inf)
            return self._evaluate(of_parts + changes_of(self._joint, sample, fitted))[0] - estimate

        def influence() -> Influence:
            inner = without_gradient(influence_of(fitted))
            return Influence(
                inner.names,
                len(self.formulas),
                partial(_chained, inner.values, inner.count, self._slots),
                [*gradient, *inner.parameters],
                shared=[s._replace(slopes=self._chain(gradient, s.slopes)) for s in inner.shared],
                variables=inner.variables,
            )

        def simple_random(variance: xr.Variable) -> xr.Variable:
            """A function of one estimand has that estimand's design effect."""
            (found,) = under_design(self._joint, [sample], design_effect=True)
            own = self._by_slot(found["srs_variance"])[0] * gradient[0] ** 2
            if len(gradient) == 1:
                return own
            if all(each.is_local for each in self.traits):
                general = srs_variance(sample, Fitted(table, influence), variance)
            else:
                general = shared_srs_variance(sample, influence())
            return own.where(
                xr.Variable(ESTIMAND, [len(f.parts) == 1 for f in self.formulas]), general
            )

        return Fitted(table, influence, changes, srs_variance=simple_random)

    def fast_path(
        self, samples: Sequence[Sample], covariance: bool, design_effect: bool
    ) -> list[CellTable] | None:
        """From the parts' own covariance, which also passes on their flags and their df."""
        if samples[0].plan.stages is None:
            return None
        jointly, tables = covariance or len(self._slots) > 1, []
        for sample, found in zip(samples, under_design(self._joint, samples, jointly), strict=True):
            table, gradient = self._table(found)
            table["df_complete"] = self._least(found["df_complete"])
            table["variance"] = self._variance(found, gradient).clip(0)
            if covariance:
                half = self._chain(gradient, found["covariance"])
                second = [xr.Variable((*g.dims[:-1], ESTIMAND2), g.data) for g in gradient]
                table["covariance"] = self._chain(second, half, ESTIMAND2)
            if design_effect:
                table["srs_variance"] = srs_variance(sample, self.fit(sample), table["variance"])
            tables.append(table)
        return tables

    def _variance(self, found: CellTable, gradient: Sequence[xr.Variable]) -> xr.Variable:
        if len(gradient) == 1:
            return self._by_slot(found["variance"])[0] * gradient[0] ** 2
        matrix, terms = found["covariance"], []
        flat = xr.Variable(matrix.dims[:-1], matrix.data.reshape(*matrix.shape[:-2], -1))
        slots = zip(self._slots, gradient, strict=True)
        for (a, first), (b, second) in itertools.product(slots, repeat=2):
            terms.append(flat.isel({ESTIMAND: a * matrix.shape[-1] + b}) * first * second)
        return reduce(operator.add, terms)

    def _by_slot(self, variable: xr.Variable, dim: str = ESTIMAND) -> list[xr.Variable]:
        return [variable.isel({dim: places}) for places in self._slots]

    def _least(self, variable: xr.Variable) -> xr.Variable:
        arrays = [each.data for each in self._by_slot(variable)]
        return xr.Variable(variable.dims, reduce(np.minimum, arrays))

    def _chain(
        self, gradient: Sequence[xr.Variable], variable: xr.Variable, dim: str = ESTIMAND
    ) -> xr.Variable:
        return reduce(operator.add, map(operator.mul, self._by_slot(variable, dim), gradient))

    def _table(self, of_parts: CellTable) -> tuple[CellTable, list[xr.Variable]]:
        """The point estimates, with the least `n` of their parts, and the gradient by slot."""
        estimate, *gradient = self._evaluate(of_parts["estimate"])
        finite = reduce(operator.and_, self._by_slot(abs(of_parts["estimate"]) < np.inf))
        flag = reduce(operator.or_, self._by_slot(of_parts["flag"]))
        flag = flag | (finite & ~(abs(estimate) < np.inf)) * FLAG_DTYPE(Flag.NOT_FINITE)
        n = self._least(of_parts["n"])
        return {"estimate": estimate, "n": n, "flag": flag.astype(FLAG_DTYPE)}, gradient

    def _evaluate(self, estimates: xr.Variable) -> list[xr.Variable]:
        """The formulas' values, and then their derivatives by each slot."""
        estimates = estimates.transpose(..., ESTIMAND)
        function = partial(_values_and_gradients, self.formulas, self._slots)
        if estimates.chunks is None:
            found = function(estimates.data)
        else:
            data = estimates.data.rechunk({-1: -1})
            chunks = (*data.chunks[:-1], len(self.formulas), len(self._slots) + 1)
            meta = np.empty((0,) * len(chunks))
            found = data.map_blocks(function, chunks=chunks, new_axis=data.ndim, meta=meta)
        return [xr.Variable(estimates.dims, found[..., k]) for k in range(found.shape[-1])]


def _copied(estimator: Estimator, copies: int) -> xr.Variable:
    return xr.Variable(ESTIMAND, [copies if each.additive else 1 for each in estimator.traits])


def _values_and_gradients(
    formulas: Sequence[EstimandFormula], slots: np.ndarray, estimates: np.ndarray
) -> np.ndarray:
    out = np.zeros((*estimates.shape[:-1], len(formulas), len(slots) + 1))
    for k, (expression, _) in enumerate(formulas):
        places = zip(expression.names, slots[:, k], strict=False)
        with np.errstate(all="ignore"):
            value, slopes = _differentiate(
                expression.tree, {n: estimates[..., at] for n, at in places}
            )
        out[..., k, 0] = value
        for slot, name in enumerate(expression.names, 1):
            defined = np.isfinite(value) & np.isfinite(slopes[name])
            out[..., k, slot] = np.where(defined, slopes[name], np.nan)
    return out


def _chained(
    values: Callable[..., InfluenceValues],
    count: int,
    slots: np.ndarray,
    observations: Observations,
    *parameters: np.ndarray,
) -> np.ndarray:
    """An observation takes part in a formula if it does in any of its parts."""
    shape, gradient = observations.block.shape, parameters[: len(slots)]
    inner = as_dense(values(observations, *parameters[len(slots) :]), shape, count)
    absent, filled = np.isnan(inner), np.where(np.isnan(inner), 0.0, inner)
    out = np.zeros((slots.shape[1], *shape))
    for k, places in enumerate(slots.T):
        for place, slopes in zip(places, gradient, strict=True):
            out[k] += filled[place] * observations.in_own_cell(slopes[..., k])
        out[k][absent[places].all(0)] = np.nan
    return out
