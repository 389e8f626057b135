"""The text of a formula: its response, its parts, and the terms of each.

formulaic parses the terms, and Python the code within them.
"""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbeta.messages import require
from jaxbeta.regression.formula.expressions import (
    Expression,
    Names,
    column_named,
    context_of,
    unknown_column,
)
from jaxbeta.regression.formula.factors import Numbers, as_factor
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.quoting import alias, is_alias, masked, spelled, unaliased

if TYPE_CHECKING:
    from formulaic import Formula
    from formulaic.parser.types import Term, Token

_OTHER_COLUMNS = "(some + others)"  # any two terms will do for a dot
_KEY = re.compile(r"_jaxbeta_factor_\d+_")


def split_formula(formula: str) -> tuple[str, str, str]:
    """The response, the location part and the concentration part of "y ~ x | z"."""
    text = formula if isinstance(formula, str) else ""
    parts, marks = split_at(masked(text), "~|")
    if marks not in ("~", "~|") or not all(parts):
        raise ValueError(
            f"The formula must look like 'y ~ x1 + x2' or 'y ~ x1 + x2 | z', not {formula!r}."
        )
    if marks == "~":
        parts.append("1")  # a constant concentration
    response, location, concentration = map(unaliased, parts)
    if response.isdigit():
        raise ValueError(f"The response {response} is a number. Write `{response}` for a column.")
    return response, location, concentration


def is_one_part(text: object) -> bool:
    return isinstance(text, str) and not split_at(masked(text), "|")[1]


def is_one_term(text: str) -> bool:
    """Whether it is no more than factors joined by colons."""
    return all(
        token.kind.value in ("name", "python") or token.token == ":" for token in _tokens(text)
    )


def split_at(masked_text: str, signs: str) -> tuple[list[str], str]:
    """The pieces between these signs, where they are outside all brackets; and the signs met."""
    pieces = [""]
    marks = ""
    depth = 0
    for character in masked_text:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character in signs and depth == 0:
            pieces.append("")
            marks += character
        else:
            pieces[-1] += character
    return [piece.strip() for piece in pieces], marks


def response_columns(text: str, columns: Collection[str], namespace: Names) -> list[Expression]:
    """One expression, or two for "interval(lower, upper)". A lone name needs no backticks."""
    if text in columns:
        return [Expression.of_column(text)]
    if not re.match(r"interval\s*\(", text):
        return [_parsed_factor(masked(text), columns, namespace)]
    call = re.fullmatch(r"interval\s*\((.*)\)", masked(text), re.DOTALL)
    ends = split_at(call[1], ",")[0] if call else []
    if len(ends) != 2 or not all(ends):
        raise ValueError(f"Write a censored response as interval(lower, upper), not {text}.")
    return [_parsed_factor(end, columns, namespace) for end in ends]


class Terms(NamedTuple):
    """One part of a formula. formulaic knows each factor only by its key."""

    formula: Formula
    factors: dict[str, Expression]

    @classmethod
    def parse(cls, text: str, columns: Collection[str], namespace: Names) -> Terms:
        keys: dict[Hashable, str] = {}
        factors: dict[str, Expression] = {}
        spellings: dict[str, str] = {}
        faults: dict[str, ValueError] = {}  # they matter only if the factor is not taken out again

        def key_of(identity: Hashable) -> str:
            return keys.setdefault(identity, f"_jaxbeta_factor_{len(keys)}_")

        def written(token: Token) -> str:
            code = token.token
            kind = token.kind.value
            is_string = is_alias(code) and unaliased(code)[0] != "`"
            if kind not in ("name", "python") or is_string:
                return "%in%" if code == "in" else unaliased(code)
            try:
                factor = _parsed_factor(code, columns, namespace, is_name=kind == "name")
            except ValueError as fault:
                key = key_of(unaliased(unaliased(code)).strip("`").replace(" ", ""))
                faults[key] = fault
            else:
                key = key_of((factor.label, isinstance(factor.tree, ast.Name)))
                factors[key] = factor
            spellings[key] = code
            return key

        errors = require("formulaic.errors", "formula")
        try:
            in_keys = " ".join(map(written, _tokens(text)))
            formula = require("formulaic", "formula").Formula(in_keys)
            used = {factor.expr for term in formula for factor in term.factors}
        except (errors.FormulaicError, SyntaxError, AttributeError) as error:
            message = _KEY.sub(lambda key: unaliased(spellings[key[0]]), str(error))
            raise _unreadable(text, message) from None
        for key, fault in faults.items():
            if key in used:
                raise fault
        return cls(formula, {key: factor for key, factor in factors.items() if key in used})

    @property
    def columns(self) -> list[str]:
        names = [name for factor in self.factors.values() for name in factor.columns]
        return list(dict.fromkeys(names))

    @property
    def context(self) -> dict[str, object]:
        return context_of(self.factors.values())

    @property
    def written(self) -> list[str]:
        """Each term but the intercept, as a user would write it."""
        terms = []
        for term in self.formula:
            if factors := self.factors_of(term):
                terms.append(":".join(factor.spelling for factor in factors))
        return terms

    def factors_of(self, term: Term) -> list[Expression]:
        return [self.factors[each.expr] for each in term.factors if each.expr in self.factors]

    def using(self, context: Names) -> Terms:
        """With the caller's names taken from this context."""
        return self._replace(factors={k: each.using(context) for k, each in self.factors.items()})

    def named(self, text: str) -> str:
        """With each key replaced by its factor's label."""
        return _KEY.sub(lambda key: self.factors[key[0]].label, text)


