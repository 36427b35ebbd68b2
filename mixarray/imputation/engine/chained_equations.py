"""One chain of sequential regression (Abowd 2005, 5.3.1)."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixarray.core.categories import is_missing
from mixarray.core.dims import UNIT
from mixarray.core.expressions import Expression
from mixarray.core.operations import is_true
from mixarray.imputation.engine.added_predictors import AddedPredictors
from mixarray.imputation.engine.donor_groups import PartRows
from mixarray.imputation.engine.group_draws import ContradictionCheck, compute_derived
from mixarray.imputation.engine.job_results import JobInputs, JobResult, decoded_results
from mixarray.imputation.engine.rule_keeping import cells_to_redraw, negative_remainders
from mixarray.imputation.engine.shared_work import SharedWork
from mixarray.imputation.engine.step_drawing import StepDrawer
from mixarray.imputation.models import Bootstrap
from mixarray.imputation.planning.model_sequence import DerivedColumn, DrawStep, ModelSequence
from mixarray.imputation.planning.working_data import WorkingData


@dataclass(frozen=True)
class ImputationJob:
    """The job that makes one implicate, or one nest of `n`."""

    sequence: ModelSequence
    iterations: int
    n: int

    @property
    def progress_steps(self) -> int:
        return self.iterations * (self.n if self.sequence.second_stage else 1)

    def __call__(
        self,
        inputs: JobInputs,
        part: PartRows,
        shared: SharedWork,
        rng: np.random.Generator,
        advance: Callable[[], None],
    ) -> JobResult:
        sequence, columns = self.sequence, self.sequence.columns
        arrays = inputs["values"]
        size = len(next(iter(arrays.values())))
        table = columns.encode(arrays, size, inputs["clusters"])
        kept = {name: ~is_missing(arrays[name]) for name in sequence.dtypes}
        for name in {columns.labels[derived.column][0] for derived in sequence.derived_columns}:
            given = inputs["given"].get(name, np.array(False))
            kept[name] = np.broadcast_to(given.T, kept[name].T.shape).T
        missing = {
            column: ~columns.mask(kept[name], column, size)
            & columns.mask(inputs["eligible"].get(UNIT), column, size)
            for name in sequence.dtypes
            for column in columns.of(name)
        }
        for derived in sequence.derived_columns:
            table.values[derived.column, missing[derived.column]] = np.nan
        observed = {
            step.column: ~missing[step.column] & ~np.isnan(table.values[step.column])
            for step in sequence.steps
        }
        names = list(dict.fromkeys(columns.labels[step.column][0] for step in sequence.steps))
        trace = np.zeros((self.iterations, len(names), 3))
        chain = _ImputationChain(sequence, table, missing, observed, part, rng)
        for iteration in chain.rounds(self.iterations):
            chain.record(trace[iteration], names)
            advance()
        tables = [table]
        if sequence.second_stage:
            # Shen's (2000) second way: both stages were drawn jointly, which gives the nest's first
            # implicate. The other n − 1 start afresh, with the first stage as data.
            second = self._second_stage(inputs["second_stage"], missing, size)
            for step in sequence.steps:
                # Shifted values must not teach the model whose draws are shifted again.
                if step.shift is None:
                    known = ~second[step.column] & ~np.isnan(table.values[step.column])
                    observed[step.column] = known
            for _ in range(self.n - 1):
                tables.append(table.copy())
                chain = _ImputationChain(sequence, tables[-1], second, observed, part, rng)
                for _ in chain.rounds(self.iterations):
                    advance()
        warnings = tuple(negative_remainders(sequence, table, missing))
        return JobResult(decoded_results(sequence, tables, arrays, kept, part.own), trace, warnings)

    def _second_stage(
        self, cells: Mapping[str, np.ndarray], missing: Mapping[int, np.ndarray], size: int
    ) -> dict[int, np.ndarray]:
        """The chosen cells, and the missing ones that are derived from or skipped by them."""
        columns, second = self.sequence.columns, {}
        for column, gaps in missing.items():
            chosen = cells.get(columns.labels[column][0], np.zeros(size, bool))
            second[column] = gaps & columns.mask(chosen, column, size)
        needs = _needs(self.sequence)
        for _ in needs:
            for column, inputs in needs.items():
                for other in inputs & set(second):
                    second[column] |= missing[column] & second[other]
        return second


def _needs(sequence: ModelSequence) -> dict[int, frozenset[int]]:
    """The columns that each derived or skipped column depends on directly."""
    columns = sequence.columns
    needs = {derived.column: derived.inputs for derived in sequence.derived_columns}
    for step in sequence.steps:
        if step.only_if is not None:
            names = [name for name in step.only_if.names if name in columns.codings]
            needs[step.column] = frozenset(
                columns.in_same_year(step.column, name) for name in names
            )
    return needs


class _ChainUpdate(NamedTuple):
    """A step, the columns that it copies from one donor, and those derived from them."""

    step: DrawStep
    block: list[int]
    derived_columns: list[DerivedColumn]
    check: ContradictionCheck | None


class _SkipEvidence(NamedTuple):
    """A column's skip condition, and the units whose answers show that it holds or fails."""

    condition: Expression
    column: int
    inputs: frozenset[int]
    asked: np.ndarray
    skipped: np.ndarray


