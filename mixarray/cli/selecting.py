"""Picking cells of a stored result by their labels, from the command line."""

from typing import TYPE_CHECKING, Annotated, TypeAlias, cast

from mixarray.cli.options import option
from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.names import resolve_name

if TYPE_CHECKING:
    import xarray as xr

Result: TypeAlias = "xr.Dataset | xr.DataTree"
Selection = Annotated[
    list[str] | None,
    option(
        "Subgroups",
        "NAME=LABEL",
        "Keep the cells with this label, such as region=North. Repeat for more.",
        "--select",
    ),
]


def selected(data: Result, selection: list[str] | None) -> Result:
    """The cells that have one of the labels given for each name."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    from mixarray.io.export.labels import as_text, column_values

    wanted: dict[str, list[str]] = {}
    for entry in selection or ():
        name, equals, label = entry.partition("=")
        if not equals:
            raise MixarrayError(f"--select takes NAME=LABEL, such as region=North, not {entry!r}.")
        wanted.setdefault(name, []).append(label)
    for name, labels in wanted.items():
        nodes = data.subtree if isinstance(data, xr.DataTree) else [data]
        known = {key: v.variable for node in nodes for key, v in node.coords.items() if v.ndim == 1}
        name = resolve_name(name, known, "label", "the file")
        # A code and its value label both name the cell.
        texts = [as_text(column_values(known[name], labelled)) for labelled in (True, False)]
        for label in labels:
            if not any((each == label).any() for each in texts):
                raise unknown(name, label, pd.unique(texts[0]))
        keep = np.any([each == label for each in texts for label in labels], axis=0)
        data = data.isel({known[name].dims[0]: np.flatnonzero(keep)})
    return data


def selected_cells(
    result: Result, selection: list[str] | None, min_count: int | None
) -> tuple[Result, int | None]:
    """The selected cells, and the minimum count that is still to be applied to them.

    Which cells would reveal others depends on the whole table, so suppression comes first.
    """
    from mixarray.io.export.report import check_request
    from mixarray.io.export.suppression import suppress

    if selection and min_count is not None:
        check_request(result, (), (), min_count)
        result, min_count = suppress(cast("xr.Dataset", result), min_count), None
    return selected(result, selection), min_count
