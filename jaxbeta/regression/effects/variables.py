"""What can be varied in a formula, to find its effect.

A piece of code that moves in steps, or that depends on other rows, is lifted out as a variable of
its own, which stays put while the columns within it move.

    factor                 variables
    np.log(x)              x, with a slope
    C(g)                   g, with levels
    I(x > 15)              the whole, with levels
    I((x > 0) * z)         x > 0, with levels, and z
    I(x * (x > 0))         x alone, since the factor does not jump
    np.round(x, 2)         the whole, with a slope, since its steps are many
    I(x.rank() ** 2)       x.rank(), with a slope
    I(x - x.mean())        x, about the fitted mean
"""

from __future__ import annotations

import ast
import copy
import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxbeta.regression.effects import step_functions
from jaxbeta.regression.formula.expressions import (
    COMPREHENSIONS,
    Expression,
    columns_in,
    is_call,
    with_children,
)
from jaxbeta.regression.formula.frames import is_time
from jaxbeta.regression.formula.other_rows import is_by_row
from jaxbeta.regression.formula.quoting import alias

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# A number with more steps than this, such as a rounded age, gets a slope in its own units.
MOST_STEPS = 20
_OWN_SCOPE = (ast.Lambda, *COMPREHENSIONS)


@dataclasses.dataclass(eq=False)
class Variable:
    label: str
    source: Expression | None  # how it comes from the frame's columns; None for one of those
    values: Series | DataFrame  # in the rows fitted
    has_levels: bool

    @property
    def is_factor(self) -> bool:
        """Whether it is a column with levels."""
        return self.source is None and self.has_levels

    def decides(self, other: Variable) -> bool:
        """Whether each of its levels sets the other's value, as ``g`` sets ``g == "a"``."""
        if other.source is None or not self.has_levels:
            return False
        own = [self.label] if self.source is None else self.source.columns
        if not set(other.source.columns) <= set(own):
            return False
        codes = step_functions.codes(self.values)
        pairs = np.unique(np.c_[codes, step_functions.codes(other.values)], axis=0)
        return len(pairs) == codes.max() + 1  # one for each level


