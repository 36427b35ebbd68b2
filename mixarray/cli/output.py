"""How every command shows a result and writes it."""

import re
import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from mixarray.cli.options import option
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    import xarray as xr

    from mixarray.io.export.table_style import SortOrder, TableStyle


@dataclass
class OutputOptions:
    """Call `check` before the work, and `emit` with its result."""

    output: Annotated[
        Path | None,
        option(
            "Output",
            None,
            "Write the result: .nc, .zarr, .csv, .tsv, .parquet, .xlsx, .docx, .md, .tex or .html.",
            "--output",
            "-o",
        ),
    ] = None
    cross: Annotated[
        list[str] | None,
        option("Table layout", "LABEL", "Spread this label across the columns.", "--cross"),
    ] = None
    show: Annotated[
        list[str] | None,
        option("Output", "VARIABLE", "The columns of the table, such as estimate,fmi.", "--show"),
    ] = None
    min_count: Annotated[
        int | None, option("Output", None, "Suppress cells with fewer observations.", "--min-count")
    ] = None
    rows: Annotated[
        int,
        typer.Option(
            "--rows", min=0, help="The most rows to print; 0 for all.", rich_help_panel="Output"
        ),
    ] = 40
    digits: Annotated[
        int, option("Output", None, "Significant digits on screen and pages.", "--digits")
    ] = 4
    cell: Annotated[
        list[str] | None,
        option(
            "Table layout",
            "TEMPLATE",
            "What a cell shows, such as '{estimate:.1f} ({std_error:.1f})'. Repeat it for "
            "lines beneath, or write HEADING=TEMPLATE for a column each.",
            "--cell",
        ),
    ] = None
    down: Annotated[
        list[str] | None,
        option("Table layout", "LABEL", "Put this label down the side, in the rows.", "--down"),
    ] = None
    panels: Annotated[
        list[str] | None,
        option(
            "Table layout", "LABEL", "Give each level of this label a block of rows.", "--panels"
        ),
    ] = None
    scale: Annotated[
        list[str] | None,
        option(
            "Table layout",
            "[ESTIMAND=]SCALE",
            "percent, thousands, millions, billions, or a number to multiply by.",
            "--scale",
        ),
    ] = None
    stars: Annotated[
        bool, option("Table layout", None, "Mark p below 0.05, 0.01 and 0.001.", "--stars")
    ] = False
    omit: Annotated[
        list[str] | None,
        option(
            "Table layout", "NAME", "Leave out an estimand or term, such as Intercept.", "--omit"
        ),
    ] = None
    sort: Annotated[
        str | None,
        option("Table layout", "ORDER", "ascending or descending, by the first column.", "--sort"),
    ] = None
    title: Annotated[
        str | None, option("Table layout", None, "The line above the table.", "--title")
    ] = None
    note: Annotated[
        list[str] | None, option("Table layout", None, "A line beneath the table.", "--note")
    ] = None

    @property
    def is_laid_out(self) -> bool:
        given = [self.cell, self.down, self.panels, self.scale, self.stars, self.title, self.note]
        return any([*given, self.omit, self.sort])

    def check(self) -> None:
        """Refuse a suffix, folder or option that would fail only after the work is done."""
        from mixarray.io.export import exports

        suffix = exports.check_table_options(self.output, self.min_count, self.digits)
        if self.is_laid_out:
            self.style(None)
            if self.output and suffix not in exports.STORE_SUFFIXES:
                exports.check_path(self.output, exports.BOOK_SUFFIXES, "a laid-out table")

    def style(self, result: "xr.Dataset | xr.DataTree | None") -> "TableStyle":
        from mixarray.io.export.table_style import check_style, plain_style

        cross, show = split_names(self.cross, result), split_names(self.show, result)
        if not self.is_laid_out:
            return plain_style(cross, show, self.digits)
        if show and self.cell:
            raise MixarrayError("--show and --cell both say what a cell holds. Give one of them.")
        style = check_style(
            rows=split_names(self.down, result) or None,
            columns=cross or None,
            panels=split_names(self.panels, result),
            cell=_templates(self.cell or []),
            scale=_scales(self.scale or []),
            stars=self.stars,
            omit=self.omit,
            sort=cast("SortOrder | None", self.sort),
            title=self.title or "",
            notes=self.note,
            digits=self.digits,
        )
        return replace(style, show=show)

    def emit(self, result: "xr.Dataset | xr.DataTree", quiet: bool = False) -> None:
        """Write `--output` and, unless `quiet`, print the result. A lazy one is computed once."""
        import dask

        from mixarray.cli.printing import print_page, say
        from mixarray.io.export import exports
        from mixarray.io.export import report as reports
        from mixarray.io.export.table_layout import check_layout, lay_out

        self.check()
        cross, show = split_names(self.cross, result), split_names(self.show, result)
        reports.check_request(result, () if self.is_laid_out else cross, show, self.min_count)
        style = check_layout({"": result}, self.style(result))
        path = self.output
        stored = path is not None and path.suffix.lower() in exports.STORE_SUFFIXES
        with ExitStack() as stack:
            if path and stored and self.min_count is None:
                exports.save(result, path)
                if reports.holds_lazy_data(result):
                    stack.enter_context(dask.config.set(scheduler="threads"))
                    result = reports.reopened(path)
            else:
                result = stack.enter_context(reports.computed(result, self.min_count))
                if path and self.is_laid_out and not stored:
                    exports.write_page(lay_out({"": result}, style), path)
                elif path:
                    # A store keeps every variable, so that it can be used again.
                    exports.write_table(result, path, cross, () if stored else show, self.digits)
            if not quiet:
                style = replace(style, commas=self.is_laid_out)
                print_page(lay_out({"": result}, style, self.rows or sys.maxsize))
        if path:
            say(f"Wrote {path}")


def _templates(texts: list[str]) -> list[str] | dict[str, str] | None:
    # "n = {n}" is a template, and "Count={n}" has a heading.
    named = [re.fullmatch(r"([^{}=]*[^{}= ])=(\S.*)", text) for text in texts]
    if not any(named):
        return texts or None
    if not all(named):
        raise MixarrayError("Give every --cell a heading, as in HEADING=TEMPLATE, or none of them.")
    return {match[1]: match[2] for match in named if match}


def _scales(texts: list[str]) -> Any:
    scales: dict[str, float | str] = {}
    for text in texts:
        label, _, scale = text.rpartition("=")
        try:
            scales[label] = float(scale)
        except ValueError:
            scales[label] = scale
    if "" in scales and len(texts) > 1:
        raise MixarrayError("Give one --scale for all cells, or one ESTIMAND=SCALE for each.")
    return scales.get("", scales)


def split_names(values: list[str] | None, result: Any) -> list[str]:
    """The names in a repeated option. Commas separate them, except within a name that exists."""
    nodes = result.subtree if hasattr(type(result), "subtree") else [result]
    known = {name for node in nodes if node is not None for name in node.variables}
    parts = (
        [value] if value in known else map(str.strip, value.split(",")) for value in values or ()
    )
    return list(dict.fromkeys(name for part in parts for name in part))
