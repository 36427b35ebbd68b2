"""From the draws of many chains to the DataTree that both samplers return."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from mixarray.core.convergence import convergence
from mixarray.core.errors import warn
from mixarray.core.flags import Flag
from mixarray.selection.chain_schedule import ChainSchedule
from mixarray.selection.selection_data import SelectionCells

MOST_R_HAT = 1.05
LEAST_EFFECTIVE_SIZE = 200

Draws = Mapping[str, np.ndarray]

_DIMS = {
    "included": ("term",),
    "coefficient": ("term",),
    "random_included": ("random_term",),
    "random_variance": ("random_term",),
    "random_covariance": ("random_term", "random_term2"),
    "threshold": ("cut",),
}
_INDICATORS = {"included": "inclusion", "random_included": "random_inclusion"}
_DESCRIBED = ("coefficient", "random_variance", "residual_variance", "threshold")
_STATISTICS = ("", "_sd", "_lower", "_upper", "_r_hat", "_ess")


def sampler_tree(
    chains: Sequence[Sequence[Draws] | None],
    cells: SelectionCells,
    schedule: ChainSchedule,
    label: Callable[[np.ndarray], str],
    coords: Mapping[str, np.ndarray],
    attrs: Mapping[str, object],
) -> xr.DataTree:
    """`chains` has each cell's chains, implicate after implicate, or None if it has no fit.

    `label` names a model from its row of indicators, the fixed columns before the random ones.
    """
    draws = _stacked(chains, schedule.burn_in)
    fitted = [cell for cell, own in enumerate(chains) if own is not None]
    log_weight = draws.pop("log_weight", None)
    weights = _weights(log_weight, draws["coefficient"].shape[:3], schedule.chains)
    labels, probability = _models(draws, weights, fitted, label)
    summary = {"probability": cells.variable(probability, "model")}
    statistics: dict[str, np.ndarray] = {}
    for name, values in draws.items():
        if name in _INDICATORS:
            mean = np.full((cells.count, *values.shape[3:]), np.nan)
            for cell in fitted:
                # Measured from the first draw, so that a forced term has exactly 1.
                first = values[cell, 0, 0].astype(float)
                mean[cell] = first + np.average(values[cell] - first, (0, 1), weights[cell])
            summary[_INDICATORS[name]] = cells.variable(mean, *_DIMS[name])
        elif name in _DESCRIBED:
            statistics[name] = _describe(values, weights, fitted, schedule)
            for suffix, each in zip(_STATISTICS, statistics[name], strict=True):
                summary[name + suffix] = cells.variable(each, *_DIMS.get(name, ()))
        if name == "random_variance":
            sd = np.einsum("ijk,ijkl->il", weights, np.sqrt(values))
            summary["random_sd"] = cells.variable(sd, "random_term")
    poor = _check_convergence(statistics, coords, cells.count)
    if log_weight is not None:
        sizes = np.where(np.isin(range(cells.count), fitted), 1 / (weights**2).sum((1, 2)), np.nan)
        summary["importance_ess"] = cells.variable(sizes)
        poor |= _check_weights(sizes)
    summary |= cells.counts_and_flags(np.where(poor, Flag.NOT_CONVERGED, 0))
    attrs = {**attrs, "level": schedule.level, "burn_in": schedule.burn_in, "seed": schedule.seed}
    steps: dict[str, object] = {
        "chain": np.arange(weights.shape[1]),
        "draw": np.arange(schedule.draws),
    }
    if (implicates := weights.shape[1] // schedule.chains) > 1:
        steps["chain_implicate"] = ("chain", np.repeat(np.arange(implicates), schedule.chains))

    def along_draws(named: Draws, labelled: Mapping[str, np.ndarray]) -> xr.Dataset:
        variables = {
            name: cells.variable(values, "chain", "draw", *_DIMS.get(name, ()))
            for name, values in named.items()
        }
        return cells.dataset(variables, {**steps, **labelled}, attrs).transpose(
            "chain", "draw", ...
        )

    used = {dim: own for dim, own in coords.items() if any(dim in v.dims for v in summary.values())}
    nodes = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": along_draws(draws, coords),
        "summary": cells.dataset(summary, {"model": labels, **used}, attrs),
    }
    if log_weight is not None:
        nodes["sample_stats"] = along_draws({"log_weight": log_weight}, {})
    return xr.DataTree.from_dict(nodes)


def _stacked(chains: Sequence[Sequence[Draws] | None], burn_in: int) -> dict[str, np.ndarray]:
    """Each variable over (cell, chain, draw, ...)."""
    example = next(own for own in chains if own is not None)
    stacked = {}
    for name, values in example[0].items():
        shape = (len(chains), len(example), *values[burn_in:].shape)
        stacked[name] = np.full(shape, False if name in _INDICATORS else np.nan)
        for cell, own in enumerate(chains):
            for number, chain in enumerate(own or ()):
                stacked[name][cell, number] = chain[name][burn_in:]
    return stacked


def _weights(log_weight: np.ndarray | None, shape: tuple[int, ...], chains: int) -> np.ndarray:
    """Weights that sum to 1 in each cell, with the same share for every implicate."""
    logs = np.zeros(shape) if log_weight is None else np.nan_to_num(log_weight)
    logs = logs.reshape(shape[0], -1, chains * shape[2])
    weights = np.exp(logs - logs.max(axis=2, keepdims=True))
    return (weights / weights.sum(axis=2, keepdims=True) / logs.shape[1]).reshape(shape)


def _models(
    draws: Draws, weights: np.ndarray, fitted: list[int], label: Callable[[np.ndarray], str]
) -> tuple[np.ndarray, np.ndarray]:
    """The models that were visited, best first, and their probabilities in each cell."""
    marks = np.concatenate([draws[name][fitted] for name in _INDICATORS if name in draws], axis=-1)
    marks = marks.reshape(-1, marks.shape[-1])
    packed = np.ascontiguousarray(np.packbits(marks, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, visited = np.unique(keys, return_index=True, return_inverse=True)
    probability = np.full((len(weights), len(firsts)), np.nan)
    for cell, own in zip(fitted, visited.reshape(len(fitted), -1), strict=True):
        probability[cell] = np.bincount(own, weights[cell].ravel(), len(firsts))
    order = np.argsort(-probability[fitted].sum(axis=0), kind="stable")
    return np.array([label(row) for row in marks[firsts[order]]], object), probability[:, order]


def _describe(
    values: np.ndarray, weights: np.ndarray, fitted: list[int], schedule: ChainSchedule
) -> np.ndarray:
    """The statistics over (statistic, cell, ...). Chains are compared within an implicate."""
    found = np.full((len(_STATISTICS), len(values), *values.shape[3:]), np.nan)
    tails = [(1 - schedule.level) / 2, (1 + schedule.level) / 2]
    for cell in fitted:
        for place in np.ndindex(values.shape[3:]):
            own = np.ascontiguousarray(values[cell][(..., *place)])
            mean = np.sum(own * weights[cell])
            sd = np.sqrt(np.sum((own - mean) ** 2 * weights[cell]))
            ends = np.quantile(own, tails, weights=weights[cell], method="inverted_cdf")
            by_implicate = own.reshape(-1, schedule.chains, schedule.draws)
            r_hats, sizes = np.transpose([convergence(each) for each in by_implicate])
            size = np.nansum(sizes) or np.nan
            found[:, cell][(..., *place)] = mean, sd, *ends, np.fmax.reduce(r_hats), size
    return found


def _check_convergence(
    statistics: Mapping[str, np.ndarray], coords: Mapping[str, np.ndarray], cells: int
) -> np.ndarray:
    """Warn of chains that disagree or barely move, and say in which cells they are."""
    poor, names, r_hats, sizes = np.zeros(cells, bool), [], [], []
    for name, found in statistics.items():
        r_hat, size = found[-2:].reshape(2, cells, -1)
        bad = (r_hat > MOST_R_HAT) | (size < LEAST_EFFECTIVE_SIZE)
        poor |= bad.any(axis=1)
        r_hats += list(r_hat[bad])
        sizes += list(size[bad])
        for at in np.flatnonzero(bad.any(axis=0)):
            names.append(f"{name} of {coords[_DIMS[name][0]][at]}" if name in _DIMS else name)
    if names:
        more = f" and {len(names) - 4} more" if len(names) > 4 else ""
        where = f" in {poor.sum()} of {cells} cells" if cells > 1 else ""
        warn(
            f"The chains have not converged{where}: R-hat reaches {max(r_hats):.2f} and the "
            f"effective sample size falls to {min(sizes):.0f}, for {', '.join(names[:4])}{more}. "
            f"They should be under {MOST_R_HAT} and over {LEAST_EFFECTIVE_SIZE}. "
            "Raise draws= and burn_in= (--draws, --burn-in)."
        )
    return poor


def _check_weights(sizes: np.ndarray) -> np.ndarray:
    poor = sizes < LEAST_EFFECTIVE_SIZE
    if poor.any():
        warn(
            f"The importance weights have an effective sample size of only {np.nanmin(sizes):.0f}. "
            "Raise draws= (--draws), or leave the weights off."
        )
    return poor
