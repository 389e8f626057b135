"""Code whose value in one row depends on other rows, and so cannot be carried to new data.

Arithmetic, NumPy's ufuncs and the transforms are known to be sound. Any other code is tried: on
single rows and on parts of the rows fitted, and then on the new rows with and without those.
"""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.messages import require
from jaxbeta.regression.formula.expressions import Expression, Table, columns_in
from jaxbeta.regression.formula.factors import Factor, Numbers, as_factor
from jaxbeta.regression.formula.frames import is_withheld
from jaxbeta.regression.formula.transforms import binning, built_in

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_TRANSFORMS = "I", "C", "center", "scale", "standardize", "poly", "ns", "bs", "cr", "cs", "cc"
_MOST_ROWS, _MOST_ALONE = 1000, 6


def is_transform(expression: Expression, call: ast.Call) -> bool:
    """Whether it calls one of those that formulas have, which remember what they learn."""
    return any(expression.function(call) is built_in()[name] for name in (*_TRANSFORMS, *binning()))


def is_elementwise(expression: Expression) -> bool:
    """Whether its code alone shows that each row's value comes from that row."""

    def is_sound(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return bool(columns_in(node)) or np.isscalar(expression.context.get(node.id))
        if isinstance(node, ast.Call) and node.args:
            function = expression.function(node)
            first, others = node.args[0], [*node.args[1:], *node.keywords]
            if is_transform(expression, node):
                return is_sound(first) and not any(map(columns_in, others))
            is_ufunc = isinstance(function, np.ufunc) and function.signature is None
            is_alike = function is np.clip or (function is np.where and len(others) == 2)
            return (is_ufunc or is_alike) and all(map(is_sound, (first, *others)))
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
            return all(map(is_sound, ast.iter_child_nodes(node)))
        is_sign = isinstance(node, ast.Constant | ast.operator | ast.unaryop | ast.cmpop)
        return is_sign and not isinstance(node, ast.MatMult | ast.In | ast.NotIn)

    return is_sound(expression.tree)


def is_by_row(expression: Expression, table: Table, rows: int) -> bool:
    """Whether its value in a row is the same whichever other rows are present, in any order."""
    if is_elementwise(expression):
        return True
    whole = _factor(expression, table, rows)

    def agrees(some: np.ndarray) -> bool:
        part = taken(table, expression.columns, some)
        try:
            return whole.agrees(some, _factor(expression, part, len(some)))
        except ValueError:  # one row may be too few for code that is otherwise sound
            return len(some) == 1 and agrees(np.repeat(some, 2))

    return all(map(agrees, _trials(expression, whole, table, rows)))


def _trials(expression: Expression, whole: Factor, table: Table, rows: int) -> Iterator[np.ndarray]:
    """Sets of rows whose summaries, ranks and neighbours are as unlike the whole's as can be."""
    spread = _evenly(rows, _MOST_ROWS)
    yield np.r_[spread[::-1], spread[0]]
    inputs = [table[name] for name in expression.columns]
    numbers = [
        each.to_numpy(float) for each in inputs if each.ndim == 1 and each.dtype.kind in "iuf"
    ]
    alone = list(_evenly(rows, _MOST_ALONE))
    if isinstance(whole, Numbers):
        numbers.append(whole.values[:, 0])
    else:
        alone += list(whole.values.drop_duplicates().index[:_MOST_ALONE])
    for values in numbers:
        order = np.argsort(values)[_evenly(rows, _MOST_ROWS)]
        yield from (half for half in np.array_split(order, 2) if len(half))
        alone += [order[0], order[-1]]
    yield from np.unique(alone)[:, None]


def is_same_among(expression: Expression, fitted: DataFrame, new: DataFrame) -> bool:
    """Whether the new rows have the same values alone as, in reverse, among the fitted ones.

    That shows what the fitted rows cannot, such as a cap that none of them reaches.
    """
    if is_elementwise(expression):
        return True
    names, rows = expression.columns, len(new)
    alone = _factor(expression, new, rows)
    if names and not any(is_withheld(fitted[name]) for name in names):
        some = fitted[names].iloc[_evenly(len(fitted), _MOST_ROWS)]
        some = some.astype({n: new[n].dtype for n in names if new[n].dtype == "category"})
        joined = require("pandas", "formula").concat([some, new[names][::-1]], ignore_index=True)
        with contextlib.suppress(ValueError):  # their types may not mix
            among = _factor(expression, joined, len(joined))
            return among.agrees(len(joined) - 1 - np.arange(rows), alone)
    return is_by_row(expression, new, rows)


def is_sound_alone(expression: Expression, new: DataFrame) -> bool:
    """For want of the rows fitted, the new ones are tried, and among smaller and larger ones."""
    if is_elementwise(expression):
        return True
    others = new.iloc[np.repeat(_evenly(len(new), _MOST_ALONE), 2)].copy()
    factors = np.resize([0.5, 2], len(others))
    for name in others.select_dtypes(float):
        others[name] *= factors
    return is_by_row(expression, new, len(new)) and is_same_among(expression, others, new)


def are_fitted(expression: Expression, fitted: DataFrame, new: DataFrame) -> bool:
    """Whether to this code the new rows are just the fitted ones, in their order."""
    names, rows = [name for name in expression.columns if not is_withheld(fitted[name])], len(new)
    if rows != len(fitted) or not new[names].equals(fitted[names]):
        return False
    return _factor(expression, fitted, rows).agrees(np.arange(rows), _factor(expression, new, rows))


def not_learnt(label: str) -> ValueError:
    return ValueError(
        f"{label} depends on other rows than its own, in a way that the fit has not learnt, so it "
        "cannot be applied to new data. Add it to the frame as a column, and fit again. Or write "
        "it with what a fit learns: center, scale, pd.qcut, or a summary such as x.mean()."
    )


def check_no_other_rows(expression: Expression, table: Table, rows: int, length: int) -> None:
    """Refuse a variable of the caller's that stands for a column of a frame of this length."""
    for name, value in expression.context.items():
        shape = getattr(value, "shape", None)
        if not isinstance(shape, tuple) or shape[:1] != (length,):
            continue
        with contextlib.suppress(ValueError):
            if is_by_row(expression, table, rows):  # a table to look values up in
                continue
        raise ValueError(
            f"Unknown column {name!r}. Your variable of that name has a value for each row, which "
            "could not follow the rows into new data. Add it to the frame."
        )


def taken(table: Table, columns: list[str], rows: np.ndarray) -> dict[str, Series | DataFrame]:
    """Some rows of these columns, numbered afresh."""
    return {name: table[name].iloc[rows].reset_index(drop=True) for name in columns}


def _evenly(rows: int, most: int) -> np.ndarray:
    return np.linspace(0, rows - 1, min(rows, most)).round().astype(int)


def _factor(expression: Expression, table: Table, rows: int) -> Factor:
    return as_factor(expression(table), rows, expression.label)
