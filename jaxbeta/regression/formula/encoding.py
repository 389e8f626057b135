"""From the values of a formula's factors to the columns of a design, through formulaic."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbeta.messages import counted, require
from jaxbeta.regression.formula.expressions import Expression, Names, Table, columns_in
from jaxbeta.regression.formula.factors import Factor, Levels, as_factor
from jaxbeta.regression.formula.quoting import alias
from jaxbeta.regression.formula.syntax import Terms

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec
    from formulaic.parser.types import Term
    from pandas import DataFrame

MOST_COLUMNS = 5000
MOST_CELLS = 10**9
# As a spreadsheet may write it: -1.5e3, 1,200, 1.200,5, 12 %, $5, <0.1.
_DIGITS = r"\d+([,' ]\d+)*\.?\d*|\.\d+|\d+(\.\d{3})+,\d+"
_NUMBER = re.compile(rf"[<>≤≥]?\s*[-+−]?[$£€]?({_DIGITS})(e[-+]?\d+)?\s*[%€]?|[-+]?inf")
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "--", ".", "?"}
_AT_FITTING = (
    'Check its transform. To leave those rows out, pass nan_policy="omit"; a term that depends on '
    "other rows, as a lag or a scaling does, must then be a column of the frame."
)


class Encoding(NamedTuple):
    """How the values of the factors become the columns of a design."""

    terms: Terms
    spec: ModelSpec
    levels: dict[str, list[Hashable]]  # for each factor that can have no others

    @classmethod
    def learn(cls, terms: Terms, table: DataFrame) -> tuple[Encoding, np.ndarray]:
        """With the design of this table."""
        factors = evaluated(terms.factors, table, len(table))
        check_defined(terms, factors, _AT_FITTING)
        _check_size(terms, factors, len(table))
        for key, factor in factors.items():
            if isinstance(factor, Levels):
                factors[key] = factor.without_unused()
        matrix = _materialised(terms, terms.formula, factors, len(table))
        levels = {}
        for key, known in _categories(matrix.model_spec).items():
            factor = factors[key]
            # A hashed factor takes any value.
            if isinstance(factor, Levels) and not factor.outside(known):
                levels[key] = known
        return cls(terms, matrix.model_spec, levels), np.asarray(matrix, float)

    @classmethod
    def of_record(cls, record: ModelSpec, columns: list[str], context: Names) -> Encoding:
        """From what formulaic kept of a part, which is all that a result of version 1 has."""
        code = require("formulaic.utils.code", "formula")
        written = [_spelling(term) for term in record.formula]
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
        recoded = dict(factors)
        unseen = []
        for key, levels in self.levels.items():
            factor = factors[key]
            expression = self.terms.factors[key]
            if not isinstance(factor, Levels):
                raise ValueError(f"{expression.label} was fitted as a factor, but holds numbers.")
            if outside := factor.outside(levels):
                unseen.append(f"{expression.plain_column or expression.label} has {outside}")
            else:
                recoded[key] = factor.among(levels)
        if unseen:
            raise ValueError(
                "Some factor levels were not seen in fitting, so they have no coefficient: "
                f"{'; '.join(unseen)}."
            )
        return np.asarray(_materialised(self.terms, self.spec, recoded, rows), float)


def evaluated(expressions: Mapping[str, Expression], table: Table, rows: int) -> dict[str, Factor]:
    return {key: as_factor(each(table), rows, each.label) for key, each in expressions.items()}


def undefined(factors: Mapping[str, Factor], rows: int) -> np.ndarray:
    """Which rows have no value for some factor."""
    has_gap = np.zeros(rows, bool)
    for factor in factors.values():
        has_gap |= factor.gaps
    return has_gap


def _spelling(term: Term) -> str:
    """How to write a term of formulaic's record in a formula."""
    pieces = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            pieces.append(f"`{alias(factor.expr)}`")
        elif factor.eval_method.value == "python":
            pieces.append("{" + factor.expr + "}")
        else:
            pieces.append(str(factor.expr))
    return ":".join(pieces)


