"""What to tell the reader of one fit: why it failed, what it leans on, and which option helps."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from jaxbeta.execution.binomial_limit import common_rate
from jaxbeta.execution.eager import sharing_code
from jaxbeta.law import PARAMETERS
from jaxbeta.messages import counted, warn, wrapped
from jaxbeta.numerics.host import host_scope
from jaxbeta.search.chart import Chart
from jaxbeta.search.cliff import Cliff
from jaxbeta.search.layout import MAP
from jaxbeta.search.newton import Paraboloid
from jaxbeta.search.status import Status

_VANISHING, _HUGE = 1e-4, 1e6  # shapes
_FEW = 25  # observations for each parameter; docs/prediction.md has the evidence


def warn_unless_converged(fit: Any, noun: str, optimizer: Any) -> None:
    if not fit.converged:
        other = "" if optimizer is None else " Try the default optimiser too."
        warn(
            f"The {fit._family.label} {noun} did not converge ({fit.status}). {verdict(fit)}{other}"
        )


def notes(fit: Any, *more: str) -> str:
    """The last paragraph of a summary."""
    status = f"{Status(int(fit.status))}: {verdict(fit)}"
    lines = [status, *cliff_or_edge(fit), *_missing_errors(fit), *ties(fit), *more]
    return "\n".join(map(wrapped, lines))


def verdict(fit: Any) -> str:
    status, problem = Status(int(fit.status)), fit._problem
    if problem is not None and status == Status.MAX_STEPS:
        return f"These are not estimates. {_failure(fit)}"
    if fit._binomial_rows.any():
        return _limit(fit)
    if problem is not None and problem.prior is not None and status == Status.CONVERGED:
        return "The fit is the best maximum found of the likelihood times the prior."
    return status.message


def _limit(fit: Any) -> str:
    rows = fit._binomial_rows
    if not rows.all():
        return (
            f"In {counted(rows.sum(), 'row')} the counts vary no more than binomial ones, so the "
            "fit is the binomial limit there. The concentration's large coefficients stand for "
            "infinite ones."
        )
    opening = "The counts show no overdispersion, so the best fit is the binomial limit"
    if fit._problem.predictors:
        return (
            f"{opening}, with the estimates and errors of a binomial regression. The concentration "
            "shown stands for an infinite one."
        )
    rate, trials = common_rate(fit._problem)
    return (
        f"{opening}: every unit has the rate {rate:.5g}, with a standard error of "
        f"{math.sqrt(rate * (1 - rate) / trials):.3g}. alpha and beta stand for infinite values."
    )


def _failure(fit: Any) -> str:
    problem, shapes = fit._problem, np.reshape(fit._inner_laws.parameters[:2], (2, -1))
    if (
        problem.predictors
        and problem.location.target == "mode"
        and np.nanmin(shapes, initial=2) < 1.01
    ):
        return (
            "No maximum exists: the likelihood rises until some row's mode reaches an end of the "
            'interval. Use target="mean".'
        )
    if terms := _separating(fit):
        return (
            f"No maximum exists, because of separation: the likelihood keeps rising as the "
            f"coefficient of {' and of '.join(terms)} runs off to infinity. Remove that term, or "
            "pool its levels."
        )
    if np.any(shapes < _VANISHING):
        name = "alpha" if np.nanmin(shapes[0]) < np.nanmin(shapes[1]) else "beta"
        rows = f" in {counted(np.sum(shapes < _VANISHING), 'row')}" if problem.predictors else ""
        return (
            f"No maximum exists: the likelihood keeps rising as {name} falls to 0{rows}, past "
            f"which the family has no member. {_way_out(fit)}"
        )
    if problem.is_profiled and (np.isnan(shapes).any() or shapes.min() > _HUGE):
        return (
            "The values lie so close together, or so close to a bound, that rounding hides the "
            "maximum. Pass narrower bounds."
        )
    if np.any(shapes.min(axis=0) > _HUGE) or problem.observed.has_noise:
        return (
            "The data may have no maximum: the likelihood rises as the concentration grows, when "
            "they show no spread beyond what the rest of the model explains. Use a simpler model."
        )
    return f"The search stopped short, and the data may have no maximum. {_way_out(fit)}"


@host_scope()
def _separating(fit: Any) -> list[str]:
    """The terms, other than the concentration's, along which Newton's method would still run."""
    problem = sharing_code(fit._problem)
    if not problem.predictors or np.isnan(fit._vector).any():
        return []
    likelihood = problem.likelihood()
    at = likelihood.internal(fit._vector)
    model = Paraboloid.of(likelihood.expand(at, Chart(np.False_, at[MAP]), 0.0), likelihood.box)
    moves = abs(problem.unwhitened().movement(likelihood.basis @ model.step(1.0)))
    names = [
        name for name, move in zip(fit.params, moves, strict=False) if move > 0.1 * max(*moves, 1)
    ]
    names = [name for name in names if not name.startswith("log_concentration[")]
    return [name for name in names if "Intercept" not in name] or names


def _way_out(fit: Any) -> str:
    if fit._family.degree == 1:
        return "Use a simpler model."
    if fit._problem.prior is None:
        return 'Pass prior="weak", or use a family with fewer parameters.'
    return "Use a stronger prior, or a family with fewer parameters."


def _span(problem: Any) -> tuple[Any, Any, Any]:
    return *problem.observed.span(), problem.weights * problem.observed.outcome().between


def _cliff(fit: Any) -> Cliff:
    problem = fit._problem
    if problem is None or problem.box.fixed[MAP].all() or fit._binomial_rows.all():
        return Cliff(False, math.nan)
    with np.errstate(all="ignore"):
        return Cliff.of(fit._vector[MAP], _span(problem))


def cliff_or_edge(fit: Any) -> list[str]:
    cliff, problem = _cliff(fit), fit._problem
    if problem is None or not (cliff.exists or _edges(fit)):
        return []
    lower, upper, weights = _span(problem)
    values, (gamma, delta) = ((lower + upper) / 2)[weights > 0], fit._vector[MAP]
    edges = [f"{name} = {fit.params[name]:.4g}" for name in _edges(fit)]
    place = cliff.place if delta > 0.5 else gamma
    nearest = values[np.argmin(abs(values - place))]
    count = weights[weights > 0][values == nearest].sum()
    place, nearest = fit._scale.outward(np.r_[place, nearest])
    beside = f"beside {counted(count, 'observation')} at {nearest:.6g}"
    text = f"The fit is on the edge {' and '.join(edges)}. " if edges else ""
    if cliff.exists:
        shape = "a needle" if fit._family.jacobian else "a cliff"
        text += f"Its density has {shape} at {place:.6g}, {beside}, which may be chance. "
    elif gamma in (0, 1) or delta == 1:
        text += f"The map is flat at {place:.6g}, {beside}. "
    if problem.prior is None and max(fit.n, len(weights)) <= _FEW * fit.n_parameters:
        others = "" if problem.predictors or not problem.is_profiled else ", or use posterior"
        text += f'With so few observations that can overfit; to be safe, pass prior="weak"{others}.'
    return [text.strip()]


def _edges(fit: Any) -> list[str]:
    """Which of γ and δ are estimated at an end of their range."""
    if fit.status != Status.BOUNDARY or fit._binomial_rows.all():
        return []
    ranges = zip(*fit._problem.box.last(2), strict=True)
    return [
        name
        for name, value, (low, high) in zip(PARAMETERS[MAP], fit._vector[MAP], ranges, strict=True)
        if low < high and value in (low, high)
    ]


def _missing_errors(fit: Any) -> list[str]:
    has_cliff, names = _cliff(fit).exists, defaultdict(list)
    variances = np.diag(getattr(fit, "_model_cov", fit.cov))  # before any sandwich
    had_errors = [name for name, size in zip(fit.params, variances, strict=True) if size > 0]

    def reason(name: str) -> str:
        if name in fit.fixed:
            return "it is fixed"
        if not fit.converged:
            return "the fit did not converge"
        if name in had_errors:
            return "two-way clusters give a negative variance"
        if fit._binomial_rows.any() and (fit._binomial_rows.all() or name not in PARAMETERS[MAP]):
            return "the binomial limit does not determine it"
        if fit.params[name] in (0, 1) or (name in ("alpha", "beta") and fit.params[name] < 2e-6):
            return "it is on the boundary of its range"
        if has_cliff or fit.status == Status.BOUNDARY:
            return "curvature on an edge or a cliff says nothing of sampling error"
        return "the likelihood is flat in some direction"

    for name, error in fit.stderr.items():
        if math.isnan(error):
            names[reason(name)].append(name)
    lines = []
    for why, group in names.items():
        subject = f"{group[0]} has" if len(group) == 1 else f"{', '.join(group)} have"
        subject = "The estimates have" if len(group) == len(fit.params) > 1 else subject
        why = why if len(group) == 1 else _plural(why)
        lines.append(f"{subject} no standard error: {why}.")
    if fit.converged and fit._problem and (has_cliff or _edges(fit)):
        lines.append('Any errors shown take the map as known; confint(method="profile") does not.')
    return lines


def _plural(reason: str) -> str:
    return reason.replace("it is", "they are").replace("its", "their").replace(" it", " them")


def ties(fit: Any) -> list[str]:
    """A hint, if a family that can fit heaps was given values that look rounded."""
    problem = fit._problem
    if problem is None or fit._family.degree == 1 or problem.observed.as_exact() is None:
        return []
    weights = _span(problem)[2]
    values, n = np.unique(problem.observed.x[weights > 0]), weights.sum()
    gaps = np.diff(values) * np.ptp(fit._scale.bounds)
    if len(values) > n / 2:
        return []
    # Values that were once float32 have gaps such as 0.0999985.
    short, long = (float(f"{gaps.min():.{digits}g}") for digits in (2, 6))
    step = short if math.isclose(short, long, rel_tol=1e-3) else long
    on_grid = np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=0.01)
    if not on_grid and len(values) == len(problem.weights) and problem.weights.min() > 1.5:
        return []  # these are weights, not ties
    return [
        f"Only {len(values)} of the {n:g} values are distinct, and this family can fit the heaps."
        f" If they are rounded, fit them with resolution={f'{step:g}' if on_grid else '...'}."
    ]
