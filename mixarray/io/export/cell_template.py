"""The template of a cell, such as "{estimate:.2f} ({lower:.2f}, {upper:.2f})"."""

import math
import re
import string
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from mixarray.core.errors import MixarrayError
from mixarray.io.export.labels import label_text, number_text, visible

STARS = "stars"
NO_VALUE = "–"
P_VALUES = ("p_adjusted", "p_value")
_ROUNDED_BY_THE_ERROR = ("estimate", "lower", "upper")
_COUNTS = ("n", "df", "df1", "df2", "df_complete", "flag")
_FORMAT = re.compile(r"\+?,?(d|\.\d{1,2}[feg%])?")
# What Python's own templates take for a position, an attribute or an item.
_NOT_A_NAME = re.compile(r"\d*$|\w*[.\[]\S")


@dataclass(frozen=True)
class TemplateField:
    before: str
    name: str
    format: str = ""


@dataclass(frozen=True)
class CellTemplate:
    """Names are only looked up among variables and estimands, so a template can run nothing."""

    fields: tuple[TemplateField, ...]
    after: str = ""

    @classmethod
    def of(cls, name: str) -> Self:
        return cls((TemplateField("", name),))

    @classmethod
    def parse(cls, text: object) -> Self:
        example = 'such as "{estimate:.2f} ({std_error:.2f})"'
        if not isinstance(text, str):
            raise MixarrayError(f"A cell template is text, {example}, not {text!r}.")
        try:
            parts = list(string.Formatter().parse(text))
        except ValueError as error:
            raise MixarrayError(
                f"The braces of the cell template {text!r} do not pair. Write one {example}."
            ) from error
        fields, before = [], ""
        for literal, name, spec, conversion in parts:
            before += visible(literal)
            if name is None:
                continue
            if conversion or _NOT_A_NAME.match(name):
                raise MixarrayError(
                    f"The braces of the cell template {text!r} may hold only a variable's name "
                    f"or an estimand's, and a format, {example}."
                )
            if not _FORMAT.fullmatch(spec or ""):
                raise MixarrayError(
                    f"{spec!r} in the cell template {text!r} is not a number format. Use one like "
                    ".2f, ,.0f, +.1f, .1%, .2e, .3g or ,d."
                )
            fields.append(TemplateField(before, name, spec or ""))
            before = ""
        if not fields:
            raise MixarrayError(
                f"The cell template {text!r} names no variable. Write one {example}."
            )
        return cls(tuple(fields), before)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.fields]

    def starred(self) -> "CellTemplate":
        """With stars after the estimate, if it shows one."""
        if "estimate" not in self.names:
            return self
        at = self.names.index("estimate") + 1
        fields = (*self.fields[:at], TemplateField("", STARS), *self.fields[at:])
        return CellTemplate(fields, self.after)

    def texts(
        self, values: Mapping[str, np.ndarray], digits: int, commas: bool, dashes: bool
    ) -> np.ndarray:
        """With `dashes`, a dash stands for a number that is NaN, or for a cell with no other."""
        cells, is_empty = np.array(self.after, object), np.array(True)
        for each in reversed(self.fields):
            texts = np.array(_field_texts(each, values, digits, commas), object)
            gaps = (texts == "NaN") & (dashes and values[each.name].dtype.kind == "f")
            is_empty = is_empty & (gaps | (each.name == STARS))
            cells = each.before + np.where(gaps, NO_VALUE, texts) + cells
        if self.names != [STARS]:
            cells[is_empty] = NO_VALUE
        return cells

    def lone_number(self, values: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """The values, if a cell shows one number and a spreadsheet can hold it as such."""
        shown = [each for each in self.fields if each.name != STARS]
        if len(shown) != 1 or re.search(r"[-+\d]", "".join(each.before for each in self.fields)):
            return math.nan
        numbers = values[shown[0].name]
        if shown[0].format.endswith("%") and numbers.dtype.kind in "iuf":
            return numbers * 100.0
        # A spreadsheet keeps 15 digits, too few for a long id.
        if numbers.dtype.kind in "iu":
            return np.where(abs(numbers) < 10**15, numbers, math.nan)
        return numbers if numbers.dtype.kind == "f" else math.nan


def _field_texts(
    field: TemplateField, values: Mapping[str, np.ndarray], digits: int, commas: bool
) -> list[str]:
    name, numbers = field.name, values[field.name]
    if numbers.dtype.kind not in "iuf":
        return [visible(label_text(value)) for value in numbers]
    if field.format.strip("+,"):
        return [_formatted(value, field.format, name in P_VALUES) for value in numbers.tolist()]
    commas |= "," in field.format
    if numbers.dtype.kind == "f":
        errors = np.full(len(numbers), math.nan)
        if name in _ROUNDED_BY_THE_ERROR:
            errors = values.get("std_error", errors).astype(float)
        texts = [
            number_text(value, 1 if name in _COUNTS and _is_whole(value) else digits, error, commas)
            for value, error in zip(numbers.tolist(), errors.tolist(), strict=True)
        ]
    else:
        texts = [f"{v:,}" if commas and abs(v) > 9999 else str(v) for v in numbers.tolist()]
    return [f"+{t}" if t[0].isdigit() else t for t in texts] if "+" in field.format else texts


def _is_whole(value: float) -> bool:
    return round(value, 9) % 1 == 0


def _formatted(value: float, spec: str, is_p_value: bool) -> str:
    if not math.isfinite(value):
        return number_text(value, 1)
    # A count is a mean over implicates, so it need not be whole.
    spec = spec.replace("d", ".0f")
    if is_p_value and spec.endswith("f"):
        least = 10.0 ** -int(spec[spec.index(".") + 1 : -1])
        if value < least < 1:
            return f"<{least:{spec.lstrip('+')}}"
    # z keeps the sign off a number that rounds to zero.
    return format(value, re.sub(r"^\+?", r"\g<0>z", spec))
