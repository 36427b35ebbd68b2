"""`mixarray impute-links`: draw the missing links of records to candidates."""

import json
from pathlib import Path
from typing import Annotated

from mixarray.cli.app import command
from mixarray.cli.making import MakingOptions
from mixarray.cli.options import Seed, named_expression, option, output_option
from mixarray.cli.printing import say
from mixarray.cli.reading import ReadOptions, Sources, listed
from mixarray.core.errors import MixarrayError


@command
def impute_links(
    sources: Sources,
    reading: ReadOptions,
    candidates: Annotated[
        str | None, option("Candidates", "FILE", "A row for each candidate.")
    ] = None,
    link: Annotated[
        str | None, option("Candidates", "NAME", "The candidate's id, in every file.")
    ] = None,
    predictor: Annotated[
        list[str] | None,
        option("Model", "[NAME=]EXPR", "A number for each record and candidate."),
    ] = None,
    within: Annotated[
        list[str] | None,
        option("Candidates", "A,B,…", "Variables that a record and its candidates share."),
    ] = None,
    pairs: Annotated[
        str | None, option("Candidates", "FILE", "A row for each record and candidate.")
    ] = None,
    record: Annotated[
        str | None, option("Candidates", "NAME", "The record's id, with --pairs.")
    ] = None,
    where: Annotated[
        str | None, option("Candidates", "EXPR", "A condition that a pair must meet.")
    ] = None,
    size: Annotated[
        str | None, option("Model", "NAME", "Each candidate's count from elsewhere.")
    ] = None,
    prior_units: Annotated[
        float | None, option("Model", None, "Multiplies the prior's counts; 1.")
    ] = None,
    m: Annotated[
        int | None, option("Implicates", None, "The number of implicates; 5.", "-m")
    ] = None,
    population: Annotated[
        bool, option("Implicates", None, "The records are a census.", "--population")
    ] = False,
    seed: Seed = None,
    config: Annotated[
        Path | None, option("Model", "TOML", "Settings from a file. Flags override them.")
    ] = None,
    output: Annotated[Path | None, output_option("The implicates.")] = None,
) -> None:
    """Impute which candidate each record is linked to, and write the implicates."""
    from mixarray.imputation.links import linking
    from mixarray.io.read.reader import read_frame

    making = MakingOptions(output=output, config=config, m=m, population=population, seed=seed)
    tables = {"candidates": candidates, "pairs": pairs}
    own = {
        "link": link,
        "predictors": dict(map(named_expression, predictor or ())) or None,
        "within": listed(within),
        "record": record,
        "where": where,
        "size": size,
        "prior_units": prior_units,
    }
    settings = making.settings(linking.impute_links, own | tables)
    del settings["methods"]
    if not {"candidates", "link"} <= set(settings):
        raise MixarrayError(
            "Name the candidates and their id, as in --candidates plants.csv --link plant."
        )
    for name in set(tables) & set(settings):
        folder = config.parent if config and tables[name] is None else None
        path = str(folder / settings[name]) if folder else settings[name]
        settings[name] = read_frame(path)
    result = linking.impute_links(reading.read(sources, None), **settings)
    making.emit(result, {})
    for model in json.loads(result.attrs["models"]).values():
        for name, coefficient in model["coefficients"].items():
            say(f"Coefficient of {name}: {coefficient['estimate']:.4g}")
