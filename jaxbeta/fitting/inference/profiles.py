"""Profile-likelihood intervals: every value at which a refit passes a likelihood-ratio test.

With ``prior=None`` that is the large-sample test. Otherwise two things change for a cubic's own
parameters. The weak prior is left out, since it would pull an interval off a truth far from its
peak. And the drop is measured from a smooth fit: the estimate if it had that prior, and otherwise
the mode under ``FAINT``. The maximum gains from cliffs and edges, by more than χ² allows for.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, cached_property, partial
from typing import Generic, TypeAlias

import jax
import numpy as np
from scipy import optimize, special

from jaxbeta.fitting.binomial_limit import limiting_concentration
from jaxbeta.fitting.inference.fitted import AnyModel
from jaxbeta.fitting.inference.resampling import is_usable
from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.likelihoods.prior import WEAK, Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.runtime.arrays import Flags, Integers
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.progress import working

Interval: TypeAlias = tuple[float, float]
# The weak prior at a quarter of its weight. At 250 values, intervals measured from its mode cover
# about 96%, where those from the weak prior's cover 98%.
FAINT: Prior = jax.tree.map(lambda power: power / 4, WEAK)._replace(power=1.0)
LOW, HIGH = -1, 1  # the sides of an interval
_LOG_STEPS = np.r_[0, 0.1, 0.2, 0.4, 0.7, 1.1, 1.6, 2.4, 4, 7, 12]
_FROM_THE_LIMIT = np.arange(0, 42, 3)
_CLEARLY_INSIDE = 0.005  # a margin, in standard errors over √2
LOST = -1e100  # in place of an objective that cannot be computed


def residual_reference(n: float, shapes: int) -> Reference:
    """For n observations, of which α and β take a degree of freedom each if they are free."""
    df = max(n - shapes, 1)
    return Reference(df, 1 + shapes / df)


def free_shapes(fixed: Collection[str]) -> int:
    return len({"alpha", "beta"}.difference(fixed))


def is_profiled_at(status: Integers | int) -> Flags | bool:
    """A spike has intervals too, since a drop from a smooth fit needs no maximum."""
    return status <= int(Status.SPIKE)


class Profiler(Generic[AnyModel]):
    """The profile intervals of one fit, at one level."""

    def __init__(self, model: AnyModel, level: float) -> None:
        self.model, self.level, self.drop = model, level, model.reference.drop(level)

    @property
    def exists(self) -> bool:
        return self.model.has_supremum

    def intervals(self, names: Iterable[str]) -> dict[str, Interval]:
        """For those not fixed. Each is the smallest that holds all the values that pass."""
        wanted = [name for name in names if name not in self.model.fixed]
        if not wanted:
            return {}
        self._first = wanted[0]
        ends = {}
        with working("Profiling", len(wanted)) as progress:
            for name in wanted:
                ends[name] = self.end(name, LOW), self.end(name, HIGH)
                progress.update()
        return ends

    def end(self, name: str, side: int) -> float:
        model, value = self.model, self.model.params[name]
        if name not in model.parameters.places:
            if model.is_corrected:
                return mid_p(value, model.n, self.level)[side == HIGH]
            return _mass_end(value, model.n, self.drop, 1 if side == HIGH else 0)
        if name in model.parameters.names_in("shapes"):
            return self._end_of_shape(name, side)
        return self._end_of_map(name, side)

    @cached_property
    def _top(self) -> float:
        """The objective from which the drop is measured."""
        return self._height(self.model.searched, self._first)

    @cached_property
    def _plain_top(self) -> float:
        """The same, if the weak prior is left out."""
        model, problem = self.model, self.model.searched
        height = float(model.settled(problem, model.solve(problem, model.vector)).log_likelihood)
        if problem.prior is None:
            smoothed = problem.replace(prior=FAINT)
            mode = model.settled(smoothed, model.solve(smoothed, None))
            height = min(height, float(mode.log_likelihood)) if is_usable(mode) else height
        return height

    def _leaves_prior_out(self, name: str) -> bool:
        model, problem = self.model, self.model.searched
        has_map = not problem.map_box.fixed.all()
        is_own = name in model.parameters.names_in("shapes", "concentration", *MAP)
        return model.is_corrected and has_map and is_own and not problem.has_users_prior

    def _height(self, problem: Problem, name: str, searches: bool = False) -> float:
        """The objective of a refit, on the profile of this parameter.

        It repeats the whole search where that is cheap or asked for, and otherwise climbs from the
        estimate. No climb would leave the binomial limit, where the likelihood is flat.
        """
        model = self.model
        is_flat = model.binomial_rows.any() and name not in model.parameters.names_in(*MAP)
        start = None if searches or problem.is_profiled or is_flat else model.vector
        refitted = model.solve(problem, start)
        if not model.converged:  # a refit may have only a supremum too
            refitted = model.settled(problem, refitted)
        return float(np.nan_to_num(refitted.objective, nan=LOST, neginf=LOST))

    def _prior_point(self, name: str, value: float) -> float:
        """Where the prior is taken, when γ or δ is held at this value."""
        return value

    def _margin(self, name: str, value: float, searches: bool = False) -> float:
        """How far the profile at this value is above the threshold, in the root of its drop.

        That is nearly linear in the value, so that a search for its zero takes few refits.
        """
        model, problem = self.model, self.model.searched
        is_held = np.arange(model.layout.size) == model.parameters.places[name]
        held = problem.replace(box=problem.box.holding(is_held, value))
        if self._leaves_prior_out(name):
            held, top = held.replace(prior=None), self._plain_top
        else:
            top = self._top
        margin = self._height(held, name, searches) - top + self.drop
        of_map = is_held[model.layout.map]
        if held.prior is not None and of_map.any():
            # A refit leaves out this one's prior, so it is added back.
            at = self._prior_point(name, value)
            with host_scope():
                margin += float(held.prior.derivatives(np.full(2, at), ~of_map).logs.sum())
        if margin <= LOST / 2:
            return LOST
        return math.sqrt(self.drop) - math.sqrt(max(self.drop - margin, 0))

    def _is_short(self, name: str, end: float) -> bool:
        """Climbs may stop on a lower maximum, so a whole search checks the end that they give."""
        problem = self.model.searched
        has_one_maximum = problem.map_box.fixed.all() or self.model.binomial_rows.all()
        is_searched = problem.is_profiled or (has_one_maximum and name not in MAP)
        return not is_searched and self._margin(name, end, searches=True) >= _CLEARLY_INSIDE

    def _end_of_map(self, name: str, side: int) -> float:
        model, box = self.model, self.model.searched.box
        edge = (box.upper if side == HIGH else box.lower)[model.parameters.places[name]]
        end = outermost(partial(self._margin, name), np.linspace(model.params[name], edge, 9))
        if end == edge or not self._is_short(name, end):
            return end
        return outermost(partial(self._margin, name, searches=True), np.linspace(end, edge, 9))

    def _end_of_shape(self, name: str, side: int) -> float:
        """For α or β, by steps in its logarithm."""
        is_at_limit, limit = self.model.binomial_rows.all(), math.inf if side == HIGH else 0.0
        if is_at_limit and side == HIGH:
            return limit
        steps = _FROM_THE_LIMIT if is_at_limit else _LOG_STEPS
        if side == HIGH and self.model.searched.observed.has_noise:
            # Past the limit nothing changes, but that a search could not raise the other shape.
            total = self.model.vector[self.model.layout["shapes"]].sum()
            reach = math.log(max(limiting_concentration(self.model.searched) / 2 / total, 2))
            steps = np.minimum(steps, reach)
        path = math.log(self.model.params[name]) + side * steps

        def end_from(start: float, searches: bool) -> float:
            onward = np.r_[start, path[side * path > side * start]]
            return outermost(lambda log: self._margin(name, math.exp(log), searches), onward)

        end = end_from(path[0], searches=False)
        if end != path[-1] and self._is_short(name, math.exp(end)):
            end = end_from(end, searches=True)
        return limit if end == path[-1] else math.exp(end)


def mid_p(share: float, n: float, level: float) -> Interval:
    """Lancaster's (1961) binomial interval, whose tails count the observed number by half."""
    return _low_mid_p(share, n, level), 1 - _low_mid_p(1 - share, n, level)


