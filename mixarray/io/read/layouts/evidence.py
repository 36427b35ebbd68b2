"""What is an implicate, decided from the evidence in one place for every layout.

Several sources may be implicates, pieces of one table, or groups of units that each have their
implicates. Among implicates, one may be the original data.
"""

import fnmatch
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mixarray.core.dims import IMPLICATE, NEST, YEAR
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.io.read.formats import file_names
from mixarray.io.read.layouts.column_roles import LayoutArguments
from mixarray.io.read.layouts.summaries import (
    DataSummary,
    FilledGaps,
    agreeing_columns,
    period_column,
    same_units,
    shared_ids,
    unnamed_ids,
)

# With fewer rows, a lack of agreement says nothing.
_ENOUGH_ROWS = 10
_SETTLE = (
    "If they are pieces of one table, say pieces=True (--pieces); if they are implicates, say "
    "pieces=False (--no-pieces)."
)


@dataclass(frozen=True)
class SourceFacts:
    """What is known of the sources before their values are compared."""

    names: Sequence[str]
    labels: Sequence[Mapping[str, int]]
    """From their places in a list, or, if `stated`, from a pattern of file names."""
    stated: bool
    keys: Sequence[Mapping[str, frozenset[object]]]
    """The implicates, nests and years that each holds itself."""
    summary: Callable[[int], DataSummary]


