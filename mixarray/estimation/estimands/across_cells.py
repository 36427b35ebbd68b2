"""The covariance of estimates across the levels of `by` variables, margins included."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_list
from mixarray.core.dims import ESTIMAND, ESTIMAND2
from mixarray.core.errors import MixarrayError, listing
from mixarray.core.names import find_name
from mixarray.estimation.sample.assembly import complete
from mixarray.estimation.sample.cells import CellLayout, Cells, join
from mixarray.estimation.sample.sample import Sample
from mixarray.estimation.variance.covariance import under_design
from mixarray.estimation.variance.estimator import Estimator
from mixarray.estimation.variance.joint import AcrossCells, together

_MOST_JOINT = 2000


def across_names(covariance: object, by: tuple[str, ...], cells: CellLayout) -> list[str]:
    """The `by` variables that `covariance` names, in the order of `by`."""
    if covariance is None or isinstance(covariance, bool | np.bool_):
        return []
    names = [find_name(str(name), by) for name in as_list(covariance)]
    if None in names or not names:
        raise MixarrayError(
            f"covariance must be True, False, or one of the `by` variables ({listing(by)}) or a "
            f"list of them, not {covariance!r}."
        )
    if cells != "dense":
        raise MixarrayError("The covariance across levels needs a plain table. Leave out cells=.")
    return [name for name in by if name in names]


def check_joint_size(count: int) -> None:
    if count > _MOST_JOINT:
        raise MixarrayError(
            f"The covariance of {count:,} estimates in each cell is too large; the limit is "
            f"{_MOST_JOINT:,}. Ask for fewer estimands or levels."
        )


def with_covariance_across(
    result: xr.Dataset,
    estimator: Estimator,
    samples: Sequence[Sample],
    across: Sequence[str],
    order: np.ndarray,
) -> xr.Dataset:
    """Each level's estimands become estimands of their own, in cells that ignore the level.

    `across` follows the order of `by`. `order` picks the result's estimands from the estimator's.
    """
    seconds, levels = [f"{name}2" for name in across], [result.sizes[name] for name in across]
    for name, second in zip(across, seconds, strict=True):
        if second in result.variables:
            raise MixarrayError(
                f"The covariance across {name!r} needs the name {second!r}. Rename it."
            )
    check_joint_size(int(np.prod(levels)) * len(order))
    finest = samples[0].cells
    positions = frozenset(finest.names.index(name) for name in across)
    # One matrix for the cells of the other variables, and one for each of their margins.
    tables: dict[frozenset[int], list[Cells]] = {}
    for sample in samples:
        tables.setdefault(sample.cells.summed - positions, []).append(sample.cells)
    wider, matrices = [], []
    for summed, members in tables.items():
        wider.append(finest.margin(summed | positions))
        joint = together([AcrossCells.within(estimator, cells, wider[-1]) for cells in members])
        (table,) = under_design(joint, [samples[0].in_cells(wider[-1])], covariance=True)
        at = (_places(members, positions)[:, None] * len(order) + order).ravel()
        matrices.append({"covariance": table["covariance"].isel({ESTIMAND: at, ESTIMAND2: at})})
    flat = join(wider, matrices)["covariance"].squeeze(list(across))
    flat = flat.chunk({ESTIMAND: -1, ESTIMAND2: -1}) if flat.chunks else flat
    own = (*levels, len(order))
    dims = (*flat.dims[:-2], *across, ESTIMAND, *seconds, ESTIMAND2)
    variable = xr.Variable(dims, flat.data.reshape(*flat.shape[:-2], *own, *own))
    lead = {d: n for d, n in result["estimate"].sizes.items() if d not in (*across, ESTIMAND)}
    variable = variable.transpose(..., *across, *seconds, ESTIMAND, ESTIMAND2)
    variable = complete("covariance_across", variable, lead)
    variable.attrs["across"] = across[0] if len(across) == 1 else list(across)
    labels = {second: result[name].values for name, second in zip(across, seconds, strict=True)}
    return result.assign(covariance_across=variable).assign_coords(labels).unify_chunks()


def _places(members: Sequence[Cells], positions: frozenset[int]) -> np.ndarray:
    """For each combination of levels, with "All" last, its place among the members' in turn."""
    sizes = [members[0].crossing.sizes[k] for k in sorted(positions)]
    combinations: list[tuple[int, ...]] = []
    for cells in members:
        pairs = zip(sorted(positions), sizes, strict=True)
        combinations += itertools.product(
            *([n] if k in cells.summed else range(n) for k, n in pairs)
        )
    return np.lexsort(np.array(combinations).T[::-1])
