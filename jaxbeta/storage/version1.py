"""Opening pickles of version 1, which name modules and classes that no longer exist.

Stand-ins take those names, and each result turns itself into a state that ``restore`` reads.
"""

from typing import Any, cast

import numpy as np

from jaxbeta.fitting.compare import Comparison
from jaxbeta.fitting.fit_many import FitTable
from jaxbeta.fitting.inference.criteria import Criteria
from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.regression.regress_design import DesignFit
from jaxbeta.storage.state import State, restore, stand_in

_NUMBERS = ("params", "stderr", "cov", "log_likelihood", "n", "status")


class _Record:
    """Takes whatever attributes were stored."""


class _Fields(tuple):
    """A named tuple, without its names."""

    def __new__(cls, *values: object) -> "_Fields":
        return super().__new__(cls, values)


class _Result(Criteria):
    """It shares a base with the results, since an object can change only to a class built alike."""

    def migrated(self, old: State) -> State:
        raise NotImplementedError

    def __setstate__(self, old: State) -> None:
        numbers = {name: old[name] for name in _NUMBERS if name in old}
        result = restore({"version": 2, "numbers": numbers, "in_jax": False} | self.migrated(old))
        self.__dict__.update(vars(result))
        self.__class__ = cast("type[_Result]", type(result))


class _Fit(_Result):
    def migrated(self, old: State) -> State:
        problem, data = old["_problem"], None
        state = {"kind": "fit", "family": old["family"], "fixed": old["fixed"]}
        if problem is not None:
            stored = vars(problem.likelihood)
            used, kind = stored["weights"] > 0, "intervals" if "rows" in stored else "exact"
            columns = stored["rows"] if "rows" in stored else (stored["x"], stored["rest"])
            if "trials" in vars(problem):
                kind = "counts"
                state["units"] = {"trials": problem.trials, "successes": problem.successes}
            columns, weights = [values[used] for values in columns], stored["weights"][used]
            data = {"observed": kind, "columns": columns, "weights": weights}
        return state | {"scale": _scale(old["_scale"]), "data": data}


class _Regression(_Result):
    def migrated(self, old: State) -> State:
        predictor, (y, rest, first, second, offset) = old["_predictor"], old["_rows"]
        family, *location = predictor.model
        bread, size = old["cov"].copy(), first.shape[1] + second.shape[1] + family.degree - 1
        bread[:size, :size] = predictor.found.cov[:size, :size]
        response = old["formula"].partition("~")[0].strip()
        return {
            "kind": "regression",
            "formula": old["formula"],
            "family": family.name,
            "fixed": (),
            "scale": _scale(predictor.scale),
            "data": {
                "observed": "exact",
                "columns": [y, rest],
                "weights": old["_weights"],
                "predictors": [(first, offset), (second, 0 * offset)],
                "location": location,
            },
            "response": {"text": response, "trials": False} | _part(predictor.parts[0])["scope"],
            "parts": list(map(_part, predictor.parts)),
            "kept": None,
            "offset": predictor.offset,
            "bread": bread if old["_is_sandwich"] else None,
        }


class _Design:
    def __new__(cls, *fields: object) -> Any:  # noqa: ANN401
        numbers = dict(zip(DesignFit._fields, fields, strict=False))
        return restore({"version": 2, "kind": "design", "numbers": numbers, "in_jax": False})


def _scale(old: tuple) -> State:
    scale = dict(zip(("bounds", "masses", "omitted", "constant"), old, strict=True))
    return scale | {"boundary": "inflate" if scale["masses"] else "raise"}


def _part(old: Any) -> State:  # noqa: ANN401
    """Version 1 kept no covariates, so a few rows stand in, which show each column's kind."""
    rows = max(map(len, old.levels.values()), default=1)

    def column(name: str) -> State:
        _, encoding = old.spec.encoder_state.get(name, (None, None))
        if encoding and "categories" in encoding:
            levels = encoding["categories"]
            return {"values": np.arange(rows) % len(levels), "levels": levels}
        examples = list(old.levels.get(name, [np.nan if encoding is None else 0.0]))
        return {"values": np.resize(np.array(examples, object), rows)}

    return {
        "text": str(old.spec.formula),
        "names": list(old.spec.column_names),
        "scope": {"modules": {}, "context": old.context},
        "rows": rows,
        "columns": {name: column(name) for name in old.columns},
        "record": old.spec,
    }


_OLD_NAMES: dict[str, dict[str, type]] = {
    "fitting.comparison": {"Comparison": Comparison},
    "fitting.counts": {"CountsFit": _Fit, "CountLikelihood": _Record, "_CountProblem": _Record},
    "fitting.intervals": {"IntervalLikelihood": _Record, "_IntervalProblem": _Record},
    "fitting.likelihood": {"Box": _Fields},
    "fitting.points": {"PointLikelihood": _Record},
    "fitting.problem": {"Problem": _Record, "Scale": _Fields},
    "fitting.reports": {"LikelihoodRatio": LikelihoodRatio},
    "fitting.result": {"Fit": _Fit},
    "fitting.status": {"Status": Status},
    "fitting.table": {"FitTable": FitTable},
    "regression.design": {"DesignFit": _Design},
    "regression.formulas": {"Part": _Record},
    "regression.likelihood": {"Model": _Fields, "Rows": _Fields},
    "regression.prediction": {"Predictor": _Record},
    "regression.result": {"Regression": _Regression},
}

for _path, _classes in _OLD_NAMES.items():
    stand_in(_path, _classes)
