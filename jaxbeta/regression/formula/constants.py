"""The pieces of a formula's code that stand for one value, whichever rows it is applied to.

    I(x - x.mean())              x.mean(), in the rows fitted
    bs(x, knots=x.quantile(q))   x.quantile(q)
    I(x > config["cut"])         config["cut"], and nothing else of config

Each is computed once. It then goes by its text among the caller's names, and is stored with them.
"""

from __future__ import annotations

import ast
import copy
import inspect
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, cast

import narwhals.stable.v2 as nw
import numpy as np

from jaxbeta.fitting.inputs.frames import is_pandas
from jaxbeta.messages import require
from jaxbeta.regression.formula.expressions import (
    COMPREHENSIONS,
    Expression,
    Names,
    Table,
    context_of,
    names_in,
    text_of,
)
from jaxbeta.regression.formula.factors import Factor, as_factor
from jaxbeta.regression.formula.frames import is_series
from jaxbeta.regression.formula.other_rows import is_elementwise, is_transform, taken

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def with_constants(
    expressions: Iterable[Expression], table: Table, rows: int, namespace: Names
) -> dict[str, object]:
    """The namespace, with the constants of these expressions in the rows of this table."""
    finder, found = _Finder(table, rows, namespace), dict(namespace)
    for expression in expressions:
        if expression.written is not None:
            found |= finder.of_column(expression.written, frozenset())
    return found


def to_keep(expressions: Collection[Expression], table: DataFrame) -> dict[str, object]:
    """Their context, with copies of its containers, in case they change."""
    context = context_of(expressions)
    for name, value in context.items():
        if is_pandas(value):
            users = [each for each in expressions if name in each.context]
            value = _without_labels(value, name, users)
            if nw.dependencies.is_pandas_dataframe(value):
                value = _named_columns(value, name, users, table)
            context[name] = value
        elif isinstance(value, list | dict | set | np.ndarray):
            context[name] = copy.deepcopy(value)
    return context


def _without_labels(
    values: Series | DataFrame, name: str, users: list[Expression]
) -> Series | DataFrame:
    """A copy, with no index or unused categories if the code only takes it as an array."""
    values = values.copy()
    uses, as_array = 0, 0
    for expression in users:
        for node in ast.walk(expression.tree):
            uses += isinstance(node, ast.Name) and node.id == name
            if isinstance(node, ast.Call) and _ignores_labels(expression, node):
                given = [*node.args, *(each.value for each in node.keywords)]
                as_array += sum(ast.unparse(each) == name for each in given)
    if as_array == uses:
        values = values.reset_index(drop=True)
        if is_series(values) and values.dtype == "category":
            values = values.cat.remove_unused_categories()
    values.attrs = {}
    return values


def _named_columns(
    frame: DataFrame, name: str, users: list[Expression], table: DataFrame
) -> DataFrame:
    """Only those that the code names, if they give the same values as the whole frame."""
    nodes = [node for each in users for node in ast.walk(each.tree)]
    words = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
    words += [cast(str, node.value) for node in nodes if isinstance(node, ast.Constant)]
    named = frame.loc[:, frame.columns.isin(words)].copy()

    def values(user: Expression, frame: DataFrame) -> Factor:
        code = user.using(user.context | {name: frame}).remembering({})
        return as_factor(code(table), len(table), user.label)

    rows = np.arange(len(table))
    try:
        is_same = all(values(each, frame).agrees(rows, values(each, named)) for each in users)
    except ValueError:
        return frame
    return named if is_same else frame


def _ignores_labels(expression: Expression, call: ast.Call) -> bool:
    if isinstance(call.func, ast.Attribute) and call.func.attr == "isin":
        return True
    module = getattr(expression.function(call), "__module__", None) or ""
    return module == "numpy" or is_transform(expression, call)


def learns(expression: Expression, table: Table, rows: int) -> bool:
    """Whether it would take a summary or a transform's state from these rows, having none."""
    trial = copy.deepcopy(expression.memory)
    expression.remembering(trial)(table)
    if any(state and not expression.memory[call] for call, state in trial.items()):
        return True
    if expression.written is None:
        return False
    finder = _Finder(table, rows, expression.context)
    return bool(finder.of_column(expression.written, frozenset()).keys() & finder.summaries)


