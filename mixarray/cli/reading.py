"""The argument and options that every command uses to read data."""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mixarray.cli.options import option
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    import xarray as xr

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="A data file, or one for each implicate. A name may hold {implicate}, {nest}, {year}.",
        show_default=False,
    ),
]

Columns = Annotated[
    list[str] | None,
    option("File", "A,B,…", "Only these variables. Globs such as 'w*' work.", "--columns", "-c"),
]


@dataclass
class ReadOptions:
    implicate: Annotated[
        str | None,
        option("Layout", "EXPR", "The column or expression that numbers the implicates."),
    ] = None
    nest: Annotated[
        str | None, option("Layout", "EXPR", "The same for nests, in two-stage data.")
    ] = None
    unit: Annotated[
        list[str] | None,
        option("Layout", "EXPR", "The id to join rows on. Several columns form one: hh,person."),
    ] = None
    year: Annotated[str | None, option("Layout", "EXPR", "The period of a panel.")] = None
    wide: Annotated[
        list[str] | None,
        option("Layout", "NAME=PATTERN", "Columns that form one variable: math=pv{implicate}math."),
    ] = None
    pieces: Annotated[
        bool | None,
        option(
            "Layout",
            None,
            "The files are pieces of one table, or else implicates.",
            "--pieces/--no-pieces",
        ),
    ] = None
    leave_out: Annotated[
        str | None, option("Layout", "WHICH", "The number or file of the original data, or none.")
    ] = None
    rule: Annotated[
        str | None,
        option("Layout", "RULE", "The combining rule, such as missing, partial or full."),
    ] = None
    chunks: Annotated[
        str | None,
        option("Layout", "SIZE", "Work in chunks: auto, none, a number of units, or DIM=N,…."),
    ] = None
    missing: Annotated[
        list[str] | None,
        option("File", "[NAME=]CODES", "Codes for a missing value: 999 or income=-8,-9."),
    ] = None
    text: Annotated[list[str] | None, option("File", "NAME", "A column to keep as text.")] = None
    encoding: Annotated[
        str | None, option("File", "NAME", "The text encoding, such as cp1250.")
    ] = None
    delimiter: Annotated[
        str | None, option("File", "CHAR", "The field separator, tab or space.")
    ] = None
    decimal: Annotated[str | None, option("File", "MARK", "The decimal mark: . or ,")] = None
    dates: Annotated[
        str | None, option("File", "ORDER", "dmy or mdy, for dates like 01/02/2024.")
    ] = None
    names: Annotated[str | None, option("File", "A,B,…", "Column names, if the file has none.")] = (
        None
    )
    skip: Annotated[int | None, option("File", "N", "The number of lines above the header.")] = None
    member: Annotated[
        str | None, option("File", "NAME", "The sheet, R object or archived file.")
    ] = None
    fixed_width: Annotated[
        str | None,
        option("File", "LAYOUT", "For fixed-width text, the file that lists its fields."),
    ] = None

    def arguments(self) -> dict[str, Any]:
        """The options as keyword arguments of `mixarray.read`."""
        return {
            "implicate": self.implicate,
            "nest": self.nest,
            "unit": self.unit or None,
            "year": self.year,
            "wide": _patterns(self.wide) if self.wide else None,
            "pieces": self.pieces,
            "leave_out": self.leave_out,
            "rule": self.rule,
            "chunks": _chunks(self.chunks),
            **self.file_arguments(),
        }

    def file_arguments(self) -> dict[str, Any]:
        """Those that describe a file and not its layout, as `read_frame` takes them."""
        return {
            "missing": _codes(self.missing) if self.missing else None,
            "text": self.text or (),
            "encoding": self.encoding,
            "delimiter": self.delimiter,
            "decimal": self.decimal,
            "dates": self.dates,
            "names": self.names.replace(",", " ").split() if self.names else None,
            "skip": self.skip,
            "member": self.member,
            "fixed_width": self.fixed_width,
        }

    def read(
        self, sources: list[str], columns: Iterable[str] | None, optional: Iterable[str] = ()
    ) -> "xr.Dataset":
        """Read `columns` (None for all), and those of `optional` that are there."""
        from mixarray.io.read.reader import read

        wanted = None if columns is None else list(columns)
        data = read(source_of(sources), columns=wanted, optional=list(optional), **self.arguments())
        stated = self.implicate or self.wide or "implicate" not in data.dims
        several = len(sources) > 1 or not os.path.isfile(sources[0])
        if (several or not stated) and "layout" in data.attrs:
            print(f"Read {data.attrs['layout']}.", file=sys.stderr)
        return data


def listed(columns: list[str] | None) -> list[str] | None:
    """The names in a repeated --columns."""
    return [name.strip() for each in columns for name in each.split(",")] if columns else None


def source_of(sources: list[str]) -> Any:
    """The FILE... argument as `mixarray.read` takes it. A shell puts imp10 before imp2."""
    from mixarray.io.read.formats.table_source import natural_order

    if len(sources) == 1:
        return sources[0]
    from_shell = sources in (sorted(sources), sorted(sources, key=str.casefold))
    return sorted(sources, key=natural_order) if from_shell else sources


def _patterns(entries: list[str]) -> dict[str, str]:
    for entry in entries:
        if not all(entry.partition("=")):
            raise MixarrayError(
                f"--wide takes NAME=PATTERN, as in 'math=pv{{implicate}}math', not {entry!r}."
            )
    return {name.strip(): pattern.strip() for name, pattern in (e.split("=", 1) for e in entries)}


def _codes(entries: list[str]) -> dict[str, list[str]]:
    codes: dict[str, list[str]] = {}
    for entry in entries:
        name, _, values = entry.rpartition("=")
        codes.setdefault(name.strip() or "*", []).extend(map(str.strip, values.split(",")))
    return codes


def _chunks(text: str | None) -> Any:
    if text is None or text in ("auto", "none"):
        return False if text == "none" else text
    try:
        if "=" not in text:
            return int(text)
        return {dim.strip(): int(n) for dim, n in (each.split("=") for each in text.split(","))}
    except ValueError:
        raise MixarrayError(
            f"--chunks cannot be {text!r}. Use auto, none, a number of units, or unit=100000."
        ) from None
