"""The area under a rising curve (u(t), v(t)) in the unit square, by a sweep along t.

On each panel both coordinates are interpolated, and ∫ v du is exact for the two polynomials. The
curve cannot leave the box between a panel's ends, so nothing hides between the nodes: a step in
either coordinate shows in its last coefficients, which set the panel's width.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import legendre
from scipy import special

from jaxbeta.runtime.loops import while_loop
from jaxbeta.runtime.tracing import broadcasting

_NODES, _MOST_PANELS = 24, 20_000
_TOLERANCE = {"float32": 1e-6, "float64": 1e-9}  # for a panel; its error is mostly far smaller

# From parameters, and values of t on a new first axis, to u and v.
Curve: TypeAlias = Callable[[list[Array], Array], tuple[Array, Array]]


class _Rule(NamedTuple):
    nodes: np.ndarray  # Lobatto's, from 0 to 1
    increments: np.ndarray  # from the values of u to its slope times each node's weight
    roughness: np.ndarray  # to the last Legendre coefficients


@cache
def _rule(dtype: np.dtype) -> _Rule:
    last = legendre.Legendre.basis(_NODES - 1)
    nodes = np.r_[-1, special.roots_jacobi(_NODES - 2, 1, 1)[0], 1]
    weights = 2 / (_NODES * (_NODES - 1) * last(nodes) ** 2)
    coefficients = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    slopes = legendre.legvander(nodes, _NODES - 2) @ legendre.legder(coefficients)
    arrays = (nodes + 1) / 2, weights[:, None] * slopes, coefficients[-3:]
    return _Rule(*(array.astype(dtype) for array in arrays))


def _applied(matrix: np.ndarray, values: Array) -> Array:
    """Both matrices give 0 for a constant, so the first value is taken out, with its rounding."""
    return jnp.tensordot(matrix, values - values[0], 1, precision="highest")


class _Panel(NamedTuple):
    nodes: Array
    u: Array
    v: Array

    def area(self) -> Array:
        return jnp.sum(self.v * _applied(_rule(self.u.dtype).increments, self.u), axis=0)

    def area_before(self, node: Array) -> Array:
        """By the trapezoid rule."""
        u, v = (_at(values, node) for values in (self.u, self.v))
        return (u - self.u[0]) * (v + self.v[0]) / 2

    def error(self) -> Array:
        rough_u, rough_v = (
            jnp.max(jnp.abs(_applied(_rule(values.dtype).roughness, values)), axis=0)
            for values in (self.u, self.v)
        )
        return rough_u * (self.v[-1] - self.v[0]) + rough_v * (self.u[-1] - self.u[0])

    def box_to(self, node: int) -> Array:
        """The area of the box between this node and each. It bounds the trapezoid's error."""
        return (self.u - self.u[node]) * (self.v - self.v[node])


def _at(values: Array, node: Array) -> Array:
    return jnp.take_along_axis(values, node[None], axis=0)[0]


class _Sweep(NamedTuple):
    edge: Array
    width: Array
    totals: list[Array]  # the area, and its derivatives in the leaves that move
    panels: Array | int


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def area_under(
    curve: Curve, precision: str, leaves: list[Array], start: Array, stop: Array
) -> Array:
    """∫ v du from start to stop, which are held still. It has forward and reverse derivatives.

    ``start`` and ``stop`` have the result's rank. Along an axis where they have length 1, the
    panels are shared, so a coordinate that does not vary along another such axis is found once.
    The leaves must lead with axes that broadcast to the result's, or have none. ``precision``
    names the floating type whose accuracy is wanted.
    """
    return _swept(curve, precision, leaves, [], start, stop)[0]


