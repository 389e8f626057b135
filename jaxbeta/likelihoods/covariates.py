"""The regression likelihood. Parameters are both sets of coefficients, then γ and δ."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.densities import log_density
from jaxbeta.distributions.locations import LOCATORS
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.rowwise import RowwiseLikelihood
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.tracing import jit

_SCREENED_ROWS = 2048


class Rows(NamedTuple):
    y: Any
    rest: Any  # 1 − y
    location: Any  # design matrices
    concentration: Any
    offset: Any


class Model(NamedTuple):
    family: Family
    target: str
    link: str

    def law(self, location: Array, log_concentration: Array, cubic: Cubic) -> Law:
        """Each row's law from its two linear predictors; NaN where there is none."""
        template = Law(self.family, jnp.ones_like(cubic.left), jnp.ones_like(cubic.left), cubic)
        return LOCATORS[self.target](
            template, LINKS[self.link].inverse(location), jnp.exp(log_concentration)
        )

    def terms(
        self, location: Array, log_concentration: Array, cubic: Cubic, rows: Rows
    ) -> tuple[Array, Array]:
        """Each row's log-likelihood and log J."""
        law = self.law(stored(location), stored(log_concentration), cubic)
        point, slope = law.pull(Point.of(rows.y, rows.rest))
        return log_density(law, point, slope), log(slope)

    @partial(jit, static_argnums=0)
    def scores(self, location: Array, log_concentration: Array, shape: Array, rows: Rows) -> Array:
        """Each row's gradient in all the parameters."""
        at = (location, log_concentration, *(jnp.full_like(location, value) for value in shape))
        first = jax.grad(lambda at: jnp.sum(self.terms(at[0], at[1], Cubic.of(*at[2:]), rows)[0]))(
            at
        )
        return jnp.column_stack(
            [rows.location * first[0][:, None], rows.concentration * first[1][:, None], *first[2:]]
        )


def times(matrix: Array, other: Array) -> Array:
    """A matrix product at full precision, which a GPU does not use by default."""
    return jnp.matmul(matrix, other, precision="highest")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegressionLikelihood(RowwiseLikelihood):
    """The columns of each design matrix are orthonormal under the weights, divided by their sum."""

    model: Model = dataclasses.field(metadata={"static": True})

    def predictors(self, coefficients: Array, rows: Rows) -> tuple[Array, Array]:
        split = rows.location.shape[1]
        return times(rows.location, coefficients[:split]) + rows.offset, times(
            rows.concentration, coefficients[split:]
        )

    def terms(self, others: Any, cubic: Cubic, rows: Rows) -> tuple[Array, Array]:
        """``others`` are the coefficients, or else the tuple of both linear predictors."""
        location, concentration = (
            others if isinstance(others, tuple) else self.predictors(others, rows)
        )
        return self.model.terms(location, concentration, cubic, rows)

    def derivatives(
        self, others: Array, cubic: Cubic, rows: Rows, weights: Array, stiffness: Array
    ) -> tuple[Array, Array, Array]:
        """A row depends on four numbers, so four passes serve any number of columns."""
        at = (*self.predictors(others, rows), *jnp.zeros(2, weights.dtype))
        used = 4 if self.family.degree > 1 else 2

        def objective(point: tuple) -> tuple[Array, Array]:
            return self.penalised(point[:2], cubic.moved(*point[2:]), rows, weights, stiffness)

        def gradient(*point: Array) -> tuple[tuple, Array]:
            return jax.grad(objective, has_aux=True)(point)

        def along(direction: Array) -> tuple[tuple, tuple, Array]:
            tangents = tuple(
                jnp.full_like(value, share) for value, share in zip(at, direction, strict=True)
            )
            return jax.jvp(gradient, at, tangents, has_aux=True)

        first, changes, summary = jax.vmap(along, out_axes=(None, 0, None))(
            jnp.eye(used, 4, dtype=weights.dtype)
        )
        second = [jnp.pad(part, [(0, 4 - used)] + [(0, 0)] * (part.ndim - 1)) for part in changes]
        designs = (rows.location, rows.concentration)
        mixed = [times(design.T, part[2:].T) for design, part in zip(designs, second, strict=False)]
        blocks = [
            [times(left.T * part[j], right) for j, right in enumerate(designs)] + [shared]
            for left, part, shared in zip(designs, second, mixed, strict=False)
        ]
        hessian = jnp.block(
            [*blocks, [mixed[0].T, mixed[1].T, jnp.stack([second[2][2:], second[3][2:]])]]
        )
        slopes = [times(part, design) for part, design in zip(first, designs, strict=False)]
        return summary, jnp.concatenate([*slopes, jnp.stack(first[2:])]), hessian

    def _project(self, design: Array, values: Array | float) -> Array:
        """Weighted least squares."""
        return times(self.weights * values, design) / jnp.sum(self.weights)

    def start(self) -> Array:
        rows, link = self.rows, LINKS[self.model.link]
        # Extreme responses are drawn in, for this guess only, so that they do not dominate it.
        mean = jnp.average(rows.y, weights=self.weights)
        location = self._project(
            rows.location, link.forward(0.9 * rows.y + 0.1 * mean) - rows.offset
        )
        p, q, _ = link.inverse(times(rows.location, location) + rows.offset)
        concentration = (
            jnp.sum(self.weights * p * q) / jnp.sum(self.weights * (rows.y - p) ** 2) - 1
        )
        concentration = jnp.clip(concentration, 3 if self.model.target == "mode" else 0.5, 1e8)
        constant = self._project(rows.concentration, jnp.log(concentration))
        return jnp.concatenate([location, constant, jnp.array(IDENTITY, location.dtype)])

    def landmarks(self) -> tuple[Array, Array]:
        return self.rows.y, self.weights

    def screen(
        self, shape: Array, parameters: Array, stiffness: Array | float
    ) -> tuple[Array, Array]:
        """The objective on a thinned sample, with the concentration rescaled to suit.

        In the log s of that scale it is close to n s / 2 − C eˢ, which two values determine.
        """
        stride = -(-len(self.weights) // _SCREENED_ROWS)
        rows, weights = jax.tree.map(lambda leaf: leaf[::stride], (self.rows, self.weights))
        base = jnp.concatenate([parameters[:-2], shape])
        direction = jnp.pad(
            self._project(self.rows.concentration, 1.0), (rows.location.shape[1], 2)
        )
        half = jnp.sum(weights) / 2

        def probe(values: Array, index: Array) -> tuple[Array, Array]:
            best = jnp.log(half * (np.e - 1) / (half + values[0] - values[1]))
            scale = jnp.where(index < 2, index, jnp.clip(jnp.nan_to_num(best, nan=1), -4, 4))
            value = self.penalised(
                (base + scale * direction)[:-2], Cubic.of(*shape), rows, weights, stiffness
            )[0]
            return values.at[index].set(jnp.nan_to_num(value, nan=-jnp.inf)), scale

        values, scales = jax.lax.scan(probe, jnp.zeros(3, base.dtype), jnp.arange(3))
        return jnp.max(values), base + scales[jnp.argmax(values)] * direction
