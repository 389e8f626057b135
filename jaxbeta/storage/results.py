"""What a pickled result holds: plain dicts, lists and NumPy arrays, for ``restore`` to read.

docs/fitting.md lists the contents. Add keys freely, with a default for their absence; any other
change needs a new version, and a migration like ``version1``.
"""

import copyreg
import dataclasses
import importlib
from collections.abc import Callable
from itertools import islice
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.bayes.results import CountsPosterior, Posterior
from jaxbeta.fitting.compare import Comparison, units_of
from jaxbeta.fitting.fit_many import FitTable
from jaxbeta.fitting.inference.cross_validation import CrossValidation, HeldOut
from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inputs.frames import one_thread_at_a_time
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.prior import Powers, Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.results import CountsFit, Fit
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.source import Source, source_of
from jaxbeta.law import FAMILIES
from jaxbeta.messages import Text, require
from jaxbeta.regression import results
from jaxbeta.regression.formula.designs import FormulaPart
from jaxbeta.regression.formula.frames import Frame
from jaxbeta.regression.formula.groups import GroupTerm
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.formula.response import Response
from jaxbeta.regression.groups.grouping import Grouping
from jaxbeta.regression.inference.sandwich import Sampling, Sandwich
from jaxbeta.regression.inference.wald import Wald
from jaxbeta.regression.model.predictors import PREDICTORS, SPREAD, Linear, Linking, parameters_of
from jaxbeta.regression.problem import Covariates, RegressionProblem
from jaxbeta.regression.regress_design import DesignFit
from jaxbeta.regression.results import Regression, RegressionSource
from jaxbeta.runtime.arrays import Floats

if TYPE_CHECKING:
    from pandas import Index, Series

VERSION = 2
# Its values are whatever an earlier release wrote, so their types cannot be promised.
State: TypeAlias = dict[str, Any]
Stored = TypeVar("Stored")
_NUMBERS = ("params", "cov", "log_likelihood", "n", "status")
_WITH_GROUPS = "regression with groups"
_READERS: dict[str, Callable[[State], object]] = {}


def restore(state: State) -> object:
    """The result with this stored state. ``pickle`` calls it; you need not."""
    if state["version"] > VERSION or state["kind"] not in _READERS:
        raise ValueError("This result was stored by a later jaxbeta. Upgrade jaxbeta to open it.")
    return _READERS[state["kind"]](state)


restore.__module__ = "jaxbeta"  # the one name that a pickle holds, wherever this file goes


def _register(
    cls: type[Stored], kind: str, write: Callable[[Stored], State], read: Callable[[State], object]
) -> None:
    def reduced(result: Stored) -> tuple[Callable[[State], Stored], tuple[State]]:
        state = {"version": VERSION, "kind": kind} | write(result)
        return cast(Callable[[State], Stored], restore), (state,)

    _READERS[kind] = read
    copyreg.pickle(cls, reduced)


def _numbers(values: State) -> State:
    """JAX arrays become NumPy's, whose pickles do not depend on JAX."""
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    return {"numbers": _each(values, jax.Array, np.asarray), "in_jax": in_jax}


def _read_numbers(state: State) -> State:
    def to_jax(array: np.ndarray) -> Floats:
        keeps_its_digits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.numpy.asarray(array) if keeps_its_digits else array

    return _each(state["numbers"], np.ndarray, to_jax) if state["in_jax"] else state["numbers"]


def _each(values: State, kind: type[Stored], convert: Callable[[Stored], object]) -> State:
    """By hand, since JAX would sort the keys."""
    converted = dict(values)
    for name, value in values.items():
        if isinstance(value, dict):
            converted[name] = _each(value, kind, convert)
        elif isinstance(value, kind):
            converted[name] = convert(value)
    return converted


def _data(problem: Problem) -> State:
    priors = (problem.prior.gamma, problem.prior.delta) if problem.prior else ()
    data = {
        "observed": problem.observed.kind,
        "columns": problem.observed.columns,
        "weights": problem.weights,
        "prior": [tuple(one) if isinstance(one, Powers) else one for one in priors],
    }
    if not isinstance(problem, RegressionProblem):
        return data
    predictors = [problem.predictors[name] for name in PREDICTORS if name in problem.predictors]
    return data | {
        "predictors": list(map(tuple, predictors)),
        "location": tuple(problem.linking),
        "grouping": problem.grouping and tuple(problem.grouping),
    }


def _read_problem(state: State, parameters: Parameters) -> Problem:
    data, params = state["data"], state["numbers"]["params"]
    priors = [Powers(*one) if isinstance(one, tuple) else one for one in data.get("prior", ())]
    prior = Prior(priors[0], priors[1]) if priors else None
    observed = Observed.named(data["observed"])(*data["columns"])
    box = parameters.box({name: params[name] for name in state["fixed"]}, prior)
    return Problem(parameters.family, observed, data["weights"], box, prior)


