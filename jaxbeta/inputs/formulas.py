"""From a formula and a data frame to design matrices, through formulaic."""

import dataclasses
import keyword
import re
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxbeta.api.regress_design import collinearity_limit
from jaxbeta.messages import counted, require

# A quoted name, a string, a word, or any other single character.
_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[^\W\d][\w.]*|.", re.DOTALL)
_DOT = re.compile(r"(?<![^\s(+*:-])\.(?![^\s)+*:-])")


def as_frame(data: Any) -> Any:
    """A pandas data frame from one, from a polars one, or from a mapping of columns."""
    pandas = require("pandas", "formula")
    if isinstance(data, pandas.DataFrame):
        return data.reset_index(drop=True)
    if hasattr(data, "columns"):
        return pandas.DataFrame({name: data[name].to_numpy() for name in data.columns})
    if isinstance(data, Mapping):
        return pandas.DataFrame(
            {
                name: v
                if isinstance(v, pandas.Series | pandas.Categorical | list)
                else np.asarray(v)
                for name, v in data.items()
            }
        ).reset_index(drop=True)
    raise TypeError(
        f"The data must be a data frame or a mapping of columns, not {type(data).__name__}."
    )


def split_formula(formula: str, frame: Any) -> tuple[str, str, str]:
    """The response, the location part and the concentration part of "y ~ x | z"."""
    parts, marks, depth = [""], "", 0
    for token in _TOKEN.findall(formula if isinstance(formula, str) else ""):
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token in "~|":
            parts, marks = [*parts, ""], marks + token
        elif keyword.iskeyword(token) and token in frame:
            # A column such as `yield` cannot stand bare in Python code.
            parts[-1] += f"Q('{token}')" if depth else token
        else:
            parts[-1] += token
    if marks not in ("~", "~|") or not all(part.strip() for part in parts):
        raise ValueError(
            f"The formula must look like 'y ~ x1 + x2' or 'y ~ x1 + x2 | z', not {formula!r}."
        )
    response, location, concentration = [part.strip() for part in [*parts, "1"][:3]]
    # A lone dot stands for every column that the response does not use.
    others = " + ".join(f"`{name}`" for name in frame if name not in columns_in(response, frame))
    location, concentration = (
        _DOT.sub(lambda _: f"({others})", s) for s in (location, concentration)
    )
    return response, location, concentration


def _names(text: str) -> list[str]:
    """Every name that the text might refer to."""
    tokens = _TOKEN.findall(text)
    quoted = [tokens[i + 2][1:-1] for i, token in enumerate(tokens[:-2]) if token == "Q"]
    return list(
        dict.fromkeys(
            [name for token in tokens for name in (token.strip("`"), token.split(".")[0])] + quoted
        )
    )


def columns_in(text: str, frame: Any) -> list[str]:
    """The columns that this part of a formula uses. A word that is called is a function."""
    uncalled = re.sub(r"(?<![\w.`])(?!Q\()[^\W\d]\w*\s*\(", "(", text)
    return [name for name in _names(uncalled) if name in frame]


