"""`mixarray inspect`: say how a file was understood."""

from typing import TYPE_CHECKING, Any

from mixarray.cli.app import command
from mixarray.cli.printing import print_texts, say
from mixarray.cli.reading import Columns, ReadOptions, Sources, listed, source_of
from mixarray.core.arguments import as_list

if TYPE_CHECKING:
    import xarray as xr


@command
def inspect(sources: Sources, reading: ReadOptions, columns: Columns = None) -> None:
    """Describe a file: its layout, implicates and units, what varies and what is missing."""
    from mixarray.core.dims import IMPLICATE, NEST, UNIT, implicate_counts
    from mixarray.core.provenance import recorded_models
    from mixarray.io.read.inspection import facts_of, layout_hints
    from mixarray.io.read.reader import read
    from mixarray.io.read.table_reader import describe

    data = read(source_of(sources), columns=listed(columns), **reading.arguments())
    facts = facts_of(data)
    say(f"Layout: {data.attrs.get('layout') or describe(data, 'arrays')}")
    if IMPLICATE in data.dims:
        m, n = implicate_counts(data)
        say(f"Implicates: m = {m}" + (f" nests, n = {n} in each" if NEST in data.dims else ""))
    if UNIT in data.dims:
        say(f"Units: {data.sizes[UNIT]:,}{_observations(data)}")
    say(f"Rule: {data.attrs.get('rule') or 'not stated; give it with --rule'}")
    models = recorded_models(data.attrs)
    for key in ("weight", "cluster"):
        named = [name for model in models.values() for name in as_list(model.get(key))]
        for name in dict.fromkeys(name for name in named if name in data.variables):
            say(f"Drawn with the {key} {name}, so analyse it with --{key} {name}")
    varying = sum(bool({NEST, IMPLICATE} & {*each.varies}) for each in facts)
    of_which = f", of which {varying:,} vary by implicate" if IMPLICATE in data.dims else ""
    say(f"Variables: {len(facts):,}{of_which}")
    say()
    cells = {
        "variable": [each.name for each in facts],
        "type": [each.kind for each in facts],
        "varies by": [", ".join(each.varies) for each in facts],
        "missing": [_share(each.missing, each.size) for each in facts],
        "drawn": [_drawn(models.get(each.name, {})) for each in facts],
        "label": [each.label for each in facts],
    }
    print_texts(cells, numeric=["missing"])
    for hint in layout_hints(data):
        say()
        say(hint)


def _drawn(model: dict[str, Any]) -> str:
    return f"{model['step']}, {model['method']}" if {"step", "method"} <= {*model} else ""


def _share(missing: int, size: int) -> str:
    return f"{missing:,} of {size:,}" if missing else "0"


def _observations(data: "xr.Dataset") -> str:
    from mixarray.core.dims import IMPLICATE_DIMS, PRESENT

    if PRESENT not in data.coords:
        return ""
    present = data.variables[PRESENT]
    counts = present.sum([dim for dim in present.dims if dim not in IMPLICATE_DIMS]).values
    low, high = int(counts.min()), int(counts.max())
    each = " in each implicate" if "implicate" in data.dims else ""
    count = f"{low:,} to {high:,}" if high > low else f"{low:,}"
    return f", with {count} observations{each}"
