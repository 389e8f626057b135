"""Confidence intervals: Wald, profile likelihood and bootstrap."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize, special

from jaxbeta.execution.eager import solve
from jaxbeta.execution.progress import working
from jaxbeta.execution.refits import refit
from jaxbeta.inference.resampling import check_count, is_usable
from jaxbeta.inference.significance import deviate
from jaxbeta.inputs.options import check_choice
from jaxbeta.inputs.scale import MASSES
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.messages import warn
from jaxbeta.numerics.arrays import xp
from jaxbeta.numerics.host import host_scope
from jaxbeta.search.layout import MAP, is_entry

IntervalsByName = dict[str, tuple[Any, Any]]
POSITIVE, UNIT, REAL = (0, math.inf), (0, 1), (-math.inf, math.inf)
_LOG_STEPS = np.r_[0, 0.1, 0.2, 0.4, 0.7, 1.1, 1.6, 2.4, 4, 7, 12]
_FROM_THE_LIMIT = np.arange(0, 42, 3)
_LOST = -1e100  # in place of an objective that cannot be computed


def intervals(fit: Any, level: float, method: str, draws: int, seed: int) -> IntervalsByName:
    """For a ``Fit`` or a ``Regression``."""
    check_choice("method", method, ("profile", "bootstrap", "wald"))
    z = deviate(level)
    if method == "wald":
        found = _wald(fit, fit._rule.reach(level))
    elif fit._problem is None:
        raise ValueError(
            f"A batch or its row does not keep its data, which method={method!r} needs. "
            "Use fit on one data set."
        )
    elif not fit.converged:
        warn(f"The fit did not converge ({fit.status}), so it has no confidence intervals.")
        found = dict.fromkeys(fit.params, (math.nan, math.nan))
    else:
        found = (
            profile(fit, level, fit.params)
            if method == "profile"
            else _bootstrap(fit, z, draws, seed)
        )
    return {
        name: (value, value) if name in fit.fixed else found[name]
        for name, value in fit.params.items()
    }


def _wald(fit: Any, z: float) -> IntervalsByName:
    """Estimate ± z × standard error, cut to the parameter's range."""

    def ends(name: str, error: Any) -> tuple[Any, Any]:
        low, high = (xp.clip(fit.params[name] + s * error, *fit._range(name)) for s in (-z, z))
        return (float(low), float(high)) if isinstance(error, float) else (low, high)

    return {name: ends(name, error) for name, error in fit.stderr.items()}


def _start(fit: Any, name: str) -> np.ndarray | None:
    """Refits repeat the whole search where that is cheap, and otherwise climb from the estimate.

    No climb would leave the binomial limit, where the likelihood is flat.
    """
    is_flat = fit._binomial_rows.any() and name not in fit._names[MAP]
    return None if fit._problem.is_profiled or is_flat else fit._vector


def profile(fit: Any, level: float, wanted: Iterable[str]) -> IntervalsByName:
    """The smallest intervals that hold every value whose profile passes a likelihood-ratio test."""
    problem, names = fit._problem, fit._names
    wanted, drop = [name for name in wanted if name not in fit.fixed], fit._rule.drop(level)
    if not wanted:
        return {}

    def height(problem: Problem, name: str) -> float:
        objective = solve(problem, start=_start(fit, name)).objective
        return float(np.nan_to_num(objective, nan=_LOST, neginf=_LOST))

    threshold = height(problem, wanted[0]) - drop

    def margin(name: str, value: float) -> float:
        is_held = is_entry(names.index(name), len(names))
        found = height(problem.replace(box=problem.box.holding(is_held, value)), name) - threshold
        if problem.prior is not None and is_held[MAP].any():
            # A refit leaves out this one's prior, so it is added back. In a regression it is added
            # as at the estimate, so that it cannot pull the interval off a truth far from its peak.
            at = value if problem.predictors is None else fit.params[name]
            with host_scope():
                found += problem.prior.derivatives(np.full(2, at), ~is_held[MAP])[0].sum()
        return max(found, _LOST)

    def end(name: str, side: int) -> float:
        value, limits = fit.params[name], fit._range(name)
        if name not in names:
            return _mass_end(value, fit.n, drop, side)
        if limits == UNIT:
            edge = problem.box[side][names.index(name)]
            return _outermost(partial(margin, name), np.linspace(value, edge, 9))
        if limits == REAL:
            return _walk_out(partial(margin, name), value, (2 * side - 1) * fit._stride(name))
        if fit._binomial_rows.all() and side:
            return math.inf
        steps = _FROM_THE_LIMIT if fit._binomial_rows.all() else _LOG_STEPS
        path = math.log(value) + (2 * side - 1) * steps
        found = _outermost(lambda log_value: margin(name, math.exp(log_value)), path)
        return float(limits[side]) if found == path[-1] else math.exp(found)

    found: IntervalsByName = {}
    with working("Profiling", len(wanted)) as progress:
        for name in wanted:
            found[name] = end(name, 0), end(name, 1)
            progress.update()
    return found


