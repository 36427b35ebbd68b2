"""Checks a design against the data, and gives a Sample its stages, replicates and calibration."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from mixarray.core.arguments import as_list, as_names
from mixarray.core.categories import plain_variable
from mixarray.core.dims import PRESENT, UNIT, YEAR, is_lazy
from mixarray.core.errors import MixarrayError, warn
from mixarray.core.names import warn_of_added_names
from mixarray.core.rules import is_census
from mixarray.estimation.designs.design import Design, SurveyPreset
from mixarray.estimation.designs.presets import spelt_out
from mixarray.estimation.designs.replicates import Replicates, find_replicates
from mixarray.estimation.sample.calibration import calibrated
from mixarray.estimation.sample.calibration_columns import ColumnFinder
from mixarray.estimation.sample.cluster_layout import ClusterLayout
from mixarray.estimation.sample.design_inputs import (
    BASE_WEIGHT,
    grouping_variable,
    inputs_of,
    numeric_expression,
)
from mixarray.estimation.sample.levels import Crossing, CrossingRequest
from mixarray.estimation.sample.made_replicates import make_replicates, with_a_method
from mixarray.estimation.sample.nested_stages import StageFinder
from mixarray.estimation.sample.sample import Sample, Stages
from mixarray.estimation.sample.weights import check_replicate_weights
from mixarray.execution.blocks import internal_name

_NO_DESIGN = Design()


class DesignBinder:
    """Its `requests` share the pass that finds the cells. `bound` takes what they found."""

    def __init__(self, data: xr.Dataset, design: Design | None, needs_replicates: bool) -> None:
        if not isinstance(design, Design | None):
            raise MixarrayError(
                f"design must be a mixarray.Design, not {type(design).__name__}. "
                "For weights alone, pass Design(weight='w')."
            )
        stated = design or _NO_DESIGN
        if isinstance(stated, SurveyPreset) or stated.replicate_file is not None:
            data, stated = spelt_out(data, stated)
        self.data, self.stated, self.design = data, stated, None if stated == _NO_DESIGN else stated
        text = stated.weight
        self.weight = None if text is None else numeric_expression(text, data, "weight")
        _warn_of_r_formulas(stated, data)
        self.has_variance = not is_census(data.attrs)
        self.makes_replicates = needs_replicates or stated.method is not None
        self.requests: dict[str, CrossingRequest] = {}
        self.stage_finder: StageFinder | None = None
        self.column_finder: ColumnFinder | None = None
        if self.has_variance and not stated._names_replicates:
            is_nested = isinstance(stated.cluster, tuple) or isinstance(stated.fpc, tuple)
            if stated.fpc is not None and (stated.strata or is_nested) and text is None:
                warn("The design has an fpc but no weight, so all weights are 1.")
            if is_nested or self.makes_replicates:
                self.stage_finder = StageFinder(data, stated, self._sampled)
            finder = self.stage_finder
            self.requests |= finder.requests if finder else _stage_requests(data, stated)
        if stated.calibrate is not None:
            self.column_finder = ColumnFinder(data, stated, self._sampled, self._base_weight)
            self.requests |= self.column_finder.requests

    @cached_property
    def _base_weight(self) -> xr.Variable:
        weight = self.weight.on(self.data) if self.weight else xr.Variable((), 1.0)
        sizes = {UNIT: self.data.sizes[UNIT]} if UNIT not in weight.dims else {}
        return weight.astype(np.float64, copy=False).set_dims({**weight.sizes, **sizes})

    @cached_property
    def _sampled(self) -> xr.Variable:
        weighted = self._base_weight.notnull()
        if PRESENT not in self.data.variables:
            return weighted
        return weighted & self.data.variables[PRESENT].to_base_variable().astype(bool)

    def bound(
        self, sample: Sample, found: Mapping[str, Crossing], whole: ClusterLayout | None
    ) -> Sample:
        if self.has_variance:
            sample = self._with_variance(sample, found, whole)
        if self.column_finder is None:
            return sample
        variables = {**sample.design_variables, BASE_WEIGHT: self._base_weight}
        sample = replace(sample, design_variables=variables)
        return calibrated(sample, *self.column_finder.read(found))

    def _with_variance(
        self, sample: Sample, found: Mapping[str, Crossing], whole: ClusterLayout | None
    ) -> Sample:
        def having(source: Stages | Replicates, variables: Mapping[str, xr.Variable]) -> Sample:
            if isinstance(source, Stages):
                plan = replace(sample.plan, stages=source)
            else:
                plan = replace(sample.plan, replicates=source)
            return replace(sample, plan=plan, design_variables=variables)

        if self.stated._names_replicates:
            stored = find_replicates(self.data, self.stated)
            sample = having(
                stored, {n: plain_variable(self.data.variables[n]) for n in stored.names}
            )
            zero = xr.Variable((), check_replicate_weights(sample))
            return replace(sample, weight_check=zero if is_lazy(zero) else None)
        if self.stage_finder is None:
            stages, variables = _stages(self.data, self.stated, found)
            if whole is None:
                return having(stages, variables)
            sample = replace(sample, row_groups=whole.groups)
            return having(
                replace(stages, clusters=whole.clusters), {**variables, **whole.variables}
            )
        nested = self.stage_finder.read(found)
        if not self.makes_replicates:
            return having(nested.linearized(), nested.last.variables)
        made = make_replicates(with_a_method(self.stated, nested), nested)
        return having(made, {**nested.last.variables, BASE_WEIGHT: self._base_weight})


def _warn_of_r_formulas(design: Design, data: xr.Dataset) -> None:
    """In R "~a + b" lists two variables. Here it negates one and adds the other."""
    as_stages = "For several stages, give a list."
    remedies = {"strata": None, "cluster": as_stages, "fpc": as_stages}
    for argument in ("weight", *remedies):
        texts = [each for each in as_list(getattr(design, argument)) if isinstance(each, str)]
        for text in texts:
            if text.startswith("~") and text not in data.variables:
                warn(f"{argument}={text!r} is read as a negation, not as in R. Leave out the ~.")
        # A product is an ordinary weight or fpc.
        if argument != "weight":
            texts = [text for text in texts if argument != "fpc" or "*" not in text]
            warn_of_added_names(argument, texts, data.variables, remedies[argument])


def _stage_requests(data: xr.Dataset, design: Design) -> dict[str, CrossingRequest]:
    names = as_names("strata", design.strata)
    strata = {name: grouping_variable(name, data) for name in names}
    requests = {"strata": CrossingRequest(strata, observed=len(strata) > 1)}
    if design.cluster not in (None, UNIT):
        ids = grouping_variable(str(design.cluster), data)
        requests["clusters"] = CrossingRequest(
            {**strata, internal_name("cluster"): ids}, observed=True
        )
    return requests


def _stages(
    data: xr.Dataset, design: Design, found: Mapping[str, Crossing]
) -> tuple[Stages, dict[str, xr.Variable]]:
    fpc = None if design.fpc is None else numeric_expression(str(design.fpc), data, "fpc")
    strata = found["strata"]
    labels: tuple[object, ...] = ()
    if strata.levels:
        if not strata.coding.count:
            raise MixarrayError(f"The strata {design.strata!r} are missing everywhere.")
        places = zip(strata.levels, strata.positions(), strict=True)
        columns = [levels.labels[at].tolist() for levels, at in places]
        labels = tuple(columns[0] if len(columns) == 1 else zip(*columns, strict=True))
    by_unit = design.cluster == UNIT and YEAR in data.dims
    stages = Stages(strata.coding, labels, by_unit=by_unit, fpc=fpc)
    variables = {**strata.variables, **inputs_of(data, fpc)}
    if clusters := found.get("clusters"):
        assert clusters.keys is not None
        if not clusters.coding.count:
            raise MixarrayError(f"The cluster {design.cluster!r} is missing everywhere.")
        stratum = clusters.keys // clusters.sizes[-1]
        if strata.keys is not None:
            stratum = np.searchsorted(strata.keys, stratum)
        stages = replace(stages, clusters=clusters.coding, stratum_of_cluster=stratum)
        variables |= clusters.variables
    return stages, variables
