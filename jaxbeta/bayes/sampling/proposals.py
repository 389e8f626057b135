"""Where to begin sampling a posterior, and in which coordinates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.integral import Integral, of_exact_values
from jaxbeta.bayes.sampling.coordinates import ImputedCoordinates
from jaxbeta.bayes.sampling.many_laws import log_likelihoods
from jaxbeta.bayes.sampling.plain_ridge import REACH, PlainRidge
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import padded_length
from jaxbeta.numerics.proposal import Proposal, systematic
from jaxbeta.numerics.ridge import Ridge

_FEWEST_IMPUTED, _MOST_IMPUTED = 256, 4096
GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples spread evenly over (0, 1), as does any run of them
# So few noisy rows leave the map's posterior smooth and wide, unless they need a tight law.
_MOST_UNSEEDED, _TIGHTEST_UNSEEDED = 40, 1e4
_MOST_UNSHEARED = 256  # rows
_FINE_STEP = 0.1
_DEVIATIONS = np.array([1, 0.03])  # roughly, those of the first two coordinates at one map
_MOST_BEYOND = 0.002  # of the posterior
_OUT_OF_REACH = (
    "The data lie so near an end, or so close together, that float64 cannot give the probabilities "
    "of their rows under the laws that fit them. Rescale values with bounds=, or leave out "
    "resolution=."
)


class Sampler(NamedTuple):
    # From points to rows (α, β, γ, δ), and the prior's log-density.
    laws_at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    proposal: Proposal

    def log_joint(self, problem: Problem, points: np.ndarray) -> np.ndarray:
        laws, log_prior = self.laws_at(points)
        return log_prior + log_likelihoods(problem, laws)


def for_plain_beta(ridge: PlainRidge) -> Sampler:
    return Sampler(ridge.laws_at, ridge.proposal())


def for_any_map(
    problem: Problem, ridge: PlainRidge, betas: np.ndarray, seeks_peaks: bool
) -> Sampler:
    """From laws that cover the plain beta's posterior, and exact values that resemble the data.

    The map's posterior may have narrow peaks, which no sampler would come upon. The cubature for
    exact values finds them. With a sixth of the weight, it also shows those that it ranks lower.
    """
    n, logits = float(problem.weights.sum()), _imputed(problem, betas)
    coordinates = ImputedCoordinates.of(problem, logits, ridge)
    plain = Proposal.fitted(
        coordinates.points_of(betas)[:, :2], np.full(len(betas), 1 / len(betas))
    )
    at_any_map = plain.with_more_axes(problem.family.degree - 1)
    prior, (alpha, beta) = ridge.chart.prior, betas[:, ONE_LAW["shapes"]].T
    # The concentration that the prior sees, and that a map might therefore stand in for.
    concentrations = alpha + beta if prior.concentration else 4 / (1 / alpha + 1 / beta)
    is_tight = np.median(concentrations) > _TIGHTEST_UNSEEDED
    is_smooth = n <= _MOST_UNSEEDED and problem.observed.has_noise and not is_tight
    if is_smooth or not seeks_peaks:
        return Sampler(coordinates.laws_at, at_any_map)

    def seeded(weight: float) -> Proposal:
        integral = _as_if_exact(problem, prior, logits, weight)
        if np.isnan(integral.log_weights).any():
            raise ValueError(_OUT_OF_REACH)
        points = coordinates.points_of(np.asarray(integral.particles))
        return Proposal.fitted(points, np.exp(integral.log_weights))

    seeds = seeded(n).mixed_with(seeded(n / 6), 0.3)
    return Sampler(coordinates.laws_at, seeds.mixed_with(at_any_map, 0.25))


def check_reach(problem: Problem, prior: ShapePrior, betas: np.ndarray) -> None:
    """Refuse data that, were they exact, would have some of their posterior out of reach."""
    integral = _as_if_exact(problem, prior, _imputed(problem, betas), float(problem.weights.sum()))
    is_beyond = np.log(integral.particles[:, ONE_LAW["shapes"]].sum(axis=1)) > REACH[1]
    if not np.exp(integral.log_weights) @ is_beyond < _MOST_BEYOND:
        raise ValueError(_OUT_OF_REACH)


def _as_if_exact(
    problem: Problem, prior: ShapePrior, logits: np.ndarray, weight: float
) -> Integral:
    values = Exact(special.expit(logits), special.expit(-logits))
    weights = np.full(len(logits), max(weight, min(problem.weights.sum(), 8), 3) / len(logits))
    return of_exact_values(problem.replace(observed=values, weights=weights), prior.smoothed)


def straightened(sampler: Sampler, problem: Problem) -> Sampler:
    """Many rows pin the shapes so tightly that those of the resembling values may be far off."""
    others, n = problem.family.degree - 1, float(problem.weights.sum())
    if others == 0 or n <= _MOST_UNSHEARED:
        return sampler
    # The ridge narrows as 1 / √n, and interpolation errs as a power of the grid's step.
    step = max(3 / n**0.25, _FINE_STEP)
    ridge = Ridge.of(partial(sampler.log_joint, problem), others, _DEVIATIONS, step)
    proposal = sampler.proposal.mixed_with(ridge.proposal(), 0.7)

    def laws_at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, log_jacobians = ridge.unsheared(points)
        laws, logs = sampler.laws_at(moved)
        return laws, logs + log_jacobians

    return Sampler(laws_at, proposal)


def _imputed(problem: Problem, betas: np.ndarray) -> np.ndarray:
    """The logits of exact values that resemble the data."""
    count = padded_length(int(np.clip(problem.weights.sum(), 1, _MOST_IMPUTED)), _FEWEST_IMPUTED)
    alpha, beta = np.median(betas[:, ONE_LAW["shapes"]], axis=0)
    rows = problem.observed.take(systematic(np.asarray(problem.weights), count))
    return rows.imputed(alpha, beta, (np.arange(count) + 0.5) * GOLDEN % 1)
