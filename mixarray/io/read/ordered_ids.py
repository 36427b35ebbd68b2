"""The ids of rows that need no sorting, after a check that every version has the very same."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mixarray.core.expressions import Expression
from mixarray.execution.threads import thread_map
from mixarray.io.read.formats.file_columns import FileColumn, FileTable, from_array, from_arrow
from mixarray.io.read.formats.table_source import RowSpan
from mixarray.io.read.layouts.column_roles import ColumnRoles
from mixarray.io.read.layouts.long import evaluated
from mixarray.io.read.layouts.placement import Axis, axis_of, crossed
from mixarray.io.read.row_index import (
    NotInOrder,
    Stretch,
    Version,
    by_span,
    gathered,
    have_same_bytes,
    repeats,
    shared_text,
    span_values,
    unit_count,
)

# With fewer rows, decoding the ids takes less time than loading the kernel that compares them.
_LEAST_ROWS_COMPARED_PACKED = 2_000_000
UnitLabels: TypeAlias = np.ndarray | pd.RangeIndex


class OrderedIds:
    """The labels of the units are None where the rows are matched by their order.

    Both public methods raise NotInOrder if the versions differ in their ids.
    """

    def __init__(
        self, roles: ColumnRoles, spellings: list[dict[str, str]], versions: Sequence[Version]
    ) -> None:
        self.roles, self.spellings, self.versions = roles, spellings, versions
        self.count = unit_count(versions)

    def in_file_order(self) -> UnitLabels | None:
        if (counted := self._counted(is_wanted=False)) is not None:
            return counted[0]
        unit = self._axis(self._all())
        return None if unit is None else unit.labels[unit.codes]

    def in_id_order(self) -> tuple[FileTable, UnitLabels | None, np.ndarray | None]:
        """The ids as in the file, the sorted labels, and the order of the rows if it is another."""
        if (counted := self._counted(is_wanted=True)) is not None:
            return counted[1], counted[0], None
        ids = self._all()
        unit = self._axis(ids)
        return (ids, None, None) if unit is None else (ids, unit.labels, unit.order())

    def _axis(self, ids: FileTable) -> Axis | None:
        """None without ids, or if those that were guessed have gaps or repeat."""
        if ids and not any(key.has_gaps for key in ids.values()):
            unit = crossed([axis_of(key) for key in ids.values()])
            if len(unit.labels) == self.count:
                return unit
        if ids and not self.roles.ids_are_a_guess:
            raise NotInOrder
        return None

    def _read(
        self, expression: Expression, stretch: Stretch, rows: range | None = None
    ) -> FileColumn:
        own = self.spellings[stretch.member]
        table = {name: stretch.span.column(own[name], rows) for name in expression.names}
        return evaluated(expression, table)

    def _first(self) -> FileColumn:
        first = self.versions[0][0]
        return self._read(self.roles.ids[0], first, range(first.rows[0], first.rows[0] + 1))

    def _holds(self, expression: Expression, stretch: Stretch, ids: np.ndarray) -> bool:
        """Whether the stretch's span is known to have these ids, without decoding them."""
        is_long = self.count * len(self.versions) >= _LEAST_ROWS_COMPARED_PACKED
        if not (is_long and expression.bare_name):
            return False
        return stretch.span.holds(self.spellings[stretch.member][expression.bare_name], ids)

    def _all(self) -> FileTable:
        return {each.text: self._shared(each) for each in self.roles.ids}

    def _shared(self, expression: Expression) -> FileColumn:
        name, spellings = expression.bare_name, self.spellings
        same_bytes = partial(have_same_bytes, spellings, expression.names)
        attrs: dict[str, Any] = {}

        def values(stretch: Stretch) -> Iterator[np.ndarray]:
            if name is None:
                yield self._read(expression, stretch).plain()
                return
            for column in stretch.span.parts(spellings[stretch.member][name]):
                attrs.update(column.attrs)
                yield column.plain()

        if name is not None:
            text = shared_text(
                self.versions, lambda s: s.span.text(spellings[s.member][name]), same_bytes
            )
            if text is not None:
                return from_arrow(name, text)
        holds = partial(self._holds, expression)
        ids = gathered(self.versions, values, same_bytes, must_agree=True, holds=holds)
        return from_array(ids, attrs)

    def _counted(self, is_wanted: bool) -> tuple[pd.RangeIndex, FileTable] | None:
        """The labels, if the ids count up one by one in every version. These take no memory.

        The ids are also given as a column if that `is_wanted`.
        """
        if len(self.roles.ids) != 1:
            return None
        expression, model = self.roles.ids[0], self._first()
        start = model.plain()[0]
        if not isinstance(start, np.signedinteger):
            return None
        ids = pd.RangeIndex(int(start), int(start) + self.count)
        if ids[-1] > np.iinfo(start.dtype).max:
            return None
        column = np.arange(ids.start, ids.stop, dtype=start.dtype) if is_wanted else None
        spans = by_span(self.versions)
        same_bytes = partial(have_same_bytes, self.spellings, expression.names)

        def expected(stretch: Stretch) -> np.ndarray:
            own = ids[stretch.units]
            if column is None:
                return np.arange(own.start, own.stop, dtype=start.dtype)
            return column[stretch.units]

        def check(span: RowSpan) -> None:
            number, first = spans[span][0]
            if number and repeats(first, self.versions[0], same_bytes):
                return
            whole = span_values([stretch for _, stretch in spans[span]], expected)
            if whole is None or not self._holds(expression, first, whole):
                values = self._read(expression, first).plain()
                if not all(np.array_equal(s.of(values), expected(s)) for _, s in spans[span]):
                    raise NotInOrder

        try:
            thread_map(check, spans)
        except NotInOrder:
            return None
        return ids, {} if column is None else {expression.text: replace(model, values=column)}
