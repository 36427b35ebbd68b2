"""Checks that a table's steps and layout name only what its result will have."""

from collections.abc import Iterable, Sequence

from mixarray.cli.plans.plan_keys import naming, picked
from mixarray.cli.plans.plan_tables import STEPS, WAVE, PlannedTable
from mixarray.core.arguments import as_list
from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.names import find_name
from mixarray.estimation.estimands.parsing import parse_calls
from mixarray.estimation.regression.formula.formulas import columns_named
from mixarray.inference.pool.pooling import LONG_NAMES
from mixarray.io.export.table_style import check_style

_PLACES = ("rows", "columns", "panels")
_OF_A_TEST = ("statistic", "df1", "df2", "p_value", "riv", "n")
# The variables that a result has only if its table has this key.
_ASKED_BY = {"p_adjusted": "adjust", "cv": "cv", "design_effect": "design_effect"}


def check_labels(table: PlannedTable, shown: Sequence[PlannedTable], has_waves: bool) -> None:
    """`shown` holds the table itself, or those that it shows side by side."""
    keys = table.keys
    groups = [name for each in shown for name in [*each.by_names, *each.keys.get("at", {})]]
    groups += [WAVE] if has_waves else []
    for key, step in picked(keys, STEPS).items():
        _check(table, key, "label", [step.get("across"), step.get("equal_across")], groups)
    if not isinstance(keys.get("covariance"), bool):
        _check(table, "covariance", "label", as_list(keys.get("covariance")), groups)
    labels = [*groups, "estimand", "kind", "cell", "result", "statistic"]
    labels += ["term"] if any("formula" in each.keys for each in shown) else []
    for at, key in enumerate(_PLACES, 1):
        _check(table, key, "label", as_list(keys.get(key)), labels)
        with naming(table.place, key):
            check_style(**picked(keys, _PLACES[:at]))
    if "formula" in keys and (named := columns_named([keys["formula"]])):
        for key, names in picked(keys, ("effects", "at")).items():
            wanted = [] if names is True else as_list(names)
            _check(table, key, "variable of the formula", wanted, [*named[0], *named[1]])
    with naming(table.place, "cell"):
        templates = check_style(**picked(keys, ("cell", "stars"))).templates.values()
    variables = [name for each in shown for name in variables_of(each)]
    # A template may name estimands too. The parts of a share or a list come from the data.
    asked = [each.keys["estimands"] for each in shown if "estimands" in each.keys]
    estimands = [call.label for each in asked for call in parse_calls(each)]
    fields = [name for each in templates for name in each.names if "(" not in name]
    _check(table, "cell", "variable", fields, [*variables, *estimands])
    if "scale" in keys and "estimate" not in variables:
        with naming(table.place, "scale"):
            raise MixarrayError("A test has no estimate to scale. Leave it out.")
    if isinstance(keys.get("scale"), dict) and table.call == "estimate" and not groups:
        # The names of a share's parts, and of those of a list, come from the data.
        calls = parse_calls(keys["estimands"])
        scaled = [label for label in keys["scale"] if "(" not in label and ": " not in label]
        names = [call.name or call.text for call in calls]
        _check(table, "scale", "estimand", [] if picked(keys, STEPS) else scaled, names)


def variables_of(table: PlannedTable) -> list[str]:
    """What a cell of the table may show."""
    is_test = "test" in table.keys or table.call == "lr_test"
    absent = [name for name, key in _ASKED_BY.items() if not table.keys.get(key)]
    names = _OF_A_TEST if is_test else LONG_NAMES
    return [*(name for name in names if name not in absent), "flag", "stars"]


def _check(
    table: PlannedTable, key: str, kind: str, names: Iterable[str | None], known: list[str]
) -> None:
    for name in filter(None, names):
        if find_name(name, known) is None:
            with naming(table.place, key):
                raise unknown(kind, name, known)