class TermIndex(NamedTuple):
    """Which columns of a design each term has, in plain values that need no data or code."""

    columns: tuple[str, ...]  # of the frame
    context: tuple[str, ...]  # the caller's names
    # For each term, in the order of the formula: its factors' labels, in order; the same with a
    # column in place of C of it; and its places in the design.
    labels: tuple[tuple[str, ...], ...]
    plain_labels: tuple[tuple[str, ...], ...]
    places: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, terms: Terms, places: Iterable[Iterable[int]]) -> TermIndex:
        labels, plain = zip(
            *(_labels(terms.factors_of(term)) for term in terms.formula), strict=True
        )
        return cls(
            tuple(terms.columns), tuple(terms.context), labels, plain, tuple(map(tuple, places))
        )

    def places_of(self, term: str) -> tuple[int, ...]:
        """Spacing and the order of factors do not matter, and g may stand for C(g)."""
        term = spelled(term) if term in self.columns else term
        try:  # The code is not run, so any function can stand for each of the caller's names.
            wanted = Terms.parse(term, self.columns, dict.fromkeys(self.context, abs))
        except ValueError:
            return ()
        if wanted.factors and is_one_term(term):
            spellings = _labels(wanted.factors.values())
            for labels, known in zip(spellings, (self.labels, self.plain_labels), strict=True):
                if labels in known:
                    return self.places[known.index(labels)]
        return ()


