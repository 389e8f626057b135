"""The posterior of a fit's free parameters, where fixed ones leave no ridge to follow.

A point has the logarithm of each free shape, and the probit of each free parameter of the map.
"""

from functools import partial

import numpy as np
from scipy import special

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.integral import MOST_ERROR, Integral, status_of
from jaxbeta.bayes.sampling.plain_ridge import Chart
from jaxbeta.bayes.sampling.proposals import Sampler
from jaxbeta.fitting.binomial_limit import binomial_rows
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.numerics import importance
from jaxbeta.numerics.importance import Aim
from jaxbeta.numerics.proposal import Proposal, systematic
from jaxbeta.runtime.host import host_scope

_PARTICLES, _LOG_SHAPES_DEVIATION = 2048, 2.0
_AIM = Aim(0.02, _PARTICLES)


@host_scope()
def of_free_parameters(problem: Problem, prior: ShapePrior, estimate: np.ndarray) -> Integral:
    """The prior is conditioned on the fixed ones, so the evidence lacks a constant."""
    is_free = ~problem.box.fixed
    shapes = estimate[ONE_LAW["shapes"]]
    if binomial_rows(problem, estimate).all():  # which is far out in the prior's tail
        shapes = shapes / shapes.sum() * problem.observed.trials().max()
    centre = np.r_[np.log(shapes), 0, 0]
    deviations = np.repeat([_LOG_SHAPES_DEVIATION, 1], 2)
    proposal = Proposal.about(centre[is_free], deviations[is_free])
    sampler = Sampler(partial(_laws_at, problem, Chart(prior, folds=False), centre), proposal)
    drawn = importance.sample(
        partial(sampler.log_joint, problem), proposal, lambda drawn: np.zeros(1), _AIM
    )
    (laws, _), error = sampler.laws_at(drawn.points), 2 * drawn.error
    order = np.argsort(laws[:, ONE_LAW["shapes"]].sum(axis=1))
    laws = laws[order[systematic(drawn.shares[order], _PARTICLES)]]
    particles = laws, np.full(_PARTICLES, -np.log(_PARTICLES))
    status = status_of(np.less(error, MOST_ERROR), 0.0)
    return Integral._make([laws.mean(axis=0), *particles, drawn.log_integral, error, status])


def _laws_at(
    problem: Problem, chart: Chart, centre: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows (α, β, γ, δ), and the prior's log-density."""
    whole = np.tile(centre, (len(points), 1))
    whole[:, ~problem.box.fixed] = points
    (log_alpha, log_beta), probits = whole[:, ONE_LAW["shapes"]].T, whole[:, ONE_LAW.map]
    low, high = problem.map_box
    laws, logs = chart.laws_at(log_alpha - log_beta, np.logaddexp(log_alpha, log_beta))
    laws[:, ONE_LAW.map] = maps = low + (high - low) * special.ndtr(probits)
    if problem.prior is not None:
        logs += problem.prior.derivatives(maps, problem.map_box.fixed).logs.sum(axis=1)
    return laws, logs - np.sum(probits**2, axis=1) / 2
