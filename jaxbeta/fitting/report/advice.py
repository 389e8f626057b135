"""What to tell the reader of one fit: why it failed, what it leans on, and which option helps."""

import math
from collections import defaultdict
from functools import cached_property
from typing import Generic

import numpy as np

from jaxbeta.fitting.binomial_limit import common_rate
from jaxbeta.fitting.inference.fitted import AnyModel
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.rounding import Grid, coarse_grid
from jaxbeta.fitting.likelihoods.parameters import SMALLEST_SHAPE
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.search.layout import MAP, Block
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.fitting.search.spikes import Cliff
from jaxbeta.messages import counted, warn, wrapped
from jaxbeta.runtime.arrays import Floats

_VANISHING, _HUGE = 1e-4, 1e6  # shapes
AT_BOUND, FLAT = "it is on the boundary of its range", "the likelihood is flat in some direction"
NO_OVERDISPERSION = "The counts show no overdispersion, so the best fit is the binomial limit"


class Advice(Generic[AnyModel]):
    """Each method gives whole sentences. A regression extends it."""

    def __init__(self, model: AnyModel) -> None:
        self.model = model

    def warn_unless_converged(self, noun: str, optimizer: Optimizer) -> None:
        model = self.model
        if not model.converged:
            other = "" if optimizer is NEWTON else " Try the default optimiser too."
            opening = f"The {model.family.label} {noun} did not converge ({model.status})."
            warn(f"{opening} {self.verdict()}{other}")

    def notes(self, *more: str) -> str:
        """The last paragraph of a summary."""
        model, edge = self.model, self.of_edge()
        lines = [f"{model.status}: {self.verdict()}", *self.of_optimizer(), *edge]
        lines += self._of_missing_errors()
        if edge and model.converged:
            lines.append(
                'Any errors shown take the map as known; confint(method="profile") does not.'
            )
        heaps = of_heaps(model.searched if model.has_data else None, model.scale)
        return "\n".join(map(wrapped, [*lines, *heaps, *more]))

    def verdict(self) -> str:
        model = self.model
        if not model.has_data:
            return model.status.message
        if model.status == Status.MAX_STEPS:
            return f"These are not estimates. {self._of_failure()}"
        if limits := self._of_limits():
            return " ".join(limits)
        return model.status.message

    def of_optimizer(self) -> list[str]:
        took_over = "The optimiser that was given stalled, and Newton's method took over from it."
        return [took_over] if self.model.newton_took_over else []

    def of_edge(self) -> list[str]:
        """For a fit with γ or δ at an end of its range, or with a cliff."""
        model, cliff = self.model, self._cliff
        if cliff is None or not ((at_ends := self._at_ends(*MAP)) or cliff.exists):
            return []
        sentences, (gamma, delta) = [], model.vector[model.layout.map]
        if at_ends:
            values = " and ".join(f"{name} = {value:.4g}" for name, value in at_ends.items())
            sentences.append(f"The fit is on the edge {values}.")
        where = self._beside(cliff.place if delta > 0.5 else gamma)
        if cliff.exists:
            feature = "needle" if model.family.jacobian else "cliff"
            sentences.append(f"Its density has a {feature} {where}, which may be chance.")
        elif gamma in (0, 1) or delta == 1:
            sentences.append(f"The map is flat {where}.")
        return [" ".join(sentences)]

    @property
    def has_cliff(self) -> bool:
        return bool(self._cliff and self._cliff.exists)

    @cached_property
    def _cliff(self) -> Cliff | None:
        """None if the map was not estimated."""
        model = self.model
        if not model.has_data or model.binomial_rows.all() or model.problem.map_box.fixed.all():
            return None
        problem, map_ = model.searched, model.vector[model.layout.map]
        with np.errstate(all="ignore"):
            return Cliff.of(map_, problem.observed.span(), _inner_weights(problem))

    def _beside(self, place: Floats) -> str:
        problem, weights = self.model.searched, _inner_weights(self.model.searched)
        values, counts = problem.observed.span().middle[weights > 0], weights[weights > 0]
        nearest = values[np.argmin(np.abs(values - place))]
        count = counted(counts[values == nearest].sum(), "observation")
        place, nearest = self.model.scale.outward(np.r_[place, nearest])
        return f"at {place:.6g}, beside {count} at {nearest:.6g}"

    def _at_ends(self, *blocks: Block) -> dict[str, float]:
        """Those of these blocks that are estimated at an end of their range."""
        model, at_ends = self.model, {}
        for name in model.parameters.names_in(*blocks):
            low, high = (bound[model.parameters.places[name]] for bound in model.problem.box)
            if model.status == Status.BOUNDARY and low < high and model.params[name] in (low, high):
                at_ends[name] = model.params[name]
        return at_ends

    def _of_limits(self) -> list[str]:
        if not self.model.binomial_rows.any():
            return []
        if not self.model.binomial_rows.all():
            return [
                f"In {counted(self.model.binomial_rows.sum(), 'row')} the counts vary no more than "
                "binomial ones, so the fit is the binomial limit there. The concentration's large "
                "coefficients stand for infinite ones."
            ]
        return [self._of_binomial_limit()]

    def _of_binomial_limit(self) -> str:
        rate, trials = common_rate(self.model.searched)
        return (
            f"{NO_OVERDISPERSION}: every unit has the rate {rate:.5g}, with a standard error of "
            f"{math.sqrt(rate * (1 - rate) / trials):.3g}. alpha and beta stand for infinite "
            "values."
        )

    def _of_failure(self) -> str:
        """Why the search found no maximum."""
        problem, shapes = self.model.searched, self._shapes
        if vanishing := int(np.sum(shapes < _VANISHING)):
            name = "alpha" if np.nanmin(shapes[0]) < np.nanmin(shapes[1]) else "beta"
            rows = f" in {counted(vanishing, 'row')}" if shapes.shape[1] > 1 else ""
            return (
                f"No maximum exists: the likelihood keeps rising as {name} falls to 0{rows}, past "
                f"which the family has no member. {self._way_out()}"
            )
        if problem.is_profiled and (np.isnan(shapes).any() or shapes.min() > _HUGE):
            return (
                "The values lie so close together, or so close to a bound, that rounding hides the "
                "maximum. Pass narrower bounds."
            )
        is_past_noise = shapes.sum(axis=0) > problem.observed.trials().max()
        if np.any((shapes.min(axis=0) > _HUGE) | is_past_noise):
            return (
                "The data may have no maximum: the likelihood rises as the concentration grows, "
                "when they show no spread beyond what the rest of the model explains. Use a "
                "simpler model."
            )
        return f"The search stopped short, and the data may have no maximum. {self._way_out()}"

    @cached_property
    def _shapes(self) -> np.ndarray:
        """α and β, with a column for each law."""
        return np.array(self.model.unit_laws.shapes).reshape(2, -1)

    def _way_out(self) -> str:
        if self.model.family.degree == 1:
            return "Use a simpler model."
        if self.model.problem.prior is not None:
            return "Use a stronger prior, or a family with fewer parameters."
        return 'Pass prior="weak", or use a family with fewer parameters.'

    def _of_missing_errors(self) -> list[str]:
        model, names_by_reason, lines = self.model, defaultdict(list), []
        for name in model.params:
            if not math.isnan(model.stderr[name]):
                continue
            if name in model.fixed:
                names_by_reason["it is fixed"].append(name)
            elif not model.has_supremum:
                names_by_reason["the fit did not converge"].append(name)
            else:
                names_by_reason[self._why_no_error(name)].append(name)
        for reason, names in names_by_reason.items():
            if len(names) == 1:
                lines.append(f"{names[0]} has no standard error: {reason}.")
            else:
                subject = "The estimates" if len(names) == len(model.params) else ", ".join(names)
                lines.append(f"{subject} have no standard error: {_plural(reason)}.")
        return lines

    def _why_no_error(self, name: str) -> str:
        model, value, at_limit = self.model, self.model.params[name], self.model.binomial_rows
        if at_limit.all() or (at_limit.any() and name not in model.parameters.names_in(*MAP)):
            return "the binomial limit does not determine it"
        is_shape = name in model.parameters.names_in("shapes")
        if value in (0, 1) or (is_shape and value < 2 * SMALLEST_SHAPE):
            return AT_BOUND
        if self.has_cliff or model.status == Status.BOUNDARY:
            return "curvature on an edge or a cliff says nothing of sampling error"
        return FLAT


