"""Decide, from the names of the columns alone, what to read and what each column is for."""

import fnmatch
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Literal

from mixarray.core.arguments import as_list
from mixarray.core.dims import IMPLICATE, NEST, UNIT, YEAR
from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.expressions import Expression, parse
from mixarray.core.names import find_name, resolve_name
from mixarray.core.rules import Rule
from mixarray.io.read.layouts.wide import WideColumns, families_of, shared_labels


@dataclass
class LayoutArguments:
    """The arguments of `read` that say how the data is laid out, and which of it is wanted."""

    implicate: str | None = None
    nest: str | None = None
    unit: str | Sequence[str] | None = None
    year: str | None = None
    wide: Mapping[str, str] | None = None
    columns: Iterable[str] | None = None
    optional: Iterable[str] = ()
    pieces: bool | None = None
    leave_out: int | str | None = None
    rule: Rule | None = None

    def __post_init__(self) -> None:
        # These are gone through several times, which would use up a generator.
        self.columns = None if self.columns is None else as_list(self.columns)
        self.optional = as_list(self.optional)
        if not isinstance(self.pieces, bool | None):
            raise MixarrayError(f"pieces must be True, False or None, not {self.pieces!r}.")
        if isinstance(self.leave_out, bool) or not isinstance(
            self.leave_out, Integral | str | None
        ):
            raise MixarrayError(
                f"leave_out takes a number, the name of a source or 'none', not {self.leave_out!r}."
            )

    def ids(self, names: Collection[str]) -> list[str]:
        """The parts of `unit`. Commas separate them, except within a name or an expression."""
        ids = []
        for text in as_list(self.unit):
            is_list = isinstance(text, str) and not find(text, names) and not {*text} & {*"(`'\""}
            ids += [each.strip() for each in text.split(",")] if is_list else [text]
        return ids


@dataclass(frozen=True)
class Convention:
    """The columns by which a program marks the implicates of a long file."""

    name: str
    implicate: str
    unit: str | None = None
    nest: str | None = None
    bookkeeping: tuple[str, ...] = ()
    # The implicates may hold only the units that needed imputing.
    sparse: bool = False
    zero_is_original: Literal["always", "usually"] | None = "usually"


CONVENTIONS = (
    Convention("mice long", ".imp", ".id", zero_is_original="always"),
    Convention(
        "Stata mi long",
        "_mi_m",
        "_mi_id",
        bookkeeping=("_mi_miss",),
        sparse=True,
        zero_is_original="always",
    ),
    Convention("Stata ice", "_mj", "_mi", zero_is_original="always"),
    Convention("SAS", "_Imputation_"),
    Convention("SPSS", "Imputation_"),
    Convention("Blimp", "imp#"),
    Convention("stacked", IMPLICATE, nest=NEST, zero_is_original=None),
)
# Taken as the id if none is named, provided that it tells the rows of each implicate apart.
_LIKELY_IDS = (UNIT, "_mi_id", ".id", "id")
_STATA_WIDE = re.compile(r"_([1-9][0-9]*)_(.+)")


@dataclass
class ColumnRoles:
    layout: str = ""
    keys: dict[str, Expression] = field(default_factory=dict)
    ids: list[Expression] = field(default_factory=list)
    ids_are_a_guess: bool = False
    sparse: bool = False
    zero_is_original: Literal["always", "usually"] | None = None
    families: dict[str, WideColumns] = field(default_factory=dict)
    wide_labels: dict[str, list[int]] = field(default_factory=dict)
    # The name in the result, and the column that it comes from.
    variables: dict[str, str] = field(default_factory=dict)

    @property
    def key_columns(self) -> list[str]:
        return [name for key in (*self.keys.values(), *self.ids) for name in key.names]

    @property
    def stored(self) -> list[str]:
        """The columns that are laid out on the dims."""
        wide = [column for family in self.families.values() for column in family.columns.values()]
        originals = [family.original for family in self.families.values() if family.original]
        return list(dict.fromkeys([*self.variables.values(), *wide, *originals]))

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.key_columns, *self.stored]))


def find(name: str | None, names: Collection[str]) -> str | None:
    """The column that an argument names, if the argument is given and there is one."""
    return None if name is None else find_name(str(name).strip(), names)


def marks_implicates(names: list[str]) -> bool:
    """Whether a table with these columns holds implicates in a layout that needs no arguments."""
    return any(find(each.implicate, names) for each in CONVENTIONS) or bool(_stata_wide(names))


