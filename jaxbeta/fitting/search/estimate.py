"""From the result of a search to an estimate: parameters, covariance and status."""

import enum
from typing import NamedTuple, overload

import numpy as np

from jaxbeta.fitting.search.climb import AT_BARRIER, MAXIMUM
from jaxbeta.fitting.search.expansion import Expansion, QuadraticModel, charted
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.fitting.search.protocol import Likelihood
from jaxbeta.fitting.search.spikes import Cliff, can_spike
from jaxbeta.fitting.search.stages import Best
from jaxbeta.runtime.arrays import Flag, Flags, Floats, Integers, matmul, xp
from jaxbeta.runtime.loops import fori_loop

# Past this share of rounding error, in the log-likelihood of one observation or in the information
# on the concentration, a maximum cannot be trusted.
_MOST_NOISE = 0.02


class Status(enum.IntEnum):
    """How a fit ended. A batch holds these as integers, which compare equal to the members."""

    CONVERGED = 0
    BOUNDARY = 1
    SPIKE = 2
    MAX_STEPS = 3
    INVALID_DATA = 4

    def __str__(self) -> str:
        return self.name

    @property
    def message(self) -> str:
        """What the status means, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The fit is the best maximum found.",
    Status.BOUNDARY: "The best maximum found has gamma or delta at 0 or 1.",
    Status.SPIKE: (
        "The C-beta likelihood has no regular maximum here: it keeps rising as the density forms a "
        "spike on some observations. This is the best fit whose slope is at least 0.01 at each of "
        "them. Use posterior or family='scbeta', or pass resolution= if the data are rounded."
    ),
    Status.MAX_STEPS: (
        "The search stopped short, so these are not estimates; the data may have no maximum. Given "
        "one data set, fit and regress work in float64 and say why."
    ),
    Status.INVALID_DATA: (
        "The data cannot be fitted. They need more observations than parameters, not all equal, "
        "strictly inside the bounds, and finite weights that are not negative."
    ),
}


@overload
def is_converged(status: Status) -> bool: ...
@overload
def is_converged(status: Integers) -> Flags: ...
@overload
def is_converged(status: Status | Integers) -> bool | Flags: ...
def is_converged(status: Status | Integers) -> bool | Flags:
    return status <= int(Status.BOUNDARY)


class Estimate(NamedTuple):
    """The result of a search, in its problem's layout. It may have leading batch axes."""

    parameters: Floats
    log_likelihood: Floats
    objective: Floats  # with the log prior
    covariance: Floats  # zero where a parameter is not interior
    interior: Flags
    trusted: Flags  # where the covariance is also a fair guide to sampling error
    status: Integers
    newton_took_over: Flags  # from an optimiser that was given

    def reported_covariance(self) -> Floats:
        """The covariance, with NaN wherever it does not exist or would mislead."""
        known = self.trusted & is_converged(self.status[..., None])
        return xp.where(known[..., :, None] & known[..., None, :], self.covariance, np.nan)

    def invalid_unless(self, valid: Flags) -> "Estimate":
        return self._replace(
            parameters=xp.where(valid[..., None], self.parameters, np.nan),
            log_likelihood=xp.where(valid, self.log_likelihood, np.nan),
            status=xp.where(valid, self.status, int(Status.INVALID_DATA)),
            newton_took_over=valid & self.newton_took_over,
        )


def conclude(likelihood: Likelihood, winner: Best) -> Estimate:
    best, kind = winner.best.unpacked(), winner.kind
    box, layout, parameters, delta = likelihood.box, best.layout, best.parameters, best.delta
    inside = box.is_inside(parameters)
    # At δ = 0 or 1 every γ gives the same map.
    pinched = layout.mask("gamma") & ~box.fixed & ((delta == 0) | (delta == 1))
    capped = layout.mask("delta") & (kind == AT_BARRIER) & (delta == 0.5)
    interior = inside & ~pinched & ~capped
    on_edge = (~inside & ~box.fixed)[layout.map].any()

    is_map = layout.mask(*MAP)
    trusted = interior & ~(is_map & on_edge)
    if likelihood.family.degree > 1:
        cliff = Cliff.of(parameters[layout.map], likelihood.span(), likelihood.inner_weights)
        on_cliff = cliff.exists & ~box.fixed[layout.map].all()
        # Without covariates α and β move with the map, and share the fate of its errors.
        trusted &= ~((is_map | likelihood.is_one_law) & on_cliff)

    covariance = xp.where(interior[:, None] & interior, _covariance(best, likelihood, interior), 0)
    parameters, jacobian = likelihood.natural(xp.where(pinched, 0.5, parameters))
    return Estimate(
        parameters,
        log_likelihood=best.log_likelihood,
        objective=best.value,
        covariance=matmul(matmul(jacobian, covariance), jacobian.T),
        interior=interior,
        trusted=trusted,
        status=_status(likelihood, best, kind, on_edge),
        newton_took_over=winner.newton_took_over,
    )


