"""Nothing moves: every row has the same law. Parameters are (log α, log β, γ, δ)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta.distributions.quadrature import Nodes
from jaxbeta.law import IDENTITY, Family
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.placement import SHAPES
from jaxbeta.likelihoods.predictors import Linear, Linking
from jaxbeta.likelihoods.prior import Prior
from jaxbeta.likelihoods.profiled import ProfiledLikelihood
from jaxbeta.likelihoods.rowwise import Rows, RowwiseLikelihood
from jaxbeta.numerics.arrays import on_host, xp
from jaxbeta.numerics.tracing import jit_with_static
from jaxbeta.search.box import Box
from jaxbeta.special.inverse import logit_deviation

# A fit that reaches this α or β is on its way to a point mass, and has no maximum.
_LARGEST_SHAPE = 1e9
_IS_SHAPE = np.array([True, True, False, False])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneLawLikelihood(RowwiseLikelihood):
    @classmethod
    def of(
        cls, family: Family, weights: Any, box: Box, prior: Prior | None, observed: Observed
    ) -> "OneLawLikelihood":
        constant = Linear(xp.ones_like(weights)[:, None], xp.zeros_like(weights))
        upper = xp.where(xp.isinf(box.upper), _LARGEST_SHAPE, box.upper)
        box = Box(cls.internal(box.lower), cls.internal(upper))
        rows = Rows(observed, (constant, constant))
        return cls(family, weights, box, prior, rows, Linking(SHAPES, "logit"))

    @staticmethod
    def internal(parameters: Any) -> Any:
        return xp.where(_IS_SHAPE, xp.log(parameters), parameters)

    @staticmethod
    def natural(parameters: Any) -> tuple[Any, Any]:
        values = xp.where(_IS_SHAPE, xp.exp(parameters), parameters)
        return values, xp.diag(xp.where(_IS_SHAPE, values, 1))

    def start(self) -> Any:
        """The beta with the data's rough mean and variance."""
        lower, upper, _ = self.span()
        middles = (lower + upper) / 2
        mean = xp.average(middles, weights=self.weights)
        squares = (middles - mean) ** 2 + (upper - lower) ** 2 / 12
        ratio = mean * (1 - mean) / xp.average(squares, weights=self.weights)
        shapes = xp.clip(ratio - 1, 0.5, 1e6) * xp.stack([mean, 1 - mean])
        return xp.concatenate([xp.log(shapes), np.array(IDENTITY, mean.dtype)])

    def screen_data(self, maps: Any, parameters: Any, stiffness: Any) -> tuple[Any, Any]:
        box = Box(*(self.natural(side)[0] for side in self.box))
        shapes = _closest_shapes(self.family, box, parameters, maps)
        shapes = np.asarray(shapes) if on_host([maps]) else shapes
        positions = self.box.clip(xp.concatenate([xp.log(shapes), maps], axis=1))
        return self.values(self.rows, self.weights, positions, stiffness), positions


@jit_with_static(0)
def _closest_shapes(family: Family, box: Box, parameters: Any, maps: Any) -> Any:
    """For each map, the α and β that bring it closest to the law with these parameters."""
    law = family.law(*OneLawLikelihood.natural(parameters)[0])
    steps = np.linspace(-5, 5, 48, dtype=maps.dtype) * logit_deviation(law.alpha, law.beta)
    nodes = Nodes.of(law, jnp.log(law.alpha / law.beta) + steps)
    sample = Exact(nodes.x.p, nodes.x.q)
    closest = ProfiledLikelihood.of(family, jnp.exp(nodes.log_density), box, None, sample)
    found = jax.vmap(lambda at: closest.profile(at, tolerance=0.02).law)(maps)
    return jnp.stack([found.alpha, found.beta], axis=1)