class _ImputationChain:
    """Draws the missing cells of the working data again and again, in place."""

    def __init__(
        self,
        sequence: ModelSequence,
        table: WorkingData,
        missing: Mapping[int, np.ndarray],
        observed: Mapping[int, np.ndarray],
        part: PartRows,
        rng: np.random.Generator,
    ) -> None:
        self.sequence, self.table, self.part, self.rng = sequence, table, part, rng
        self.missing = {column: cells for column, cells in missing.items() if cells.any()}
        self.rows = {column: np.flatnonzero(cells) for column, cells in self.missing.items()}
        self.steps = [step for step in sequence.steps if step.column in self.missing]
        self.observed = observed
        self.donors = {step.column: np.flatnonzero(observed[step.column]) for step in self.steps}
        self.skip_codes = {
            step.column: table.skip_code(step.only_if, step.column)
            for step in self.steps
            if step.only_if is not None
        }
        self.evidence = self._skip_evidence()
        self.drawer = StepDrawer(sequence, AddedPredictors(table, rng), part, self.skip_codes)
        self.updates = self._updates(self.steps)

    def _updates(self, steps: list[DrawStep]) -> list[_ChainUpdate]:
        """The steps, with bootstrapped columns that are missing together joined in blocks."""
        blocks: dict[Hashable, tuple[DrawStep, list[int]]] = {}
        for step in steps:
            key = self.sequence.bootstrap_key(
                step, self.missing[step.column], self.observed[step.column]
            )
            blocks.setdefault(key, (step, []))[1].append(step.column)
        updates = []
        for step, block in blocks.values():
            derived_columns = [
                f for f in self.sequence.derived_after(block) if f.column in self.missing
            ]
            copied = block if isinstance(step.model, Bootstrap) and step.shift is None else []
            updates.append(
                _ChainUpdate(step, copied, derived_columns, self._check(block, derived_columns))
            )
        return updates

    def rounds(self, count: int) -> Iterator[int]:
        """Start the chain, and run its rounds. At the end, every record meets the rules."""
        self._start()
        for number in range(count):
            self._run(self._first_round() if number == 0 and count > 2 else self.updates)
            yield number
        own = np.arange(len(self.table)) < self.part.own
        drawn = {column: cells & own for column, cells in self.missing.items()}
        for cells in cells_to_redraw(self.sequence, self.table, drawn):
            again = _ImputationChain(
                self.sequence, self.table, cells, self.observed, self.part, self.rng
            )
            again._start()
            again._run(again.updates)

    def _start(self) -> None:
        terms = self.table.columns.terms([], True, frozenset())
        steps = [
            DrawStep(s.column, Bootstrap(), terms, terms, s.by, s.only_if, owner=s.owner)
            for s in self.steps
        ]
        self._run(self._updates(steps), with_rules=False)

    def _first_round(self) -> list[_ChainUpdate]:
        """Updates that ignore the columns which still hold their starting values.

        Variables that repeat each other would otherwise hand those back and forth for ever.
        """
        updates: list[_ChainUpdate] = []
        waiting: set[int] = set()
        for update in reversed(self.updates):
            step = update.step
            # A user's own model may count on its predictors being all there.
            step = step.without(waiting) if step.is_built_in else step
            updates.append(update._replace(step=replace(step, interaction=None)))
            waiting |= {
                step.column,
                *update.block,
                *(each.column for each in update.derived_columns),
            }
        return updates[::-1]

    def _run(self, updates: list[_ChainUpdate], with_rules: bool = True) -> None:
        table = self.table
        for step, block, derived_columns, check in updates:
            donors, rows = self._donors_and_rows(step, block)
            self.drawer.draw(step, block, table, donors, rows, self.missing, check, with_rules)
            for derived in derived_columns:
                compute_derived(derived, table, self.rows[derived.column])

    def _donors_and_rows(self, step: DrawStep, block: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Those that the step applies to. The rows that it skips get their code."""
        donors, rows = self.donors[step.column], self.rows[step.column]
        if step.only_if is None:
            return donors, rows
        applies = self.table.holds(step.only_if, step.column)
        for column in block or [step.column]:
            self.table.values[column, rows[~applies[rows]]] = self.skip_codes[column]
        return donors[applies[donors]], rows[applies[rows]]

    def _skip_evidence(self) -> list[_SkipEvidence]:
        table, needs, evidence = self.table, _needs(self.sequence), []
        needed: dict[int, np.ndarray] = {}
        for step in reversed(self.sequence.steps):
            if step.only_if is None:
                continue
            values, answered = table.values[step.column], self.observed[step.column]
            verdict = table.evaluate(step.only_if, step.column)
            # An answer proves nothing if units on the other side of the skip have it too.
            asked = answered & ~np.isin(values, values[answered & (verdict == 0)])
            asked |= needed.get(step.column, False) & ~answered
            skipped = answered & (values == table.skip_code(step.only_if, step.column))
            skipped &= not np.any(skipped & is_true(verdict))
            for column in needs[step.column]:
                needed[column] = needed.get(column, False) | asked
            evidence.append(
                _SkipEvidence(step.only_if, step.column, needs[step.column], asked, skipped)
            )
        return evidence

    def _check(
        self, block: list[int], derived_columns: list[DerivedColumn]
    ) -> ContradictionCheck | None:
        changed = {*block, *(derived.column for derived in derived_columns)}
        evidence = [each for each in self.evidence if each.inputs & changed]
        if not evidence:
            return None

        def contradicted(rows: np.ndarray) -> np.ndarray:
            for derived in derived_columns:
                compute_derived(derived, self.table, rows[self.missing[derived.column][rows]])
            wrong = np.zeros(len(rows), bool)
            for each in evidence:
                verdict = self.table.evaluate(each.condition, each.column, rows)
                wrong |= each.asked[rows] & (verdict == 0) | each.skipped[rows] & is_true(verdict)
            return rows[wrong]

        return contradicted

    def record(self, sums: np.ndarray, names: list[str]) -> None:
        """Add each variable's count, sum and sum of squares of the imputed values."""
        columns = self.table.columns
        for step in self.steps:
            rows, coding = self.rows[step.column], columns.coding(step.column)
            values = self.table.values[step.column, rows[: np.searchsorted(rows, self.part.own)]]
            values = values[~np.isnan(values)] - coding.summary.mean
            sums[names.index(coding.name)] += (len(values), values.sum(), np.dot(values, values))
