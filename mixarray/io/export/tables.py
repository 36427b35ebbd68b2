"""`mx.table`: results laid out for people to read."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import xarray as xr

from mixarray.core.errors import MixarrayError
from mixarray.io.export.pages import web_fragment
from mixarray.io.export.report import Result, check_request, computed
from mixarray.io.export.table_layout import check_layout, lay_out
from mixarray.io.export.table_style import Labels, Names, Scales, SortOrder, Templates, check_style
from mixarray.io.export.terminal import page_lines
from mixarray.io.export.text_table import TextPage

_ROWS_IN_A_PREVIEW = 100


class Table(TextPage):
    """What `mx.table` gives: print it, show it in a notebook, or pass it to `mx.export`.

    It holds only what it shows, so nothing of a suppressed cell is in it.
    """

    def __str__(self) -> str:
        return "\n".join(page_lines(self))

    def __repr__(self) -> str:
        return "\n".join(page_lines(self._preview()))

    def _repr_html_(self) -> str:
        return "\n".join(web_fragment(self._preview()))

    def _preview(self) -> TextPage:
        notes = self.notes
        if any(grid.total_rows > _ROWS_IN_A_PREVIEW for grid in self.grids):
            notes = [f"The first {_ROWS_IN_A_PREVIEW} rows; print(table) gives all.", *notes]
        return TextPage(self.title, [grid.head(_ROWS_IN_A_PREVIEW) for grid in self.grids], notes)


def table(
    results: xr.Dataset | xr.DataTree | Mapping[str, xr.Dataset],
    *,
    rows: Names = None,
    columns: Names = None,
    panels: Names = None,
    cell: Templates = None,
    scale: Scales = None,
    stars: bool | Sequence[float] = False,
    references: bool = True,
    omit: Names = None,
    sort: SortOrder | None = None,
    labels: Labels = None,
    title: str = "",
    notes: Names = None,
    min_count: int | None = None,
    digits: int = 4,
) -> Table:
    """Lay out one result, or a dict of them side by side, as a table to print or export.

    The notes state the rule, m, the design and the flags. A lazy result is computed once.

    Args:
        results: A result, or a dict of them by name.
        rows: The labels that go down the side: dims and coordinates, "result" for the names in
            the dict, and "statistic" for the headings in `cell`.
        columns: The labels that go across the top. A label that is named nowhere goes to the
            rows, or to the columns if only `rows` is given.
        panels: The labels whose levels each get a heading and a block of rows.
        cell: A template such as "{estimate:.2f} ({lower:.2f}, {upper:.2f})", in which braces hold
            a variable of the result or `stars`, and a number format. The templates of a list
            stand one beneath another, and those of a dict get a column each. Braces may also hold
            an estimand, as in {"Age": "{mean(age):.1f} ({sd(age):.1f})"}, and then each
            template of the dict makes a row.
        scale: "percent", "thousands", "millions", "billions" or a number to multiply by. A dict
            gives one for each estimand.
        stars: True for p below 0.05, 0.01 and 0.001, or other limits. Adjusted p-values are used
            where the result has them.
        references: Whether a model's reference levels get a row.
        omit: Estimands or terms to leave out, such as "Intercept".
        sort: Put the rows in the order of the estimates in the first column.
        labels: Text for a name, or a dict of texts for its levels.
        title: The line above the table.
        notes: Your own lines beneath it.
        min_count: Blank each cell whose `n` is lower, and others where margins would reveal it.
        digits: The significant digits of a number that has no format.

    Returns:
        A table, which prints in a terminal or a notebook, and which `export` writes to a file.

    >>> import mixarray as mx
    >>> result = xr.Dataset(
    ...     {"estimate": ("sex", [0.412, 0.377]), "std_error": ("sex", [0.021, 0.018])},
    ...     {"sex": [1, 2]},
    ... )
    >>> cell = {"Smokers": "{estimate:.1f} ({std_error:.1f})"}
    >>> print(mx.table(result, cell=cell, scale="percent", labels={"sex": {1: "Men", 2: "Women"}}))
    sex       Smokers
    -----  ----------
    Men    41.2 (2.1)
    Women  37.7 (1.8)
    <BLANKLINE>
    Values are in per cent.
    """
    style = check_style(
        rows=rows,
        columns=columns,
        panels=panels,
        cell=cell,
        scale=scale,
        stars=stars,
        references=references,
        omit=omit,
        sort=sort,
        labels=labels,
        title=title,
        notes=notes,
        min_count=min_count,
        digits=digits,
    )
    named = _named(results)
    for result in named.values():
        check_request(result, (), (), min_count)
    style = check_layout(named, style)
    with ExitStack() as stack:
        ready = {name: stack.enter_context(computed(r, min_count)) for name, r in named.items()}
        page = lay_out(ready, style)
    return Table(page.title, page.grids, page.notes)


def _named(results: object) -> dict[str, Result]:
    if isinstance(results, xr.DataArray):
        results = results.to_dataset(name=results.name or "value")
    if isinstance(results, xr.Dataset | xr.DataTree):
        return {"": results}
    named = {str(k): v for k, v in results.items()} if isinstance(results, Mapping) else {}
    if named and all(isinstance(each, xr.Dataset) for each in named.values()):
        return named
    raise MixarrayError(
        "table takes a result, or a dict of results that are each an xarray.Dataset, not "
        f"this {type(results).__name__}. Make one with mx.tabulate or mx.pool."
    )
