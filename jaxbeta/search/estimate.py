"""From the end of a search to an estimate: parameters, covariance and status."""

from typing import Any, NamedTuple

import numpy as np

from jaxbeta.numerics.arrays import fori_loop, matmul, xp
from jaxbeta.search.cliff import Cliff
from jaxbeta.search.climb import MAXIMUM, WALLED
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.layout import DELTA, GAMMA, MAP, OTHERS, is_entry
from jaxbeta.search.newton import Paraboloid, charted
from jaxbeta.search.protocol import Likelihood
from jaxbeta.search.status import Status, is_converged
from jaxbeta.search.wall import can_spike

# Past this share of rounding error, in the log-likelihood of one observation or in the information
# on the concentration, a maximum cannot be trusted.
_MOST_NOISE = 0.02


class Estimate(NamedTuple):
    """A fit, as JAX or NumPy arrays."""

    parameters: Any
    log_likelihood: Any
    objective: Any  # with the log prior
    covariance: Any  # zero where a parameter is not interior
    interior: Any
    trusted: Any  # where the covariance is also a fair guide to sampling error
    status: Any

    def reported_covariance(self) -> Any:
        """The covariance, with NaN wherever it does not exist or would mislead."""
        known = self.trusted & is_converged(self.status[..., None])
        return xp.where(known[..., :, None] & known[..., None, :], self.covariance, np.nan)

    def invalid_unless(self, valid: Any) -> "Estimate":
        return self._replace(
            parameters=xp.where(valid[..., None], self.parameters, np.nan),
            log_likelihood=xp.where(valid, self.log_likelihood, np.nan),
            status=xp.where(valid, self.status, int(Status.INVALID_DATA)),
        )


def conclude(likelihood: Likelihood, best: Expansion, kind: Any) -> Estimate:
    box, parameters = likelihood.box, best.parameters
    inside, delta = box.is_inside(parameters), parameters[DELTA]
    is_gamma, is_delta = is_entry(GAMMA, best.count), is_entry(DELTA, best.count)
    # At δ = 0 or 1 every γ gives the same map.
    pinched = is_gamma & ~box.fixed & ((delta == 0) | (delta == 1))
    capped = is_delta & (kind == WALLED) & (delta == 0.5)
    interior = inside & ~pinched & ~capped

    on_edge = (~inside & ~box.fixed)[MAP].any()
    status = xp.where(on_edge, int(Status.BOUNDARY), int(Status.CONVERGED))
    sound = (kind == MAXIMUM) & _is_sound(likelihood, best, on_edge)
    status = xp.where(sound, status, int(Status.MAX_STEPS))
    if can_spike(likelihood.family):
        spike = (kind == WALLED) & xp.isfinite(best.log_likelihood)
        status = xp.where(spike, int(Status.SPIKE), status)

    # Without covariates α and β move with the map, and share the fate of its errors on a cliff.
    on_cliff = Cliff.of(parameters[MAP], likelihood.span()).exists
    on_cliff &= ~box.fixed[MAP].all()
    is_map = is_gamma | is_delta
    trusted = interior & ~(is_map & on_edge) & ~((is_map | likelihood.is_one_law) & on_cliff)

    covariance = xp.where(interior[:, None] & interior, _covariance(best, likelihood, interior), 0)
    parameters, jacobian = likelihood.natural(xp.where(pinched, 0.5, parameters))
    covariance = matmul(matmul(jacobian, covariance), jacobian.T)
    status = status.astype(np.int32)
    return Estimate(
        parameters, best.log_likelihood, best.value, covariance, interior, trusted, status
    )


def _is_sound(likelihood: Likelihood, best: Expansion, on_edge: Any) -> Any:
    """Whether a level end is a maximum, and not a point on the way to a limit or lost in noise."""
    box, parameters = likelihood.box, best.parameters
    # Only on an edge of SC-beta is a shape of 0 the limit of proper densities.
    runaway = ~box.is_inside(parameters) & ~box.fixed & ~(on_edge & (parameters == box.lower))
    sound = best.noise < _MOST_NOISE * likelihood.weights.sum()
    if best.size == best.count:
        # On the way to a limit the gain dies away, but Newton's step does not.
        drift = likelihood.movement(Paraboloid.of(best, box).step(1.0))
        may_vanish = on_edge & likelihood.is_one_law
        sound &= ~((drift > 0.1) | ((drift < -0.1) & ~may_vanish)).any()
    else:
        sound &= parameters[OTHERS].min() * np.finfo(parameters.dtype).eps < _MOST_NOISE
    return sound & ~runaway[OTHERS].any()


def _covariance(best: Expansion, likelihood: Likelihood, interior: Any) -> Any:
    """The inverse information over the free coordinates; NaN if that is not positive definite."""
    chart, others = best.chart, best.count - 2
    inside = charted(likelihood.box.last(best.size), best).last(2).is_inside(chart.coordinates)
    free = xp.concatenate([interior[OTHERS], xp.where(chart.by_dip, inside, interior[MAP])])
    identity = np.eye(best.count, dtype=best.parameters.dtype)
    inverse = _inverse(xp.where(free[:, None] & free, best.information, identity))
    jacobian = xp.pad(chart.of_gamma_and_delta().first, (others, 0))
    jacobian = xp.where(free, jacobian + identity * (np.arange(best.count) < others), 0)
    return matmul(matmul(jacobian, inverse), jacobian.T)


def _inverse(matrix: Any) -> Any:
    """By the sweep operator, which keeps batched LAPACK calls off threads that share XLA's pool."""
    noise = 32 * np.finfo(matrix.dtype).eps * abs(xp.diagonal(matrix))

    def sweep(index: Any, swept: Any) -> Any:
        is_pivot, pivot = index == np.arange(len(swept)), swept[index, index]
        column = xp.where(is_pivot, -1, swept[index])
        rest = xp.where(is_pivot[:, None] | is_pivot, 0, swept)
        return rest - xp.outer(column, column) / xp.where(pivot > noise[index], pivot, np.nan)

    return -fori_loop(0, len(matrix), sweep, matrix)
