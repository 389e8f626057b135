"""The text of a formula's random effects, such as "(1 + t | state)"."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from jaxbeta.regression.formula.expressions import column_named, unknown_column
from jaxbeta.regression.formula.quoting import is_alias, masked, spelled, unaliased
from jaxbeta.regression.formula.syntax import split_at

BY_NUMPYRO = "write the model in NumPyro, as in examples/random_effects.py"
_UNCORRELATED = (
    'Write one term, as in (1 + t | g). For uncorrelated effects, pass fixed={"cor[Intercept, t | '
    'g]": 0}.'
)


class WrittenGroups(NamedTuple):
    terms: str
    column: str


def split_groups(text: str, columns: Collection[str]) -> tuple[str, WrittenGroups | None]:
    """The first part without its random effects, and those."""
    hidden = masked(text)
    spans = list(_barred(hidden))
    if not spans:
        return text, None
    written = [_parsed(hidden[start + 1 : end - 1], columns) for start, end in spans]
    first, *others = written
    if second := next((each.column for each in others if each.column != first.column), None):
        raise _two_factors(first.column, second)
    if others:
        raise ValueError(f"The formula has several terms for {first.column}. {_UNCORRELATED}")

    ((start, end),) = spans
    before, after = hidden[:start].rstrip(), hidden[end:].lstrip()
    is_bracketed = before.count("(") > before.count(")")
    if is_bracketed or before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise ValueError(
            f"Add {unaliased(hidden[start:end])} to the other terms with a plus sign, outside any "
            "brackets. For a slope in each group, write it within, as in (1 + t | g)."
        )
    return unaliased(f"{before[:-1].rstrip() or 1} {after}".strip()), first


def refuse_groups(text: str, part: str) -> None:
    hidden = masked(text)
    for start, end in _barred(hidden):
        raise ValueError(
            f"Random effects such as {unaliased(hidden[start:end])} belong in the first part of "
            f"the formula. To have them in the {part} part, {BY_NUMPYRO}."
        )


def _barred(hidden: str) -> Iterator[tuple[int, int]]:
    """Each pair of brackets that holds a bar, and is no part of Python code."""
    opened: list[tuple[int, bool]] = []  # each bracket's place, and whether code is within
    for place, sign in enumerate(hidden):
        if sign in "([{":
            is_call = bool(re.search(r"[\w)\]]\s*$", hidden[:place]))
            opened.append((place, sign != "(" or is_call or any(code for _, code in opened)))
        elif sign in ")]}" and opened:
            start, is_code = opened.pop()
            if not is_code and split_at(hidden[start + 1 : place], "|")[1]:
                yield start, place + 1


def _parsed(hidden: str, columns: Collection[str]) -> WrittenGroups:
    pieces, bars = split_at(hidden, "|")
    if bars == "||" and not pieces[1]:
        raise ValueError(f"The formula does not take a double bar. {_UNCORRELATED}")
    if bars != "|" or not all(pieces):
        raise ValueError(
            f"Write random effects as (1 | g) or (1 + t | g), not ({unaliased(hidden)})."
        )
    terms, factor = pieces
    return WrittenGroups(unaliased(terms), _column(factor, columns))


def _column(hidden: str, columns: Collection[str]) -> str:
    if as_levels := re.fullmatch(r"C\s*\(\s*(\w+)\s*\)", hidden):
        hidden = as_levels[1]
    text = unaliased(hidden)
    if is_alias(hidden) and text[0] == "`":
        return column_named(text[1:-1], columns)
    if text in columns:
        return text
    if text.isidentifier():
        raise unknown_column(text, columns)
    pieces, signs = split_at(hidden, "/+*")
    if signs:
        raise _two_factors(*(unaliased(piece).strip("`") for piece in pieces[:2]))
    raise ValueError(
        f"The groups must be named by one column, not {text}. Add a column with a label for each "
        "group to the frame."
    )


def _two_factors(first: str, second: str) -> ValueError:
    return ValueError(
        f"regress takes one grouping factor, but the formula has {first} and {second}. Make the "
        f"one with fewer levels a fixed term, as in C({spelled(second)}). For crossed or nested "
        f"effects, {BY_NUMPYRO}."
    )
