"""One step for all its records: once for a cluster's variable, within the rules, and by group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mixarray.imputation.engine.added_predictors import AddedPredictors
from mixarray.imputation.engine.donor_groups import DonorGroup, PartRows
from mixarray.imputation.engine.group_draws import (
    ContradictionCheck,
    GroupDrawer,
    fit,
    groups_for,
)
from mixarray.imputation.engine.outcome_likelihood import (
    OutcomeLikelihood,
    as_proposal,
    find_outcomes,
)
from mixarray.imputation.engine.rule_keeping import DrawnCells, RowPattern, RuleKeeper
from mixarray.imputation.engine.shared_work import SharedWork
from mixarray.imputation.models import Model
from mixarray.imputation.planning.cluster_ids import first_records
from mixarray.imputation.planning.model_sequence import DrawStep, ModelSequence
from mixarray.imputation.planning.working_data import WorkingData

# How many values a model proposes for the outcomes to choose among. A chain also keeps its last.
_CHAIN_PROPOSALS, _PROPOSALS = 25, 100
_LEAST_SHARES = 20


@dataclass
class StepDrawer:
    """Draws the steps of one chain, or of one pass of synthesis."""

    sequence: ModelSequence
    predictors: AddedPredictors
    part: PartRows
    skip_codes: Mapping[int, float]
    least_donors: int = 1
    shared: SharedWork | None = None
    _groups: dict[tuple[int, bool, int], list[DonorGroup]] = field(default_factory=dict)

    def draw(
        self,
        step: DrawStep,
        block: Sequence[int],
        target: WorkingData,
        donors: np.ndarray,
        rows: np.ndarray,
        drawn: DrawnCells,
        check: ContradictionCheck | None = None,
        with_rules: bool = True,
    ) -> None:
        """Draw the step's column. If there is a `block` of columns, copy them from one donor."""
        columns = list(block or [step.column])
        records = _RecordsDrawn(step, columns, target, rows)
        if step.owner is not None:
            donors = first_records(self.predictors.source.clusters[step.owner], donors)
        if not len(records.rows):
            return
        keeper = None
        if with_rules and self.sequence.rules_around(columns):
            keeper = RuleKeeper(
                self.sequence, columns, target, records.rows, drawn, self.skip_codes
            )
        drawer = GroupDrawer(
            step, block, self.predictors.source, target, records.checked(check, keeper), self.shared
        )
        if keeper is None:
            is_fixed = step.only_if is None and not any(column in drawn for column in step.by)
            self._draw_rows(drawer, donors, records.rows[records.firsts], drawn, is_fixed)
        else:
            drawer.ranges = records.ranges(keeper)
            for pattern in keeper.patterns(records.settle(keeper), target is not drawer.source):
                self._draw_pattern(drawer, keeper, pattern, donors, drawn)
        records.spread(np.arange(len(records.rows)))

    def _draw_pattern(
        self,
        drawer: GroupDrawer,
        keeper: RuleKeeper,
        pattern: RowPattern,
        donors: np.ndarray,
        drawn: DrawnCells,
    ) -> None:
        step = drawer.step.without(self.sequence.with_derived(pattern.remainders))
        drawer, rows = replace(drawer, step=step), keeper.rows[pattern.places]
        if pattern.shared is not None and step.share_model is not None:
            wholes = (
                keeper.left_over(pattern, drawer.source),
                keeper.left_over(pattern, drawer.target),
            )
            values = drawer.source.values[step.column, donors]
            usable = donors[(wholes[0][donors] > 0) & (values <= wholes[0][donors] * (1 + 1e-6))]
            if len(usable) >= _LEAST_SHARES:
                shares = replace(drawer, step=replace(step, model=step.share_model), wholes=wholes)
                self._draw_rows(shares, usable, rows[wholes[1][rows] > 0], drawn)
                rows = rows[~(wholes[1][rows] > 0)]
        self._draw_rows(drawer, donors, rows, drawn)

    def _draw_rows(
        self,
        drawer: GroupDrawer,
        donors: np.ndarray,
        rows: np.ndarray,
        drawn: DrawnCells,
        is_fixed: bool = False,
    ) -> None:
        """`is_fixed` says that a chain has the same donors, rows and groups in every round."""
        if not len(rows):
            return
        step, source, target = drawer.step, drawer.source, drawer.target
        in_chain, likelihood = source is target, None
        if step.interaction is not None and drawer.wholes is None and len(donors):
            fitted = np.append(donors, rows) if in_chain else donors
            step, likelihood = self._compatible(step, target, fitted, drawn)
        if in_chain and likelihood is not None and step.shift is None:
            # Without the outcomes, the observed values are no fair sample, but the completed are.
            donors = np.union1d(donors, rows[~np.isnan(source.values[step.column, rows])])
            is_fixed = False
        key = (step.column, bool(drawer.block), len(step.terms.columns))
        if (groups := self._groups.get(key) if is_fixed else None) is None:
            groups = groups_for(step, source, donors, target, rows, self.part, self.least_donors)
            if is_fixed and in_chain:
                self._groups[key] = groups
        logs = [[np.log(np.where(each > 0, each, 1))] for each in drawer.wholes or ()] or ((), ())
        source, target = self.predictors.tables(step, target, donors, logs)
        drawer, rng = replace(drawer, step=step, source=source, target=target), self.predictors.rng
        for group in groups:
            if likelihood is not None:
                pools = [group.donors, *([] if group.prior is None else [group.prior])]
                fitted = np.unique(np.concatenate([*pools, group.rows] if in_chain else pools))
                drawer.likelihood = likelihood.fit(fitted, rng)
                drawer.proposals = _CHAIN_PROPOSALS if in_chain else _PROPOSALS
                drawer.step = replace(step, model=as_proposal(step.model, len(group.donors)))
            drawer.draw(group, rng)

    def _compatible(
        self, step: DrawStep, target: WorkingData, fitted: np.ndarray, drawn: DrawnCells
    ) -> tuple[DrawStep, OutcomeLikelihood | None]:
        """The step without the outcomes of its interactions as predictors, and their likelihood."""
        sequence, source, interaction = self.sequence, self.predictors.source, step.interaction
        assert interaction is not None
        if not (outcomes := find_outcomes(sequence, interaction, source, fitted)):
            return step, None
        tables = []
        for place, column in enumerate(outcomes):
            gone = sequence.with_derived(outcomes[: place + 1])
            own = replace(
                step.without(gone),
                column=column,
                linear_terms=interaction.linear_terms.without(gone, False),
                clusters=tuple(replace(c, intercepts=1) for c in step.without(gone).clusters),
                block=None,
            )
            seen = fitted[np.isfinite(source.values[column, fitted])]
            tables.append(self.predictors.tables(own, target, seen))
        derived = [
            (d, drawn[d.column]) for d in sequence.derived_after([step.column]) if d.column in drawn
        ]
        likelihood = OutcomeLikelihood(sequence, interaction, outcomes, tables, derived)
        return step.without(sequence.with_derived(outcomes)), likelihood

    def absent(
        self,
        step: DrawStep,
        model: Model,
        target: WorkingData,
        donors: np.ndarray,
        rows: np.ndarray,
    ) -> np.ndarray:
        """For each record, whether its synthetic value is absent, as some of the donors' are."""
        source, rng = self.predictors.source, self.predictors.rng
        gaps, absent = np.isnan(source.values[step.column]), np.zeros(len(target), bool)
        own = tuple(each for each in step.clusters if each.name == step.owner)
        terms = step.linear_terms if step.owner is None else step.terms
        step = replace(step, model=model, terms=terms, clusters=own, block=None)
        if step.owner is not None:
            codes = source.clusters[step.owner]
            gaps = (np.bincount(codes[donors], ~gaps[donors], codes.max() + 1) == 0)[codes]
            donors = first_records(codes, donors)
            rows = first_records(target.clusters[step.owner], rows)
        if gaps[donors].any():
            groups = groups_for(step, source, donors, target, rows, self.part)
            source, target = self.predictors.tables(step, target, donors)
            for group in groups:
                sampler = fit(step, gaps, source, group, rng, self.shared)
                absent[group.rows] = sampler.draw(target.x(terms, group.rows), rng)
        if step.owner is None:
            return absent
        return (np.bincount(target.clusters[step.owner], absent) > 0)[target.clusters[step.owner]]


