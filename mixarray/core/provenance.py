"""What each step passes on: the rule, the calls that made the result, its sources and design."""

import functools
import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# A key of `encoding` and not of `attrs`, so that equal results from two files stay identical.
ORIGIN = "origin"

# `size_ratio` is s of the `full` and `simple` rules: synthetic size over original size.
_PASSED_ON = ("rule", "size_ratio")


def describe_call(function: str, *arguments: Any, **options: Any) -> str:
    """A call as text, leaving out options that are None or False."""
    shown = [repr(argument) for argument in arguments]
    given = {k: v for k, v in options.items() if v is not None and v is not False}
    # A design's str leaves out its seed.
    shown += [f"{k}={v}" if k == "design" else f"{k}={v!r}" for k, v in given.items()]
    return f"{function}({', '.join(shown)})"


def passed_on(attrs: Mapping[Any, Any], call: str) -> dict[str, Any]:
    """The attributes of the result of `call` on a Dataset that has `attrs`."""
    kept = {name: attrs[name] for name in _PASSED_ON if attrs.get(name) is not None}
    return kept | {"history": "\n".join(filter(None, [str(attrs.get("history", "")), call]))}


def recorded_models(attrs: Mapping[Hashable, Any]) -> dict[str, dict[str, Any]]:
    """Each variable's entry in the `models` attribute. Another program's attribute gives none."""
    try:
        return {name: dict(entry) for name, entry in json.loads(attrs["models"]).items()}
    except (KeyError, TypeError, ValueError, AttributeError):
        return {}


@dataclass(frozen=True)
class SourceFile:
    """A file or store as it was when it was read. One at a URL has only its base name."""

    name: str
    path: Path | None = None
    size: int = 0
    changed_ns: int = 0


@dataclass(frozen=True)
class Origin:
    """A source that is text has been described before, in a result file that was loaded."""

    sources: tuple[SourceFile | str, ...] = ()
    designs: tuple[str, ...] = ()


def origin_of(*values: object) -> Origin:
    """The joint origin of Datasets, and of those in lists and dicts."""
    found: list[Origin] = []
    for value in values:
        if isinstance(value, dict | list | tuple):
            parts = value.values() if isinstance(value, dict) else value
            found += [origin_of(part) for part in parts if hasattr(part, "encoding")]
        elif isinstance(encoding := getattr(value, "encoding", None), dict) and ORIGIN in encoding:
            origin, syntheses = encoding[ORIGIN]
            # A release inherits the encoding of the confidential data, and must not name them.
            found += [origin] if _syntheses(value) <= syntheses else []
    return Origin(
        tuple(dict.fromkeys(source for each in found for source in each.sources)),
        tuple(dict.fromkeys(design for each in found for design in each.designs)),
    )


def set_origin(result: object, origin: Origin) -> None:
    encoding = getattr(result, "encoding", None)
    if isinstance(encoding, dict) and origin != Origin():
        stamp = origin, _syntheses(result)
        result.encoding = encoding | {ORIGIN: stamp}  # type: ignore[attr-defined]


def _syntheses(data: object) -> int:
    return str(getattr(data, "attrs", {}).get("history", "")).count("synthesize")


def keeps_origin(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The result has the origin of the Datasets that the call is given, and the call's `design`."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        result = function(*arguments, **options)
        origin = origin_of(*arguments, *options.values())
        if (design := options.get("design")) is not None:
            origin = Origin(origin.sources, (str(design),))
        set_origin(result, origin)
        return result

    return call
