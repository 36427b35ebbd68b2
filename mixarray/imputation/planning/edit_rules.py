"""The rules of `constraints`, taken apart so that they can bound a draw."""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Literal, NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy.optimize import linprog

from mixarray.core.dims import UNIT, YEAR
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.expressions import Expression
from mixarray.imputation.planning.working_data import ColumnPositions, WorkingData

Relation = Literal["<=", "<", "=="]
_RELATIONS: dict[type, tuple[Relation, float]] = {
    ast.LtE: ("<=", 1.0),
    ast.Lt: ("<", 1.0),
    ast.GtE: ("<=", -1.0),
    ast.Gt: ("<", -1.0),
    ast.Eq: ("==", 1.0),
}
# How far a sum may be off by rounding, as a share of its terms' sizes.
TOLERANCE, _SINGLE_TOLERANCE = 1e-9, 1e-6
_MOST_IMPLIED = 200


@dataclass(frozen=True)
class Comparison:
    """One condition of a rule. If it compares numbers, it is Σ coefficient·term + constant ≤ 0."""

    rule: str
    condition: Expression
    relation: Relation | None
    terms: tuple[tuple[Expression, float], ...] = ()
    constant: float = 0.0
    tolerance: float = TOLERANCE

    def residual(self, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The left side at these values of the terms, and how far rounding could move it."""
        parts = [c * value for (_, c), value in zip(self.terms, values, strict=True)]
        size = sum(map(abs, parts), np.array(abs(self.constant), float))
        return sum(parts, np.array(self.constant, float)), self.tolerance * size

    def fails(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Where it is false, from its terms or else its condition. A gap leaves it undecided."""
        if not self.terms:
            return values[0] == 0
        residual, room = self.residual(values)
        if self.relation == "<":
            return residual >= 0
        return (abs(residual) if self.relation == "==" else residual) > room

    @property
    def evaluated(self) -> list[Expression]:
        """What `fails` needs the values of."""
        return [term for term, _ in self.terms] or [self.condition]


class RuleTerm(NamedTuple):
    expression: Expression
    anchor: int
    """A column of the year that it is evaluated in."""
    column: int | None
    """The column, if the term is nothing more."""


@dataclass(frozen=True)
class EditRule:
    """A comparison in one year, with its variables as columns."""

    comparison: Comparison
    anchor: int
    terms: tuple[RuleTerm, ...]
    columns: frozenset[int]
    """It applies to a record if one of these is drawn."""
    inputs: frozenset[int]
    """Its columns, with each derived one replaced by those that it comes from."""
    parents: tuple["EditRule", ...] = ()
    """The rules that imply it, if the user did not write it."""

    @property
    def coefficients(self) -> dict[RuleTerm, float]:
        return {t: c for t, (_, c) in zip(self.terms, self.comparison.terms, strict=True)}

    def is_linear_in(self, column: int) -> bool:
        own = [term for term in self.terms if term.column == column]
        name = own[0].expression.bare_name if own else None
        return sum(name in term.expression.names for term in self.terms) == 1

    def values(self, table: WorkingData, rows: np.ndarray | slice) -> list[np.ndarray]:
        return [table.evaluate(each, self.anchor, rows) for each in self.comparison.evaluated]

    def fails(self, table: WorkingData, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.comparison.fails(self.values(table, rows))


def comparisons_of(rule: Expression, data: xr.Dataset) -> list[Comparison]:
    """The conditions that a rule joins by `and`, or chains as in 0 <= x <= 1."""
    if not rule.is_condition or not rule.names:
        raise MixarrayError(
            f"constraints takes conditions on variables, such as 'debt <= assets', and "
            f"{rule.text!r} is not one."
        )
    is_single = any(data[name].dtype == np.float32 for name in rule.names)
    found = []
    for node in _conjuncts(rule.tree):
        comparison = Comparison(rule.text, _part(node, rule), None)
        if isinstance(node, ast.Compare) and type(node.ops[0]) in _RELATIONS:
            relation, sign = _RELATIONS[type(node.ops[0])]
            comparison = replace(comparison, relation=relation)
            sides = node.left, *node.comparators
            if all(_part(side, rule).dtype(data).kind in "biuf" for side in sides):
                sums: dict[Expression | None, float] = {}
                for side, factor in zip(sides, (sign, -sign), strict=True):
                    for term, coefficient in _linear_terms(side, factor, rule):
                        sums[term] = sums.get(term, 0.0) + coefficient
                comparison = replace(
                    comparison,
                    terms=tuple((t, c) for t, c in sums.items() if t is not None and c),
                    constant=sums.get(None, 0.0),
                    tolerance=_SINGLE_TOLERANCE if is_single else TOLERANCE,
                )
        found.append(comparison)
    return found


def _conjuncts(node: ast.expr) -> Iterator[ast.expr]:
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        for each in node.values:
            yield from _conjuncts(each)
    elif isinstance(node, ast.Compare):
        lefts = [node.left, *node.comparators]
        for left, sign, right in zip(lefts, node.ops, node.comparators, strict=False):
            yield ast.Compare(left, [sign], [right])
    else:
        yield node


def _part(node: ast.expr, rule: Expression) -> Expression:
    used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
    return Expression(ast.unparse(node), tuple(n for n in rule.names if n in used), node)


def _linear_terms(
    node: ast.expr, factor: float, rule: Expression
) -> Iterator[tuple[Expression | None, float]]:
    """The terms of a sum and their coefficients, with None for a constant."""

    def number(side: ast.expr) -> float | None:
        part = _part(side, rule)
        return None if part.names else float(part.evaluate({}))

    match node:
        case _ if (value := number(node)) is not None:
            yield None, factor * value
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            yield from _linear_terms(operand, -factor, rule)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            yield from _linear_terms(left, factor, rule)
            yield from _linear_terms(right, factor if isinstance(sign, ast.Add) else -factor, rule)
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if value := number(left):
            yield from _linear_terms(right, factor * value, rule)
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if value := number(right):
            yield from _linear_terms(left, factor * value, rule)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if value := number(right):
            yield from _linear_terms(left, factor / value, rule)
        case _:
            yield _part(node, rule), factor


def check_compatible(comparisons: Sequence[Comparison]) -> None:
    """Refuse linear rules that no record could meet together, and name the fewest that clash."""
    linear = [each for each in comparisons if each.terms]
    if _are_compatible(linear):
        return
    for each in list(linear):
        if not _are_compatible(others := [other for other in linear if other is not each]):
            linear = others
    raise MixarrayError(
        f"No record can meet {listing(dict.fromkeys(each.rule for each in linear))} together. "
        "Mend or drop one of these constraints."
    )


def _are_compatible(linear: Sequence[Comparison]) -> bool:
    terms = list(dict.fromkeys(term for each in linear for term, _ in each.terms))
    rows, limits = [], []
    for each in linear:
        row = np.array([dict(each.terms).get(term, 0.0) for term in terms])
        for sign in (1, -1) if each.relation == "==" else (1,):
            # The last unknown is the room by which the strict inequalities hold.
            rows.append([*(sign * row), each.relation == "<"])
            limits.append(-sign * each.constant)
    if not rows or not np.isfinite(limits).all():
        return True
    bounds = [(None, None)] * len(terms) + [(0, 1)]
    solved = linprog([0] * len(terms) + [-1], np.array(rows, float), limits, bounds=bounds)
    return solved.status != 2 and (solved.status != 0 or solved.x[-1] > 0)


def count_breaches(comparisons: Sequence[Comparison], data: xr.Dataset) -> dict[str, int]:
    """How many units break each rule, in some year or data set."""
    broken: dict[str, xr.Variable] = {}
    with np.errstate(all="ignore"):
        for each in comparisons:
            fails = xr.apply_ufunc(
                lambda *values, each=each: each.fails(values),
                *(part.on(data) for part in each.evaluated),
                dask="parallelized",
                output_dtypes=[bool],
            )
            fails = fails.any([dim for dim in fails.dims if dim != UNIT])
            broken[each.rule] = broken.get(each.rule, False) | fails
        counts = dask.compute(*(each.sum().data for each in broken.values()))
    return {rule: int(count) for rule, count in zip(broken, counts, strict=True)}


def warn_of_breaches(comparisons: Sequence[Comparison], data: xr.Dataset) -> None:
    counts = {rule: count for rule, count in count_breaches(comparisons, data).items() if count}
    if counts:
        found = "; ".join(f"{rule!r} in {count:,}" for rule, count in counts.items())
        warn(
            f"Observed records break constraints: {found} of {data.sizes[UNIT]:,}. Values that "
            "are not drawn stay as they are. To have one imputed, make it missing."
        )


def edit_rules(
    comparisons: Sequence[Comparison], columns: ColumnPositions, sources: Mapping[str, set[str]]
) -> list[EditRule]:
    """Each comparison in each year. `sources` has the variables that a derived one comes from."""
    rules = []
    for comparison in comparisons:
        names = [name for name in comparison.condition.names if name in columns.codings]
        indirect = {each for name in names for each in sources.get(name, ())} & {*columns.codings}
        leading = sorted(names, key=lambda name: name not in columns.yearly)[:1]
        for anchor in (column for name in leading for column in columns.of(name)):
            own = frozenset(columns.in_same_year(anchor, name) for name in names)
            roots = {*names, *indirect} - set(sources)
            inputs = frozenset(columns.in_same_year(anchor, name) for name in roots)
            terms = tuple(_term(term, anchor, columns) for term, _ in comparison.terms)
            rules.append(EditRule(comparison, anchor, terms, own, inputs))
    return rules


def _term(expression: Expression, anchor: int, columns: ColumnPositions) -> RuleTerm:
    """A term that is the same object in every rule that has it."""
    own = [columns.in_same_year(anchor, n) for n in expression.names if n in columns.codings]
    if expression.bare_name and own:
        return RuleTerm(expression, own[0], own[0])
    is_yearly = any(name == YEAR or name in columns.yearly for name in expression.names)
    first = min(columns.yearly, default=None) if is_yearly else None
    return RuleTerm(expression, columns.in_same_year(anchor, first) if first else own[0], None)


def implied_rules(rules: Sequence[EditRule], drawn: Collection[int]) -> list[EditRule]:
    """Each equality put into the rules that share two terms with it, as bounds alone miss those.

    From a + b == t and a <= b it follows that 2a <= t.
    """
    implied: list[EditRule] = []
    for equality, other in permutations([rule for rule in rules if rule.terms], 2):
        if equality.comparison.relation != "==" or len(implied) > _MOST_IMPLIED * len(drawn):
            continue
        ours, theirs = equality.coefficients, other.coefficients
        shared = [term for term in ours if term in theirs and term.column in drawn]
        if len(shared) < 2:
            continue
        for gone in shared:
            factor = theirs[gone] / ours[gone]
            sums = {t: theirs.get(t, 0) - factor * ours.get(t, 0) for t in ours | theirs}
            sums = {term: c for term, c in sums.items() if abs(c) > 1e-12}
            if not sums:
                continue
            comparison = replace(
                other.comparison,
                terms=tuple((term.expression, c) for term, c in sums.items()),
                constant=other.comparison.constant - factor * equality.comparison.constant,
            )
            own, inputs = equality.columns | other.columns, equality.inputs | other.inputs
            parents = equality, other
            implied.append(EditRule(comparison, other.anchor, tuple(sums), own, inputs, parents))
    return implied
