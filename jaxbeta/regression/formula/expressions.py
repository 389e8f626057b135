"""The Python in a formula: which of its names are columns, and what it computes from them.

formulaic's evaluator is not used. It keys a transform's state by a name that two columns can share,
gives only one of two equal calls their state, and hides the caller's names from a lambda.
"""

from __future__ import annotations

import ast
import copy
import dataclasses
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from types import CodeType, ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard, cast

import numpy as np

from jaxbeta.regression.formula.frames import EXACT_BELOW, is_numeric, is_series, withheld_in
from jaxbeta.regression.formula.quoting import alias, is_alias, spelled, unaliased, with_strings
from jaxbeta.regression.formula.transforms import binning, built_in

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Names = Mapping[str, object]
Memory = dict[str, dict[str, object]]  # by the text of the call
_MEMORY = "_jaxbeta_memory"
COMPREHENSIONS = ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp
_FROM_R = {
    "factor": "Write C(g) for a factor.",
    "as.factor": "Write C(g) for a factor.",
    "offset": 'Pass an offset as an option: offset="o".',
    "cbind": 'For k successes out of n, write "k ~ x" and pass trials="n".',
    "c": "Write a list, as in [1, 2].",
    "cut": "Write pd.cut(x, [0, 1, 2]), with pandas imported as pd.",
    "ifelse": "Write np.where(x > 0, 1, 0).",
}


class Table(Protocol):
    """Columns by name: a dict, a ``Frame`` or a pandas frame.

    An entry is a frame if it is a piece of a formula that has several columns, as a spline does.
    """

    def keys(self) -> Iterable[str]: ...
    def __getitem__(self, name: str, /) -> Series | DataFrame: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Expression:
    """Code in which each column is a name made by ``alias``, whatever the column is called."""

    label: str
    tree: ast.expr
    # The caller's functions, modules and values that it uses, and its ``constants``.
    context: dict[str, object]
    # Columns that are not made floats, since they name levels or go to the caller's code.
    uncast: frozenset[str] = frozenset()
    # What each call of a transform such as center has learnt, from the first data that it saw.
    memory: Memory = dataclasses.field(default_factory=dict)
    written: ast.expr | None = None  # the code before its names were resolved

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, ast.Name(alias(name), ast.Load()), {})

    @classmethod
    def parse(cls, masked_code: str, columns: Collection[str], namespace: Names) -> Expression:
        return cls.of_written(_parsed(masked_code, columns), columns, namespace)

    @classmethod
    def of_written(
        cls, written: ast.expr, columns: Collection[str], namespace: Names
    ) -> Expression:
        resolver = _Resolver(columns, namespace)
        tree = resolver.visit(copy.deepcopy(written))
        context = resolver.context
        callers = {"C", *binning(), *(name for name in context if context[name] is not np)}
        uncast: set[str] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and _first_name(node.func) in callers:
                uncast.update(columns_in(node))
        return cls(text_of(written), tree, context, frozenset(uncast), resolver.memory, written)

    @cached_property
    def columns(self) -> list[str]:
        return columns_in(self.tree)

    @property
    def plain_column(self) -> str | None:
        """The column's name, if the code is no more than that column or C of it."""
        node = self.tree
        if is_call(node, "C"):
            node = node.args[0]
        return unaliased(node.id) if isinstance(node, ast.Name) and is_alias(node.id) else None

    @property
    def spelling(self) -> str:
        """How to write it as a factor of a formula."""
        if isinstance(self.tree, ast.Name) and self.label == self.plain_column:
            return spelled(self.label)
        return self.label if isinstance(self.tree, ast.Call | ast.Name) else f"{{{self.label}}}"

    def part(self, tree: ast.expr) -> Expression:
        """Other code, with this one's names and memory."""
        return dataclasses.replace(self, label=_shown(tree), tree=tree, written=None)

    def relabelled(self, label: str) -> Expression:
        return dataclasses.replace(self, label=label)

    def using(self, context: Names) -> Expression:
        """With the caller's names taken from this context."""
        return dataclasses.replace(self, context={name: context[name] for name in self.context})

    def remembering(self, memory: Memory) -> Expression:
        """With its transforms' states kept in this memory, which may have them already."""
        states = {call: memory.setdefault(call, {}) for call in self.memory}
        return dataclasses.replace(self, memory=states)

    def function(self, call: ast.Call) -> object:
        """What a call within it calls, if names alone tell that."""
        return _named(call.func, built_in() | self.context)

    def __call__(self, table: Table) -> object:
        """Whole numbers and flags go in as floats, so that nothing overflows, if that works.

        Those too large for floats are tried first as Python's integers.
        """
        code = self._recalling(table)
        columns = frozenset(code.columns)
        attempts = [(code.uncast & columns, frozenset[str]())]
        if attempts[0][0] != columns:
            attempts.append((columns, frozenset()))
        large = frozenset(name for name in columns - code.uncast if _is_large(table[name]))
        if large and not code.plain_column:
            attempts.insert(0, (code.uncast, large))
        for uncast, exact in attempts:
            given = {alias(name): _typed(table[name], name in uncast) for name in columns - exact}
            given |= {alias(name): table[name].astype(object) for name in exact}
            scope = built_in() | code.context | given | {_MEMORY: code.memory}
            unlearnt = [state for state in code.memory.values() if not state]
            try:
                with np.errstate(all="ignore"):
                    return eval(code._compiled, scope)  # noqa: SLF001
            except Exception as error:  # the caller's code may raise anything
                failure = error
                for state in unlearnt:
                    state.clear()
        raise ValueError(
            f"The formula could not be evaluated. {self.label} fails with "
            f"{type(failure).__name__}: {unaliased(str(failure))}"
        ) from None

    def _recalling(self, table: Table) -> Expression:
        """With the stored values in place of the code that gave them, where text was withheld."""
        pieces = {t: v for name in self.columns for t, v in withheld_in(table[name]).items()}
        if not pieces:
            return self

        def recalled(node: ast.expr) -> ast.expr:
            text = _shown(node)
            return ast.Name(text, ast.Load()) if text in pieces else with_children(node, recalled)

        context = self.context | {text: _typed(values, True) for text, values in pieces.items()}
        return dataclasses.replace(self, tree=recalled(copy.deepcopy(self.tree)), context=context)

    @cached_property
    def _compiled(self) -> CodeType:
        return compile(ast.fix_missing_locations(ast.Expression(self.tree)), "<formula>", "eval")


