"""Confidence intervals: Wald, profile likelihood and bootstrap."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

from jaxbeta.execution.problem import MASSES, Problem
from jaxbeta.execution.solvers import solve, solve_rows
from jaxbeta.inputs.options import check_choice
from jaxbeta.law import IDENTITY, PARAMETERS
from jaxbeta.messages import warn
from jaxbeta.search.newton import NEWTON
from jaxbeta.search.protocol import Box
from jaxbeta.search.status import Status, is_converged

Intervals = dict[str, tuple[Any, Any]]
_RANGES = {"alpha": (0, math.inf), "beta": (0, math.inf)} | dict.fromkeys(
    ("gamma", "delta", *MASSES), (0, 1)
)
_BATCH_TERMS = 2**22


def intervals(
    fit: Any, problem: Problem | None, level: float, method: str | None, draws: int, seed: int
) -> Intervals:
    method = method or ("wald" if problem is None else "profile")
    check_choice("method", method, ("profile", "bootstrap", "wald"))
    if method == "wald":
        found = wald(fit.params, fit.stderr, level)
    elif problem is None:
        raise ValueError(
            f"A batch does not keep its data, which method={method!r} needs. Use fit on one data "
            "set."
        )
    elif not fit.converged:
        warn(f"The fit did not converge ({fit.status}), so it has no confidence intervals.")
        found = dict.fromkeys(fit.params, (math.nan, math.nan))
    else:
        at = problem.internal(
            np.array(
                [fit.params.get(n, v) for n, v in zip(PARAMETERS, (1, 1, *IDENTITY), strict=True)]
            )
        )
        if method == "profile":
            found = _profile(fit, problem, at, _deviate(level) ** 2 / 2)
        else:
            found = _bootstrap(fit, problem, at, special.ndtr(-_deviate(level)), draws, seed)
    return {
        name: (value, value) if name in fit.fixed else found[name]
        for name, value in fit.params.items()
    }


def _deviate(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(
            f"level must lie strictly between 0 and 1, such as 0.95, not be {level!r}."
        )
    return float(special.ndtri((1 + level) / 2))


def wald(
    params: dict[str, Any],
    stderr: dict[str, Any],
    level: float,
    bounded: tuple[str, ...] = tuple(_RANGES),
) -> Intervals:
    """Estimate ± z × standard error, cut to the parameter's range."""

    def end(name: str, sign: int) -> Any:
        value = params[name] + sign * _deviate(level) * stderr[name]
        limits = _RANGES[name] if name in bounded else (-math.inf, math.inf)
        return (
            float(np.clip(value, *limits)) if isinstance(value, float) else jnp.clip(value, *limits)
        )

    return {name: (end(name, -1), end(name, 1)) for name in params}


def _profile(fit: Any, problem: Problem, at: np.ndarray, drop: float) -> Intervals:
    """The smallest intervals that hold every value whose profile is within ``drop`` of the top."""
    likelihood = problem.likelihood

    def refit(box: Box) -> float:
        found = solve(dataclasses.replace(likelihood, box=box), NEWTON, at, problem.refits_explore)
        return float(np.nan_to_num(found.log_likelihood, nan=-np.inf, neginf=-1e100))

    threshold = refit(likelihood.box) - drop

    def margin(index: int, value: float) -> float:
        is_held = np.arange(4) == index
        held = problem.internal(
            np.full(4, math.exp(value)) if index < 2 else np.array([1, 1, value, value])
        )
        return refit(Box(*(np.where(is_held, held, side) for side in likelihood.box))) - threshold

    found: Intervals = {}
    for name, value in fit.params.items():
        if name in MASSES:
            count, n = value * fit.n, fit.n
            top = special.xlogy(count, value) + special.xlog1py(n - count, -value)
            binomial = partial(_binomial_margin, count, n, top - drop)
            found[name] = (_outermost(binomial, [value, 0]), _outermost(binomial, [value, 1]))
        elif name in ("alpha", "beta") and name not in fit.fixed:
            steps = np.r_[0, 0.1, 0.2, 0.4, 0.7, 1.1, 1.6, 2.4, 4, 7, 12]
            ends = []
            for sign, limit in ((-1, 0), (1, math.inf)):
                path = math.log(value) + sign * steps
                end = _outermost(partial(margin, PARAMETERS.index(name)), path)
                ends.append(float(limit) if end == path[-1] else math.exp(end))
            found[name] = (ends[0], ends[1])
        elif name not in fit.fixed:
            paths = (np.linspace(value, edge, 9) for edge in (0, 1))
            low, high = (
                _outermost(partial(margin, PARAMETERS.index(name)), path) for path in paths
            )
            found[name] = (low, high)
    return found


def _binomial_margin(count: float, n: float, threshold: float, p: float) -> float:
    return max(special.xlogy(count, p) + special.xlog1py(n - count, -p) - threshold, -1e100)


def _outermost(margin: Callable[[float], float], path: Any) -> float:
    """The last point along the path at which the margin is not negative, as it is at the first.

    The scan runs inwards from the far end, since a profile can have more than one peak.
    """
    margin = cache(margin)
    index = next((i for i in range(len(path) - 1, 0, -1) if margin(path[i]) >= 0), 0)
    if index == len(path) - 1 or margin(path[index]) < 0:
        return float(path[index])
    return float(optimize.brentq(margin, path[index], path[index + 1], xtol=1e-7, rtol=1e-6))


def _bootstrap(
    fit: Any, problem: Problem, at: np.ndarray, tail: float, draws: int, seed: int
) -> Intervals:
    """Percentile intervals. A resample is a new set of weights, so together they are a batch."""
    if not isinstance(draws, int | np.integer) or draws * tail < 1:
        raise ValueError(
            f"draws must be a whole number, and at least {math.ceil(1 / tail)} at this level."
        )
    likelihood, generator = problem.trimmed(), np.random.default_rng(seed)
    weights = np.r_[problem.scale.masses or (0, 0), likelihood.weights]
    if round(fit.n) <= fit.n_parameters:
        raise ValueError(
            f"The bootstrap resamples frequencies, but the weights sum to only {fit.n:g}."
        )
    # Only for long data is the batch split, to bound its memory.
    batches = math.ceil(draws * len(weights) / _BATCH_TERMS)
    size = math.ceil(draws / batches)
    values, statuses = [], []
    for _ in range(batches):
        counts = generator.multinomial(round(fit.n), weights / weights.sum(), size).astype(float)
        rows = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (size, *np.shape(leaf))),
            (likelihood, at, problem.refits_explore),
        )
        found = solve_rows(dataclasses.replace(rows[0], weights=counts[:, 2:]), NEWTON, *rows[1:])
        values.append(np.c_[problem.natural(found.parameters)[0], counts[:, :2] / round(fit.n)])
        statuses.append(found.status)

    # A spike is what the estimator returns for such data, so it belongs to its distribution.
    status = np.concatenate(statuses)[:draws]
    usable = is_converged(status) | (status == Status.SPIKE)
    if np.mean(~usable) > tail:
        warn(
            f"{np.sum(~usable)} of {draws} resamples could not be fitted and were left out. Prefer "
            "method='profile'."
        )
    estimates = np.concatenate(values)[:draws][usable] if usable.any() else np.full((1, 6), np.nan)
    ends = np.quantile(estimates, [tail, 1 - tail], axis=0).T.tolist()
    return {
        name: (low, high) for name, (low, high) in zip((*PARAMETERS, *MASSES), ends, strict=True)
    }
