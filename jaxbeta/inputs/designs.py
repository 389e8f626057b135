"""From one side of a formula and a frame to a design matrix."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbeta.inputs.expressions import Expression, Names, Table
from jaxbeta.inputs.factors import Factor, Levels, as_factor
from jaxbeta.inputs.formulas import Terms, context_of
from jaxbeta.inputs.frames import Frame, like, one_thread_at_a_time
from jaxbeta.inputs.quoting import alias
from jaxbeta.messages import counted, require, warn

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec
    from pandas import DataFrame, Series

MOST_COLUMNS, MOST_CELLS = 5000, 10**9


class Encoding(NamedTuple):
    """How the values of the factors become the columns of a design."""

    terms: Terms
    spec: ModelSpec
    levels: dict[str, list[Hashable]]  # for each factor that can have no others

    @classmethod
    def learn(cls, terms: Terms, table: DataFrame) -> tuple[Encoding, np.ndarray]:
        """With the design of this table."""
        factors = evaluated(terms.factors, table, len(table))
        _check_defined(terms, factors, _AT_FITTING)
        _check_size(terms, factors, len(table))
        factors = {
            k: f.without_unused() if isinstance(f, Levels) else f for k, f in factors.items()
        }
        matrix = _materialised(terms, terms.formula, factors, len(table))
        levels = {
            key: known
            for key, known in _categories(matrix.model_spec).items()
            # A hashed factor takes any value.
            if isinstance(factor := factors[key], Levels) and not factor.outside(known)
        }
        return cls(terms, matrix.model_spec, levels), np.asarray(matrix, float)

    @classmethod
    def of_record(cls, record: ModelSpec, columns: list[str], context: Names) -> Encoding:
        """From what formulaic kept of a part, which is all that a result of version 1 has."""
        code = require("formulaic.utils.code", "formula")
        spellings = {"lookup": lambda name: f"`{alias(name)}`", "python": "{{{}}}".format}
        written = (
            ":".join(spellings.get(f.eval_method.value, str)(f.expr) for f in term.factors)
            for term in record.formula
        )
        terms = Terms.parse(" + ".join(["0", *written]), columns, context)
        for factor in terms.factors.values():
            for call in factor.memory:
                key = code.format_expr(code.sanitize_variable_names(call, {}, {}))
                factor.memory[call] = record.transform_state.get(key, {})
        states = {
            key: record.encoder_state[factor.label]
            for key, factor in terms.factors.items()
            if factor.label in record.encoder_state
        }
        spec = require("formulaic", "formula").ModelSpec(terms.formula, encoder_state=states)
        return cls(terms, spec, _categories(spec))

    def design(self, factors: Mapping[str, Factor], rows: int) -> np.ndarray:
        """For factors that have no gaps."""
        known, unseen = dict(factors), []
        for key, levels in self.levels.items():
            factor, expression = factors[key], self.terms.factors[key]
            if not isinstance(factor, Levels):
                raise ValueError(f"{expression.label} was fitted as a factor, but holds numbers.")
            if outside := factor.outside(levels):
                unseen.append(f"{expression.plain_column or expression.label} has {outside}")
            else:
                known[key] = factor.among(levels)
        if unseen:
            raise ValueError(
                "Some factor levels were not seen in fitting, so they have no coefficient: "
                f"{'; '.join(unseen)}."
            )
        return np.asarray(_materialised(self.terms, self.spec, known, rows), float)


@dataclasses.dataclass(eq=False)
class Part:
    """One side of a formula. Its levels and transforms are learnt from the rows in ``fitted``.

    A stored result of version 1 has formulaic's own record in place of the rows.
    """

    text: str
    context: dict[str, object]
    fitted: DataFrame
    names: list[str]
    record: ModelSpec | None = None
    stored_design: np.ndarray | None = None  # for a part that was opened, to check it against

    @classmethod
    def learn(
        cls, text: str, terms: Terms, frame: Frame, rows: np.ndarray
    ) -> tuple[Part, np.ndarray]:
        """The part, and its design for these rows."""
        fitted = _without_unused_levels(frame.table(terms.columns, rows))
        for factor in terms.factors.values():
            check_no_other_rows(factor, fitted, len(fitted), frame.length)
        encoding, design = Encoding.learn(terms, fitted)
        names = list(map(terms.named, encoding.spec.column_names))
        if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
            raise ValueError(f"Two terms are both called {repeated[0]}. Rename that column.")
        part = cls(text, context_of(terms.factors.values()), fitted, names)
        part.__dict__["encoding"] = encoding._replace(terms=terms.using(part.context))
        return part, part._finite(design)

    @cached_property
    def encoding(self) -> Encoding:
        if self.record is not None:
            return Encoding.of_record(self.record, list(self.fitted), self.context)
        terms = Terms.parse(self.text, list(self.fitted), self.context)
        try:
            encoding, design = Encoding.learn(terms, self.fitted)
        except ValueError as error:
            raise ValueError(f"{_OUTDATED.format(self.text)} {error}") from None
        if self.stored_design is not None and not _agree(design, self.stored_design):
            raise ValueError(_OUTDATED.format(self.text))
        return encoding

    @property
    def columns(self) -> list[str]:
        return self.encoding.terms.columns

    def gaps(self, frame: Frame) -> np.ndarray:
        """Which rows lack a value that this part needs."""
        frame.check_has(self.columns)
        return frame.table(self.columns).isna().any(axis=1).to_numpy()

    def table(self, frame: Frame, rows: np.ndarray) -> DataFrame:
        """These rows of new data, which have no gaps, as the kinds of column that were fitted."""
        new = frame.table(self.columns, rows)
        for name in new:
            if len(new) and self.fitted[name].notna().any():
                new[name] = like(new[name], self.fitted[name], name)
        return new

    def matrix(self, frame: Frame, rows: np.ndarray, nan_policy: str) -> np.ndarray:
        """The design for those rows. Under "omit" it is NaN where a term has no value."""
        new, terms = self.table(frame, rows), self.encoding.terms
        design = np.full((len(new), len(self.names)), np.nan)
        if not len(new):
            return design
        factors = evaluated(terms.factors, new, len(new))
        for label in self._unstable if self.record is None else self._unstable_in(new):
            warn_of_other_rows(label)
        if nan_policy == "raise":
            _check_defined(terms, factors, "Check its transform, or leave those rows out.")
        defined = np.flatnonzero(~undefined(factors, len(new)))
        if len(defined):
            factors = {key: factor.take(defined) for key, factor in factors.items()}
            design[defined] = self.design(factors, len(defined))
        return design

    def undefined(self, frame: Frame, rows: np.ndarray) -> np.ndarray:
        """In which of those rows a term has no value."""
        new, factors = self.table(frame, rows), self.encoding.terms.factors
        return undefined(evaluated(factors, new, len(new)) if len(new) else {}, len(new))

    def design(self, factors: Mapping[str, Factor], rows: int) -> np.ndarray:
        return self._finite(self.encoding.design(factors, rows))

    @property
    @one_thread_at_a_time()
    def written_terms(self) -> list[str]:
        """Each term but the intercept. It needs no data, so an outdated part has them too."""
        if self.record is not None:
            return self.encoding.terms.written
        return Terms.parse(self.text, list(self.fitted), self.context).written

    @property
    def places_of_terms(self) -> list[list[int]]:
        """Those of each term's columns, in the order of the formula."""
        return list(map(list, (self.record or self.encoding.spec).term_indices.values()))

    @cached_property
    def _unstable(self) -> list[str]:
        return self._unstable_in(self.fitted)

    def _unstable_in(self, table: DataFrame) -> list[str]:
        factors = self.encoding.terms.factors.values()
        return [each.label for each in factors if not is_by_row(each, table, len(table))]

    def _finite(self, design: np.ndarray) -> np.ndarray:
        for name, bad in zip(self.names, np.sum(~np.isfinite(design), axis=0), strict=True):
            if bad:
                raise ValueError(
                    f"{name} is infinite or undefined in {counted(bad, 'row')}. Check its "
                    "transform."
                )
        return design


