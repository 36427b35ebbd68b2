"""Quantiles, Lorenz ordinates and the Gini coefficient, and their influence values.

With W = Σw, T = Σwx and q the quantile at p:

- L(p) = (Σw·min(x − q, 0) + p·q·W) / T, which splits the unit at the boundary;
- G = Σw·a / (W·T), where a value's *lead* is a = Σw'·(x − x') over the values x' below it.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from mixarray.estimation.estimands.sorted_cells import (
    BinnedCells,
    SortedCells,
    needed_weight,
    picked,
)
from mixarray.estimation.sample.sample import Column
from mixarray.kernels.estimation.order_influence import LARGEST
from mixarray.kernels.estimation.replicate_order import CANCELLED

# The normal quantile at 0.975.
Z = 1.959963984540054
OrderKind = Literal["quantile", "lorenz", "top_share", "gini"]
# Arrays over (..., estimand): the quantile `limit`, the `weight` W and the `total` T; the
# `shortfall` Σw·min(x − q, 0); `pairs`, which is Σw·a; and the `share` of W at or below q.
Summary = dict[str, np.ndarray]


class OrderStatistic(NamedTuple):
    kind: OrderKind
    column: Column
    share: float = 0.5
    """The share of the weight below its quantile, which for a top share is the rest."""


def shares_of(statistics: Sequence[OrderStatistic]) -> np.ndarray:
    return np.array([each.share for each in statistics])


def are(statistics: Sequence[OrderStatistic], *kinds: OrderKind) -> np.ndarray:
    return np.array([each.kind in kinds for each in statistics])


def names_of(statistics: Sequence[OrderStatistic]) -> list[str]:
    return list(dict.fromkeys(name for each in statistics for name in each.column.names))


def by_column(statistics: Sequence[OrderStatistic]) -> dict[Column, list[int]]:
    """The positions of the statistics of each column."""
    places: dict[Column, list[int]] = {}
    for position, each in enumerate(statistics):
        places.setdefault(each.column, []).append(position)
    return places


def summary_of(rows: BinnedCells | SortedCells, statistics: Sequence[OrderStatistic]) -> Summary:
    """For statistics of one column. Any but quantiles need sorted rows."""
    limits, reached = rows.reaching(needed_weight(shares_of(statistics), rows.weight))
    found = {"limit": limits, "n": rows.n, "weight": rows.weight, "share": reached / rows.weight}
    if are(statistics, "quantile").all():
        return found
    assert isinstance(rows, SortedCells)
    below = picked(rows.sums.deviations, rows.last_at_most(limits))
    total = rows.centre * rows.weight + rows.sums.deviations[:, -1:]
    return found | {
        "total": np.where(abs(total) < CANCELLED * abs(rows.centre * rows.weight), 0.0, total),
        "shortfall": below - (limits - rows.centre) * reached,
        "pairs": rows.sums.pairs,
    }


def estimates_of(statistics: Sequence[OrderStatistic], summary: Summary) -> np.ndarray:
    if (is_quantile := are(statistics, "quantile")).all():
        return summary["limit"]
    limit, weight, total = summary["limit"], summary["weight"], summary["total"]
    shares = shares_of(statistics)
    with np.errstate(all="ignore"):
        lorenz = np.where(
            shares == 1, 1.0, (summary["shortfall"] + shares * limit * weight) / total
        )
        value = np.where(are(statistics, "top_share"), 1 - lorenz, lorenz)
        value = np.where(are(statistics, "gini"), summary["pairs"] / (weight * total), value)
    defined = (total > 0) & (total < np.inf) & (weight > 0)
    return np.where(is_quantile, limit, np.where(defined, value, np.nan))


def influence_lines(statistics: Sequence[OrderStatistic], summary: Summary) -> np.ndarray:
    """Over (..., estimand, 6), as `order_influence.py` takes them.

    A quantile gets the indicator of the values at or below it, which is not yet centred or scaled.
    """
    limit, weight, value = summary["limit"], summary["weight"], estimates_of(statistics, summary)
    lines = np.empty((*limit.shape, 6))
    with np.errstate(all="ignore"):
        for k, each in enumerate(statistics):
            q, own = limit[..., k], value[..., k]
            line: tuple[np.ndarray | float, ...] = (0.0, 0.0, 0.0, 1.0, 0.0)
            if each.kind != "quantile":
                w, t = (np.broadcast_to(a, limit.shape)[..., k] for a in (weight, summary["total"]))
                if each.kind == "gini":
                    line = (1 - own) / w, -(1 + own) / t, 2 / (w * t), 0.0, 0.0
                else:
                    factor, lorenz = (1 / t, own) if each.kind == "lorenz" else (-1 / t, 1 - own)
                    line = factor * each.share * q, -factor * lorenz, 0.0, -factor * q, factor
            for field, values in enumerate((*line, q)):
                lines[..., k, field] = values
    return lines


def influence_at(line: Sequence[np.ndarray], x: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """The NumPy twin of the kernels in `order_influence.py`, for the six fields of a line."""
    level, slope, factor, jump, bend, limit = line
    with np.errstate(all="ignore"):
        if not (slope.any() or factor.any() or bend.any()):
            return np.where(x == x, level + jump * (x <= limit), np.nan)
        value, lead = (np.clip(each, -LARGEST, LARGEST, dtype=float) for each in (x, leads))
        return level + slope * value + factor * lead + (jump + bend * value) * (x <= limit)


def woodruff_ends(shares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The lower and then the upper ends of each share's 95% interval."""
    reach = Z * np.sqrt(variance)
    return np.concatenate([shares - reach, shares + reach], axis=-1).clip(0, 1)
