"""The stored form of a regression."""

import dataclasses
import importlib
from itertools import islice
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.law import FAMILIES
from jaxbeta.messages import require
from jaxbeta.regression.formula.designs import FormulaPart
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.groups import GroupTerm
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.formula.response import Response
from jaxbeta.regression.groups.grouping import Grouping
from jaxbeta.regression.inference.sandwich import Sampling, Sandwich
from jaxbeta.regression.model.predictors import PREDICTORS, SD_COR, Linear, Linking, parameters_of
from jaxbeta.regression.problem import Covariates, RegressionProblem
from jaxbeta.regression.results import Regression, RegressionSource, model_of, source_of
from jaxbeta.storage.results import NUMBERS, read_problem, read_scale, stored_model
from jaxbeta.storage.state import READERS, State, register

if TYPE_CHECKING:
    from pandas import Index, Series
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
def _part(part: FormulaPart) -> State:
    def column(values: "Series") -> State:
        if values.dtype != "category":
            return {"values": np.asarray(values)}
        levels = {"levels": np.asarray(values.cat.categories), "ordered": values.cat.ordered}
        return {"values": values.cat.codes.to_numpy()} | levels

    return {
        "text": part.text,
        "names": part.names,
        "scope": _scope(part.context),
        "rows": len(part.fitted),
        "columns": {name: column(values) for name, values in part.fitted.items()},
        "record": part.record,
    }


@one_thread_at_a_time()
def _read_part(state: State, design: np.ndarray) -> FormulaPart:
    pandas = require("pandas", "formula")

    def column(
        values: np.ndarray, levels: ArrayLike | None = None, ordered: bool = False
    ) -> object:
        if levels is not None:
            return pandas.Categorical.from_codes(values, levels, ordered)
        return list(values) if values.dtype == object else values  # for pandas to find the type

    columns = {name: column(**stored) for name, stored in state["columns"].items()}
    fitted = Frame(pandas.DataFrame(columns, index=range(state["rows"]))).table(list(columns))
    context = _read_scope(state["scope"])
    return FormulaPart(state["text"], context, fitted, state["names"], state["record"], design)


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


def _regression(fit: Regression) -> State:
    source, sandwich = source_of(fit), model_of(fit).sandwich
    response, parts = source.formula.response, source.formula.parts
    names = [name for name in PREDICTORS if name in source.problem.predictors]
    # The order of the stored params says which predictor each belongs to.
    fit = dataclasses.replace(fit, params={name: fit.params[name] for name in source.names})
    state = stored_model(fit, (*NUMBERS, "newton_took_over"), source.scale, source.problem)
    state["data"] |= _covariates(source.problem)
    return (
        state
        | {
            "formula": fit.formula,
            "response": {"text": response.text, "trials": response.trials}
            | _scope(response.context),
            "parts": [_part(parts[name]) if name in parts else None for name in names],
            "offset": source.formula.offset,
            "kept": source.kept,
            "bread": sandwich and sandwich.bread,
            "sampling": sandwich and sandwich.sampling and sandwich.sampling._asdict(),
            "labels": None if source.labels is None else _labels(source.labels),
        }
        | (_groups(source.formula.groups) if source.formula.groups else {})
    )


def _groups(term: GroupTerm) -> State:
    """A kind of its own, since an earlier reader would take it for a fit without groups."""
    stored = {"column": term.column, "labels": _labels(term.labels), "part": _part(term.part)}
    return {"kind": _WITH_GROUPS, "groups": stored}


def _read_groups(state: State, problem: RegressionProblem) -> GroupTerm | None:
    if problem.grouping is None:
        return None
    stored, labels = state["groups"], _read_labels(state["groups"]["labels"])
    assert labels is not None
    return GroupTerm(stored["column"], labels, _read_part(stored["part"], problem.grouping.design))


def _read_regression(state: State) -> Regression:
    stored, (problem, parameters) = state["response"], _read_regression_problem(state)
    response = Response(stored["text"], _read_scope(stored), stored["trials"])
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
        labels=_read_labels(state.get("labels")),
    )
    sampling = Sampling(**state["sampling"]) if state.get("sampling") else None
    sandwich = None if state["bread"] is None else Sandwich(state["bread"], sampling)
    return Regression(
        state["formula"],
        **{"newton_took_over": False} | state["numbers"],
        fixed=state["fixed"],
        _source=source,
        _sandwich=sandwich,
    )


register(Regression, "regression", _regression, _read_regression)
READERS[_WITH_GROUPS] = _read_regression
