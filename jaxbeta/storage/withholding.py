"""Keeping out of a pickle the text and dates that a formula only computes from.

Under ``email.str.endswith(".edu")``, the methods need each row's flag, and which rows share an
address. So each address is stored as a number, beside the flag that it gave.
"""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.messages import require
from jaxbeta.regression.effects.curves import typical
from jaxbeta.regression.effects.step_functions import as_rows
from jaxbeta.regression.formula.expressions import Expression, columns_in, is_call
from jaxbeta.regression.formula.factors import as_factor
from jaxbeta.regression.formula.frames import Withheld, is_numeric, is_series, is_withheld
from jaxbeta.regression.formula.model_formula import ModelFormula

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def stand_ins(formula: ModelFormula, weights: np.ndarray) -> dict[str, Series]:
    """For each column that can be withheld without changing any term in the rows fitted."""
    try:
        parts = formula.all_parts.values() if formula.has_rows else ()
        factors = [each for part in parts for each in part.encoding.terms.factors.values()]
    except ValueError:  # an outdated fit is stored as it was opened
        return {}
    needed = {formula.groups and formula.groups.column, *(each.plain_column for each in factors)}
    names = {name for each in factors for name in each.columns} - needed
    table = formula.fitted if names else require("pandas", "formula").DataFrame()
    names = {name for name in names if _is_private(table[name])}
    while names:
        users = [each for each in factors if names & set(each.columns)]
        pieces = [piece for each in users for piece in _pieces(each, each.tree, names, table)]
        found = {name: _stand_in(table[name], pieces, weights) for name in names}
        changed = [each for each in users if not _is_unchanged(each, table, found)]
        if not changed:
            return found
        names -= {name for each in changed for name in each.columns}
    return {}


def _is_private(values: Series) -> bool:
    """Numbers stay, since effects move them. So do ordered levels, by which new data are read."""
    if values.dtype == "category":
        return not (values.cat.ordered or is_numeric(values.cat.categories.to_series()))
    if values.dtype == object and any(isinstance(value, int | float) for value in values):
        return False
    return not (is_numeric(values) or is_withheld(values))


def _pieces(
    factor: Expression,
    node: ast.AST,
    names: Collection[str],
    table: DataFrame,
    is_largest: bool = True,
) -> Iterator[tuple[Expression, Series]]:
    """The smallest pieces that make numbers or flags of these columns, or else the largest."""
    is_wrapper = is_call(node, "I", "C", "hashed")
    used = columns_in(node)
    is_mixed = not set(used) <= set(names)
    has_no_rows = is_wrapper or isinstance(node, ast.Attribute | ast.keyword)
    inner: list[tuple[Expression, Series]] = []
    for child in ast.iter_child_nodes(node):
        inner += _pieces(factor, child, names, table, is_mixed or (is_largest and has_no_rows))
    yield from inner
    if not isinstance(node, ast.expr) or isinstance(node, ast.Name) or is_wrapper:
        return
    if not used or is_mixed or _is_covered(node, inner):
        return
    # A transform must see the rows again, to learn from them.
    if any(isinstance(each, ast.keyword) and each.arg == "_state" for each in ast.walk(node)):
        return
    with contextlib.suppress(ValueError):
        piece = factor.part(node)
        values = as_rows(piece(_without_categories(table, used)), len(table))
        if is_series(values) and (is_largest or is_numeric(values)):
            yield piece, values


def _is_covered(node: ast.AST, pieces: list[tuple[Expression, Series]]) -> bool:
    """Whether it uses its columns only through these pieces."""
    if any(node is piece.tree for piece, _ in pieces):
        return True
    if isinstance(node, ast.Name):
        return not columns_in(node)
    return all(_is_covered(child, pieces) for child in ast.iter_child_nodes(node))


def _without_categories(table: DataFrame, names: list[str]) -> DataFrame:
    """As new data will come, once the levels are gone."""
    return table[names].astype({name: object for name in names if table[name].dtype == "category"})


def _stand_in(
    values: Series, pieces: list[tuple[Expression, Series]], weights: np.ndarray
) -> Series:
    pandas = require("pandas", "formula")
    own = {piece.label: given for piece, given in pieces if values.name in piece.columns}
    codes = [each.factorize()[0] for each in (values, *own.values())]
    # The value at which plots hold the column comes first, and so still wins its ties.
    is_other = (values != typical(values, weights)).to_numpy()
    rows = np.column_stack([is_other, *codes])
    _, firsts, numbers = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    given = pandas.DataFrame(own, values.index).iloc[firsts].reset_index(drop=True)
    return withheld(numbers.ravel(), given)


def withheld(numbers: np.ndarray, pieces: DataFrame) -> Series:
    distinct = np.array([Withheld(number, pieces) for number in range(len(pieces))], object)
    return require("pandas", "formula").Series(distinct[numbers])


def _is_unchanged(factor: Expression, table: DataFrame, found: dict[str, Series]) -> bool:
    rows = len(table)
    true = as_factor(factor(table), rows, factor.label)
    try:
        return true.agrees(np.arange(rows), as_factor(factor({**table, **found}), rows, ""))
    except ValueError:
        return False
