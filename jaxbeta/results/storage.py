"""What a pickled result holds: plain dicts, lists and NumPy arrays, for ``restore`` to read.

docs/fitting.md lists the contents. Add keys freely, with a default for their absence; any other
change needs a new version, and a migration like ``version1``.
"""

import copyreg
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxbeta.inference.cross_validation import CrossValidation, HeldOut
from jaxbeta.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.inference.sandwich import Sampling
from jaxbeta.inference.wald import Wald
from jaxbeta.inputs.designs import FormulaPart
from jaxbeta.inputs.frames import Frame, one_thread_at_a_time
from jaxbeta.inputs.model_formula import ModelFormula
from jaxbeta.inputs.response import Response
from jaxbeta.inputs.scale import DataScale
from jaxbeta.law import FAMILIES
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.predictors import Linear, Linking
from jaxbeta.likelihoods.prior import Powers, Prior
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.messages import Text, require
from jaxbeta.results.comparison import Comparison
from jaxbeta.results.design import DesignFit
from jaxbeta.results.fit import CountsFit, Fit, Units
from jaxbeta.results.posterior import Posterior
from jaxbeta.results.regression import Regression
from jaxbeta.results.table import FitTable
from jaxbeta.search.status import Status

VERSION = 2
State = dict[str, Any]
_NUMBERS = ("params", "cov", "log_likelihood", "n", "status")
_READERS: dict[str, Callable[[State], Any]] = {}


def restore(state: State) -> Any:
    """The result with this stored state. ``pickle`` calls it; you need not."""
    if state["version"] > VERSION or state["kind"] not in _READERS:
        raise ValueError("This result was stored by a later jaxbeta. Upgrade jaxbeta to open it.")
    return _READERS[state["kind"]](state)


restore.__module__ = "jaxbeta"  # the one name that a pickle holds, wherever this file goes


def _register(cls: type, kind: str, write: Callable[[Any], State], read: Callable) -> None:
    _READERS[kind] = read
    copyreg.pickle(
        cls, lambda result: (restore, ({"version": VERSION, "kind": kind} | write(result),))
    )


def _numbers(values: State) -> State:
    """JAX arrays become NumPy's, whose pickles do not depend on JAX."""
    in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    return {"numbers": _each(values, jax.Array, np.asarray), "in_jax": in_jax}


def _read_numbers(state: State) -> State:
    def to_jax(array: np.ndarray) -> Any:
        keeps_its_digits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.numpy.asarray(array) if keeps_its_digits else array

    return _each(state["numbers"], np.ndarray, to_jax) if state["in_jax"] else state["numbers"]


def _each(value: Any, kind: type, convert: Callable) -> Any:
    if isinstance(value, dict):  # by hand, since JAX would sort the keys
        return {name: _each(entry, kind, convert) for name, entry in value.items()}
    return convert(value) if isinstance(value, kind) else value


def _data(problem: Problem) -> State:
    return {
        "observed": problem.observed.kind,
        "columns": problem.observed.columns,
        "weights": problem.weights,
        "predictors": list(map(tuple, problem.predictors or ())),
        "location": tuple(problem.location or ()),
        "prior": [
            tuple(one) if isinstance(one, Powers) else one for one in (problem.prior or ())[:2]
        ],
    }


def _read_data(state: State) -> Problem:
    data, family, params = state["data"], FAMILIES[state["family"]], state["numbers"]["params"]
    parts = [Powers(*one) if isinstance(one, tuple) else one for one in data.get("prior", ())]
    prior, fixed = Prior(*parts) if parts else None, {name: params[name] for name in state["fixed"]}
    shared = Observed.named(data["observed"])(*data["columns"]), data["weights"]
    if not data.get("predictors"):
        return Problem(family, *shared, parameter_box(family, fixed, prior), prior)
    predictors = tuple(Linear(*pair) for pair in data["predictors"])
    names = list(params)[: sum(design.shape[1] for design, _ in predictors)]
    coefficients = [fixed.pop(name, None) for name in names]
    box = parameter_box(family, fixed, prior, coefficients)
    return Problem(family, *shared, box, prior, predictors, Linking(*data["location"]))


def _model(result: Any, problem: Problem | None, numbers: tuple[str, ...]) -> State:
    return _numbers({name: getattr(result, name) for name in numbers}) | {
        "family": result.family,
        "fixed": getattr(result, "fixed", ()),
        # Earlier readers refuse a scale with a new key.
        "scale": {k: v for k, v in result._scale._asdict().items() if k != "nan_policy"},
        "nan_policy": result._scale.nan_policy,
        "data": problem and _data(problem),
    }


