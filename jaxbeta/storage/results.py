"""The stored form of every result but a regression."""

from importlib.util import find_spec

import jax
import numpy as np

from jaxbeta.bayes.fit_counts import CountsFit
from jaxbeta.bayes.prior import Priors
from jaxbeta.bayes.results import (
    BatchCountsPosterior,
    CountsPosterior,
    Posterior,
    priors_of,
)
from jaxbeta.fitting.compare import Comparison, units_of
from jaxbeta.fitting.fit_many import FitTable
from jaxbeta.fitting.inference.cross_validation import CrossValidation, HeldOut
from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.rows import Tally
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.prior import Powers, Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.results import BatchCountsFit, Fit, kept_by
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.search.layout import Box
from jaxbeta.fitting.source import Source, counts_of, source_of, steps_of, tally_of
from jaxbeta.law import FAMILIES
from jaxbeta.messages import Text, require
from jaxbeta.regression.inference.wald import Wald
from jaxbeta.regression.regress_design import DesignFit
from jaxbeta.regression.results import Regression, RegressionSource
from jaxbeta.storage.priors import earlier_priors
from jaxbeta.storage.state import State, read_numbers, register, stored_numbers

NUMBERS = ("params", "cov", "log_likelihood", "n", "status")


def _data(problem: Problem) -> State:
    priors = (problem.prior.gamma, problem.prior.delta) if problem.prior else ()
    return {
        "observed": problem.observed.kind,
        "columns": problem.observed.columns,
        "weights": problem.weights,
        "prior": [tuple(one) if isinstance(one, Powers) else jax.device_get(one) for one in priors],
    }


def _read_prior(data: State) -> Prior | None:
    priors = [Powers(*one) if isinstance(one, tuple) else one for one in data.get("prior", ())]
    return Prior(priors[0], priors[1]) if priors else None


def read_problem(state: State, parameters: Parameters) -> Problem:
    data, params = state["data"], state["numbers"]["params"]
    prior = _read_prior(data)
    observed = Observed.named(data["observed"])(*data["columns"])
    box = parameters.box({name: params[name] for name in state["fixed"]}, prior)
    return Problem(parameters.family, observed, data["weights"], box, prior)


def stored_model(
    result: Fit | Posterior | Regression,
    numbers: tuple[str, ...],
    source: Source | RegressionSource,
) -> State:
    scale, problem = source.scale, source.problem
    return stored_numbers({name: getattr(result, name) for name in numbers}) | {
        "family": result.family,
        "fixed": getattr(result, "fixed", ()),
        # The format has nan_policy beside the scale.
        "scale": {key: value for key, value in scale._asdict().items() if key != "nan_policy"},
        "nan_policy": scale.nan_policy,
        "data": problem and _data(problem),
        "corrected": source.is_corrected,
    }


def read_scale(state: State) -> DataScale:
    return DataScale(**state["scale"], nan_policy=state.get("nan_policy", "raise"))


def read_is_corrected(state: State) -> bool:
    """An earlier result keeps the intervals and tests that it had."""
    return bool(state.get("corrected"))


def _of_one_law(result: Fit | Posterior, numbers: tuple[str, ...]) -> State:
    source, tally, counts = source_of(result), tally_of(result), counts_of(result)
    labels = source.labels if tally and np.ndim(tally.n) else None
    optional = {
        "units": source.units and vars(source.units),
        "tally": tally and stored_numbers(renumbered(tally)._asdict()),
        "counts": counts and stored_numbers(vars(counts)),
        "labels": labels and tally and stored_labels(labels, tally),
    }
    numbers += ("_steps",) * (steps_of(result) is not None)
    return stored_model(result, numbers, source) | {k: v for k, v in optional.items() if v}


def renumbered(tally: Tally) -> Tally:
    """With its places among the ``stored_labels``. A place of 0, which has none, stays so."""
    places = np.unique(np.r_[0, np.ravel(tally.place)], return_inverse=True)[1][1:]
    return tally._replace(place=places.reshape(np.shape(tally.n)).astype(np.uint32))  # type: ignore[arg-type]


def stored_labels(labels: Labels, tally: Tally) -> State:
    """Only those of these rows. They are lists, since pandas may not open its older pickles."""
    index = labels.at(np.setdiff1d(tally.place, [0]))
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    plain = [level.to_numpy() if level.dtype.kind in "mM" else level.tolist() for level in levels]
    return {"levels": plain, "names": list(index.names)}


def read_labels(state: State) -> Labels | None:
    """Without pandas there is no frame to label."""
    if "labels" not in state or not find_spec("pandas"):
        return None
    pandas = require("pandas", "formula")
    levels, names = state["labels"]["levels"], state["labels"]["names"]
    if len(levels) > 1:
        return Labels(pandas.MultiIndex.from_arrays(levels, names=names))
    return Labels(pandas.Index(levels[0], name=names[0], tupleize_cols=False))


