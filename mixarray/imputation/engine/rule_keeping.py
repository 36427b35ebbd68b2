"""Keeps a step's draws within the constraints.

A draw may take any value that leaves the record's later draws some way to meet the rules. That
range comes from passing intervals through the linear rules. The others are checked on each draw.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mixarray.core.codes import number_combinations
from mixarray.core.errors import MixarrayError
from mixarray.imputation.engine.group_draws import compute_derived
from mixarray.imputation.planning.edit_rules import EditRule, RuleTerm
from mixarray.imputation.planning.model_sequence import ModelSequence
from mixarray.imputation.planning.working_data import WorkingData

_MOST_ATTEMPTS = 30
_MOST_PASSES, _HALVINGS = 12, 70
_WHOLE = 1e-3
_MAGNITUDES = 10.0 ** np.arange(-8, 9)

DrawnCells = Mapping[int, np.ndarray]


class RowPattern(NamedTuple):
    """Records in which the same later variables take up what a draw leaves of its sums."""

    places: np.ndarray
    remainders: tuple[int, ...]
    shared: EditRule | None
    """The sum, if the draw is a share of what that leaves for it and the remainders."""


class RuleKeeper:
    """For the records `rows` of one step. `lower` and `upper` bound each of their values."""

    def __init__(
        self,
        sequence: ModelSequence,
        block: Sequence[int],
        table: WorkingData,
        rows: np.ndarray,
        drawn: DrawnCells,
        skip_codes: Mapping[int, float],
    ) -> None:
        self.sequence, self.block, self.table, self.rows = sequence, block, table, rows
        self.column, self.rules = block[0], sequence.rules_around(block)
        self.drawn = {column: cells[rows] for column, cells in drawn.items()}
        # The records as they stand when this step draws: later draws are still open.
        self.records = WorkingData(table.columns, table.values[:, rows])
        self.later = self._open_later_draws(skip_codes)
        self.applying = [_applies(rule, self.drawn, len(rows)) for rule in self.rules]
        self.lower, self.upper = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
        self.settled = np.full(len(rows), np.nan)
        """The value, where the rules leave only one."""
        self.hopeless = np.zeros(len(rows), bool)
        if len(block) == 1 and table.columns.coding(self.column).levels is None:
            with np.errstate(all="ignore"):
                self._bound()
                self._solve()

    def _open_later_draws(self, skip_codes: Mapping[int, float]) -> list[int]:
        records, steps = self.records, self.sequence.steps
        place = [step.column for step in steps].index(self.column)
        later = [step for step in steps[place + 1 :] if step.column not in self.block]
        for step in later:
            if step.column in self.drawn:
                records.values[step.column, self.drawn[step.column]] = np.nan
        records.values[list(self.block)] = np.nan
        self._derive([*self.block, *(step.column for step in later)], np.arange(len(records)))
        for step in later:
            if step.only_if is not None and step.column in self.drawn:
                skipped = self.drawn[step.column] & (
                    records.evaluate(step.only_if, step.column) == 0
                )
                records.values[step.column, skipped] = skip_codes.get(step.column, np.nan)
                self.drawn[step.column] = self.drawn[step.column] & ~skipped
        return [step.column for step in later if step.column in self.drawn]

    def _derive(self, changed: Sequence[int], places: np.ndarray) -> None:
        for derived in self.sequence.derived_after(changed):
            if derived.column in self.drawn:
                compute_derived(derived, self.records, places[self.drawn[derived.column][places]])

    def _bound(self) -> None:
        linear = [(r, on) for r, on in zip(self.rules, self.applying, strict=True) if r.terms]
        known = {
            term: self.records.evaluate(term.expression, term.anchor) * 1.0
            for rule, _ in linear
            for term in rule.terms
        }
        own = next((term for term in known if term.column == self.column), None)
        if own is None:
            return
        sizes = sum((np.nan_to_num(abs(each), posinf=0) for each in known.values()), np.zeros(()))
        room = max(rule.comparison.tolerance for rule, _ in linear) * sizes
        ranges, failed = self._ranges(linear, known, room, keep_signs=True)
        if failed.any():
            # A variable that was never negative may be so if nothing else meets the rules.
            wider, self.hopeless = self._ranges(linear, known, room, keep_signs=False)
            ranges = {term: np.where(failed, wider[term], ranges[term]) for term in ranges}
        for term, (low, high) in ranges.items():
            is_point = (high - low <= room) & ~self.hopeless & np.isnan(known[term])
            if term.column == self.column:
                self.settled[is_point] = _tidied(low, room)[is_point]
            elif term.column in self.later:
                self.records.values[term.column, is_point] = low[is_point]
        self.lower, self.upper = np.where(self.hopeless, [[-np.inf], [np.inf]], ranges[own])

    def _ranges(
        self,
        linear: Sequence[tuple[EditRule, np.ndarray]],
        known: Mapping[RuleTerm, np.ndarray],
        room: np.ndarray,
        keep_signs: bool,
    ) -> tuple[dict[RuleTerm, np.ndarray], np.ndarray]:
        """Each term's lowest and highest value, and the records where some term has none."""
        ranges, is_open = {}, {term: np.isnan(values) for term, values in known.items()}
        for term, values in known.items():
            is_amount = keep_signs and term.column in self.sequence.amounts
            ranges[term] = np.where(
                is_open[term], [[0 if is_amount else -np.inf], [np.inf]], values
            )
        for _ in range(min(len(linear) + 1, _MOST_PASSES)):
            before = np.array(list(ranges.values()))
            for rule, applies in linear:
                for sign in (1, -1) if rule.comparison.relation == "==" else (1,):
                    for term, factor, limit in _limits(rule, sign, ranges):
                        if term.column in self.sequence.whole:
                            limit = _whole(limit, factor, rule.comparison.relation == "<")
                        end = ranges[term][int(factor > 0)]
                        tighter = np.fmin if factor > 0 else np.fmax
                        tighter(end, limit, out=end, where=applies & is_open[term])
            if np.array_equal(before, list(ranges.values())):
                break
        return ranges, np.any([low > high + room for low, high in ranges.values()], axis=0)

    def _solve(self) -> None:
        """Settle the value by bisection where it is all that a nonlinear equality still lacks."""
        summary = self.table.columns.coding(self.column).summary
        grid = (summary.sd or 1.0) * np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])
        nearest = np.argsort(abs(np.arcsinh(grid[1:] + grid[:-1]) - np.arcsinh(summary.mean)))
        for rule, applies in zip(self.rules, self.applying, strict=True):
            if rule.comparison.relation != "==" or not rule.terms or rule.parents:
                continue
            if self.column not in rule.inputs or rule.is_linear_in(self.column):
                continue
            places = np.flatnonzero(applies & np.isnan(self.settled))
            signs = np.array([self._sign(rule, places, value) for value in grid])
            crosses = (signs[1:] * signs[:-1] <= 0)[nearest]
            first, places = nearest[crosses.argmax(0)][crosses.any(0)], places[crosses.any(0)]
            low, high = grid[first], grid[first + 1]
            at_low = self._sign(rule, places, low)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_below = self._sign(rule, places, middle) == at_low
                low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
            root = _tidied(high, 1e-12 * abs(high))
            self._sign(rule, places, root)
            solved = ~rule.fails(self.records, places) & (at_low != 0)
            self.settled[places[solved]] = root[solved]

    def _sign(self, rule: EditRule, places: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        self.records.values[self.column, places] = values
        self._derive(self.block, places)
        return np.sign(rule.comparison.residual(rule.values(self.records, places))[0])

    def breaks(self, places: np.ndarray) -> np.ndarray:
        """Whether the table's present values break a rule, at these places among the rows."""
        for column in self.block:
            self.records.values[column, places] = self.table.values[column, self.rows[places]]
        self._derive(self.block, places)
        values = self.records.values[self.column, places]
        wrong = (values < self.lower[places]) | (values > self.upper[places])
        for rule, applies in zip(self.rules, self.applying, strict=True):
            if not rule.parents and not rule.inputs.isdisjoint(self.block):
                wrong |= applies[places] & rule.fails(self.records, places)
        return wrong & ~self.hopeless[places]

    def patterns(self, places: np.ndarray, all_later: bool) -> Iterator[RowPattern]:
        """Given every other part of a sum, a part could only repeat its last value.

        So in a chain, each equality's last open variable is left out of the predictors, and takes
        up the remainder. In synthesis `all_later` variables are open, and none is a predictor.
        """
        sums = [
            rule
            for rule in self.rules
            if rule.comparison.relation == "==" and self.column in rule.inputs and not rule.parents
        ]
        last = np.full((len(sums) + 1, len(places)), -1)
        for own, rule in zip(last, sums, strict=False):
            for column in filter(rule.inputs.__contains__, self.later):
                is_open = self.drawn[column] & np.isnan(self.records.values[column])
                own[is_open[places]] = column
        codes, count = number_combinations(
            list(last + 1), [len(self.records.values) + 1] * len(last)
        )
        for code in range(count):
            pattern = last[:, np.argmax(codes == code)].tolist()
            remainders = tuple(column for column in dict.fromkeys(pattern) if column >= 0)
            shared = [rule for rule, column in zip(sums, pattern, strict=False) if column >= 0]
            if all_later:
                remainders = tuple(c for c in self.later if any(c in r.inputs for r in shared))
            is_share = len(shared) == 1 and self._are_parts(shared[0], (self.column, *remainders))
            yield RowPattern(places[codes == code], remainders, shared[0] if is_share else None)

    def _are_parts(self, rule: EditRule, columns: Sequence[int]) -> bool:
        """Whether they are amounts on the same side of the sum."""
        factors = {term.column: factor for term, factor in rule.coefficients.items()}
        are_amounts = all(c in self.sequence.amounts and rule.is_linear_in(c) for c in columns)
        return are_amounts and len({factors[column] > 0 for column in columns}) == 1

    def left_over(self, pattern: RowPattern, table: WorkingData) -> np.ndarray:
        """For each record, the value that the variable would have if the remainders were 0."""
        rule = pattern.shared
        assert rule is not None
        total, own = np.full(len(table), rule.comparison.constant), 1.0
        for term, factor in rule.coefficients.items():
            if term.column == self.column:
                own = factor
            elif term.column not in pattern.remainders:
                values = table.evaluate(term.expression, term.anchor) * 1.0
                if table is self.table and term.column is not None:
                    fixed = self.records.values[term.column]
                    values[self.rows] = np.where(np.isnan(fixed), values[self.rows], fixed)
                total += factor * values
        return -total / own


def _limits(
    rule: EditRule, sign: int, ranges: Mapping[RuleTerm, np.ndarray]
) -> Iterator[tuple[RuleTerm, float, np.ndarray]]:
    """Each term's limit when the others add the least that they can: upper if its factor is > 0."""
    factors = {term: sign * factor for term, factor in rule.coefficients.items()}
    least = np.array([factor * ranges[term][int(factor < 0)] for term, factor in factors.items()])
    # Sums from both ends leave a term out without a subtraction, which would round.
    others = np.zeros_like(least)
    others[1:] += np.cumsum(least[:-1], axis=0)
    others[:-1] += np.cumsum(least[:0:-1], axis=0)[::-1]
    for (term, factor), rest in zip(factors.items(), others, strict=True):
        yield term, factor, -(sign * rule.comparison.constant + rest) / factor


def _whole(limit: np.ndarray, factor: float, is_strict: bool) -> np.ndarray:
    margin = -_WHOLE if is_strict else _WHOLE
    return np.floor(limit + margin) if factor > 0 else np.ceil(limit - margin)


def _tidied(values: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Values that only rounding keeps from being whole, made so."""
    whole = np.rint(values) + 0.0
    return np.where(abs(values - whole) <= np.minimum(room, _WHOLE) / 1000, whole, values)


def _applies(rule: EditRule, drawn: DrawnCells, size: int) -> np.ndarray:
    """A rule binds the records in which a draw can change its verdict."""
    if rule.parents:
        return np.all([_applies(parent, drawn, size) for parent in rule.parents], axis=0)
    none = np.zeros(size, bool)
    direct, indirect = (
        np.any([none, *(drawn[column] for column in columns if column in drawn)], axis=0)
        for columns in (rule.columns, rule.inputs)
    )
    return direct & indirect


def breaches(
    sequence: ModelSequence, table: WorkingData, drawn: DrawnCells
) -> dict[str, np.ndarray]:
    """For each rule that the draws have left broken, the records that break it."""
    broken: dict[str, np.ndarray] = {}
    for rule in sequence.rules:
        if not rule.parents:
            wrong = _applies(rule, drawn, len(table)) & rule.fails(table)
            if wrong.any():
                broken[rule.comparison.rule] = wrong | broken.get(rule.comparison.rule, False)
    return broken


def negative_remainders(
    sequence: ModelSequence, table: WorkingData, drawn: DrawnCells
) -> Iterator[str]:
    """A warning for each variable that an equality has made negative for the first time."""
    for rule in sequence.rules:
        for column in sorted(rule.inputs & sequence.amounts & set(drawn)):
            is_sum = rule.comparison.relation == "==" and not rule.parents
            if is_sum and np.any(table.values[column, drawn[column]] < 0):
                name = table.columns.labels[column][0]
                yield (
                    f"{name!r} is never negative where it is observed, but in some records only a "
                    f"negative value meets {rule.comparison.rule!r}. Check their other values."
                )


def cells_to_redraw(
    sequence: ModelSequence, table: WorkingData, drawn: DrawnCells
) -> Iterator[dict[int, np.ndarray]]:
    """While earlier draws have left some records no way to meet the rules, those records' cells."""
    for attempt in range(_MOST_ATTEMPTS + 1):
        if not (broken := breaches(sequence, table, drawn)):
            return
        rows = np.any(list(broken.values()), axis=0)
        if attempt == 0:
            at_first = rows.sum()
        if attempt == _MOST_ATTEMPTS or (attempt >= 5 and rows.sum() >= max(at_first, 10)):
            break
        for step in sequence.steps:
            # If a record alone fails twice, its cluster's variables are drawn again too.
            if attempt >= 2 and step.owner is not None and sequence.rules_around([step.column]):
                codes = table.clusters[step.owner]
                rows = np.isin(codes, codes[rows])
        yield {column: cells & rows for column, cells in drawn.items()}
    text, wrong = max(broken.items(), key=lambda item: item[1].sum())
    raise MixarrayError(
        f"The constraint {text!r} cannot be met in {wrong.sum():,} records: no draw agrees with "
        "it, the other rules and the values that stay. Loosen the rule, or have more of those "
        "records' values drawn."
    )