def _read_scale(state: State) -> DataScale:
    return DataScale(**state["scale"], nan_policy=state.get("nan_policy", "raise"))


def _fit(fit: Fit) -> State:
    units = {"units": vars(fit._units)} if isinstance(fit, CountsFit) else {}
    return _model(fit, fit._problem, (*_NUMBERS, "stderr")) | units


def _read_fit(state: State) -> Fit:
    fields: State = _read_numbers(state) | {
        "family": state["family"],
        "fixed": state["fixed"],
        "_scale": _read_scale(state),
        "_problem": state["data"] and _read_data(state),
    }
    return (
        CountsFit(**fields, _units=Units(**state["units"])) if "units" in state else Fit(**fields)
    )


@one_thread_at_a_time()
def _part(part: FormulaPart) -> State:
    def column(values: Any) -> State:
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

    def column(values: Any, levels: Any = None, ordered: bool = False) -> Any:
        values = list(values) if values.dtype == object else values  # for pandas to find the type
        return values if levels is None else pandas.Categorical.from_codes(values, levels, ordered)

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
def _labels(index: Any) -> range | list[np.ndarray]:
    if isinstance(index, require("pandas", "formula").RangeIndex):
        return range(index.start, index.stop, index.step)
    return [np.asarray(index.get_level_values(level)) for level in range(index.nlevels)]


@one_thread_at_a_time()
def _read_labels(stored: range | list[np.ndarray] | None) -> Any:
    pandas = require("pandas", "formula")
    if not isinstance(stored, list):
        return None if stored is None else pandas.Index(stored)
    return pandas.MultiIndex.from_arrays(stored) if len(stored) > 1 else pandas.Index(stored[0])


def _regression(fit: Regression) -> State:
    response = fit._recipe.response
    return _model(fit, fit._rows, _NUMBERS) | {
        "formula": fit.formula,
        "response": {"text": response.text, "trials": response.trials} | _scope(response.context),
        "parts": [part and _part(part) for part in fit._recipe.parts],
        "offset": fit._recipe.offset,
        "kept": fit._kept,
        "bread": fit._bread,
        "sampling": fit._sampling and fit._sampling._asdict(),
        "labels": None if fit._labels is None else _labels(fit._labels),
    }


def _read_regression(state: State) -> Regression:
    stored, rows = state["response"], _read_data(state)
    response = Response(stored["text"], _read_scope(stored), stored["trials"])
    parts = tuple(
        part and _read_part(part, predictor.design)
        for part, predictor in zip(state["parts"], rows.predictors, strict=True)
    )
    return Regression(
        state["formula"],
        **state["numbers"],
        fixed=state["fixed"],
        _recipe=ModelFormula(response, parts, state["offset"], rows.location.ends),
        _scale=_read_scale(state),
        _rows=rows,
        _kept=state["kept"],
        _labels=_read_labels(state.get("labels")),
        _bread=state["bread"],
        _sampling=Sampling(**state["sampling"]) if state.get("sampling") else None,
    )


def _posterior(post: Posterior) -> State:
    names = ("params", "log_evidence", "error", "n", "status", "_particles", "_log_weights")
    return _model(post, post._problem, names)


def _read_posterior(state: State) -> Posterior:
    problem, scale = state["data"] and _read_data(state), _read_scale(state)
    return Posterior(**_read_numbers(state), family=state["family"], _scale=scale, _problem=problem)


_register(Fit, "fit", _fit, _read_fit)
_register(CountsFit, "fit", _fit, _read_fit)
_register(Posterior, "posterior", _posterior, _read_posterior)
_register(Regression, "regression", _regression, _read_regression)
_register(
    Comparison,
    "comparison",
    lambda comparison: {"fits": comparison.fits, "units": comparison._units},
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
    lambda found: {"scores": {name: row._asdict() for name, row in found.items()}},
    lambda state: CrossValidation((name, HeldOut(**row)) for name, row in state["scores"].items()),
)
_register(HeldOut, "held out", lambda h: _numbers(h._asdict()), lambda s: HeldOut(**s["numbers"]))
_register(Status, "status", lambda status: {"name": status.name}, lambda s: Status[s["name"]])
_register(Text, "text", lambda text: {"text": str(text)}, lambda state: Text(state["text"]))
