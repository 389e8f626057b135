"""The regression likelihood. Parameters are both sets of coefficients, then γ and δ."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.densities import log_density
from jaxbeta.distributions.locations import LOCATORS
from jaxbeta.fitting.rowwise import RowwiseLikelihood
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.regression.links import LINKS
from jaxbeta.special.elementary import log
from jaxbeta.special.point import Point

_SCREENED_ROWS = 2048


class Model(NamedTuple):
    family: Family
    target: str
    link: str

    def law(self, location: Array, log_concentration: Array, gamma: Array, delta: Array) -> Law:
        """Each row's law from its two linear predictors; NaN where there is none."""
        template = Law(self.family, jnp.ones_like(gamma), jnp.ones_like(gamma), gamma, delta)
        return LOCATORS[self.target](template, LINKS[self.link].inverse(location), jnp.exp(log_concentration))


class Rows(NamedTuple):
    y: Array
    rest: Array  # 1 − y
    location: Array  # design matrices
    concentration: Array
    offset: Array


def times(matrix: Array, other: Array) -> Array:
    """A matrix product at full precision, which a GPU does not use by default."""
    return jnp.matmul(matrix, other, precision="highest")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegressionLikelihood(RowwiseLikelihood):
    """The columns of each design matrix are orthonormal under the weights, divided by their sum."""

    model: Model = dataclasses.field(metadata={"static": True})

    def predictors(self, parameters: Array, rows: Rows) -> tuple[Array, Array, Array, Array]:
        split = rows.location.shape[1]
        location = times(rows.location, parameters[:split]) + rows.offset
        return location, times(rows.concentration, parameters[split:-2]), parameters[-2], parameters[-1]

    def terms(self, parameters: Any, rows: Rows) -> tuple[Array, Array]:
        """``parameters`` may also be a tuple of ``predictors``."""
        law = self.model.law(*(parameters if isinstance(parameters, tuple) else self.predictors(parameters, rows)))
        point, slope = law.pull(Point.of(rows.y, rows.rest))
        return log_density(law, point, slope), log(slope)

    def derivatives(self, parameters: Array, rows: Rows, weights: Array, stiffness: Array) -> tuple[Array, Array, Array]:
        """A row depends on four numbers, so four passes give the Hessian for any number of columns."""
        at, used = self.predictors(parameters, rows), self.family.degree + 1

        def gradient(*predictors: Array) -> tuple[tuple, Array]:
            return jax.grad(self.penalised, has_aux=True)(predictors, rows, weights, stiffness)

        def along(direction: Array) -> tuple[tuple, tuple, Array]:
            tangents = tuple(jnp.full_like(value, share) for value, share in zip(at, direction, strict=True))
            return jax.jvp(gradient, at, tangents, has_aux=True)

        first, second, summary = jax.vmap(along, out_axes=(None, 0, None))(np.eye(4, dtype=weights.dtype)[:used])
        second = [jnp.pad(part, [(0, 4 - used)] + [(0, 0)] * (part.ndim - 1)) for part in second]
        designs = (rows.location, rows.concentration)
        mixed = [times(design.T, part[2:].T) for design, part in zip(designs, second, strict=False)]
        blocks = [
            [times(left.T * part[j], right) for j, right in enumerate(designs)] + [shared]
            for left, part, shared in zip(designs, second, mixed, strict=False)
        ]
        hessian = jnp.block([*blocks, [mixed[0].T, mixed[1].T, jnp.stack([second[2][2:], second[3][2:]])]])
        slopes = [times(part, design) for part, design in zip(first, designs, strict=False)]
        return summary, jnp.concatenate([*slopes, jnp.stack(first[2:])]), hessian

    def score_products(self, parameters: Array) -> Array:
        """The weighted sum of the outer products of the rows' scores."""

        def of_block(rows: Rows, weights: Array) -> Array:
            spread = tuple(jnp.broadcast_to(value, weights.shape) for value in self.predictors(parameters, rows))
            first = jax.grad(lambda predictors: jnp.sum(self.terms(predictors, rows)[0]))(spread)
            scores = jnp.column_stack([rows.location * first[0][:, None], rows.concentration * first[1][:, None], *first[2:]])
            return times(scores.T * weights, scores)

        return jnp.sum(self.in_blocks(of_block), axis=0)

    def _project(self, design: Array, values: Array | float) -> Array:
        """Weighted least squares."""
        return times(self.weights * values, design) / jnp.sum(self.weights)

    def start(self) -> Array:
        rows, link = self.rows, LINKS[self.model.link]
        # Extreme responses are drawn in, for this guess only, so that they do not dominate it.
        mean = jnp.average(rows.y, weights=self.weights)
        location = self._project(rows.location, link.forward(0.9 * rows.y + 0.1 * mean) - rows.offset)
        p, q, _ = link.inverse(times(rows.location, location) + rows.offset)
        concentration = jnp.sum(self.weights * p * q) / jnp.sum(self.weights * (rows.y - p) ** 2) - 1
        concentration = jnp.clip(concentration, 3 if self.model.target == "mode" else 0.5, 1e8)
        constant = self._project(rows.concentration, jnp.log(concentration))
        return jnp.concatenate([location, constant, jnp.array(IDENTITY, location.dtype)])

    def landmarks(self) -> tuple[Array, Array]:
        return self.rows.y, self.weights

    def screen(self, shape: Array, parameters: Array, stiffness: Array) -> tuple[Array, Array]:
        """The objective, on a thinned sample, with the location kept and the concentration rescaled.

        In the log s of that scale it is close to n s / 2 − C eˢ, which two values determine.
        """
        stride = -(-len(self.weights) // _SCREENED_ROWS)
        rows, weights = jax.tree.map(lambda leaf: leaf[::stride], (self.rows, self.weights))
        base = jnp.concatenate([parameters[:-2], shape])
        direction = jnp.pad(self._project(self.rows.concentration, 1.0), (rows.location.shape[1], 2))
        half = jnp.sum(weights) / 2

        def probe(values: Array, index: Array) -> tuple[Array, Array]:
            best = jnp.log(half * (np.e - 1) / (half + values[0] - values[1]))
            scale = jnp.where(index < 2, index, jnp.clip(jnp.nan_to_num(best, nan=1), -4, 4))
            value = self.penalised(base + scale * direction, rows, weights, stiffness)[0]
            return values.at[index].set(jnp.nan_to_num(value, nan=-jnp.inf)), scale

        values, scales = jax.lax.scan(probe, jnp.zeros(3, base.dtype), jnp.arange(3))
        return jnp.max(values), base + scales[jnp.argmax(values)] * direction
