"""A table and all its margins from one pass: a margin's sums are those of finer cells, added up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mixarray.estimation.sample.cells import Cells, CellTable, as_table, chunks_of_cells
from mixarray.estimation.sample.sample import Sample
from mixarray.estimation.sample.value_codes import number_keys
from mixarray.estimation.sums.summation import PartialSums, Summation
from mixarray.estimation.variance.strata import Keys, key_array
from mixarray.execution.blocks import Block, VersionStep
from mixarray.kernels.unsafe import aligned_zeros


class _Margin(NamedTuple):
    cells: int
    source: int
    """The position of the smallest table before it that it can be added up from."""
    places: np.ndarray
    """Its cell for each of the source's."""


def with_margins(
    samples: Sequence[Sample], names: Sequence[str], summation: Summation
) -> list[CellTable] | None:
    """Each sample's table from the first one's `summation`, unless each needs a pass of its own."""
    finest, stages = samples[0].cells, samples[0].plan.stages
    # The square of a whole cluster's total in a margin is not the sum of its squares in the cells.
    if finest.summed or (stages and stages.are_whole):
        return None
    blocks = samples[0].blocks(names)
    cell_bytes = summation.cell_bytes * blocks.version_count
    if blocks.lazy and len(finest.parts(cell_bytes)) > 1:
        return None
    ends = np.cumsum([0, *(each.cells.count for each in samples)]).tolist()
    roll_up = _RollUp(summation, finest.count, _margins([each.cells for each in samples]))
    parts = chunks_of_cells(ends[-1], cell_bytes)
    arrays = blocks.reduce(summation, parts, "Estimating", roll_up.by_version, roll_up)
    lead = (slice(None),) * len(blocks.version_dims)
    return [
        as_table({name: a[*lead, start:stop] for name, a in arrays.items()}, blocks.version_dims)
        for start, stop in pairwise(ends)
    ]


def _margins(tables: Sequence[Cells]) -> list[_Margin]:
    margins = []
    for position, cells in enumerate(tables[1:], 1):
        finer = (k for k in range(position) if tables[k].summed <= cells.summed)
        source = min(finer, key=lambda k: tables[k].count)
        places = tables[source].places_in_margin(cells.summed)[0].astype(np.int64)
        margins.append(_Margin(cells.count, source, places))
    return margins


@dataclass(frozen=True)
class _RollUp:
    """Turns the sums of the finest cells into those of all the tables, one after another."""

    summation: Summation
    finest: int
    margins: Sequence[_Margin]

    def __call__(self, sums: PartialSums) -> PartialSums:
        groups, keys, places = self.summation.groups_in_cell, [sums.keys], []
        for margin in self.margins:
            cell, group = np.divmod(key_array(keys[margin.source]), groups)
            places.append(margin.places[cell] * groups + group)
            keys.append(range(margin.cells * groups))
            if not isinstance(sums.keys, range):
                found, keys[-1] = number_keys(places[-1])
                places[-1] = found.astype(np.int64)
        starts, states = np.cumsum([0, *map(len, keys)]), []
        for bundle, finest in zip(self.summation.bundles, sums.states, strict=True):
            rows = aligned_zeros(len(finest), starts[-1], finest.shape[2])
            rows[:, : starts[1]] = finest
            for margin, first, at in zip(self.margins, starts[1:], places, strict=False):
                source = rows[:, starts[margin.source] : starts[margin.source + 1]]
                source = np.ascontiguousarray(source) if margin.source else finest
                bundle.merge(rows, first + at, source, self.summation.layout(bundle))
            states.append(rows)
        return PartialSums(self._in_sequence(keys, starts[-1]), states, sums.counts)

    def _in_sequence(self, keys: Sequence[Keys], count: int) -> Keys:
        if isinstance(keys[0], range):
            return range(count)
        cells = np.cumsum([0, self.finest, *(margin.cells for margin in self.margins[:-1])])
        firsts = cells * self.summation.groups_in_cell
        return np.concatenate([own + first for own, first in zip(keys, firsts, strict=True)])

    def by_version(self, block: Block) -> VersionStep[PartialSums] | None:
        step = self.summation.by_version(block)
        return None if step is None else partial(self._whole_version, step)

    def _whole_version(
        self, step: VersionStep[PartialSums], version: int
    ) -> Callable[[slice], PartialSums]:
        sums = self(step(version)(slice(0, self.finest)))
        return lambda _: sums
