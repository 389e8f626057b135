"""Hiding text from parsers, by spelling it as an identifier.

Before parsing, an alias holds a string or a name with its quotes. In a parsed tree it holds a bare
column name. A stored formula may have one between backticks, for a name that cannot stand there,
and so masked text can need unaliasing twice.
"""

import keyword
import re

_ALIAS = re.compile(r"_jaxbeta_hex_((?:[0-9a-f]{2})*)_")
_QUOTED = re.compile(r"`[^`]*`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"", re.DOTALL)


def alias(text: str) -> str:
    """An identifier that stands for any text."""
    return f"_jaxbeta_hex_{text.encode(errors='surrogatepass').hex()}_"


def is_alias(name: str) -> bool:
    return bool(_ALIAS.fullmatch(name))


def unaliased(text: str) -> str:
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(errors="surrogatepass"), text)


def masked(text: str) -> str:
    """With an alias for each string and each name in backticks, so that all signs left are code."""
    return _QUOTED.sub(lambda match: alias(match[0]), text)


def with_strings(masked_text: str) -> str:
    """Masked text as Python must see it: only the names in backticks stay hidden."""

    def revealed(match: re.Match[str]) -> str:
        text = unaliased(match[0])
        return match[0] if text[0] == "`" else text

    return _ALIAS.sub(revealed, masked_text)


def spelled(name: str) -> str:
    """A column's name as a user would write it in a formula."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
