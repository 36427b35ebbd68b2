"""`mixarray run`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.options import output_option
from mixarray.cli.printing import print_book, say
from mixarray.core.errors import MixarrayError

_STORE = ".nc"


@command
def run_command(
    plan: Annotated[Path, typer.Argument(metavar="PLAN.toml", help="The data and the tables.")],
    cluster: ClusterOptions,
    output: Annotated[
        list[Path] | None,
        output_option(
            "Write the book: .xlsx, .docx, .html, .md, .tex, .csv, or .nc with every number. "
            "Repeat for more. Without it the tables are printed."
        ),
    ] = None,
    data_folder: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where the data are, if not by the plan.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the plan, without opening the data.")
    ] = False,
) -> None:
    """A whole book of tables from a plan, with one reading of the data."""
    from mixarray.cli.plans.plan_file import read_plan
    from mixarray.cli.plans.plan_running import run_plan
    from mixarray.io.atomic import atomic_path
    from mixarray.io.export import exports
    from mixarray.io.export.stored_books import book_tables

    if not isinstance(plan, Path) or not isinstance(data_folder, Path | None):
        raise MixarrayError("The plan and --data-folder must be local. A source may be a URL.")
    paths = output or []
    suffixes = [exports.check_path(p, [*exports.BOOK_SUFFIXES, _STORE], "a book") for p in paths]
    if plan.suffix.lower() in (*exports.TABLE_SUFFIXES, *exports.LONG_SUFFIXES):
        raise MixarrayError(
            f"run takes a plan in TOML, and {plan} holds data. `mixarray plan` says how many "
            "implicates some estimates need, and `mixarray export` lays out a saved book."
        )
    checked = read_plan(plan, data_folder or plan.parent)
    if check:
        say(f"No fault found in {plan}.")
        return
    with cluster.running():
        book = run_plan(checked, cluster.is_distributed)
    tables = book_tables(book)
    # No output takes its place until all are whole.
    with ExitStack() as drafts:
        for path, suffix in zip(paths, suffixes, strict=True):
            draft = drafts.enter_context(atomic_path(path))
            if suffix == _STORE:
                exports.save(book, draft)
            else:
                exports.export(tables, draft, title=checked.title)
    for path in paths:
        say(f"Wrote {path}")
    if not paths:
        print_book(tables)
