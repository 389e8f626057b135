"""Adaptive cubature of a function given by its logarithm, in pure JAX and in fixed memory.

Each cell has a product Gauss rule. Its error is judged from the polynomial through the *logarithms*
at the nodes, which stay smooth where the function is a needle. So a peak that lies between nodes,
thousands of times higher than any, still draws the refinement to it.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from numpy.polynomial import legendre

from jaxbeta.runtime.arrays import Floats, matmul
from jaxbeta.runtime.loops import while_loop

CELLS_PER_ROUND = 16
_ORDER, _FINE = 4, 7


class ProductRule(NamedTuple):
    """For the unit cube. Each node stands in a tile whose volume is its weight."""

    nodes: np.ndarray
    corners: np.ndarray
    sides: np.ndarray
    to_fine: np.ndarray  # interpolates to an even grid that includes the faces


@cache
def _rule(dimensions: int) -> ProductRule:
    nodes, weights = legendre.leggauss(_ORDER)

    def grid(values: np.ndarray) -> np.ndarray:
        return np.stack(np.meshgrid(*[values] * dimensions, indexing="ij"), -1).reshape(
            -1, dimensions
        )

    to_fine = legendre.legvander(np.linspace(-1, 1, _FINE), _ORDER - 1) @ _to_legendre()
    corners = np.cumsum(weights / 2) - weights / 2
    tiles = grid(corners), grid(weights / 2)
    return ProductRule(grid((nodes + 1) / 2), *tiles, reduce(np.kron, [to_fine] * dimensions))


def _to_legendre() -> np.ndarray:
    return np.linalg.inv(legendre.legvander(legendre.leggauss(_ORDER)[0], _ORDER - 1))


class Cells(NamedTuple):
    """One row for each cell. Unused rows have no mass."""

    corners: Array
    sides: Array
    log_masses: Array
    shares: Array  # of a cell's mass, at each of its nodes
    means: Array  # of whatever else the function returns
    log_errors: Array
    worst_axes: Array

    @property
    def log_integral(self) -> Array:
        return logsumexp(self.log_masses)

    @property
    def error(self) -> Array:
        """An estimate of the relative error in the integral."""
        return jnp.exp(logsumexp(self.log_errors) - self.log_integral)

    def mean(self) -> Array:
        shares = jnp.exp(self.log_masses - self.log_integral)
        return jnp.sum(jnp.where(shares[:, None] > 0, shares[:, None] * self.means, 0), axis=0)

    def scatter(self, levels: Floats, offsets: Floats) -> tuple[Array, Array]:
        """Points spread as the mass is, and their log-density.

        A level in (0, 1) picks a tile, and an offset in the unit cube a place within it.
        """
        rule, shares = _rule(self.sides.shape[1]), jnp.exp(self.log_masses - self.log_integral)
        passed = jnp.cumsum(shares)
        levels = levels * passed[-1]
        cell = jnp.searchsorted(passed, levels)
        level_in_cell = 1 - (passed[cell] - levels) / shares[cell]
        passed_in_cell = jnp.cumsum(self.shares[cell], axis=1)[:, :-1]
        node = jnp.sum(passed_in_cell < level_in_cell[:, None], axis=1)
        corners = jnp.asarray(rule.corners, shares.dtype)[node] * self.sides[cell]
        sides = jnp.asarray(rule.sides, shares.dtype)[node] * self.sides[cell]
        points = self.corners[cell] + corners + offsets * sides
        return points, jnp.log(shares[cell] * self.shares[cell, node] / sides.prod(axis=1))


class _Progress(NamedTuple):
    cells: Cells
    used: Array


def integrate(
    function: Callable[[Array], tuple[Array, Array]],
    corners: Array,
    sides: Array,
    extras: int,
    tolerance: float,
    capacity: int,
) -> Cells:
    """Refine these first cells, a whole number of rounds of them, until the error is tolerable.

    ``function`` takes rows of points, and returns their logarithms and ``extras`` more columns.
    """
    (first, dimensions), dtype = corners.shape, corners.dtype
    half, slots = CELLS_PER_ROUND // 2, np.arange(CELLS_PER_ROUND)

    def refine(now: _Progress) -> _Progress:
        cells, is_new = now.cells, now.used < first
        parents = jax.lax.top_k(cells.log_errors.astype(np.float32), half)[1]
        along = cells.worst_axes[parents, None] == np.arange(dimensions)
        start, side = cells.corners[parents], cells.sides[parents] / jnp.where(along, 2, 1)
        rows = jnp.where(is_new, now.used + slots, jnp.append(parents, now.used + slots[:half]))
        start = jnp.where(is_new, cells.corners[rows], jnp.vstack([start, start + side * along]))
        side = jnp.where(is_new, cells.sides[rows], jnp.vstack([side, side]))
        new_cells = _evaluate(function, start, side)
        return _Progress(
            jax.tree.map(lambda old, new: old.at[rows].set(new), cells, new_cells),
            now.used + jnp.where(is_new, CELLS_PER_ROUND, half),
        )

    def goes_on(now: _Progress) -> Array:
        return (now.used < first) | ((now.cells.error > tolerance) & (now.used + half <= capacity))

    nothing = jnp.full(capacity, -np.inf, dtype)
    cells = Cells(
        jnp.pad(corners, ((0, capacity - first), (0, 0))),
        jnp.pad(sides, ((0, capacity - first), (0, 0))),
        nothing,
        jnp.zeros((capacity, _ORDER**dimensions), dtype),
        jnp.zeros((capacity, extras), dtype),
        nothing,
        jnp.zeros(capacity, np.int32),
    )
    return while_loop(goes_on, refine, _Progress(cells, jnp.int32(0))).cells


def _evaluate(
    function: Callable[[Array], tuple[Array, Array]], corners: Array, sides: Array
) -> Cells:
    count, dimensions = corners.shape
    rule = ProductRule(*(array.astype(corners.dtype) for array in _rule(dimensions)))
    logs, extras = function(
        (corners[:, None] + rule.nodes * sides[:, None]).reshape(-1, dimensions)
    )
    logs, log_volumes = logs.reshape(count, -1), jnp.log(sides.prod(axis=1))
    logs = jnp.where(jnp.isfinite(logs), logs, -np.inf)
    log_masses = logs + np.log(rule.sides.prod(axis=1))
    shares = jax.nn.softmax(log_masses, axis=1)
    terms = shares[..., None] * extras.reshape(*logs.shape, -1)
    means = jnp.sum(jnp.where(shares[..., None] > 0, terms, 0), axis=1)

    # Where the function is 0, a fall by a factor of 50 stands in for it.
    lowest = jnp.min(jnp.where(logs > -np.inf, logs, np.inf), axis=1, keepdims=True)
    top = jnp.max(logs, axis=1)
    shape = jnp.where(logs > -np.inf, logs, lowest - 4) - top[:, None]
    errors, slack = _roughness(shape.reshape(count, *[_ORDER] * dimensions))
    fine = logsumexp(matmul(shape, rule.to_fine.T), axis=1, b=1 / len(rule.to_fine))
    log_errors = top + log_volumes + fine + slack + jnp.log(jnp.minimum(errors.sum(axis=0), 1))
    log_errors = jnp.where(jnp.isnan(log_errors), -np.inf, log_errors)
    axes = jnp.argmax(errors, axis=0).astype(np.int32)
    log_totals = logsumexp(log_masses, axis=1) + log_volumes
    return Cells(
        corners, sides, log_totals, jnp.where(shares > 0, shares, 0), means, log_errors, axes
    )


def _roughness(logs: Array) -> tuple[Array, Array]:
    """The rule's relative error along each axis, and how far the logs may rise unseen.

    The constants bound the error on exp(kx) and on a normal density, from Legendre coefficients.
    """
    errors, slack = [], 0
    for axis in range(1, logs.ndim):
        lines = jnp.moveaxis(logs, axis, -1).reshape(len(logs), -1, _ORDER)
        sizes = jnp.abs(matmul(lines, _to_legendre().T.astype(logs.dtype)))
        # Lines far below the highest count for less, though not for as little as they weigh.
        shares = jax.nn.softmax(-jnp.sqrt(1 - jnp.max(lines, axis=-1)) * 2, axis=1)
        _, linear, square, cube = jnp.sum(shares[..., None] * sizes, axis=1).T
        errors.append((linear / 12) ** 4 + (square / 9) ** 2 + cube / 15)
        slack += square / 24 + cube / 2
    return jnp.stack(errors), slack  # type: ignore[return-value]