@partial(area_under.defjvp, symbolic_zeros=True)
@broadcasting
def _area_under_jvp(
    curve: Curve,
    precision: str,
    primals: tuple[list[Array], Array, Array],
    tangents: tuple[list[Array], Array, Array],
) -> tuple[Array, Array]:
    """Each element gets its own copy of a moving leaf, so one pass back gives all derivatives."""
    (leaves, start, stop), changes = primals, tangents[0]
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    shape = jax.eval_shape(partial(area_under, curve, precision), *primals).shape
    copies = [
        jnp.broadcast_to(leaf, shape + leaf.shape[len(shape) :]) if i in moving else leaf
        for i, leaf in enumerate(leaves)
    ]
    area, *gradients = _swept(curve, precision, copies, moving, start, stop)
    terms = (
        jnp.sum(gradient * changes[i], axis=range(len(shape), gradient.ndim))
        for i, gradient in zip(moving, gradients, strict=True)
    )
    return area, sum(terms, jnp.zeros_like(area))


def _swept(
    curve: Curve, precision: str, leaves: list[Array], moving: list[int], start: Array, stop: Array
) -> list[Array]:
    start, stop = lax.stop_gradient((start, stop))
    tolerance, eps = _TOLERANCE[precision], float(jnp.finfo(precision).eps)
    narrowest = 4 * float(jnp.finfo(start.dtype).eps)
    shares = _rule(start.dtype).nodes.reshape(-1, *[1] * start.ndim)
    shared = tuple(axis - start.ndim for axis, size in enumerate(start.shape) if size == 1)

    def is_small(error: Array, limit: float = tolerance) -> Array:
        """For all who share the panel. One that is NaN holds no other up."""
        return ~jnp.any(error > limit, axis=shared, keepdims=True)

    def step(moved: list[Array], now: _Sweep) -> tuple[Array, tuple[Array, Array]]:
        """The area gained, and the next panel's edge and width."""
        width = jnp.minimum(now.width, stop - now.edge)
        nodes, replaced = now.edge + width * shares, dict(zip(moving, moved, strict=True))
        panel = _Panel(nodes, *curve([replaced.get(i, v) for i, v in enumerate(leaves)], nodes))
        still = lax.stop_gradient(panel)
        is_good = is_small(still.error()) | (width <= narrowest * (1 + jnp.abs(now.edge)))
        # A panel that fails still shows where the curve is all but level, at each of its ends.
        first = lax.argmin(is_small(still.box_to(0), eps), 0, np.int32) - 1
        last = lax.argmax(is_small(still.box_to(-1), eps), 0, np.int32)
        first, last = jnp.maximum(first, 0), jnp.maximum(last, first + 1)
        narrower = jnp.minimum(_at(nodes, last) - _at(nodes, first), width / 2)
        wider = width * jnp.where(is_small(still.error(), eps), 2.5, 1.2)
        is_over = is_small((1 - still.u[-1]) * (1 - still.v[-1]), eps)
        after = jnp.where(width < stop - now.edge, nodes[-1], stop)
        return jnp.where(is_good, panel.area(), panel.area_before(first)), (
            jnp.where(is_good, after, _at(nodes, first)),
            jnp.where(is_good, jnp.where(is_over, jnp.inf, wider), narrower),
        )

    def advance(now: _Sweep) -> _Sweep:
        moved = [leaves[i] for i in moving]
        gained, backward, following = jax.vjp(partial(step, now=now), moved, has_aux=True)
        gains = [gained, *backward(jnp.ones_like(gained))[0]]
        return _Sweep(*following, list(map(jnp.add, now.totals, gains)), now.panels + 1)

    def goes_on(now: _Sweep) -> Array:
        return jnp.any(now.edge < stop) & (now.panels < _MOST_PANELS)

    shape = jnp.broadcast_shapes(*(v.shape for v in jax.eval_shape(curve, leaves, shares + start)))
    zeros = [jnp.zeros(shape[1:], start.dtype), *(jnp.zeros_like(leaves[i]) for i in moving)]
    done = while_loop(goes_on, advance, _Sweep(start, stop - start, zeros, 0))
    return [jnp.where(done.edge >= stop, done.totals[0], jnp.nan), *done.totals[1:]]