def _plural(reason: str) -> str:
    return reason.replace("it is", "they are").replace("its", "their").replace(" it", " them")


def _inner_weights(problem: Problem) -> np.ndarray:
    return np.asarray(problem.weights * problem.observed.outcome().between)


def of_heaps(problem: Problem | None, scale: DataScale) -> list[str]:
    """For values that were read as rounded; or that look so, to a family that can fit the heaps."""
    if scale.is_resolution_read:
        return [
            f"The values lie on a grid, so they were read with resolution={scale.resolution:.4g}: "
            "each stands for its cell. If they are exact, pass resolution=None."
        ]
    if problem is None or problem.family.degree == 1:
        return []
    if (exact := problem.observed.as_exact()) is None:
        return []
    x, weights = np.asarray(exact.x), _inner_weights(problem)
    points, n = np.unique(x[weights > 0]), weights.sum()
    are_weights = len(points) == len(x) and problem.weights.min() > 1.5  # and not ties
    is_tied = 1 < len(points) <= n / 2 and not are_weights
    grid = coarse_grid(x, weights, (0, 1), ends_count=False)
    if grid := grid or (Grid.through(points) if is_tied else None):
        return [
            "The values lie on a grid, and this family can fit its heaps. If they are rounded, "
            f"fit them with resolution={grid.step * np.ptp(scale.bounds):.4g}."
        ]
    uneven = (
        f"Only {len(points)} of the {n:g} values are distinct, and this family can fit the heaps. "
        "If they are rounded, give their resolution; if they are shares of trials, use fit_counts."
    )
    return [uneven] if is_tied else []