class _Finder:
    """Takes the largest pieces that will do, so that no more is kept than is used."""

    def __init__(self, table: Table, rows: int, namespace: Names) -> None:
        self.table, self.rows, self.namespace = table, rows, namespace
        self.summaries: set[str] = set()  # the pieces that came from columns

    def of_column(self, node: ast.expr, bound: frozenset[str]) -> dict[str, object]:
        """For code with a value in each row. ``bound`` has a lambda's or a loop's own names."""
        found = self._within(node, bound)
        if found.keys() & self.summaries and self._is_stuck(node, found):
            return {text: value for text, value in found.items() if text not in self.summaries}
        return found

    def _within(self, node: ast.AST, bound: frozenset[str]) -> dict[str, object]:
        if isinstance(node, (ast.Lambda, *COMPREHENSIONS)):
            bound |= {each.arg for each in ast.walk(node) if isinstance(each, ast.arg)}
            for each in ast.walk(node):
                if isinstance(each, ast.comprehension):
                    bound |= names_in(each.target)
        found: dict[str, object] = {}
        for child in ast.iter_child_nodes(node):
            found |= self._of(child, bound)
        return found

    def _of(self, node: ast.AST, bound: frozenset[str]) -> dict[str, object]:
        is_piece = isinstance(node, (ast.Call, ast.Attribute, ast.Subscript, *COMPREHENSIONS))
        if not is_piece or not names_in(node) or names_in(node) & bound:
            return self._within(node, bound)
        node = cast(ast.expr, node)
        if text_of(node) in self.namespace:
            return {}
        try:
            piece = self._piece(node, {})
            if piece.columns and is_elementwise(piece):
                return self._within(node, bound)
            value = piece(self.table)
        except ValueError:  # it is not always reached, or else the whole will fail too
            return self._within(node, bound)
        if not piece.columns and (_is_data(value) or _is_member(piece, value)):
            return {text_of(node): value}
        if piece.columns and _is_data(value) and not self._has_rows(value):
            self.summaries.add(text_of(node))
            return {text_of(node): value}
        is_column = bool(piece.columns) and _shape(value)[:1] == (self.rows,)
        return self.of_column(node, bound) if is_column else self._within(node, bound)

    def _has_rows(self, value: object) -> bool:
        """Whether it has an entry for each row, or for some of them, as ``x[x > 0]`` has."""
        is_numbered = is_series(value) and value.index.name is None and value.index.dtype == int
        return is_numbered or self.rows in _shape(value)

    def _piece(self, node: ast.expr, found: Names) -> Expression:
        return Expression.of_written(node, list(self.table.keys()), {**self.namespace, **found})

    def _is_stuck(self, node: ast.expr, found: Names) -> bool:
        """Whether they would tie it to this number of rows, as in ``np.ones(len(x))``."""
        piece = self._piece(node, found)
        longer = taken(self.table, piece.columns, np.arange(self.rows + 1) % self.rows)
        try:
            piece(self.table)  # for its transforms to learn from
            value = piece(longer)
        except ValueError:
            return True
        return not isinstance(value, dict) and _shape(value)[:1] != (self.rows + 1,)


def _is_data(value: object) -> bool:
    """As against a method, a generator or a group-by, which hold what they came from."""
    pandas = require("pandas", "formula")
    if isinstance(value, list | tuple | set | frozenset | dict):
        items = value.values() if isinstance(value, dict) else value
        return all(map(pandas.api.types.is_scalar, items))
    tables = pandas.Series, pandas.DataFrame, pandas.Index, pandas.api.extensions.ExtensionArray
    is_array = isinstance(value, tables) or hasattr(type(value), "__array__")
    return is_array or pandas.api.types.is_scalar(value)


def _is_member(piece: Expression, value: object) -> bool:
    """Whether it is anything else that the caller keeps in an object, as a function in a dict."""
    if all(map(inspect.ismodule, piece.context.values())):
        return False
    is_accessor = type(value).__module__.partition(".")[0] in ("pandas", "polars")
    is_plain = not (is_accessor or hasattr(value, "__self__") or inspect.ismodule(value))
    return is_plain and isinstance(piece.tree, ast.Attribute | ast.Subscript)


def _shape(value: object) -> tuple[int, ...]:
    if isinstance(value, list | tuple | dict):
        return (len(value),)
    return tuple(getattr(value, "shape", ()))