def _labels(factors: Collection[Expression]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    plain = {each.plain_column or each.label for each in factors}
    return tuple(sorted({each.label for each in factors})), tuple(sorted(plain))


def listed(names: Iterable[str | Iterable[str]]) -> Iterator[object]:
    """Each of the names that a test is given, alone or in lists."""
    for each in names:
        yield from each if np.iterable(each) and not isinstance(each, str) else [each]


def _tokens(text: str) -> list[Token]:
    tokenize = require("formulaic.parser.algos.tokenize", "formula").tokenize
    try:
        return list(tokenize(masked(text)))
    except require("formulaic.errors", "formula").FormulaicError as error:
        raise _unreadable(text, unaliased(str(error))) from None


def _unreadable(text: str, message: str) -> ValueError:
    reason = message.partition("\n")[0]  # the other lines repeat the formula, in colour
    if reason.startswith("Missing operator"):
        reason += " Put Python code inside I(...)."
    return ValueError(f"The formula could not be evaluated at {text!r}. {reason}")


def _parsed_factor(
    masked_code: str, columns: Collection[str], namespace: Names, is_name: bool = False
) -> Expression:
    if is_alias(masked_code) and unaliased(masked_code)[0] == "`":
        return Expression.of_column(column_named(unaliased(masked_code)[1:-1], columns))
    if masked_code in columns:
        return Expression.of_column(masked_code)
    is_name = is_name or masked_code.isidentifier()
    if is_name and not isinstance(namespace.get(masked_code), list | tuple | np.ndarray):
        raise unknown_column(masked_code, columns)
    return Expression.parse(masked_code, columns, namespace)


def check_no_arithmetic(text: str, frame: Frame, namespace: Names) -> None:
    """Refuse a sign that reads as arithmetic, but in a formula would lose a term or change it."""
    words, codes = [], {}  # formulaic is given a key for each time that a factor is written
    for place, token in enumerate(_tokens(text)):
        if token.token == "." and token.kind.value != "python":
            words.append(_OTHER_COLUMNS)
        elif token.kind.value in ("name", "python") and token.token != "in":
            words.append(f"factor{place}")
            codes[words[-1]] = token.token
        else:
            words.append("%in%" if token.token == "in" else token.token)

    def is_quantity(key: str) -> bool:
        """As against a factor or a flag, which has no use for arithmetic."""
        try:
            factor = _parsed_factor(codes[key], frame, namespace)
            values = as_factor(factor(frame), frame.length, factor.label)
        except ValueError:  # fitting will explain it
            return False
        return isinstance(values, Numbers) and len(np.unique(values.values[~values.gaps])) > 2

    written = {key: unaliased(code) for key, code in codes.items()}
    if fault := next(_arithmetic(words, written, is_quantity), None):
        effect, meant = fault
        raise ValueError(
            f"In a formula, {effect}. For arithmetic, write I({meant}). Otherwise spell the terms "
            "out."
        )


def _arithmetic(
    words: list[str], codes: dict[str, str], is_quantity: Callable[[str], bool]
) -> Iterator[tuple[str, str]]:
    """Each sign that does not do what it seems to: what it does, and what may have been meant.

    In those texts, x and z stand for a group of terms in brackets.
    """
    if not (terms := _crossed(words)):
        return
    names = {key: code.strip("`").replace(" ", "") for key, code in codes.items()}
    for place, sign in enumerate(words[1:-1], 1):
        before, after = words[place - 1], words[place + 1]
        left = codes.get(before, before if before.isdigit() else "x")
        if sign in ("**", "^"):
            at = place + 1 + (after == "(")
            power = "".join(words[at : at + 1])
            if power != "1" and _crossed([*words[:at], "1", *words[at + 1 :]]) == terms:
                yield "a power crosses terms, and does nothing to just one", f"{left}**{power}"
        elif sign == "/":
            above = next((word for word in words[place - 1 :: -1] if word != ")"), "")
            is_number = above == "1" or (above in codes and is_quantity(above))
            if is_number and (after not in codes or is_quantity(after)):
                right = codes.get(after, "z")
                nested = f"{left} + {left}:{right}"
                yield f"{left}/{right} is no ratio, but stands for {nested}", f"{left} / {right}"
        elif sign == "-" and after[0].isdigit() and after not in ("0", "1"):
            yield f"a minus sign takes a term out, and {after} is none", f"{left} - {after}"
    for term in terms:
        for one, other in itertools.combinations(sorted(term & codes.keys()), 2):
            if names[one] == names[other] and is_quantity(one):
                yield f"{codes[one]} crossed with itself is {codes[one]}", f"{codes[one]}**2"
    if _OTHER_COLUMNS not in words:
        present = {names[key] for term in terms for key in term & codes.keys()}
        for key, code in codes.items():
            if names[key] not in present:
                yield f"a minus sign takes a term out, but {code} is not among them", f"x - {code}"


def _crossed(words: list[str]) -> set[frozenset[str]]:
    """Each term's factors. There are none if it cannot be read, which parsing will explain."""
    try:
        formula = require("formulaic", "formula").Formula(" ".join(words))
        return {frozenset(factor.expr for factor in term.factors) for term in formula}
    except (require("formulaic.errors", "formula").FormulaicError, SyntaxError, AttributeError):
        return set()


def written_out(text: str, others: Iterable[str]) -> str:
    """A right side, with these columns in place of a lone dot."""
    tokens = _tokens(text)
    dot = " + ".join(alias(f"`{alias(name)}`") for name in others) or "1"
    hidden = masked(text)
    for token in reversed(tokens):
        if token.token == "." and token.kind.value != "python":
            hidden = f"{hidden[: token.source_start]}({dot}){hidden[token.source_start + 1 :]}"
    return unaliased(hidden)
