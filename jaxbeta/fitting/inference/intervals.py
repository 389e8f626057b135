"""Confidence intervals: Wald's and the bootstrap's, and the choice of a method."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, TypeAlias, cast, get_args

import numpy as np
from scipy import special

from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.inference.criteria import Number
from jaxbeta.fitting.inference.exact_profiles import region
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.profiles import (
    Interval,
    Profiler,
    free_shapes,
    is_profiled_at,
    residual_reference,
)
from jaxbeta.fitting.inference.resampling import check_count, is_usable, refit
from jaxbeta.fitting.inference.significance import deviate
from jaxbeta.fitting.inputs.options import check_choice
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.problem import LONGEST_WHOLE, Problem
from jaxbeta.fitting.padding import padded
from jaxbeta.messages import warn
from jaxbeta.runtime.arrays import xp
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.queue import Serial

IntervalMethod: TypeAlias = Literal["profile", "bootstrap", "wald"]
_NONE = math.nan, math.nan
_HUGE = 1e300


def check_method(method: IntervalMethod, level: float) -> None:
    check_choice("method", method, get_args(IntervalMethod))
    deviate(level)


class _OneLawProfiler(Profiler[FittedModel]):
    """Unless ``prior=None``, its drop is that of a t test, and it shares a batch's code."""

    def __init__(self, model: FittedModel, level: float) -> None:
        super().__init__(model, level)
        if model.is_corrected and self.exists:
            n = float(model.problem.weights.sum())
            self.drop = residual_reference(n, free_shapes(model.fixed)).drop(level)

    @property
    def exists(self) -> bool:
        return (
            bool(is_profiled_at(self.model.status)) if self.model.is_corrected else super().exists
        )

    def intervals(self, names: Iterable[str]) -> dict[str, Interval]:
        model, problem = self.model, self.model.problem
        if not (model.is_corrected and problem.is_profiled and problem.family.degree > 1):
            return super().intervals(names)
        with host_scope():
            shared = sharing_code(padded(problem.condensed(), LONGEST_WHOLE))
            found = region(shared, model.vector, np.asarray(self.drop), Serial())
            ends = found.intervals(problem.box, model.vector).tolist()
        places = model.parameters.places
        masses = super().intervals(name for name in names if name not in places)
        return {name: tuple(ends[place]) for name, place in places.items()} | masses


def intervals(
    model: FittedModel,
    level: float,
    method: IntervalMethod,
    draws: int,
    seed: int,
    profiler: type[Profiler] = _OneLawProfiler,
) -> dict[str, Interval]:
    check_method(method, level)
    if method == "wald":
        reach = float(model.reference.reach(level))
        return wald_intervals(model.parameters, model.params, model.stderr, model.fixed, reach)
    profiles = profiler(model, level)
    if not (profiles.exists if method == "profile" else model.has_supremum):
        warn(f"The fit did not converge ({model.status}), so it has no confidence intervals.")
        ends = dict.fromkeys(model.params, _NONE)
    elif method == "profile":
        ends = profiles.intervals(model.params)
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
