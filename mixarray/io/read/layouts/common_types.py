"""One type for the parts of a variable that neither rounds long ids nor overflows far dates."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mixarray.core.categories import beyond_float, exact_variable, is_text
from mixarray.core.errors import MixarrayError
from mixarray.io.read.formats.file_columns import FileColumn, in_type_of, text_column

_FIRST_VALUES = 1000


def without_rounding(
    name: object, parts: Sequence[xr.Variable], with_gaps: bool = False, computing: bool = True
) -> list[xr.Variable]:
    """The parts, as digits if they hold whole numbers that joining would make floats and round.

    Of lazy parts the first values are examined, if `computing`. A long number elsewhere is an error
    when it is met.
    """
    types = {part.dtype for part in parts}
    if len(types) > 1 and all(dtype.kind == "M" for dtype in types):
        return [part.astype("datetime64[us]") for part in parts]
    is_long = [part.dtype.kind in "iu" and part.dtype.itemsize == 8 for part in parts]
    if not any(is_long) or any(map(is_text, types)) or any(t.kind in "mM" for t in types):
        return list(parts)
    if not with_gaps and np.result_type(*types).kind != "f":
        return list(parts)
    seen = (
        _first_values(part) if part.chunks else part.values
        for part, long in zip(parts, is_long, strict=True)
        if long and (computing or not part.chunks)
    )
    if any(map(beyond_float, seen)):
        return [_digits(part) for part in parts]
    return [
        part.copy(
            data=part.data.map_blocks(_checked, name, meta=np.empty((0,) * part.ndim, part.dtype))
        )
        if long and part.chunks
        else part
        for part, long in zip(parts, is_long, strict=True)
    ]


def _first_values(part: xr.Variable) -> np.ndarray:
    """Read in this process, since opening a file should not start work on a cluster."""
    return part.data[(slice(_FIRST_VALUES),) * part.ndim].compute(scheduler="synchronous")


def _digits(part: xr.Variable) -> xr.Variable:
    if not part.chunks:
        return exact_variable(part.dims, _spelled(part.values), part.attrs)
    values = part.data.map_blocks(_spelled, meta=np.empty((0,) * part.ndim, object))
    return exact_variable(part.dims, values, part.attrs)


def _spelled(values: np.ndarray) -> np.ndarray:
    column = in_type_of(FileColumn(values.ravel()), text_column(np.array(["0"])))
    return column.plain().astype(object).reshape(values.shape)


def _checked(values: np.ndarray, name: object) -> np.ndarray:
    if beyond_float(values):
        raise MixarrayError(
            f"{name!r} holds whole numbers too long for a float, and gaps in it or joining its "
            "parts would round them. Convert it to text first, or leave it out with columns=."
        )
    return values
