"""The arguments that `impute` and `synthesize` share, as the user gave them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mixarray.imputation.models import MethodName, Model

Names: TypeAlias = str | Sequence[str] | None
NamesByVariable: TypeAlias = Names | Mapping[str, Names]
# A mapping holds the key "method" and that method's options.
Method: TypeAlias = MethodName | Model | type[Model] | Mapping[str, object] | None
Methods: TypeAlias = Method | Mapping[str, Method]
Expressions: TypeAlias = Mapping[str, str | None] | None
Constraints: TypeAlias = str | Sequence[str] | None
Blocks: TypeAlias = Sequence[str] | Sequence[Sequence[str]] | None
Shifts: TypeAlias = Mapping[str, float | str] | None
Condition: TypeAlias = str | bool | Sequence[bool] | np.ndarray | pd.Series | xr.DataArray


@dataclass(frozen=True)
class SharedArguments:
    """Each field is a keyword of both calls, and so also a key of the commands' TOML file."""

    methods: Methods
    by: NamesByVariable
    predictors: NamesByVariable
    ignore: Names
    derived: Expressions
    only_if: Expressions
    weight: str | None
    cluster: Names
    constraints: Constraints
    joint: Blocks

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "SharedArguments":
        """These arguments, picked from all those of a call."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})
