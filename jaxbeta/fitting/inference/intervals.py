"""Confidence intervals: Wald's and the bootstrap's, and the choice of a method."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal, TypeAlias, cast, get_args

import numpy as np
from scipy import special

from jaxbeta.fitting.inference.criteria import Number
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.profiles import Interval, profile_intervals
from jaxbeta.fitting.inference.resampling import check_count, is_usable, refit
from jaxbeta.fitting.inference.significance import deviate
from jaxbeta.fitting.inputs.observations import MASSES
from jaxbeta.fitting.inputs.options import check_choice
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.layout import MAP, SPREAD
from jaxbeta.messages import warn
from jaxbeta.regression.groups.grouping import Grouping, runs
from jaxbeta.runtime.arrays import xp

IntervalMethod: TypeAlias = Literal["profile", "bootstrap", "wald"]
_NONE = math.nan, math.nan


def check_method(method: IntervalMethod, level: float) -> None:
    check_choice("method", method, get_args(IntervalMethod))
    deviate(level)


def intervals(
    model: FittedModel, level: float, method: IntervalMethod, draws: int, seed: int
) -> dict[str, Interval]:
    check_method(method, level)
    if method == "wald":
        reach = model.rule.reach(level)
        return wald_intervals(model.parameters, model.params, model.stderr, model.fixed, reach)
    if model.sandwich:
        raise ValueError(f"A sandwich has only Wald intervals. Ask the plain fit for {method!r}.")
    if not model.converged:
        warn(f"The fit did not converge ({model.status}), so it has no confidence intervals.")
        ends = dict.fromkeys(model.params, _NONE)
    elif method == "profile":
        ends = profile_intervals(model, level, model.params)
    else:
        ends = _bootstrap_intervals(model, level, draws, seed)
    return {
        name: (value, value) if name in model.fixed else ends[name]
        for name, value in model.params.items()
    }


def regression_intervals(model: FittedModel, level: float) -> dict[str, Interval]:
    """The default: Wald's, but the profile for γ, δ and any spread, which are far from normal."""
    ends = intervals(model, level, "wald", draws=0, seed=0)
    if model.converged and not model.sandwich:
        ends |= profile_intervals(model, level, model.parameters.names_in(*SPREAD, *MAP))
    return ends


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
    """Percentile intervals. A resample is a new set of weights, or of whole groups."""
    problem, tail, total = model.searched, special.ndtr(-deviate(level)), round(model.n)
    check_count("draws", draws, math.ceil(1 / tail - 1e-9))
    if total <= model.n_parameters:
        raise ValueError(
            f"The bootstrap resamples frequencies, but the weights sum to only {model.n:g}."
        )
    generator, masses = np.random.default_rng(seed), []
    weights = np.r_[model.scale.masses or (0, 0), problem.weights]

    def resamples() -> Iterator[Problem]:
        for _ in range(draws):
            if problem.grouping:
                drawn = _with_groups_drawn(model.problem, generator)
                zero, one, _ = drawn.observed.outcome()
                masses.append(np.average([zero, one], axis=1, weights=drawn.weights))
                yield drawn.between_ends() if model.scale.masses else drawn
                continue
            counts = generator.multinomial(total, weights / weights.sum()).astype(float)
            at_ends, between = np.split(counts, [len(MASSES)])
            masses.append(at_ends / total)
            yield problem.replace(weights=between)

    # A climb from the estimate would stay beside a cliff at an exact value, or at the limit.
    is_stuck = problem.observed.as_exact() is not None or model.binomial_rows.any()
    refits = refit(resamples(), draws, "Resampling", None if is_stuck else model.vector)
    usable = is_usable(refits)
    if np.mean(~usable) > tail:
        warn(
            f"{np.sum(~usable)} of {draws} resamples could not be fitted and were left out. Prefer "
            "method='profile'."
        )
    estimates = refits.parameters[:, model.parameters.order]
    if model.scale.masses:
        estimates = np.c_[estimates, masses]
    estimates = estimates[usable] if usable.any() else np.nan * estimates
    lows, highs = np.quantile(estimates, [tail, 1 - tail], axis=0).tolist()
    ends = dict(zip(model.names, zip(lows, highs, strict=True), strict=True))
    if model.binomial_rows.any():
        # What the limit leaves open would seem to be known, as most resamples are there too.
        ends |= {name: _NONE for name, error in model.stderr.items() if math.isnan(error)}
    return ends


def _with_groups_drawn(problem: Problem, generator: np.random.Generator) -> Problem:
    """A group that is drawn twice counts as two."""
    assert problem.grouping is not None
    codes, sizes = problem.grouping.codes, np.bincount(problem.grouping.codes)
    chosen = generator.integers(len(sizes), size=len(sizes))
    rows = np.argsort(codes, kind="stable")[runs((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])]
    numbers = np.repeat(np.arange(len(sizes)), sizes[chosen])
    return problem.take(rows).replace(grouping=Grouping(numbers, problem.grouping.design[rows]))
