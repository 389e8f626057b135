"""From one side of a formula and a frame to a design matrix."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.messages import counted
from jaxbeta.regression.formula.constants import learns, to_keep, with_constants
from jaxbeta.regression.formula.encoding import (
    Encoding,
    check_defined,
    check_no_numbers_as_text,
    evaluated,
    undefined,
)
from jaxbeta.regression.formula.expressions import Expression, Names
from jaxbeta.regression.formula.factors import Factor
from jaxbeta.regression.formula.frames import Frame, as_fitted
from jaxbeta.regression.formula.other_rows import (
    are_fitted,
    check_no_other_rows,
    is_by_row,
    is_same_among,
    is_sound_alone,
    not_learnt,
)
from jaxbeta.regression.formula.syntax import TermIndex, Terms
from jaxbeta.runtime.arrays import collinearity_limit

if TYPE_CHECKING:
    from formulaic import ModelSpec
    from pandas import DataFrame

_OUTDATED = (
    "The terms {!r} no longer give the design that was fitted and stored, so they cannot be "
    "applied to new data. Fit the model again."
)


@dataclasses.dataclass(eq=False)
class FormulaPart:
    """One side of a formula. Its levels, transforms and constants come from the rows ``fitted``.

    A stored result of version 1 has formulaic's own record in place of the rows.
    """

    text: str
    context: dict[str, object]
    fitted: DataFrame
    names: list[str]
    record: ModelSpec | None = None
    stored_design: np.ndarray | None = None  # for a part that was opened, to check it against
    stored_unlearnt: list[str] | None = None  # for one whose text was withheld

    @classmethod
    def learn(
        cls, text: str, terms: Terms, frame: Frame, rows: np.ndarray
    ) -> tuple[FormulaPart, np.ndarray]:
        """The part, and its design for these rows."""
        fitted = _without_unused_levels(frame.table(terms.columns, rows))
        terms, context = _learnt(text, terms, fitted)
        for factor in terms.factors.values():
            check_no_other_rows(factor, fitted, len(fitted), frame.length)
        encoding, design = Encoding.learn(terms, fitted)
        check_no_numbers_as_text(encoding, fitted)
        names = list(map(terms.named, encoding.spec.column_names))
        if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
            raise ValueError(f"Two terms are both called {repeated[0]}. Rename that column.")
        part = cls(text, context, fitted[terms.columns], names)
        part.encoding = encoding
        return part, part._finite(design)

    @cached_property
    def encoding(self) -> Encoding:
        if self.record is not None:
            return Encoding.of_record(self.record, list(self.fitted.columns), self.context)
        terms = Terms.parse(self.text, list(self.fitted.columns), self.context)
        try:
            terms, _ = _learnt(self.text, terms, self.fitted)  # earlier releases kept no constants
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
        for name in new.columns:
            if len(new) and self.fitted[name].notna().any():
                new[name] = as_fitted(new[name], self.fitted[name], name)
        return new

    def matrix(self, frame: Frame, rows: np.ndarray, nan_policy: str) -> np.ndarray:
        """The design for those rows. Under "omit" it is NaN where a term has no value."""
        new = self.table(frame, rows)
        terms = self.encoding.terms
        design = np.full((len(new), len(self.names)), np.nan)
        if not len(new):
            return design
        factors = self._factors_in(new)
        if nan_policy == "raise":
            check_defined(terms, factors, "Check its transform, or leave those rows out.")
        defined = np.flatnonzero(~undefined(factors, len(new)))
        if len(defined):
            factors = {key: factor.take(defined) for key, factor in factors.items()}
            design[defined] = self.design(factors, len(defined))
        return design

    def undefined(self, frame: Frame, rows: np.ndarray) -> np.ndarray:
        """In which of those rows a term has no value."""
        new = self.table(frame, rows)
        if not len(new):
            return np.zeros(0, bool)
        return undefined(self._factors_in(new), len(new))

    def design(self, factors: Mapping[str, Factor], rows: int) -> np.ndarray:
        return self._finite(self.encoding.design(factors, rows))

    @property
    @one_thread_at_a_time()
    def written_terms(self) -> list[str]:
        """Each term but the intercept. It needs no data, so an outdated part has them too."""
        if self.record is not None:
            return self.encoding.terms.written
        return Terms.parse(self.text, list(self.fitted.columns), self.context).written

    @property
    def places_of_terms(self) -> list[list[int]]:
        """Those of each term's columns, in the order of the formula."""
        spec = self.record or self.encoding.spec
        return [list(places) for places in spec.term_indices.values()]

    @property
    def term_index(self) -> TermIndex:
        return TermIndex.of(self.encoding.terms, self.places_of_terms)

    @cached_property
    def unlearnt(self) -> list[str]:
        """The factors that the rows fitted show to depend on other rows."""
        if self.stored_unlearnt is not None:
            return self.stored_unlearnt
        factors, rows = self.encoding.terms.factors.values(), len(self.fitted)
        return [each.label for each in factors if not is_by_row(each, self.fitted, rows)]

    def _factors_in(self, new: DataFrame) -> dict[str, Factor]:
        factors = self.encoding.terms.factors
        for each in factors.values():
            if not self._follows_fit(each, new):
                raise not_learnt(each.label)
        return evaluated(factors, new, len(new))

    def _follows_fit(self, factor: Expression, new: DataFrame) -> bool:
        if self.record is not None:  # it has no rows to judge by, and kept no constants
            return not learns(factor, new, len(new)) and is_sound_alone(factor, new)
        if factor.label in self.unlearnt:
            return are_fitted(factor, self.fitted, new)
        return is_same_among(factor, self.fitted, new)

    def _finite(self, design: np.ndarray) -> np.ndarray:
        for name, bad in zip(self.names, np.sum(~np.isfinite(design), axis=0), strict=True):
            if bad:
                raise ValueError(
                    f"{name} is infinite or undefined in {counted(bad, 'row')}. Check its "
                    "transform."
                )
        return design


