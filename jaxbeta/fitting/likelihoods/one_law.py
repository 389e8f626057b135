"""The likelihood of one law, climbed in log α, log β, γ and δ.

It serves intervals and counts, and the plain beta under an optimiser of the user's.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.derivatives import Derivatives, outer
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.profiled import Profile
from jaxbeta.fitting.likelihoods.row_terms import (
    LawParameters,
    RowTerms,
    row_derivatives,
    row_terms,
)
from jaxbeta.fitting.likelihoods.rowwise import RowwiseLikelihood, values_at
from jaxbeta.fitting.likelihoods.statistics import Sample, statistics_of
from jaxbeta.fitting.search.layout import Box
from jaxbeta.fitting.search.protocol import Screened
from jaxbeta.law import IDENTITY, Family
from jaxbeta.properties.quadrature import Nodes
from jaxbeta.runtime.arrays import Floats, on_host, xp
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.special.inverse import logit_deviation

# A fit that reaches this α or β is on its way to a point mass, and has no maximum. But data near
# an end need a large one, so it may also grow until the other shape reaches the second limit.
_LARGEST_SHAPE, _LARGEST_OTHER = 1e9, 1e5
_IS_SHAPE = ONE_LAW.mask("shapes")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SameLaw:
    """The ``RowModel`` in which every row has the same law."""

    family: Family = dataclasses.field(metadata={"static": True})
    observed: Observed
    layout = ONE_LAW

    def terms(self, parameters: Floats, stiffness: Floats | float) -> RowTerms:
        return row_terms(self.family, self._laws(parameters), self.observed, stiffness)

    def expanded(
        self, parameters: Floats, stiffness: Floats | float
    ) -> tuple[RowTerms, Derivatives]:
        """In log α, f′ = α f_α and f″ = α² f_αα + α f_α."""
        alpha, beta, _, _ = laws = self._laws(parameters)
        gradient, hessian = row_derivatives(self.family, laws, self.observed, stiffness)
        rates = xp.stack([alpha, beta, self._ones, self._ones][: len(gradient)])
        is_own = np.diag(_IS_SHAPE[: len(gradient)])[..., None]
        hessian = hessian * outer(rates, rates) + is_own * gradient * rates
        return self.terms(parameters, stiffness), Derivatives(gradient * rates, hessian)

    def designs(self) -> list[Floats]:
        return [self._ones[:, None]] * (4 if self.family.degree > 1 else 2)

    def movement(self, step: Floats) -> Floats:
        return step[ONE_LAW["shapes"]]

    @property
    def _ones(self) -> Floats:
        return xp.ones_like(self.observed.columns[0])

    def _laws(self, parameters: Floats) -> LawParameters:
        log_alpha, log_beta, gamma, delta = xp.split(parameters, ONE_LAW.size, axis=-1)
        return xp.exp(log_alpha) * self._ones, xp.exp(log_beta) * self._ones, gamma, delta


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneLawLikelihood(RowwiseLikelihood[SameLaw]):
    is_one_law = True

    @classmethod
    def of(
        cls, family: Family, observed: Observed, weights: Floats, box: Box, prior: Prior | None
    ) -> "OneLawLikelihood":
        mean = xp.average(observed.span().middle, weights=weights)
        largest = xp.maximum(_LARGEST_SHAPE, _LARGEST_OTHER / xp.stack([1 - mean, mean]))
        upper = xp.where(
            xp.isinf(box.upper), ONE_LAW.with_map(largest, xp.ones_like(largest)), box.upper
        )
        box = Box(cls.internal(box.lower), cls.internal(upper))
        return cls(family, weights, box, prior, SameLaw(family, observed))

    @staticmethod
    def internal(parameters: Floats) -> Floats:
        return xp.where(_IS_SHAPE, xp.log(parameters), parameters)

    @staticmethod
    def natural(parameters: Floats) -> tuple[Floats, Floats]:
        values = xp.where(_IS_SHAPE, xp.exp(parameters), parameters)
        return values, xp.diag(xp.where(_IS_SHAPE, values, 1))

    def start(self) -> Floats:
        """The beta with the data's rough mean and variance."""
        span = self.span()
        middles = span.middle
        mean = xp.average(middles, weights=self.weights)
        squares = (middles - mean) ** 2 + (span.upper - span.lower) ** 2 / 12
        ratio = mean * (1 - mean) / xp.average(squares, weights=self.weights)
        most = xp.maximum(1e6, 10 / (mean * (1 - mean)))
        shapes = xp.clip(ratio - 1, 0.5, most) * xp.stack([mean, 1 - mean])
        return ONE_LAW.with_map(xp.log(shapes), np.array(IDENTITY, mean.dtype))

    def screen(self, maps: Floats, parameters: Floats, stiffness: Floats | float) -> Screened:
        box = Box(self.natural(self.box.lower)[0], self.natural(self.box.upper)[0])
        shapes: Floats = _closest_shapes(self.family, box, parameters, maps)
        if on_host([maps]):
            shapes = np.asarray(shapes)
        positions = self.box.clip(ONE_LAW.with_map(xp.log(shapes), maps))
        return Screened(values_at(positions, self.rows, self.weights, stiffness), positions)


@jit_with_static(0)
def _closest_shapes(family: Family, box: Box, parameters: Floats, maps: Floats) -> Array:
    """For each map, the α and β that bring it closest to the law with these parameters."""
    law = family.law(*OneLawLikelihood.natural(parameters)[0])
    steps = np.linspace(-5, 5, 48, dtype=maps.dtype) * logit_deviation(law.alpha, law.beta)
    nodes = Nodes.of(law, jnp.log(law.alpha / law.beta) + steps)
    sample = Sample.of(Exact(nodes.x.p, nodes.x.q), jnp.exp(nodes.log_density))

    def closest(map_: Floats) -> Floats:
        cubic = Cubic.of(*map_)
        data = statistics_of(family, sample, cubic)
        return Profile.of(family, data, cubic, box.part(ONE_LAW["shapes"]), tolerance=0.02).shapes

    return jnp.asarray(jax.vmap(closest)(maps))
