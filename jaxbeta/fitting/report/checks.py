"""Looking a fit over, for what its reader should be told."""

import math
from typing import Literal

import numpy as np

from jaxbeta.fitting.binomial_limit import common_rate
from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.likelihoods.parameters import SMALLEST_SHAPE
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.report.findings import (
    BinomialLimit,
    Edge,
    Ending,
    Failure,
    Findings,
    Heaps,
    Lack,
    SpreadLimit,
    WayOut,
)
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.search.expansion import Paraboloid
from jaxbeta.fitting.search.layout import MAP, SPREAD, Group
from jaxbeta.fitting.search.spikes import Cliff
from jaxbeta.regression.groups.integral import MOST_ERROR
from jaxbeta.runtime.host import host_scope

_VANISHING, _HUGE = 1e-4, 1e6  # shapes
_FEW = 25  # observations for each parameter; docs/prediction.md has the evidence


def findings(model: FittedModel) -> Findings:
    its_edge = edge(model)
    has_cliff = its_edge is not None and its_edge.feature in ("cliff", "needle")
    lacks = {name: _lack(model, name, has_cliff) for name in model.params}
    its_heaps = heaps(model.searched, model.scale) if model.has_data else None
    return Findings(ending(model), its_edge, lacks, its_heaps)


def ending(model: FittedModel) -> Ending:
    if not model.has_data:
        return Ending(model.family, model.status, model.newton_took_over)
    failure = _failure(model) if model.status == Status.MAX_STEPS else None
    has_prior = model.problem.prior is not None
    bounded = _at_ends(model, *SPREAD) if model.status == Status.BOUNDARY else {}
    spread = SpreadLimit(bounded, model.groups_vary) if bounded else None
    details = has_prior, failure, _binomial_limit(model), spread
    return Ending(model.family, model.status, model.newton_took_over, *details)


def _binomial_limit(model: FittedModel) -> BinomialLimit | None:
    at_limit = model.binomial_rows
    if not at_limit.any():
        return None
    common = None if model.searched.is_regression else common_rate(model.searched)
    return BinomialLimit(int(at_limit.sum()), bool(at_limit.all()), common)


def _failure(model: FittedModel) -> Failure:
    problem, shapes = model.searched, np.array(model.unit_laws.shapes).reshape(2, -1)
    if problem.linking.target == "mode" and np.nanmin(shapes, initial=2) < 1.01:
        return Failure("mode at an end")
    if model.posteriors and model.posteriors.integrals.errors.sum() > MOST_ERROR:
        return Failure("integral")
    if problem.is_regression and (terms := _separating(model)):
        return Failure("separation", tuple(terms))
    if vanishing := int(np.sum(shapes < _VANISHING)):
        alpha, beta = shapes
        name = "alpha" if np.nanmin(alpha) < np.nanmin(beta) else "beta"
        return Failure("no shape", (name,), vanishing if problem.is_regression else None)
    if problem.is_profiled and (np.isnan(shapes).any() or shapes.min() > _HUGE):
        return Failure("rounding")
    if np.any(shapes.min(axis=0) > _HUGE) or problem.observed.has_noise:
        return Failure("no spread")
    return Failure("unknown")


@host_scope()
def _separating(model: FittedModel) -> list[str]:
    """The terms, other than the concentration's, along which Newton's method would still run."""
    if np.isnan(model.vector).any():
        return []
    problem, layout = sharing_code(model.searched), model.layout
    likelihood = problem.likelihood()
    at = likelihood.internal(model.vector)
    expansion = likelihood.expand(at, Chart(np.False_, at[layout.map]), 0.0)
    _, basis = likelihood.natural(at)
    step = basis @ Paraboloid.of(expansion, likelihood.box).step(1.0)
    moves = problem.rows.layout.with_map(np.abs(problem.rows.movement(step)), np.zeros(len(MAP)))
    is_running = moves > 0.1 * max(*moves, 1)
    terms = model.parameters.names_in("location", "zero", "one")
    terms = [name for name in terms if is_running[model.parameters.places[name]]]
    return [name for name in terms if "Intercept" not in name] or terms