class Variables:
    """The variables of some factors, as the rows fitted show them."""

    def __init__(self, fitted: DataFrame) -> None:
        self.by_name: dict[str, Variable] = {}
        self._rows = len(fitted)
        self._table: dict[str, Series | DataFrame] = {name: fitted[name] for name in fitted.columns}
        self._candidates = {
            name: Variable(name, None, values, has_levels=values.dtype.kind not in "iuf")
            for name, values in self._table.items()
        }

    def add(self, factor: Expression) -> Expression:
        """Take in a factor, and return it as code in the variables."""
        tree = self._lifted(factor, copy.deepcopy(factor.tree), is_whole=True)
        for name in columns_in(tree):
            self.by_name.setdefault(name, self._candidates[name])
        return self._in_variables(factor, tree).relabelled(factor.label)

    def leaders(self) -> dict[str, list[str]]:
        """Each variable that has an effect of its own, with the others that its level decides."""
        names = list(self.by_name)
        decided = {}
        for name, variable in self.by_name.items():
            decided[name] = [other for other in names if variable.decides(self.by_name[other])]
        factors = {name for name in names if self.by_name[name].is_factor}

        def is_led(name: str) -> bool:
            source = self.by_name[name].source
            if source is not None and set(source.columns) <= factors:
                return True
            for other in names:
                if other == name or name not in decided[other]:
                    continue
                # Of two that decide each other, the first leads.
                if other not in decided[name] or names.index(other) < names.index(name):
                    return True
            return False

        return {name: decided[name] for name in names if not is_led(name)}

    def levels(self, name: str) -> list[tuple[Hashable, int]]:
        """Each level's name and a row that has it, with the reference first."""
        variable = self.by_name[name]
        if variable.source is not None and variable.values.ndim > 1:
            # Steps in several columns at once are named by where each one starts.
            ordered = _in_order(cast("Series", self._table[variable.source.columns[0]]))
            distinct = ordered[~variable.values.loc[ordered.index].duplicated()]
        else:
            distinct = _in_order(cast("Series", variable.values).drop_duplicates())
        names = distinct.tolist()
        if variable.source is not None and distinct.dtype.kind == "f":
            names = [f"{level + 0:.12g}" for level in names]  # adding 0 turns -0 into 0
        return list(zip(names, distinct.index, strict=True))

    def _lifted(self, factor: Expression, node: ast.expr, is_whole: bool = False) -> ast.expr:
        """With variables in place of pieces of this node, which may be the whole factor."""
        if isinstance(node, ast.Name) or not columns_in(node):
            return node
        if is_call(node, "C", "hashed"):
            node.args[0] = self._as_levels(factor, node.args[0], is_whole)
            return node
        if is_call(node, "I"):
            node.args[0] = self._lifted(factor, node.args[0], is_whole)
            return node

        piece = factor.part(node)
        values = step_functions.as_rows(self._value(piece), self._rows)
        if values is None or is_time(values):
            return self._lifted_within(factor, node)
        name = factor.label if is_whole else None
        is_few = (
            not step_functions.is_measured(values)
            or step_functions.codes(values).max() < MOST_STEPS
        )
        # The largest piece with few steps is lifted, as in (x > 0) & (x < 1).
        if is_few and self._is_step(piece):
            jumps = is_whole or step_functions.jumps_with(factor, piece, self._table, self._rows)
            return self._variable(piece, name, values, has_levels=True) if jumps else node
        # Of any other kind it is the smallest, so that the code around it is differentiated.
        inner = self._in_variables(factor, self._lifted_within(factor, node))
        if self._is_step(inner):
            return self._variable(piece, name, values, has_levels=is_few or values.ndim > 1)
        if not is_by_row(inner, self._table, self._rows):
            return self._variable(piece, name, values, has_levels=False)
        return inner.tree

    def _lifted_within(self, factor: Expression, node: ast.expr) -> ast.expr:
        if isinstance(node, _OWN_SCOPE):
            return node
        return with_children(copy.deepcopy(node), lambda child: self._lifted(factor, child))

    def _as_levels(self, factor: Expression, node: ast.expr, is_whole: bool) -> ast.expr:
        if columns_in(node) and not isinstance(node, ast.Name):
            piece = factor.part(node)
            name = factor.label if is_whole else None
            values = step_functions.values_of(piece, self._table, self._rows)
            node = self._variable(piece, name, values, has_levels=True)
        for column in columns_in(node):
            self._candidates[column].has_levels = True
        return node

    def _variable(
        self, piece: Expression, label: str | None, values: Series | DataFrame, has_levels: bool
    ) -> ast.Name:
        """The same code is one variable wherever it stands, and is named where it first does."""
        key = f"\0{piece.label}"  # no column's name
        if not label:
            label = piece.label if isinstance(piece.tree, ast.Call) else f"I({piece.label})"
        self._candidates.setdefault(key, Variable(label, piece, values, has_levels))
        self._table.setdefault(key, values)
        return ast.Name(alias(key), ast.Load())

    def _in_variables(self, factor: Expression, tree: ast.expr) -> Expression:
        """A piece that was lifted keeps the type that it had in place."""
        lifted = {name for name in columns_in(tree) if self._candidates[name].source}
        return dataclasses.replace(factor.part(tree), uncast=factor.uncast | lifted)

    def _is_step(self, piece: Expression) -> bool:
        movable = []
        for name in piece.columns:
            variable = self._candidates[name]
            is_lifted_step = variable.source is not None and variable.has_levels
            if step_functions.is_measured(variable.values) and not is_lifted_step:
                movable.append(name)
        return step_functions.is_step(piece, movable, self._table, self._rows)

    def _value(self, piece: Expression) -> object:
        try:
            return piece(self._table)
        except (ValueError, SyntaxError):  # a slice, say, means nothing alone
            return None


def _in_order(values: Series) -> Series:
    try:
        return values.sort_values()
    except TypeError:  # text among numbers
        return values.sort_values(key=lambda values: values.map(str))