def _read_regression_problem(state: State) -> tuple[RegressionProblem, Parameters]:
    data = state["data"]
    pairs = zip(PREDICTORS, data["predictors"], strict=False)
    covariates = Covariates(
        {name: Linear(*pair) for name, pair in pairs},
        Grouping(*data["grouping"]) if data.get("grouping") else None,
    )
    # The stored params open with each predictor's coefficients in turn, and then any spread.
    layout, stored = covariates.layout, iter(state["numbers"]["params"])
    listed = [group for group in (*PREDICTORS, *SPREAD) if group in layout.slices]
    names = {group: list(islice(stored, len(layout.places(group)))) for group in listed}
    parameters = parameters_of(FAMILIES[state["family"]], layout, names)
    fields = vars(_read_problem(state, parameters)) | covariates._asdict()
    return RegressionProblem(**fields, linking=Linking(*data["location"])), parameters


def _model(
    result: Fit | Posterior | Regression,
    numbers: tuple[str, ...],
    scale: DataScale,
    problem: Problem | None,
) -> State:
    return _numbers({name: getattr(result, name) for name in numbers}) | {
        "family": result.family,
        "fixed": getattr(result, "fixed", ()),
        # Earlier readers refuse a scale with a new key.
        "scale": {key: value for key, value in scale._asdict().items() if key != "nan_policy"},
        "nan_policy": scale.nan_policy,
        "data": problem and _data(problem),
    }


def _read_scale(state: State) -> DataScale:
    return DataScale(**state["scale"], nan_policy=state.get("nan_policy", "raise"))


def _of_one_law(result: Fit | Posterior, numbers: tuple[str, ...]) -> State:
    scale, problem, units = source_of(result)
    return _model(result, numbers, scale, problem) | ({"units": vars(units)} if units else {})


def _read_source(state: State) -> Source:
    problem = (
        _read_problem(state, Parameters.of_one_law(FAMILIES[state["family"]]))
        if state["data"]
        else None
    )
    return Source(
        _read_scale(state), problem, Units(**state["units"]) if "units" in state else None
    )


def _fit(fit: Fit) -> State:
    return _of_one_law(fit, (*_NUMBERS, "stderr", "newton_took_over"))


def _read_fit(state: State) -> Fit:
    source = _read_source(state)
    cls = CountsFit if source.units else Fit
    numbers = _read_numbers(state)
    numbers.setdefault("newton_took_over", numbers["status"] < 0)  # False for each row
    return cls(**numbers, family=state["family"], fixed=state["fixed"], _source=source)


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
    source, sandwich = results.source_of(fit), results.model_of(fit).sandwich
    response, parts = source.formula.response, source.formula.parts
    names = [name for name in PREDICTORS if name in source.problem.predictors]
    # The order of the stored params says which predictor each belongs to.
    fit = dataclasses.replace(fit, params={name: fit.params[name] for name in source.names})
    return (
        _model(fit, (*_NUMBERS, "newton_took_over"), source.scale, source.problem)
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
        scale=_read_scale(state),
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


def _posterior(posterior: Posterior) -> State:
    names = ("params", "log_evidence", "error", "n", "status", "_particles", "_log_weights")
    return _of_one_law(posterior, names)


def _read_posterior(state: State) -> Posterior:
    source = _read_source(state)
    cls = CountsPosterior if source.units else Posterior
    return cls(**_read_numbers(state), family=state["family"], _source=source)


_register(Fit, "fit", _fit, _read_fit)
_register(CountsFit, "fit", _fit, _read_fit)
_register(Posterior, "posterior", _posterior, _read_posterior)
_register(CountsPosterior, "posterior", _posterior, _read_posterior)
_register(Regression, "regression", _regression, _read_regression)
_READERS[_WITH_GROUPS] = _read_regression
_register(
    Comparison,
    "comparison",
    lambda comparison: {"fits": comparison.fits, "units": units_of(comparison)},
    lambda state: Comparison(state["fits"], state.get("units")),
)
_register(
    FitTable,
    "table",
    lambda table: {"fits": dict(table), "errors": table.errors},
    lambda state: FitTable(state["fits"], state["errors"]),
)
_register(
    DesignFit, "design", lambda d: _numbers(d._asdict()), lambda s: DesignFit(**_read_numbers(s))
)
_register(
    LikelihoodRatio,
    "test",
    lambda t: _numbers(t._asdict()),
    lambda s: LikelihoodRatio(**s["numbers"]),
)
_register(Wald, "wald test", lambda t: _numbers(t._asdict()), lambda s: Wald(**s["numbers"]))
_register(
    CrossValidation,
    "cross-validation",
    lambda scores: {"scores": {name: row._asdict() for name, row in scores.items()}},
    lambda state: CrossValidation((name, HeldOut(**row)) for name, row in state["scores"].items()),
)
_register(HeldOut, "held out", lambda h: _numbers(h._asdict()), lambda s: HeldOut(**s["numbers"]))
_register(Status, "status", lambda status: {"name": status.name}, lambda s: Status[s["name"]])
_register(Text, "text", lambda text: {"text": str(text)}, lambda state: Text(state["text"]))