def edge(model: FittedModel) -> Edge | None:
    if not model.has_data or model.binomial_rows.all() or model.problem.map_box.fixed.all():
        return None
    problem, map_ = model.searched, model.vector[model.layout.map]
    span, weights = problem.observed.span(), _inner_weights(problem)
    with np.errstate(all="ignore"):
        cliff = Cliff.of(map_, span, weights)
    at_ends = _at_ends(model, *MAP) if model.status == Status.BOUNDARY else {}
    if not (cliff.exists or at_ends):
        return None

    gamma, delta = map_
    feature: Literal["cliff", "needle", "flat"] | None = None
    if cliff.exists:
        feature = "needle" if model.family.jacobian else "cliff"
    elif gamma in (0, 1) or delta == 1:
        feature = "flat"
    place = cliff.place if delta > 0.5 else gamma
    values, counts = span.middle[weights > 0], weights[weights > 0]
    nearest = values[np.argmin(np.abs(values - place))]
    count = float(counts[values == nearest].sum())
    place, nearest = model.scale.outward(np.r_[place, nearest]).tolist()

    is_short = max(model.n, len(weights)) <= _FEW * model.n_parameters
    ways_out = _ways_out(problem, model.scale) if is_short and problem.prior is None else ()
    return Edge(at_ends, feature, place, nearest, count, ways_out)


def _ways_out(problem: Problem, scale: DataScale) -> tuple[WayOut, ...]:
    if problem.is_regression:
        return ("prior",)
    if np.isfinite(problem.observed.trials()).all():
        return "prior", "posterior_counts"
    return ("prior", "posterior") if problem.is_profiled or scale.resolution else ("prior",)


def _inner_weights(problem: Problem) -> np.ndarray:
    return np.asarray(problem.weights * problem.observed.outcome().between)


def _at_ends(model: FittedModel, *groups: Group) -> dict[str, float]:
    """Those of these groups that are estimated at an end of their range."""
    at_ends = {}
    for name in model.parameters.names_in(*groups):
        low, high = (bound[model.parameters.places[name]] for bound in model.problem.box)
        if low < high and model.params[name] in (low, high):
            at_ends[name] = model.params[name]
    return at_ends


def _lack(model: FittedModel, name: str, has_cliff: bool) -> Lack | None:
    if not math.isnan(model.stderr[name]):
        return None
    value, at_limit = model.params[name], model.binomial_rows
    if name in model.fixed:
        return "fixed"
    if not model.converged:
        return "failed"
    if np.diag(model.model_cov)[model.names.index(name)] > 0:
        return "clusters"
    if name in model.parameters.names_in(*SPREAD):
        deviations = model.vector[model.layout["sd"]]
        if name in model.parameters.names_in("cor") and not deviations.all():
            return "idle"
        return "boundary" if value in model.parameters.range(name) else "flat"
    if at_limit.all() or (at_limit.any() and name not in model.parameters.names_in(*MAP)):
        return "limit"
    is_shape = name in model.parameters.names_in("shapes")
    if value in (0, 1) or (is_shape and value < 2 * SMALLEST_SHAPE):
        return "boundary"
    return "edge" if has_cliff or model.status == Status.BOUNDARY else "flat"


def heaps(problem: Problem | None, scale: DataScale) -> Heaps | None:
    """Whether a family that can fit heaps was given values that look rounded."""
    if problem is None or problem.family.degree == 1:
        return None
    if (exact := problem.observed.as_exact()) is None:
        return None
    weights = _inner_weights(problem)
    values, n = np.unique(exact.x[weights > 0]), float(weights.sum())
    if len(values) > n / 2:
        return None
    gaps = np.diff(values) * np.ptp(scale.bounds)
    # Values that were once float32 have gaps such as 0.0999985.
    short, long = (float(f"{gaps.min():.{digits}g}") for digits in (2, 6))
    step = short if math.isclose(short, long, rel_tol=1e-3) else long
    on_grid = np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=0.01)
    if not on_grid and len(values) == len(problem.weights) and problem.weights.min() > 1.5:
        return None  # these are weights, not ties
    return Heaps(len(values), n, step if on_grid else None)
