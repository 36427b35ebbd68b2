"""`mixarray synthesize`: a partially or fully synthetic release of a file."""

import json
from collections.abc import Mapping
from typing import Annotated

from mixarray.cli.app import command
from mixarray.cli.clusters import ClusterOptions
from mixarray.cli.making import MakingOptions
from mixarray.cli.options import option
from mixarray.cli.printing import say
from mixarray.cli.reading import Columns, ReadOptions, Sources, listed
from mixarray.core.errors import MixarrayError, listing


@command
def synthesize(
    sources: Sources,
    making: MakingOptions,
    reading: ReadOptions,
    cluster: ClusterOptions,
    variables: Annotated[
        list[str] | None,
        option(
            "What is replaced",
            "A,B,…",
            "What to replace, in order; '*' for all.",
            "--variables",
            "-v",
        ),
    ] = None,
    where: Annotated[
        str | None, option("What is replaced", "EXPR", "Replace only these units.")
    ] = None,
    frame: Annotated[
        str | None, option("What is replaced", "FILE", "Synthesize fully, for units of this frame.")
    ] = None,
    size: Annotated[
        int | None, option("What is replaced", None, "Synthesize fully, this many units.")
    ] = None,
    top_code: Annotated[
        list[str] | None,
        option("Protection", "NAME=[LOW:]HIGH", "Move values beyond a limit to the limit."),
    ] = None,
    smooth: Annotated[
        list[str] | None, option("Protection", "A,B,…", "Add a little noise to these draws.")
    ] = None,
    remove_uniques: Annotated[
        list[str] | None,
        option("Protection", "A,B,…", "Drop records that repeat a real one unique on these."),
    ] = None,
    columns: Columns = None,
) -> None:
    """Replace confidential values by draws from models, and write the release."""
    from mixarray.imputation import synthesizing
    from mixarray.io.read.reader import read

    own = {"variables": listed(variables), "where": where, "frame": frame, "size": size}
    protections = {
        "top_code": dict(map(_top_code, top_code or ())) or None,
        "smooth": listed(smooth),
        "remove_uniques": listed(remove_uniques),
    }
    settings = making.settings(synthesizing.synthesize, own | protections)
    methods, chosen = settings.pop("methods"), settings.pop("variables", None)
    named = [name for name in methods if name != "*"]
    if isinstance(chosen, Mapping):
        raise MixarrayError("variables is a list of names. Give their methods under [methods].")
    if not chosen and not named:
        raise MixarrayError("Name what to synthesize with --variables, such as -v income,age.")
    with cluster.running():
        data = reading.read(sources, listed(columns))
        if "frame" in settings:
            settings["frame"] = read(settings["frame"])
        result = synthesizing.synthesize(data, chosen or named, methods=methods, **settings)
        making.emit(result, {})
    models = json.loads(result.attrs["models"])
    if kept := [n for n in result.data_vars if models.get(n, {}).get("step") != "synthesized"]:
        say(f"Not synthesized: {listing(kept, 20)}.")


def _top_code(entry: str) -> tuple[str, list[float | None]]:
    name, _, limits = entry.rpartition("=")
    low, _, high = limits.rpartition(":")
    try:
        if name.strip():
            return name.strip(), [float(each) if each.strip() else None for each in (low, high)]
    except ValueError:
        pass
    raise MixarrayError(f"--top-code takes income=90000 or income=0:90000, not {entry!r}.")
