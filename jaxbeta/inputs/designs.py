"""From one side of a formula and a frame to a design matrix, through formulaic."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np

from jaxbeta.inputs import formulas
from jaxbeta.inputs.columns import column
from jaxbeta.inputs.frames import Frame, is_numeric, is_time, like
from jaxbeta.messages import counted, require, warn

MOST_COLUMNS, MOST_CELLS = 5000, 10**9


@dataclasses.dataclass(eq=False)
class Part:
    """One side of a formula. Its levels and transforms are learnt from ``fitted``, a pandas frame.

    A stored result of version 1 has formulaic's own record in place of the rows.
    """

    text: str
    context: dict[str, Any]
    fitted: Any
    names: list[str] = dataclasses.field(default_factory=list)
    record: Any = None

    @classmethod
    def learn(
        cls, text: str, frame: Frame, rows: np.ndarray, context: dict[str, Any]
    ) -> tuple["Part", np.ndarray]:
        """The part, and its matrix for these rows."""
        fitted = frame.table(formulas.columns_in(text, frame), rows)
        for name in fitted:
            if fitted[name].dtype == "category":
                fitted[name] = fitted[name].cat.remove_unused_categories()
        part = cls(text, context, fitted)
        part._evaluate(part._check_size, fitted, frame)
        matrix = part._materialise(text, fitted, frame)
        part.__dict__["spec"] = matrix.model_spec
        part.names = [formulas.unaliased(name) for name in matrix.model_spec.column_names]
        if repeated := [name for i, name in enumerate(part.names) if name in part.names[:i]]:
            raise ValueError(f"Two terms are both called {repeated[0]}. Rename that column.")
        return part, part._finite(matrix)

    @cached_property
    def spec(self) -> Any:
        return self.record or self._materialise(self.text, self.fitted, self.fitted).model_spec

    def gaps(self, frame: Frame) -> np.ndarray:
        """Which rows lack a value that this part needs."""
        if absent := [name for name in self.fitted if name not in frame]:
            raise ValueError(f"The data have no column {absent[0]!r}, which the formula needs.")
        return frame.table(list(self.fitted)).isna().any(axis=1).to_numpy()

    def matrix(self, frame: Frame, rows: np.ndarray) -> np.ndarray:
        """The design for these rows of new data, which have no gaps."""
        new = frame.table(list(self.fitted), rows)
        if not len(new):
            return np.zeros((0, len(self.names)))
        for name in new:
            if self.fitted[name].notna().any():
                new[name] = like(new[name], self.fitted[name], name)
        matrix = self._of(new)
        for term in self._unstable if self.record is None else self._unstable_in(new):
            warn(
                f"{term} depends on all the rows at once, and is computed afresh from the new "
                "ones, so these predictions do not follow the fit. Use center(x) or scale(x), "
                "which remember the fitted data, or add the column to the frame."
            )
        return self._finite(matrix)

    def _of(self, table: Any) -> np.ndarray:
        mismatch = require("formulaic.errors", "formula").DataMismatchWarning
        try:
            with warnings.catch_warnings(action="error", category=mismatch):
                return np.asarray(self._materialise(self.spec, table, table), float)
        except mismatch:
            unseen = {
                name: sorted(set(table[name].tolist()) - set(self.fitted[name]), key=str)
                for factor, (_, state) in self.spec.encoder_state.items()
                for name in [formulas.unaliased(factor), *formulas.columns_in(factor, table)]
                if "categories" in state and name in table
            }
            listed = "; ".join(f"{name} has {levels}" for name, levels in unseen.items() if levels)
            raise ValueError(
                "Some factor levels were not seen in fitting, so they have no coefficient: "
                f"{listed}."
            ) from None

    @cached_property
    def _unstable(self) -> list[str]:
        return self._unstable_in(self.fitted)

    def _unstable_in(self, table: Any) -> list[str]:
        """The columns whose value in a row depends on which other rows are present."""
        if not set("({") & set(self.text):
            return []
        whole, changed = self._of(table), np.zeros(len(self.names), bool)
        for rows in (slice(1), slice(-1, None), slice(len(table) // 2, None)):
            try:
                part = self._of(table.iloc[rows].reset_index(drop=True))
            except ValueError:  # as when quantile bins are cut from one row
                continue
            changed |= ~np.isclose(part, whole[rows], rtol=1e-9, atol=0, equal_nan=True).all(axis=0)
        return [name for name, differs in zip(self.names, changed, strict=True) if differs]

    def _finite(self, matrix: Any) -> np.ndarray:
        matrix = np.asarray(matrix, float)
        for name, bad in zip(self.names, np.sum(~np.isfinite(matrix), axis=0), strict=True):
            if bad:
                raise ValueError(
                    f"{name} is infinite or undefined in {counted(bad, 'row')}. Check its "
                    "transform."
                )
        return matrix

    def _materialise(self, spec: Any, table: Any, available: Collection[str]) -> Any:
        def build(data: Any) -> Any:
            options = {"context": self.context, "na_action": "ignore", "output": "numpy"}
            return require("formulaic", "formula").model_matrix(spec, data, **options)

        return self._evaluate(build, table, available)

    def _evaluate(self, function: Callable[[Any], Any], table: Any, available: Any) -> Any:
        """The function of the table, with whole numbers as floats so that nothing can overflow.

        They stay whole where they name levels, go to the caller's code, or fail as floats.
        """
        errors = (require("formulaic.errors", "formula").FormulaicError, SyntaxError)
        callers = {"C", *(name for name, value in self.context.items() if value is not np)}
        for whole in (formulas.columns_in(self.text, table, callers), list(table)):
            data = table.astype(
                {
                    name: _plain_type(table[name]) if name in whole else float
                    for name in table
                    if is_numeric(table[name])
                }
            )
            try:
                with np.errstate(all="ignore"):
                    return function(data if self.record else data.rename(columns=formulas.alias))
            except errors as error:
                failure = error
        raise ValueError(formulas.explained(failure, self.text, available)) from None

    def _check_size(self, data: Any) -> None:
        """Evaluate each factor alone, to refuse a design that is too large before building it."""
        formula = require("formulaic", "formula").Formula(self.text)
        factors = {factor for term in formula for factor in term.factors}
        widths = {factor: _width(factor, data, self.context) for factor in factors}
        sizes = {term: math.prod(widths[factor] for factor in term.factors) for term in formula}
        total = sum(sizes.values())
        if total > MOST_COLUMNS or total * len(data) > MOST_CELLS:
            term = max(sizes, key=lambda term: sizes[term])
            raise ValueError(
                f"The term {formulas.unaliased(str(term))} would make {sizes[term]:,} columns, in "
                f"a design of {len(data):,} rows. The limit is {MOST_COLUMNS:,} columns and "
                f"{MOST_CELLS:,} cells. Leave out an identifier, or pool its levels."
            )


def _plain_type(values: Any) -> Any:
    return float if values.hasnans else getattr(values.dtype, "numpy_dtype", values.dtype)


def _width(factor: Any, data: Any, context: dict[str, Any]) -> int:
    """How many columns a factor makes at most."""
    if factor.eval_method.value == "literal":
        return 1
    values = _value(factor.expr, data, context, factor.eval_method.value == "lookup")
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict) or np.ndim(values) != 1:
        return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
    values = require("pandas", "formula").Series(values)
    is_marked = getattr(kind, "value", None) == "categorical" or values.dtype == "category"
    if is_time(values) and not is_marked:
        name = formulas.unaliased(factor.expr)
        raise ValueError(
            f"{name} holds dates or times. Add a column of numbers to the frame, such as "
            f"(frame[{name!r}] - start).dt.days, or write C({name}) for a level at each."
        )
    return values.nunique() if is_marked or values.dtype.kind not in "iufb" else 1


def _value(code: str, data: Any, context: dict[str, Any], is_name: bool = False) -> Any:
    from formulaic.errors import FactorEvaluationError
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    scope = LayeredMapping(LayeredMapping(dict(data.items()), name="data"), context, TRANSFORMS)
    if is_name and code not in scope:
        raise FactorEvaluationError(f"`{code}` is not present.")
    try:
        return scope[code] if is_name else stateful_eval(code, scope, None, None, None)
    except Exception as error:
        raise FactorEvaluationError(f"{code} fails with {type(error).__name__}: {error}") from error


def evaluate_column(text: str, frame: Frame, context: dict[str, Any]) -> np.ndarray:
    """The numbers of a response, which is a column or a Python expression in columns."""
    name = formulas.unaliased(text.strip("`"))
    if name in frame:
        return column(frame[name], name)
    table = frame.table(formulas.columns_in(text, frame))
    part = Part(f"I({text})", context, table)
    return column(part._evaluate(lambda data: _value(text, data, context), table, frame), name)
