"""What a reader must know beside the numbers: the rule, the counts, the level and the flags."""

import re
import textwrap
from typing import Any

import numpy as np
import xarray as xr

from mixarray.core.dims import NEST, implicate_counts, implicate_dims
from mixarray.core.flags import Flag, flag_names, summarize_flags
from mixarray.core.provenance import origin_of
from mixarray.core.rules import RULES

SUPPRESSED = "suppressed"
_STATED = {"method": "method", "df_method": "df method", "transform": "transformed by"}
_STATED |= {"interval": "interval method", "adjust": "p-values adjusted by"}

_DESIGN = re.compile(r"(?<=design=)Design\.?\w*\((?:'[^']*'|[^()']|\((?:'[^']*'|[^()'])*\))*\)")

_FLAG_MEANINGS = {
    Flag.NEGATIVE_VARIANCE: "the rule gave a variance of 0 or less, and its fallback was used",
    Flag.LOW_DF: "the degrees of freedom fell below m - 1",
    Flag.ABSENT_IN_SOME: "some implicates have an estimate and others do not",
    Flag.EMPTY: "no implicate has an estimate",
    Flag.NOT_FINITE: "an implicate's estimate is infinite",
    Flag.INVALID_VARIANCE: "an implicate's variance is negative, infinite or missing",
    Flag.TOO_FEW: "too few observations or clusters for an estimate or its variance",
    Flag.SINGULAR: "the covariance matrix of the tested terms has no inverse",
    Flag.COLLINEAR: "the term is constant or a combination of others",
    Flag.SEPARATION: "the likelihood has no finite maximum",
    Flag.NOT_CONVERGED: "the fit ran out of iterations",
    Flag.CLIPPED: "a negative statistic or variance ratio was raised to 0",
    Flag.UNEQUAL_SCALES: "the components of the test differ in between-variance",
    Flag.ESTIMATOR_FAILED: "the estimator raised an error",
    Flag.UNDEFINED_REPLICATE: "a replicate has no estimate, and the variance is from the others",
    Flag.NEGATIVE_FMI: "fmi is negative, so the standard error is probably too small",
    Flag.NOT_POSITIVE: "the measure needs positive values, or a positive total or line",
}


def has_flags(data: xr.Dataset) -> bool:
    return "flag" in data.data_vars and data["flag"].dtype.kind in "iu"


def is_comparison(data: xr.Dataset) -> bool:
    """Whether each cell was made from several others, as a difference or a test is."""
    calls = r"^(compare|contrast|derive|wald_test)\("
    return bool(re.search(calls, str(data.attrs.get("history")), re.MULTILINE))


def flag_text(mask: int) -> str:
    return " ".join(flag_names(mask))


def facts(data: xr.Dataset) -> dict[str, Any]:
    """The rule, m, n and level, under names that can stand beside the table's own columns."""
    m, n = implicate_counts(data) if implicate_dims(data) else map(data.attrs.get, "mn")
    nested = NEST in data.dims or (isinstance(n, int | np.integer) and n != 1)
    found = {
        "rule": data.attrs.get("rule"),
        "m": m,
        "implicates_per_nest": n if nested else None,
        "confidence_level": data.attrs.get("level"),
    }
    return {name: v for name, v in found.items() if isinstance(v, str | int | float | np.number)}


def heading(data: xr.Dataset, has_limits: bool = True, explained: bool = False) -> str:
    """The rule and the counts. For a reader who does not know the rules, it is `explained`."""
    known = facts(data)
    parts = [f"Rule: {known['rule']}"] if "rule" in known else []
    if explained and known.get("rule") in RULES:
        parts[0] += f" ({RULES[known['rule']].data})"
    if "m" in known and "implicates_per_nest" in known:
        parts.append(f"m = {known['m']} nests of n = {known['implicates_per_nest']} implicates")
    elif "m" in known:
        parts.append(f"m = {known['m']} implicate{'' if known['m'] == 1 else 's'}")
    if has_limits and isinstance(known.get("confidence_level"), float | np.floating):
        parts.append(f"{100 * known['confidence_level']:.6g}% intervals")
    return "; ".join(parts if explained else [*parts, *_methods(data)])


def method_notes(data: xr.Dataset) -> list[str]:
    """What an explained heading leaves out, as results side by side tend to differ in it."""
    return [f"{each[0].upper()}{each[1:]}." for each in _methods(data)]


def _methods(data: xr.Dataset) -> list[str]:
    stated = {words: data.attrs.get(name) for name, words in _STATED.items()}
    return [f"{words}: {value}" for words, value in stated.items() if isinstance(value, str)]


def design_note(data: xr.Dataset) -> str:
    """The designs, from the history if the result has lost its own record of them."""
    calls = origin_of(data).designs or _DESIGN.findall(str(data.attrs.get("history", "")))
    designs = "; ".join(dict.fromkeys(map(_design_words, calls)))
    return designs and f"Design: {textwrap.shorten(designs, 300, placeholder=' ..')}."


def _design_words(call: str) -> str:
    found = re.fullmatch(r"Design\.?(\w*)\((.*)\)", call)
    if not found:
        return call
    arguments = re.sub(r"\(('[^']*'),\)", r"\1", found[2])
    arguments = re.sub(r"(?<=\w)=(?!=)", " = ", arguments).replace("'", "")
    return ", ".join(filter(None, [found[1].upper(), arguments])) or "equal weights"


def footnotes(data: xr.Dataset) -> list[str]:
    notes = []
    if has_flags(data):
        flags = data["flag"].values
        among = " that is shown" if SUPPRESSED in data and data[SUPPRESSED].any() else ""
        notes.append(f"{summarize_flags(flags) or f'No cell{among} is flagged'}.")
        raised = int(np.bitwise_or.reduce(flags, axis=None))
        notes += [
            f"{flag_text(bit)}: {why}." for bit, why in _FLAG_MEANINGS.items() if raised & bit
        ]
    if SUPPRESSED in data and "min_count" in data.attrs:
        hidden = data[SUPPRESSED].values
        margins = (
            ", or the margins would reveal such a cell" if data.attrs.get("complemented") else ""
        )
        cause = "they draw on a cell with" if is_comparison(data) else "they have"
        notes.append(
            f"{np.count_nonzero(hidden):,} of {hidden.size:,} cells are suppressed: "
            f"{cause} fewer than {data.attrs['min_count']} observations{margins}."
            if hidden.any()
            else f"No cell has fewer than {data.attrs['min_count']} observations."
        )
    return notes
