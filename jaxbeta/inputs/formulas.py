"""The text of a formula: its parts, the names that it uses, and advice where it is wrong."""

import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from types import ModuleType
from typing import Any

from jaxbeta.messages import warn

# A quoted name, a string, a word, a number, or any other single character.
_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[^\W\d][\w.]*|\d+\.?\d*|.", re.DOTALL)
_WORD = re.compile(r"[^\W\d][\w.]*")
_ALIAS = re.compile(r"_jaxbeta_hex_((?:[0-9a-f]{2})*)_")
_FROM_R = {
    "factor": "Write C(g) for a factor.",
    "as.factor": "Write C(g) for a factor.",
    "offset": 'Pass an offset as an option: offset="o".',
    "ns": 'Write cr(x, df=3, constraints="center") for a natural spline.',
}


def _walk(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each token, with what opened each bracket around it: a function, or "" for a group."""
    callers: list[str] = []
    previous = ""
    for token in _TOKEN.findall(text):
        if token in ")]}" and callers:
            callers = callers[:-1]
        yield token, callers
        if token in "([{":
            callers = [*callers, token if token != "(" else previous * bool(_WORD.match(previous))]
        previous = token if token.strip() else previous


def alias(name: str) -> str:
    """What formulaic calls a column. A name that it might take for code or a constant is hidden."""
    is_safe = re.search(r"[^\W\d]", name) and not re.search(r"[`\\\n\r]|^\d+e\d+$", name)
    return name if is_safe else f"_jaxbeta_hex_{name.encode().hex()}_"


def unaliased(text: str) -> str:
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


def split_formula(formula: str, names: Collection[str]) -> tuple[str, str, str]:
    """The response, the location part and the concentration part of "y ~ x | z"."""
    parts, marks = [""], ""
    for token, callers in _walk(formula if isinstance(formula, str) else ""):
        if not callers and token in "~|":
            parts, marks = [*parts, ""], marks + token
        else:
            parts[-1] += token
    if marks not in ("~", "~|") or not all(part.strip() for part in parts):
        raise ValueError(
            f"The formula must look like 'y ~ x1 + x2' or 'y ~ x1 + x2 | z', not {formula!r}."
        )
    response, *sides = [part.strip() for part in [*parts, "1"][:3]]
    if response.isdigit():
        raise ValueError(f"The response {response} is a number. Write `{response}` for a column.")
    if response not in names:
        response = _prepared(response, names, in_code=not _WORD.fullmatch(response))
    return response, sides[0], sides[1]


def interval_ends(response: str) -> list[str]:
    """The two arguments of "interval(lower, upper)"; empty for any other response."""
    tokens = list(_walk(response))
    if not re.match(r"interval\s*\(", response):
        return []
    ends = [""]
    for token, callers in tokens:
        if callers == ["interval"] and token == ",":
            ends.append("")
        elif callers:
            ends[-1] += token
    if (
        len(ends) != 2
        or not all(end.strip() for end in ends)
        or _outer(response).replace(" ", "") != "interval()"
    ):
        raise ValueError(f"Write a censored response as interval(lower, upper), not {response}.")
    return [end.strip() for end in ends]


def prepared_side(text: str, names: Collection[str], taken: list[str]) -> str:
    """A right side as formulaic must see it. A lone dot stands for the columns not ``taken``."""
    if power := re.search(r"(?:^|[+:*])\s*([^\W\d]\w*)\s*(?:\^|\*\*)\s*(\d+)", _outer(text)):
        warn(
            f"In a formula, a power crosses terms, so that of {power[1]} is {power[1]} itself. For "
            f"arithmetic, write I({power[1]}**{power[2]})."
        )
    dot = f"({' + '.join(f'`{alias(name)}`' for name in names if name not in taken) or 1})"
    tokens = _walk(_prepared(text, names, in_code=False))
    return "".join(dot if token == "." and not any(callers) else token for token, callers in tokens)


def _outer(text: str) -> str:
    return "".join(token for token, callers in _walk(text) if not any(callers))


def _prepared(text: str, names: Collection[str], in_code: bool) -> str:
    prepared = ""
    for token, callers in _walk(text):
        is_code = in_code or any(callers)
        if token == "^" and is_code:
            raise ValueError(
                f"In {text}, ^ would be Python's bitwise XOR. Write ** for a power, as in I(x**2)."
            )
        if is_code and keyword.iskeyword(token) and token in names:
            token = f"Q('{token}')"  # a column such as `yield` cannot stand bare in Python
        elif token[0] == "`" and token[1:-1] in names:
            token = f"`{alias(token[1:-1])}`"
        elif callers[-1:] == ["Q"] and token[0] in "'\"" and token[1:-1] in names:
            token = token[0] + alias(token[1:-1]) + token[0]
        prepared += token
    return prepared


def _references(text: str) -> Iterator[tuple[str, list[str]]]:
    """Every name that might be a column, with the calls around it. One that is called is not."""
    tokens = [pair for pair in _walk(text) if pair[0].strip()]
    for (token, callers), (following, _) in zip(tokens, [*tokens[1:], ("", [])], strict=True):
        if token[0] == "`" or (callers[-1:] == ["Q"] and token[0] in "'\""):
            yield unaliased(token[1:-1]), callers
        elif _WORD.match(token) and (following != "(" or "." in token):
            yield from ((name, callers) for name in dict.fromkeys([token, token.split(".")[0]]))


def columns_in(text: str, names: Collection[str], within: Collection[str] = ()) -> list[str]:
    """The columns that the text uses; if functions are given, only those inside their calls."""
    found = (
        name
        for name, callers in _references(text)
        if name in names and (not within or any(c.split(".")[0] in within for c in callers))
    )
    return list(dict.fromkeys(found))


def usable_names(formula: str, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's functions, modules and constants that the formula names."""
    kinds = (ModuleType, int, float, str, list, tuple)
    words = {token.split(".")[0] for token, _ in _walk(formula) if _WORD.match(token)}
    found = {name: namespace[name] for name in sorted(words) if name in namespace}
    return {
        name: value for name, value in found.items() if callable(value) or isinstance(value, kinds)
    }


def explained(error: Exception, text: str, names: Collection[str]) -> str:
    """Why the text could not be evaluated, with our way to write what it seems to mean."""
    for token, callers in _walk(text):
        if callers and callers[-1] in _FROM_R and callers[-1] not in names:
            return f"{callers[-1]}() belongs to R's formulas. {_FROM_R[callers[-1]]}"
        if any(callers) and "." in token and _WORD.match(token) and token in names:
            return f"Inside a function, write the column {token} in backticks: `{token}`."
    if unknown := re.search(r"`([^`]+)` is not present|name '([^']+)' is not defined", str(error)):
        name = unknown[1] or unknown[2]
        if re.search(rf"(?<![\w.]){re.escape(name)}\s*\(", text):
            return f"Unknown function {name!r}. NumPy's are at hand, as in np.sqrt(x)."
        return f"Unknown column {name!r}. The data have {list(names)}."
    return f"The formula could not be evaluated. {unaliased(str(error))}"