def _status(likelihood: Likelihood, best: Expansion, kind: Integers, on_edge: Flag) -> Integers:
    status = xp.where(on_edge, int(Status.BOUNDARY), int(Status.CONVERGED))
    sound = (kind == MAXIMUM) & _is_sound(likelihood, best, on_edge)
    status = xp.where(sound, status, int(Status.MAX_STEPS))
    if can_spike(likelihood.family):
        spike = (kind == AT_BARRIER) & xp.isfinite(best.log_likelihood)
        status = xp.where(spike, int(Status.SPIKE), status)
    return status.astype(np.int32)


def _is_sound(likelihood: Likelihood, best: Expansion, on_edge: Flag) -> Flags:
    """Whether a level point is a maximum, and not on the way to a limit or lost in noise."""
    box, layout, parameters = likelihood.box, best.layout, best.parameters
    # Only on an edge of SC-beta is a shape of 0 the limit of proper densities.
    runaway = ~box.is_inside(parameters) & ~box.fixed & ~(on_edge & (parameters == box.lower))
    sound = best.noise < _MOST_NOISE * likelihood.weights.sum()
    if "shapes" in layout.profiled:
        sound &= parameters[layout["shapes"]].min() * np.finfo(parameters.dtype).eps < _MOST_NOISE
    else:
        # On the way to a limit the gain dies away, but Newton's step does not.
        drift = likelihood.movement(QuadraticModel.of(best, box.part(layout.position)).step(1.0))
        may_vanish = on_edge & likelihood.is_one_law
        sound &= ~((drift > 0.1) | ((drift < -0.1) & ~may_vanish)).any()
    return sound & ~runaway[layout.others].any()


def _covariance(best: Expansion, likelihood: Likelihood, interior: Flags) -> Floats:
    """The inverse information over the free coordinates; NaN if that is not positive definite."""
    chart, layout = best.chart, best.layout
    in_chart = charted(likelihood.box.part(layout.position), best).part(layout.climbed.map)
    map_is_free = xp.where(
        chart.by_dip, in_chart.is_inside(chart.coordinates), interior[layout.map]
    )
    free = layout.with_map(interior[layout.others], map_is_free)
    identity = np.eye(layout.size, dtype=best.parameters.dtype)
    inverse = _inverse(xp.where(free[:, None] & free, best.information, identity))

    # From the chart's coordinates back to γ and δ.
    of_map = layout.embedded(layout.only(*MAP), chart.of_gamma_and_delta().first, axes=2)
    jacobian = xp.where(free, of_map + identity * ~layout.mask(*MAP), 0)
    return matmul(matmul(jacobian, inverse), jacobian.T)


def _inverse(matrix: Floats) -> Floats:
    """By the sweep operator, which keeps batched LAPACK calls off threads that share XLA's pool."""
    noise = 32 * np.finfo(matrix.dtype).eps * xp.abs(xp.diagonal(matrix))

    def sweep(index: Integers, swept: Floats) -> Floats:
        is_pivot, pivot = index == np.arange(len(swept)), swept[index, index]
        column = xp.where(is_pivot, -1, swept[index])
        rest = xp.where(is_pivot[:, None] | is_pivot, 0, swept)
        return rest - xp.outer(column, column) / xp.where(pivot > noise[index], pivot, np.nan)

    return -fori_loop(0, len(matrix), sweep, matrix)