@dataclass
class Conclusion:
    """Works out what the sources are. `told` then says so, and warns of any doubt."""

    asked: LayoutArguments
    labels: dict[int, dict[str, int]] = field(default_factory=dict)
    """For each source that is used, its labels along the dims that it does not hold itself."""
    original: object = None
    """The label of the implicate to leave out, where a source holds several."""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    is_weak: bool = False
    """Whether columns that were not read could change it."""

    def told(self) -> list[str]:
        for doubt in self.doubts:
            warn(doubt)
        return self.notes

    def place(self, sources: SourceFacts) -> None:
        """Decide the labels of each source."""
        numbers, first = list(range(len(sources.names))), sources.labels[0]
        holds_implicates = IMPLICATE in sources.keys[0]
        if len(numbers) == 1 or sources.stated or NEST in first:
            self.labels = {number: dict(sources.labels[number]) for number in numbers}
            if len(numbers) > 1 and IMPLICATE in first and not holds_implicates:
                self._place_in_nests(sources)
            return
        if self.asked.pieces or holds_implicates or _differ_in(YEAR, sources.keys, wholly=True):
            if holds_implicates and not self.asked.pieces:
                self._check_pieces(sources)
            groups = [[number] for number in numbers]
        else:
            named = self._named_original(sources.names)
            numbers = [number for number in numbers if number not in named]
            self.notes += [_left_out(sources.names[number]) for number in named]
            groups = [numbers] if self.asked.pieces is False else self._groups(sources, numbers)
            groups = [self._without_original(sources, group) for group in groups]
        if len({len(group) for group in groups}) > 1:
            raise _uneven(sources, groups)
        if len(groups) > 1 and len(groups[0]) == 1:
            self.labels = {number: {} for (number,) in groups}
            self.notes.append(f"put together from {len(groups):,} pieces")
            return
        self.labels = {n: {IMPLICATE: k} for group in groups for k, n in enumerate(group, 1)}
        if len(groups) > 1:
            self.notes.append(f"each put together from {len(groups):,} groups of units")

    def _place_in_nests(self, sources: SourceFacts) -> None:
        nests: dict[tuple[int, ...], list[int]] = {}
        for number, labels in enumerate(sources.labels):
            nests.setdefault((labels.get(NEST, 0), labels.get(YEAR, 0)), []).append(number)
        for nest in nests.values():
            named = self._named_original([sources.names[number] for number in nest])
            self.notes += [_left_out(sources.names[nest[place]]) for place in named]
            kept = self._without_original(
                sources, [n for k, n in enumerate(nest) if k not in named]
            )
            for number in set(nest) - set(kept):
                del self.labels[number]
            for rank, number in enumerate(() if sources.stated else kept, 1):
                self.labels[number][IMPLICATE] = rank

    def _check_pieces(self, sources: SourceFacts) -> None:
        """Sources that hold implicates are pieces, unless they could as well be nests."""
        names = sources.names
        if (
            any(_differ_in(dim, sources.keys) for dim in sources.keys[0])
            or self.asked.unit
            or file_names.named_as_pieces(names)
            or file_names.are_partitioned(names)
        ):
            return
        first = sources.summary(0)
        if any(shared_ids(first, sources.summary(n)) != 0 for n in range(1, len(names))):
            raise MixarrayError(
                f"Each of {listing(names, 3)} has implicates of its own, the same in all. "
                "If they hold different units,"
                " say pieces=True (--pieces) or name the id with unit=. If they are nests, "
                "put {nest} in the file name, as in 'nest{nest}.csv'."
            )

    def _groups(self, sources: SourceFacts, numbers: list[int]) -> list[list[int]]:
        """The sources in groups that have the same units. A piece is a group of one."""
        names, summary = [sources.names[number] for number in numbers], sources.summary
        rule, alone = self.asked.rule, [[number] for number in numbers]
        by_program, hive = file_names.named_as_pieces(names), file_names.are_partitioned(names)
        if len(numbers) < 2 or (hive and by_program) or (rule and rule.complete):
            return alone
        first, *others = numbers
        if by_program or hive:
            if any(summary(number).rows != summary(first).rows for number in others):
                return alone
            same = all(same_units(summary(first), summary(n), strictly=True) for n in others)
            self.is_weak |= not same
            return [numbers] if same and not period_column([*map(summary, numbers)]) else alone
        by_year = YEAR in sources.keys[0]
        marker = None if by_year else period_column([*map(summary, numbers)])
        if not by_year and file_names.named_as_periods(names):
            marker = "their names"
        groups = _grouped(numbers, lambda a, b: same_units(summary(a), summary(b)))
        if len(groups) == len(numbers) and summary(first).has_ids:
            # Each implicate may have ids of its own, as in the Survey of Consumer Finances.
            groups = _grouped(numbers, lambda a, b: agreeing_columns(summary(a), summary(b)) > 0)
        leaders = [summary(group[0]) for group in groups]
        apart = not any(shared_ids(leaders[0], other) for other in leaders[1:])
        if (
            apart
            and len(groups) > 1
            and min(map(len, groups)) > 1
            and not (rule and rule.two_stage)
        ):
            return groups
        if file_names.named_in_series(names):
            raise MixarrayError(
                f"{listing(names, 4)} are named as several series, so they may be nests, years or "
                "groups. Say what the numbers are with a pattern such as 'syn_{nest}_{implicate}"
                ".csv' or 'emp{year}_{implicate}.csv', or name the ids of the groups' units with "
                "unit=. If each is one implicate, say pieces=False (--no-pieces)."
            )
        if marker:
            raise MixarrayError(
                f"Going by {marker}, {listing(names, 4)} are periods or groups and not implicates. "
                f"Read a panel with unit= and year=, or with a pattern such as 'emp{{year}}.csv'. "
                f"{_SETTLE}"
            )
        if len(groups) > 1:
            self._check_unmatched(sources, names, groups, apart)
        return [numbers]

    def _check_unmatched(
        self, sources: SourceFacts, names: list[str], groups: list[list[int]], apart: bool
    ) -> None:
        """Sources whose units do not line up are implicates only if they are synthetic."""
        rule, (first, second) = self.asked.rule, (sources.summary(g[0]) for g in groups[:2])
        if (rule and rule.fully_synthetic) or file_names.named_as_implicates(names):
            return
        other_ids = apart and (first.has_ids or bool(unnamed_ids(first, second)[1]))
        if not other_ids and min(first.rows, second.rows) < _ENOUGH_ROWS:
            return
        synthetic = rule is not None and bool(rule.synthetic_dims)
        if apart and not synthetic and len(groups) < len(names):
            raise _uneven(sources, groups)
        reason = "they have different ids" if other_ids else "no column agrees between them"
        problem = f"The units of {listing(names, 3)} do not line up: {reason}"
        if not synthetic and (other_ids or (rule and first.rows != second.rows)):
            raise MixarrayError(f"{problem}. {_SETTLE}")
        if other_ids or first.rows != second.rows or (not synthetic and len(first.columns) > 1):
            self.doubts.append(f"{problem}. They were read as implicates. {_SETTLE}")
        self.is_weak = True

    def _named_original(self, names: Sequence[str]) -> list[int]:
        """The places of the sources that `leave_out` names."""
        if self.asked.leave_out in (None, "none"):
            return []
        given, numbers = str(self.asked.leave_out), file_names.numbers_in(names)
        bases = [file_names.base_name(name) for name in names]
        places = [
            place
            for place, (name, base) in enumerate(zip(names, bases, strict=True))
            if given in (name, base, os.path.splitext(base)[0])
            or fnmatch.fnmatch(base, given)
            or (numbers and given == str(numbers[place]))
        ]
        if not 0 < len(places) < len(names):
            raise MixarrayError(
                f"leave_out={given!r} must name some, but not all, of {listing(bases)}."
            )
        return places

    def _without_original(self, sources: SourceFacts, group: list[int]) -> list[int]:
        if len(group) < 2 or self.asked.leave_out is not None:
            return group
        names = [sources.names[number] for number in group]
        numbers = file_names.numbers_in(names)
        if sources.stated:
            numbers = [sources.labels[number][IMPLICATE] for number in group]
        suspect = numbers.index(0) if 0 in numbers else file_names.unnumbered(names)
        found = self._original_among(names, [*map(sources.summary, group)], suspect)
        if found is None and suspect is not None and 0 not in numbers:
            base = file_names.base_name(names[suspect])
            if self.asked.pieces is None:
                raise _maybe_original(f"{base} is not numbered as the others are", base)
        if found is None:
            return group
        self.notes.append(f"the original data ({file_names.base_name(names[found])}) left out")
        return [number for number in group if number != group[found]]

    def find_original(
        self,
        summaries: Mapping[object, DataSummary],
        zero: object,
        place: str,
        convention: Literal["always", "usually"] | None = None,
    ) -> None:
        """Decide which of the implicates in one source, if any, is the original data.

        `zero` is the label 0, if there is one, and `convention` says how surely it marks the
        original in the program that wrote the file.
        """
        labels = list(summaries)
        suspect = labels.index(zero) if zero is not None else None
        names = [f"Implicate {label} of {place}" for label in labels]
        found = self._original_among(names, list(summaries.values()), suspect, labels, convention)
        if found is not None:
            self.leave_out(labels[found])
            if found != suspect:
                self.doubts.append(
                    f"{names[found]} was left out as the original data, since the others fill its "
                    f"gaps. Confirm it with leave_out={labels[found]!r}, or keep it with "
                    "leave_out='none'."
                )
        elif zero is not None:
            self.notes.append("numbered from 0")

    def leave_out(self, label: object) -> None:
        self.original = label
        self.notes.append(f"the original data ({label}) left out")

    def _original_among(
        self,
        names: Sequence[str],
        summaries: Sequence[DataSummary],
        suspect: int | None,
        labels: Sequence[object] = (),
        convention: Literal["always", "usually"] | None = None,
    ) -> int | None:
        """The original has gaps that the others fill, and they differ only in those gaps."""
        emptiest = int(np.argmax([each.gaps.sum() / each.rows for each in summaries]))
        for place in dict.fromkeys([emptiest] if suspect is None else [suspect, emptiest]):
            gaps = FilledGaps(summaries[place], [*summaries[:place], *summaries[place + 1 :]])
            is_suspect = place == suspect
            if gaps.explain_all or (is_suspect and (gaps.many or gaps.then_redrawn)):
                return place
            if is_suspect and gaps.some and convention == "always":
                return place
            if gaps.many or (is_suspect and gaps.some):
                raise _maybe_original(
                    f"{names[place]} has gaps that the others fill, but they differ elsewhere too",
                    labels[place] if labels else file_names.base_name(names[place]),
                )
        self.is_weak |= suspect is not None or not gaps.others_differ
        if suspect is None:
            return None
        gaps = FilledGaps(summaries[suspect], [*summaries[:suspect], *summaries[suspect + 1 :]])
        if convention and not gaps.any_differ:
            return suspect
        if convention == "always" and gaps.any_redrawn:
            self.doubts.append(
                f"{names[suspect]} was left out as the original data, though it has no gaps that "
                "the others fill. If it is an implicate, say leave_out='none' (--leave-out none)."
            )
            return suspect
        rule = self.asked.rule
        synthetic = bool(rule.synthetic_dims) if rule else gaps.any_redrawn or not gaps.any_differ
        if (convention or synthetic) and (labels or file_names.unnumbered(names) is None):
            renumber = ", or number them from 1, as in implicate='imp + 1'" if labels else ""
            self.doubts.append(
                f"{names[suspect]} was read as an implicate, since the others do not fill its "
                "gaps. If it is the original data, say leave_out=0 (--leave-out 0). If not, say "
                f"leave_out='none'{renumber}."
            )
        return None


