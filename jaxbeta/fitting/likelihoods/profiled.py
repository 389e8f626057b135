"""The likelihood of exact observations, with α and β profiled out.

This is the inner loop of a batch fit: α and β follow from a few sums, so only γ and δ climb. Read
``expand_data`` first, which each step of a climb calls, and then ``screen``.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.best_shapes import best_shapes
from jaxbeta.fitting.likelihoods.coreset import coreset_of
from jaxbeta.fitting.likelihoods.derivatives import Derivatives, of_exact
from jaxbeta.fitting.likelihoods.objective import Objective, in_chart
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.statistics import Sample, Statistics, statistics_of
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import Expansion
from jaxbeta.fitting.search.grid import LEVELS
from jaxbeta.fitting.search.layout import Box, Layout
from jaxbeta.fitting.search.protocol import Detail, Margins, Screened, Span
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.runtime.arrays import Flags, Floats, Integer, on_host, xp, xp_special
from jaxbeta.runtime.fusion import steady_sum
from jaxbeta.runtime.loops import cond
from jaxbeta.runtime.tracing import jit_with_static

_LAYOUT = Layout.of(dict(ONE_LAW.sizes), profiled=("shapes",))
# Tolerances of α and β, short of the exact. The value's error is about their fourth power.
_SCREENING, _CLIMBING = 0.1, 0.003
_BINS, _BINS_IF_LONG, _LONGEST_SHORT = 16, 64, 2**10


class Profile(NamedTuple):
    """The best α and β for one map, and the log-likelihood there, per unit of weight."""

    shapes: Floats
    log_likelihood: Floats

    @classmethod
    def of(
        cls, family: Family, data: Statistics, cubic: Cubic, box: Box, tolerance: Floats | float
    ) -> "Profile":
        """Within this box on α and β, to a relative error of about tolerance².

        At their best, the shapes' own moves add nothing to the log-likelihood's gradient.
        """
        tilt = None if family.jacobian else cubic
        shapes = best_shapes(*stop_gradient((data.log_means, tilt)), box, tolerance)
        return cls(
            shapes, data.log_means.log_likelihood(shapes[0], shapes[1], tilt) - data.mean_log_slope
        )

    def derivatives(self, family: Family, data: Statistics, cubic: Cubic) -> Derivatives:
        """In α, β and the end slopes, from statistics that were made with derivatives."""
        alpha, beta = jnp.asarray(self.shapes)
        law = Law(family, alpha, beta, cubic)
        return of_exact(
            law, data.log_means.origin, data.log_means.offsets, data.map_entries(alpha, beta)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProfiledLikelihood(Objective):
    """Observations strictly inside (0, 1). A position is (γ, δ)."""

    observed: Exact
    total: Floats  # of the weights
    whole: Sample
    coreset: Sample
    logits: Ranked | None
    coreset_error: Floats  # roughly, in the log-likelihood of short data with wide bins
    ties: Floats  # the mean weight of a distinct value

    is_one_law = True

    @classmethod
    def of(
        cls, family: Family, observed: Exact, weights: Floats, box: Box, prior: Prior | None
    ) -> "ProfiledLikelihood":
        total, whole = steady_sum(weights), Sample.of(observed, weights)
        of_whole = partial(cls, family, weights, box, prior, observed, total, whole)
        if family.degree == 1:  # It has no map to search for, and is spared the sort.
            return of_whole(whole, None, 0 * total, 0 * total)
        logits = Ranked.of(xp.log(observed.x / observed.rest), weights, roughly=True)
        is_long = len(weights) > _LONGEST_SHORT
        coreset = Sample.of(*coreset_of(logits, _BINS_IF_LONG if is_long else _BINS))
        error = 0 * total if is_long else total * xp.abs(_mean_log(coreset) - _mean_log(whole))
        return of_whole(coreset, logits, error, total / logits.count_distinct().astype(total.dtype))

    @property
    def layout(self) -> Layout:
        return _LAYOUT

    @property
    def inner_weights(self) -> Floats:
        return self.weights

    @property
    def shapes_box(self) -> Box:
        return self.box.part(self.layout["shapes"])

    @property
    def is_long(self) -> bool:
        return self.family.degree > 1 and self.weights.shape[-1] > _LONGEST_SHORT

    @property
    def margins(self) -> Margins:
        """They are tuned by trial; ``benchmarks/kept.py`` shows what a change to them loses.

        A fixed parameter or a user's prior can make the objective so steep between the grid's
        maps that a climb may rise by any amount.
        """
        total, is_steep = self.total, self.box.fixed.any()
        is_steep |= self.prior is not None and not self.prior.is_built_in
        rise = xp.where(is_steep, np.inf, 1.5 + (total / 160) ** 2 + 2 * self.coreset_error)
        # A gap's maximum is shaped by the two values beside it, with all their ties and weights.
        gap = 1.5 * xp.maximum(self.ties, 1)
        return Margins(rise, lag=0.2, coreset=1 + total / 2000, sharp=2 + total / 1000, gap=gap)

    def span(self) -> Span:
        return self.observed.span()

    def bin_means(self) -> Floats:
        assert self.logits is not None
        return self.logits._replace(values=xp_special.expit(self.logits.values)).means_between(
            LEVELS
        )

    @property
    def has_cusps(self) -> bool:
        return self.family.degree == 3 and not self.family.jacobian

    def gaps_near(self, x: Floats, count: int) -> Floats:
        assert self.logits is not None
        return xp_special.expit(self.logits.gaps_near(xp.log(x / (1 - x)), count))

    def start(self) -> Floats:
        return np.array([1, 1, *IDENTITY], self.weights.dtype)

    def movement(self, step: Floats) -> Floats:
        """Empty, since a position holds nothing but the map."""
        return step[self.layout.climbed.others]

    def internal(self, parameters: Floats) -> Floats:
        return parameters

    def natural(self, parameters: Floats) -> tuple[Floats, Floats]:
        return parameters, np.eye(len(parameters), dtype=parameters.dtype)

    def screen(self, maps: Floats, parameters: Floats, stiffness: Floats | float) -> Screened:
        values: Floats = _screened(self.family, self.coreset, self.shapes_box, maps, stiffness)
        return Screened(self.total * (np.asarray(values) if on_host([maps]) else values), maps)

    def value_of_data(
        self, position: Floats, stiffness: Floats | float, detail: Integer | int
    ) -> Floats:
        data, profile = self._profile(Cubic.of(*position), None, detail)
        return self.total * (profile.log_likelihood - stiffness * data.barrier)

    def _profile(
        self, cubic: Cubic, stiffness: Floats | float | None, detail: Integer | int
    ) -> tuple[Statistics, Profile]:
        over = partial(statistics_of, self.family, cubic=cubic, stiffness=stiffness)
        is_coarse, eps = (
            self.is_long and detail == int(Detail.CORESET),
            np.finfo(self.total.dtype).eps,
        )
        data = cond(is_coarse, partial(over, self.coreset), partial(over, self.whole))
        tolerance = jnp.where(detail == int(Detail.EXACT), eps**0.4, _CLIMBING).astype(eps.dtype)
        return data, Profile.of(self.family, data, cubic, self.shapes_box, tolerance)

    def expand_data(
        self, position: Floats, chart: Chart, stiffness: Floats | float, detail: Integer | int
    ) -> Expansion:
        family, total, eps = self.family, self.total, np.finfo(position.dtype).eps
        cubic = Cubic.of(*position)
        data, profile = self._profile(cubic, stiffness, detail)
        shapes, log_likelihood = profile
        gradient, hessian = in_chart(profile.derivatives(family, data, cubic), self.layout, chart)
        alpha_is_free, beta_is_free = self.shapes_box.is_inside(shapes)
        without_alpha = _eliminate(Derivatives(gradient, hessian), alpha_is_free)
        of_map = _eliminate(without_alpha, beta_is_free)
        # The sizes of what is summed, which bound the rounding.
        size = 16 + jnp.abs(log_likelihood) + 16 * jnp.sqrt(jnp.min(shapes))
        size += jnp.sum(jnp.abs((shapes - 1) * data.log_means.offsets))
        return Expansion(
            self.layout,
            value=total * (log_likelihood - stiffness * data.barrier),
            noise=2 * eps * total * size,
            log_likelihood=total * log_likelihood,
            least_log_slope=jnp.log(data.least_slope),
            chart=chart,
            parameters=self.layout.with_map(shapes, position),
            information=-total * hessian,
            gradient=total * of_map.gradient,
            hessian=total * of_map.hessian,
        )


def _mean_log(sample: Sample) -> Floats:
    return steady_sum(sample.shares * xp.log(sample.x * sample.rest))


@jit_with_static(0)
def _screened(
    family: Family, coreset: Sample, box: Box, maps: Floats, stiffness: Floats | float
) -> Array:
    """The objective at each map, for a unit of weight."""

    def value(map_: Floats) -> Floats:
        cubic = Cubic.of(*map_)
        data = statistics_of(family, coreset, cubic)
        profile = Profile.of(family, data, cubic, box, _SCREENING)
        return profile.log_likelihood - stiffness * data.barrier

    return jnp.asarray(jax.vmap(value)(maps))


def _eliminate(derivatives: Derivatives, is_free: Flags) -> Derivatives:
    """Drop the first coordinate: maximise over it if it is free, and hold it otherwise.

    At its best it moves with the others as −H₀ⱼ / H₀₀, which leaves Schur's complement.
    """
    gradient, hessian = derivatives
    factor = xp.where(is_free & (hessian[0, 0] != 0), hessian[1:, 0] / hessian[0, 0], 0)
    return Derivatives(
        gradient[1:] - factor * gradient[0], hessian[1:, 1:] - factor[:, None] * hessian[0, 1:]
    )
