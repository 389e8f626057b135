"""Text for people: warnings, missing extras and plain tables."""

import importlib
import inspect
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import SupportsFloat

_NOT_THE_USERS = ("jaxbeta", "contextlib", "jax", "numpyro")


def warn(message: str) -> None:
    """Warn at the line that called into this package, or into the JAX or NumPyro that did."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install jaxbeta with its '{extra}' extra."
        ) from error


def counted(count: SupportsFloat, noun: str) -> str:
    return f"{count:.10g} {noun}{'' if count == 1 else 's'}"


def in_full(value: float) -> str:
    """With every digit that tells it from its neighbours, for a message about a near miss."""
    return repr(float(value)).removesuffix(".0")


def p_value(p: float) -> str:
    """As R prints one."""
    return "<2e-16" if p < 2.2e-16 else f"{p:.2g}"


def wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the others to the right, floats to five digits."""
    cells = [
        header,
        *([f"{c:#.5g}" if isinstance(c, float) else str(c) for c in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


class Text(str):
    """A string that a console or notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)
