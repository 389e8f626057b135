"""Where to begin sampling a posterior, and in which coordinates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbeta.bayes.quadrature.integral import of_exact_values
from jaxbeta.bayes.quadrature.shapes import PRIOR_DEVIATION, PRIOR_MEAN
from jaxbeta.bayes.sampling.coordinates import ImputedCoordinates, plain_laws_at
from jaxbeta.bayes.sampling.many_laws import log_likelihoods
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import padded_length
from jaxbeta.numerics.proposal import Proposal, systematic
from jaxbeta.numerics.ridge import Ridge

_FEWEST_IMPUTED, _MOST_IMPUTED = 256, 4096
_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples spread evenly over (0, 1), as does any run of them
# So few noisy rows leave the map's posterior smooth and wide.
_MOST_UNSEEDED = 40
_MOST_UNSHEARED = 256  # rows
_MOST_HALF_GRID = 12
_DEVIATIONS = np.array([1, 0.03])  # roughly, those of the first two coordinates at one map


class Sampler(NamedTuple):
    # From points to rows (α, β, γ, δ), and the prior's log-density.
    laws_at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    proposal: Proposal

    def log_joint(self, problem: Problem, points: np.ndarray) -> np.ndarray:
        laws, log_prior = self.laws_at(points)
        return log_prior + log_likelihoods(problem, laws)


def for_plain_beta(problem: Problem) -> Sampler:
    middle = np.average(np.mean(problem.observed.span(), axis=0), weights=problem.weights)
    mean, deviations = np.array([[special.logit(middle), PRIOR_MEAN], [0.7, PRIOR_DEVIATION]])
    return Sampler(plain_laws_at, Proposal.about(mean, deviations))


def for_any_map(problem: Problem, betas: np.ndarray) -> Sampler:
    """From laws that cover the plain beta's posterior, and exact values that resemble the data.

    The map's posterior may have narrow peaks, which no sampler would come upon. The cubature for
    exact values finds them. With a sixth of the weight, it also shows those that it ranks lower.
    """
    n = float(problem.weights.sum())
    logits = _imputed(problem, betas, padded_length(int(min(n, _MOST_IMPUTED)), _FEWEST_IMPUTED))
    coordinates = ImputedCoordinates.of(problem, logits)
    plain = Proposal.fitted(
        coordinates.points_of(betas)[:, :2], np.full(len(betas), 1 / len(betas))
    )
    at_any_map = plain.with_more_axes(problem.family.degree - 1)
    if n <= _MOST_UNSEEDED and problem.observed.has_noise:
        return Sampler(coordinates.laws_at, at_any_map)

    def seeded(weight: float) -> Proposal:
        values = Exact(special.expit(logits), special.expit(-logits))
        weights = np.full(len(logits), max(weight, 8) / len(logits))
        integral = of_exact_values(problem.replace(observed=values, weights=weights))
        points = coordinates.points_of(np.asarray(integral.particles))
        return Proposal.fitted(points, np.exp(integral.log_weights))

    seeds = seeded(n).mixed_with(seeded(n / 6), 0.3)
    return Sampler(coordinates.laws_at, seeds.mixed_with(at_any_map, 0.25))


def straightened(sampler: Sampler, problem: Problem) -> Sampler:
    """Many rows pin the shapes so tightly that those of the resembling values may be far off."""
    others, n = problem.family.degree - 1, float(problem.weights.sum())
    if others == 0 or n <= _MOST_UNSHEARED:
        return sampler
    # The ridge narrows as 1 / √n, and interpolation errs as the square of the grid's step.
    nodes = 1 + 2 * min(round(1.2 * n**0.25), _MOST_HALF_GRID)
    ridge = Ridge.of(partial(sampler.log_joint, problem), (nodes,) * others, _DEVIATIONS)
    along = Proposal(np.ones(1), np.zeros((1, 2)), ridge.root[None]).with_more_axes(others)
    proposal = sampler.proposal.mixed_with(along, 0.5)
    return Sampler(lambda points: sampler.laws_at(ridge.unsheared(points)), proposal)


def _imputed(problem: Problem, betas: np.ndarray, count: int) -> np.ndarray:
    alpha, beta = np.median(betas[:, ONE_LAW["shapes"]], axis=0)
    rows = problem.observed.take(systematic(np.asarray(problem.weights), count))
    return rows.imputed(alpha, beta, (np.arange(count) + 0.5) * _GOLDEN % 1)
