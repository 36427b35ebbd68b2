"""Reads a plan, and checks all that can be checked without its data."""

from dataclasses import dataclass, replace
from pathlib import Path

from mixarray.cli.options import read_toml
from mixarray.cli.plans.plan_data import READ_KEYS, PlannedData, design_of
from mixarray.cli.plans.plan_keys import KeyTypes, Section, check_keys, naming, picked
from mixarray.cli.plans.plan_labels import check_labels
from mixarray.cli.plans.plan_tables import WAVE, PlannedTable, default_keys
from mixarray.core.arguments import check_count
from mixarray.core.errors import MixarrayError, unknown

_SHARED: KeyTypes = {"design": dict, "derive": dict}
_SECTIONS: KeyTypes = _SHARED | {
    "title": str,
    "min_count": int,
    "data": dict,
    "defaults": dict,
    WAVE: list[dict[str, object]],
    "table": list[dict[str, object]],
}


@dataclass(frozen=True)
class BookPlan:
    title: str
    waves: list[PlannedData]
    tables: list[PlannedTable]


def read_plan(path: Path, folder: Path) -> BookPlan:
    """The plan in a TOML file, whose data lie in `folder`. The error lists every faulty table."""
    plan = read_toml(path)
    if isinstance(plan.get("table"), dict) or not plan.get("table"):
        check_keys("the plan", picked(plan, plan.keys() - {"table"}), _SECTIONS)
        raise MixarrayError("The plan has no tables. Begin each with the line [[table]].")
    check_keys("the plan", plan, _SECTIONS)
    check_keys("[defaults]", plan.get("defaults", {}), default_keys())
    if "min_count" in plan:
        check_count("min_count", plan["min_count"])
    waves = _waves(plan, folder)
    tables: dict[str, PlannedTable] = {}
    names: list[str] = []
    faults = []
    for number, section in enumerate(plan["table"], 1):
        try:
            names.append(_name(section, number, names))
            table = PlannedTable.checked(names[-1], section, plan.get("defaults", {}), folder)
            tables[table.name] = _with_floor(table, plan.get("min_count"))
            if table.call == "lr_test" and any(wave.design for wave in waves):
                raise MixarrayError(
                    f"In {table.place}, key 'against': there is no likelihood-ratio test under a "
                    "survey design. Use test = {terms = [...]}, for a Wald test."
                )
        except MixarrayError as error:
            faults.append(str(error))
    computed = {name: table for name, table in tables.items() if table.call}
    for table in tables.values():
        # A table that shows a faulty one has nothing more to report.
        if not {*table.parts.values()} & ({*names} - {*tables}):
            try:
                check_labels(table, _shown_by(table, computed), has_waves=bool(plan.get(WAVE)))
            except MixarrayError as error:
                faults.append(str(error))
    if faults:
        raise MixarrayError("\n".join(faults))
    if all(table.keys.get("hidden") for table in tables.values()):
        raise MixarrayError("Every table of the plan is hidden. Leave one to show.")
    return BookPlan(plan.get("title", ""), waves, list(tables.values()))


def _shown_by(table: PlannedTable, computed: dict[str, PlannedTable]) -> list[PlannedTable]:
    if table.call:
        return [table]
    with naming(table.place, "results"):
        if not table.parts:
            raise MixarrayError("Name the tables to show side by side.")
        if absent := [name for name in table.parts.values() if name not in computed]:
            raise unknown("computed table", absent[0], computed)
    return [computed[name] for name in table.parts.values()]


def _name(section: Section, number: int, taken: list[str]) -> str:
    """It becomes the name of a netCDF group and of a sheet."""
    name = section.get("name", f"table {number}")
    with naming(f"table {number}", "name"):
        if not isinstance(name, str) or "/" in name or not name.strip(". "):
            raise MixarrayError(f"A name is text without a slash, not {name!r}.")
        if find := [each for each in taken if each.casefold() == name.casefold()]:
            raise MixarrayError(f"Another table is called {find[0]!r}. Give each its own name.")
    return name


def _with_floor(table: PlannedTable, least: int | None) -> PlannedTable:
    """A table may raise the plan's `min_count`, and never lower it."""
    if least is None or not table.call:
        return table
    if (own := table.keys.get("min_count", least)) < least:
        raise MixarrayError(
            f"In {table.place}, key 'min_count' is below the plan's {least}. Raise or remove it."
        )
    return replace(table, keys=table.keys | {"min_count": own})


def _waves(plan: Section, folder: Path) -> list[PlannedData]:
    shared, derived = plan.get("data", {}), plan.get("derive", {})
    design = design_of("[design]", plan.get("design", {}), folder)
    check_keys("[data]", shared, READ_KEYS)
    if not plan.get(WAVE):
        return [PlannedData.checked(None, shared, design, derived, folder)]
    waves: list[PlannedData] = []
    for number, wave in enumerate(plan[WAVE], 1):
        place = f"wave {number}"
        check_keys(place, wave, READ_KEYS | _SHARED | {"name": str | int}, ["name"])
        if wave["name"] in [each.label for each in waves]:
            raise MixarrayError(f"In {place}, key 'name' is that of another wave. Change it.")
        own = design_of(f"the design of {place}", wave.get("design", {}), folder)
        variables = wave.get("derive", {})
        if twice := [name for name in variables if name in derived]:
            raise MixarrayError(
                f"In {place}, key 'derive' defines {twice[0]!r}, and so does [derive]. Keep one."
            )
        arguments = shared | picked(wave, READ_KEYS)
        own = own if "design" in wave else design
        waves.append(PlannedData.checked(wave["name"], arguments, own, variables | derived, folder))
    return waves
