"""Code whose value in one row depends on other rows, and so cannot be carried to new data."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.messages import warn
from jaxbeta.regression.formula.expressions import Expression, Table
from jaxbeta.regression.formula.factors import as_factor

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def is_by_row(expression: Expression, table: Table, rows: int) -> bool:
    """Whether its value in a row is the same whichever other rows are present."""
    if expression.plain_column is not None:
        return True
    from_all = as_factor(expression(table), rows, expression.label)
    every = np.arange(rows)
    for some in (every[:1], every[-1:], every[rows // 2 :]):
        try:
            subset = taken(table, expression.columns, some)
            from_some = as_factor(expression(subset), len(some), "")
        except ValueError:
            if len(some) > 1:  # one row may be too few for code that is otherwise sound
                return False
        else:
            if not from_all.take(some).equals(from_some):
                return False
    return True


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


def warn_of_other_rows(label: str) -> None:
    warn(
        f"{label} depends on all the rows at once, and is computed afresh from the new ones, so "
        "these predictions do not follow the fit. Use center(x) or scale(x), which remember the "
        "fitted data, or add the column to the frame."
    )


def taken(table: Table, columns: list[str], rows: np.ndarray) -> dict[str, Series | DataFrame]:
    """Some rows of these columns, numbered afresh."""
    return {name: table[name].iloc[rows].reset_index(drop=True) for name in columns}
