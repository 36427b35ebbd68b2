"""The options that describe a survey design."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from mixarray.cli.options import option
from mixarray.core.arguments import check_choice
from mixarray.core.errors import MixarrayError

if TYPE_CHECKING:
    from mixarray.estimation.designs.design import Design, TimssReplicates

_RENAMED = {
    "replicate_method": "method",
    "replicate_seed": "seed",
    "design_df": "df",
    "calibration_bounds": "bounds",
}


@dataclass
class DesignOptions:
    preset: Annotated[
        str | None,
        option(
            "Design",
            "NAME",
            "A known survey: pisa, timss, timss75, timss250, piaac, scf, hfcs, acs or cps.",
            "--design",
        ),
    ] = None
    replicate_file: Annotated[
        Path | None, option("Design", "FILE", "A file that holds the replicate weights.")
    ] = None
    replicate_id: Annotated[
        list[str] | None,
        option(
            "Design", "NAME[=NAME]", "The id that joins it, as named in the data and in it. Repeat."
        ),
    ] = None
    weight: Annotated[str | None, option("Design", "EXPR", "The sampling weight.")] = None
    strata: Annotated[
        list[str] | None, option("Design", "EXPR", "The strata. Repeat to cross.")
    ] = None
    cluster: Annotated[
        list[str] | None,
        option("Design", "EXPR", "The cluster id; unit for a panel. Repeat for stages."),
    ] = None
    fpc: Annotated[
        list[str] | None,
        option("Design", "EXPR", "Population size or sampled share. Repeat for stages."),
    ] = None
    lonely: Annotated[
        str | None,
        option("Design", "POLICY", "For one-cluster strata: certainty, adjust or average."),
    ] = None
    replicates: Annotated[
        str | None,
        option("Design", "NAMES", "A glob, names with commas, or how many to bootstrap."),
    ] = None
    replicate_method: Annotated[
        str | None, option("Design", "NAME", "brr, fay, jk1, jk2, jkn, bootstrap, sdr or custom.")
    ] = None
    replicate_seed: Annotated[int | None, option("Design", "N", "The seed of a bootstrap.")] = None
    rho: Annotated[float | None, option("Design", "X", "Fay's coefficient.")] = None
    scales: Annotated[
        str | None, option("Design", "X,…", "One scale, or one for each replicate.")
    ] = None
    center: Annotated[str | None, option("Design", "estimate|mean", "The replicates' centre.")] = (
        None
    )
    variance_from: Annotated[str | None, option("Design", "all|first", "Which implicates.")] = None
    design_df: Annotated[str | None, option("Design", "DF", "design, domain or a number.")] = None
    quantile_variance: Annotated[
        str | None, option("Design", "NAME", "woodruff or replicates.")
    ] = None
    calibrate: Annotated[
        Path | None,
        option("Design", "FILE", "Known totals: a CSV file of variable, level and total."),
    ] = None
    calibration: Annotated[str | None, option("Design", "NAME", "linear, raking or logit.")] = None
    calibration_bounds: Annotated[
        str | None, option("Design", "LOW,HIGH", "For logit, the bounds on new weight / old.")
    ] = None

    def design(self) -> "Design | None":
        from mixarray.estimation.designs.design import Design

        given = {k: v for k, v in dataclasses.asdict(self).items() if v is not None and v != []}
        if self.calibration_bounds:
            ends = self.calibration_bounds.split(",")
            given["calibration_bounds"] = [_number("--calibration-bounds", end) for end in ends]
        if self.preset is not None:
            added = {
                _RENAMED.get(k, k): given.pop(k) for k in list(given) if k.startswith("calibrat")
            }
            return dataclasses.replace(self._preset(given), **added)
        if self.replicate_id:
            pairs = (each.partition("=") for each in self.replicate_id)
            given["replicate_id"] = {ours: theirs or ours for ours, _, theirs in pairs}
        if self.replicates and self.replicates.isdecimal():
            given["replicates"] = int(self.replicates)
        if self.replicates and "," in self.replicates:
            given["replicates"] = [name.strip() for name in self.replicates.split(",")]
        if self.scales:
            scales = [_number("--scales", each) for each in self.scales.split(",")]
            given["scales"] = scales if len(scales) > 1 else scales[0]
        if self.design_df not in (None, "design", "domain"):
            given["design_df"] = _number("--design-df", str(self.design_df))
        return Design(**{_RENAMED.get(k, k): v for k, v in given.items()}) if given else None

    def _preset(self, given: dict[str, object]) -> "Design":
        from mixarray.estimation.designs.design import Design

        name = str(self.preset).lower()
        timss: dict[str, TimssReplicates] = {"timss": 150, "timss75": 75, "timss250": 250}
        takes = {
            **dict.fromkeys(["pisa", "piaac"], ()),
            **dict.fromkeys([*timss, "acs"], ("weight",)),
            **dict.fromkeys(["scf", "hfcs"], ("replicate_file",)),
            "cps": ("replicate_file", "weight"),
        }
        check_choice("--design", name, takes)
        if others := [key for key in given if key not in ("preset", *takes[name])]:
            flags = ", ".join(f"--{key.replace('_', '-')}" for key in others)
            raise MixarrayError(f"--design {name} sets the whole design. Leave out {flags}.")
        arguments = {key: given[key] for key in takes[name] if key in given}
        if name in timss:
            return Design.timss(timss[name], weight=self.weight or "TOTWGT")
        preset: Design = getattr(Design, name)(**arguments)
        return preset


def columns_for(
    expressions: Iterable[str | None], design: "Design | None"
) -> tuple[list[str], list[str]]:
    """The columns that a file must have, and those to read if it has them."""
    from mixarray.core.call_text import split_name
    from mixarray.core.expressions import MISSING, parse

    named, optional = design._columns() if design else ([], [])
    required: list[str] = []
    for text in filter(None, [*expressions, *named]):
        if (named_text := split_name(text))[0]:
            # "old=age>=65" may be one column, or an expression with a name.
            needed, wanted = columns_for([named_text[1]], None)
            optional += [text, *needed, *wanted]
            continue
        # A column of this name wins over the constant.
        optional += [MISSING] if MISSING in text else []
        try:
            expression = parse(text)
        except MixarrayError:
            # It may be a glob, or a column whose name has spaces.
            optional.append(text)
            continue
        if expression.bare_name or set(text) & set(" `'\"("):
            required += expression.names
        else:
            # "age/band" may be one column or the ratio of two.
            optional += [text, *expression.names]
    return required, optional


def absorbed_names(absorb: Iterable[str]) -> list[str]:
    """The columns that fixed effects may need. "a:b" is one column, or two that are crossed."""
    return [name.strip() for each in absorb for name in (each, *each.split(":"))]


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise MixarrayError(f"{flag} needs a number, not {text!r}.") from None