_AT_FITTING = (
    'Check its transform. To leave those rows out, pass nan_policy="omit"; a term that depends on '
    "other rows, as a lag or a scaling does, must then be a column of the frame."
)
_OUTDATED = (
    "The terms {!r} no longer give the design that was fitted and stored, so they cannot be "
    "applied to new data. Fit the model again."
)


def evaluated(expressions: Mapping[str, Expression], table: Table, rows: int) -> dict[str, Factor]:
    return {key: as_factor(each(table), rows, each.label) for key, each in expressions.items()}


def undefined(factors: Mapping[str, Factor], rows: int) -> np.ndarray:
    """Which rows have no value for some factor."""
    return np.any([np.zeros(rows, bool), *(factor.gaps for factor in factors.values())], axis=0)


def undefined_rows(text: str, frame: Frame, rows: np.ndarray, namespace: Names) -> np.ndarray:
    """Of these rows, those where a term has no value, as outside the bins of ``pd.cut``."""
    terms, found = Terms.parse(text, frame, namespace), np.zeros(frame.length, bool)
    computed = {key: each for key, each in terms.factors.items() if each.plain_column is None}
    if computed and rows.any():
        table = _without_unused_levels(frame.table(terms.columns, rows))
        factors = evaluated(computed, table, len(table))
        # A term with no value anywhere is a mistake, which learning it will name.
        found[rows] = undefined({k: f for k, f in factors.items() if not f.gaps.all()}, len(table))
    return found