def named_label(given: object, labels: Sequence[object], place: str) -> object:
    """The implicate that `leave_out` names, or None for "none"."""
    found = [each for each in labels if str(given) == str(each).removesuffix(".0")]
    if given != "none" and (not found or len(labels) < 2):
        raise MixarrayError(
            f"leave_out={given!r} must be one of several implicates, and {place} has "
            f"{listing(labels) or 'none'}."
        )
    return found[0] if found else None


def _left_out(name: str) -> str:
    """The note is saved with the data, so it names no folder."""
    return f"{file_names.base_name(name)} left out"


def _grouped(numbers: list[int], belong: Callable[[int, int], bool]) -> list[list[int]]:
    groups: list[list[int]] = []
    for number in numbers:
        if group := next((each for each in groups if belong(each[0], number)), None):
            group.append(number)
        else:
            groups.append([number])
    return groups


def _differ_in(
    dim: str, keys: Sequence[Mapping[str, frozenset[object]]], wholly: bool = False
) -> bool:
    each = [some[dim] for some in keys if dim in some]
    if wholly:
        return bool(each) and sum(map(len, each)) == len(frozenset().union(*each))
    return len(set(each)) > 1


def _uneven(sources: SourceFacts, groups: list[list[int]]) -> MixarrayError:
    shown = "; ".join(listing([sources.names[n] for n in group], 4) for group in groups[:3])
    return MixarrayError(
        f"The sources fall into groups with different units, but the groups have "
        f"{listing(map(len, groups))} implicates: {shown}. Add the ones that are lacking. {_SETTLE}"
    )


def _maybe_original(reason: str, label: object) -> MixarrayError:
    return MixarrayError(
        f"{reason}. If it is the original data, say leave_out={label!r} (--leave-out {label}). "
        "If it is an implicate, say leave_out='none' (--leave-out none)."
    )