def _categories(spec: ModelSpec) -> dict[str, list[Hashable]]:
    states = spec.encoder_state.items()
    return {key: list(state["categories"]) for key, (_, state) in states if "categories" in state}


def _materialised(
    terms: Terms, spec: ModelSpec, factors: Mapping[str, Factor], rows: int
) -> ModelMatrix:
    formulaic = require("formulaic", "formula")
    no_columns = require("pandas", "formula").DataFrame(index=range(rows))
    context = {key: factor.for_formulaic() for key, factor in factors.items()}
    options = {"context": context, "na_action": "ignore", "output": "numpy"}
    try:
        with np.errstate(all="ignore"):
            return formulaic.model_matrix(spec, no_columns, **options)
    except require("formulaic.errors", "formula").FormulaicError as error:
        raise ValueError(f"The formula could not be evaluated. {terms.named(str(error))}") from None


def check_defined(terms: Terms, factors: Mapping[str, Factor], advice: str) -> None:
    for key, factor in factors.items():
        if count := factor.gaps.sum():
            fault = "has no level" if isinstance(factor, Levels) else "is infinite or undefined"
            raise ValueError(
                f"{terms.factors[key].label} {fault} in {counted(count, 'row')}. {advice}"
            )


def check_no_numbers_as_text(encoding: Encoding, table: DataFrame) -> None:
    """Refuse to make levels of them, unless the formula or the column's type asks for that."""
    for key, levels in encoding.levels.items():
        factor = encoding.terms.factors[key]
        texts = [name for name in factor.columns if table[name].dtype == object]
        names = [name for name in texts if _are_numbers(table[name].unique())]
        # Other code may well name its classes, as zip.map does.
        if not names or not (_are_numbers(levels) or _joins_or_repeats(factor.tree, names)):
            continue
        name, spelling = names[0], factor.spelling.removeprefix("{").removesuffix("}")
        value = as_factor(factor(table), len(table), factor.label)
        if isinstance(value, Levels) and not value.metadata and value.values.dtype != "category":
            raise ValueError(
                f"{name} holds numbers stored as text, such as {table[name][0]!r}. Convert them, "
                f"as pd.to_numeric does, or write C({spelling}) for a level at each."
            )


def _joins_or_repeats(tree: ast.expr, names: list[str]) -> bool:
    """Whether it does arithmetic on these columns of text alone, as x + z and 2 * x do."""

    def is_operand(node: ast.expr) -> bool:
        if isinstance(node, ast.Constant):
            return isinstance(node.value, int)
        return isinstance(node, ast.Name) and node.id in map(alias, names)

    sums = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp) and columns_in(node)]
    return any(is_operand(node.left) and is_operand(node.right) for node in sums)


def _are_numbers(distinct: Iterable[Hashable]) -> bool:
    """All but marks of a missing value; or, of many, most. Limits alone, as <50, are classes."""
    texts = {(v.decode("latin1") if isinstance(v, bytes) else str(v)) for v in distinct}
    texts = {text.strip().lower() for text in texts} - _MISSING
    count = sum(bool(_NUMBER.fullmatch(text)) for text in texts)
    if all(text[0] in "<>≤≥" for text in texts):
        return False
    return count == len(texts) or (count >= 10 and count >= 0.75 * len(texts))


def _check_size(terms: Terms, factors: Mapping[str, Factor], rows: int) -> None:
    """Refuse a design that is too large before building it."""
    widths = {key: factor.width for key, factor in factors.items()}
    sizes = {}
    for term in terms.formula:
        sizes[term] = math.prod(widths.get(factor.expr, 1) for factor in term.factors)
    total = sum(sizes.values())
    if total > MOST_COLUMNS or total * rows > MOST_CELLS:
        term = max(sizes, key=lambda term: sizes[term])
        raise ValueError(
            f"The term {terms.named(str(term))} would make {sizes[term]:,} columns, in a design of "
            f"{rows:,} rows. The limit is {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. Leave "
            "out an identifier, or pool its levels."
        )
