"""The stored form of a regression."""

import contextlib
import dataclasses
import importlib
from collections.abc import Mapping
from itertools import islice
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.law import FAMILIES
from jaxbeta.messages import require
from jaxbeta.regression.centring import Centred
from jaxbeta.regression.formula.designs import FormulaPart
from jaxbeta.regression.formula.frames import Frame, is_withheld
from jaxbeta.regression.formula.groups import GroupTerm
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.formula.response import Response
from jaxbeta.regression.groups.grouping import Grouping
from jaxbeta.regression.model.predictors import PREDICTORS, SD_COR, Linear, Linking, parameters_of
from jaxbeta.regression.problem import Covariates, RegressionProblem
from jaxbeta.regression.results import Regression, RegressionSource, model_of, source_of
from jaxbeta.regression.sandwich.sampling import Sampling, Sandwich
from jaxbeta.storage.results import (
    NUMBERS,
    read_is_corrected,
    read_problem,
    read_scale,
    stored_model,
)
from jaxbeta.storage.state import READERS, State, register
from jaxbeta.storage.withholding import stand_ins, withheld

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series
_WITH_GROUPS = "regression with groups"


def _covariates(problem: RegressionProblem) -> State:
    predictors = [problem.predictors[name] for name in PREDICTORS if name in problem.predictors]
    return {
        "predictors": list(map(tuple, predictors)),
        "location": tuple(problem.linking),  # the format's name for it
        "grouping": problem.grouping and tuple(problem.grouping),
    }


def _read_regression_problem(state: State) -> tuple[RegressionProblem, Parameters]:
    data = state["data"]
    pairs = zip(PREDICTORS, data["predictors"], strict=False)
    covariates = Covariates(
        {name: Linear(*pair) for name, pair in pairs},
        Grouping(*data["grouping"]) if data.get("grouping") else None,
    )
    # The stored params open with each predictor's coefficients in turn, and then any sd and cor.
    layout, stored = covariates.layout, iter(state["numbers"]["params"])
    listed = [block for block in (*PREDICTORS, *SD_COR) if block in layout.slices]
    names = {block: list(islice(stored, len(layout.places(block)))) for block in listed}
    parameters = parameters_of(FAMILIES[state["family"]], layout, names)
    fields = vars(read_problem(state, parameters)) | covariates._asdict()
    return RegressionProblem(**fields, linking=Linking(*data["location"])), parameters


@one_thread_at_a_time()
def _part(part: FormulaPart, hidden: Mapping[str, "Series"]) -> State:
    columns = {name: hidden.get(name, part.fitted[name]) for name in part.fitted.columns}
    context = part.context
    if part.record is None:
        with contextlib.suppress(ValueError):  # an outdated part is stored as it was opened
            context = part.encoding.terms.context  # of an earlier pickle's, only what is used
    return {
        "text": part.text,
        "names": part.names,
        "scope": _scope(context),
        "rows": len(part.fitted),
        "columns": {name: _column(values) for name, values in columns.items()},
        "record": part.record,
        "unlearnt": part.unlearnt if hidden.keys() & columns else part.stored_unlearnt,
    }


def _column(values: "Series") -> State:
    if is_withheld(values):
        pieces = {text: _column(given) for text, given in values[0].pieces.items()}
        return {"numbers": np.array([each.number for each in values]), "pieces": pieces}
    if values.dtype != "category":
        return {"values": np.asarray(values)}
    levels = {"levels": np.asarray(values.cat.categories), "ordered": values.cat.ordered}
    return {"values": values.cat.codes.to_numpy()} | levels


@one_thread_at_a_time()
def _read_part(state: State, design: np.ndarray) -> FormulaPart:
    fitted, context = _read_table(state["columns"], state["rows"]), _read_scope(state["scope"])
    stored = state["names"], state["record"], design, state.get("unlearnt")
    return FormulaPart(state["text"], context, fitted, *stored)


def _read_table(stored: State, rows: int) -> "DataFrame":
    pandas = require("pandas", "formula")

    def column(state: State) -> object:
        if "pieces" in state:
            numbers = state["numbers"]
            return withheld(numbers, _read_table(state["pieces"], numbers.max() + 1))
        values = state["values"]
        if state.get("levels") is not None:
            return pandas.Categorical.from_codes(
                values, state["levels"], state.get("ordered", False)
            )
        return list(values) if values.dtype == object else values  # for pandas to find the type

    columns = {name: column(state) for name, state in stored.items()}
    return Frame(pandas.DataFrame(columns, index=range(rows))).table(list(columns))


