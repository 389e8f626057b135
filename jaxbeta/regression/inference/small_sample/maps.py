"""The fits of a cubic regression at other maps, and under another prior."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxbeta.fitting.inference.fitted import Reported, standard_errors
from jaxbeta.fitting.inference.resampling import is_usable
from jaxbeta.fitting.likelihoods.prior import WEAK, Prior, named
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.problem import RegressionProblem

_LATTICE = np.array([*itertools.product([0.05, 0.25, 0.5, 0.75, 0.95], np.arange(1, 6) / 6)])
_WELL_KNOWN = 0.02  # a standard error of γ or δ, well within the lattice's spacing


def at_mode(model: FittedRegression, prior: Prior | None) -> FittedRegression | None:
    """The centred model under this prior, unless it then has no fit."""
    if model.problem.map_box.fixed.all() or named(prior) == named(model.problem.prior):
        return model
    problem = model.searched.replace(prior=prior)
    mode = model.settled(problem, model.solve(problem, None))
    return _refitted(model, model.problem.replace(prior=prior), mode) if is_usable(mode) else None


def plausible_maps(
    model: FittedRegression, level: float
) -> Iterator[tuple[FittedRegression, float]]:
    """The fits at those maps of a lattice that the profile intervals of γ and δ would allow.

    Each has the share of the allowed drop that is left for its other parameters.
    """
    problem, prior, box = model.problem, model.problem.prior, model.problem.map_box
    names = [name for name in model.parameters.names_in(*MAP) if name not in model.fixed]
    is_known = all(model.stderr[name] < _WELL_KNOWN for name in names)
    is_users = prior is not None and not prior.is_built_in
    if is_known or is_users or model.binomial_rows.all() or not model.converged:
        return
    top = min(model.log_likelihood, (at_mode(model, WEAK) or model).log_likelihood)
    places, drop = model.layout.places(*MAP), model.reference.drop(level)
    for map_ in np.unique(box.clip(_LATTICE), axis=0):
        start = model.layout.with_map(model.vector[model.layout.others], map_)
        found = model.solve(model.searched.holding(places, start).replace(prior=None), start)
        other = _refitted(model, problem.holding(places, start).replace(prior=None), found)
        left = 1 - (top - other.log_likelihood) / drop
        if other.converged and left > 0:
            yield dataclasses.replace(other, fixed=(*model.fixed, *names)), min(left, 1)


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
