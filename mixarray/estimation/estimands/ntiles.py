"""`ntile`: groups of equal weight by the rank of a variable, within each implicate."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from mixarray.core.call_text import CallText, NamedTexts, find_calls, list_items, named_texts
from mixarray.core.categories import CATEGORIES
from mixarray.core.errors import MixarrayError
from mixarray.core.expressions import Expression, parse
from mixarray.core.operations import NTILE
from mixarray.estimation.designs.design import Design
from mixarray.estimation.estimands.order_formulas import OrderStatistic
from mixarray.estimation.estimands.order_summary import OrderSummary
from mixarray.estimation.sample.binding import bind
from mixarray.estimation.sample.design_inputs import grouping_variable, numeric_expression
from mixarray.estimation.sample.levels import CrossingRequest, find_crossings
from mixarray.estimation.sample.sample import Observations, Sample, SamplePlan, Value
from mixarray.execution.blocks import Block

_MOST_GROUPS = 1000


def with_ntiles(
    data: xr.Dataset,
    by: NamedTexts | None,
    where: str | None,
    design: Design | None,
    others: Iterable[str] = (),
) -> xr.Dataset:
    """The data with a variable for each call of `ntile`, under the call's own text."""
    texts = [*(text for _, text in named_texts("by", by, data.variables)), where, *others]
    for text in texts:
        for call in find_calls(text, [NTILE]) if isinstance(text, str) else ():
            if call.text not in data.variables:
                inner = [*call.arguments, *(value for _, value in call.keywords)]
                data = with_ntiles(data, None, None, design, inner)
                data = data.assign({call.text: _ntile(data, call, design)})
    return data


def within_expressions(text: str | None, data: xr.Dataset, call: str) -> tuple[Expression, ...]:
    """What `within=` names: one variable or expression, or a list of them."""
    found = tuple(parse(each, data.variables) for each in (list_items(text) if text else ()))
    for each in found:
        if not each.inputs(data):
            raise MixarrayError(
                f"In {call!r}, within= needs a variable, without quotes, as in within=country."
            )
    return found


def whole_within(sample: Sample, within: Sequence[Expression]) -> Sample:
    """Every sampled observation, in a cell for each group."""
    if not within:
        return sample.whole()
    groups = {each.text: grouping_variable(each.text, sample.data) for each in within}
    role = f"within {list(groups)}"
    crossing = find_crossings({role: CrossingRequest(groups, observed=len(groups) > 1)})[role]
    if not crossing.coding.count:
        raise MixarrayError(f"within={', '.join(groups)} is missing everywhere. Leave it out.")
    return sample.whole(crossing)


def _ntile(data: xr.Dataset, call: CallText, design: Design | None) -> xr.Variable:
    keywords = dict(call.keywords)
    count = call.arguments[1] if len(call.arguments) == 2 else ""
    if keywords.keys() - {"within"} or not count.isdecimal() or not 0 < int(count) <= _MOST_GROUPS:
        raise MixarrayError(
            f"Cannot read {call.text!r}. Write ntile(x, 5) or ntile(x, 5, within=country), with "
            f"1 to {_MOST_GROUPS:,} groups. To rank only some, write ntile(where(y > 0, x, NA), 5)."
        )
    column = Value(numeric_expression(call.arguments[0], data, call.text))
    within = within_expressions(keywords.get("within"), data, call.text)
    whole = whole_within(bind(data, design=design)[0].without_variance(), within)
    whole, levels = whole.for_variables(column.names), list(range(1, int(count) + 1))
    statistics = [OrderStatistic("quantile", column, level / len(levels)) for level in levels]
    limits = OrderSummary(whole, statistics).arrays["limit"]
    ranks = whole.blocks(column.names).map(partial(_ranks, whole.plan, column, limits), np.float32)
    ranks.attrs = {CATEGORIES: levels}
    return ranks


def _ranks(plan: SamplePlan, column: Value, limits: np.ndarray, block: Block) -> np.ndarray:
    """1 and the number of limits below each value, by bisection. Equal values stay together."""
    observations, count = Observations(plan, block), limits.shape[-1]
    x, flat = observations.values(column), limits.ravel()
    versions = block.versions.reshape(block.version_shape + (1,) * len(block.observations))
    first = (versions * plan.cells.count + observations.codes.clip(0)) * count
    at = first + np.zeros(block.shape, np.int64)
    while count > 1:
        at += count // 2 * (flat.take(at + (count // 2 - 1)) < x)
        count -= count // 2
    is_ranked = (observations.codes >= 0) & (x == x) & ~np.isnan(flat.take(first))
    return np.where(is_ranked, at - first + 1, np.nan).astype(np.float32)
