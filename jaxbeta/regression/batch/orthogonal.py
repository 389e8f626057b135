"""Weighted least squares for many rows at once, by the modified Gram-Schmidt process.

The weights of one row can span more digits than float32 has, as when one group is all zeros. The
normal equations would then lose the light cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.runtime.arrays import collinearity_limit, matmul


class Basis(NamedTuple):
    """Combinations of a design's columns that are orthogonal under a row's weights.

    Each array leads with an axis for those, and ends with one for the rows.
    """

    columns: Array  # their values at the samples
    directions: Array  # their coefficients
    pivots: Array  # their weighted sums of squares, or 0 for one that is left out

    @classmethod
    def of(
        cls, design: Array, weights: Array, is_free: Array, floor: Array | None = None
    ) -> "Basis":
        """Weights may be negative. A column is left out if it is not free, or if next to nothing
        is left of its sum of squares, or of ``floor`` if that is given."""
        if floor is None:
            floor = jnp.asarray(matmul(design.T**2, jnp.abs(weights)))
        least = jnp.maximum(collinearity_limit(design.dtype) ** 2 * floor, _tiny(design))
        least = jnp.where(is_free, least, jnp.inf)

        def sweep(stacks: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], Array]:
            """Takes one column out of those after it."""
            products = jnp.sum(stacks[0] * (weights * stacks[0][index]), axis=1)
            pivot = jnp.where(jnp.abs(products[index]) > least[index], products[index], 0)
            shares = jnp.where(indices[:, None] > index, products * _reciprocal(pivot), 0)
            return tuple(stack - shares[:, None] * stack[index] for stack in stacks), pivot

        indices, identity = jnp.arange(len(least)), jnp.eye(len(least), dtype=design.dtype)
        start = tuple(part[..., None] + jnp.zeros_like(weights[0]) for part in (design.T, identity))
        (columns, directions), pivots = lax.scan(sweep, start, indices)
        return cls(columns, directions, pivots)

    def solve(self, scores: Array) -> Array:
        """(XᵀWX)⁻¹ Xᵀ scores, which goes uphill even where XᵀWX is not positive definite."""
        along = jnp.sum(self.columns * scores, axis=1) * _reciprocal(jnp.abs(self.pivots))
        return jnp.sum(self.directions * along[:, None], axis=0)

    @property
    def inverse(self) -> Array:
        """(XᵀWX)⁻¹, or a generalised inverse."""
        scaled = self.directions * _reciprocal(self.pivots)[:, None]
        return jnp.sum(scaled[:, :, None] * self.directions[:, None], axis=0)

    @property
    def log_determinant(self) -> Array:
        return jnp.sum(jnp.log(jnp.where(self.pivots > 0, self.pivots, 1)), axis=0)


def _tiny(like: Array) -> float:
    """The least pivot, whose square a derivative can still divide by."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def _reciprocal(pivots: Array) -> Array:
    return jnp.where(pivots == 0, 0, 1 / jnp.where(pivots == 0, 1, pivots))


def _on_cells(design: Array, is_used: Array) -> Basis:
    design = lax.stop_gradient(design)
    floor = jnp.sum(design**2, axis=0)[:, None]
    return Basis.of(design, is_used.astype(design.dtype), floor > 0, floor)


def independent_columns(design: Array, is_used: Array) -> Array:
    """For each row, which columns add to those before them, at the samples that it uses."""
    return _on_cells(design, is_used).pivots > 0


def null_directions(design: Array, is_used: Array) -> Array:
    """For each row, changes of the coefficients that move none of its samples; the rest are 0."""
    basis = _on_cells(design, is_used)
    sizes = jnp.abs(basis.directions) * jnp.linalg.norm(design, axis=0)[:, None]
    is_real = sizes >= collinearity_limit(design.dtype) * sizes.max(axis=1, keepdims=True)
    return jnp.where(is_real & (basis.pivots == 0)[:, None], basis.directions, 0)
