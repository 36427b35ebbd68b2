"""One pass of sequential synthesis: fit to the real values, draw given the synthetic ones."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixarray.core.dims import PRESENT, UNIT
from mixarray.imputation.engine.added_predictors import AddedPredictors
from mixarray.imputation.engine.donor_groups import PartRows
from mixarray.imputation.engine.group_draws import compute_derived
from mixarray.imputation.engine.job_results import JobInputs, JobResult, decoded_results
from mixarray.imputation.engine.new_units import sample_units
from mixarray.imputation.engine.protected_draws import (
    REMOVAL_WARNING,
    protect_values,
    replicated_uniques,
)
from mixarray.imputation.engine.rule_keeping import cells_to_redraw, negative_remainders
from mixarray.imputation.engine.shared_work import SharedWork
from mixarray.imputation.engine.step_drawing import StepDrawer
from mixarray.imputation.models import Bootstrap, Cart, Dirichlet, Model, Pmm
from mixarray.imputation.models.two_part import size_model
from mixarray.imputation.planning.closeness import ClosenessCheck
from mixarray.imputation.planning.model_sequence import DrawStep, ModelSequence
from mixarray.imputation.planning.release_protection import ReleaseProtection
from mixarray.imputation.planning.working_data import WorkingData

# A smaller group would hand its members their own values back.
_LEAST_DONORS = 5
_UNITS_CHECKED = 2_000


@dataclass(frozen=True)
class SynthesisJob:
    """The job that makes one implicate, or one nest of `n`."""

    sequence: ModelSequence
    n: int
    size: int | None
    """The number of new units in full synthesis, and None in partial synthesis."""
    gap_model: Model
    """The model of whether a value is absent."""
    unchecked: frozenset[str]
    """The variables that the user has been warned of already."""
    protection: ReleaseProtection

    @property
    def progress_steps(self) -> int:
        first, second = self._stages()
        return len(first) + self.n * len(second)

    def _stages(self) -> tuple[list[DrawStep], list[DrawStep]]:
        labels, later = self.sequence.columns.labels, self.sequence.second_stage
        steps = self.sequence.steps
        count = sum(labels[step.column][0] not in later for step in steps)
        return steps[:count], steps[count:]

    def __call__(
        self,
        inputs: JobInputs,
        part: PartRows,
        shared: SharedWork,
        rng: np.random.Generator,
        advance: Callable[[], None],
    ) -> JobResult:
        sequence, columns = self.sequence, self.sequence.columns
        arrays, eligible = inputs["values"], inputs["eligible"].get(UNIT)
        count = len(next(iter(arrays.values())))
        source = shared.once("source", lambda: columns.encode(arrays, count, inputs["clusters"]))
        changed = [column for name in sequence.dtypes for column in columns.of(name)]
        donors = {column: columns.mask(eligible, column, count) for column in changed}
        sampled: dict[str, np.ndarray] = {}
        if self.size is None:
            target = source.copy()
            chosen = {c: mask & (np.arange(count) < part.own) for c, mask in donors.items()}
            for column in changed:
                target.values[column, chosen[column]] = np.nan
        else:
            sampled, clusters = sample_units(inputs["frame"], source.clusters, self.size, rng)
            target = columns.encode(sampled, self.size, clusters)
            sampled |= {name: codes + 1 for name, codes in clusters.items()}
            chosen = dict.fromkeys(changed, np.ones(self.size, bool))
        first, second = self._stages()
        replaced = dict(chosen)
        skip_codes = {
            step.column: source.skip_code(step.only_if, step.column)
            for step in sequence.steps
            if step.only_if is not None
        }
        predictors = AddedPredictors(source, rng, new_clusters=self.size is not None)
        drawer = StepDrawer(sequence, predictors, part, skip_codes, _LEAST_DONORS, shared)
        synthesis = _SynthesisPass(sequence, self.gap_model, drawer, donors, chosen, advance)
        synthesis.run(first, target)
        tables = [target.copy() for _ in range(self.n)] if second else [target]
        for table in tables:
            synthesis.run(second, table)
        warnings = tuple(protect_values(self.protection, sequence, tables, chosen, rng))
        others = {name: values[None] for name, values in sampled.items()}
        if self.protection.removes:
            others[PRESENT] = ~self._remove_uniques(source, tables, chosen, sampled)[None]
            warnings += () if others[PRESENT].all() else (REMOVAL_WARNING,)
        if self.size is not None:
            drawn = decoded_results(sequence, tables, arrays, {}, self.size)
            return JobResult(drawn | others, warnings=warnings)
        kept = {
            name: ~np.array([chosen[c] for c in columns.of(name)]).T.reshape(arrays[name].shape)
            for name in sequence.dtypes
        }
        warnings += tuple(self._too_close(source, tables[0], replaced, shared))
        warnings += tuple(negative_remainders(sequence, tables[0], chosen))
        return JobResult(
            decoded_results(sequence, tables, arrays, kept, part.own) | others, warnings=warnings
        )

    def _remove_uniques(
        self,
        real: WorkingData,
        tables: Sequence[WorkingData],
        chosen: dict[int, np.ndarray],
        sampled: Collection[str],
    ) -> np.ndarray:
        """Blank the draws of the replicated uniques, and say which units they are."""
        columns = self.sequence.columns
        released = columns.codings if self.size is None else {*sampled, *self.sequence.dtypes}
        names = self.protection.keys or [name for name in columns.codings if name in released]
        keys = [column for name in names for column in columns.of(name)]
        removed = replicated_uniques(keys, real, tables, chosen)
        for column in chosen:
            chosen[column] = chosen[column] | removed
            for table in tables:
                table.values[column, removed] = np.nan
        return removed

    def _too_close(
        self,
        real: WorkingData,
        drawn: WorkingData,
        chosen: Mapping[int, np.ndarray],
        shared: SharedWork,
    ) -> Iterator[str]:
        """A warning for each variable with too many draws near their own real values."""
        for step in self.sequence.steps:
            name = self.sequence.columns.coding(step.column).name
            if name in self.unchecked:
                continue
            rows = np.flatnonzero(chosen[step.column])
            rows = rows[:: max(len(rows) // _UNITS_CHECKED, 1)]
            check = shared.once(
                ("closeness", step.column), partial(ClosenessCheck, real.values[step.column, rows])
            )
            copies = isinstance(size_model(step.model), Bootstrap | Cart | Dirichlet | Pmm)
            if check.fails(drawn.values[step.column, rows], copies):
                yield (
                    f"Too many synthetic values of {name!r} lie at or near their own real value. "
                    "Either kept variables all but determine it, or its model follows single "
                    "units. Drop or synthesize its strongest predictors, or use a smoother method."
                )


@dataclass
class _SynthesisPass:
    sequence: ModelSequence
    gap_model: Model
    drawer: StepDrawer
    donors: Mapping[int, np.ndarray]
    chosen: Mapping[int, np.ndarray]
    advance: Callable[[], None]

    def run(self, steps: Sequence[DrawStep], target: WorkingData) -> None:
        """Draw the steps, and again in the records that are left no way to meet the rules."""
        self._draw(steps, target)
        changed = self.sequence.with_derived([step.column for step in steps])
        for cells in cells_to_redraw(self.sequence, target, {c: self.chosen[c] for c in changed}):
            for column, chosen in cells.items():
                target.values[column, chosen] = np.nan
            rows = np.any(list(cells.values()), axis=0)
            again = {column: chosen & rows for column, chosen in self.chosen.items()}
            replace(self, chosen=again, advance=lambda: None)._draw(steps, target)

    def _draw(self, steps: Sequence[DrawStep], target: WorkingData) -> None:
        blocks: dict[Hashable, tuple[DrawStep, list[int]]] = {}
        for step in steps:
            key = self.sequence.bootstrap_key(step, self.chosen[step.column])
            blocks.setdefault(key, (step, []))[1].append(step.column)
        for step, block in blocks.values():
            self._replace(step, block, target)
            for derived in self.sequence.derived_after(block):
                compute_derived(derived, target, np.flatnonzero(self.chosen[derived.column]))
            for _ in block:
                self.advance()

    def _replace(self, step: DrawStep, block: list[int], target: WorkingData) -> None:
        source, column = self.drawer.predictors.source, step.column
        donors = np.flatnonzero(self.donors[column] & source.holds(step.only_if, column))
        applies = target.holds(step.only_if, column)
        rows = np.flatnonzero(self.chosen[column] & applies)
        if step.only_if is not None:
            for each in block:
                target.values[each, self.chosen[column] & ~applies] = self.drawer.skip_codes[each]
        if not isinstance(step.model, Bootstrap):
            gaps, block = np.isnan(source.values[column]), []
            if gaps[donors].any():
                # Whose value is absent is synthesized as well.
                absent = self.drawer.absent(step, self.gap_model, target, donors, rows)
                rows, donors = rows[~absent[rows]], donors[~gaps[donors]]
        self.drawer.draw(step, block, target, donors, rows, self.chosen)
