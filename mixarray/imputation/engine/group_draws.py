"""Fit a step's model in each group of one table, and draw into another or the same."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixarray.core.errors import MixarrayError
from mixarray.core.operations import is_true
from mixarray.imputation.engine.donor_groups import DonorGroup, PartRows, find_groups
from mixarray.imputation.engine.shared_work import SharedWork
from mixarray.imputation.engine.shifted_draws import (
    Proposer,
    shift_amounts,
    shifted_odds,
    shifted_values,
)
from mixarray.imputation.engine.weighted_totals import tilt_for
from mixarray.imputation.planning.model_sequence import DerivedColumn, DrawStep
from mixarray.imputation.planning.working_data import WorkingData

_REDRAWS = 20
_DONORS_TRIED, _VALUES_TRIED = 30, 300
_LEAST_NEAR, _SHARE_NEAR = 5, 0.02
_MOST_IN_BATCH = 10_000
_CHOICES, _LEAST_FOR_TOTAL = 8, 50

# Gives those of the rows whose new values contradict the rest of their record.
ContradictionCheck = Callable[[np.ndarray], np.ndarray]


def groups_for(
    step: DrawStep,
    source: WorkingData,
    donors: np.ndarray,
    target: WorkingData,
    rows: np.ndarray,
    part: PartRows,
    least: int = 1,
) -> list[DonorGroup]:
    if not len(rows):
        return []
    if not len(donors):
        condition = f" where {step.only_if.text}" if step.only_if else ""
        raise MixarrayError(
            f"{source.columns.title(step.column)} has no observed value{condition}, so nothing "
            "can be learned about it. Drop it, or name it in `ignore`."
        )
    theirs, ours = ([table.values[column] for column in step.by] for table in (source, target))
    if step.weight is not None and step.classes > 1:
        shares = np.arange(1, step.classes) / step.classes
        cuts = np.quantile(source.values[step.weight, donors], shares, method="lower")
        for grouping, table in ((theirs, source), (ours, target)):
            grouping.append(np.searchsorted(cuts, table.values[step.weight]) * 1.0)
    width = len(step.terms.columns) + len(step.added_predictors(source.columns))
    return find_groups(
        theirs,
        donors,
        ours,
        rows,
        least=max(step.model.least_units(width), least),
        with_prior=step.model.takes_prior,
        part=part,
    )


def fit(
    step: DrawStep,
    y: np.ndarray,
    source: WorkingData,
    group: DonorGroup,
    rng: np.random.Generator,
    shared: SharedWork | None,
) -> Any:
    """The sampler of the step's model in one group. It may take limits that `Sampler` lacks."""
    model, terms, own = step.model, step.terms, y[group.donors]
    if group.prior is not None:
        # Small groups can be so many that their fits would fill the memory, so none is kept.
        prior = {"prior": (y[group.prior], source.x(terms, group.prior))}
        return model.fit(own, source.x(terms, group.donors), rng, **prior)
    if shared is None or not step.shares_fit:
        return model.fit(own, source.x(terms, group.donors), rng)
    return shared.fitted(
        f"{step.column} {model!r}",
        [own, group.donors, terms.columns, terms.forms, terms.constants],
        lambda stream: model.fit(own, source.x(terms, group.donors), stream),
    )


