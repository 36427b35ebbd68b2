"""The words that stand for variables, levels and coefficients, and a model's reference levels."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_list
from mixarray.core.categories import LEVEL_CODES, LEVEL_LABELS, value_labels
from mixarray.core.dims import ESTIMAND
from mixarray.io.export.labels import label_text, visible
from mixarray.io.export.table_style import RESULT, STATISTIC, TableStyle

IS_REFERENCE = "_is_reference"
# One factor of a coefficient's name: x, g[T.b], C(g)[T.b] or C(g, contr.treatment("b"))[T.a].
_CODED = r"C\((\w+)(?:,.*?)?\)(?=\[|:|$)"
_FACTOR = re.compile(rf"(?:{_CODED}|(\w+))(?:\[(?:T\.)?(.*?)\])?(?::(?=.)|$)")
_STATISTICS = {"estimate": "Estimate", "std_error": "Std. error", "lower": "Lower"}
_STATISTICS |= {"upper": "Upper", "p_value": "p", "p_adjusted": "Adjusted p", "fmi": "FMI"}


def without_coding(coefficient: str) -> str:
    """One spelling for a level, so that models which write it differently share its row.

    >>> without_coding("C(k, levels=[2, 1])[T.1.0]:x")
    'k[T.1]:x'
    """
    return re.sub(r"(?<=\d)\.0\]", "]", re.sub(_CODED, r"\1", coefficient))


def with_references(data: xr.Dataset) -> xr.Dataset:
    """With an estimand for each reference level, before the other levels of its term."""
    if "term" not in data.coords or data["term"].dims != (ESTIMAND,):
        return data
    references = as_list(data["term"].attrs.get("reference_levels"))
    by_term = {reference.partition("[T.")[0]: reference for reference in references}
    coefficients = _coefficients(data)
    seen = {outcome + name for outcome, name, _ in coefficients}
    rows = []
    for at, (outcome, name, term) in enumerate(coefficients):
        if term in by_term and "[T." in name and (reference := outcome + by_term[term]) not in seen:
            seen.add(reference)
            rows.append((at, reference, True))
        rows.append((at, outcome + name, False))
    if len(rows) == len(coefficients):
        return data
    places, labels, marks = map(list, zip(*rows, strict=True))
    wider = data.isel({ESTIMAND: places}).assign_coords({ESTIMAND: np.array(labels, object)})
    return wider.assign({IS_REFERENCE: (ESTIMAND, marks)})


def _coefficients(data: xr.Dataset) -> list[tuple[str, str, str]]:
    """Each one's outcome, name and term. Only in a multinomial model is there an outcome: "2:"."""
    found = []
    for label, term in zip(*(np.ravel(data[n].values) for n in (ESTIMAND, "term")), strict=False):
        label, term = label_text(label), label_text(term)
        bare = re.sub(r"\[.*?\]", "", label)
        cut = len(bare) - len(term) if bare.endswith(f":{term}") else 0
        found.append((label[:cut], label[cut:], term))
    return found


class TableLabels:
    """The user's labels come first, then those that the results carry."""

    def __init__(self, datasets: Sequence[xr.Dataset], style: TableStyle) -> None:
        self._style = style
        self._headings: dict[str, str] = {}
        self._levels: dict[str, dict[str, str]] = {}
        self._coefficients: dict[str, tuple[str, str]] = {}
        for data in () if style.plain else datasets:
            for key, labels in data.coords.items():
                self._learn(str(key), labels)
            if "term" in data.coords and ESTIMAND in data.coords:
                for outcome, name, _ in _coefficients(with_references(data[[ESTIMAND, "term"]])):
                    self._coefficients[outcome + name] = outcome, name
                self._learn_of_model(data["term"])
        self._headings |= style.headings
        for name, levels in style.levels.items():
            self._levels[name] = self._levels.get(name, {}) | levels

    def _learn(self, name: str, labels: xr.DataArray) -> None:
        if isinstance(labels.attrs.get("long_name"), str) and name != ESTIMAND:
            self._headings[name] = labels.attrs["long_name"]
        # The user may name a level by its code, though the result shows its label.
        codes, texts = (as_list(labels.attrs.get(key)) for key in (LEVEL_CODES, LEVEL_LABELS))
        given = self._style.levels.get(name, {})
        for code, text in [*zip(codes, texts, strict=False), *value_labels(labels.attrs).items()]:
            if label_text(code) in given:
                self._levels.setdefault(name, {})[label_text(text)] = given[label_text(code)]

    def _learn_of_model(self, terms: xr.DataArray) -> None:
        names, texts = (as_list(terms.attrs.get(key)) for key in ("variables", "variable_labels"))
        for name, text in zip(names, texts, strict=False):
            variable, equals, level = name.partition("=")
            if equals:
                self._levels.setdefault(variable, {})[level] = text
            else:
                self._headings[name] = text

    def heading(self, name: str) -> str:
        unnamed = not self._style.plain and name in (ESTIMAND, RESULT, STATISTIC)
        return visible(self._headings.get(name, "" if unnamed else name))

    def level(self, name: str, text: str) -> str:
        if text in self._levels.get(name, {}):
            return visible(self._levels[name][text])
        if name == STATISTIC and not self._style.plain and not self._style.templates:
            return visible(self._style.headings.get(text, _STATISTICS.get(text, text)))
        if name in (ESTIMAND, RESULT, STATISTIC, "term") and text in self._headings:
            return visible(self._headings[text])
        if name == "term":
            return visible(self._coefficient(text, named=True))
        if name == ESTIMAND and text in self._coefficients:
            outcome, own = self._coefficients[text]
            words = self._coefficient(own, named="term" not in self._style.placed)
            return visible(f"{outcome} {words}" if outcome else words)
        if name in self._levels:
            # The level of a comparison is the difference of two others.
            text = " - ".join(self._levels[name].get(part, part) for part in text.split(" - "))
        return visible(text)

    def _coefficient(self, text: str, named: bool) -> str:
        factors = list(_FACTOR.finditer(text))
        if "".join(factor[0] for factor in factors) != text or self._style.plain:
            return text
        if text == "r_squared":
            return "R²"
        parts = []
        for factor in factors:
            variable, level = factor[1] or factor[2], factor[3]
            words = self._headings.get(variable, variable)
            if level is not None:
                levels = self._levels.get(variable, {})
                whole = re.sub(r"^(-?\d+)\.0$", r"\1", level)
                level = levels.get(level, levels.get(whole, whole))
                words = f"{words}: {level}" if named else level
            parts.append(words)
        return " × ".join(parts)
