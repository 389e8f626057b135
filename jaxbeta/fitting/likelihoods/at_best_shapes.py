"""From a pass over exact values to the log-likelihood at the best α and β for that map."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.best_shapes import best_shapes
from jaxbeta.fitting.likelihoods.derivatives import Derivatives, of_exact
from jaxbeta.fitting.likelihoods.statistics import Pass
from jaxbeta.fitting.search.box import Box
from jaxbeta.law import Family, Law
from jaxbeta.runtime.arrays import Floats


class Profile(NamedTuple):
    """All is per unit of weight."""

    shapes: Floats
    log_likelihood: Floats

    @classmethod
    def of(
        cls, family: Family, data: Pass, cubic: Cubic, box: Box, tolerance: Floats | float
    ) -> "Profile":
        """Within this box on α and β, to a relative error of about tolerance².

        At their best, the shapes' own moves add nothing to the log-likelihood's gradient.
        """
        tilt = None if family.jacobian else cubic
        shapes = best_shapes(*stop_gradient((data.sums, tilt)), box, tolerance)
        return cls(
            shapes, data.sums.log_likelihood(shapes[0], shapes[1], tilt) - data.mean_log_slope
        )

    def derivatives(self, family: Family, data: Pass, cubic: Cubic) -> Derivatives:
        """In α, β and the end slopes, from a pass that has its own."""
        alpha, beta = jnp.asarray(self.shapes)
        law = Law(family, alpha, beta, cubic)
        return of_exact(law, data.sums.origin, data.sums.mean_logs, data.map_entries(alpha, beta))
