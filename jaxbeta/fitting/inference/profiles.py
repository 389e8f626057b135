"""Profile-likelihood intervals: every value at which a refit passes a likelihood-ratio test."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize, special

from jaxbeta.fitting.eager import solve
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.likelihoods.parameters import POSITIVE, REAL
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.layout import MAP, SPREAD
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.progress import working

Interval: TypeAlias = tuple[float, float]
_LOW, _HIGH = -1, 1  # the sides of an interval
_LOG_STEPS = np.r_[0, 0.1, 0.2, 0.4, 0.7, 1.1, 1.6, 2.4, 4, 7, 12]
_FROM_THE_LIMIT = np.arange(0, 42, 3)
_CLEARLY_INSIDE = 0.005  # a margin, in standard errors over √2
_LOST = -1e100  # in place of an objective that cannot be computed


def profile_intervals(
    model: FittedModel, level: float, names: Iterable[str]
) -> dict[str, Interval]:
    """For those that are not fixed. Each is the smallest interval that holds all such values."""
    wanted, drop = [name for name in names if name not in model.fixed], model.rule.drop(level)
    if not wanted:
        return {}
    profile = _Profiler(model, drop, threshold=_height(model, model.searched, wanted[0]) - drop)
    ends = {}
    with working("Profiling", len(wanted)) as progress:
        for name in wanted:
            ends[name] = profile.end(name, _LOW), profile.end(name, _HIGH)
            progress.update()
    return ends


def _height(model: FittedModel, problem: Problem, name: str, searches: bool = False) -> float:
    """The objective of a refit, on the profile of this parameter.

    It repeats the whole search where that is cheap or asked for, and otherwise climbs from the
    estimate. No climb would leave the binomial limit, where the likelihood is flat.
    """
    is_flat = model.binomial_rows.any() and name not in model.parameters.names_in(*MAP)
    start = None if searches or problem.is_profiled or is_flat else model.vector
    return float(np.nan_to_num(solve(problem, start=start).objective, nan=_LOST, neginf=_LOST))


class _Profiler(NamedTuple):
    model: FittedModel
    drop: float
    threshold: float  # the objective at the ends of an interval

    def end(self, name: str, side: int) -> float:
        model, value = self.model, self.model.params[name]
        if name not in model.parameters.places:
            return _mass_end(value, model.n, self.drop, 1 if side == _HIGH else 0)
        margin, limits = partial(self._margin, name), model.parameters.range(name)
        if name in model.parameters.names_in(*SPREAD):
            return self._end_of_spread(name, side)
        if limits == REAL:
            return _walk_out(margin, value, side * self._stride(name))
        if limits == POSITIVE:
            return self._end_of_shape(name, side)
        return self._end_of_map(name, side)

    def _margin(self, name: str, value: float, searches: bool = False) -> float:
        """How far the profile at this value is above the threshold, in the root of its drop.

        That is nearly linear in the value, so that a search for its zero takes few refits.
        """
        model, problem = self.model, self.model.searched
        is_held = np.arange(model.layout.size) == model.parameters.places[name]
        held = problem.replace(box=problem.box.holding(is_held, value))
        margin = _height(model, held, name, searches) - self.threshold
        of_map = is_held[model.layout.map]
        if problem.prior is not None and of_map.any():
            # A refit leaves out this one's prior, so it is added back. In a regression it is added
            # as at the estimate, so that it cannot pull the interval off a truth far from its peak.
            at = model.params[name] if problem.is_regression else value
            with host_scope():
                margin += float(problem.prior.derivatives(np.full(2, at), ~of_map).logs.sum())
        if margin <= _LOST / 2:
            return _LOST
        return math.sqrt(self.drop) - math.sqrt(max(self.drop - margin, 0))

    def _stride(self, name: str) -> float:
        """A first step along a coefficient's profile."""
        model = self.model
        if model.stderr[name] > 0:
            return model.stderr[name]
        unit_step = np.eye(model.layout.size)[model.parameters.places[name]]
        return 0.1 / float(model.problem.rows.movement(unit_step).max())

    def _end_of_map(self, name: str, side: int) -> float:
        """Climbs may stop on a lower maximum, so a whole search checks the end that they give."""
        model, box = self.model, self.model.searched.box
        edge = (box.upper if side == _HIGH else box.lower)[model.parameters.places[name]]
        end = _outermost(partial(self._margin, name), np.linspace(model.params[name], edge, 9))
        searched = cache(partial(self._margin, name, searches=True))
        if end == edge or model.searched.is_profiled or searched(end) < _CLEARLY_INSIDE:
            return end
        return _outermost(searched, np.linspace(end, edge, 9))

    def _end_of_spread(self, name: str, side: int) -> float:
        """Its refits are dear, and its profile has one peak, so it gets few steps."""
        model, margin = self.model, cache(partial(self._margin, name))
        value, error = model.params[name], model.stderr[name]
        limit = model.parameters.range(name)[side == _HIGH]
        if math.isfinite(limit):
            near = [value + side * 3 * error] if 3 * error < abs(limit - value) else []
            return _outermost(
                margin, [value, *near] if near and margin(near[0]) < 0 else [value, limit]
            )
        assert model.problem.grouping is not None
        column = model.problem.grouping.design[:, model.parameters.names["sd"].index(name)]
        return _walk_out(margin, value, error if error > 0 else 0.1 / np.sqrt(np.mean(column**2)))

    def _end_of_shape(self, name: str, side: int) -> float:
        """For α or β, by steps in its logarithm."""
        is_at_limit, limit = self.model.binomial_rows.all(), math.inf if side == _HIGH else 0.0
        if is_at_limit and side == _HIGH:
            return limit
        steps = _FROM_THE_LIMIT if is_at_limit else _LOG_STEPS
        path = math.log(self.model.params[name]) + side * steps
        end = _outermost(lambda log_value: self._margin(name, math.exp(log_value)), path)
        return limit if end == path[-1] else math.exp(end)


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
        return max(special.xlogy(n * share, p) + special.xlog1py(n * (1 - share), -p), _LOST)

    return _outermost(lambda p: height(p) - height(share) + drop, [share, edge])


def _outermost(margin: Callable[[float], float], path: Sequence[float] | np.ndarray) -> float:
    """The last point along the path at which the margin is not negative, as it is at the first.

    The scan runs inwards from the far end, since a profile can have more than one peak.
    """
    margin = cache(margin)
    index = next((i for i in range(len(path) - 1, 0, -1) if margin(path[i]) >= 0), 0)
    if index == len(path) - 1 or margin(path[index]) < 0:
        return float(path[index])
    return float(optimize.brentq(margin, path[index], path[index + 1], xtol=1e-7, rtol=1e-6))