def column_roles(
    asked: LayoutArguments, names: list[str], place: str, dims: Iterable[str] = ()
) -> ColumnRoles:
    """`dims` are those that the data has without any key: from a list of files, or its own."""
    roles = ColumnRoles()
    hidden = _choose_keys(roles, asked, names, place, set(dims))
    if asked.wide is not None:
        roles.families = families_of(asked.wide, names, place)
    elif asked.implicate is None and IMPLICATE not in {*roles.keys, *dims}:
        roles.families = _stata_wide(names)
        if roles.families:
            roles.layout = "Stata mi wide"
            hidden.add("_mi_miss")
    roles.wide_labels = shared_labels(roles.families)
    hidden |= {column for family in roles.families.values() for column in family.columns.values()}
    all_dims = {UNIT, *dims, *roles.keys, *roles.wide_labels}
    if NEST in all_dims and IMPLICATE not in all_dims:
        raise MixarrayError("Nests need implicates within them. Name those too, with implicate=.")
    if asked.columns is None:
        roles.variables = {n: n for n in names if n not in hidden and n not in roles.families}
    else:
        choose_columns(roles, asked, names, place, all_dims)
    return roles


def _choose_keys(
    roles: ColumnRoles, asked: LayoutArguments, names: list[str], place: str, dims: set[str]
) -> set[str | None]:
    """Fill in the keys, and return the columns that are only there to mark the layout."""
    keys = {NEST: asked.nest, IMPLICATE: asked.implicate, YEAR: asked.year}
    ids = asked.ids(names)
    hidden: set[str | None] = set()
    for convention in CONVENTIONS:
        marker = find(convention.implicate, names)
        if marker is None or (asked.implicate and find(asked.implicate, names) != marker):
            continue
        keys[IMPLICATE] = marker
        keys[NEST] = keys[NEST] or find(convention.nest, names)
        own_id = find(convention.unit, names)
        ids = ids or as_list(own_id)
        roles.layout = "" if asked.implicate else convention.name
        roles.sparse = convention.sparse and bool(ids)
        roles.zero_is_original = convention.zero_is_original
        hidden = {own_id, *(find(each, names) for each in convention.bookkeeping)}
        break
    if not ids:
        several = keys[IMPLICATE] or IMPLICATE in dims or keys[YEAR]
        likely = (find(each, names) for each in _LIKELY_IDS[: None if several else 1])
        ids = as_list(next(filter(None, likely), None))
        roles.ids_are_a_guess = bool(ids)
        hidden |= {"_mi_id", "_mi_miss"} if ids == ["_mi_id"] else set()

    def parsed(text: str) -> Expression:
        expression = parse(text, names)
        if not expression.names:
            raise MixarrayError(f"{text!r} names no column of {place}. Give a column's name.")
        for name in expression.names:
            resolve_name(name, names, "column", place)
        return expression

    roles.keys = {dim: parsed(text) for dim, text in keys.items() if text is not None}
    roles.ids = [parsed(text) for text in ids]
    return hidden | {key.bare_name for key in roles.keys.values() if key.bare_name}


def _stata_wide(names: list[str]) -> dict[str, WideColumns]:
    """`_1_x`, `_2_x`, … beside `x`, the original."""
    families: dict[str, WideColumns] = {}
    known = set(names)
    for name in names:
        if (match := _STATA_WIDE.fullmatch(name)) and match[2] in known:
            family = families.setdefault(match[2], WideColumns((IMPLICATE,), {}, match[2]))
            family.columns[(int(match[1]),)] = name
    marked = "_mi_miss" in known or any({(1,), (2,)} <= set(f.columns) for f in families.values())
    return families if marked else {}


def choose_columns(
    roles: ColumnRoles, asked: LayoutArguments, names: list[str], place: str, dims: set[str]
) -> None:
    offered = list(dict.fromkeys([*names, *roles.families]))
    chosen: dict[str, str] = {}
    required = [str(name) for name in as_list(asked.columns)]
    for name in [*required, *as_list(asked.optional)]:
        if name in dims:
            continue
        if found := find(name, offered):
            chosen[name if name in required else found] = found
            continue
        matching = [each for each in offered if fnmatch.fnmatchcase(each, name)] or [
            each for each in offered if fnmatch.fnmatchcase(each.casefold(), name.casefold())
        ]
        if not matching and name in required:
            raise unknown("column", name, offered, place)
        chosen |= {each: each for each in matching}
    roles.variables = {n: column for n, column in chosen.items() if column not in roles.families}
    families = {n: roles.families[c] for n, c in chosen.items() if c in roles.families}
    # What wide= names is wanted too.
    unnamed = {n: f for n, f in roles.families.items() if n not in chosen.values()}
    roles.families = families | (unnamed if asked.wide else {})