def is_by_row(expression: Expression, table: Table, rows: int) -> bool:
    """Whether its value in a row is the same whichever other rows are present."""
    if expression.plain_column is not None:
        return True
    whole, every = as_factor(expression(table), rows, expression.label), np.arange(rows)
    for some in (every[:1], every[-1:], every[rows // 2 :]):
        try:
            found = as_factor(expression(taken(table, expression.columns, some)), len(some), "")
        except ValueError:
            if len(some) > 1:  # one row may be too few for code that is otherwise sound
                return False
        else:
            if not whole.take(some).equals(found):
                return False
    return True


def check_no_other_rows(expression: Expression, table: Table, rows: int, length: int) -> None:
    """Refuse a variable of the caller's that stands for a column of a frame of this length."""
    shapes = {name: getattr(value, "shape", None) for name, value in expression.context.items()}
    for name, shape in shapes.items():
        if not isinstance(shape, tuple) or shape[:1] != (length,):
            continue
        with contextlib.suppress(ValueError):
            if is_by_row(expression, table, rows):  # a table to look values up in
                continue
        raise ValueError(
            f"Unknown column {name!r}. Your variable of that name has a value for each row, which "
            "could not follow the rows into new data. Add it to the frame."
        )


def warn_of_other_rows(label: str) -> None:
    warn(
        f"{label} depends on all the rows at once, and is computed afresh from the new ones, so "
        "these predictions do not follow the fit. Use center(x) or scale(x), which remember the "
        "fitted data, or add the column to the frame."
    )


def taken(table: Table, columns: list[str], rows: np.ndarray) -> dict[str, Series]:
    """Some rows of these columns, numbered afresh."""
    return {name: table[name].iloc[rows].reset_index(drop=True) for name in columns}


def _without_unused_levels(table: DataFrame) -> DataFrame:
    for name in table:
        if table[name].dtype == "category":
            table[name] = table[name].cat.remove_unused_categories()
    return table


def _agree(design: np.ndarray, stored: np.ndarray) -> bool:
    slack = 1e-5 * np.abs(stored).max(axis=0)  # a term may be computed in float32
    return design.shape == stored.shape and bool(np.all(np.abs(design - stored) <= slack))


def _categories(spec: ModelSpec) -> dict[str, list[Hashable]]:
    states = spec.encoder_state.items()
    return {key: list(state["categories"]) for key, (_, state) in states if "categories" in state}


def _materialised(
    terms: Terms, spec: ModelSpec, factors: Mapping[str, Factor], rows: int
) -> ModelMatrix:
    formulaic, empty = require("formulaic", "formula"), require("pandas", "formula").DataFrame
    context = {key: factor.for_formulaic() for key, factor in factors.items()}
    options = {"context": context, "na_action": "ignore", "output": "numpy"}
    try:
        with np.errstate(all="ignore"):
            return formulaic.model_matrix(spec, empty(index=range(rows)), **options)
    except require("formulaic.errors", "formula").FormulaicError as error:
        raise ValueError(f"The formula could not be evaluated. {terms.named(str(error))}") from None


def _check_defined(terms: Terms, factors: Mapping[str, Factor], advice: str) -> None:
    for key, factor in factors.items():
        if count := factor.gaps.sum():
            fault = "has no level" if isinstance(factor, Levels) else "is infinite or undefined"
            raise ValueError(
                f"{terms.factors[key].label} {fault} in {counted(count, 'row')}. {advice}"
            )


def _check_size(terms: Terms, factors: Mapping[str, Factor], rows: int) -> None:
    """Refuse a design that is too large before building it."""
    widths = {key: factor.width for key, factor in factors.items()}
    sizes = {term: math.prod(widths.get(f.expr, 1) for f in term.factors) for term in terms.formula}
    total = sum(sizes.values())
    if total > MOST_COLUMNS or total * rows > MOST_CELLS:
        term = max(sizes, key=lambda term: sizes[term])
        raise ValueError(
            f"The term {terms.named(str(term))} would make {sizes[term]:,} columns, in a design of "
            f"{rows:,} rows. The limit is {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. Leave "
            "out an identifier, or pool its levels."
        )