def _read_rows(state: State) -> State:
    """The fields of a batch that have come from its ``Rows``."""
    return {
        "_tally": Tally(**read_numbers(state["tally"])) if "tally" in state else None,
        "_units": Counts(**read_numbers(state["counts"])) if "counts" in state else None,
    }


def _read_source(state: State) -> Source:
    problem = (
        read_problem(state, Parameters.of_one_law(FAMILIES[state["family"]]))
        if state["data"]
        else None
    )
    units = Units(**state["units"]) if "units" in state else None
    return Source(
        read_scale(state), problem, units, read_is_corrected(state), labels=read_labels(state)
    )


def _fit(fit: Fit) -> State:
    source, kept = source_of(fit), kept_by(fit)
    return _of_one_law(fit, (*NUMBERS, "stderr", "newton_took_over")) | {
        "auto": source.is_auto,
        "knows_prior": source.knows_prior,
        "kept": kept and _kept(jax.device_get(kept)),
    }


def _kept(kept: Kept) -> State:
    digits = kept.digits and kept.digits.columns
    return _data(kept.problem) | {"bounds": tuple(kept.problem.box), "digits": digits}


def _read_kept(data: State, family: str) -> Kept:
    kind, weights, prior = Observed.named(data["observed"]), data["weights"], _read_prior(data)
    prior = prior and prior._replace(power=np.ones_like(weights[..., 0]))
    problem = Problem(
        FAMILIES[family], kind(*data["columns"]), weights, Box(*data["bounds"]), prior
    )
    return Kept(problem, data["digits"] and kind(*data["digits"]))


def _read_fit(state: State) -> Fit:
    knows_prior = state.get("knows_prior", bool(state["data"]))
    source = _read_source(state)._replace(is_auto=state.get("auto", False), knows_prior=knows_prior)
    cls = CountsFit if source.units else BatchCountsFit if "counts" in state else Fit
    numbers, family = _with_newton_flag(read_numbers(state)) | _read_rows(state), state["family"]
    kept = _read_kept(state["kept"], family) if state.get("kept") else None
    return cls(**numbers, family=family, fixed=state["fixed"], _source=source, _kept=kept)


def _read_design(state: State) -> DesignFit:
    numbers = _with_newton_flag(read_numbers(state))
    return DesignFit(**{"prior_code": 0 * numbers["status"]} | numbers)


def _with_newton_flag(numbers: State) -> State:
    """Earlier results have no ``newton_took_over``, which is then False in every row."""
    return {"newton_took_over": numbers["status"] < 0} | numbers


def _posterior(posterior: Posterior) -> State:
    names = ("params", "log_evidence", "error", "n", "status", "_particles", "_log_weights")
    state = _of_one_law(posterior, names)
    priors = vars(jax.device_get(priors_of(posterior))).items()
    return state | {"priors": {name: value for name, value in priors if value is not None}}


def _read_posterior(state: State) -> Posterior:
    source = _read_source(state)
    cls = CountsPosterior if source.units else Posterior
    cls = BatchCountsPosterior if "counts" in state else cls
    priors = Priors(**state["priors"]) if "priors" in state else earlier_priors(state, source)
    numbers = read_numbers(state) | _read_rows(state)
    return cls(**numbers, _priors=priors, family=state["family"], _source=source)


register(Fit, "fit", _fit, _read_fit)
register(BatchCountsFit, "fit", _fit, _read_fit)
register(CountsFit, "fit", _fit, _read_fit)
register(Posterior, "posterior", _posterior, _read_posterior)
register(CountsPosterior, "posterior", _posterior, _read_posterior)
register(BatchCountsPosterior, "posterior", _posterior, _read_posterior)
register(
    Comparison,
    "comparison",
    lambda comparison: {"fits": comparison.fits, "units": units_of(comparison)},
    lambda state: Comparison(state["fits"], state.get("units")),
)
register(
    FitTable,
    "table",
    lambda table: {"fits": dict(table), "errors": table.errors},
    lambda state: FitTable(state["fits"], state["errors"]),
)
register(DesignFit, "design", lambda d: stored_numbers(d._asdict()), _read_design)
register(
    LikelihoodRatio,
    "test",
    lambda t: stored_numbers(t._asdict()),
    lambda s: LikelihoodRatio(**s["numbers"]),
)
register(Wald, "wald test", lambda t: stored_numbers(t._asdict()), lambda s: Wald(**s["numbers"]))
register(
    CrossValidation,
    "cross-validation",
    lambda scores: {"scores": {name: row._asdict() for name, row in scores.items()}},
    lambda state: CrossValidation((name, HeldOut(**row)) for name, row in state["scores"].items()),
)
register(
    HeldOut, "held out", lambda h: stored_numbers(h._asdict()), lambda s: HeldOut(**s["numbers"])
)
register(Status, "status", lambda status: {"name": status.name}, lambda s: Status[s["name"]])
register(Text, "text", lambda text: {"text": str(text)}, lambda state: Text(state["text"]))
