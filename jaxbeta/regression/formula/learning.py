"""From a regression as it was written to its ``ModelFormula``, by way of the rows to be fitted."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from jaxbeta.fitting.inputs.observations import MASSES, DataScale, Observations
from jaxbeta.fitting.inputs.types import ColumnOrName
from jaxbeta.regression.formula import syntax
from jaxbeta.regression.formula.designs import FormulaPart, undefined_rows
from jaxbeta.regression.formula.expressions import Names
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.group_syntax import refuse_groups, split_groups
from jaxbeta.regression.formula.groups import GroupTerm
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.formula.response import Response, gaps_in
from jaxbeta.regression.formula.syntax import Terms
from jaxbeta.regression.model.ends import Ends, Predictor
from jaxbeta.regression.model.predictors import Part
from jaxbeta.regression.problem import Covariates


class Written(NamedTuple):
    """The arguments of ``regress`` that say what to take from the frame."""

    formula: str
    zero: str | None
    one: str | None
    ends: Ends | None
    weights: ColumnOrName | None
    offset: ColumnOrName | None
    trials: ColumnOrName | None


def learn(
    written: Written, frame: Frame, options: DataScale, namespace: Names
) -> tuple[ModelFormula, Observations, Covariates]:
    """The formula, and the response and covariates of the rows that are kept."""
    text, location, concentration = syntax.split_formula(written.formula)
    location, groups = split_groups(location, frame)
    sides: dict[Predictor, str] = {"location": location, "concentration": concentration}
    if written.ends:
        for end, side in zip(MASSES, (written.zero, written.one), strict=True):
            sides[end] = (side or "1").strip().removeprefix("~")
    for name, side in sides.items():
        refuse_groups(side, name)
    response = Response.of(text, frame, namespace, _source(written.trials))
    labels = [groups.column] if groups else []
    taken = [*response.columns(frame), *labels]
    others = [name for name in frame if name not in taken]
    for side in (*sides.values(), *([groups.terms] if groups else [])):
        syntax.check_no_arithmetic(side, frame, namespace)
    sides = {name: syntax.written_out(side, others) for name, side in sides.items()}
    terms = {name: Terms.parse(side, frame, namespace) for name, side in sides.items()}

    of_effects = [syntax.written_out(groups.terms, others)] if groups else []
    effects = [Terms.parse(side, frame, namespace) for side in of_effects]

    shift = frame.numbers(0 if written.offset is None else written.offset, "offset")
    covariates = [name for each in (*terms.values(), *effects) for name in each.columns]
    gaps = {"the offset": shift} | gaps_in(frame, [*covariates, *labels])
    read = partial(response.learn, frame, options, written.weights, written.trials)
    response, data = _complete_rows(read, gaps, [*sides.values(), *of_effects], frame, namespace)
    if np.isinf(shift[data.kept]).any():
        raise ValueError("The offset has infinite values. Correct or remove those rows.")

    if written.ends:
        for end in _absent_ends(data.scale, written):
            del sides[end]
        data = data._replace(scale=data.scale._replace(masses=None))  # they are no longer constants
    parts: dict[Predictor, FormulaPart] = {}
    designs: dict[Part, np.ndarray] = {}
    for name, side in sides.items():
        parts[name], designs[name] = FormulaPart.learn(side, terms[name], frame, data.kept)
    term, grouping = None, None
    if groups:
        groups = groups._replace(terms=of_effects[0])
        term, grouping = GroupTerm.learn(groups, effects[0], frame, data.kept)
    formula = ModelFormula(response, parts, _source(written.offset), written.ends, term)
    return formula, data, Covariates(formula.with_offsets(designs, shift[data.kept]), grouping)


def _source(option: ColumnOrName | None) -> str | bool:
    """Its column, or whether it was given."""
    return option if isinstance(option, str) else option is not None


def _complete_rows(
    read: Callable[[dict[str, np.ndarray]], tuple[Response, Observations]],
    gaps: dict[str, np.ndarray],
    sides: Iterable[str],
    frame: Frame,
    namespace: Names,
) -> tuple[Response, Observations]:
    """A term with no value in a row is a gap too, as it would be if it were a column."""
    response, data = read(gaps)
    if data.scale.nan_policy == "raise":
        return response, data  # learning the term will refuse it
    lacking = np.any([undefined_rows(side, frame, data.kept, namespace) for side in sides], axis=0)
    if lacking.any():
        return read(gaps | {"A term": np.where(lacking, np.nan, 0)})
    return response, data


def _absent_ends(scale: DataScale, written: Written) -> list[Literal["zero", "one"]]:
    """Those that the data do not reach, and which so have probability 0."""
    absent, sides = [], (written.zero, written.one)
    for end, side, value, mass in zip(MASSES, sides, scale.bounds, scale.masses or (), strict=True):
        if mass > 0:
            continue
        if side is not None:
            raise ValueError(
                f"No response equals {value:g}, so {end}= has nothing to fit. Leave it out."
            )
        absent.append(end)
    return absent