def _scope(context: State) -> State:
    """A module cannot be pickled, so its name stands for it."""
    modules = {name: v.__name__ for name, v in context.items() if isinstance(v, ModuleType)}
    return {"modules": modules, "context": {n: v for n, v in context.items() if n not in modules}}


def _read_scope(state: State) -> State:
    return state["context"] | {
        n: importlib.import_module(path) for n, path in state["modules"].items()
    }


@one_thread_at_a_time()
def _labels(index: "Index") -> range | list[np.ndarray]:
    if isinstance(index, require("pandas", "formula").RangeIndex):
        return range(index.start, index.stop, index.step)
    return [np.asarray(index.get_level_values(level)) for level in range(index.nlevels)]


@one_thread_at_a_time()
def _read_labels(stored: range | list[np.ndarray] | None) -> "Index | None":
    pandas = require("pandas", "formula")
    if not isinstance(stored, list):
        return None if stored is None else pandas.Index(stored)
    return pandas.MultiIndex.from_arrays(stored) if len(stored) > 1 else pandas.Index(stored[0])


@one_thread_at_a_time()
def _regression(fit: Regression) -> State:
    source, sandwich = source_of(fit), model_of(fit).sandwich
    centred = model_of(fit).as_centred
    response, parts = source.formula.response, source.formula.parts
    names = [name for name in PREDICTORS if name in source.problem.predictors]
    # The order of the stored params says which predictor each belongs to.
    fit = dataclasses.replace(fit, params={name: fit.params[name] for name in source.names})
    state = stored_model(fit, (*NUMBERS, "newton_took_over"), source)
    state["data"] |= _covariates(source.problem)
    hidden = stand_ins(source.formula, np.asarray(source.problem.weights))
    labels = source.labels
    if labels is not None and source.kept is not None and len(labels) == len(source.kept):
        labels = labels[source.kept]
    learnt = {"memory": response.memory, "is_by_row": response.is_by_row}
    return (
        state
        | {
            "formula": fit.formula,
            "response": {"text": response.text, "trials": response.trials}
            | learnt
            | _scope(response.context),
            "parts": [_part(parts[name], hidden) if name in parts else None for name in names],
            "offset": source.formula.offset,
            "kept": source.kept,
            "centred": centred and centred._asdict(),
            "bread": sandwich and sandwich.bread,
            "sampling": sandwich and sandwich.sampling and sandwich.sampling._asdict(),
            "fitted_labels": None if labels is None else _labels(labels),
        }
        | (_groups(source.formula.groups, hidden) if source.formula.groups else {})
    )


def _groups(term: GroupTerm, hidden: Mapping[str, "Series"]) -> State:
    """A kind of its own, since an earlier reader would take it for a fit without groups."""
    stored = {
        "column": term.column,
        "labels": _labels(term.labels),
        "part": _part(term.part, hidden),
    }
    return {"kind": _WITH_GROUPS, "groups": stored}


def _read_groups(state: State, problem: RegressionProblem) -> GroupTerm | None:
    if problem.grouping is None:
        return None
    stored, labels = state["groups"], _read_labels(state["groups"]["labels"])
    assert labels is not None
    return GroupTerm(stored["column"], labels, _read_part(stored["part"], problem.grouping.design))


def _read_regression(state: State) -> Regression:
    stored, (problem, parameters) = state["response"], _read_regression_problem(state)
    response = Response(
        stored["text"],
        _read_scope(stored),
        stored["trials"],
        stored.get("memory", {}),
        stored.get("is_by_row"),
    )
    parts = {
        name: _read_part(part, np.asarray(problem.predictors[name].design))
        for name, part in zip(PREDICTORS, state["parts"], strict=False)
        if part
    }
    source = RegressionSource(
        formula=ModelFormula(
            response, parts, state["offset"], problem.linking.ends, _read_groups(state, problem)
        ),
        parameters=parameters,
        scale=read_scale(state),
        problem=problem,
        kept=state["kept"],
        labels=_read_labels(state.get("fitted_labels", state.get("labels"))),
        is_corrected=read_is_corrected(state),
    )
    sampling = Sampling(**state["sampling"]) if state.get("sampling") else None
    sandwich = None if state["bread"] is None else Sandwich(state["bread"], sampling)
    return Regression(
        state["formula"],
        **{"newton_took_over": False} | state["numbers"],
        fixed=state["fixed"],
        _source=source,
        _sandwich=sandwich,
        _centred=Centred(**state["centred"]) if state.get("centred") else None,
    )


register(Regression, "regression", _regression, _read_regression)
READERS[_WITH_GROUPS] = _read_regression
