"""A book of tables as a DataTree: a node for each table, which says how it is laid out."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeGuard

import xarray as xr

from mixarray.core.errors import MixarrayError
from mixarray.io.export.tables import Table, table

_TABLES, _LAYOUT, _PARTS = "tables", "table_layout", "table_results"


def table_node(
    result: xr.Dataset, layout: Mapping[str, Any], parts: Mapping[str, str]
) -> xr.Dataset:
    """`layout` holds arguments of `table`. `parts` names other nodes to show in its place."""
    return result.assign_attrs({_LAYOUT: dict(layout)} | ({_PARTS: dict(parts)} if parts else {}))


def book_tree(nodes: Mapping[str, xr.Dataset], shown: list[str], title: str) -> xr.DataTree:
    """Only the nodes in `shown` are tables of the book. Others may be parts of those."""
    attrs = {_TABLES: shown} | ({"title": title} if title else {})
    children = {name: xr.DataTree(node) for name, node in nodes.items()}
    return xr.DataTree(xr.Dataset(attrs=attrs), children)


def is_book(stored: object) -> TypeGuard[xr.DataTree]:
    return isinstance(stored, xr.DataTree) and _TABLES in stored.attrs


def book_tables(
    book: xr.DataTree, min_count: int | None = None, digits: int = 4
) -> dict[str, Table]:
    """The tables that are still in the tree, in order. `digits` is for those that state none."""
    nodes = {name: child.to_dataset() for name, child in book.children.items()}
    known = inspect.signature(table).parameters
    given: dict[str, Any] = {"min_count": min_count, "digits": digits}
    tables = {}
    for name in (name for name in book.attrs[_TABLES] if name in nodes):
        attrs = nodes[name].attrs
        parts = {key: nodes[part] for key, part in attrs.get(_PARTS, {}).items() if part in nodes}
        layout = {key: value for key, value in attrs.get(_LAYOUT, {}).items() if key in known}
        try:
            tables[name] = table(parts or nodes[name], **given | layout)
        except MixarrayError as error:
            raise MixarrayError(f"In the layout of table {name!r}: {error}") from error
    return tables