def _learnt(text: str, terms: Terms, fitted: DataFrame) -> tuple[Terms, dict[str, object]]:
    """The terms with their constants in place, and all that they then need of the caller's."""
    known = with_constants(terms.factors.values(), fitted, len(fitted), terms.context)
    if known.keys() != terms.context.keys():
        terms = Terms.parse(text, list(fitted.columns), known)
    context = to_keep(terms.factors.values(), fitted)
    return terms.using(context), context


def undefined_rows(text: str, frame: Frame, rows: np.ndarray, namespace: Names) -> np.ndarray:
    """Of these rows, those where a term has no value, as outside the bins of ``pd.cut``."""
    terms = Terms.parse(text, frame, namespace)
    is_undefined = np.zeros(frame.length, bool)
    computed = {key: each for key, each in terms.factors.items() if each.plain_column is None}
    if computed and rows.any():
        table = _without_unused_levels(frame.table(terms.columns, rows))
        factors = evaluated(computed, table, len(table))
        # A term with no value anywhere is a mistake, which learning it will name.
        usable = {key: factor for key, factor in factors.items() if not factor.gaps.all()}
        is_undefined[rows] = undefined(usable, len(table))
    return is_undefined


def _without_unused_levels(table: DataFrame) -> DataFrame:
    for name in table:
        if table[name].dtype == "category":
            table[name] = table[name].cat.remove_unused_categories()
    return table


def _agree(design: np.ndarray, stored: np.ndarray) -> bool:
    slack = 1e-5 * np.abs(stored).max(axis=0)  # a term may be computed in float32
    return design.shape == stored.shape and bool(np.all(np.abs(design - stored) <= slack))


def check_independent(matrix: np.ndarray, names: list[str], weights: np.ndarray, part: str) -> None:
    if not names:
        raise ValueError(f"The {part} part of the formula has no terms. Write 1 for a constant.")
    weighted = matrix * np.sqrt(weights)[:, None]
    weighted /= np.maximum(np.abs(weighted).max(axis=0), np.finfo(float).tiny)
    weighted /= np.maximum(np.linalg.norm(weighted, axis=0), 1)
    triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= collinearity_limit(matrix.dtype))
    if dependent.size:
        j = dependent[0]
        mix = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [name for name, share in zip(names, mix, strict=False) if abs(share) > 1e-7]
        cause = (
            f"is a linear combination of {', '.join(others)}"
            if others
            else "is zero in every row fitted"
        )
        raise ValueError(
            f"The {part} part has collinear columns: {names[j]} {cause}. Remove one of the terms."
        )