def context_of(expressions: Iterable[Expression]) -> dict[str, object]:
    """The caller's names and the constants that these use."""
    return {name: value for each in expressions for name, value in each.context.items()}


def columns_in(tree: ast.AST) -> list[str]:
    """In the order in which they are written."""
    if isinstance(tree, ast.Name):
        return [unaliased(tree.id)] if is_alias(tree.id) else []
    names = []
    for child in ast.iter_child_nodes(tree):
        names += columns_in(child)
    return list(dict.fromkeys(names))


def names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def text_of(written: ast.expr) -> str:
    return unaliased(unaliased(ast.unparse(written)))


def with_children(node: ast.expr, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """The node, with the change made to each expression directly within it."""

    class Changer(ast.NodeTransformer):
        def visit(self, child: ast.AST) -> ast.AST:
            return change(child) if isinstance(child, ast.expr) else self.generic_visit(child)

    Changer().generic_visit(node)
    return node


def is_call(node: ast.AST, *functions: str) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and ast.unparse(node.func) in functions and bool(node.args)


def column_named(quoted: str, columns: Collection[str]) -> str:
    """The column that stands between quotes. Stored formulas may have its alias there."""
    name = quoted if quoted in columns else unaliased(quoted)
    if name not in columns:
        raise unknown_column(name, columns)
    return name


def unknown_column(name: str, columns: Collection[str]) -> ValueError:
    return ValueError(f"Unknown column {name!r}. The data have {list(columns)}.")


def _parsed(masked_code: str, columns: Collection[str]) -> ast.expr:
    # A column such as yield cannot stand bare in Python, but an unused one must not hide a keyword.
    for code in (masked_code, _with_keywords_quoted(masked_code, columns)):
        source = with_strings(code).strip().replace("\n", " ")
        try:
            compile(source, "<formula>", "eval")
        except SyntaxError as error:
            reason = error.msg
        else:
            return ast.parse(source, mode="eval").body
    text = unaliased(masked_code).strip()
    raise _from_r(text.partition("(")[0]) or ValueError(
        f"The formula could not be evaluated. {text} is not valid Python: {reason}."
    )


def _with_keywords_quoted(code: str, columns: Collection[str]) -> str:
    """With Q('yield') in place of yield, if that is a column."""

    def quoted(match: re.Match[str]) -> str:
        word = match[0]
        return f"Q('{word}')" if keyword.iskeyword(word) and word in columns else word

    return re.sub(r"\w+", quoted, code)


def _from_r(function: str) -> ValueError | None:
    if function not in _FROM_R:
        return None
    return ValueError(f"{function}() belongs to R's formulas. {_FROM_R[function]}")


class _Resolver(ast.NodeTransformer):
    """Decides what each name means. A value is a column if there is one; what is called is not."""

    def __init__(self, columns: Collection[str], namespace: Names) -> None:
        self.columns = columns
        self.namespace = namespace
        self.context: dict[str, object] = {}
        self.memory: Memory = {}
        self.bound: set[str] = set()  # by a lambda or a comprehension

    def visit(self, node: ast.AST) -> Any:  # noqa: ANN401
        """A piece of code whose value is known becomes a name, spelt as that code."""
        is_piece = isinstance(node, (ast.Call, ast.Attribute, ast.Subscript, *COMPREHENSIONS))
        text = text_of(cast(ast.expr, node)) if is_piece else ""
        if text not in self.namespace or names_in(node) & self.bound:
            return super().visit(node)
        self.context[text] = self.namespace[text]
        return ast.Name(text, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if is_alias(node.id):
            return self._column(column_named(unaliased(node.id)[1:-1], self.columns))
        if node.id in self.bound:
            return node
        if node.id in self.columns:
            return self._column(node.id)
        # Python has normalised the name, so that µ, for one, has become μ.
        for name in self.columns:
            if unicodedata.normalize("NFKC", name) == node.id:
                return self._column(name)
        if node.id in self.namespace:
            self.context[node.id] = self.namespace[node.id]
        elif node.id not in built_in():
            raise unknown_column(node.id, self.columns)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        owner = node.value
        if isinstance(owner, ast.Name) and owner.id not in self.bound:
            module = self.namespace.get(owner.id, built_in().get(owner.id))
            is_module = isinstance(module, ModuleType) or owner.id == "contr"  # as in contr.sum
            if is_module and hasattr(module, node.attr):
                self._keep(owner.id, module)
                return node
        if dotted in self.columns and dotted.split(".")[0] not in self.columns:
            raise ValueError(
                f"Inside a function, write the column {dotted} in backticks: `{dotted}`."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
            return self._column(column_named(str(node.args[0].value), self.columns))
        text, is_repeated = text_of(node), bool(names_in(node) & self.bound)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif node.func.id not in self.bound:
            self._find_function(node.func.id)
        node.args = list(map(self.visit, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        if is_repeated:  # by a lambda or a loop, on other values each time, so it has no one state
            return node
        function = _named(node.func, built_in() | self.context)
        own = next((name for name, (theirs, _) in binning().items() if function is theirs), None)
        if own:
            node.func = ast.Name(own, ast.Load())
        if own or getattr(function, "__is_stateful_transform__", False) is True:
            self.memory[text] = {}
            state = ast.parse(f"{_MEMORY}[{text!r}]", mode="eval").body
            node.keywords.append(ast.keyword("_state", state))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(
                f"In {unaliased(ast.unparse(node))}, ^ would be Python's bitwise XOR. Write ** for "
                "a power, as in I(x**2)."
            )
        return self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        arguments = {each.arg for each in ast.walk(node.args) if isinstance(each, ast.arg)}
        self._visit_binding(node, arguments)
        return node

    def _visit_comprehension(
        self, node: ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
    ) -> ast.AST:
        targets = {
            each.id
            for each in ast.walk(node)
            if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store)
        }
        # The first iterable is evaluated outside, as in [x for x in x], so it is set aside.
        first = node.generators[0]
        iterable = self.visit(first.iter)
        first.iter = ast.Constant(None)
        self._visit_binding(node, targets)
        first.iter = iterable
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _visit_comprehension

    def _visit_binding(self, node: ast.AST, names: set[str]) -> None:
        """Visit what is within the node, where these names are no columns."""
        outside = self.bound
        self.bound = outside | names
        self.generic_visit(node)
        self.bound = outside

    def _column(self, name: str) -> ast.expr:
        return ast.Name(alias(name), ast.Load())

    def _keep(self, name: str, value: object) -> None:
        if self.namespace.get(name) is value:
            self.context[name] = value

    def _find_function(self, name: str) -> None:
        """A variable of the caller's that cannot be called does not hide a function."""
        if callable(self.namespace.get(name)):
            self.context[name] = self.namespace[name]
        elif name not in built_in():
            raise _from_r(name) or ValueError(
                f"Unknown function {unaliased(name)!r}. NumPy's are at hand, as in np.sqrt(x)."
            )


def _named(node: ast.expr, scope: Names) -> object:
    """The value of a dotted name; None for other code."""
    if isinstance(node, ast.Attribute):
        return getattr(_named(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def _first_name(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute):
        return _first_name(node.value)
    return node.id if isinstance(node, ast.Name) else None


def _shown(tree: ast.expr) -> str:
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and is_alias(node.id):
            node.id = spelled(unaliased(node.id))
        elif isinstance(node, ast.Call):
            node.keywords = [each for each in node.keywords if each.arg != "_state"]
    return ast.unparse(tree)


def _is_large(values: Series | DataFrame) -> bool:
    if not is_series(values) or values.dtype.kind not in "iu" or values.hasnans:
        return False
    return bool(np.any(np.abs(values.to_numpy(float)) >= EXACT_BELOW))


def _typed(values: Series | DataFrame, keeps_type: bool) -> Series | DataFrame:
    if not is_series(values) or not is_numeric(values):
        return values
    plain = getattr(values.dtype, "numpy_dtype", values.dtype)
    return values.astype(plain if keeps_type and not values.hasnans else float)
