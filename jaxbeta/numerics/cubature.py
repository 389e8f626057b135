"""Adaptive cubature of a function given by its logarithm, in pure JAX and in fixed memory.

Each cell has a product Gauss rule. Its error is judged from the polynomial through the *logarithms*
at the nodes, which stay smooth where the function is a needle. So a peak that lies between nodes,
thousands of times higher than any, still draws the refinement to it.
"""

from functools import cache, partial, reduce
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from numpy.polynomial import legendre

from jaxbeta.numerics.elementary import log
from jaxbeta.runtime.arrays import Floats, matmul
from jaxbeta.runtime.loops import cond, fold, while_loop
from jaxbeta.runtime.tracing import jit

CELLS_PER_ROUND = 16
_ORDER, _FINE = 4, 7
_LOOSER = 8  # the tolerance of a mean, over that of the integral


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


def points_per_round(dimensions: int) -> int:
    return CELLS_PER_ROUND * len(_rule(dimensions).nodes)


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
        shares = jax.nn.softmax(self.log_masses)
        return jnp.sum(jnp.where(shares[:, None] > 0, shares[:, None] * self.means, 0), axis=0)

    def log_needs(self, unbounded: int) -> Array:
        """Each cell's relative error: in the integral, or in one of the first few means.

        The mean of a quantity that has no bound may rest on cells with hardly any mass.
        """
        total, ratios = self.log_integral, jnp.ones_like(self.log_errors)
        shares = jnp.exp(self.log_masses - total)
        for means in self.means.T[:unbounded]:
            ratios = jnp.fmax(ratios, means / (_LOOSER * jnp.nansum(shares * means)))
        return self.log_errors + log(ratios) - total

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


class Integrand(Protocol):
    def __call__(self, points: Array, rows: Array, is_sample: Array) -> tuple[Array, Array]:
        """The logarithm at each row of ``points``, and some more columns.

        The points are either nodes of the rule, or these rows of the sample.
        """


class Task(NamedTuple):
    columns: int  # that the function returns
    averaged: int  # the first so many of those
    unbounded: int  # the first so many are positive, and their means are refined too
    tolerance: float
    capacity: int  # in cells


class Sample(NamedTuple):
    """Points that are spread as the mass is."""

    log_weights: Array  # the function over their density
    columns: Array


class _Progress(NamedTuple):
    cells: Cells
    used: Array
    log_needs: Array
    sample: Sample
    sampled: Array


def integrate(
    function: Integrand, task: Task, first: tuple[Array, Array], uniform: Floats, count: Array | int
) -> tuple[Cells, Sample]:
    """Refine the cells until the error is tolerable, and then take a sample of so many points.

    A logarithm that is NaN ends the refinement, and makes the error NaN.

    Args:
        first: the corners and sides of the first cells, a whole number of rounds of them.
        uniform: a row for each point, for ``Cells.scatter``; a whole number of rounds again.
    """
    (given, dimensions), dtype, capacity = first[0].shape, first[0].dtype, task.capacity
    half, slots = CELLS_PER_ROUND // 2, np.arange(CELLS_PER_ROUND)
    unit_nodes = _rule(dimensions).nodes.astype(dtype)
    size, function = points_per_round(dimensions), jit(function)  # traced once, under shard_map too

    def next_cells(now: _Progress) -> tuple[Array, Array, Array]:
        """Their rows, corners and sides."""
        cells, is_new = now.cells, now.used < given
        parents = jax.lax.top_k(now.log_needs.astype(np.float32), half)[1]
        along = cells.worst_axes[parents, None] == np.arange(dimensions)
        start, side = cells.corners[parents], cells.sides[parents] / jnp.where(along, 2, 1)
        rows = jnp.where(is_new, now.used + slots, jnp.append(parents, now.used + slots[:half]))
        start = jnp.where(is_new, cells.corners[rows], jnp.vstack([start, start + side * along]))
        return rows, start, jnp.where(is_new, cells.sides[rows], jnp.vstack([side, side]))

    def stage(state: _Progress, is_sample: Array) -> _Progress:
        """Refining and sampling share one loop, so that the function is compiled once."""
        points, log_densities = cond(
            is_sample,
            lambda: state.cells.scatter(uniform[:, 0], uniform[:, 1:]),
            lambda: (jnp.zeros_like(uniform[:, 1:]), jnp.zeros_like(uniform[:, 0])),
        )

        def step(now: _Progress) -> _Progress:
            (rows, start, side), places = next_cells(now), now.sampled + np.arange(size)
            nodes = (start[:, None] + unit_nodes * side[:, None]).reshape(size, dimensions)
            logs, columns = function(jnp.where(is_sample, points[places], nodes), places, is_sample)
            rows = jnp.where(is_sample, capacity, rows)
            new_cells = _cells_of(logs, columns[:, : task.averaged], start, side)
            cells = jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), now.cells, new_cells)
            write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=now.sampled, axis=0)
            return _Progress(
                cells,
                now.used + jnp.where(now.used < given, CELLS_PER_ROUND, half),
                cells.log_needs(task.unbounded),
                jax.tree.map(write, now.sample, Sample(logs - log_densities[places], columns)),
                now.sampled + jnp.where(is_sample, size, 0),
            )

        def goes_on(now: _Progress) -> Array:
            is_rough = jnp.sum(jnp.exp(now.log_needs)) > task.tolerance
            refines = (now.used < given) | (is_rough & (now.used + half <= capacity))
            return jnp.where(is_sample, now.sampled < count, refines)

        return while_loop(goes_on, step, state)

    nothing, zeros = jnp.full(capacity, -np.inf, dtype), partial(jnp.zeros, dtype=dtype)
    corners, sides = (jnp.pad(array, ((0, capacity - given), (0, 0))) for array in first)
    shares, means = zeros((capacity, len(unit_nodes))), zeros((capacity, task.averaged))
    cells = Cells(corners, sides, nothing, shares, means, nothing, jnp.zeros(capacity, np.int32))
    sample = Sample(zeros(len(uniform)), zeros((len(uniform), task.columns)))
    start = _Progress(cells, jnp.int32(0), nothing, sample, jnp.int32(0))
    done = fold(stage, start, jnp.array([False, True]))
    return done.cells, done.sample


def _cells_of(logs: Array, extras: Array, corners: Array, sides: Array) -> Cells:
    """From the function's values at their nodes."""
    count, dimensions = corners.shape
    rule = ProductRule(*(array.astype(corners.dtype) for array in _rule(dimensions)))
    logs, log_volumes = logs.reshape(count, -1), jnp.log(sides.prod(axis=1))
    has_failed = jnp.isnan(logs).any(axis=1)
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
    log_errors = jnp.where(has_failed, np.nan, log_errors)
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
