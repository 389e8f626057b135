"""A regression's confidence intervals."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
from scipy import optimize

from jaxbeta.fitting.inference.intervals import IntervalMethod, check_method, intervals
from jaxbeta.fitting.inference.profiles import HIGH, LOST, Interval, Profiler, outermost
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.drops import concentration_levels, drops
from jaxbeta.regression.inference.small_sample.references import of_parameters
from jaxbeta.regression.model.predictors import SD_COR

_MANY_STRIDES = 100
_NEARLY_1 = 1e-4  # a correlation's distance from ±1


def regression_intervals(
    model: FittedRegression, level: float, method: IntervalMethod | None, draws: int, seed: int
) -> dict[str, Interval]:
    """By default Wald's, but the profile for whatever is far from normal."""
    check_method(method or "wald", level)
    if model.sandwich and method not in (None, "wald"):
        raise ValueError(
            f"A sandwich's coefficients have only Wald intervals. Ask the plain fit for {method!r}."
        )
    if method not in (None, "wald"):
        return intervals(model, level, method, draws, seed, _RegressionProfiler)
    ends: dict[str, Interval] = {}
    for name, reference in of_parameters(model).items():
        value, limits = model.params[name], model.parameters.range(name)
        low, high = reference.ends(value, model.stderr[name], level).clip(*limits).tolist()
        ends[name] = (value, value) if name in model.fixed else (low, high)
    if method is None and model.has_supremum and (model.is_corrected or not model.sandwich):
        ends |= _RegressionProfiler(model, level).intervals(_far_from_normal(model))
    return ends


def _far_from_normal(model: FittedRegression) -> list[str]:
    """Those of a separation have one end, and the concentration's level moves with γ and δ."""
    names = [*([] if model.sandwich else model.running), *model.parameters.names_in(*SD_COR, *MAP)]
    if not model.is_corrected:
        return names
    if model.binomial_rows.any() or not model.problem.map_box.fixed.all():
        names += concentration_levels(model)
    return list(dict.fromkeys(names + ([] if model.sandwich else list(model.scale.mass_names))))


class _RegressionProfiler(Profiler[FittedRegression]):
    @cached_property
    def _drops(self) -> dict[str, tuple[float, float]]:
        return drops(self.model, self.level)

    def end(self, name: str, side: int) -> float:
        self.drop = self._drops[name][side == HIGH]
        if name in self.model.parameters.names_in(*SD_COR):
            return self._end_of_sd_cor(name, side)
        if self.model.running.get(name) == side:
            return side * math.inf
        if name in self.model.coefficients:
            stride = side * self._stride(name)
            end = _walk_out(partial(self._margin, name), self._inner_value(name, stride), stride)
            if math.isinf(end) or not self._is_short(name, end):
                return end
            return _walk_out(partial(self._margin, name, searches=True), end, stride / 4)
        return super().end(name, side)

    def _height(self, problem: Problem, name: str, searches: bool = False) -> float:
        """Under separation it also climbs from a point on the way to infinity.

        From elsewhere a sharp link can start some rows so far off that they have no likelihood.
        """
        model, height = self.model, super()._height(problem, name, searches)
        place = model.parameters.places[name]
        if not (model.running.get(name) and problem.box.fixed[place]):
            return height
        change = problem.box.lower[place] - model.vector[place]
        start = model.vector + change / model.runaway[place] * model.runaway
        return float(np.fmax(height, model.solve(problem, start).objective))

    def _inner_value(self, name: str, stride: float) -> float:
        """The estimate; but what stands for an infinite one may be too far out to walk from."""
        value = self.model.params[name]
        while name in self.model.running and value / stride < -_MANY_STRIDES:
            if self._margin(name, value / 2) < 0:
                break
            value /= 2
        return value

    def _prior_point(self, name: str, value: float) -> float:
        """At the estimate, so that it cannot pull the interval off a truth far from its peak."""
        return self.model.params[name]

    def _stride(self, name: str) -> float:
        """A first step along a coefficient's profile."""
        model = self.model
        if model.stderr[name] > 0:
            return model.stderr[name]
        # The centred columns show how little the rows move, if the other coefficients follow.
        _, rates = model.centred.centring.uncentred(model.layout, model.centred.vector)
        reaches = model.centred.problem.rows.movement(np.ones(model.layout.size))
        own = abs(rates[model.parameters.places[name], model.layout.others])
        return 0.1 * float(np.max(own / np.where(reaches > 0, reaches, np.inf)))

    def _end_of_sd_cor(self, name: str, side: int) -> float:
        """Its refits are dear, and its profile has one peak, so it gets few steps."""
        model, margin = self.model, cache(partial(self._margin, name))
        value, error = model.params[name], model.stderr[name]
        limit = model.parameters.range(name)[side == HIGH]
        is_cor = name in model.parameters.names_in("cor")
        if is_cor and model.as_centred and error > 0 and 1 - abs(value) < _NEARLY_1:
            # A far origin puts it there, where no refit can hold it. Fisher's z keeps its digits.
            if abs(value) == 1:
                return value
            reach = math.sqrt(2 * self.drop)
            return math.tanh(math.atanh(value) + side * reach * error / (1 - value**2))
        if math.isfinite(limit):
            near = [value + side * 3 * error] if 3 * error < abs(limit - value) else []
            return outermost(
                margin, [value, *near] if near and margin(near[0]) < 0 else [value, limit]
            )
        assert model.problem.grouping is not None
        column = model.problem.grouping.design[:, model.parameters.names["sd"].index(name)]
        return _walk_out(margin, value, error if error > 0 else 0.1 / np.sqrt(np.mean(column**2)))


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
            if recorded(inner) < 0:  # no refit reached the fit's own height
                return math.nan
            end = float(optimize.brentq(recorded, inner, outer, xtol=1e-6 * abs(stride)))
            beyond = min((at for at in margins if margins[at] <= 0), key=lambda at: abs(at - end))
            return end if margins[beyond] > LOST else math.copysign(math.inf, stride)
        inner = outer
    return math.copysign(math.inf, stride)