@dataclass
class GroupDrawer:
    """Draws a step's column in a group. If there is a `block` of columns, one donor gives all."""

    step: DrawStep
    block: Sequence[int]
    source: WorkingData
    target: WorkingData
    check: ContradictionCheck | None = None
    shared: SharedWork | None = None
    ranges: np.ndarray | None = None
    """The lowest and the highest value that the rules allow each of the target's records."""
    wholes: tuple[np.ndarray, np.ndarray] | None = None
    """If the model is of a share: what it is a share of, in the source and in the target."""
    likelihood: Callable[[np.ndarray], np.ndarray] | None = None
    """The log-likelihood by which each record chooses among so many `proposals`."""
    proposals: int = 1

    def draw(self, group: DonorGroup, rng: np.random.Generator) -> None:
        try:
            sampler = self._fit(group, rng)
            # A chain's last value stays among the proposals, which makes the step exact.
            keeps = self.source.values is self.target.values and self.step.shift is None
            if self.step.total is not None and group.prior is None:
                self._draw_to_total(sampler, group, rng)
            else:
                self._draw_rows(sampler, group.rows, rng, keeps)
            if self.check is not None:
                self._redraw(sampler, group, self.check, rng)
        except MixarrayError as error:
            title = self.source.columns.title(self.step.column)
            raise MixarrayError(f"Cannot draw {title}. {error}") from None

    def _fit(self, group: DonorGroup, rng: np.random.Generator) -> Any:
        step, y = self.step, self.source.values[self.step.column]
        if self.block:
            return step.model.fit(group.donors * 1.0, np.empty((len(group.donors), 0)), rng)
        if self.wholes is not None:
            y = y / np.where(self.wholes[0] > 0, self.wholes[0], np.nan)
            y[y > 1 - 1e-6] = 1
        return fit(step, y, self.source, group, rng, self.shared if self.wholes is None else None)

    def _proposer(
        self, sampler: Any, table: WorkingData, rows: np.ndarray, rng: np.random.Generator
    ) -> Proposer:
        step, x = self.step, table.x(self.step.terms, rows)
        limits = _limits(step, table, rows)

        def propose(places: np.ndarray | slice) -> np.ndarray:
            own = x[places]
            drawn = sampler.draw(own, rng, **{k: v[places] for k, v in limits.items()})
            if self.wholes is None:
                return _checked(drawn, step, table, len(own))
            values = drawn * self.wholes[table is self.target][rows[places]]
            return np.where(_is_whole(step, table) & (drawn < 1), np.rint(values), values)

        return propose

    def _draw_rows(
        self, sampler: Any, rows: np.ndarray, rng: np.random.Generator, keeps: bool = False
    ) -> None:
        step, target = self.step, self.target
        if self.block:
            donors = sampler.draw(np.empty((len(rows), 0)), rng).astype(np.intp)
            for column in self.block:
                target.values[column, rows] = self.source.values[column, donors]
            return
        new, propose = target.values[step.column], self._proposer(sampler, target, rows, rng)
        is_binary = target.columns.coding(step.column).levels is not None
        if step.shift is not None and is_binary:
            propose = shifted_odds(propose, shift_amounts(step, target, rows), rng)
        new[rows] = self._chosen(propose, rows, self.proposals, rng, keeps)[0]
        if step.shift is not None and not is_binary:
            limits = _limits(step, target, rows)
            new[rows] = shifted_values(step, target, rows, limits, _is_whole(step, target), rng)

    def _chosen(
        self,
        propose: Proposer,
        rows: np.ndarray,
        count: int,
        rng: np.random.Generator,
        keeps: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The proposal that the likelihood chooses, and the log of their summed likelihoods."""
        if self.likelihood is None:
            return propose(slice(None)), np.zeros(len(rows))
        new = self.target.values[self.step.column]
        chosen, total = new[rows], np.full(len(rows), -np.inf)
        for number, proposed in enumerate(_several(propose, len(rows), count)):
            is_new = np.isnan(chosen) | (number > 0 or not keeps)
            new[rows] = values = np.where(is_new, proposed, chosen)
            total = np.logaddexp(total, scores := self.likelihood(rows))
            chosen = np.where(rng.random(len(rows)) <= np.exp(scores - total), values, chosen)
        return chosen, total

    def _draw_to_total(self, sampler: Any, group: DonorGroup, rng: np.random.Generator) -> None:
        step, rows, donors = self.step, group.rows, group.donors
        assert step.weight is not None
        if len(donors) < _LEAST_FOR_TOTAL:
            self._draw_rows(sampler, rows, rng)
            return
        propose, count = self._proposer(sampler, self.target, rows, rng), self.proposals // _CHOICES
        if self.likelihood is None:
            values = np.array(list(_several(propose, len(rows), _CHOICES)))
            scores = np.zeros(values.shape)
        else:
            drawn = [self._chosen(propose, rows, count, rng) for _ in range(_CHOICES)]
            values, scores = np.array(drawn).transpose(1, 0, 2)
        if self.ranges is not None:
            scores -= 1e6 * ((values < self.ranges[0, rows]) | (values > self.ranges[1, rows]))
        ours = self.target.values[step.weight, rows]
        theirs = self.source.values[step.weight, donors]
        real = theirs * self.source.values[step.column, donors]
        if step.total == "real" and 0.7 < len(rows) / len(donors) < 1.4 and theirs.any():
            goal = real.sum() * ours.sum() / theirs.sum()
            tilt = tilt_for(ours * values, scores, np.ones(len(rows)), goal)
        else:
            # The rows are other units than the donors, so the model is tried on the donors.
            propose = self._proposer(sampler, self.source, donors, rng)
            tried = theirs * np.array(list(_several(propose, len(donors), _CHOICES)))
            is_drawn = step.total == "drawn" and getattr(step.model, "parameter_draws", True)
            shares = rng.exponential(size=len(real)) if is_drawn else np.ones(len(real))
            tilt = tilt_for(tried, 0 * tried, shares, np.dot(shares, real))
        choices = np.argmax(scores + tilt * ours * values + rng.gumbel(size=values.shape), axis=0)
        self.target.values[step.column, rows] = values[choices, np.arange(len(rows))]

    def _redraw(
        self, sampler: Any, group: DonorGroup, check: ContradictionCheck, rng: np.random.Generator
    ) -> None:
        rows = group.rows
        for _ in range(_REDRAWS):
            if not len(rows := check(rows)):
                return
            self._draw_rows(sampler, rows, rng)
        # The model all but rules out what the record demands, so any value that fits will do.
        column = self.step.column
        y, new = self.source.values[column], self.target.values[column]
        last, seen = new.copy(), np.sort(y[group.donors])
        if self.ranges is not None and not self.source.columns.coding(column).summary.codes:
            rows = check(rows)
            new[rows] = self._inside(self.ranges[:, rows], new[rows], seen, rng)
        values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
        commonest = np.lexsort([rng.random(len(values)), -counts])[:_VALUES_TRIED]
        for value in [*[None] * _DONORS_TRIED, *values[commonest], values[0], values[-1]]:
            if not len(rows := check(rows)):
                return
            new[rows] = rng.choice(seen, len(rows)) if value is None else value
        rows = check(rows)
        new[rows] = last[rows]

    def _inside(
        self, ranges: np.ndarray, drawn: np.ndarray, seen: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Values between the bound that the draws have passed and the nearest donors within it."""
        (lower, upper), near = ranges, max(_LEAST_NEAR, int(_SHARE_NEAR * len(seen)))
        ends = seen[min(near, len(seen) - 1)] - seen[0] + seen[-1] - seen[-min(near, len(seen))]
        spread = min(ends / 2, seen.std()) or 1.0
        above = seen.take(np.searchsorted(seen, lower) + near, mode="clip")
        below = seen.take(np.searchsorted(seen, upper) - near, mode="clip")
        is_low = drawn < lower
        start = np.where(is_low, lower, np.where(drawn > upper, upper, drawn))
        stop = np.where(
            is_low,
            np.where(above > lower, above, lower + spread),
            np.where(below < upper, below, upper - spread),
        )
        stop = np.where(start == drawn, drawn, np.clip(stop, lower, upper))
        values = start + rng.random(len(drawn)) * (stop - start)
        return np.rint(values) if _is_whole(self.step, self.target) else values


def _several(propose: Proposer, size: int, count: int) -> Iterator[np.ndarray]:
    """So many proposals for all `size` rows. A few rows get them in one call, which is faster."""
    batch = max(_MOST_IN_BATCH // size, 1)
    for start in range(0, count, batch):
        places = np.tile(np.arange(size), min(batch, count - start))
        yield from propose(places).reshape(-1, size)


def _is_whole(step: DrawStep, table: WorkingData) -> bool:
    coding = table.columns.coding(step.column)
    is_rounded = coding.summary.integer and getattr(step.model, "integer", None) is not False
    return coding.dtype.kind in "iub" or is_rounded


def _limits(step: DrawStep, target: WorkingData, rows: np.ndarray) -> dict[str, np.ndarray]:
    limits, coding = {}, target.columns.coding(step.column)
    for name, expression in step.limits.items():
        if name != "allowed":
            bound = target.evaluate(expression, step.column, rows)
            limits[name] = coding.encode(bound)
            continue
        verdicts = [
            target.evaluate(expression, step.column, rows, level)
            for level in range(coding.variable.levels)
        ]
        # A condition that cannot be decided rules nothing out.
        limits[name] = np.column_stack([is_true(each) | (each != each) for each in verdicts])
    return limits


def _checked(drawn: np.ndarray, step: DrawStep, target: WorkingData, count: int) -> np.ndarray:
    coding = target.columns.coding(step.column)
    drawn = np.asarray(drawn)
    if drawn.shape != (count,) or drawn.dtype.kind not in "biuf" or not np.isfinite(drawn).all():
        raise MixarrayError(
            f"The model {step.model.name!r} must draw {count:,} finite numbers, one for each row "
            f"of x, and gave {drawn.dtype} of shape {drawn.shape}, or values that are not finite."
        )
    if coding.levels is not None:
        if drawn.min() < 0 or drawn.max() >= len(coding.levels) or np.any(drawn % 1):
            raise MixarrayError(
                f"The model {step.model.name!r} must draw the codes 0 to {len(coding.levels) - 1}."
            )
    elif _is_whole(step, target):
        return np.rint(drawn)
    return drawn


def compute_derived(derived: DerivedColumn, table: WorkingData, rows: np.ndarray) -> None:
    values = table.evaluate(derived.expression, derived.column, rows)
    table.values[derived.column, rows] = table.columns.coding(derived.column).encode(values)