def _walk_out(margin: Callable[[float], float], value: float, stride: float) -> float:
    """Where the margin first falls to 0, by ever longer steps.

    It is infinite if that has not happened by the time that the likelihood cannot be computed.
    """
    margins: dict[float, float] = {}

    def recorded(at: float) -> float:
        return margins[at] if at in margins else margins.setdefault(at, margin(at))

    inner = value
    for outer in value + stride * 1.5 ** np.arange(2, 20):
        if recorded(outer) < 0:
            end = float(optimize.brentq(recorded, inner, outer, xtol=1e-6 * abs(stride)))
            beyond = min((at for at in margins if margins[at] <= 0), key=lambda at: abs(at - end))
            return end if margins[beyond] > _LOST else math.copysign(math.inf, stride)
        inner = outer
    return math.copysign(math.inf, stride)


def _mass_end(share: float, n: float, drop: float, edge: int) -> float:
    def height(p: float) -> float:
        return max(special.xlogy(n * share, p) + special.xlog1py(n * (1 - share), -p), -1e100)

    return _outermost(lambda p: height(p) - height(share) + drop, [share, edge])


def _outermost(margin: Callable[[float], float], path: Any) -> float:
    """The last point along the path at which the margin is not negative, as it is at the first.

    The scan runs inwards from the far end, since a profile can have more than one peak.
    """
    margin = cache(margin)
    index = next((i for i in range(len(path) - 1, 0, -1) if margin(path[i]) >= 0), 0)
    if index == len(path) - 1 or margin(path[index]) < 0:
        return float(path[index])
    return float(optimize.brentq(margin, path[index], path[index + 1], xtol=1e-7, rtol=1e-6))


def _bootstrap(fit: Any, z: float, draws: int, seed: int) -> IntervalsByName:
    """Percentile intervals. A resample is a new set of weights."""
    tail, total = special.ndtr(-z), round(fit.n)
    check_count("draws", draws, math.ceil(1 / tail - 1e-9))
    if total <= fit.n_parameters:
        raise ValueError(
            f"The bootstrap resamples frequencies, but the weights sum to only {fit.n:g}."
        )
    generator, masses = np.random.default_rng(seed), []
    weights = np.r_[fit._scale.masses or (0, 0), fit._problem.weights]

    def resamples() -> Iterator[Problem]:
        for _ in range(draws):
            counts = generator.multinomial(total, weights / weights.sum()).astype(float)
            masses.append(counts[: len(MASSES)] / total)
            yield fit._problem.replace(weights=counts[len(MASSES) :])

    # A climb from the estimate would stay beside a cliff at an exact value, or at the limit.
    is_stuck = fit._problem.observed.as_exact() is not None or fit._binomial_rows.any()
    start = None if is_stuck else fit._vector
    found = refit(resamples(), draws, "Resampling", start)
    usable = is_usable(found)
    if np.mean(~usable) > tail:
        warn(
            f"{np.sum(~usable)} of {draws} resamples could not be fitted and were left out. Prefer "
            "method='profile'."
        )
    estimates = np.c_[masses, found.parameters]
    estimates = estimates[usable] if usable.any() else np.nan * estimates
    ends = np.quantile(estimates, [tail, 1 - tail], axis=0).T.tolist()
    names = [*MASSES, *fit._names]
    # A covariate may bear the name of a parameter that the model lacks.
    first = 0 if fit._scale.masses else len(MASSES)
    intervals = {name: tuple(ends[names.index(name, first)]) for name in fit.params}
    # What the binomial limit leaves open would seem to be known, as most resamples are there too.
    is_open = fit._binomial_rows.any()
    return intervals | {n: (e, e) for n, e in fit.stderr.items() if is_open and math.isnan(e)}
