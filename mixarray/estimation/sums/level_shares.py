"""The shares of all a category's levels from one sum of weights, in which a level is a cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mixarray.estimation.sample.levels import Coding
from mixarray.estimation.sample.sample import SamplePlan
from mixarray.estimation.sample.value_codes import crossed
from mixarray.estimation.sums.bundles import Bundle
from mixarray.estimation.sums.statistics import TOTAL, AtLevel, LevelCount, StatisticOf
from mixarray.estimation.sums.summation import PartialSums, Summation
from mixarray.estimation.variance.strata import key_array
from mixarray.execution.blocks import Block
from mixarray.execution.graphs import Outputs
from mixarray.execution.threads import spans
from mixarray.kernels.estimation.moment_sums import RowLayout

_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class _CellsByLevel(Coding):
    """`names` is the category's, and `sizes` its number of levels."""

    cells: Coding = field(kw_only=True)

    def codes(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        codes = [self.cells.codes(arrays), arrays[self.names[0]]]
        return crossed(codes, [self.cells.count, *self.sizes])


class LevelShares(Summation):
    """Sums weights by cell and level as `kind` would, and has `kind` finish them as means."""

    def __init__(
        self,
        kind: type[Summation],
        plan: SamplePlan,
        estimands: Sequence[StatisticOf],
        observations: int,
    ) -> None:
        columns = [each.columns[0] for each in estimands if isinstance(each.columns[0], AtLevel)]
        self.wanted, self.levels = np.array([each.level for each in columns]), columns[0].count
        count = plan.cells.count * self.levels
        cells = _CellsByLevel(count, columns[0].names, (self.levels,), cells=plan.cells)
        totals = [StatisticOf(TOTAL, (LevelCount(self.levels),))]
        super().__init__(plan, totals, observations)
        self.weights = kind(replace(plan, cells=cells), totals, observations)
        self.means = kind(plan, estimands[:1], observations)
        self.groups_in_cell = self.levels * self.means.groups_in_cell

    def layout(self, bundle: Bundle) -> RowLayout:
        return self.weights.layout(bundle)

    @property
    def cell_bytes(self) -> int:
        return self.levels * self.weights.cell_bytes

    @property
    def state_bytes(self) -> int:
        return self.weights.state_bytes

    @property
    def block_values(self) -> int:
        return self.weights.block_values

    @property
    def outputs(self) -> Outputs:
        return {name: (self.wanted.shape, dtype) for name, (_, dtype) in self.means.outputs.items()}

    def step(self, block: Block) -> PartialSums:
        return self.weights.step(block)

    def finish(self, partial: PartialSums, cells: slice) -> Mapping[str, np.ndarray]:
        part = partial.between(cells.start * self.groups_in_cell, cells.stop * self.groups_in_cell)
        (rows,), counts, groups = part.states, part.counts, self.means.groups_in_cell
        rest, group = np.divmod(key_array(part.keys), groups)
        cell, level = np.divmod(rest, self.levels)
        keys, places = np.unique(cell * groups + group, return_inverse=True)
        of_all = np.zeros((len(rows), len(keys), rows.shape[2]))
        self.bundles[0].merge(of_all, places, rows, self.layout(self.bundles[0]))
        shape = (len(rows), cells.stop - cells.start)
        out = {name: np.empty(shape + own, dtype) for name, (own, dtype) in self.outputs.items()}
        for at in spans(len(self.wanted), _VALUES_AT_ONCE // max(of_all.size, 1)):
            size, position = at.stop - at.start, np.full(self.levels, -1)
            position[self.wanted[at]] = np.arange(size)
            own = np.zeros((len(rows), size, *of_all.shape[1:]))
            inside = np.flatnonzero(position[level] >= 0)
            own[:, position[level[inside]], places[inside]] = rows[:, inside]
            # Each level goes through as one more version.
            means = self._as_means(own, of_all[:, None]).reshape(len(rows) * size, *own.shape[2:])
            sums = PartialSums(keys, [means], counts and counts.repeated(size))
            for name, values in self.means.finish(sums, cells).items():
                out[name][..., at] = values.reshape(len(rows), size, -1).swapaxes(1, 2)
        return out

    def _as_means(self, own: np.ndarray, of_all: np.ndarray) -> np.ndarray:
        """The rows of each level's 0 or 1, from the sums of its weights and of all weights.

        A level with most of the weight has the shift 1, so a share of 1 has a variance of just 0.
        """
        layout = self.layout(self.bundles[0])
        rows, first, width = np.empty(own.shape), layout.extra, layout.extra_width
        rows[...] = of_all
        rows[..., 0] = shift = 2 * own[..., layout.totals] > of_all[..., layout.totals]
        rows[..., layout.totals + 1] = own[..., layout.totals] - shift * of_all[..., layout.totals]
        if layout.squared:
            cross = own[..., first] - shift * of_all[..., first]
            rows[..., first + 1] = rows[..., first + 2] = cross
            # A cluster can have several levels, so the kernel has added up its squares apart.
            squares = own[..., first + 3 if layout is self.bundles[0].clustered else first]
            rows[..., first + 3] = squares - shift * (own[..., first] + cross)
        else:
            at = slice(first, first + width)
            rows[..., first + width :] = own[..., at] - shift[..., None] * of_all[..., at]
        return rows
