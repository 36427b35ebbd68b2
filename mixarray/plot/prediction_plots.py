"""A regression's predictions along the values that were chosen for a variable."""

import numpy as np

from mixarray.core.dims import ESTIMAND
from mixarray.plot.canvas import COLOURS, GivenAxes, Panels
from mixarray.plot.interval_plots import draw_estimates
from mixarray.plot.plot_cells import Plottable, needs, pooled


def predictions(
    result: Plottable, *, x: str | None = None, hue: str | None = None, ax: GivenAxes = None
) -> Panels:
    """A regression's predictions as lines with their bands.

    Args:
        result: From `mx.predict`, or from `mx.effects` with `at`.
        x: What runs along the plot: by default the numeric dim with the most values. One that is
            not numeric has a row for each level.
        hue: What has colours: by default the response's levels, or else another label with few.
        ax: Axes of your own, one for each panel.

    Returns:
        The axes, or an array of them if there are several panels.

    >>> import mixarray as mx, xarray as xr
    >>> y = [[1, 3, 4, 8], [1, 2, 5, 8]]
    >>> data = xr.Dataset({"x": ("unit", [0, 1, 2, 3]), "y": (("implicate", "unit"), y)})
    >>> found = mx.predict(data.assign_attrs(rule="missing"), "y ~ x", at={"x": [0, 1, 2]})
    >>> mx.plot.predictions(found).get_xlabel()
    'x'
    """
    data = pooled(result)
    needs(data, ["estimate"], "mx.predict")
    sizes = {str(dim): size for dim, size in data["estimate"].sizes.items() if size > 1}
    numeric = [dim for dim in sizes if data[dim].dtype.kind in "iuf" and dim != hue]
    if x is None and numeric:
        x = max(reversed(numeric), key=sizes.__getitem__)
    is_prediction = "kind" in data.coords and bool(np.all(data["kind"] == "prediction"))
    if (
        hue is None
        and is_prediction
        and x not in (None, ESTIMAND)
        and 1 < sizes.get(ESTIMAND, 0) <= len(COLOURS)
    ):
        hue = ESTIMAND
    if x in numeric:
        data = data.sortby(x)
    panels = draw_estimates(data, x, hue, ax, as_lines=True)
    if is_prediction and x in numeric and isinstance(panels, np.ndarray):
        limits = [each.get_ylim() for each in panels.flat]
        for each in panels.flat:
            each.set_ylim(np.min(limits), np.max(limits))
    return panels
