"""A regression's fits under another prior, and with other shapes for its laws."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxbeta.fitting.inference.fitted import Reported, standard_errors
from jaxbeta.fitting.inference.resampling import is_usable
from jaxbeta.fitting.likelihoods.prior import WEAK, Prior, named
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.layout import MAP, Block
from jaxbeta.regression.inference.dispersion import has_constant_concentration
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.problem import RegressionProblem

_MAPS = np.array([*itertools.product([0.05, 0.25, 0.5, 0.75, 0.95], np.arange(1, 6) / 6)])
_LOGS_OVER_TRIALS = np.r_[np.arange(-2, 3, 1 / 3), 4, 8]
_WELL_KNOWN = 0.02  # a standard error of γ or δ, well within the lattice's spacing


def at_mode(model: FittedRegression, prior: Prior | None) -> FittedRegression | None:
    """The centred model under this prior, unless it then has no fit."""
    if model.problem.map_box.fixed.all() or named(prior) == named(model.problem.prior):
        return model
    problem = model.searched.replace(prior=prior)
    mode = model.settled(problem, model.solve(problem, None))
    return _refitted(model, model.problem.replace(prior=prior), mode) if is_usable(mode) else None


def plausible_fits(
    model: FittedRegression, level: float
) -> Iterator[tuple[FittedRegression, float]]:
    """The fits at those of the other shapes that the profile intervals would allow.

    Each has the share of the allowed drop that is left for its other parameters.
    """
    problem = model.problem
    blocks, lattice = _other_shapes(model)
    if problem.has_users_prior or not (len(lattice) and model.converged):
        return
    top = min(model.log_likelihood, (at_mode(model, WEAK) or model).log_likelihood)
    places, drop = model.layout.places(*blocks), model.reference.drop(level)
    fixed = tuple(dict.fromkeys([*model.fixed, *model.parameters.names_in(*blocks)]))
    for values in lattice:
        start = model.vector.copy()
        start[places] = values
        found = model.solve(model.searched.holding(places, start).replace(prior=None), start)
        other = _refitted(model, problem.holding(places, start).replace(prior=None), found)
        left = 1 - (top - other.log_likelihood) / drop
        if other.converged and left > 0:
            yield dataclasses.replace(other, fixed=fixed), min(left, 1)


def _other_shapes(model: FittedRegression) -> tuple[tuple[Block, ...], np.ndarray]:
    """A lattice of maps; or at the binomial limit, where no map matters, of concentrations."""
    if not model.binomial_rows.all():
        names = set(model.parameters.names_in(*MAP)).difference(model.fixed)
        is_known = all(model.stderr[name] < _WELL_KNOWN for name in names)
        maps = _MAPS[:0] if is_known else np.unique(model.problem.map_box.clip(_MAPS), axis=0)
        return tuple(MAP), maps
    is_held = model.problem.box.fixed[model.layout["concentration"]].any()
    if is_held or not has_constant_concentration(model):
        return (), _MAPS[:0]
    logs = np.log(np.median(model.searched.observed.trials())) + _LOGS_OVER_TRIALS
    return ("concentration", *MAP), np.c_[logs, [model.vector[model.layout.map]] * len(logs)]


def _refitted(
    model: FittedRegression, problem: RegressionProblem, estimate: Estimate
) -> FittedRegression:
    total = float(model.searched.weights.sum())
    params, cov, log_likelihood, _, status = Reported.of(
        estimate, model.parameters, model.scale, total
    )
    return dataclasses.replace(
        model,
        params=params,
        stderr=standard_errors(model.names, cov),
        cov=cov,
        log_likelihood=log_likelihood,
        status=status,
        problem_if_kept=problem,
        sandwich=None,
    )