def _low_mid_p(share: float, n: float, level: float) -> float:
    count, rest = n * share, n * (1 - share)

    def excess(p: float) -> float:
        more = special.betainc(count + 1, rest, p) if rest > 0 else 0.0
        return float(special.betainc(count, rest + 1, p) + more - (1 - level))

    if count == 0 or excess(share) <= 0:
        return share
    return float(optimize.brentq(excess, 0, share, xtol=1e-300, rtol=1e-10, disp=False))


def _mass_end(share: float, n: float, drop: float, edge: int) -> float:
    def height(p: float) -> float:
        return max(special.xlogy(n * share, p) + special.xlog1py(n * (1 - share), -p), LOST)

    return outermost(lambda p: height(p) - height(share) + drop, [share, edge])


def outermost(margin: Callable[[float], float], path: Sequence[float] | np.ndarray) -> float:
    """The last point along the path at which the margin is not negative, as it is at the first.

    The scan runs inwards from the far end, since a profile can have more than one peak.
    """
    margin = cache(margin)
    index = next((i for i in range(len(path) - 1, 0, -1) if margin(path[i]) >= 0), 0)
    if index == len(path) - 1 or margin(path[index]) < 0:
        return float(path[index])
    return float(optimize.brentq(margin, path[index], path[index + 1], xtol=1e-7, rtol=1e-6))