def usable_names(formula: str, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's functions and constants that the formula names."""
    kinds = (ModuleType, int, float, str, list, tuple)
    found = {name: namespace[name] for name in _names(formula) if name in namespace}
    if found.get("np") is np:  # formulaic has it already, and a module cannot be pickled
        del found["np"]
    return {
        name: value for name, value in found.items() if callable(value) or isinstance(value, kinds)
    }


@dataclasses.dataclass(frozen=True)
class Part:
    """One part of a formula, with the levels and transforms that it learnt from the fitted data."""

    spec: Any
    context: dict[str, Any]
    columns: list[str]
    levels: dict[str, set]

    @classmethod
    def learn(cls, text: str, frame: Any, context: dict[str, Any]) -> "Part":
        columns = columns_in(text, frame)
        spec = _materialise(text, frame, columns, context).model_spec
        factors = [
            factor for factor, (_, state) in spec.encoder_state.items() if "categories" in state
        ]
        levels = {
            name: set(frame[name])
            for f in factors
            for name in ([f] if f in frame else columns_in(f, frame))
        }
        return cls(spec, context, columns, levels)

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    def matrix(self, frame: Any) -> np.ndarray:
        if absent := [name for name in self.columns if name not in frame]:
            raise ValueError(f"The data have no column {absent[0]!r}, which the formula needs.")
        for name in self.columns:
            if gaps := frame[name].isna().sum():
                raise ValueError(
                    f"{name} has {counted(gaps, 'missing value')} (NaN). Fill or drop those rows."
                )
        mismatch = require("formulaic.errors", "formula").DataMismatchWarning
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", mismatch)
                matrix = np.asarray(
                    _materialise(self.spec, frame, self.columns, self.context), float
                )
        except mismatch:
            unseen = {
                name: sorted(set(frame[name]) - seen, key=str) for name, seen in self.levels.items()
            }
            listed = "; ".join(f"{name} has {levels}" for name, levels in unseen.items() if levels)
            raise ValueError(
                "Some factor levels were not seen in fitting, so they have no coefficient: "
                f"{listed}."
            ) from None
        for name, values in zip(self.names, matrix.T, strict=True):
            if bad := np.sum(~np.isfinite(values)):
                raise ValueError(
                    f"{name} is infinite or undefined in {counted(bad, 'row')}. Check its "
                    "transform."
                )
        return matrix


def evaluate_response(text: str, frame: Any, context: dict[str, Any]) -> Any:
    """The left side of the formula, which is a column or a Python expression in columns."""
    if text.strip("`") in frame:
        return frame[text.strip("`")]
    expression = text if text.isidentifier() else f"I({text})"
    values = _materialise(f"0 + {expression}", frame, columns_in(text, frame), context)
    if values.shape[1] != 1:
        raise ValueError(f"The response {text} must be one column of numbers.")
    return np.asarray(values, float)[:, 0]


def _materialise(spec: Any, frame: Any, columns: list[str], context: dict[str, Any]) -> Any:
    formulaic = require("formulaic", "formula")
    plain = frame[columns].apply(_plain) if columns else frame[[]]
    try:
        with np.errstate(all="ignore"):
            return formulaic.model_matrix(
                spec, plain, context=context, na_action="ignore", output="numpy"
            )
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        unknown = re.search(r"`([^`]+)` is not present|name '([^']+)' is not defined", str(error))
        if unknown:
            name = unknown[1] or unknown[2]
            raise ValueError(
                f"Unknown column {name!r}. The data have {list(frame.columns)}."
            ) from None
        raise ValueError(f"The formula could not be evaluated. {error}") from error


def _plain(values: Any) -> Any:
    """A column in a type that formulaic reads correctly, with no level that never occurs."""
    if values.dtype == "category":
        return values.cat.remove_unused_categories()
    if isinstance(values.dtype, np.dtype):
        return (
            values.infer_objects()
            if values.dtype == object and not values.map(type).eq(str).any()
            else values
        )
    if values.dtype.kind in "iufb":
        return values.astype(float if values.hasnans else values.dtype.numpy_dtype)
    return values.astype(object)


def check_independent(matrix: np.ndarray, names: list[str], weights: np.ndarray, part: str) -> None:
    if not names:
        raise ValueError(f"The {part} part of the formula has no terms. Write 1 for a constant.")
    weighted = matrix * np.sqrt(weights)[:, None]
    weighted /= np.maximum(np.abs(weighted).max(axis=0), np.finfo(float).tiny)
    factor: Any = np.linalg.qr(weighted / np.maximum(np.linalg.norm(weighted, axis=0), 1), mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(factor)) <= collinearity_limit(matrix.dtype))
    if dependent.size:
        j = dependent[0]
        mix = np.linalg.solve(factor[:j, :j], factor[:j, j])
        others = [name for name, share in zip(names, mix, strict=False) if abs(share) > 1e-7]
        cause = (
            f"is a linear combination of {', '.join(others)}"
            if others
            else "is zero in every row fitted"
        )
        raise ValueError(
            f"The {part} part has collinear columns: {names[j]} {cause}. Remove one of the terms."
        )
