"""`mixarray demo`: a simulated release, from implicates to a netCDF file."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from mixarray.cli.app import command
from mixarray.cli.options import output_option
from mixarray.cli.output import OutputOptions

if TYPE_CHECKING:
    import xarray as xr

_NESTS, _IMPLICATES = 4, 2
_REGIONS, _OCCUPATIONS = 250, 100
_AGES = ["under 30", "30 to 44", "45 to 59", "60 and over"]
_UNITS = 2_000_000


@command
def demo_command(
    output: Annotated[Path, output_option("The file to write.")] = Path("mixarray-demo.nc"),
) -> None:
    """Simulate a nested release, tabulate 100,000 cells and save them."""
    import mixarray as mx
    from mixarray.cli.printing import say

    OutputOptions(output).check()
    release = simulated_release(_UNITS)
    say(f"Simulated {_UNITS:,} people in {_NESTS} nests of {_IMPLICATES} implicates.")
    started = time.perf_counter()
    table = mx.tabulate(
        release, "mean(income)", by=["region", "occupation", "age"], design=mx.Design("weight")
    )
    say(f"Tabulated {table.estimate.size:,} cells in {time.perf_counter() - started:.1f} s.")
    OutputOptions(output, rows=12).emit(table)


def simulated_release(units: int) -> "xr.Dataset":
    """Incomes, of which a tenth are imputed in the first stage and a tenth in the second."""
    import numpy as np
    import xarray as xr

    rng = np.random.default_rng(2007)
    region, occupation, age = (rng.integers(n, size=units) for n in (_REGIONS, _OCCUPATIONS, 4))
    effects = rng.normal(0, 0.15, _REGIONS)[region] + rng.normal(0, 0.3, _OCCUPATIONS)[occupation]
    centre = 10.4 + effects + np.array([0, 0.3, 0.4, 0.2])[age]

    def draw(at: slice, *shape: int) -> np.ndarray:
        return np.exp(centre[at] + 0.5 * rng.standard_normal((*shape, len(centre[at]))))

    income = np.empty((_NESTS, _IMPLICATES, units), np.float32)
    first, second = slice(units // 10), slice(units // 10, units // 5)
    income[:] = draw(slice(None))
    income[..., first] = draw(first, _NESTS, 1)
    income[..., second] = draw(second, _NESTS, _IMPLICATES)
    return xr.Dataset(
        {
            "income": (("nest", "implicate", "unit"), income),
            "region": ("unit", region + 1),
            "occupation": ("unit", occupation + 1),
            "age": ("unit", np.array(_AGES, object)[age], {"categories": _AGES, "ordered": 1}),
            "weight": ("unit", rng.uniform(50, 150, units)),
        },
        attrs={"rule": "nested"},
    )
