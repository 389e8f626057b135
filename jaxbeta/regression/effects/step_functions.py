"""Whether a piece of a formula moves in steps, judged by trying it, which suits any code."""

from __future__ import annotations

import ast
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxbeta.messages import require
from jaxbeta.regression.formula.expressions import Expression, Table, is_call
from jaxbeta.regression.formula.factors import as_factor, as_series
from jaxbeta.regression.formula.frames import is_series
from jaxbeta.regression.formula.other_rows import taken

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pandas import DataFrame, Series

_NUDGES = 1e-5, 1e-8  # of a column's range; the second finds fine steps, as in a rounded income
_CROSSINGS = 32
_HALVINGS = 40


def as_rows(value: object, rows: int) -> Series | DataFrame | None:
    """What code returned, in pandas; None unless it has an entry for each row."""
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    try:
        if isinstance(value, dict) or shape[:1] == (rows,):
            return _in_pandas(value, rows)
        return None
    except (TypeError, ValueError):
        return None


def values_of(piece: Expression, table: Table, rows: int) -> Series | DataFrame:
    """For code that is known to have an entry for each row."""
    return _in_pandas(piece(table), rows)


def _in_pandas(value: object, rows: int) -> Series | DataFrame:
    pandas = require("pandas", "formula")
    if isinstance(value, dict) or np.ndim(cast("ArrayLike", value)) != 1:
        return pandas.DataFrame(as_factor(value, rows, "").values)
    return as_series(value)


def is_measured(values: Series | DataFrame) -> bool:
    """Whether these are numbers, as against flags and labels."""
    return values.ndim > 1 or values.dtype.kind in "iuf"


def codes(values: Series | DataFrame) -> np.ndarray:
    """Numbers from 0, which are equal where the rows are."""
    if is_series(values):
        return values.factorize(use_na_sentinel=False)[0]
    return np.unique(values.to_numpy(float), axis=0, return_inverse=True)[1].ravel()


def is_step(piece: Expression, movable: list[str], table: Table, rows: int) -> bool:
    """Whether it is flat just beside every row, in each of these columns."""
    values = values_of(piece, table, rows)
    if not is_measured(values) or (_is_remainder(piece.tree) and np.all(values % 1 == 0)):
        return True
    # A move so short that rounding hides it would make anything look flat.
    numbers = as_factor(piece(table), rows, piece.label)
    noise = getattr(numbers, "precision", 0) * np.abs(values.to_numpy(float)).max()
    spread = np.ptp(values.to_numpy(float))
    nudges = [_NUDGES[0], *(nudge for nudge in _NUDGES[1:] if nudge * spread > 1e3 * noise)]
    for name in movable:
        if not any(_is_flat(piece, name, nudge, table, rows) for nudge in nudges):
            return False
    return True


def _is_remainder(node: ast.expr) -> bool:
    """That of a whole number has steps, though between whole numbers it rises."""
    is_operator = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod)
    return is_operator or is_call(node, "np.mod", "np.remainder", "np.fmod")


def _is_flat(piece: Expression, name: str, share: float, table: Table, rows: int) -> bool:
    """Of two short moves, at most one can cross a step. Both go inwards, where splines exist."""
    if table[name].ndim > 1:
        return False
    x = table[name].to_numpy(float)
    extent = np.ptp(x) or abs(x[0]) or 1
    inwards = np.where(x > x.min() + np.ptp(x) / 2, -1, 1)
    nudge = share * extent * inwards
    series = require("pandas", "formula").Series

    def nudged(count: int) -> Series | np.ndarray:
        moved = {**table, name: series(x + count * nudge)}
        return as_factor(piece(moved), rows, "").values

    try:
        first, second, third = nudged(1), nudged(2), nudged(3)
    except ValueError:  # it exists only at the data's own values, as an index does
        return True
    return bool(np.all((first == second) | (second == third) | np.isnan(np.asarray(second, float))))


def jumps_with(factor: Expression, step: Expression, table: Table, rows: int) -> bool:
    """Whether the factor jumps where a step within it does. A hinge, ``x * (x > 0)``, does not."""
    if not all(table[name].dtype.kind in "iuf" for name in step.columns):
        return True
    levels = codes(values_of(step, table, rows))
    if not levels.any():
        return False
    # Bisect for the step on lines between rows at different levels.
    starts = np.linspace(0, rows - 1, _CROSSINGS).astype(int)
    stops = np.where(levels[starts] == 0, np.argmax(levels != 0), np.argmax(levels == 0))
    here = taken(table, factor.columns, starts)
    there = taken(table, step.columns, stops)

    def along(piece: Expression, shares: np.ndarray) -> np.ndarray:
        moved = {name: here[name] + shares * (there[name] - here[name]) for name in there}
        return values_of(piece, here | moved, _CROSSINGS).to_numpy().reshape(_CROSSINGS, -1)

    before, after = np.zeros(_CROSSINGS), np.ones(_CROSSINGS)
    try:
        own = along(step, before)
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            is_same = (along(step, middle) == own).all(axis=1)
            before = np.where(is_same, middle, before)
            after = np.where(is_same, after, middle)
        jumps = np.abs(along(factor, after).astype(float) - along(factor, before).astype(float))
    except ValueError:  # nothing lies between the rows
        return True
    spread = np.ptp(values_of(factor, table, rows).to_numpy(float), axis=0)
    return not np.all(jumps <= 1e-6 * spread)