class _RecordsDrawn:
    """The records that need a value. Of a cluster's variable, only the first in each is drawn."""

    def __init__(
        self, step: DrawStep, columns: list[int], table: WorkingData, rows: np.ndarray
    ) -> None:
        self.columns, self.table, self.rows = columns, table, rows
        self.firsts: np.ndarray | slice = slice(None)
        self.is_by_cluster, self.leaders = step.owner is not None, rows
        """For each of the rows, the record that is drawn for it."""
        if step.owner is None:
            return
        codes = table.clusters[step.owner]
        has_value = ~np.isnan(table.values[step.column]) & table.holds(step.only_if, step.column)
        has_value[rows] = False
        leaders = np.full(codes.max() + 1, -1)
        leaders[codes[rows[::-1]]] = rows[::-1]
        # A value that some record of the cluster has already is that of them all.
        leaders[codes[has_value]] = np.flatnonzero(has_value)
        self.leaders = leaders[codes[rows]]
        self.spread(np.arange(len(rows)))
        wanting = ~has_value[self.leaders]
        self.rows, self.leaders = rows[wanting], self.leaders[wanting]
        self.firsts = np.flatnonzero(self.rows == self.leaders)

    def spread(self, places: np.ndarray) -> None:
        if self.is_by_cluster:
            for column in self.columns:
                values = self.table.values[column]
                values[self.rows[places]] = values[self.leaders[places]]

    def checked(
        self, check: ContradictionCheck | None, keeper: RuleKeeper | None
    ) -> ContradictionCheck | None:
        """Both checks as one, in which a drawn record answers for all of its cluster."""
        if keeper is None and (check is None or not self.is_by_cluster):
            return check

        def contradicted(rows: np.ndarray) -> np.ndarray:
            if self.is_by_cluster:
                places = np.flatnonzero(np.isin(self.leaders, rows))
            else:
                places = np.searchsorted(self.rows, rows)
            self.spread(places)
            wrong = np.zeros(len(places), bool) if keeper is None else keeper.breaks(places)
            if check is not None:
                wrong |= np.isin(self.rows[places], check(self.rows[places]))
            return np.unique(self.leaders[places[wrong]])

        return contradicted

    def ranges(self, keeper: RuleKeeper) -> np.ndarray:
        """The lowest and highest value of each of the table's records that is drawn."""
        ranges = np.repeat([[-np.inf], [np.inf]], len(self.table), axis=1)
        np.maximum.at(ranges[0], self.leaders, keeper.lower)
        np.minimum.at(ranges[1], self.leaders, keeper.upper)
        return ranges

    def settle(self, keeper: RuleKeeper) -> np.ndarray:
        """Write the values that the rules determine, and give the places of those left to draw."""
        is_settled = ~np.isnan(keeper.settled)
        self.table.values[keeper.column, self.leaders[is_settled]] = keeper.settled[is_settled]
        places = np.arange(len(self.rows))[self.firsts]
        return places[~np.isin(self.rows[places], self.leaders[is_settled])]
