"""Confidence intervals: Wald's and the bootstrap's, and the choice of a method."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal, TypeAlias, cast, get_args

import numpy as np
from scipy import special

from jaxbeta.fitting.inference.criteria import Number
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.profiles import Interval, Profiler
from jaxbeta.fitting.inference.resampling import check_count, is_usable, refit
from jaxbeta.fitting.inference.significance import deviate
from jaxbeta.fitting.inputs.options import check_choice
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.messages import warn
from jaxbeta.runtime.arrays import xp

IntervalMethod: TypeAlias = Literal["profile", "bootstrap", "wald"]
_NONE = math.nan, math.nan
_HUGE = 1e300


def check_method(method: IntervalMethod, level: float) -> None:
    check_choice("method", method, get_args(IntervalMethod))
    deviate(level)


def intervals(
    model: FittedModel,
    level: float,
    method: IntervalMethod,
    draws: int,
    seed: int,
    profiler: type[Profiler] = Profiler,
) -> dict[str, Interval]:
    check_method(method, level)
    if method == "wald":
        reach = model.reference.reach(level)
        return wald_intervals(model.parameters, model.params, model.stderr, model.fixed, reach)
    if not model.has_supremum:
        warn(f"The fit did not converge ({model.status}), so it has no confidence intervals.")
        ends = dict.fromkeys(model.params, _NONE)
    elif method == "profile":
        ends = profiler(model, level).intervals(model.params)
    else:
        ends = _bootstrap_intervals(model, level, draws, seed)
    return {
        name: (value, value) if name in model.fixed else ends[name]
        for name, value in model.params.items()
    }


def wald_intervals(
    parameters: Parameters,
    params: Mapping[str, Number],
    stderr: Mapping[str, Number],
    fixed: tuple[str, ...],
    reach: float,
) -> dict[str, tuple[Number, Number]]:
    """Estimate ± reach × standard error, cut to each range. This serves a batch and a trace too."""

    def end(name: str, reach: float) -> Number:
        if name in fixed:
            return params[name]
        clipped = xp.clip(params[name] + reach * stderr[name], *parameters.range(name))
        return cast(Number, float(clipped) if isinstance(stderr[name], float) else clipped)

    return {name: (end(name, -reach), end(name, reach)) for name in params}


def _bootstrap_intervals(
    model: FittedModel, level: float, draws: int, seed: int
) -> dict[str, Interval]:
    """Percentile intervals."""
    problem, tail, total = model.searched, special.ndtr(-deviate(level)), round(model.n)
    check_count("draws", draws, math.ceil(1 / tail - 1e-9))
    if total <= model.n_parameters:
        raise ValueError(
            f"The bootstrap resamples frequencies, but the weights sum to only {model.n:g}."
        )
    generator, masses = np.random.default_rng(seed), []

    def resamples() -> Iterator[Problem]:
        for _ in range(draws):
            drawn, at_ends = model.resampled(generator)
            masses.append(at_ends)
            yield drawn

    # A climb from the estimate would stay beside a cliff at an exact value, or at the limit.
    is_stuck = problem.observed.as_exact() is not None or model.binomial_rows.any()
    refits = refit(model, resamples(), draws, "Resampling", None if is_stuck else model.vector)
    usable = is_usable(refits)
    if np.mean(~usable) > tail:
        warn(
            f"{np.sum(~usable)} of {draws} resamples could not be fitted, enough to fill a tail, "
            "so the intervals are NaN. Use method='profile'."
        )
        return dict.fromkeys(model.names, _NONE)
    estimates = refits.parameters[:, model.parameters.order]
    if model.scale.masses:
        estimates = np.c_[estimates, masses]
    # Interpolating towards an infinite estimate would give NaN.
    quantiles = np.quantile(estimates[usable].clip(-_HUGE, _HUGE), [tail, 1 - tail], axis=0)
    is_infinite = abs(quantiles) > math.sqrt(_HUGE)
    lows, highs = np.where(is_infinite, np.copysign(np.inf, quantiles), quantiles).tolist()
    ends = dict(zip(model.names, zip(lows, highs, strict=True), strict=True))
    if model.binomial_rows.any() or not model.converged:
        # What the limit leaves open would seem to be known, as most resamples are there too.
        ends |= {name: _NONE for name, error in model.stderr.items() if math.isnan(error)}
    return ends
