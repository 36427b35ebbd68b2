"""What a table needs to name a model's terms: their reference levels and the data's labels."""

import re

import xarray as xr

from mixarray.core.categories import value_labels
from mixarray.estimation.regression.formula.model_matrix import CategoricalFactor, ModelMatrix


def term_attrs(matrix: ModelMatrix, data: xr.Dataset) -> dict[str, list[str]]:
    """The attributes of the coordinate `term`.

    `reference_levels` names each level as its coefficient would be named. `variable_labels` has
    the text for each entry of `variables`, which is a name or name=code.
    """
    references: list[str] = []
    labels: dict[str, str] = {}
    for text, factor in matrix.factors.items():
        if isinstance(factor, CategoricalFactor) and text != matrix.response:
            levels = [f"{text}[T.{name[len(text) + 1 :]}" for name in factor.labels[: factor.full]]
            left_out = {*levels} - {*factor.labels[factor.full :]}
            references += left_out if len(left_out) == 1 < len(levels) else ()
        name = found[1] if (found := re.match(r"C\((\w+)[,)]", text)) else text
        attrs = data.variables[name].attrs if name in data.variables else {}
        if isinstance(attrs.get("long_name"), str):
            labels[name] = attrs["long_name"]
        if isinstance(factor, CategoricalFactor):
            for code, label in value_labels(attrs).items():
                labels[f"{name}={str(code).removesuffix('.0')}"] = str(label)
    lists = {
        "reference_levels": references,
        "variables": list(labels),
        "variable_labels": list(labels.values()),
    }
    return {name: texts for name, texts in lists.items() if texts}
