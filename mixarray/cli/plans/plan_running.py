"""Runs a plan: one reading of the data, one pass for all lazy tables, and a tree of results."""

import warnings
from collections.abc import Mapping

import dask
import xarray as xr

import mixarray as mx
from mixarray.cli.plans.plan_data import PlannedData
from mixarray.cli.plans.plan_file import BookPlan
from mixarray.cli.plans.plan_keys import naming, picked
from mixarray.cli.plans.plan_tables import LAYOUT_KEYS, POOL_KEYS, STEPS, WAVE, PlannedTable
from mixarray.cli.pool_options import slope_labels
from mixarray.core.call_text import named_texts
from mixarray.core.dims import is_lazy
from mixarray.execution.graphs import sharing_passes
from mixarray.execution.progress import progress
from mixarray.io.export.notes import SUPPRESSED
from mixarray.io.export.stored_books import book_tree, table_node
from mixarray.io.export.suppression import suppress
from mixarray.io.export.table_layout import check_layout
from mixarray.io.export.table_style import check_style


def run_plan(plan: BookPlan, distributed: bool) -> xr.DataTree:
    """A node for each table, with its small cells suppressed and its layout as an attribute."""
    computed = [table for table in plan.tables if table.call]
    named = [table.columns() for table in computed]
    columns = None if None in named else [name for names in named for name in names or ()]
    data = [wave.read(columns, distributed) for wave in plan.waves]
    for table in computed:
        for each in data:
            table.check_against(each)

    results, lazy = {}, {}
    with sharing_passes(), progress("Tables", len(computed) * len(data)) as advance:
        # A step may name a level or a term that does not occur, so tables with steps go first.
        for table in sorted(computed, key=lambda table: not picked(table.keys, STEPS)):
            waves = {}
            for wave, each in zip(plan.waves, data, strict=True):
                with naming(table.place if wave.label is None else f"{table.place}, {wave.place}"):
                    waves[wave.label] = _estimated(table, wave, each)
                advance()
            if any(map(is_lazy, waves.values())):
                lazy[table.name] = waves
                # Lazy estimates have their labels, so a fault shows before anything is computed.
                with warnings.catch_warnings(action="ignore"):
                    _check_layout(table, _finished(table, _joined(table, waves)))
            else:
                results[table.name] = _result(table, waves)
                _check_layout(table, results[table.name])
    _load_together([each for waves in lazy.values() for each in waves.values()])

    nodes = {}
    for table in plan.tables:
        if table.name in lazy:
            results[table.name] = _result(table, lazy[table.name])
        result = results.get(table.name, xr.Dataset())
        nodes[table.name] = table_node(result, picked(table.keys, LAYOUT_KEYS), table.parts)
    shown = [table.name for table in plan.tables if not table.keys.get("hidden")]
    return book_tree(nodes, shown, plan.title)


def _check_layout(table: PlannedTable, result: xr.Dataset) -> None:
    with naming(f"the layout of {table.place}"):
        check_layout({"": result}, check_style(**picked(table.keys, LAYOUT_KEYS)))


def _estimated(table: PlannedTable, wave: PlannedData, data: xr.Dataset) -> xr.Dataset:
    arguments = table.arguments()
    if "by" in arguments:
        # Written out, a derived ntile gets the warning about its limits. It is not ranked again.
        ranks = {name: text for name, text in wave.derived.items() if text in data.variables}
        ranks = {name: text for name, text in ranks.items() if text.startswith("ntile(")}
        groups = named_texts("by", arguments["by"], data.variables)
        if any(text in ranks for _, text in groups):
            arguments["by"] = {name or text: ranks.get(text, text) for name, text in groups}
    design = table.own_design if "design" in table.keys else wave.design
    return table.function(data, design=design, **arguments)


def _load_together(results: list[xr.Dataset]) -> None:
    """In one graph, each chunk of the data is read once for all the tables."""
    lazy = [each for result in results for each in result.variables.values() if is_lazy(each)]
    for variable, values in zip(lazy, dask.compute(*(each.data for each in lazy)), strict=True):
        variable.data = values


def _joined(table: PlannedTable, waves: Mapping[str | int | None, xr.Dataset]) -> xr.Dataset:
    with naming(table.place):
        return waves[None] if None in waves else mx.combine(waves, WAVE)


def _result(table: PlannedTable, waves: Mapping[str | int | None, xr.Dataset]) -> xr.Dataset:
    estimates = _joined(table, waves)
    result = _finished(table, estimates)
    if (least := table.keys.get("min_count")) is None:
        return result
    with naming(table.place, "min_count"):
        if picked(table.keys, STEPS):
            return _suppressed_after_steps(table, estimates, result, least)
        return suppress(result, least)


def _suppressed_after_steps(
    table: PlannedTable, estimates: xr.Dataset, result: xr.Dataset, least: int
) -> xr.Dataset:
    """A difference from a withheld cell would give it away, so whatever draws on one goes too."""
    hidden = suppress(estimates, least)[SUPPRESSED]
    with warnings.catch_warnings(action="ignore"):
        without = _finished(table, estimates.assign(estimate=estimates["estimate"].where(~hidden)))
    shown = "statistic" if "test" in table.keys else "estimate"
    result[SUPPRESSED] = without[shown].isnull() & result[shown].notnull()
    if "n" in result:
        return suppress(result, least)
    return suppress(result.assign(n=xr.full_like(result[shown], least)), least).drop_vars("n")


def _finished(table: PlannedTable, estimates: xr.Dataset) -> xr.Dataset:
    if table.call == "lr_test":
        return estimates
    for key, step in STEPS.items():
        if key in table.keys and key != "test":
            with naming(table.place, key):
                estimates = step(estimates, **table.keys[key])
    if "test" not in table.keys:
        wanted = table.call == "estimate" and bool(table.keys.get("covariance"))
        with naming(table.place):
            return mx.pool(estimates, covariance=wanted, **picked(table.keys, POOL_KEYS))
    test = dict(table.keys["test"])
    if table.call == "regress" and "contrast" not in test and not test.get("terms"):
        test["terms"] = slope_labels(estimates)
    with naming(table.place, "test"):
        return mx.wald_test(estimates, **test)
