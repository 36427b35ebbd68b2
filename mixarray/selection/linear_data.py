"""The data of a linear or logistic model, as `bayes_factors` and `select_variables` need them."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from mixarray.core.arguments import check_choice
from mixarray.core.errors import MixarrayError, listing, warn
from mixarray.core.flags import Flag
from mixarray.estimation.regression.families import resolve_family
from mixarray.estimation.regression.formula.model_binding import bind_model
from mixarray.estimation.regression.formula.model_matrix import ModelMatrix
from mixarray.io.read.intake import Data, as_dataset
from mixarray.selection.candidate_terms import first_dependent
from mixarray.selection.complete_rows import collect_rows
from mixarray.selection.copy_products import cross_products, find_replaced
from mixarray.selection.logistic_copies import LogisticCopies, is_separated
from mixarray.selection.model_columns import columns_of, parsed, sides, terms_of
from mixarray.selection.selection_data import SelectionData
from mixarray.selection.synthesis_model import (
    StatedSynthesis,
    SynthesisModel,
    describe,
    given_formulas,
    given_model,
    recorded_model,
    regressions_of,
    synthesis_order,
)
from mixarray.selection.synthetic_copies import SynthesisRegression, SyntheticCopies, is_spanned

SelectionFamily = Literal["gaussian", "binomial"]


class LinearData:
    """`copies[cell]` has an item for each imputation, or none if the cell cannot be fitted.

    Their columns are the constant, the candidates, other predictors of the synthesis model, and
    the response, each less its entry of `shifts[cell]`. Collinear candidates are flagged, and
    leave a cell unfitted unless the model is linear and `allow_collinear`.
    """

    def __init__(
        self,
        data: Data,
        formula: str,
        family: SelectionFamily,
        synthesis_model: SynthesisModel,
        by: str | Sequence[str] | None,
        where: str | None,
        rule: str | None,
        allow_collinear: bool = False,
    ) -> None:
        check_choice("family", family, SelectionFamily)
        self.logistic = family == "binomial"
        self._allow_collinear = allow_collinear and not self.logistic
        data = as_dataset(data)
        analysis = parsed(formula, data)
        given = given_formulas(synthesis_model, analysis, data)
        # One matrix holds the predictors of every formula, beside the analyst's response.
        left = sides(formula)[0]
        others = [f"{left} ~ {sides(each.text)[1]} - {left}" for each in given]
        sample, matrix = bind_model(
            data, [formula, *others], resolve_family(family), by=by, where=where
        )
        terms = terms_of(matrix.models[0])
        self.intercept, self.terms = terms.intercept, terms.without_intercept()
        if not self.terms.names:
            raise MixarrayError(f"{formula!r} has no terms to choose among. Add the candidates.")
        self.columns = columns_of(matrix, [analysis, *given])
        self.release = SelectionData(sample, matrix.names, rule)
        self.cells = self.release.cells

        if synthesis_model is None and self.release.is_synthetic:
            stated = recorded_model(data, self.columns)
        else:
            stated = given_model(given, matrix.models[1:], self.columns)
        names = list(dict.fromkeys(n for each in self.columns for n in sorted(each.variables)))
        synthesized, replaced = find_replaced(self.release, names, stated.some_units)
        if synthesis_model is not None:
            _check_given(stated, names, synthesized, self.release)
        order = synthesis_order(stated, synthesized, self.columns)
        regressions = regressions_of(stated, order, self.columns, self.intercept)
        centre = self.intercept and all(0 in each.predictors for each in regressions)
        centred = np.append(np.full(len(self.columns) - 1, centre), centre and not self.logistic)
        cross, self.shifts = cross_products(self.release, matrix, replaced, centred)
        tables = self._tables(matrix, replaced) if self.logistic else None
        self.copies: list[Sequence[SyntheticCopies]] = []
        for cell, own in enumerate(cross):
            if not self._can_fit(cell, own.sum(axis=2)):
                self.copies.append([])
            elif tables is None:
                nests = self.release.nests
                self.copies.append(
                    [SyntheticCopies(c[:, 0], c[:, 1], regressions, nests) for c in own]
                )
            else:
                self.copies.append(self._logistic_copies(cell, own, regressions, tables[cell]))
        if not order and self.has_synthesis:
            # No column was synthesized, but the rows of a subgroup differ among the copies.
            order = names
        self.attrs = describe(stated, order) if order else {}
        fitted = [own[0].total.sum(axis=0) for own in self.copies if own]
        self._warn_of_omissions(regressions, np.sum(fitted, axis=0))

    @property
    def given(self) -> str:
        """The words that a result's heading adds about the family and the synthesis model."""
        source = self.attrs.get("synthesis_source", "").replace("saturated", "assumed saturated")
        family = ", logistic" if self.logistic else ""
        return f"{family}, synthesis model {source}" if source else family

    @property
    def has_synthesis(self) -> bool:
        """Whether any cell has replaced values that can be drawn again."""
        return any(each.regressions for own in self.copies for each in own)

    @property
    def places(self) -> np.ndarray:
        """Where the candidate columns and the response are."""
        return np.append(1 + np.arange(len(self.terms.columns)), len(self.columns) - 1)

    @property
    def design(self) -> np.ndarray:
        """Where the columns of the full model are."""
        return np.arange(0 if self.intercept else 1, len(self.terms.columns) + 1)

    @property
    def starts(self) -> np.ndarray:
        """Each term's first column in `design`, after the intercept's term, which may be empty."""
        return np.append(0, self.terms.starts + self.intercept)

    def _tables(self, matrix: ModelMatrix, replaced: xr.Variable | None) -> np.ndarray:
        marks = xr.Variable((), True) if replaced is None else replaced
        tables = collect_rows(self.release, matrix, marks)
        for (cell, *_), table in np.ndenumerate(tables):
            if len(others := np.setdiff1d(table[:, -2], [0, 1])):
                raise MixarrayError(
                    f"{matrix.response!r} has the value {others[0]:g}, but a binomial response is "
                    "0 or 1. Write the event as a condition, such as I(y == 2)."
                )
            table[:, :-1] -= self.shifts[cell]
        return tables

    def _logistic_copies(
        self,
        cell: int,
        cross: np.ndarray,
        regressions: Sequence[SynthesisRegression],
        tables: np.ndarray,
    ) -> list[LogisticCopies]:
        found = [
            LogisticCopies(own, regressions, self.release.nests, rows, self.intercept)
            for own, rows in zip(cross, tables, strict=True)
        ]
        separated = (is_separated(rows.values, self.design) for own in found for rows in own.rows)
        if any(separated) or any(own.has_separated_synthesis for own in found):
            reason = "The terms separate the outcomes, so the results are rough. Merge rare levels."
            self.cells.note(cell, Flag.SEPARATION, reason)
        return found

    def _can_fit(self, cell: int, total: np.ndarray) -> bool:
        counts, size = total[..., 0, 0], len(self.columns)
        self.cells.n[cell] = counts.mean()
        full = SynthesisRegression(size - 1, tuple(self.design))
        if counts.min() <= size:
            flag = Flag.TOO_FEW if counts.max() else Flag.EMPTY
            reason = f"{counts.min():,.0f} complete rows are too few for {size - 1} coefficients."
        elif not np.isfinite(total).all():
            flag = Flag.NOT_FINITE
            reason = "A term or the response is infinite. Leave those rows out."
        elif any(is_spanned(each, full) for each in total.mean(axis=1)):
            flag = Flag.COLLINEAR
            reason = "The response is constant or an exact combination of the terms. Take one out."
        else:
            grams = total.mean(axis=1) if self._allow_collinear else total.reshape(-1, size, size)
            found = {first_dependent(each[np.ix_(self.design, self.design)]) for each in grams}
            if not (dependent := [column for column in found if column is not None]):
                return True
            flag, name = Flag.COLLINEAR, self.columns[self.design[min(dependent)]].name
            reason = (
                f"{name!r} is constant or a combination of the terms before it. "
                "Take one of them out."
            )
            if self._allow_collinear:
                self.cells.note(cell, flag, reason)
                return True
        self.cells.give_up(cell, flag, reason)
        return False

    def _warn_of_omissions(
        self, regressions: Sequence[SynthesisRegression], cross: np.ndarray
    ) -> None:
        """Of a candidate and the response, the one made later must depend on the other."""
        response, omitted = len(self.columns) - 1, []
        steps = {each.column: step for step, each in enumerate(regressions)}
        for column in self.places[:-1]:
            earlier, later = sorted((column, response), key=lambda at: steps.get(at, -1))
            if later in steps:
                predictors = regressions[steps[later]].predictors
                if not is_spanned(cross, SynthesisRegression(earlier, predictors)):
                    omitted.append(self.columns[column].term)
        if omitted:
            self.attrs["left_out_of_synthesis"] = ", ".join(dict.fromkeys(omitted))
            warn(
                f"The synthesis model left out the link of {listing(dict.fromkeys(omitted))} with "
                "the response. The synthetic data cannot show such an effect, whatever the "
                "original data hold, so a low probability is no evidence against it."
            )


def _check_given(
    stated: StatedSynthesis,
    names: Sequence[str],
    synthesized: Sequence[str],
    release: SelectionData,
) -> None:
    if not release.is_synthetic:
        raise MixarrayError(
            "synthesis_model is for partially synthetic data, and these are not "
            f"({release.description}). Leave it out."
        )
    unchanged = [name for name in stated.predictors if name in names and name not in synthesized]
    if synthesized and unchanged:
        raise MixarrayError(
            f"synthesis_model has a formula for {listing(unchanged)}, which is the same in every "
            f"implicate. The synthesized variables are {listing(synthesized)}."
        )
